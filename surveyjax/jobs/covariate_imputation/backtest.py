"""The model's misses where the outcome is known: in the donor, and from round to round."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from surveyjax.errors import DataError, MisfitWarning, listing
from surveyjax.io.write.summary import format_number
from surveyjax.jobs.covariate_imputation.inequality import (
    DirectEstimates,
    PredictedOutcome,
    population_of,
)
from surveyjax.jobs.covariate_imputation.pairing import Estimand, FittedPair
from surveyjax.log import Log, Silent
from surveyjax.results.inequality import contrasts_of, with_estimates
from surveyjax.results.inequality_options import InequalityOptions
from surveyjax.results.inequality_table import InequalityTable

CHECK_DRAWS, DRAWS_OF_INDICES = 60, 200  # the latter's misses enter the errors
MISFIT_ERRORS, MISFIT_SHARE = 3.0, 0.02  # a miss must exceed both
INDICES = ("gini", "theil", "mld", "atkinson", "ratio", "top", "bottom")  # which have no units
ONE_ROUND = (
    "The intervals assume that the outcome bears the same relation to the covariates in both "
    "surveys. Across years it drifts, often by far more than these errors: give several rounds of "
    "the donor to measure that."
)


def backtest(
    rounds: Sequence[FittedPair], name: str | None, target: Estimand, options: InequalityOptions
) -> pd.DataFrame:
    """By round, group and statistic: what was `imputed` and `observed`, the `miss` and its `se`.

    The error is what the miss would have if the relation held, among that round's households.
    """
    options, tables = replace(options, target="sample"), {}
    for earlier, later in pairwise(rounds):
        before, after = (own.target(name)._replace(scale=target.scale) for own in (earlier, later))
        table = _misses(earlier, before, DirectEstimates.of(later, after, options), options)
        pair = (own.donor.label.removeprefix("donor ") for own in (earlier, later))
        tables[" to ".join(pair)] = table
    return pd.concat(tables, names=["rounds"])


def _misses(
    fitted: FittedPair,
    target: Estimand,
    found: DirectEstimates,
    options: InequalityOptions,
    is_fitted: bool = False,
) -> pd.DataFrame:
    population = population_of(fitted.recipient.reopen(Silent()), options)
    table = PredictedOutcome(fitted, target, True, is_fitted).table(population, options)
    observed = [
        sum(sign * found.estimates[key] for key, sign in contrast.items())
        for contrast in contrasts_of(population, options).values()
    ]
    both = pd.DataFrame({"imputed": table["estimate"], "observed": np.concatenate(observed)})
    return both.assign(miss=both["imputed"] - both["observed"], se=table["se"])


def check_in_donor(
    fitted: FittedPair, target: Estimand, options: InequalityOptions, log: Log
) -> pd.Series:
    """The misses of indices of inequality, among the households to which the model was fitted.

    It warns of any statistic that is missed by far there.
    """
    indices = {name: own for name, own in options.statistics.items() if own.kind in INDICES}
    checked, unknown = options.statistics, pd.Series(dtype=float)
    if fitted.is_shifted:  # which changes all else
        checked = indices if target.scale.logarithm else {}
    if not checked or isinstance(log, Silent):
        return unknown
    draws = DRAWS_OF_INDICES if indices else CHECK_DRAWS
    whole = replace(options, by=(), against={}, statistics=checked, target="sample", draws=draws)
    try:
        found = DirectEstimates.of(fitted, target, whole)
        table = _misses(fitted.in_donor, target, found, whole, is_fitted=True)
    except DataError as error:
        log.note(f"These figures could not be checked in the donor. {error}")
        return unknown
    limit = np.maximum(MISFIT_ERRORS * table["se"], MISFIT_SHARE * table["observed"].abs())
    if missed := [
        f"{name} ({format_number(row['imputed'])} for {format_number(row['observed'])})"
        for name, row in table[table["miss"].abs() > limit].iterrows()
    ]:
        log.warn(
            MisfitWarning,
            f"In the donor itself the model misses {listing(missed)}. Expect a like bias here. "
            "More covariates may help, or a benchmark.",
        )
    return table["miss"][list(indices)].dropna()


def with_misfit(table: InequalityTable, misses: pd.Series, log: Log) -> InequalityTable:
    """The table with the square of each index's miss in the donor added to its variance.

    An index turns on the shape of the tails, whose misfit is as large as the posterior's SD in a
    survey of some ten thousand households, and too small for any test to find.
    """
    sizes = listing([f"{format_number(miss)} in {name}" for name, miss in misses.items()])
    log.note(f"The errors include the model's misses in the donor itself: {sizes}.")
    added = misses.reindex(table.index.get_level_values("statistic"), fill_value=0).to_numpy()
    se = np.hypot(table["se"].to_numpy(), added)
    return with_estimates(table, table["estimate"], se, table.df, log.footnotes)


def widened(
    table: InequalityTable,
    rounds: Sequence[FittedPair],
    name: str | None,
    target: Estimand,
    options: InequalityOptions,
    log: Log,
) -> InequalityTable:
    """The table with the variance of the drift, which is that of the misses beyond their errors.

    A group drifts as the groups did on average, and at least as the whole did. The variance rests
    on few misses, so the degrees of freedom are Satterthwaite's (1946).
    """

    def drift_of(options: InequalityOptions) -> pd.Series:
        misses = backtest(rounds, name, target, options)
        excess = misses["miss"] ** 2 - misses["se"] ** 2
        return excess.groupby(level="statistic", sort=False).mean().clip(lower=0)

    notes, count = list[str](), len(rounds) - 1
    try:
        drift = drift_of(replace(options, by=(), against={}))
    except DataError as error:
        raise DataError(f"The backtest that widens the intervals cannot run. {error}") from None
    if options.by:
        try:
            own = drift_of(options)
            drift = own if options.against else np.fmax(own, drift)
        except DataError as error:
            notes.append(f"Each group is taken to drift as the whole did, since: {error}")
    added = drift[table.index.get_level_values("statistic")].to_numpy()
    variance, df = table["se"].to_numpy() ** 2, np.inf if table.df is None else table.df
    with np.errstate(invalid="ignore", divide="ignore"):
        df = (variance + added) ** 2 / (variance**2 / df + added**2 / count)
    sizes = listing([f"{format_number(own**0.5)} in {key}" for key, own in drift.items()])
    notes.insert(
        0,
        f"The errors include the drift that {count} backtest{'s' * (count > 1)} found: an SD of "
        f"{sizes}. So few measure it poorly, and Student's t widens the intervals for that.",
    )
    log.notes.extend(notes)
    se = np.sqrt(variance + added)
    return with_estimates(
        table, table["estimate"], se, np.nan_to_num(df, nan=1).clip(max=1e6), log.footnotes
    )
