"""The kernels, by name. A new sampler is one file here and one line in `SAMPLERS`."""

import dataclasses
from typing import Any

from samplers.errors import SamplerError
from samplers.kernels.base import Sampler
from samplers.kernels.gimala import Gimala
from samplers.kernels.hmc import Hmc
from samplers.kernels.mala import Mala
from samplers.kernels.manifold import ManifoldMala, SimplifiedManifoldMala
from samplers.kernels.nuts import Nuts
from samplers.kernels.rwmh import RandomWalk

SAMPLERS: dict[str, Any] = {
    "rwmh": RandomWalk,
    "mala": Mala,
    "gimala": Gimala,
    "hmc": Hmc,
    "nuts": Nuts,
    "smmala": SimplifiedManifoldMala,
    "mmala": ManifoldMala,
}
# With `sampler="auto"`, the first of these options that is given decides the kernel.
SELECTED_BY = {
    "leapfrog_steps": "hmc",
    "max_doublings": "nuts",
    "metric": "smmala",
    "metric_floor": "smmala",
    "max_drift": "mala",
    "target_acceptance": "mala",
    "step_size": "mala",
}


def choose_sampler(name: str, **options: Any) -> Sampler:
    """The named sampler with the options that are not None; others' options are refused."""
    if name not in SAMPLERS:
        raise SamplerError(f"sampler must be one of {', '.join(SAMPLERS)} or auto, not {name!r}.")
    given = {option: value for option, value in options.items() if value is not None}
    for option in given:
        takers = [other for other in SAMPLERS if option in _options_of(other)]
        if name not in takers:
            raise SamplerError(f"{option} is an option of {', '.join(takers)}, not of {name}.")
    sampler = SAMPLERS[name](**given)
    if not 0 < sampler.target_acceptance < 1:
        raise SamplerError(
            f"target_acceptance must lie between 0 and 1, not {sampler.target_acceptance!r}."
        )
    return sampler


def _options_of(name: str) -> set[str]:
    return {field.name for field in dataclasses.fields(SAMPLERS[name])}
