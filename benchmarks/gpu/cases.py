"""The work that is checked and timed, in the order in which it runs: the longest last."""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import surveyjax as sj
from benchmarks.gpu import answers
from benchmarks.harness import QUICK
from benchmarks.sizes.tenfold import IMPUTED, JOBS

SLOPE = "log(food):log(ndur)"
BRIEF = {"chains": 4, "warmup": 20, "max_draws": 16} if QUICK else {}
USUAL, MILLION = (8600, 15_500), (8600, 1_000_000)
REPLICATIONS = 20 if QUICK else 200
PEER_CHAINS = 4 if QUICK else 256
Work = Callable[[], Any]


class Case(NamedTuple):
    """`prepare(device)` makes the data and gives the work to time, whose result `answer` reads.

    Cases share the time in proportion to their `cost`. One with a `reference` runs on the GPU
    alone, and is checked against the CPU's answer to the case of that name.
    """

    topic: str
    name: str
    prepare: Callable[[str | None], Work]
    answer: Callable[[Any], answers.Answer]
    cost: float = 1.0
    reference: str | None = None
    needs: tuple[str, ...] = ()


def job(name: str, device: str | None, **options: Any) -> Work:
    fit, _ = JOBS[name](getattr(sj, name), 1)
    return partial(fit, device=device, **options)


def imputation(rows: tuple[int, int], device: str | None, **options: Any) -> Work:
    donors, recipients = (300, 500) if QUICK else rows
    design = options.get("model", "default")
    made = sj.simulate_surveys(donor_rows=donors, recipient_rows=recipients, design=design)
    terms = IMPUTED | {"controls": "size" if QUICK else made.controls}
    if design != "default":
        del terms["regressors"]
    return partial(sj.impute, made.donor, made.recipient, **terms, **options | BRIEF, device=device)


def inequality(rows: tuple[int, int], draws: int, device: str | None) -> Work:
    """Both devices start from one fit, which is the CPU's."""
    fit = imputation(rows, "cpu", chains=4)()
    line = float(np.exp(fit.imputed["mean"].quantile(0.2)))
    return partial(fit.inequality, line=line, draws=draws)


def marginal_effects(device: str | None) -> Work:
    return job("probit", "cpu", **{"chains": 4} | BRIEF)().marginal_effects


def multiple_imputation(device: str | None) -> Work:
    """Each kind of column has a program of its own, so a dry run keeps to two columns."""
    table = sj.simulate_workers(rows=1000, holes=True)
    return partial(sj.multiple_impute, table[["wage", "educ"]] if QUICK else table, device=device)


def numpyro_nuts(device: str | None) -> Work:
    import jax
    from numpyro.infer import MCMC, NUTS, init_to_value

    from benchmarks.imputation.peer_numpyro import collapsed
    from benchmarks.imputation.speed import write_inputs

    with tempfile.TemporaryDirectory() as folder:
        write_inputs(Path(folder), "default", USUAL)
        arrays = dict(np.load(Path(folder) / "arrays.npz"))
    start = {"slope": np.ones(()), "recipient": np.zeros(len(arrays["embedding"]))}
    model = partial(collapsed, arrays, "cross-products")

    @jax.jit  # or NumPyro would compile again in each call
    def sample(key: jax.Array) -> jax.Array:
        chains = MCMC(
            NUTS(model, init_strategy=init_to_value(values=start)),
            num_warmup=200,
            num_samples=50,
            num_chains=PEER_CHAINS,
            chain_method="vectorized",
            progress_bar=False,
        )
        chains.run(key)
        return chains.get_samples(group_by_chain=True)

    def run() -> dict[str, np.ndarray]:
        with jax.enable_x64(True):
            draws = jax.device_get(sample(jax.random.key(0)))
        return draws | {"slope": draws["slope"] * arrays["slope_units"]}

    return run


def of_numpyro(draws: dict[str, np.ndarray]) -> answers.Answer:
    import samplers

    found = samplers.diagnose(draws)
    answer = answers.of_chains(draws["slope"][..., None], [SLOPE], found.r_hat.max() < 1.05)
    return answer._replace(ess=float(found.ess_bulk.min()))


def fitted(name: str, answer: Any, cost: float = 1.0, **options: Any) -> Case:
    return Case("jobs", f"`{name}`", partial(job, name, **options), answer, cost)


def chains(count: int, cost: float) -> Case:
    prepare = partial(job, "impute", **BRIEF | {"chains": count})
    return Case("chains", f"{count:,} chains", prepare, answers.of_posterior, cost)


def joint(topic: str, name: str, rows: tuple[int, int], cost: float, **options: Any) -> Case:
    prepare = partial(imputation, rows, model="smith-tonetti", path="joint", chains=4, **options)
    return Case(topic, name, prepare, answers.of_posterior, cost)


def bootstrap(name: str) -> Case:
    prepare = partial(job, name, errors="bootstrap", replications=REPLICATIONS)
    answer = partial(answers.of_estimates, replications=REPLICATIONS)
    return Case("sizes", f"`{name}`, {REPLICATIONS} bootstrap samples", prepare, answer)


def measured(size: str, rows: tuple[int, int], draws: int, cost: float) -> Case:
    name = f"`inequality`, {size} rows, {draws} draws"
    return Case("sizes", name, partial(inequality, rows, draws), answers.of_intervals, cost)


EQUAL_STEPS = {"warmup": 500, "thin": 5, "max_draws": 200}
CASES = [
    fitted("impute", answers.of_posterior, **BRIEF),
    fitted("two_sample", answers.of_estimates),
    fitted("income_process", answers.of_estimates),
    fitted("insurance", answers.of_estimates),
    fitted("probit", answers.of_posterior, **BRIEF),
    Case("jobs", "`marginal_effects`", marginal_effects, answers.of_posterior),
    fitted("equivalence_scales", answers.of_posterior, 1.5, **BRIEF),
    fitted("multinomial_probit", answers.of_posterior, 1.5, **BRIEF),
    Case("jobs", "`multiple_impute`", multiple_imputation, answers.of_imputations, 2),
    bootstrap("two_sample"),
    bootstrap("income_process"),
    measured("500" if QUICK else "15,500", USUAL, 120 if QUICK else 400, 1),
    joint("kernels", "MALA", USUAL, 1, sampler="mala", **EQUAL_STEPS),
    joint("kernels", "Random walk", USUAL, 1, sampler="rwmh", **EQUAL_STEPS),
    *(chains(count, 1) for count in ((32,) if QUICK else (4, 64, 1024, 4096))),
    Case(
        "chains",
        f"NumPyro, {PEER_CHAINS} chains",
        numpyro_nuts,
        of_numpyro,
        cost=2,
        reference="`impute`",
        needs=("numpyro",),
    ),
]
if not QUICK:  # at tiny sizes these would repeat the work above
    CASES += [
        joint("sizes", "Joint path, 24,000 rows", USUAL, 1.5),
        measured("a million", MILLION, 50, 2.5),
        joint(
            "sizes",
            "Joint path, a million rows, 200 MALA steps",
            MILLION,
            3,
            sampler="mala",
            warmup=100,
            thin=1,
            max_draws=100,
        ),
    ]
