"""From a cold process: an ENIGH split against boosting, and a large census against svy-sae.

python -m benchmarks.covariate_imputation.speed
"""

import sys
import warnings
from pathlib import Path
from statistics import median

import numpy as np
import pandas as pd

from benchmarks.covariate_imputation.contenders import ask_peer, have_peers, written
from benchmarks.harness import REPEATS, SHARED_DATA, record, report, run_cold, spread
from tests.studies import enigh_covariates as enigh

MODULE, CENSUS_ROWS = "benchmarks.covariate_imputation.speed", 2_500_000
METHOD = f"""Each program starts in a new process from two Parquet files, and the peers run once. \
*The split* is the first of the [ENIGH study](methods/covariate-studies.md): we sample to \
convergence and give 19 quantiles for each recipient, and scikit-learn boosts a model for each \
quantile. *The census* has {CENSUS_ROWS:,} households in 1,132 municipalities, each with the \
housing of one ENIGH household of its municipality and the durables of another. We give each \
municipality's poverty rate with its interval. svy-sae gives the rate alone, from its default 200 \
draws; its errors would need a bootstrap."""


def ours(folder: Path, task: str) -> None:
    import surveyjax as sj
    from benchmarks.covariate_imputation import small_areas, splits

    warnings.simplefilter("ignore", sj.SurveyWarning)
    donor, recipient = folder / "donor.parquet", folder / "recipient.parquet"
    if task == "census":
        found = small_areas.impute(donor, recipient).areas(line=enigh.SMALL_AREA_LINE)["se"]
    else:
        fit = splits.impute(donor, recipient)
        assert fit.converged
        found = fit.quantiles(list(enigh.QUANTILES))
    assert found.notna().all(axis=None)
    report()


def large_census(households: pd.DataFrame) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    households = households.sort_values("ubica_geo", ignore_index=True)
    areas, first = households["ubica_geo"], rng.integers(len(households), size=CENSUS_ROWS)
    second = rng.integers(*(areas.searchsorted(areas, side)[first] for side in ("left", "right")))
    durables = [name for name in enigh.SMALL_AREAS.numbers if name.startswith("log_num_")]
    kept = ["per_head", "ubica_geo", *enigh.SMALL_AREAS.numbers, *enigh.SMALL_AREAS.categories]
    census = households[kept].iloc[first].reset_index(drop=True)
    return census.assign(**{name: households[name].to_numpy()[second] for name in durables})


def compare(title: str, task: str, peer: tuple[str, str], *surveys: pd.DataFrame) -> dict:
    with written(*surveys) as folder:
        runs = [run_cold(MODULE, folder, task) for _ in range(REPEATS)]
        seconds = [run.seconds for run in runs]
        row = {"Job": title, "surveyjax, s": spread(seconds, 1)}
        row["Peak, GB"] = max(run.report["peak_gb"] for run in runs)
        if have_peers():
            _, rival = ask_peer(folder, peer[1])
            row |= {"Peer": peer[0], "Its s": rival.seconds, "Its GB": rival.report["peak_gb"]}
            row["Ratio"] = rival.seconds / median(seconds)
    print(row, file=sys.stderr, flush=True)
    return row


def main() -> None:
    from benchmarks.covariate_imputation.small_areas import read_census

    split, households = enigh.split_clusters(enigh.households_2010(SHARED_DATA), 0), read_census()
    surveys = enigh.sample_a_tenth(households, 0), large_census(households)
    rows = [
        compare("The split", "split", ("Boosting", "boosting"), *split),
        compare("The census", "census", ("svy-sae", "svy_sae:0"), *surveys),
    ]
    title = "A survey and a census, against boosting and svy-sae"
    record("covariate_imputation.speed", pd.DataFrame(rows), title=title, method=METHOD, digits=1)


if __name__ == "__main__":
    ours(Path(sys.argv[1]), sys.argv[2]) if sys.argv[1:] else main()
