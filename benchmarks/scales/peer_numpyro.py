"""NumPyro's NUTS on the row-by-row likelihood, with the same priors, until every scale converges.

It is given its best chance: standardised data, a start at the moments, four parallel chains, a
short warm-up, and one Cholesky factor for each type and pattern rather than for each row.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as dist
from numpyro.infer import MCMC, NUTS, init_to_value

import surveyjax as sj
from benchmarks.harness import report
from estimators.scales.equivalence import Curves, system_scales
from samplers import Until, diagnose

WARMUP, ROUND = 400, 500  # NumPyro compiles again in each round


def flat(name, shape, support=dist.constraints.real):
    return numpyro.sample(name, dist.ImproperUniform(support, (), shape))


def model(spending, income, kinds, cells, cell_of):
    n_types, n_goods = kinds.max() + 1, spending.shape[1]
    level, slope = flat("level", (n_types, n_goods)), flat("slope", (n_goods,))
    purchase = numpyro.sample("purchase", dist.Uniform().expand([n_types, n_goods]))
    root = flat("root", (n_types, n_goods, n_goods), dist.constraints.lower_cholesky)
    numpyro.factor(
        "jeffreys", -(jnp.log(jnp.diagonal(root, 0, 1, 2)) @ np.arange(1, n_goods + 1)).sum()
    )

    seen, eye, bought = cells[:, 1:] > 0, np.eye(n_goods), spending > 0
    omega = jnp.where(seen[:, :, None] & seen[:, None], (root @ root.mT)[cells[:, 0]], eye)
    factor = jnp.linalg.cholesky(omega)
    whiten = jax.scipy.linalg.solve_triangular(factor, eye + 0 * factor, lower=True)
    constant = jnp.where(
        seen, 2 * jnp.log(purchase)[cells[:, 0]], jnp.log1p(-purchase)[cells[:, 0]]
    )
    constant = (constant - jnp.log(jnp.diagonal(factor, 0, 1, 2))).sum(axis=1)
    errors = bought * (purchase[kinds] * spending - level[kinds] - slope * income[:, None])
    z = (whiten[cell_of] * errors[:, None]).sum(axis=-1)
    numpyro.factor("households", constant[cell_of] - (z**2).sum(axis=1) / 2)


if __name__ == "__main__":
    numpyro.set_host_device_count(4)
    numpyro.enable_x64()
    survey = sj.simulate_budget_survey(households=int(sys.argv[1]))
    data = survey.data
    kinds = np.unique(data["type"], return_inverse=True)[1]
    units, income_unit = data[survey.goods].std().to_numpy(), data["income"].std()
    means = data.groupby("type")["income"].mean().to_numpy()
    spending = data[survey.goods].to_numpy() / units
    income = (data["income"].to_numpy() - means[kinds]) / income_unit
    cells, cell_of = np.unique(np.column_stack([kinds, spending > 0]), axis=0, return_inverse=True)
    start = {
        "level": np.stack([spending[kinds == kind].mean(axis=0) for kind in range(8)]),
        "slope": income @ spending / (income @ income),
        "purchase": np.stack(
            [0.995 * (spending[kinds == kind] > 0).mean(axis=0) for kind in range(8)]
        ),
        "root": np.stack([0.5 * np.eye(4)] * 8),
    }
    mcmc = MCMC(
        NUTS(
            lambda: model(spending, income, kinds, cells, cell_of),
            init_strategy=init_to_value(values=jax.device_put(start)),
        ),
        num_warmup=WARMUP,
        num_samples=ROUND,
        num_chains=4,
        progress_bar=False,
    )
    rounds, converged = [], False
    while not converged:
        mcmc.run(jax.random.key(len(rounds)), extra_fields=["num_steps"])
        mcmc.post_warmup_state = mcmc.last_state
        draws = jax.device_get(mcmc.get_samples(group_by_chain=True))
        slopes = draws["slope"] * units / income_unit
        intercepts = draws["level"] * units - means[:, None] * slopes[..., None, :]
        curves = Curves(intercepts, slopes, draws["purchase"])
        rounds.append(
            system_scales(curves, 0, data["income"][kinds == 0].median()).values[:, :, 1:]
        )
        scales = np.concatenate(rounds, axis=1)
        found = diagnose(scales)
        converged = not Until().shortfalls(found)
        report(
            converged=converged,
            ess=found.ess_bulk.min(),
            general=scales[..., 0, -1].mean(),
            steps=float(np.mean(mcmc.get_extra_fields()["num_steps"])),
        )
