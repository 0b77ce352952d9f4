"""The calls behind `checkpoints/`, which hold unfinished chains in format 1.

Commit 026a9c5 ran this file. Each folder was stopped in mid-run, and `draws.npz` has the last draws
of the unbroken runs. Never make them again.
"""

import warnings
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import samplers
import surveyjax as sj
from samplers.progress import ProgressBar

FOLDER = Path(__file__).parent / "checkpoints"


def skewed(x):
    return jnp.sum(3 * x - jnp.exp(x))


def own_density(folder, **options):
    with sj.checkpointing(folder):
        return samplers.sample(skewed, np.zeros(2), warmup=200, draws=40, **options).draws


def draws_of(job, *data, **options):
    with warnings.catch_warnings(action="ignore", category=sj.SurveyWarning):
        posterior = job(*data, max_draws=40, **options).posterior
    return posterior.to_numpy().reshape(-1, 40, posterior.shape[1])


def probit(folder):
    return draws_of(sj.probit, "union ~ educ", sj.simulate_workers(), checkpoint=folder)


def impute(folder):
    surveys = sj.simulate_surveys(donor_rows=1500, recipient_rows=1500)
    model = {"outcome": "log(ndur)", "proxies": "log(food)", "controls": "size"}
    return draws_of(sj.impute, surveys.donor, surveys.recipient, **model, checkpoint=folder)


def scales(folder):
    names = {"goods": ["food", "other"], "income": "income", "household_type": "type"}
    data = sj.simulate_budget_survey().data
    return draws_of(sj.equivalence_scales, data, **names, reference="couple", checkpoint=folder)


def chained(folder):
    holed = sj.simulate_workers(holes=True)[["age", "educ", "union"]][:150]
    with warnings.catch_warnings(action="ignore", category=sj.SurveyWarning):
        imputed = sj.multiple_impute(holed, m=2, burn_in=12, checkpoint=folder)
    return np.stack([table.to_numpy(float).T for table in imputed.datasets])


# Each call, and the iteration at which it was stopped.
CALLS = {
    "learnt": (lambda folder: own_density(folder, preconditioner="learnt", chunk_size=9), 60),
    "many-chains": (lambda folder: own_density(folder, chains=40, chunk_size=9), 215),
    "probit": (probit, 150),
    "impute": (impute, 400),
    "scales": (scales, 150),
    "chained": (chained, 2),
}

if __name__ == "__main__":
    import tempfile

    last, reach = dict(np.load(FOLDER / "draws.npz")), ProgressBar.reach
    for name, (call, stop) in CALLS.items():
        if name in last:
            continue
        ProgressBar.reach = reach
        with tempfile.TemporaryDirectory() as scratch:
            last[name] = call(scratch)[:4, -2:]

        def interrupt(bar, iteration, stop=stop):
            if iteration >= stop:
                raise KeyboardInterrupt

        ProgressBar.reach = interrupt
        try:
            call(FOLDER / name)
        except KeyboardInterrupt:
            print(name, "stopped")
    np.savez(FOLDER / "draws.npz", **last)
