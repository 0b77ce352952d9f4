"""Learning a preconditioner from warm-up draws, where no mode describes the target."""

import dataclasses

import jax
import numpy as np

from samplers.aliases import PyTree
from samplers.errors import SamplerError
from samplers.geometry import Geometry
from samplers.groups import are_many
from samplers.kernels.manifold import SimplifiedManifoldMala
from samplers.preconditioners import Linear
from samplers.warmup import Launcher
from samplers.whitened import Whitened

# Shares of the warm-up. The rest of it tunes the step size for the final preconditioner.
WINDOWS = (0.05, 0.05, 0.1, 0.2, 0.35)
LEAST_WARMUP, USUAL_WARMUP = 200, 1000
MOST_STORED = 1000  # draws of a window, from each of a few chains
MOST_POOLED = 16_000  # and from many chains in all


def learn_preconditioner(
    launcher: Launcher, geometry: Geometry, warmup: int, iteration: int = 0, *, within: bool = False
) -> tuple[Geometry, int]:
    """The geometry after the learning windows, and the iteration at which they end.

    With `within`, the differences between chains are left out. Steps as wide as those could carry
    every chain into one mode, and so hide the others.
    """
    if warmup < LEAST_WARMUP:
        raise SamplerError(
            f"The preconditioner is learnt during warm-up, which needs warmup of at least "
            f'{LEAST_WARMUP}, not {warmup}. Raise it, or pass preconditioner="identity".'
        )
    linear, starts, transition = geometry.preconditioner, geometry.starts, launcher.transition
    assert isinstance(linear, Linear)
    last = iteration + warmup
    launcher.bar.aim("warming up", last)
    layout = transition.target.layout
    if isinstance(transition.sampler, SimplifiedManifoldMala) and layout.n_global < layout.size:
        # A dense root would spoil the arrowhead.
        linear = Linear(linear.centre, np.ones(layout.size))
    dense = linear.root.ndim == 2
    learner = dataclasses.replace(transition, keep=None if dense else _nothing, to_natural=None)
    launcher = dataclasses.replace(launcher, transition=learner)
    stored = max(8, MOST_POOLED // len(starts)) if are_many(len(starts)) else MOST_STORED
    for share in WINDOWS:
        chains = launcher.start(Geometry("learnt", linear, starts, None), iteration, last)
        length = int(share * warmup)
        thin = -(-length // stored)
        chains.advance(length // 4)  # the step size settles first
        draws = chains.draw((length - length // 4) // thin, thin)
        centre, sd = chains.pooled_moments(within=within)
        if within:
            draws = jax.tree.map(lambda leaf: leaf - leaf.mean(axis=1, keepdims=True), draws)
        previous_sd = np.linalg.norm(linear.root, axis=1) if dense else linear.root
        # A chain that stood still says only that the scale was too large.
        sd = np.maximum(sd, previous_sd / 100)
        root = sd[:, None] * _correlation_root(draws, transition) if dense else sd
        z = chains.read(lambda carry: carry.state.position)
        positions = linear.centre + (z @ linear.root.T if dense else z * linear.root)
        linear = Linear(centre, root)
        starts, iteration = linear.whiten(positions), chains.iteration
    return Geometry("learnt", linear, starts, None), iteration


def _correlation_root(draws: PyTree, transition: Whitened) -> np.ndarray:
    """The Cholesky factor of the draws' correlations, shrunk toward none."""
    columns = [leaf.reshape(leaf.shape[0] * leaf.shape[1], -1) for leaf in jax.tree.leaves(draws)]
    flat = np.hstack([columns[leaf] for leaf in np.argsort(transition.target.layout.offsets)])
    count, size = flat.shape
    with np.errstate(invalid="ignore", divide="ignore"):
        correlation = np.nan_to_num(np.atleast_2d(np.corrcoef(flat.T)))
    correlation *= count / (count + 5 * size)
    np.fill_diagonal(correlation, 1.0)
    return np.linalg.cholesky(correlation)


def _nothing(position: PyTree, data: PyTree = None) -> tuple[()]:
    return ()
