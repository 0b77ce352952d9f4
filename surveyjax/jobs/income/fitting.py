"""What `income_process` and `insurance` share: reading, and fitting each group by its method."""

from functools import partial

import numpy as np

import samplers
from estimators.design import fewest
from estimators.income.moment_table import MixedCohortsError, MomentTable, NoChangesError
from estimators.income.observed import Observed
from estimators.income.posterior import pose
from estimators.income.problem import IncomeProblem
from estimators.income.quasidifferences import Differencing, GridEstimate
from estimators.minimum_distance import DistanceEstimate
from jaxmodels.income.posterior import logposterior, natural
from surveyjax.errors import DataError
from surveyjax.io.read import Data
from surveyjax.jobs.income import checks, reporting
from surveyjax.jobs.income.data import PanelColumns, observe, read_panels
from surveyjax.jobs.income.groups import FittedGroup, group_log, side_by_side
from surveyjax.jobs.income.moment_tables import (
    Covariance,
    read_tables,
    require_one_source,
    usable_part,
)
from surveyjax.jobs.income.options import LIKELIHOODS, FitRequest, current_route
from surveyjax.jobs.income.result import IncomeFit, IncomePosterior
from surveyjax.jobs.income.specification import parameterise
from surveyjax.log import Log, Report, Silent
from surveyjax.options import ChainOptions, Lengths
from surveyjax.results.bayesian import posterior_fields

LENGTHS = Lengths(warmup=400, thin=1, first_check=500)


def fit_groups(
    request: FitRequest,
    columns: PanelColumns,
    data: Data | None,
    moments: Data | None,
    covariance: Covariance | None,
    by: str | None,
    shifts: np.ndarray | None = None,
    donor_df: float | None = None,
) -> IncomeFit:
    """The fit of a panel or a table.

    `shifts` are imputed consumption's errors, by (row, shift), which rest on the `donor_df`.
    """
    require_one_source(data, moments, covariance)
    request.inference.check_design(columns.design)
    log, fits, shared = Log(), {}, None
    if moments is not None:
        columns.refuse_for_a_table()
        for label, table in read_tables(moments, covariance, by, log).items():
            with group_log(log, by, label) as its_log:
                fits[label] = _fit(request, columns, table, None, its_log)
    else:
        (panels, households), members, units = read_panels(data, columns, by, log, shifts), [], 0
        for label in list(panels):
            with group_log(log, by, label) as its_log:
                # Each panel is let go as soon as its series are made.
                observed, places = observe(panels.pop(label), households, request.method, its_log)
                fits[label] = _fit(
                    request, columns, observed.table, observed, its_log, donor_df, by is not None
                )
            members.append(places)
            units += observed.design.units
        if len(fits) > 1:
            whole = households.design(np.hstack(members), Silent())
            # Strata and replicates tie groups together even where no cluster does.
            shared = whole if not whole.is_plain or whole.units < units else None
    return fits[""].result if by is None else side_by_side(fits, by, shared, log)


def _fit(
    request: FitRequest,
    columns: PanelColumns,
    given: MomentTable,
    observed: Observed | None,
    log: Log,
    donor_df: float | None = None,
    is_group: bool = False,
) -> FittedGroup:
    source = usable_part(given, request, log)
    table, differencing = _matched(source, request.method)
    parameters = parameterise(request.spec, table)
    problem = IncomeProblem.of(source, table, observed, parameters, current_route())
    checks.require_identified(problem, request)
    estimate, grid = _estimate(problem, request, differencing, log)
    run, draws = None, None
    if request.chains is not None:
        run = _sample(problem, estimate, request.chains, request.sampler)
        draws = run.draws.reshape(-1, len(parameters.names))
        checks.check_posterior_spread(np.cov(draws.T), estimate, parameters, log)
        estimate = DistanceEstimate(draws.mean(axis=0), np.cov(draws.T), estimate.objective, True)
    lower, upper = parameters.lower.copy(), parameters.upper.copy()
    if grid is not None and len(request.grid) > 1:
        lower[0], upper[0] = request.grid[[0, -1]]
    responses = np.zeros((0, len(lower))) if estimate.responses is None else estimate.responses
    estimate = estimate._replace(covariance=estimate.covariance + responses.T @ responses)
    on_boundary = checks.check_estimate(estimate, parameters.names, lower, upper, log)

    misfit = problem.misfit(estimate.point, grid)
    checks.check_lagged_income(misfit.lagged_income, problem.df, log)
    frames, verdict = reporting.tabulate(problem, estimate, misfit, grid, draws, donor_df, log)
    if grid is not None:
        checks.check_quasidifferences(request.inference.weighting, frames["variances"], log)
    title, facts = reporting.describe(request, columns, problem, estimate, frames["combined"])
    facts["Test of fit"] = verdict
    households = int(np.nan_to_num(problem.households))
    result = IncomeFit(
        nobs=households if observed is None else observed.rows,
        households=households,
        objective=estimate.objective,
        on_boundary=on_boundary,
        _names=parameters.names,
        _estimates=estimate.point,
        _covariance=estimate.covariance,
        _df=fewest(problem.df, donor_df),
        _report=Report.of(title, facts, log),
        _moment_covariance=source.moments.covariance,
        _frames=frames,
    )
    if run is not None:
        named = _named(run.draws, parameters.names)
        sampler = f"{run.sampler}, {run.preconditioner} preconditioner"
        posterior = posterior_fields(run, named, title=title, facts=facts, method=sampler, log=log)
        result = IncomePosterior(**vars(result) | posterior)
    influence = observed.influence(estimate) if is_group and observed is not None else None
    resampled = None if estimate.replicates is None else estimate.replicates.points
    return FittedGroup(result, responses, influence, resampled)


def _matched(source: MomentTable, method: str) -> tuple[MomentTable, Differencing | None]:
    """The moments that the method matches, and the map to them if they are made from levels."""
    if "differences" not in method or "dy" in source.kinds:
        return source, None
    try:
        return source.differenced("qy" if method == "quasidifferences" else "dy")
    except NoChangesError:
        raise DataError("Too few periods: income is not seen in two waves running.") from None
    except MixedCohortsError:
        raise DataError(
            "moments: the mix of cohorts changes from one moment of levels to the next, so "
            "they cannot be differenced. Export the table from a fit with this method."
        ) from None


def _estimate(
    problem: IncomeProblem, request: FitRequest, differencing: Differencing | None, log: Log
) -> tuple[DistanceEstimate, GridEstimate | None]:
    """The estimate by the request's method, or for a posterior the likelihood's maximum."""
    table, observed, weighting = problem.table, problem.observed, request.inference.weighting
    resampling = None if observed is None else request.inference.resampling(observed.design)
    if request.method in LIKELIHOODS:
        if observed is None:
            checks.check_table_for_likelihood(table, request.method, log)
        return problem.fit_likelihood(resampling), None
    with checks.checked_weights(weighting, len(table.first), problem.units, problem.design, log):
        if differencing is not None and request.method == "quasidifferences":
            grid = problem.fit_grid(
                differencing, weighting, request.grid, request.refine, resampling
            )
            estimate = grid.estimate
        else:
            estimate, grid = problem.fit_distance(weighting, resampling), None
    checks.check_thin_moments(table, weighting, log)
    return estimate, grid


def _sample(
    problem: IncomeProblem, start: DistanceEstimate, chains: ChainOptions, sampler: str
) -> samplers.Run:
    position, data = pose(problem, start)
    watch = partial(_named, names=problem.parameters.names)
    return chains.sample(
        logposterior, position, LENGTHS, data=data, sampler=sampler, keep=natural, watch=watch
    )


def _named(draws: np.ndarray, names: tuple[str, ...]) -> dict[str, np.ndarray]:
    return dict(zip(names, np.moveaxis(draws, -1, 0), strict=True))
