"""A demand function in place of the proxies' straight lines in the outcome."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NoReturn, Self

import jax
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from estimators.imputation.demand import CurveFit
from estimators.imputation.start import Start
from jaxmodels.imputation.demand import Engel, Tangents, tangents
from jaxmodels.imputation.factor import Curve
from jaxmodels.imputation.models import DEMAND, INTERCEPTS, NOISE_SD, SLOPES
from samplers.hardware import QUICK_COMPILE, compute_on
from surveyjax.data.survey import Survey
from surveyjax.data.two_surveys import TwoSurveys
from surveyjax.errors import DataError, suggest
from surveyjax.jobs.imputation.assumptions import Assumptions
from surveyjax.jobs.imputation.demand import Demand
from surveyjax.jobs.imputation.extensions.base import Extension
from surveyjax.jobs.imputation.stages import Draft, Pilot, Prepared
from surveyjax.log import Log

MOST_TURNED = 0.01  # the share of donors that may lie where the curve slopes the other way

_tangents = jax.jit(tangents, compiler_options=QUICK_COMPILE)


@dataclass(frozen=True)
class DemandCurve(Extension):
    demand: Demand | None = None
    demand_start: Mapping[str, ArrayLike] | None = None

    keeps = Assumptions(gaussian=False, common_slope=False, invertible=False)

    def checked(self) -> Self:
        self._require_together("demand_start", "demand")
        if self.demand is not None and not self.demand.built_in:
            return replace(self, demand_start=_as_arrays(self.demand_start))
        if self.demand is not None and self.demand_start is not None:
            raise DataError(
                f'demand="{self.demand.name}" finds its own start. Leave demand_start out.'
            )
        return self

    def extend(self, draft: Draft, prepared: Prepared, pilot: Pilot) -> None:
        demand, surveys = self.demand, prepared.surveys
        assert demand is not None
        proxies = surveys.donor.proxies.names
        start = {"slope": np.ones(len(proxies)), "curvature": np.zeros(len(proxies))}
        start = start if demand.built_in else _as_arrays(self.demand_start)
        with compute_on():
            controls = _controls_read(demand, start, surveys)
            fit = _fit_to_donor(demand, start, controls, surveys, pilot)
        names = _parameter_names(start, proxies)
        _require_identified(fit, demand, names)

        draft.demand, draft.demand_controls, units = demand, controls, fit.units
        draft.model = draft.model._replace(demand=units, through_proxies=None)
        draft.scaling = draft.scaling._replace(demand=units)
        draft.add(DEMAND, np.zeros(len(names)), [f"demand:{name}" for name in names])
        intercepts, noise_sd = fit.proxy_equations(pilot.data.donor)
        draft.start |= {INTERCEPTS.key: intercepts, NOISE_SD.key: np.log(noise_sd)}
        del draft.start[SLOPES.key]

    def in_donor(self, donor: Survey, log: Log) -> Self:
        assert self.demand is not None
        _ = self.demand.function  # refuses a loaded fit, which lacks a user's code
        return self


def _fit_to_donor(
    demand: Demand, start: Start, controls: tuple[str, ...], surveys: TwoSurveys, pilot: Pilot
) -> CurveFit:
    rows, units, (matrix, names) = pilot.data.donor, pilot.data.units, surveys.donor.controls
    columns = {name: matrix[None, :, names.index(name)] for name in controls}
    engel = Engel(jax.tree_util.Partial(demand.function), columns, rows.measures[None, :, -1])

    def tangents_at(curve: Curve) -> Tangents:
        return jax.device_get(_tangents(curve, engel))

    curve = Curve(start, units.outcome_centre, units.outcome_scale, units.proxy_scale)
    if not all(np.isfinite(part).all() for part in tangents_at(curve)):
        raise DataError(
            f"The demand function {demand.name}, or its derivative, is not finite for every "
            "donor at demand_start. Start it elsewhere."
        )
    return CurveFit.of(rows, curve, tangents_at)


def _require_identified(fit: CurveFit, demand: Demand, names: tuple[str, ...]) -> None:
    for place in fit.unidentified:
        raise DataError(
            f"The data do not identify the demand function's parameter {names[place]}: the "
            "controls and the other parameters have the same effect. The model has its own "
            "constant and linear terms in the controls, so leave those out of the function."
        )
    if fit.turned > MOST_TURNED:
        raise DataError(
            f"Fitted to the donor, the demand function {demand.name} turns back: it slopes the "
            f"other way for {fit.turned:.0%} of the rows. Two outcomes then give the same proxy, "
            "and the data cannot tell which. Add a proxy that moves one way, or change the "
            "function."
        )


def _as_arrays(given: Mapping[str, ArrayLike] | None) -> Start:
    try:
        start = {
            str(name): np.array(value, float)
            for name, value in dict({} if given is None else given).items()
        }
    except (TypeError, ValueError):
        start = {}
    if not start:
        raise DataError(
            "A demand function needs demand_start: its parameters' names, each with a number or "
            'an array to start from, such as {"slope": 1.0}.'
        )
    return start


def _parameter_names(start: Start, proxies: tuple[str, ...]) -> tuple[str, ...]:
    names: list[str] = []
    for name, value in sorted(start.items()):
        places = proxies if value.shape == (len(proxies),) else range(value.size)
        names += [name] if value.size == 1 else [f"{name}[{place}]" for place in places]
    return tuple(names)


class _Watched(dict[str, Array]):
    """Controls that appear as they are read, so that only those are kept."""

    def __init__(self, known: tuple[str, ...], value: Array, read: list[str]) -> None:
        self.known, self.value, self.read = known, value, read

    def __missing__(self, name: str) -> Array:
        if name not in self.known:
            raise DataError(
                f"The demand function reads the control {name!r}, which is not a column of the "
                f"controls' design. {suggest(name, self.known)}"
            )
        self.read.append(name)
        return self.setdefault(name, self.value)

    def _refuse(self, *arguments: object) -> NoReturn:
        raise TypeError('read each control by name, as controls["age"]')

    get = keys = values = items = __iter__ = __contains__ = _refuse


def _controls_read(demand: Demand, start: Start, surveys: TwoSurveys) -> tuple[str, ...]:
    """Trace the function for one household, and give the controls that it needs."""
    donor, read = surveys.donor, list[str]()

    def call(parameters: dict[str, Array], outcome: Array) -> Array:
        controls = _Watched(donor.controls.names, outcome, read)
        return jax.numpy.asarray(demand.function(parameters, outcome, controls))

    try:
        size = jax.eval_shape(call, start, surveys.outcome[0]).size
    except DataError:
        raise
    except Exception as error:  # whatever the user's code raises
        raise DataError(
            f"The demand function {demand.name} failed on one household: {error!r:.300}. It must "
            "take (parameters, outcome, controls), and use jax.numpy in place of NumPy and `if`."
        ) from error
    if size != (n_proxy := len(donor.proxies.names)):
        raise DataError(
            f"The demand function must return one number for each of the {n_proxy} proxies, but "
            f"returned {size}."
        )
    return tuple(read)
