"""Means, shares, totals and ratios of an open survey."""

from collections.abc import Hashable, Mapping
from itertools import compress
from typing import Literal, get_args

import numpy as np
import pandas as pd

from estimators import totals
from estimators.arrays import in_threads, sum_by_group
from estimators.design import SurveyDesign
from estimators.replicates import Replicates
from estimators.totals import GroupTotals
from samplers.devices import takes_gpu_route
from samplers.routes import Routed, batch_size
from surveyjax.data.baselines import Against, baselines, read_against, words_against
from surveyjax.data.formulas import Formulas, Nonpositive, read_terms
from surveyjax.data.groups import By, Groups, Key, as_written, group_columns
from surveyjax.data.small_groups import warn_of_few_rows, warn_of_few_units, warn_of_single_units
from surveyjax.data.subpopulation import restrict
from surveyjax.data.survey import Survey
from surveyjax.errors import DataError, listing
from surveyjax.io.limits import MOST_DESIGN_COLUMNS
from surveyjax.log import Report
from surveyjax.results.descriptive.checks import counts_a_population
from surveyjax.results.descriptive.replication import (
    describe_errors,
    replicated_covariance,
    without_errors,
)
from surveyjax.results.descriptive.result import Description
from surveyjax.validate import require_choice

Summed = Literal["mean", "total"]
DRAWN = {True: "without replacement", False: "with replacement, as no weights count a population"}
COPIES = 3  # of a block of rows that is spread over the groups

_replicate_sums = Routed(totals.replicate_sums, static_argnums=(0, 1))


def describe_survey(
    survey: Survey,
    variables: Formulas,
    *,
    statistic: Summed,
    over: str | None,
    by: By,
    against: Against,
    subpopulation: str | None,
    nonpositive: Nonpositive,
) -> Description:
    """The arguments are those of `sj.describe`."""
    require_choice("statistic", statistic, get_args(Summed))
    if over is not None and statistic == "total":
        raise DataError('over= gives a ratio of totals. Leave out statistic="total".')
    compared, log = read_against(against, group_columns(by)), survey.log
    restrict(survey, subpopulation)
    groups, labels, values, denominator = _read(survey, variables, over, by, nonpositive)
    if statistic == "mean" and over is None:
        denominator = np.ones(len(survey))
    sampling = survey.full_design(in_place=True, searched=False)
    is_population = counts_a_population(survey)
    if groups.columns or subpopulation is not None:
        warn_of_few_rows(groups.keys, np.bincount(groups.codes), log)
    is_lonely = warn_of_few_units(groups.keys, groups.codes, sampling, log)
    if statistic == "total" and not is_population:
        log.note("The totals are of the sample as weighted, since no weights count a population.")
    people = sampling.weights * sampling.mean_weight
    problem = GroupTotals(values, denominator, people, groups.codes, len(groups.keys))
    endings = [f"[{group}]" for group in groups.labels] if groups.columns else [""]
    names = [label + ending for ending in endings for label in labels]
    estimates, covariance, simple = _estimate(problem, survey, sampling, is_population, names)
    if statistic == "mean":  # a total varies with whether its one cluster is drawn
        warn_of_single_units(list(compress(groups.keys, is_lonely)), log)
        covariance = without_errors(covariance, is_lonely.repeat(len(labels)))

    title = "Totals" if statistic == "total" else "Means" if over is None else "Ratios"
    title += f" by {listing(groups.columns)}" if groups.columns else ""
    shown = np.arange(len(estimates))
    if compared:
        shown, bases = _differences(groups, compared, len(labels), survey)
        estimates, simple = estimates[shown] - estimates[bases], simple[shown] + simple[bases]
        covariance = covariance[shown] - covariance[bases]
        covariance = covariance[:, shown] - covariance[:, bases]
        np.fill_diagonal(covariance, covariance.diagonal().clip(0))
        title += f", less those of {words_against(compared)}"
    keys, df = [tuple(map(as_written, key)) for key in groups.keys], float(sampling.df or 1)
    layout = pd.DataFrame([(*key, label) for key in keys for label in labels])
    layout.columns = [*groups.columns, _free("variable", groups)]
    facts = {
        "Data": survey.describe(refitted=True),
        "Errors": describe_errors(sampling, df),
        "Design effects": f"against a simple random sample {DRAWN[is_population]}",
    }
    return Description(
        nobs=len(survey),
        _names=tuple(names[place] for place in shown),
        _estimates=estimates,
        _covariance=covariance,
        _df=df,
        _report=Report.of(title, facts, log),
        _deff=covariance.diagonal() / np.where(simple > 0, simple, np.nan),
        _layout=layout.iloc[shown].reset_index(drop=True),
        _sizes=_sizes(groups, keys, people),
        _is_difference=bool(compared),
    )


def _estimate(
    problem: GroupTotals,
    survey: Survey,
    design: SurveyDesign,
    is_population: bool,
    names: list[str],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The estimates, their covariance, and their variances in a simple random sample."""
    weighted, codes, count = problem.weighted(), problem.codes, problem.groups
    sums = sum_by_group(weighted, codes, count)
    if not (is_finite := np.isfinite(estimates := problem.estimates(sums).ravel())).all():
        raise survey.error(
            f"there is no {listing(np.array(names)[~is_finite])}, since what it is divided by "
            "sums to zero. Leave such rows out with subpopulation=."
        )
    linearised = problem.linearised(sums)
    if (replicates := design.replicates) is None:
        influence = linearised * problem.weights[:, None]
        covariance = totals.covariance_by_group(influence, codes, count, design)
    else:
        if not np.isfinite(replicated := _replicated(replicates, weighted, codes, count)).all():
            survey.full_design()  # which names the empty weight
        each = problem.estimates(replicated).reshape(replicates.count, -1)
        cause = "The rows lie in too few clusters: merge groups."
        covariance = replicated_covariance(replicates, each, estimates, names, cause, survey.log)
    return estimates, covariance, problem.simple_variances(linearised, not is_population).ravel()


def _read(
    survey: Survey, variables: Formulas, over: str | None, by: By, nonpositive: str
) -> tuple[Groups, list[str], np.ndarray, np.ndarray | None]:
    """The groups, the variables' labels and values, and any denominator."""
    terms = read_terms(variables, "variables", survey.frame, all_levels=True)
    if not terms.labels:
        raise DataError(
            'variables must name something to describe, such as "spending + C(tenure)".'
        )
    divisor = None if over is None else read_terms(over, "over", survey.frame)
    survey.drop_empty(group_columns(by))
    for each in filter(None, (terms, divisor)):
        each.screen(survey, nonpositive)
    groups, (values, labels) = Groups.of(survey, by), terms.encode(survey, intercept=False)
    if len(groups.keys) * len(labels) > MOST_DESIGN_COLUMNS:
        raise survey.error(
            f"{len(labels):,} variables and levels in {len(groups.keys):,} groups are more than "
            f"the {MOST_DESIGN_COLUMNS:,} estimates that one covariance may have. Ask for fewer."
        )
    if len(set(groups.labels)) < len(groups.keys):
        raise survey.error(
            f"two groups of {listing(groups.columns)} are written alike. Recode one."
        )
    if divisor is None:
        return groups, list(labels), values, None
    denominator = divisor.encode_variable(survey)
    return groups, [f"{label}/{divisor.labels[0]}" for label in labels], values, denominator


def _replicated(
    replicates: Replicates, weighted: np.ndarray, codes: np.ndarray, count: int
) -> np.ndarray:
    """The sums by (replicate, group, column)."""
    if takes_gpu_route():
        numbers = count * weighted.shape[1] + replicates.count
        size = batch_size(len(codes), numbers, copies=COPIES, on_cpu=1)
        return np.asarray(_replicate_sums(count, size, replicates.factors(), weighted, codes))
    return totals.replicate_sums_in_numpy(count, replicates.ratios, weighted, codes, in_threads)


def _differences(
    groups: Groups, against: Mapping[str, Hashable], width: int, survey: Survey
) -> np.ndarray:
    """The places of the estimates that are compared, and of those that they are compared with."""
    places = {key: place for place, key in enumerate(groups.keys)}
    bases = baselines(against, groups.columns, groups.keys, survey)
    pairs = [(places[key], places[base]) for key, base in bases.items()]
    return (np.array(pairs).T[..., None] * width + np.arange(width)).reshape(2, -1)


def _free(name: str, groups: Groups) -> str:
    return _free(f"{name}_", groups) if name in groups.columns else name


def _sizes(groups: Groups, keys: list[Key], people: np.ndarray) -> pd.DataFrame:
    index = pd.Index(["all"], name="group")
    if groups.columns:
        index = pd.MultiIndex.from_tuples(keys, names=groups.columns)
        index = index if index.nlevels > 1 else index.get_level_values(0)
    counts = {"rows": np.bincount(groups.codes), "population": np.bincount(groups.codes, people)}
    return pd.DataFrame(counts, index)
