"""Each job's seeded output at a small size, with and without weights and clusters.

`python -m tests.pinned.outputs [WORD]` records the cases that are new, and prints how far the
others lie from their records. Run it after a change that should move no draw: the tests hold chains
only to their Monte Carlo error, since tuning magnifies the rounding in which machines differ.
"""

import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import samplers
import surveyjax as sj
from tests.pinned import records

EXACT, SEEDED, CHAINS = "exact", "seeded", "chains"
MODEL = {"outcome": "log(ndur)", "proxies": "log(food)", "controls": "size"}
PANEL = {"income": "log(income)", "id": "id", "time": "year"}
LENGTHS = {"chains": 4, "max_draws": 400, "target_ess": 1e6}  # so that they stop at max_draws
ONE = {"weights": "w", "cluster": "psu"}
TWO = {f"{survey}_{role}": ONE[role] for survey in ("donor", "recipient") for role in ONE}


class Case(NamedTuple):
    """`SEEDED` output holds JAX's random numbers, which its releases may change."""

    run: Callable
    kind: str
    slow: bool = False


def _table(rng, rows, **columns):
    """The data come from NumPy, whose streams are the same under every JAX."""
    return pd.DataFrame(columns).assign(w=rng.uniform(0.5, 2, rows), psu=np.arange(rows) % 60)


def survey(seed, rows=400):
    rng = np.random.default_rng(seed)
    size, income, shock, noise, other = rng.normal(size=(5, rows))
    outcome = 9 + 0.1 * size + 0.35 * income + 0.3 * shock
    food, fuel = 0.8 * outcome + 0.2 * noise, 0.6 * outcome + 0.3 * other
    logs = {"ndur": outcome, "food": food, "fuel": fuel, "income": income}
    return _table(rng, rows, size=size, **{name: np.exp(log) for name, log in logs.items()})


def surveys():
    return survey(0), survey(1).drop(columns="ndur")


def panel(households=300, years=6):
    rng = np.random.default_rng(2)
    lasting, passing, taste, error = rng.normal(size=(4, households, years))
    fixed = 0.3 * rng.normal(size=(households, 1))
    income = fixed + 0.15 * lasting.cumsum(1) + 0.2 * passing
    consumption = (0.09 * lasting + 0.02 * passing + 0.1 * taste).cumsum(1) + 0.15 * error
    ids = np.arange(households)
    table = _table(rng, households, id=ids).loc[ids.repeat(years)]
    logs = {"income": income, "consumption": consumption}
    columns = {name: np.exp(log.ravel()) for name, log in logs.items()}
    year = 2001 + np.arange(len(table)) % years
    return table.assign(year=year, **columns).reset_index(drop=True)


def budgets(rows=600):
    rng = np.random.default_rng(3)
    is_couple, income = rng.random(rows) < 0.5, rng.uniform(500, 1500, rows)
    needs = np.outer(np.where(is_couple, 1.0, 0.65), [100, 150])
    spending = needs + np.outer(income - needs.sum(1), [0.2, 0.3]) + rng.normal(0, 20, (rows, 2))
    spending[:, 1] *= (rng.random(rows) < 0.8) / 0.8
    kind = np.where(is_couple, "couple", "single")
    return _table(rng, rows, food=spending[:, 0], clothing=spending[:, 1], income=income, type=kind)


def workers(holes=False, rows=300):
    rng = np.random.default_rng(4)
    age, educ, noise, taste = rng.normal(size=(4, rows))
    costs = dict(zip(("bus", "car", "train"), rng.normal(size=(3, rows)), strict=True))
    utility = rng.normal(size=(rows, 3)) - 0.8 * pd.DataFrame(costs)
    union = (0.5 * age - 0.3 * educ + taste > 0).astype(float)
    columns = {"age": age, "educ": educ, "union": union, "wage": 0.5 * educ + 0.2 * age + noise}
    table = _table(rng, rows, **columns, **costs, mode=utility.idxmax(axis=1))
    if holes:
        table = table[[*columns, "w", "psu"]].copy()
        for name in ("educ", "union"):
            table.loc[rng.random(rows) < 0.15, name] = np.nan
    return table


def two_sample(**options):
    return sj.two_sample(*surveys(), **MODEL | options, regressors="log(income)")


def impute(**options):
    return sj.impute(*surveys(), **MODEL, **LENGTHS, sampler="mala", **options)


def income_process(**options):
    return sj.income_process(panel(), **PANEL, **options)


def insurance(**options):
    return sj.insurance(panel(), **PANEL, consumption="log(consumption)", **options)


def minimum_distance(**design):
    data = workers().eval("second = wage**2").eval("fourth = wage**4")
    data = data[["wage", "second", "fourth", *design.values()]]
    start = {"mean": 0.1, "variance": 1.0}
    return sj.minimum_distance(data, model=_normal_moments, start=start, **design)


def _normal_moments(parameters):
    mean, variance = parameters["mean"], parameters["variance"]
    return [mean, mean**2 + variance, mean**4 + 6 * mean**2 * variance + 3 * variance**2]


def equivalence_scales(**options):
    roles = {"income": "income", "household_type": "type", "reference": "couple"}
    return sj.equivalence_scales(budgets(), goods=["food", "clothing"], **roles, **options)


def probit(**options):
    return sj.probit("union ~ age + educ", workers(), **LENGTHS, **options)


def multinomial_probit():
    costs = {mode: mode for mode in ("bus", "car", "train")}
    return sj.multinomial_probit(workers(), choice="mode", attributes={"cost": costs}, **LENGTHS)


def multiple_impute(**design):
    data = workers(holes=True).drop(columns=[] if design else ["w", "psu"])
    options = {"automatic": False} if design else {}  # the record has no intercepts for clusters
    mi = sj.multiple_impute(data, m=4, burn_in=10, **design, **options)
    return mi.regress("wage ~ educ + union")


def sample(sampler):
    def logdensity(position):
        return -0.5 * position["x"] ** 2 + 3 * position["y"] - jnp.exp(position["y"])

    lengths = {"chains": 4, "warmup": 300, "draws": 1000}
    run = samplers.sample(logdensity, {"x": 0.5, "y": 0.5}, sampler=sampler, **lengths)
    columns = {"estimate": run.mean, "se": run.sd}
    return pd.DataFrame(columns, dtype=float).assign(mcse=run.diagnostics.mcse)


def simulated(function, member=None, **sizes):
    made = function(**sizes, seed=1)
    table = (getattr(made, member) if member else made).select_dtypes("number")
    return pd.DataFrame({"estimate": table.mean(), "se": table.std()})


def _both(name, job, design, kind, slow=False, **options):
    return {
        name: Case(partial(job, **options), kind, slow),
        f"{name} with a design": Case(partial(job, **options, **design), kind, slow),
    }


BOOTSTRAP = {"errors": "bootstrap", "replications": 20}
INCOME_CHAINS = {"method": "bayes", "persistent": "random-walk", "sampler": "nuts", **LENGTHS}
CASES = {
    **_both("two_sample rrp", two_sample, TWO, EXACT),
    **_both("two_sample bpp", two_sample, TWO, EXACT, method="bpp"),
    **_both("two_sample rp", two_sample, TWO, EXACT, method="rp"),
    **_both("two_sample hotdeck", two_sample, TWO, SEEDED, method="hotdeck"),
    **_both("two_sample nlgmm", two_sample, TWO, EXACT, method="nlgmm", proxies="log(food) + fuel"),
    **_both("two_sample bootstrap", two_sample, TWO, SEEDED, **BOOTSTRAP),
    **_both("income_process qml", income_process, ONE, EXACT),
    **_both("income_process levels", income_process, ONE, EXACT, method="levels"),
    **_both("income_process grid", income_process, ONE, EXACT, method="quasidifferences"),
    **_both("insurance qml", insurance, ONE, EXACT),
    **_both("insurance differences", insurance, ONE, EXACT, method="differences"),
    **_both("insurance bootstrap", insurance, ONE, SEEDED, True, method="differences", **BOOTSTRAP),
    **_both("minimum_distance", minimum_distance, ONE, EXACT),
    **_both("equivalence_scales ml", equivalence_scales, ONE, EXACT, method="ml"),
    **_both("equivalence_scales", equivalence_scales, ONE, CHAINS, True, sampler="hmc", **LENGTHS),
    **_both("multiple_impute", multiple_impute, ONE, SEEDED, True),
    **_both("probit", probit, ONE, CHAINS, sampler="mala"),
    **_both("impute", impute, TWO, CHAINS, True, regressors="log(income)"),
    "impute smith-tonetti": Case(partial(impute, model="smith-tonetti"), CHAINS, True),
    "income_process bayes": Case(partial(income_process, **INCOME_CHAINS), CHAINS, True),
    "multinomial_probit": Case(multinomial_probit, CHAINS, True),
    "missing_summary": Case(lambda: sj.missing_summary(workers(holes=True)), EXACT),
    "pool": Case(lambda: sj.pool([1, 2, 4], variances=[1, 2, 1], df=30), EXACT),
    "life_cycle_economy": Case(lambda: sj.life_cycle_economy(beta=0.96), SEEDED, True),
    "samplers.sample": Case(partial(sample, "mala"), CHAINS),
    **{
        function.__name__: Case(partial(simulated, function, member, **sizes), SEEDED)
        for function, member, sizes in [
            (sj.simulate_surveys, "recipient", {"donor_rows": 50, "recipient_rows": 50}),
            (sj.simulate_panel_surveys, "recipient", {"donor_rows": 50, "households": 50}),
            (sj.simulate_panel, None, {"households": 50}),
            (sj.simulate_budget_survey, "data", {"households": 500}),
            (sj.simulate_workers, None, {"rows": 50, "holes": True}),
        ]
    },
}


def output(name):
    """The estimates and their errors; of chains, also each estimate's Monte Carlo error."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sj.SurveyWarning)  # the samples and chains are small
        fit = CASES[name].run()
    if isinstance(fit, pd.DataFrame):
        return fit
    table = pd.DataFrame({"estimate": fit.params, "se": fit.bse})
    return table.assign(mcse=fit.diagnostics["mcse"]) if CASES[name].kind == CHAINS else table


def main(word=""):
    recorded = records.read("outputs")
    for name in (name for name in CASES if word in name):
        if name in recorded:
            found, expected = records.side_by_side(output(name), recorded[name])
            moved = (found - expected).abs().div(expected["se"], axis=0).max(axis=None)
            print(f"{name}: moved by at most {moved:.1e} standard errors", flush=True)
        else:
            records.add("outputs", {name: records.sample(output(name)) | {"jax": jax.__version__}})
            print(f"{name}: recorded", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
