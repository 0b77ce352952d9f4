"""`minimum_distance`: the estimator, for a moment function of the user's own."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from estimators.design import SurveyDesign, df_unless_plain
from estimators.minimum_distance import (
    Bread,
    MomentModel,
    Weighting,
    fit_distance,
    overidentification,
    with_jacobian,
)
from estimators.moments import Columns, Moments, sample_moments
from estimators.search import Box
from samplers.devices import DeviceKind
from surveyjax.data.design import Design, DesignArgument, DesignColumn
from surveyjax.data.missing_codes import Missing
from surveyjax.data.survey import Survey
from surveyjax.errors import DataError, listing
from surveyjax.io.read import Data, as_frame
from surveyjax.jobs.execution import fitting_job
from surveyjax.jobs.income.checks import check_estimate, checked_weights
from surveyjax.jobs.income.moment_tables import Covariance, read_covariance, require_one_source
from surveyjax.jobs.income.options import DistanceErrors, Inference, current_route
from surveyjax.jobs.income.reporting import describe_objective, describe_test
from surveyjax.jobs.income.result import DistanceFit
from surveyjax.log import Log, Report
from surveyjax.validate import require_choice, require_number

UserModel = Callable[[dict[str, jax.Array]], ArrayLike]


@fitting_job(every_column=True)
def minimum_distance(
    data: Data | None = None,
    *,
    model: UserModel,
    start: Mapping[str, float],
    nonnegative: str | Sequence[str] = (),
    design: DesignArgument = None,
    weights: DesignColumn = None,
    cluster: DesignColumn = None,
    missing: Missing = None,
    moments: Data | ArrayLike | None = None,
    covariance: Covariance | None = None,
    weighting: Weighting = "equal",
    errors: DistanceErrors = "sandwich",
    replications: int | None = None,
    seed: int = 0,
    device: DeviceKind | None = None,
) -> DistanceFit:
    """Choose the parameters whose implied moments lie nearest to the sample's.

    Args:
        data: One row for each household. Each column but the design's holds the
            contributions to one moment, empty where a household lacks it.
        model: A pure JAX function from a dict of parameters to the moments, in that order.
        start: Each parameter's name and starting value.
        nonnegative: The parameters that cannot fall below zero, such as variances.
        design: The survey's `Design`. The next two are shorthands.
        weights: The column of survey weights; None or False for none.
        cluster: The column of clusters; None or False for none.
        missing: Codes that stand for a missing answer, by column.
        moments: In place of data, a list of moments, or a table with the column `moment`.
        covariance: The sampling covariance of those moments.
        weighting: `"equal"`, `"diagonal"`, `"diagonal-of-inverse"` or `"optimal"`.
        errors: `"sandwich"`, also called `"robust"`, or `"bootstrap"`.
        replications: The number of bootstrap samples; by default 200.
        seed: Of the bootstrap.
        device: `"cpu"` or `"gpu"`; by default, a GPU if JAX sees one.

    Returns:
        The fit, with the `fitted` moments and the test of `overidentification`.

    >>> import pandas as pd, surveyjax as sj
    >>> counts = pd.Series([0, 1, 1, 2, 2, 2, 3, 5])
    >>> table = pd.DataFrame({"mean": counts, "square": counts**2})
    >>> fit = sj.minimum_distance(table, start={"rate": 1.0}, nonnegative="rate",
    ...                           model=lambda p: [p["rate"], p["rate"] + p["rate"] ** 2])
    >>> round(float(fit.params["rate"]), 4)
    2.0
    """
    require_one_source(data, moments, covariance)
    inference = Inference.checked(weighting, errors, replications, seed, data is not None)
    (names, box), design, log = _box(start, nonnegative), Design.of(design, weights, cluster), Log()
    inference.check_design(design)
    if data is not None:
        survey = Survey.open(data, None, log=log, missing=missing, design=design)
        source = _from_rows(survey, inference)
    elif design.is_complex or missing is not None:
        raise DataError("Moments have no rows for design, weights, cluster or missing to apply to.")
    else:
        source = _from_moments(moments, covariance)
    means, spread = source.moments

    function = _ByName(model, names)
    if box.route.compiled:
        function = function.known_by_program()
    implied = MomentModel(function, width=1 if source.resampled is None else 16)
    _check_model(implied, box.starts[0], names, len(means))
    with checked_weights(weighting, len(means), source.units, source.design, log):
        estimate = fit_distance(implied, source.moments, box, weighting, source.resampled)
    fitted, jacobian = implied.at(estimate.point)
    on_boundary = check_estimate(estimate, names, box.lower, box.upper, log)
    test, verdict = describe_test(
        overidentification(means - fitted, jacobian, spread),
        len(means),
        source.units,
        df_unless_plain(source.design),
    )
    facts = {
        "Objective": describe_objective(estimate.objective, len(means), weighting),
        "Errors": "sandwich" if data is None else inference.describe(design),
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
        _df=None if source.design is None else source.design.df,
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

    model: UserModel = field(compare=False)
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
    """The moments to match, and what is known of the sample behind them."""

    labels: list[str]
    moments: Moments
    resampled: np.ndarray | None = None
    rows: int = 0
    units: float = np.nan
    design: SurveyDesign | None = None


def _box(
    start: Mapping[str, float], nonnegative: str | Sequence[str]
) -> tuple[tuple[str, ...], Box]:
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


def _from_rows(survey: Survey, inference: Inference) -> _Source:
    sampling = [*survey.design_columns.columns_in(survey.frame), survey.design_columns.id]
    labels = [name for name in survey.frame.columns if name not in sampling]
    if not labels:
        raise survey.error("no column is left to hold a moment.")
    survey.screen_for_codes(labels)
    values = np.column_stack([survey.numbers(name) for name in labels])
    survey.drop(np.isnan(values).all(axis=1), "every moment empty")
    for name, column in zip(labels, values[survey.kept].T, strict=True):
        if np.isinf(column).any() or np.isfinite(column).sum() < 2:
            raise survey.error(f"{name!r} needs at least two values, and none that is infinite.")
    columns, design = Columns(values[survey.kept]), survey.design()
    moments = sample_moments(columns, design, current_route())
    resampling = inference.resampling(design)
    resampled = None if resampling is None else resampling.means(columns, moments.means)
    return _Source(labels, moments, resampled, len(survey), design.effective_units, design)


def _from_moments(moments: Data | ArrayLike | None, covariance: Covariance | None) -> _Source:
    if isinstance(moments, pd.Series) or np.ndim(cast(ArrayLike, moments)) == 1:
        moments = pd.Series(moments).to_frame("moment")
    survey = Survey(as_frame(moments, "moments"), "moments", Log())
    means, frame = survey.numbers("moment"), survey.frame
    if not np.isfinite(means).all():
        raise survey.error(f"a moment is not a number in {survey.where(~np.isfinite(means))}.")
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
