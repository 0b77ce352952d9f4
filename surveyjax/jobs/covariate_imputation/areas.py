"""Each area's figure from the model, beside the donor's direct estimate."""

from typing import Literal

import numpy as np
import pandas as pd

from estimators.covariate_imputation.benchmarking import Scale, benchmarked
from surveyjax.errors import ComparabilityWarning, DataError
from surveyjax.io.write.summary import format_number
from surveyjax.jobs.covariate_imputation.inequality import DirectEstimates
from surveyjax.jobs.covariate_imputation.pairing import Estimand, FittedPair
from surveyjax.results.inequality_options import InequalityOptions
from surveyjax.results.inequality_population import Population
from surveyjax.results.inequality_table import FiguresTable, InequalityTable, least_df
from surveyjax.validate import require_number

Benchmark = float | Literal["direct"] | None
FIGURES = ["estimate", "se", "lower", "upper"]
FEW_ELSEWHERE = 0.05


def area_table(
    table: InequalityTable,
    fitted: FittedPair,
    target: Estimand,
    population: Population,
    options: InequalityOptions,
    benchmark: Benchmark,
) -> FiguresTable:
    """From the `table` of one statistic by area."""
    ((name, statistic),), log = options.statistics.items(), population.survey.log
    try:
        direct = DirectEstimates.of(fitted, target, options)
    except DataError as error:
        raise DataError(
            f"The direct estimates need the same columns in the donor. {error}"
        ) from None
    known = direct.population
    rows = [
        (*direct.estimates[key], *direct.errors(key), len(known.groups[key]), len(members))
        if key in known.groups
        else (np.nan, np.nan, 0, len(members))
        for key, members in population.groups.items()
    ]
    frame = pd.DataFrame(table[FIGURES]).droplevel("statistic")
    beside = pd.DataFrame(rows, frame.index, ["direct", "direct_se", "donor_rows", "rows"])
    outside = int((beside["donor_rows"] == 0).sum())
    log.note(
        f"The figure is {name}. 'direct' uses the area's own rows of the donor alone, which "
        f"{outside:,} of the {len(frame):,} areas lack."
    )
    is_share = fitted.is_share(target, statistic)
    if benchmark is not None:
        if statistic.kind not in ("mean", "poverty"):
            raise DataError(
                f"The areas' {name} do not average to the whole's, so leave benchmark out."
            )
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
        if statistic.kind == "mean" and not is_share and fitted.is_far(target, before, goal):
            log.warn(
                ComparabilityWarning,
                f"benchmark={goal:g} is far from the areas' average of {format_number(before)}. "
                f"Check its units: these means are in {'logs' if in_logs else 'levels'}.",
            )
        log.note(
            f"The areas averaged {format_number(before)}, and were moved by one {scale} to average "
            f"{format_number(goal)}. The errors are the model's, and count none in that benchmark."
        )
    return FiguresTable.of(
        pd.concat([frame, beside], axis=1), log.footnotes, least_df(table), is_share
    )


def _shares(population: Population, kind: str) -> np.ndarray:
    """Each area's, of those who are counted."""
    weights = population.weights
    if kind == "poverty" and population.counted is not None:
        weights = weights * population.counted
    totals = np.array([weights[rows].sum() for rows in population.groups.values()])
    return totals / totals.sum()
