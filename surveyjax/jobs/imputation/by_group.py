"""Fitting a separate model to each group, and joining the fits as one."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from estimators.imputation.padding import Padding, shared_sizes
from estimators.imputation.stacking import stretched
from surveyjax.data.groups import Groups, group_columns
from surveyjax.data.strength import ExclusionTests
from surveyjax.data.survey import Survey
from surveyjax.data.two_surveys import Pair
from surveyjax.errors import DataError, SurveyWarning, listing
from surveyjax.io.read import Data
from surveyjax.jobs.imputation import fitting
from surveyjax.jobs.imputation.checks import Findings
from surveyjax.jobs.imputation.data import roles_of, screened
from surveyjax.jobs.imputation.extensions.base import LEAST_ROWS
from surveyjax.jobs.imputation.fitting import ImputationParts
from surveyjax.jobs.imputation.group_models import FittedByGroup, GroupModel
from surveyjax.jobs.imputation.model_checks import about, group_words, joined_notes
from surveyjax.jobs.imputation.padding import sizes_of
from surveyjax.jobs.imputation.sampling import SamplingOptions
from surveyjax.jobs.imputation.specification import Specification
from surveyjax.jobs.imputation.stages import OpenedSurveys
from surveyjax.jobs.imputation.standard_errors import FittedImputation
from surveyjax.log import Log, Report, Silent
from surveyjax.options import separate_seeds

MOST_MODELS = 100


def fit_imputation(
    donors: dict[str, Data], data: Data, spec: Specification, settings: SamplingOptions, log: Log
) -> ImputationParts:
    """One model or, with `by`, one for each group. All are checked before any is sampled."""
    opened = screened(donors, data, spec, log)
    if not (by := group_columns(spec.variables.by)):
        return fitting.sample(fitting.set_up(opened, spec, settings, log))
    members, ready = _shared_groups(opened.surveys, by), {}
    # With one seed, each group's nth household would be drawn from the same normals.
    seeds = separate_seeds(settings.chains.seed, len(members))
    for (label, rows), seed in zip(members.items(), seeds, strict=True):
        with about(group := group_words(by, label)):
            _require_every_donor(opened, rows.donor)
            own = replace(settings, chains=replace(settings.chains, seed=seed))
            group_log = _GroupLog(group=group)
            ready[label] = fitting.set_up(
                _narrowed(opened, rows, spec, group_log), spec, own, group_log
            )
    sizes, parts = [sizes_of(each.built, each.route) for each in ready.values()], {}
    for label, own_sizes, shared in zip(members, sizes, shared_sizes(sizes), strict=True):
        with about(group_words(by, label)):
            parts[label] = fitting.sample(ready.pop(label), Padding(own_sizes, shared))
    return _joined(parts, members, opened, spec, log)


@dataclass
class _GroupLog(Log):
    group: str = ""

    def warn(self, kind: type[SurveyWarning], message: str) -> None:
        super().warn(kind, message if message == self.failure else f"{self.group}: {message}")

    def fail(self, cause: str, remedy: str = "", product: str = "numbers") -> None:
        super().fail(f"{self.group}: {cause}", remedy, product)


def _shared_groups(surveys: Pair[Survey], by: list[str]) -> dict[str, Pair[np.ndarray]]:
    """Each group's positions among the kept rows of both surveys, by its label."""
    groups = surveys.map(lambda survey: Groups.of(survey, by, MOST_MODELS))
    for lacker, own, other in zip(surveys, groups, groups[::-1], strict=True):
        pairs = zip(other.keys, other.labels, strict=True)
        if absent := [label for key, label in pairs if key not in own.keys]:
            raise lacker.error(
                f"no usable row has {group_words(by, listing(absent))}, as the other survey's "
                "do, and each group's model needs both. Code the groups alike, merge them, or "
                "leave those rows out."
            )
    members, found = groups.map(Groups.members), {}
    for key, label in zip(groups.recipient.keys, groups.recipient.labels, strict=True):
        found[label] = Pair(members.donor[key], members.recipient[key])
        for survey, rows in zip(surveys, found[label], strict=True):
            if len(rows) < LEAST_ROWS:
                raise survey.error(
                    f"only {len(rows)} usable rows have {group_words(by, label)}, and a group's "
                    f"model needs {LEAST_ROWS} in each survey. Merge the small groups."
                )
    if len(found) < len(groups.recipient.keys) or "" in found:
        raise DataError(
            f"The groups of {listing(by)} do not all have names of their own. Recode them."
        )
    return found


def _require_every_donor(opened: OpenedSurveys, rows: np.ndarray) -> None:
    present = np.bincount(opened.source[rows], minlength=len(opened.donors))
    if absent := [name for name, count in zip(opened.donors, present, strict=True) if not count]:
        raise DataError(
            f"donor {listing(absent)} has no usable row in this group, and each group's model uses "
            "every donor. If each donor covers some of the groups, stack them in one table."
        )


def _narrowed(
    opened: OpenedSurveys, rows: Pair[np.ndarray], spec: Specification, log: Log
) -> OpenedSurveys:
    """A group as a subpopulation, with terms that learn their categories from it alone."""
    surveys = opened.surveys.map(copy.copy)
    for survey, positions in zip(surveys, rows, strict=True):
        survey.kept = survey.widen(np.bincount(positions, minlength=len(survey)) > 0)
        survey.log = log
    return replace(opened, surveys=surveys, roles=roles_of(spec.variables))


def _joined(
    parts: dict[str, ImputationParts],
    members: dict[str, Pair[np.ndarray]],
    opened: OpenedSurveys,
    spec: Specification,
    log: Log,
) -> ImputationParts:
    each, surveys = list(parts.values()), opened.surveys.map(copy.copy)
    for survey in surveys:
        survey.log = Silent()  # the groups have voiced any doubt about the designs
    donor, recipient = surveys.map(Survey.design)
    if len(opened.donors) > 1:
        donor = donor.separated(opened.source)
    models = tuple(
        GroupModel(label, cast(FittedImputation, part.fitted), *members[label])
        for label, part in parts.items()
    )
    fitted = FittedByGroup(models, donor, recipient)
    reports = {label: part.posterior["_report"] for label, part in parts.items()}
    report = _joined_report(reports, group_columns(spec.variables.by), surveys, log)
    freedom = {part.posterior["_df"] for part in each}
    if len(freedom) > 1:
        note = f"Every group's intervals use the fewest degrees of freedom, {min(freedom):g}."
        report = replace(report, notes=(*report.notes, note))
    donor_imputed = each[0].donor_imputed.copy()
    donor_imputed[:] = np.fmax.reduce([part.donor_imputed.to_numpy() for part in each])
    origins = tuple(replace(part.origin, donors={}) for part in each)
    given = replace(spec, variables=origins[0].spec.variables)
    return ImputationParts(
        _joined_posterior(each, fitted) | {"_report": report, "_df": min(freedom)},
        fitted,
        each[0].logarithm,
        replace(each[0].recipient, kept=surveys.recipient.kept),
        donor_imputed,
        _joined_findings([part.findings for part in each], models),
        replace(each[0].origin, spec=given, groups=origins),
    )


def _joined_posterior(parts: Sequence[ImputationParts], fitted: FittedByGroup) -> dict[str, Any]:
    """Every group keeps as many draws, evenly spaced, as the one that needed fewest."""
    from scipy.linalg import block_diag

    fields = [part.posterior for part in parts]
    chains, kept = np.min([each["_draws"].shape[:2] for each in fields], axis=0)
    free = []
    for part in parts:
        own = part.origin.free.reshape(*part.posterior["_draws"].shape[:2], -1)
        free.append(own[:chains, np.linspace(0, own.shape[1] - 1, kept).round().astype(int)])
    if not (fitted.donor_design.is_plain and fitted.recipient_design.is_plain):
        bread = block_diag(*(model.fitted.bread for model in fitted.models))
        joint = stretched(np.concatenate(free, axis=-1), bread, fitted.parameter_covariance())
        free = np.split(joint, np.cumsum([own.shape[-1] for own in free])[:-1], axis=-1)
    named = {
        model.named(name): draws
        for model, part, own in zip(fitted.models, parts, free, strict=True)
        for name, draws in part.origin.naming(own).items()
    }
    draws = np.stack(list(named.values()), axis=-1)
    flat = draws.reshape(-1, len(named))
    return {
        "acceptance_rate": float(np.mean([each["acceptance_rate"] for each in fields])),
        "_names": tuple(named),
        "_estimates": flat.mean(axis=0),
        "_covariance": np.cov(flat.T),
        "_draws": draws,
        "_diagnostics": np.vstack([each["_diagnostics"] for each in fields]),
    }


def _joined_findings(each: Sequence[Findings], models: Sequence[GroupModel]) -> Findings:
    """The first stage has the average R² and the weakest F, as in `two_sample`."""
    sizes, pairs = (
        [len(model.recipient_rows) for model in models],
        list(zip(models, each, strict=True)),
    )
    r_squared = np.average([own.first_stage["r_squared"] for own in each], weights=sizes)
    tests = {
        model.named(name): test for model, own in pairs for name, test in own.tests.figures.items()
    }
    return Findings(
        {"r_squared": float(r_squared), "f": min(own.first_stage["f"] for own in each)},
        pd.concat([own.gap.rename(index=model.named) for model, own in pairs]),
        float(np.average([own.overlap for own in each], weights=sizes)),
        ExclusionTests(figures=tests),
        None,
    )


def _joined_report(
    reports: dict[str, Report], by: list[str], surveys: Pair[Survey], log: Log
) -> Report:
    each = list(reports.values())
    facts = {"Groups": f"{','.join(by)}: {listing(reports, most=12)}, each with its own model"}
    facts |= {survey.label.capitalize(): survey.describe() for survey in surveys}
    for name in dict.fromkeys(name for report in each for name, _ in report.facts):
        values = {label: dict(report.facts).get(name, "") for label, report in reports.items()}
        if len(set(values.values())) == 1 and name not in facts:
            facts[name] = values.popitem()[1]
        else:
            facts |= {f"{name} ({label})": value for label, value in values.items() if value}
    notes = joined_notes({label: report.notes for label, report in reports.items()}, by)
    log.notes += [note for note in notes if note not in log.notes]
    for report in each:
        log.warnings += [*filter(None, [report.failure]), *report.warnings]
        log.failure = log.failure or report.failure
    return Report.of(each[0].title, facts, log)
