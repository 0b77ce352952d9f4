"""Twelve posteriors of posteriordb: convergence, accuracy and cost, beside NumPyro's NUTS."""

import runpy
import sys
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

import samplers
from benchmarks.harness import QUICK, SHARED_DATA, available, record
from samplers.hardware import compute_on

SEEDS = 1 if QUICK else 5
MEAN_TOLERANCE, SD_TOLERANCE = 0.1, 0.1

METHOD = f"""\
Posteriors of posteriordb, started at zero. Ours is
`samplers.sample(..., until=Until())` with its defaults, over {SEEDS} seeds. *Errors* are the
largest over quantities and seeds against Stan's reference: of a mean in SDs, and of an SD as a
share. The last columns are the smallest bulk ESS for each gradient of the kept iterations,
which leaves out warm-up, the search for the mode and any abandoned kernel; ours is the median
over seeds. NumPyro's NUTS runs once, with four chains of 1,000 draws after 1,000 of warm-up, and a
diagonal (its default) or a dense mass matrix. "✗" marks a run of its that diverged or
missed an R-hat of 1.01."""


class Outcome(NamedTuple):
    sampler: str
    converged: bool
    mean_error: float
    sd_error: float
    efficiency: float

    @property
    def misleads(self) -> bool:
        return self.converged and (self.mean_error > MEAN_TOLERANCE or self.sd_error > SD_TOLERANCE)


def ours(posterior, seed: int) -> Outcome:
    data, stan = posterior.load()
    options = {"data": data, "keep": posterior.quantities, "until": samplers.Until(), "seed": seed}
    run = samplers.sample(posterior.logdensity, np.zeros(posterior.size), **options)
    return Outcome(
        run.sampler,
        run.converged,
        np.abs((run.draws.mean(axis=(0, 1)) - stan["mean"]) / stan["sd"]).max(),
        np.abs(run.draws.std(axis=(0, 1)) / stan["sd"] - 1).max(),
        run.diagnostics.ess_bulk.min() / run.gradients,
    )


def numpyro_efficiency(posterior, dense: bool) -> str:
    from numpyro.infer import MCMC, NUTS

    data, _ = posterior.load()
    with compute_on():
        data = jax.device_put(data)
        kernel = NUTS(potential_fn=lambda u: -posterior.logdensity(u, data), dense_mass=dense)
        lengths = {"num_warmup": 1000, "num_samples": 1000, "num_chains": 4}
        mcmc = MCMC(kernel, **lengths, chain_method="vectorized", progress_bar=False)
        starts = np.random.default_rng(0).uniform(-0.1, 0.1, (4, posterior.size))
        mcmc.run(jax.random.key(0), init_params=starts, extra_fields=("num_steps", "diverging"))
        quantities = jax.jit(jax.vmap(jax.vmap(partial(posterior.quantities, data=data))))
        found = samplers.diagnose(quantities(mcmc.get_samples(group_by_chain=True)))
        extra = jax.device_get(mcmc.get_extra_fields())
    failed = extra["diverging"].any() or found.r_hat.max() > 1.01
    return f"{found.ess_bulk.min() / extra['num_steps'].sum():.2g}" + " ✗" * bool(failed)


def main() -> None:
    posteriors = runpy.run_path(SHARED_DATA.parent / "posteriordb" / "posteriors.py")["POSTERIORS"]
    has_peer, rows, passed, misleading = not QUICK and available("numpyro"), [], 0, 0
    for name in ["kidiq"] if QUICK else posteriors:
        runs = [ours(posteriors[name], seed) for seed in range(SEEDS)]
        passed += all(run.converged and not run.misleads for run in runs)
        misleading += sum(run.misleads for run in runs)
        row = {
            "Posterior": f"`{name}`",
            "Kernel": ", ".join(sorted({run.sampler for run in runs})),
            "Converged": f"{sum(run.converged for run in runs)} of {SEEDS}",
            "Error of means": max(run.mean_error for run in runs),
            "Error of SDs": max(run.sd_error for run in runs),
            "Ours": f"{np.median([run.efficiency for run in runs]):.2g}",
        }
        for label, dense in (("NumPyro", False), ("NumPyro, dense", True)) * has_peer:
            row[label] = numpyro_efficiency(posteriors[name], dense)
        print(*row.values(), file=sys.stderr, flush=True)
        rows.append(row)
    record(
        "engine.posteriordb",
        pd.DataFrame(rows),
        title="Twelve reference posteriors",
        method=METHOD,
        remarks=f"{passed} of {len(rows)} converge at every seed, with means within "
        f"{MEAN_TOLERANCE} SD and SDs within {SD_TOLERANCE:.0%}. {misleading} runs report "
        "convergence and miss that.",
        packages=["numpyro"] * has_peer,
        digits=3,
        timed=False,
    )


if __name__ == "__main__":
    main()
