"""Simulation-based calibration of the flexible model, given a first pair of surveys.

    python -m benchmarks.imputation.calibration [replications]

The priors are too wide to simulate from, so a first pair's posterior stands in for them. Each run
draws parameters from it, simulates a second pair without the model's code, and fits both pairs
together. If the posterior is computed rightly, the drawn values' ranks in it are uniform.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import surveyjax as sj
from benchmarks.harness import markdown
from tests.studies.imputation.richer_designs import simulate, sinh_arcsinh

ROWS, DRAWS = (400, 600), 200
SHORT = {"target_ess": 300, "target_r_hat": 1.05, "chains": 2, "max_draws": 2000}


def second_survey(
    first: pd.DataFrame, name: str, truth: pd.Series, centre: float, rng: np.random.Generator
) -> pd.DataFrame:
    """The same households' traits, with new outcomes and proxies."""

    def errors(of: str) -> np.ndarray:
        law = "outcome" if of == name else of
        shape = truth[f"skew:{law}"], truth[f"tails:{law}"]
        return truth[f"sd:{of}"] * sinh_arcsinh(rng.normal(size=len(first)), *shape)

    def linear(of: str) -> pd.Series:
        return truth[f"{of}:Intercept"] + truth[f"{of}:size"] * first["size"]

    outcome = linear(name) + errors(name)
    if name == "recipient":
        outcome += truth["recipient:log(income)"] * np.log(first["income"])
    food = linear("log(food)") + outcome * (
        truth["demand:slope"] + truth["demand:curvature"] * outcome
    )
    food += errors("log(food)") * np.exp(truth["log sd:log(food):log(ndur)"] * (outcome - centre))
    return first.assign(ndur=np.exp(outcome), food=np.exp(food))


def ranks(arguments: dict, truth: pd.Series, seed: int) -> pd.Series:
    rng, donor = np.random.default_rng(seed), arguments["donor"]
    centre = np.log(donor["ndur"]).mean()
    both = {
        name: pd.concat(
            [arguments[name], second_survey(arguments[name], name, truth, centre, rng)],
            ignore_index=True,
        )
        for name in ("donor", "recipient")
    }
    hidden = np.log(both["recipient"].pop("ndur"))[ROWS[1] :]
    fit = sj.impute(**arguments | both, **SHORT, seed=seed)
    # The noise's SD is that at the donor's mean outcome, which has moved.
    moved = np.log(both["donor"]["ndur"]).mean() - centre
    truth["sd:log(food)"] *= np.exp(truth["log sd:log(food):log(ndur)"] * moved)
    draws = fit.draws(DRAWS)[ROWS[1] :]
    found = (fit.posterior[truth.index] < truth).mean()
    found["a household's outcome"] = np.mean(
        draws.iloc[seed % ROWS[1]] < hidden.iloc[seed % ROWS[1]]
    )
    found["the outcomes' 5th percentile"] = np.mean(draws.quantile(0.05) < hidden.quantile(0.05))
    found["the largest outcome"] = np.mean(draws.max() < hidden.max())
    return found


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 200
    arguments = simulate(0, "flexible", rows=ROWS).arguments
    # With few values the regressor has no spline, whose columns this would have to rebuild.
    arguments["recipient"]["income"] = np.exp(np.log(arguments["recipient"]["income"]).round())
    with warnings.catch_warnings(action="ignore", category=sj.SurveyWarning):
        truths = sj.impute(**arguments).posterior.sample(count, random_state=0)
        found = pd.DataFrame([ranks(arguments, truths.iloc[k].copy(), k) for k in range(count)])
    table = {
        "Mean rank": found.mean(),
        "In the central 90%": found.apply(lambda own: own.between(0.05, 0.95).mean()),
        "Uniform, p": found.apply(lambda own: stats.kstest(own, "uniform").pvalue),
    }
    print(markdown(pd.DataFrame(table).reset_index(names="")))
