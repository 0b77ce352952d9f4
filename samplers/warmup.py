"""Starting chains on a whitened target, and tuning them."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from samplers.adaptation import pool
from samplers.aliases import PyTree
from samplers.errors import SamplerError
from samplers.geometry import Geometry
from samplers.groups import are_many
from samplers.kernels.base import Sampler
from samplers.progress import ProgressBar
from samplers.runner import Chains
from samplers.whitened import Whitened

POOLED_AT = (0.3, 1.0)  # shares of the warm-up


@dataclass(frozen=True)
class Launcher:
    """What all of one call's chains have in common. Use it inside `compute_on`."""

    transition: Whitened
    data: PyTree
    seed: int
    chunk_size: int | None
    bar: ProgressBar
    first_step: float

    def using(self, sampler: Sampler) -> "Launcher":
        transition = dataclasses.replace(self.transition, sampler=sampler)
        first_step = sampler.first_step_size(transition.target.layout.size)
        return dataclasses.replace(self, transition=transition, first_step=first_step)

    def start(self, geometry: Geometry, iteration: int, adapt_until: int) -> Chains:
        chains = Chains(
            self.transition,
            *self.transition.in_precision((geometry.preconditioner, self.data), geometry.starts),
            np.full(len(geometry.starts), self.first_step),
            seed=self.seed,
            adapt_until=adapt_until,
            iteration=iteration,
            chunk_size=self.chunk_size,
            on_progress=self.bar.reach,
        )
        if name := chains.find_broken_field():
            raise SamplerError(
                f"The chains' {name} is not finite where they start. Check the log-density, its "
                "derivatives and any metric near the mode; a metric must not be singular."
            )
        return chains


def tune_step_size(chains: Chains) -> None:
    """Take the chains to the end of their warm-up. Many chains end it with one step size."""
    first, last = chains.iteration, chains.adapt_until
    if not are_many(len(chains.keys)) or first == last:
        return chains.advance(last - first)
    for share in POOLED_AT:
        chains.advance(first + int(share * (last - first)) - chains.iteration)
        chains.retune(pool(chains.step_size), last)
