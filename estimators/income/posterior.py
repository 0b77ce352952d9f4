"""The start and the data from which a sampler draws the posterior of an income process."""

from itertools import compress

import numpy as np

from estimators.income.observed import Observed
from estimators.income.problem import IncomeProblem
from estimators.minimum_distance import DistanceEstimate
from estimators.moments import symmetric
from estimators.patterns import Patterns
from jaxmodels.income.posterior import Histories, IncomeData


def pose(problem: IncomeProblem, start: DistanceEstimate) -> tuple[np.ndarray, IncomeData]:
    """The sampler's starting position and data. A variance's unit is its standard error."""
    parameters, table = problem.parameters, problem.table
    bounded, process = np.isfinite(parameters.upper), parameters.pooled.process
    var_income = table.moments.means[table.first == table.second].mean()
    rho = start.point[0] if "rho" in parameters.names else 1.0
    carried = np.where(np.array(parameters.names) == "var_initial", rho**2, 1.0)
    errors = np.fmin(carried * np.sqrt(np.diag(start.covariance)), var_income / 10)
    width = np.where(bounded, parameters.upper - parameters.lower, errors / 2)
    share = (carried * start.point - parameters.lower) / width
    inside, above = share.clip(1e-3, 1 - 1e-3), share.clip(0.5)
    position = np.where(bounded, np.log(inside / (1 - inside)), above + np.log1p(-np.exp(-above)))
    rows = histories(problem)
    return position, IncomeData._make([process, rows, bounded, parameters.lower, width, var_income])


def histories(problem: IncomeProblem) -> Histories:
    """As few rows as give the likelihood: no more than the years, for each pattern of gaps.

    Without households' rows, the table must be of a balanced panel of one cohort.
    """
    parameters, table = problem.parameters, problem.table
    entries = np.asarray(parameters.pooled.process.entry)
    if problem.observed is None:
        count = table.households[0]
        rows = np.linalg.cholesky(count * symmetric(table.moments.means)).T
        counts, cohort = np.full(len(rows), count / len(rows)), np.zeros(len(rows), dtype=int)
    else:
        rows, counts, cohort = _compressed(problem.observed)
    incomes = np.full((len(parameters.calendar), len(rows)), np.nan)
    incomes[[series.year - parameters.calendar[0] for series in table.series]] = rows.T
    return Histories._make([incomes, counts, entries[cohort]])


def _compressed(observed: Observed) -> tuple[np.ndarray, ...]:
    """Rows, their counts and their cohorts, with a root of cross-products for a common pattern."""
    rows, weights = observed.values * np.sqrt(observed.weights)[:, None], observed.weights
    patterns = Patterns.of(np.isnan(rows), within=observed.cohort)
    is_common = patterns.counts > rows.shape[1]
    rare = ~is_common[patterns.codes]
    parts = [(rows[rare], weights[rare], observed.cohort[rare])]
    for members in compress(patterns.members(), is_common):
        seen = ~np.isnan(rows[members[0]])
        root, count = np.full((seen.sum(), len(seen)), np.nan), int(seen.sum())
        root[:, seen] = np.linalg.qr(rows[members][:, seen], mode="r")
        each = np.full(count, weights[members].sum() / count)
        parts.append((root, each, np.full(count, observed.cohort[members[0]])))
    return tuple(map(np.concatenate, zip(*parts, strict=True)))
