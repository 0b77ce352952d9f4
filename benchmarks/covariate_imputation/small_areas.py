"""ENIGH 2022 as a census, and a tenth of it as the donor: poverty in the larger municipalities.

python -m benchmarks.covariate_imputation.small_areas [CONTENDER ...] [--samples 10]
"""

import argparse
import sys
import warnings

import numpy as np
import pandas as pd

import surveyjax as sj
from benchmarks.covariate_imputation.contenders import ask_peer, have_peers, written
from benchmarks.harness import SHARED_DATA, markdown
from tests.studies import enigh_covariates as enigh

OURS = ["flexible", "nested_error"]
LEAST_HOUSEHOLDS = 100


def read_census() -> pd.DataFrame:
    """Without the five households with an empty cell, which svy-sae does not take."""
    return enigh.households(SHARED_DATA, 2022).dropna(subset=enigh.SMALL_AREAS.categories)


def impute(donor, census, model: str = "flexible") -> sj.CovariateImputation:
    fit = sj.impute_from_covariates(
        donor,
        census,
        outcome=enigh.OUTCOME,
        covariates=enigh.SMALL_AREAS.formula,
        area="ubica_geo",
        census=True,
        model=model,
    )
    if not fit.converged:
        raise RuntimeError(f"The {model} model did not converge.")
    return fit


def estimate(name: str, donor: pd.DataFrame, census: pd.DataFrame) -> pd.DataFrame:
    """Each area's poverty rate."""
    if name in OURS:
        return impute(donor, census.drop(columns="per_head"), name).areas(
            line=enigh.SMALL_AREA_LINE
        )
    if name == "direct":
        poor = donor["per_head"] < enigh.SMALL_AREA_LINE
        return poor.groupby(donor["ubica_geo"]).mean().to_frame("estimate")
    with written(donor, census) as folder:
        return ask_peer(folder, "svy_sae:0")[0].set_index("ubica_geo")


def judge(found: pd.DataFrame, truth: pd.Series) -> dict[str, float]:
    errors = 100 * (found["estimate"] - truth)
    figures = {"RMSE": np.sqrt(np.mean(errors**2)), "Bias": errors.mean()}
    if "lower" in found:
        figures["Coverage"] = truth.between(found["lower"], found["upper"]).mean()
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("contenders", nargs="*", help=", ".join([*OURS, "direct", "svy-sae"]))
    parser.add_argument("--samples", type=int, default=10)
    options, census, rows = parser.parse_args(), read_census(), []
    warnings.simplefilter("ignore", sj.SurveyWarning)
    by_area = (census["per_head"] < enigh.SMALL_AREA_LINE).groupby(census["ubica_geo"])
    truth = by_area.mean()[by_area.size() >= LEAST_HOUSEHOLDS]
    contenders = options.contenders or [*OURS, "direct"] + ["svy-sae"] * have_peers()
    for seed in range(options.samples):
        for name in contenders:
            found = estimate(name, enigh.sample_a_tenth(census, seed), census)
            rows.append({"Contender": name, **judge(found.loc[truth.index], truth)})
            print(seed, rows[-1], file=sys.stderr, flush=True)
    print(markdown(pd.DataFrame(rows).groupby("Contender", sort=False).mean().reset_index()))


if __name__ == "__main__":
    main()
