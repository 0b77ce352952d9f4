"""One model fitted to one sample, by whichever method was asked for."""

from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from estimators.income.quasidifferences import Differencing
from estimators.minimum_distance import (
    WIDTH,
    Bread,
    DistanceEstimate,
    MomentModel,
    fit_distance,
    overidentification,
)
from jaxmodels.income.process import implied_moments
from surveyjax.errors import DataError, InferenceWarning, listing
from surveyjax.jobs.income.data import PanelColumns
from surveyjax.jobs.income.estimation import Inference, checked_weights, flag
from surveyjax.jobs.income.grid import GRID_WIDTH, GridFit, GridSearch, advise
from surveyjax.jobs.income.likelihood import fit_likelihood, starting_box
from surveyjax.jobs.income.moment_tables import MomentTable
from surveyjax.jobs.income.observed import Observed
from surveyjax.jobs.income.reporting import combined_table, describe, variance_table
from surveyjax.jobs.income.result import IncomeFit, IncomePosterior, describe_test
from surveyjax.jobs.income.sampling import PosteriorOptions, compare_with_sandwich, named
from surveyjax.jobs.income.specification import Parameters, ProcessSpecification, parameterise
from surveyjax.log import Log, Report
from surveyjax.results.bayesian import posterior_fields

FEW_HOUSEHOLDS = 20


class FitRequest(NamedTuple):
    spec: ProcessSpecification
    method: str
    inference: Inference
    grid: np.ndarray
    refine: bool
    sampling: PosteriorOptions | None
    columns: PanelColumns


class _Setting(NamedTuple):
    """`table` holds the moments that are matched, which `differencing` may make from `source`.

    `shifts` are those of the source's moments, by (shift, moment), if consumption was imputed.
    """

    source: MomentTable
    table: MomentTable
    differencing: Differencing | None
    observed: Observed | None
    parameters: Parameters
    model: MomentModel
    shifts: np.ndarray

    @property
    def households(self) -> float:
        """NaN for a table that does not say."""
        return self.table.households.max() if self.observed is None else len(self.observed.values)

    @property
    def independent_units(self) -> tuple[float, str]:
        clusters = self.observed.design.clusters if self.observed else None
        return (clusters.count, "clusters") if clusters else (self.households, "households")


class FittedProcess(NamedTuple):
    """`responses` are the estimate's, which tie together groups that share an imputation."""

    result: IncomeFit
    responses: np.ndarray


def fit_model(
    request: FitRequest, given: MomentTable, observed: Observed | None, log: Log
) -> FittedProcess:
    setting = _prepare(request, given, observed, log)
    table, parameters = setting.table, setting.parameters
    lower, upper = parameters.lower.copy(), parameters.upper.copy()
    grid, run, draws = None, None, None
    if request.method in ("qml", "bayes"):
        estimate = fit_likelihood(
            setting.model, parameters, table, observed, setting.shifts, request.inference, log
        )
    else:
        estimate, grid = _fit_by_distance(request, setting, log)
    if grid is not None and len(request.grid) > 1:
        lower[0], upper[0] = request.grid[[0, -1]]
    if request.sampling is not None:
        run = request.sampling.run(parameters, table, observed, estimate)
        draws = run.draws.reshape(-1, len(parameters.names))
        compare_with_sandwich(np.cov(draws.T), estimate, parameters, log)
        estimate = DistanceEstimate(draws.mean(axis=0), np.cov(draws.T), estimate.objective, True)
    responses = np.zeros((0, len(lower))) if estimate.responses is None else estimate.responses
    estimate = estimate._replace(covariance=estimate.covariance + responses.T @ responses)
    on_boundary = flag(estimate, parameters.names, lower, upper, log)

    fitted, test, verdict = _compare(setting, estimate, grid)
    frames = {
        "moments": setting.source.frame(),
        "fitted": fitted,
        "overidentification": test,
        "variances": variance_table(parameters, estimate, draws),
        "combined": combined_table(parameters, estimate, draws, log),
    }
    if grid is not None:
        frames |= {"profile": grid.profile, "minima": grid.minima}
        advise(request.inference.weighting, frames["variances"], log)
    title, facts = describe(
        request, table, observed, parameters.names, estimate, frames["combined"]
    )
    facts["Test of fit"] = verdict
    households = int(np.nan_to_num(setting.households))
    fields: dict[str, Any] = {
        "nobs": households if observed is None else observed.rows,
        "households": households,
        "objective": estimate.objective,
        "on_boundary": on_boundary,
        "_moment_covariance": setting.source.moments.covariance,
        "_frames": frames,
    }
    if run is not None and request.sampling is not None:
        sampler = f"{run.sampler}, {run.preconditioner} preconditioner"
        by_name = named(run.draws, parameters)
        posterior = posterior_fields(
            run, by_name, title=title, facts=facts, method=sampler, log=log
        )
        return FittedProcess(IncomePosterior(**fields, **posterior), responses)
    result = IncomeFit(
        **fields,
        _names=parameters.names,
        _estimates=estimate.point,
        _covariance=estimate.covariance,
        _df=observed.design.df if observed else None,
        _report=Report.of(title, facts, log),
    )
    return FittedProcess(result, responses)


def _prepare(
    request: FitRequest, given: MomentTable, observed: Observed | None, log: Log
) -> _Setting:
    source, on_grid = _usable(given, request, log), request.method == "quasidifferences"
    table, differencing = source, None
    if on_grid or (request.method == "differences" and "dy" not in source.kinds):
        table, differencing = source.differenced("qy" if on_grid else "dy")
    parameters = parameterise(request.spec, table)
    model = MomentModel(
        implied_moments, jax.device_put(parameters.pooled), GRID_WIDTH if on_grid else WIDTH
    )
    _require_identified(model, parameters, request)
    shifts = np.zeros((0, len(source.first))) if observed is None else observed.moment_shifts()
    return _Setting(source, table, differencing, observed, parameters, model, shifts)


def _fit_by_distance(
    request: FitRequest, setting: _Setting, log: Log
) -> tuple[DistanceEstimate, GridFit | None]:
    source, table, differencing, observed, parameters, model, shifts = setting
    inference, weighting = request.inference, request.inference.weighting
    with checked_weights(weighting, len(table.first), *setting.independent_units, log):
        resampled, grid = None, None
        if observed is not None and inference.replications:
            resampled = observed.resampled_means(inference)
        if differencing is not None and request.method == "quasidifferences":
            search = GridSearch(model, parameters, source, differencing, inference)
            grid = search.fit(request.grid, request.refine, resampled, shifts)
            estimate = grid.estimate
        else:
            box = starting_box(parameters)
            moved = shifts if len(shifts) else None
            estimate = fit_distance(model, table.moments, box, weighting, resampled, moved)
    if weighting != "equal" and (thin := int((table.households < FEW_HOUSEHOLDS).sum())):
        log.warn(
            InferenceWarning,
            f"{thin:,} moments rest on fewer than {FEW_HOUSEHOLDS} households, so chance can give "
            'them most of the weight. Use weighting="equal", or method="qml".',
        )
    return estimate, grid


def _compare(
    setting: _Setting, estimate: DistanceEstimate, grid: GridFit | None
) -> tuple[pd.DataFrame, pd.DataFrame, str]:
    """The observed moments beside the fitted ones, and the test of fit as a table and in words."""
    implied, jacobian = setting.model.at(estimate.point)
    moments, shifts = setting.table.moments, setting.shifts
    if grid is not None:
        moments, shifts, jacobian = grid.moments, grid.shifts, grid.jacobian
    covariance = moments.covariance
    if len(shifts):
        shifts = _beyond_rescaling(shifts, setting.table, moments.means)
        covariance = covariance + shifts.T @ shifts
    test = overidentification(moments.means - implied, jacobian, covariance)
    table = setting.table._replace(moments=moments, entries=()).frame()
    fitted = table.assign(se=np.sqrt(np.diag(moments.covariance).clip(0)), fitted=implied)
    return fitted, *describe_test(test, len(implied), setting.independent_units[0])


def _beyond_rescaling(shifts: np.ndarray, table: MomentTable, means: np.ndarray) -> np.ndarray:
    """The shifts of the moments, less what a change in the units of consumption would do.

    The parameters absorb that part. Left in, it would let the test shrink the misfit itself.
    """
    is_consumption = np.array([series.kind == "dc" for series in table.series], dtype=float)
    rescaling = means * (is_consumption[table.first] + is_consumption[table.second])
    return shifts - np.outer(shifts @ rescaling, rescaling) / (rescaling @ rescaling)


def _usable(table: MomentTable, request: FitRequest, log: Log) -> MomentTable:
    """The part of a table that the method can use."""
    ends = {"y_start", "y_end"}
    choices = {
        "qml": [{"y"}, {"dy"}],
        "bayes": [{"y"}],
        "levels": [{"y"}],
        "differences": [{"dy"}, ends, {"y"}],
        "quasidifferences": [ends, {"y"}],
    }[request.method]
    kinds = next((choice for choice in choices if choice <= table.kinds), None)
    if kinds is None:
        needed = " or ".join(" with ".join(sorted(choice)) for choice in choices)
        raise DataError(
            f'moments: method="{request.method}" needs the series {needed}, but the table has '
            f"{listing(sorted(table.kinds))}. Use another method, or export a table with this one."
        )
    if request.spec.consumption:
        if "dc" not in table.kinds:
            raise DataError("moments: insurance needs the series dc, the growth of consumption.")
        kinds = kinds | {"dc"}
    if kinds != table.kinds:
        log.note(f"The moments of {listing(sorted(table.kinds - kinds))} are not used.")
        table = table.only(kinds)
    if "differences" in request.method and "y" in kinds and np.ptp(table.households) > 0:
        log.note("The levels come from different households, which makes their differences noisy.")
    if request.method == "quasidifferences" and table.entries:
        log.note("Quasidifferences remove the initial variance, so ages do not change the fit.")
    return table


def _require_identified(model: MomentModel, parameters: Parameters, request: FitRequest) -> None:
    """The moments must pin every parameter down at a point of no special kind."""
    generic = parameters.start * (1 + np.sin(np.arange(len(parameters.start)) ** 2) / 10)
    on_grid = request.method == "quasidifferences"
    jacobian = model.at(generic)[1][:, int(on_grid) :]
    # What differencing removes is left as rounding error, which must not count as information.
    effects = np.abs(jacobian * generic[int(on_grid) :])
    jacobian[effects < 1e-12 * effects.max()] = 0.0
    loose = list(np.array(parameters.names[int(on_grid) :])[Bread.of(jacobian.T @ jacobian).loose])
    if on_grid and len(request.grid) > 1 and len(jacobian) < len(generic):
        loose = ["rho", *loose]
    if not loose:
        return
    spec, waves = request.spec, list(parameters.yearly["var_transitory"])
    if len(waves) < (least := 3 + (not spec.random_walk) + spec.moving_average):
        raise DataError(
            f"Too few periods: this model needs income in at least {least} waves, and there are "
            f"{len(waves)} ({listing(waves)}). That leaves {listing(loose)} unidentified. Use a "
            'longer panel, or persistent="random-walk" with white noise, which needs 3.'
        )
    raise DataError(
        f"These moments do not identify {listing(loose, most=12)}: other values imply the same "
        "moments. Join years with ties=, or simplify the model. (An MA(1) needs yearly waves.)"
    )
