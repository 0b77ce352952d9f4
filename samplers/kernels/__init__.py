"""The kernels, by name. A new sampler is one file here, named in the two lists below."""

import inspect
from collections.abc import Collection
from typing import Literal

from samplers.errors import SamplerError
from samplers.kernels.base import Sampler
from samplers.kernels.gimala import Gimala
from samplers.kernels.hmc import Hmc
from samplers.kernels.mala import Mala
from samplers.kernels.manifold import ManifoldMala, SimplifiedManifoldMala
from samplers.kernels.nuts import Nuts
from samplers.kernels.rwmh import RandomWalk

SamplerName = Literal["auto", "rwmh", "mala", "gimala", "hmc", "nuts", "smmala", "mmala"]
SAMPLERS: dict[str, type[Sampler]] = {
    "rwmh": RandomWalk,
    "mala": Mala,
    "gimala": Gimala,
    "hmc": Hmc,
    "nuts": Nuts,
    "smmala": SimplifiedManifoldMala,
    "mmala": ManifoldMala,
}


def selected_by(options: Collection[str]) -> str:
    """The sampler that these options mean: the first that takes most of them, or else `mala`.

    >>> selected_by(["max_drift", "metric"]), selected_by(["target_acceptance"])
    ('smmala', 'mala')
    """
    return max(["mala", *SAMPLERS], key=lambda name: len(_options_of(name) & set(options)))


def choose_sampler(name: str, **options: object) -> Sampler:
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
    return set(inspect.signature(SAMPLERS[name]).parameters)
