"""`method="bayes"`: the chains, started from the likelihood's maximum."""

from dataclasses import dataclass
from typing import Any

import numpy as np

import samplers
from estimators.minimum_distance import DistanceEstimate
from estimators.moments import symmetric
from jaxmodels.income.posterior import Histories, IncomeData, logposterior, natural
from samplers.kernels import SAMPLERS
from surveyjax.errors import DataError, InferenceWarning, listing
from surveyjax.jobs.income.moment_tables import MomentTable
from surveyjax.jobs.income.observed import Observed
from surveyjax.jobs.income.specification import Parameters
from surveyjax.log import Log
from surveyjax.options import ChainOptions, Lengths
from surveyjax.validate import require_choice

MOST_UNDERSTATEMENT = 1.3


@dataclass(frozen=True)
class PosteriorOptions:
    sampler: str
    chains: ChainOptions

    def __post_init__(self) -> None:
        require_choice("sampler", self.sampler, ("auto", *SAMPLERS))

    def run(
        self,
        parameters: Parameters,
        table: MomentTable,
        observed: Observed | None,
        start: DistanceEstimate,
    ) -> samplers.Run:
        position, problem = pose(parameters, table, observed, start)
        return self.chains.sample(
            logposterior,
            position,
            Lengths(warmup=400, thin=1, first_check=500),
            data=problem,
            sampler=self.sampler,
            keep=natural,
            watch=lambda draws: named(draws, parameters),
        )


def pose(
    parameters: Parameters, table: MomentTable, observed: Observed | None, start: DistanceEstimate
) -> tuple[np.ndarray, IncomeData]:
    """The sampler's starting position and data. A variance's unit is its standard error."""
    bounded, process = np.isfinite(parameters.upper), parameters.pooled.process
    var_income = table.moments.means[table.first == table.second].mean()
    rho = start.point[0] if "rho" in parameters.names else 1.0
    carried = np.where(np.array(parameters.names) == "var_initial", rho**2, 1.0)
    errors = np.fmin(carried * np.sqrt(np.diag(start.covariance)), var_income / 10)
    width = np.where(bounded, parameters.upper - parameters.lower, errors / 2)
    share = (carried * start.point - parameters.lower) / width
    inside, above = share.clip(1e-3, 1 - 1e-3), share.clip(0.5)
    position = np.where(bounded, np.log(inside / (1 - inside)), above + np.log1p(-np.exp(-above)))
    rows = histories(parameters, table, observed)
    return position, IncomeData._make([process, rows, bounded, parameters.lower, width, var_income])


def named(draws: np.ndarray, parameters: Parameters) -> dict[str, Any]:
    return dict(zip(parameters.names, np.moveaxis(draws, -1, 0), strict=True))


def histories(parameters: Parameters, table: MomentTable, observed: Observed | None) -> Histories:
    """As few rows as give the likelihood: no more than the years, for each pattern of gaps."""
    entries = np.asarray(parameters.pooled.process.entry)
    if observed is None:
        if table.kinds != {"y"} or len(entries) > 1 or np.ptp(table.households) != 0:
            raise DataError(
                'moments: method="bayes" needs the levels of a balanced panel of one cohort, with '
                'its size in the column households. Use the data, or method="qml".'
            )
        count = table.households[0]
        rows = np.linalg.cholesky(count * symmetric(table.moments.means)).T
        counts, cohort = np.full(len(rows), count / len(rows)), np.zeros(len(rows), dtype=int)
    else:
        rows, counts, cohort = _compressed(observed)
    incomes = np.full((len(parameters.calendar), len(rows)), np.nan)
    incomes[[series.year - parameters.calendar[0] for series in table.series]] = rows.T
    return Histories._make([incomes, counts, entries[cohort]])


def _compressed(observed: Observed) -> tuple[np.ndarray, ...]:
    rows, weights = observed.values * np.sqrt(observed.weights)[:, None], observed.weights
    keys = np.column_stack([observed.cohort, np.packbits(np.isnan(rows), axis=1)])
    _, pattern, sizes = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
    rare = sizes[pattern] <= rows.shape[1]
    parts = [(rows[rare], weights[rare], observed.cohort[rare])]
    for common in np.flatnonzero(sizes > rows.shape[1]):
        members = np.flatnonzero(pattern == common)
        seen = ~np.isnan(rows[members[0]])
        root, count = np.full((seen.sum(), len(seen)), np.nan), int(seen.sum())
        root[:, seen] = np.linalg.qr(rows[members][:, seen], mode="r")
        each = np.full(count, weights[members].sum() / count)
        parts.append((root, each, np.full(count, observed.cohort[members[0]])))
    return tuple(map(np.concatenate, zip(*parts, strict=True)))


def compare_with_sandwich(
    posterior: np.ndarray, likelihood: DistanceEstimate, parameters: Parameters, log: Log
) -> None:
    """The posterior takes shocks to be normal, which real incomes seldom are."""
    ratios = np.sqrt(np.diag(likelihood.covariance) / np.diag(posterior))
    # Where the bound at zero narrows the posterior, the two are not comparable.
    clear = likelihood.point - parameters.lower > 3 * np.sqrt(np.diag(likelihood.covariance))
    if (narrow := np.flatnonzero(clear & (ratios > MOST_UNDERSTATEMENT))).size:
        log.warn(
            InferenceWarning,
            f"The sandwich errors of {listing([parameters.names[k] for k in narrow])} are up to "
            f"{ratios[narrow].max():.1f} times the posterior SDs, which assume normal shocks and "
            'treat weights as counts. Prefer the intervals of method="qml".',
        )
