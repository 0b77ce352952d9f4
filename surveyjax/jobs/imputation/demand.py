"""A demand function: checking it, and fitting it to the donor for a start."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from estimators.basis import find_basis
from estimators.imputation.rows import StandardisedSurveys
from estimators.least_squares import least_squares
from jaxmodels.imputation.demand import Engel, curve_and_slope, quadratic
from jaxmodels.imputation.factor import Curve
from jaxmodels.imputation.models import DemandUnits
from samplers.hardware import QUICK_COMPILE, compute_on
from samplers.target import Layout
from surveyjax.data.two_surveys import TwoSurveys
from surveyjax.errors import DataError, suggest
from surveyjax.jobs.imputation.specification import Extensions

BUILT_IN = {"quadratic": quadratic}
MOST_TURNED = 0.01  # the share of donors that may lie where the curve slopes the other way


@dataclass
class Demand:
    """A function by name. A user's own is no field, since code is never saved."""

    name: str
    built_in: bool

    @classmethod
    def of(cls, given: Any) -> "Demand":
        if isinstance(given, str) and given in BUILT_IN:
            return cls(given, True)
        if not callable(given):
            raise DataError(
                'demand must be "quadratic" or a function of (parameters, outcome, controls), not '
                f"{given!r}."
            )
        demand = cls(getattr(given, "__name__", "a function"), False)
        vars(demand)["_function"] = given
        return demand

    @property
    def function(self) -> Callable[..., Any]:
        if self.built_in:
            return BUILT_IN[self.name]
        if "_function" not in vars(self):
            raise DataError(
                f"This needs the demand function {self.name}, and a saved fit holds no code. Run "
                "impute again with it."
            )
        return vars(self)["_function"]


class DemandStart(NamedTuple):
    """The least-squares fit, the names of its parameters, and the controls that it reads."""

    units: DemandUnits
    intercepts: np.ndarray
    error_sd: np.ndarray
    names: tuple[str, ...]
    controls: tuple[str, ...]


def fit_demand(
    demand: Demand, options: Extensions, surveys: TwoSurveys, pilot: StandardisedSurveys
) -> DemandStart:
    from scipy import optimize

    proxies, units, rows = surveys.donor.proxies.names, pilot.units, pilot.donor
    start = _starting_parameters(demand, options.demand_start, len(proxies))
    layout, names = Layout.of(start), _parameter_names(start, proxies)
    columns = dict(zip(surveys.donor.controls.names, surveys.donor.controls.matrix.T, strict=True))
    design, measured, _ = np.split(rows.values, [len(columns), -1], axis=1)
    weights = rows.weights * rows.observed[rows.pattern, :-1].T
    curve = Curve(start, units.outcome_centre, units.outcome_scale, units.proxy_scale)

    def left_by_controls(values: np.ndarray) -> np.ndarray:
        """(proxy, row, column), as weighted residuals with the proxies one under another."""
        pairs = zip(values, weights, strict=True)
        parts = [least_squares(design, v, w).residuals * (w**0.5)[:, None] for v, w in pairs]
        return np.concatenate(parts)

    with compute_on():
        used = _trial(demand, start, surveys.outcome[0], columns, len(proxies))
        controls = {name: columns[name][None] for name in used}
        engel = Engel(jax.tree_util.Partial(demand.function), controls, rows.values[None, :, -1])

        def at(flat: np.ndarray) -> tuple[np.ndarray, ...]:
            return jax.device_get(
                _linearised(curve._replace(parameters=layout.unflatten(flat)), engel)
            )

        if not all(np.isfinite(part).all() for part in at(layout.flatten(start))):
            raise DataError(
                f"The demand function {demand.name}, or its derivative, is not finite for every "
                "donor at demand_start. Start it elsewhere."
            )
        best = optimize.least_squares(
            lambda flat: left_by_controls((at(flat)[0] - measured.T)[..., None])[:, 0],
            layout.flatten(start),
            lambda flat: left_by_controls(at(flat)[2]),
            x_scale="jac",
        )
        values, slopes, jacobian = at(best.x)

    basis = find_basis([best.jac], np.ones(len(best.jac)))
    sizes = np.sqrt(np.mean(jacobian**2, axis=(0, 1)))
    absorbed = np.flatnonzero(np.sqrt(np.mean(best.jac**2, axis=0)) <= 1e-8 * sizes)
    for place in [*absorbed, *basis.redundant]:
        raise DataError(
            f"The data do not identify the demand function's parameter {names[place]}: the "
            "controls and the other parameters have the same effect. The model has its own "
            "constant and linear terms in the controls, so leave those out of the function."
        )
    _require_one_way(slopes, demand)

    level, level_slopes = values.mean(axis=1), jacobian.mean(axis=1) @ basis.from_kept
    roots = {
        name: np.moveaxis(of, 0, -1) for name, of in layout.unflatten(basis.from_kept.T).items()
    }
    rest = measured.T - values + level[:, None]
    fits = [least_squares(design, each, w) for each, w in zip(rest, weights, strict=True)]
    variances = [np.average(f.residuals**2, weights=w) for f, w in zip(fits, weights, strict=True)]
    return DemandStart(
        DemandUnits(
            curve._replace(parameters=layout.unflatten(best.x)), roots, level, level_slopes
        ),
        np.column_stack([fit.coefficients for fit in fits]),
        np.sqrt(variances),
        names,
        used,
    )


@partial(jax.jit, compiler_options=QUICK_COMPILE)
def _linearised(curve: Curve, engel: Engel) -> tuple[Any, Any, Any]:
    """By (proxy, row): the function, and its derivatives by the outcome and the parameters."""
    flat, unflatten = ravel_pytree(curve.parameters)

    def at(flat: Any) -> tuple[Any, Any]:
        found = curve_and_slope(curve._replace(parameters=unflatten(flat)), engel, engel.anchor)
        values, slopes = map(jax.numpy.concatenate, found)
        return values, (values, slopes)

    jacobian, (values, slopes) = jax.jacfwd(at, has_aux=True)(flat)
    return values, slopes, jacobian


def _starting_parameters(demand: Demand, given: Any, n_proxy: int) -> dict[str, np.ndarray]:
    if demand.built_in:
        if given is not None:
            raise DataError(f'demand="{demand.name}" finds its own start. Leave demand_start out.')
        return {"slope": np.ones(n_proxy), "curvature": np.zeros(n_proxy)}
    try:
        start = {str(name): np.array(value, float) for name, value in dict(given).items()}
    except (TypeError, ValueError):
        start = {}
    if not start:
        raise DataError(
            "A demand function needs demand_start: its parameters' names, each with a number or "
            'an array to start from, such as {"slope": 1.0}.'
        )
    return start


def _parameter_names(start: dict[str, np.ndarray], proxies: tuple[str, ...]) -> tuple[str, ...]:
    names: list[str] = []
    for name, value in sorted(start.items()):
        places = proxies if value.shape == (len(proxies),) else range(value.size)
        names += [name] if value.size == 1 else [f"{name}[{place}]" for place in places]
    return tuple(names)


class _Watched(dict[str, Any]):
    """Controls that appear as they are read, so that only those are kept."""

    def __init__(self, known: Mapping[str, Any], value: Any, read: list[str]) -> None:
        self.known, self.value, self.read = known, value, read

    def __missing__(self, name: str) -> Any:
        if name not in self.known:
            raise DataError(
                f"The demand function reads the control {name!r}, which is not a column of the "
                f"controls' design. {suggest(name, self.known)}"
            )
        self.read.append(name)
        return self.setdefault(name, self.value)

    def _refuse(self, *arguments: Any) -> Any:
        raise TypeError('read each control by name, as controls["age"]')

    get = keys = values = items = __iter__ = __contains__ = _refuse


def _trial(
    demand: Demand, start: Any, outcome: float, columns: Mapping[str, np.ndarray], n_proxy: int
) -> tuple[str, ...]:
    """Trace the function for one household, and give the controls that it needs."""
    read: list[str] = []

    def call(parameters: Any, outcome: Any) -> Any:
        controls = _Watched(columns, outcome, read)
        return jax.numpy.asarray(demand.function(parameters, outcome, controls))

    try:
        size = jax.eval_shape(call, start, outcome).size
    except DataError:
        raise
    except Exception as error:  # whatever the user's code raises
        raise DataError(
            f"The demand function {demand.name} failed on one household: {error!r:.300}. It must "
            "take (parameters, outcome, controls), and use jax.numpy in place of NumPy and `if`."
        ) from error
    if size != n_proxy:
        raise DataError(
            f"The demand function must return one number for each of the {n_proxy} proxies, but "
            f"returned {size}."
        )
    return tuple(read)


def _require_one_way(slopes: np.ndarray, demand: Demand) -> None:
    turned = np.minimum((slopes > 0).mean(axis=1), (slopes < 0).mean(axis=1)).min()
    if turned > MOST_TURNED:
        raise DataError(
            f"Fitted to the donor, the demand function {demand.name} turns back: it slopes the "
            f"other way for {turned:.0%} of the rows. Two outcomes then give the same proxy, and "
            "the data cannot tell which. Add a proxy that moves one way, or change the function."
        )
