"""NumPyro's NUTS in `speed`: four parallel chains, extended until they converge."""

import sys
import time
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as dist
from numpyro.infer import MCMC, NUTS, init_to_value

from benchmarks.harness import report
from benchmarks.imputation.peer_model import (
    FIRST_DRAWS,
    check,
    joint_intercepts,
    logdensity,
    mean_slope,
    shapes,
)


def collapsed(arrays, form):
    real, positive = dist.constraints.real, dist.Gamma(2, 1)
    parameters = [
        *(
            numpyro.sample(name, dist.ImproperUniform(real, (), shape))
            for name, shape in shapes(arrays).items()
        ),
        numpyro.sample("error_sd", positive),
        numpyro.sample("latent_sd", positive.expand([2])),
    ]
    numpyro.factor("surveys", logdensity(jnp, arrays, form, *parameters))


def joint(arrays, form):
    outcome = arrays["outcome"]
    flat = dist.ImproperUniform(dist.constraints.real, (), arrays["donor_controls"].shape[1:])
    slope = numpyro.sample("slope", dist.Normal())
    beta = joint_intercepts(jnp, arrays, numpyro.sample("white", flat), slope)
    numpyro.factor("prior", -(beta**2).sum() / 2)
    error_sd = numpyro.sample("error_sd", dist.InverseGamma(11.0, 3.0))
    outcome_sd = numpyro.sample("outcome_sd", dist.InverseGamma(6.0, 0.5))
    for survey, shift, spread in (("donor", 1.0, 1.0), ("recipient", 1.08, 1.25)):
        food = arrays[f"{survey}_food"]
        prior = dist.Normal(shift * outcome.mean(), spread**0.5 * outcome.std())
        latent = numpyro.sample(f"true_{survey}", prior.expand([len(food)]))
        expected = arrays[f"{survey}_controls"] @ beta + slope * latent
        numpyro.sample(f"food_{survey}", dist.Normal(expected, error_sd), obs=food)
        if survey == "donor":
            numpyro.sample("measured", dist.Normal(latent, outcome_sd), obs=outcome)


def converge(model, start, figures, targets=()):
    """Run `model()` from the values in `start`, and report the times with `figures(draws)`."""
    numpyro.set_host_device_count(4)
    numpyro.enable_x64()
    spans, uncounted = [], 0.0

    def note_compilation(event, start, end, **details):
        spans.append((start, end))
        if "backend_compile" in event:
            report(uncounted=uncounted)

    jax.monitoring.register_event_time_span_listener(note_compilation)
    mcmc = MCMC(
        NUTS(model, init_strategy=init_to_value(values=start)),
        num_warmup=400,
        num_samples=FIRST_DRAWS,
        num_chains=4,
        progress_bar=False,
    )
    began, rounds, converged = time.time(), [], False
    while not converged:
        mcmc.run(jax.random.key(len(rounds)))
        mcmc.post_warmup_state = mcmc.last_state
        samples = mcmc.get_samples(group_by_chain=True)
        rounds.append({name: np.asarray(v) for name, v in samples.items() if "true" not in name})
        draws = jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *rounds)
        converged, seconds = check(draws, *targets)
        uncounted += seconds
    compiling, reached = 0.0, began
    for first, last in sorted(spans):  # traces nest, so their spans overlap
        compiling, reached = compiling + max(0, last - max(first, reached)), max(last, reached)
    jax.monitoring.clear_event_listeners()
    sampling = time.time() - began - uncounted - compiling
    report(sampling=sampling, uncounted=uncounted, **figures(draws))


if __name__ == "__main__":
    arrays, form = dict(np.load(Path(sys.argv[1]) / "arrays.npz")), sys.argv[2]
    # From NumPyro's wide default start, some chains stick in a local mode with a slope near zero.
    converge(
        partial(joint if form == "joint" else collapsed, arrays, form),
        {"slope": np.ones(()), "recipient": np.zeros(len(arrays["embedding"]))},
        partial(mean_slope, arrays, form),
    )
