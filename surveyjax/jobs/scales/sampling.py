"""Running the gradient kernel or the chapter's Gibbs sweep, from the maximum of the likelihood."""

import dataclasses
from collections.abc import Callable

import numpy as np

import samplers
from estimators.scales.cells import PooledCells
from estimators.scales.expenditure_system import Maximum
from estimators.scales.starts import collapsed_start, gibbs_start
from jaxmodels.scales import collapsed, conditionals
from jaxmodels.scales.system import Restriction
from samplers.geometry import DISPERSION
from surveyjax.options import ChainOptions, Lengths

# Warm-up, and iterations for each kept draw, so that kept draws are nearly independent.
LENGTHS = {
    "auto": (200, 1),
    "hmc": (150, 1),
    "nuts": (150, 1),
    "gimala": (1000, 10),
    "mala": (1000, 10),
    "gibbs": (500, 3),
}
FIRST_CHECK = 600
SUBROUTINE_STEPS = 35  # as in the chapter

FACE_VALUE_SWEEP = (
    samplers.Exact(conditionals.draw_precision),
    samplers.Exact(conditionals.draw_levels),
    samplers.Exact(conditionals.draw_slopes),
)
SWEEP = (
    samplers.Exact(conditionals.draw_latent),
    *FACE_VALUE_SWEEP,
    samplers.Metropolis(
        "log_odds",
        conditionals.purchase_logdensity,
        scale=conditionals.purchase_scale,
        repeats=SUBROUTINE_STEPS,
    ),
)


def run_chains(
    pooled: PooledCells,
    maximum: Maximum,
    restriction: Restriction | None,
    sampler: str,
    chains: ChainOptions,
    *,
    face_value: bool,
    watch: Callable[[dict[str, np.ndarray]], dict[str, np.ndarray]],
) -> samplers.Run:
    lengths = Lengths(*LENGTHS[sampler], FIRST_CHECK)
    cells, system = pooled.cells, maximum.system
    if sampler == "gibbs":
        run = chains.gibbs(
            FACE_VALUE_SWEEP if face_value else SWEEP,
            lambda rng: gibbs_start(
                pooled, maximum, restriction, face_value, DISPERSION, rng.spawn(1)[0]
            ),
            lengths,
            data=conditionals.Augmented(
                cells, pooled.rows, pooled.is_row, conditionals.ConjugatePrior(), restriction
            ),
            keep=conditionals.keep_draw,
            watch=watch,
        )
        # Exact steps always accept, so only the rate of the last step says anything.
        return dataclasses.replace(run, acceptance_rate=run.acceptance_rate[:, -1])

    root = np.linalg.cholesky(np.linalg.inv(system.covariance))
    return chains.sample(
        collapsed.logposterior,
        collapsed_start(pooled, maximum, restriction, face_value),
        lengths,
        data=collapsed.ScalesData.of(cells, root, restriction),
        sampler=sampler,
        preconditioner="dense",
        keep=collapsed.keep_draw,
        watch=watch,
    )
