"""Each round of ENIGH imputed from the one before, and 2022 with intervals widened by the misses.

python -m benchmarks.covariate_imputation.years
"""

import numpy as np

import surveyjax as sj
from benchmarks.harness import SHARED_DATA
from tests.studies import enigh_covariates as enigh

if __name__ == "__main__":
    rounds = {str(year): enigh.deflated(SHARED_DATA, year) for year in enigh.PRICES}
    line, latest = float(rounds["2016"]["per_head"].quantile(0.3)), rounds.pop("2022")
    design = sj.Design(**enigh.DESIGN, lonely_psu="adjust")
    fit = sj.impute_from_covariates(
        rounds,
        latest.drop(columns="per_head"),
        outcome=enigh.OUTCOME,
        covariates=enigh.YEARS.formula,
        donor_design=design,
        recipient_design=design,
    )
    asked = {"statistics": ["share_below"], "line": line, "persons": "tot_resid"}
    truth = np.average(latest["per_head"] < line, weights=latest["factor"] * latest["tot_resid"])
    print(fit.summary(), fit.backtest(**asked).to_string(), fit.inequality(**asked), sep="\n\n")
    print(f"The true rate in 2022 is {truth:.4f}.")
