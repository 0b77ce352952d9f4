"""nutpie in `speed`. It cannot extend a run, so only the run that converges is counted."""

import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import nutpie
import pymc as pm
import pytensor
import pytensor.tensor as pt

from benchmarks.harness import report
from benchmarks.imputation.peer_model import (
    FIRST_DRAWS,
    FIRST_SLOPE,
    check,
    joint_intercepts,
    logdensity,
    mean_slope,
    shapes,
)


def collapsed(arrays, form):
    parameters = [
        *(pm.Flat(name, shape=shape) for name, shape in shapes(arrays).items()),
        pm.Gamma("error_sd", 2, 1),
        pm.Gamma("latent_sd", 2, 1, shape=2),
    ]
    pm.Potential("surveys", logdensity(pt, arrays, form, *parameters))


def joint(arrays, form):
    outcome = arrays["outcome"]
    white, slope = pm.Flat("white", shape=arrays["donor_controls"].shape[1]), pm.Normal("slope")
    beta = joint_intercepts(pt, arrays, white, slope)
    pm.Potential("prior", -(beta**2).sum() / 2)
    error_sd, outcome_sd = pm.InverseGamma("error_sd", 11, 3), pm.InverseGamma("outcome_sd", 6, 0.5)
    for survey, shift, spread in (("donor", 1.0, 1.0), ("recipient", 1.08, 1.25)):
        food = arrays[f"{survey}_food"]
        prior = shift * outcome.mean(), spread**0.5 * outcome.std()
        latent = pm.Normal(f"true_{survey}", *prior, shape=len(food))
        expected = pt.dot(arrays[f"{survey}_controls"], beta) + slope * latent
        pm.Normal(f"food_{survey}", expected, error_sd, observed=food)
        if survey == "donor":
            pm.Normal("measured", latent, outcome_sd, observed=outcome)


def converge(build, figures, targets=(), length=FIRST_DRAWS):
    """Run the model that `build()` declares, and report the times with `figures(draws)`."""
    pytensor.config.numba__cache = False  # a cold process has no compilation cache, as ours has not
    with pm.Model() as model:
        build()
    names = [variable.name for variable in model.free_RVs if "true" not in variable.name]
    # A chain that starts with a negative slope never crosses zero, so that start is not jittered.
    compiled = nutpie.compile_pymc_model(
        model,
        var_names=names,
        initial_points={"slope": FIRST_SLOPE},
        jitter_rvs=set(model.free_RVs) - {model["slope"]},
    )
    report()
    uncounted = 0.0
    while True:
        began = time.perf_counter()
        trace = nutpie.sample(
            compiled, draws=length, chains=4, seed=0, progress_bar=False, save_warmup=False
        )
        sampling = time.perf_counter() - began
        draws = {name: trace.posterior[name].to_numpy() for name in names}
        converged, seconds = check(draws, *targets)
        uncounted += seconds
        if converged:
            break
        length, uncounted = length * 3 // 2, uncounted + sampling
        report(length=length)
    report(sampling=sampling, uncounted=uncounted, **figures(draws))


if __name__ == "__main__":
    arrays, form = dict(np.load(Path(sys.argv[1]) / "arrays.npz")), sys.argv[2]
    model = joint if form == "joint" else collapsed
    converge(partial(model, arrays, form), partial(mean_slope, arrays, form))
