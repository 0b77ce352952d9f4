"""ENIGH 2010 split in two by clusters: quantile loss, coverage and poverty by state.

python -m benchmarks.covariate_imputation.splits [CONTENDER ...] [--splits 10]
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
PEERS = ["boosting", "forest", "microimpute:OLS"]
SLOW_PEERS = ["microimpute:QRF", "microimpute:QuantReg"]  # minutes a split, so only when named


def judge_quantiles(recipient: pd.DataFrame, quantiles: pd.DataFrame) -> dict[str, float]:
    truth, values = np.log(recipient["per_head"].to_numpy()), quantiles.to_numpy()
    inside = (values[:, 0] <= truth) & (truth <= values[:, -1])
    return {"Quantile loss": enigh.quantile_loss(truth, values), "90% coverage": inside.mean()}


def poverty_rates(table: pd.DataFrame, line: float) -> tuple[float, pd.Series]:
    poor = table["factor"] * (table["per_head"] < line)
    by_state = poor.groupby(table["state"]).sum() / table.groupby("state")["factor"].sum()
    return poor.sum() / table["factor"].sum(), by_state


def impute(donor, recipient, model: str = "flexible") -> sj.CovariateImputation:
    design = sj.Design(weights="factor", cluster="upm")  # half of some strata is one cluster
    return sj.impute_from_covariates(
        donor,
        recipient,
        outcome=enigh.OUTCOME,
        covariates=enigh.SPLIT.formula,
        area="state",
        model=model,
        donor_design=design,
        recipient_design=design,
    )


def judge_ours(donor: pd.DataFrame, recipient: pd.DataFrame, model: str, line: float) -> dict:
    fit = impute(donor, recipient.drop(columns="per_head"), model)
    national, states = poverty_rates(recipient, line)
    asked = {"statistics": ["share_below"], "line": line}
    found = fit.inequality(by="state", **asked).droplevel(-1).loc[states.index]
    return judge_quantiles(recipient, fit.quantiles(list(enigh.QUANTILES))) | {
        "National error": 100 * (fit.inequality(**asked)["estimate"].iloc[0] - national),
        "RMSE by state": 100 * np.sqrt(np.mean((found["estimate"] - states) ** 2)),
        "States covered": states.between(found["lower"], found["upper"]).mean(),
        "Converged": float(fit.converged),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("contenders", nargs="*", help=", ".join(OURS + PEERS + SLOW_PEERS))
    parser.add_argument("--splits", type=int, default=10)
    options, rows = parser.parse_args(), []
    warnings.simplefilter("ignore", sj.SurveyWarning)
    table = enigh.households_2010(SHARED_DATA)
    line = float(table["per_head"].quantile(0.25))
    contenders = options.contenders or OURS + PEERS * have_peers()
    for seed in range(options.splits):
        donor, recipient = enigh.split_clusters(table, seed)
        for name in contenders:
            if name in OURS:
                found = judge_ours(donor, recipient, name, line)
            else:
                with written(donor, recipient) as folder:
                    found = judge_quantiles(recipient, ask_peer(folder, name)[0])
            rows.append({"Contender": name, **found})
            print(seed, rows[-1], file=sys.stderr, flush=True)
    print(markdown(pd.DataFrame(rows).groupby("Contender", sort=False).mean().reset_index(), 4))


if __name__ == "__main__":
    main()
