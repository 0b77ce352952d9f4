"""`minimum_distance`: the estimator, for a moment function of the user's own."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from estimators.minimum_distance import (
    Bread,
    MomentModel,
    fit_distance,
    overidentification,
    with_jacobian,
)
from estimators.moments import Columns, Moments, sample_moments
from estimators.search import Box
from surveyjax.data.design import DesignColumns
from surveyjax.data.missing_codes import Missing
from surveyjax.data.survey import Survey
from surveyjax.errors import DataError, listing
from surveyjax.io.read import Data, as_frame
from surveyjax.io.write.summary import format_number
from surveyjax.jobs.execution import fitting_job
from surveyjax.jobs.income.estimation import Inference, checked_weights, current_route, flag
from surveyjax.jobs.income.moment_tables import read_covariance, require_one_source
from surveyjax.jobs.income.result import DistanceFit, describe_test
from surveyjax.log import Log, Report
from surveyjax.validate import require_choice, require_number


@fitting_job()
def minimum_distance(
    data: Data | None = None,
    *,
    model: Callable[[dict[str, Any]], Any],
    start: Mapping[str, float],
    nonnegative: str | Sequence[str] = (),
    weights: str | None = None,
    cluster: str | None = None,
    missing: Missing = None,
    moments: Any = None,
    covariance: Any = None,
    weighting: str = "equal",
    errors: str = "sandwich",
    replications: int | None = None,
    seed: int = 0,
    device: str | None = None,
) -> DistanceFit:
    """Choose the parameters whose implied moments lie nearest to the sample's.

    Args:
        data: One row for each household. Each column but `weights` and `cluster` holds the
            contributions to one moment, empty where a household lacks it.
        model: A pure JAX function from a dict of parameters to the moments, in that order.
        start: Each parameter's name and starting value.
        nonnegative: The parameters that cannot fall below zero, such as variances.
        moments, covariance: In place of data, the moments and their sampling covariance.
        weighting, errors, replications: As in `income_process`.

    >>> import pandas as pd, surveyjax as sj
    >>> counts = pd.Series([0, 1, 1, 2, 2, 2, 3, 5])
    >>> table = pd.DataFrame({"mean": counts, "square": counts**2})
    >>> fit = sj.minimum_distance(table, start={"rate": 1.0}, nonnegative="rate",
    ...                           model=lambda p: [p["rate"], p["rate"] + p["rate"] ** 2])
    >>> round(float(fit.params["rate"]), 4)
    2.0
    """
    require_one_source(data, moments, covariance)
    inference, log = Inference.of(weighting, errors, replications, seed, data is not None), Log()
    names, box = _box(start, nonnegative)
    if data is not None:
        design = DesignColumns(weights, cluster)
        source = _from_rows(
            Survey.open(data, None, log=log, missing=missing, design=design), inference
        )
    elif (weights, cluster, missing) != (None, None, None):
        raise DataError("Moments have no rows for weights, cluster or missing to apply to.")
    else:
        source = _from_moments(moments, covariance)
    means, spread = source.moments

    function = _ByName(model, names)
    if box.route.compiled:
        function = function.known_by_program()
    implied = MomentModel(function, width=1 if source.resampled is None else 16)
    _check_model(implied, box.starts[0], names, len(means))
    unit = "clusters" if cluster else "households"
    with checked_weights(weighting, len(means), source.units, unit, log):
        estimate = fit_distance(implied, source.moments, box, weighting, source.resampled)
    fitted, jacobian = implied.at(estimate.point)
    on_boundary = flag(estimate, names, box.lower, box.upper, log)
    test, verdict = describe_test(
        overidentification(means - fitted, jacobian, spread), len(means), source.units
    )
    facts = {
        "Objective": f"{format_number(estimate.objective)}, over {len(means):,} moments with "
        f"{weighting} weights",
        "Errors": "sandwich" if data is None else inference.describe(cluster),
        "Test of fit": verdict,
    }
    table = pd.DataFrame({"name": source.labels, "moment": means})
    return DistanceFit(
        nobs=source.rows,
        objective=estimate.objective,
        on_boundary=on_boundary,
        _names=names,
        _estimates=estimate.point,
        _covariance=estimate.covariance,
        _df=source.units - 1.0 if cluster else None,
        _report=Report.of("Minimum distance", facts, log),
        _moment_covariance=spread,
        _frames={
            "moments": table,
            "fitted": table.assign(se=np.sqrt(np.diag(spread)), fitted=fitted),
            "overidentification": test,
        },
    )


@dataclass(frozen=True)
class _ByName:
    """The user's function on a vector. Instances with the same `key` share compiled programs.

    By default no two do, since the function's globals may change between calls.
    """

    model: Callable[[dict[str, Any]], Any] = field(compare=False)
    names: tuple[str, ...]
    key: object = field(default_factory=object)

    def known_by_program(self) -> "_ByName":
        """Keyed by all that it computes, constants included, so that a search compiles once."""
        program = jax.jit(partial(with_jacobian, self, data=None))
        # A call to the host cannot be exported, and `_check_model` explains a failure to trace.
        with suppress(NotImplementedError, ValueError, TypeError, KeyError):
            exported = jax.export.export(program)(np.ones(len(self.names)))
            return replace(self, key=exported.mlir_module())
        return self

    def __call__(self, point: jax.Array, _: None) -> jax.Array:
        return jnp.asarray(self.model(dict(zip(self.names, point, strict=True))), float).ravel()


class _Source(NamedTuple):
    labels: list[str]
    moments: Moments
    resampled: np.ndarray | None = None
    rows: int = 0
    units: float = np.nan


def _box(start: Any, nonnegative: str | Sequence[str]) -> tuple[tuple[str, ...], Box]:
    if not isinstance(start, Mapping) or not start:
        raise DataError('start must map each parameter to a number, as {"variance": 0.1}.')
    point = np.array([require_number(f"start[{name!r}]", value) for name, value in start.items()])
    nonnegative = [nonnegative] if isinstance(nonnegative, str) else list(nonnegative or ())
    for name in nonnegative:
        require_choice("Each name in nonnegative", name, start)
        if start[name] < 0:
            raise DataError(f"{name} is non-negative, so it cannot start at {start[name]}.")
    lower = np.array([0.0 if name in nonnegative else -np.inf for name in start])
    return tuple(start), Box(point[None], lower, np.full(len(point), np.inf), route=current_route())


def _from_rows(sample: Survey, inference: Inference) -> _Source:
    labels = [name for name in sample.frame.columns if name not in sample.design_columns.names]
    if not labels:
        raise sample.error("no column is left to hold a moment.")
    sample.screen_for_codes(labels)
    values = np.column_stack([sample.numbers(name) for name in labels])
    sample.drop(np.isnan(values).all(axis=1), "every moment empty")
    for name, column in zip(labels, values[sample.kept].T, strict=True):
        if np.isinf(column).any() or np.isfinite(column).sum() < 2:
            raise sample.error(f"{name!r} needs at least two values, and none that is infinite.")
    columns, design = Columns(values[sample.kept]), sample.design()
    found, resampled = sample_moments(columns, design, current_route()), None
    if inference.replications:
        resampled = inference.resampling(design).means(columns, found.means)
    return _Source(labels, found, resampled, len(sample), design.units)


def _from_moments(moments: Any, covariance: Any) -> _Source:
    if isinstance(moments, pd.Series) or np.ndim(moments) == 1:
        moments = pd.Series(moments).to_frame("moment")
    sample = Survey(as_frame(moments, "moments"), "moments", Log())
    means, frame = sample.numbers("moment"), sample.frame
    if not np.isfinite(means).all():
        raise sample.error(f"a moment is not a number in {sample.where(~np.isfinite(means))}.")
    labels = [str(label) for label in frame.get("name", frame.index)]
    return _Source(labels, Moments(means, read_covariance(covariance, frame.index)))


def _check_model(model: MomentModel, start: np.ndarray, names: tuple[str, ...], count: int) -> None:
    try:
        values, jacobian = model.at(start)
    except (TypeError, KeyError) as error:
        raise DataError(
            f"model cannot be traced ({type(error).__name__}: {str(error).splitlines()[0]}). It "
            "must be a function of a dict with the names in start, written with jax.numpy."
        ) from error
    if len(values) != count:
        raise DataError(f"model returns {len(values)} moments, but there are {count} to match.")
    if not np.isfinite(values).all() or not np.isfinite(jacobian).all():
        raise DataError("model or its derivative is not finite at start. Start elsewhere.")
    # The start may be a special point, such as zero, so look beside it too.
    nearby = start + (np.abs(start) / 100 + 1e-3) * (1 + np.sin(np.arange(len(start)) ** 2) / 2)
    slopes = [one for one in (jacobian, model.at(nearby)[1]) if np.isfinite(one).all()]
    loose = min((Bread.of(one.T @ one).loose for one in slopes), key=np.sum)
    if loose.any():
        raise DataError(
            f"The moments do not identify {listing(np.array(names)[loose].tolist())}: other values "
            "imply the same moments. Fix one of them, or add moments."
        )
