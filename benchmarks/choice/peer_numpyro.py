"""NumPyro's NUTS in `probit_speed`: four parallel chains, extended until the ESS is reached."""

import sys
from pathlib import Path

import jax
import numpy as np
import numpyro
from jax.scipy.special import log_ndtr
from numpyro import distributions as dist
from numpyro.infer import MCMC, NUTS, init_to_value

from benchmarks.harness import report
from samplers import diagnose


def model(signed):
    flat = dist.ImproperUniform(dist.constraints.real, (), (signed.shape[1],))
    numpyro.factor("choices", log_ndtr(signed @ numpyro.sample("beta", flat)).sum())


if __name__ == "__main__":
    numpyro.set_host_device_count(4)
    numpyro.enable_x64()
    table = np.load(Path(sys.argv[2]) / "data.npy")
    signed = np.column_stack([np.ones(len(table)), table[:, 1:]]) * (2 * table[:, :1] - 1)
    back = np.eye(signed.shape[1])
    if sys.argv[3] == "orthonormal":
        back = np.linalg.inv(np.linalg.qr(signed, mode="r"))
    mcmc = MCMC(
        NUTS(model, init_strategy=init_to_value(values={"beta": np.zeros(len(back))})),
        num_warmup=300,
        num_samples=300 if sys.argv[3] == "orthonormal" else 750,
        num_chains=4,
        progress_bar=False,
    )
    rounds, ess = [], 0.0
    while ess < 1000:
        mcmc.run(jax.random.key(len(rounds)), signed @ back)
        mcmc.post_warmup_state = mcmc.last_state
        rounds.append(np.asarray(mcmc.get_samples(group_by_chain=True)["beta"]) @ back.T)
        draws = np.concatenate(rounds, axis=1)
        ess = diagnose(draws).ess_bulk.min()
        report(ess=ess, educ=draws[..., 2].mean())
