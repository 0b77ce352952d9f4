"""The donor as a check of `inequality`: does the model reproduce the figures measured there?"""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from estimators.design import SurveyDesign
from estimators.imputation.donor_check import GroupMiss, Miss, paired_misses, variation_left
from estimators.imputation.stacking import StackedInfluence
from estimators.inequality_draws import OutcomeScale
from estimators.inequality_influence import Contrast
from surveyjax.data.baselines import baselines
from surveyjax.data.groups import Key, group_columns, label
from surveyjax.errors import DataError, MisfitWarning, listing
from surveyjax.io.write.summary import format_number
from surveyjax.jobs.imputation.donor_replicas import measured_outcome, replicas
from surveyjax.jobs.imputation.group_check import LEAST_UNITS
from surveyjax.jobs.imputation.group_models import Fitted, models_of
from surveyjax.jobs.imputation.inputs import Origin
from surveyjax.jobs.imputation.specification import Specification
from surveyjax.log import Log, Silent
from surveyjax.results.base import critical_value
from surveyjax.results.inequality_options import InequalityOptions
from surveyjax.results.inequality_population import Linearised, Population

REPLICAS = 12  # whose noise adds a twelfth to a miss's variance
FALSE_ALARM_RATE = 0.01  # over all the statistics: once for their levels, and once for differences
# Fitting removes nearly all noise from the mean and SD, but a miss far within that noise is moot.
LEAST_VARIANCE = 0.2
MOST_PARAMETERS = 300  # beyond these, the noise that fitting removes is not worth finding
MOST_PAIRED, MOST_SHOWN = 4, 3
MOST_EXPLAINED = 0.2  # of a grouping, by the regressors that the donor's equation lacks
NOT_WITH_FLEXIBLE = ("proxy_errors", "id", "time", "dynamics")


class CheckedFigure(NamedTuple):
    """A contrast's statistic in the donor. `excess` is its miss over the most that noise gives."""

    statistic: str
    where: str
    imputed: float
    measured: float
    se: float
    excess: float

    def __str__(self) -> str:
        imputed, measured, miss, se = map(
            format_number, (self.imputed, self.measured, self.imputed - self.measured, self.se)
        )
        return (
            f"{self.statistic}{self.where} is {imputed} for a measured {measured} (a miss of "
            f"{miss}, s.e. {se})"
        )


@dataclass(frozen=True, eq=False)
class DonorCheck:
    """A fit and its donors, of whose rows, end to end, it `kept` some."""

    fitted: Fitted
    origin: Origin
    kept: np.ndarray

    def warn(self, recipient: Population, options: InequalityOptions, scale: OutcomeScale) -> None:
        """Of the figures that the model misses by more than noise, and note what was compared."""
        log, measured = recipient.survey.log, measured_outcome(self.fitted, self.origin)
        found = self._like(recipient, options, ~np.isnan(measured))
        if found is None or (options.against and not found[1].by):
            log.note(
                "The donor has too few households like these, or lacks their groups, so it cannot "
                "check the model's figures."
            )
            return
        donor, shared = found

        def linearised(values: np.ndarray) -> Any:
            estimates, _, influence = Linearised.of(values[: len(donor.rows)], donor, shared, scale)
            return estimates, influence

        try:
            draws = replicas(self.fitted, self.origin, REPLICAS)
            misses = paired_misses(linearised(measured), map(linearised, draws))
        except DataError as error:
            log.note(f"The donor cannot check these figures. {error}")
            return
        levels = [] if options.against else list(self._levels(misses, donor, shared))
        differences = list(self._differences(misses, donor, shared))
        tails, groups = remedies(self.origin.spec, shared.by)
        _warn(levels, "the distribution's shape", tails, log)
        _warn(differences, f"differences by {listing(shared.by)}", groups, log)
        unseen = [label(key) for key in recipient.groups if shared.by and key not in donor.groups]
        log.note(_describe(options, shared, unseen))

    def _like(
        self, recipient: Population, options: InequalityOptions, is_measured: np.ndarray
    ) -> tuple[Population, InequalityOptions] | None:
        """The donors who are most like those counted, and the options that they can follow."""
        shared = replace(options, **_IDLE)
        is_by_column = any(isinstance(line, str) for line in options.lines)
        if is_by_column and self._population(shared, is_measured) is None:
            others = {n: each for n, each in options.statistics.items() if each.kind != "poverty"}
            shared = replace(shared, lines=(), statistics=others)
        names = [name for name in _IDLE if getattr(options, name)]
        if self._is_made_by_regressors(recipient):
            names = [name for name in names if name not in ("by", "subpopulation")]
        found = None
        for name in names:
            trial = replace(shared, **{name: getattr(options, name)})
            if (donor := self._population(trial, is_measured)) is not None:
                groups = self._large(donor, recipient.groups if trial.by else donor.groups)
                if len(groups) > bool(trial.by):
                    shared, found = trial, donor._replace(groups=groups)
        if found is None and (donor := self._population(shared, is_measured)) is not None:
            found = donor._replace(groups=self._large(donor, donor.groups))
        return (found, shared) if found and found.groups and shared.statistics else None

    def _population(self, options: InequalityOptions, is_measured: np.ndarray) -> Population | None:
        """Of the first donor; None if it lacks a column that the options name."""
        survey = self.origin.first_donor(self.kept, Silent())
        count = len(survey)
        survey.kept = survey.widen(is_measured[:count])
        try:
            found = Population.of(survey, options) if survey.kept.any() else None
        except DataError:
            return None
        weights = self.fitted.donor_design.weights[:count]
        return found and found._replace(weights=found.weights * weights)

    def _large(self, donor: Population, wanted: Mapping[Key, Any]) -> dict[Key, np.ndarray]:
        groups = donor.groups.items()
        return {key: rows for key, rows in groups if key in wanted and len(rows) >= LEAST_UNITS}

    def _is_made_by_regressors(self, recipient: Population) -> bool:
        """As fifths of income are. The donor's draws know nothing of those, and would miss them."""
        models = list(zip(models_of(self.fitted), self.origin.each, strict=True))
        for members in recipient.groups.values() if self.origin.regressors else ():
            is_member, total = np.zeros(len(recipient.rows), bool), np.zeros(2)
            is_member[members] = True
            for model, own in models:
                rows = model.fitted.recipient.rows
                total += variation_left(rows, own.naming.n_shared, is_member[model.recipient_rows])
            if total[1] > MOST_EXPLAINED * max(total[0], 1.0):
                return True
        return False

    def _levels(
        self, misses: Mapping[Hashable, GroupMiss], donor: Population, options: InequalityOptions
    ) -> Iterator[CheckedFigure]:
        """Of the groups on average, allowing for the model's having been fitted to these rows."""
        design, models = self.fitted.donor_design, models_of(self.fitted)
        miss = Miss.of(misses, _average(donor), len(design.weights))
        variance, gap = np.diag(design.covariance(miss.terms)), miss.measured - miss.imputed
        if max(len(model.fitted.bread) for model in models) <= MOST_PARAMETERS:
            others = self.fitted.recipient_design
            total = StackedInfluence.zeros(len(design.weights), len(others.weights), len(gap))
            for _, own, donors, recipients in models:
                total.add(own.sandwich.on_donor_moments(miss.terms[donors]), donors, recipients)
            # If the model holds, fitting can only remove noise.
            left = np.diag(total.covariance(design, others, (1, 1)))
            variance = left.clip(LEAST_VARIANCE * variance, variance)
            # The scores sum to the prior's pull on the mode, which is no fault of the model.
            gap = gap + total.donor.sum(axis=0) + total.recipient.sum(axis=0)
        where = ", on average over the groups," if len(misses) > 1 else ""
        critical = _critical(len(gap), donor, _average(donor), design)
        return _compared(miss, gap, variance, critical, where, options)

    def _differences(
        self, misses: Mapping[Hashable, GroupMiss], donor: Population, options: InequalityOptions
    ) -> Iterator[CheckedFigure]:
        design, contrasts = self.fitted.donor_design, _contrasts(donor, options)
        count = len(contrasts) * len(options.statistics)
        for where, contrast in contrasts.items():
            miss = Miss.of(misses, contrast, len(design.weights))
            variance, gap = np.diag(design.covariance(miss.terms)), miss.measured - miss.imputed
            critical = _critical(count, donor, contrast, design)
            yield from _compared(miss, gap, variance, critical, where, options)


# What the options of whom to count are, when the donor cannot follow them.
_IDLE: dict[str, Any] = {
    "subpopulation": None,
    "persons": None,
    "counted": None,
    "line_by": (),
    "by": (),
}


def _average(donor: Population) -> Contrast:
    sizes = {key: donor.weights[rows].sum() for key, rows in donor.groups.items()}
    total = sum(sizes.values())
    return {key: size / total for key, size in sizes.items()}


def _contrasts(donor: Population, options: InequalityOptions) -> dict[str, Contrast]:
    """The table's own differences or else those that a reader would take, by their words."""
    keys = list(donor.groups)
    if len(keys) < 2:
        return {}
    try:
        bases = (
            baselines(options.against, options.by, keys, donor.survey) if options.against else {}
        )
    except DataError:
        bases = {}
    pairs = [(base, key) for key, base in bases.items()]
    if not pairs and len(keys) <= MOST_PAIRED:
        pairs = list(combinations(keys, 2))
    contrasts: dict[str, Contrast] = {
        f" in {label(key)} less {label(base)}": {key: 1.0, base: -1.0} for base, key in pairs
    }
    if not pairs:
        others = {key: -share for key, share in _average(donor).items()}
        for key in keys:
            contrasts[f" in {label(key)} less the average"] = others | {key: others[key] + 1}
    if len(keys) > MOST_PAIRED and all(len(key) == 1 and _is_number(key[0]) for key in keys):
        times = np.array(keys, float)[:, 0]
        times -= times.mean()
        slopes = times / (times @ times) * np.ptp(times)
        words = f"'s trend from {label(min(keys))} to {label(max(keys))}"
        contrasts[words] = dict(zip(keys, slopes, strict=True))
    return contrasts


def _is_number(value: object) -> bool:
    return isinstance(value, int | float | np.number)


def _critical(count: int, donor: Population, contrast: Contrast, design: SurveyDesign) -> float:
    """Bonferroni's, with the degrees of freedom of the groups that weigh most in a difference."""
    df, largest = design.df, max(map(abs, contrast.values()))
    if design.clusters is not None and min(contrast.values()) < 0:
        weighty = (key for key, share in contrast.items() if 2 * abs(share) >= largest)
        df = min(design.take(donor.groups[key]).df or 1.0 for key in weighty)
    return float(critical_value(FALSE_ALARM_RATE / count, df))


def _compared(
    miss: Miss,
    gap: np.ndarray,
    variance: np.ndarray,
    critical: float,
    where: str,
    options: InequalityOptions,
) -> Iterator[CheckedFigure]:
    errors = np.sqrt(variance)
    size = np.minimum(abs(gap), abs(miss.measured - miss.imputed))
    excess = np.nan_to_num(size / np.where(errors > 1e-12, critical * errors, np.inf))
    for name, *figures in zip(
        options.statistics, miss.imputed, miss.measured, errors, excess, strict=True
    ):
        yield CheckedFigure(name, where, *map(float, figures))


def _warn(comparisons: list[CheckedFigure], what: str, remedy: str, log: Log) -> None:
    worst: dict[str, CheckedFigure] = {}
    for each in sorted(comparisons, key=lambda each: -each.excess):
        if each.excess > 1:
            worst.setdefault(each.statistic, each)
    if worst:
        shown, others = list(worst.values())[:MOST_SHOWN], list(worst)[MOST_SHOWN:]
        log.warn(
            MisfitWarning,
            f"The model misses {what}. With the donor's own outcome imputed from its proxies, "
            f"{'; '.join(map(str, shown))}{f'; it misses {listing(others)} too' if others else ''}"
            f". Expect like errors in these figures, which their intervals leave out. {remedy}",
        )


def remedies(spec: Specification, by: Sequence[str]) -> tuple[str, str]:
    """What would help this model: with its tails, and with differences between those groups."""
    if spec.is_paper:
        return "Use the default model.", "Use the default model."
    others = [option for option in NOT_WITH_FLEXIBLE if option in spec.chosen]
    instead = f" in place of {listing(others)}" if others else ""
    tails = f'Pass shape="flexible" to impute{instead}, which lets the data set the tails.'
    if "shape" in spec.chosen:
        tails = "More proxies or controls, or another transform of the outcome, may help."
    own = group_columns(spec.variables.by)
    if (every := list(dict.fromkeys([*own, *by]))) == own:
        return tails, tails
    return tails, (
        f"Pass by={every[0] if len(every) == 1 else every!r} to impute, or coarser groups such as "
        "periods, so that each has a model of its own."
    )


def _describe(asked: InequalityOptions, shared: InequalityOptions, unseen: list[str]) -> str:
    without = [name for name in _IDLE if getattr(asked, name) != getattr(shared, name)]
    without += ["line"] * (asked.lines != shared.lines)
    how = f", which cannot follow {listing(without)}" if without else ""
    thin = f" It has too few households to check {listing(unseen)}." if unseen else ""
    return f"The model was checked against these figures as measured in the donor{how}.{thin}"
