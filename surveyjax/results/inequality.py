"""The one routine by which observed data, and any result, report inequality and poverty.

A job supplies an `UncertainOutcome`, which measures its own draws and knows its own sampling error.
The options, the people counted, the groups, the intervals and the table are the same for all.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from estimators.design import SurveyDesign, degrees_of_freedom
from estimators.inequality import symmetric_bounds
from estimators.inequality_draws import OutcomeScale
from estimators.inequality_influence import Contrast
from estimators.unseen_tail import margins
from surveyjax.data.baselines import baselines, words_against
from surveyjax.data.groups import By, Key, group_columns, label
from surveyjax.data.small_groups import warn_of_single_units
from surveyjax.data.survey import Survey
from surveyjax.errors import listing
from surveyjax.io.write.summary import format_number
from surveyjax.results.estimates import critical_value
from surveyjax.results.inequality_options import POVERTY, InequalityOptions
from surveyjax.results.inequality_population import Population
from surveyjax.results.inequality_table import InequalityTable

SHARES = (*POVERTY, "top", "bottom")  # their intervals stay between 0 and 1


class GroupFigures(NamedTuple):
    """A group's statistics: by draw, their `estimate`, and any at the outcome's best values."""

    draws: np.ndarray
    estimate: np.ndarray
    point: np.ndarray | None = None


class Measured(NamedTuple):
    """What an outcome found: each group's `figures`, and the `medians` behind relative lines.

    `variance(contrast, draws)` is that, in the population, of one group's estimates or of the
    difference between two, given the same contrast of the draws. It is not called for
    `target="sample"`, nor for a group in one cluster, whose sampling error cannot be known.
    `unseen(contrast)` is how far down and up the tail that the sample missed could move each.
    """

    figures: dict[Key, GroupFigures]
    variance: Callable[[Contrast, np.ndarray], np.ndarray]
    medians: Mapping[Key, float]
    unseen: Callable[[Contrast], np.ndarray] | None = None


class UncertainOutcome(Protocol):
    """An outcome with an error: one that is imputed or equivalised, or only sampled."""

    @property
    def other_designs(self) -> Sequence[SurveyDesign]:
        """Those of any other surveys whose sampling error is in the variances."""

    def measure(self, population: Population, options: InequalityOptions) -> Measured:
        """The survey's log is told what the figures rest on, and of any doubt."""


def inequality(
    outcome: UncertainOutcome, survey: Survey, options: InequalityOptions
) -> InequalityTable:
    """The table of a result's outcome, among the fitted rows of its reopened survey."""
    return tabulate(outcome, Population.of(survey, options), options)


def tabulate(
    outcome: UncertainOutcome, population: Population, options: InequalityOptions
) -> InequalityTable:
    """A row for each group and statistic: `estimate`, `se`, `lower`, `upper` and any `point`."""
    contrasts, alpha = contrasts_of(population, options), options.alpha
    with np.errstate(invalid="ignore", divide="ignore"):
        measured, rows = outcome.measure(population, options), dict[Key, np.ndarray]()
        for key, contrast in contrasts.items():
            draws, estimate, point = _combined(measured.figures, contrast)
            if options.target == "sample":
                columns = [draws.std(axis=0), *np.quantile(draws, [alpha / 2, 1 - alpha / 2], 0)]
            else:
                is_lonely = contrast.keys() & population.lonely
                se = np.nan if is_lonely else np.sqrt(measured.variance(contrast, draws))
                columns = [np.where(np.isnan(estimate), np.nan, se)] * 3
            by_statistic = np.array([estimate, *columns, *([] if point is None else [point])]).T
            names = ((*key, name) for name in options.statistics)
            rows |= dict(zip(names, by_statistic, strict=True))
    headings = ["estimate", "se", "lower", "upper", "point"][: by_statistic.shape[1]]
    warn_of_single_units(population.lonely, population.survey.log)
    _describe(population, options, measured.medians)
    table = InequalityTable(
        statistics_table(rows, options.by, headings),
        population.survey.log.footnotes,
        alpha=alpha,
        against=words_against(options.against) or None,
    )
    if options.target == "sample":
        return table
    df = degrees_of_freedom(population.design, *outcome.other_designs)
    if measured.unseen is not None:
        table.unseen = np.concatenate(list(map(measured.unseen, contrasts.values())))
    return with_estimates(table, table["estimate"], table["se"], df)


def with_estimates(
    table: InequalityTable,
    estimate: np.ndarray | pd.Series,
    se: np.ndarray | pd.Series,
    df: float | np.ndarray | None,
    notes: Sequence[str] | None = None,
) -> InequalityTable:
    """The same rows with other estimates and errors, such as pooled ones, and their intervals.

    `df` is one number, one for each row, or None for the normal. Other columns stay.
    """
    estimate, se = np.asarray(estimate, float), np.asarray(se, float)
    names = table.index.get_level_values("statistic")
    is_share = np.array([name.startswith(SHARES) and not table.against for name in names])
    margin = margins(se, critical_value(table.alpha, df), table.unseen)
    lower, upper = symmetric_bounds(estimate, margin, is_share)
    frame = table.assign(estimate=estimate, se=se, lower=lower, upper=upper)
    notes = table.notes if notes is None else notes
    return InequalityTable(frame, notes, df, table.alpha, table.against, table.unseen)


def with_scale(
    table: InequalityTable, options: InequalityOptions, scale: OutcomeScale
) -> InequalityTable:
    """The table with a column that says which statistics are of logs, and which of levels."""
    in_logs, names = scale.logarithm and not scale.in_levels, table.index.get_level_values(-1)
    table["scale"] = [
        "logs" if in_logs and not options.statistics[name].is_of_levels else "levels"
        for name in names
    ]
    return table


def statistics_table(rows: Mapping[Key, np.ndarray], by: By, columns: list[str]) -> pd.DataFrame:
    """A table of rows that are keyed by their group, and then by their statistic."""
    index = pd.MultiIndex.from_tuples(rows, names=[*group_columns(by), "statistic"])
    return pd.DataFrame(
        list(rows.values()), index if index.nlevels > 1 else index.get_level_values(0), columns
    )


def contrasts_of(population: Population, options: InequalityOptions) -> dict[Key, Contrast]:
    """What each group's rows in the table estimate."""
    groups = population.groups
    if not options.against:
        return {key: {key: 1.0} for key in groups}
    bases = baselines(options.against, options.by, list(groups), population.survey)
    return {key: {key: 1.0, base: -1.0} for key, base in bases.items()}


def _combined(figures: Mapping[Key, GroupFigures], contrast: Contrast) -> GroupFigures:
    draws, estimate, point = (
        None if parts[0] is None else np.tensordot(list(contrast.values()), parts, 1)
        for parts in zip(*(figures[key] for key in contrast), strict=True)
    )
    return GroupFigures(np.asarray(draws), np.asarray(estimate), point)


def _describe(
    population: Population, options: InequalityOptions, medians: Mapping[Key, float]
) -> None:
    log = population.survey.log
    whom = "households" if options.persons is None else f"persons ({options.persons})"
    others = f", and those of poverty count {options.counted}" if options.counted else ""
    log.note(f"Figures count {whom}{others}.")
    if words := words_against(options.against):
        same = listing([column for column in options.by if column not in options.against])
        log.note(f"Each figure is a difference from {words}{same and f' in the same {same}'}.")
    if options.relative:
        shares = listing([f"{100 * float(share):g}%" for share in options.lines])
        found = listing([f"{label(key)}: {format_number(m)}" for key, m in medians.items()])
        whose = f"the median in each {listing(options.line_by)} ({found})"
        if not options.line_by:
            whose = f"the whole sample's median, {format_number(medians[()])}"
            whose += ", in every group (line_by gives groups their own)" if options.by else ""
        outside = " Rows outside the subpopulation count in it." if options.subpopulation else ""
        log.note(f"The poverty line is {shares} of {whose}.{outside}")
    elif options.lines:
        lines = [line if isinstance(line, str) else f"{line:,.12g}" for line in options.lines]
        log.note(f"The poor are those below {listing(lines)}.")
