"""Each area's figure from the model, beside the donor's direct estimate."""

from typing import Literal

import numpy as np
import pandas as pd

from estimators.covariates.benchmarking import Scale, benchmarked
from surveyjax.errors import ComparabilityWarning, DataError
from surveyjax.io.write.summary import NotedTable, format_number, noted
from surveyjax.jobs.covariate_imputation.inequality import Observed
from surveyjax.jobs.covariate_imputation.pairing import FittedPair, Target
from surveyjax.results.inequality_options import InequalityOptions
from surveyjax.results.inequality_population import Population
from surveyjax.results.inequality_table import InequalityTable
from surveyjax.validate import require_number

Benchmark = float | Literal["direct"] | None
FIGURES = ["estimate", "se", "lower", "upper"]
FEW_ELSEWHERE, ROUNDING = 0.05, 1e-12


def area_table(
    table: InequalityTable,
    fitted: FittedPair,
    target: Target,
    population: Population,
    options: InequalityOptions,
    benchmark: Benchmark,
) -> NotedTable:
    """From the `table` of one statistic by area."""
    ((name, statistic),), log = options.statistics.items(), population.survey.log
    try:
        direct = Observed.of(fitted.donor, fitted.training.values[target.outcome], target, options)
    except DataError as error:
        raise DataError(
            f"The direct estimates need the same columns in the donor. {error}"
        ) from None
    known, rows = direct.population, []
    with np.errstate(invalid="ignore", divide="ignore"):
        for key, members in population.groups.items():
            if key not in known.groups:
                rows.append((np.nan, np.nan, 0, len(members)))
                continue
            estimate = direct.estimates[key][0]
            se = np.nan if key in known.lonely else direct.variance({key: 1.0})[0] ** 0.5
            se = se if se > ROUNDING * abs(estimate) else np.nan  # rows all alike show no error
            rows.append((estimate, se, len(known.groups[key]), len(members)))
    frame = pd.DataFrame(table[FIGURES]).droplevel("statistic")
    beside = pd.DataFrame(rows, frame.index, ["direct", "direct_se", "donor_rows", "rows"])
    outside = int((beside["donor_rows"] == 0).sum())
    log.note(
        f"The figure is {name}. 'direct' uses the area's own rows of the donor alone, which "
        f"{outside:,} of the {len(frame):,} areas lack."
    )
    if benchmark is not None:
        if statistic.kind not in ("mean", "poverty"):
            raise DataError(
                f"The areas' {name} do not average to the whole's, so leave benchmark out."
            )
        is_share = statistic.kind == "poverty" or fitted.training.forms[target.outcome].is_discrete
        if benchmark == "direct":
            shares = _shares(known, statistic.kind)
            benchmark = float(np.nansum(shares * np.ravel(list(direct.estimates.values()))))
            elsewhere = shares @ [key not in population.groups for key in known.groups]
            if elsewhere > FEW_ELSEWHERE:
                log.warn(
                    ComparabilityWarning,
                    f'benchmark="direct" is the figure of the whole donor, {elsewhere:.0%} of '
                    "which is in areas that the recipient lacks. If the recipient is only a part "
                    "of its population, give that part's figure as a number.",
                )
        goal = require_number("benchmark", benchmark, *((0, 1) if is_share else (-np.inf,)))
        in_logs = target.scale.logarithm and not target.scale.in_levels
        is_positive = not in_logs and goal > 0 and bool((frame["estimate"] > 0).all())
        scale: Scale = "log-odds" if is_share else "ratio" if is_positive else "difference"
        shares = _shares(population, statistic.kind)
        before = np.nansum(shares * frame["estimate"])
        frame[FIGURES] = benchmarked(frame.to_numpy().T, shares, goal, scale).T
        if not is_share and fitted.is_far(target, before, goal):
            log.warn(
                ComparabilityWarning,
                f"benchmark={goal:g} is far from the areas' average of {format_number(before)}. "
                f"Check its units: these means are in {'logs' if in_logs else 'levels'}.",
            )
        log.note(
            f"The areas averaged {format_number(before)}, and were moved by one {scale} to average "
            f"{format_number(goal)}. The errors are the model's, and count none in that benchmark."
        )
    return noted(pd.concat([frame, beside], axis=1), log.footnotes)


def _shares(population: Population, kind: str) -> np.ndarray:
    """Each area's, of those who are counted."""
    weights = population.weights
    if kind == "poverty" and population.counted is not None:
        weights = weights * population.counted
    totals = np.array([weights[rows].sum() for rows in population.groups.values()])
    return totals / totals.sum()
