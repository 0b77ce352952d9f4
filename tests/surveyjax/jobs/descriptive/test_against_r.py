"""Estimates, covariances, degrees of freedom and tests equal those of R's survey."""

from functools import partial

import numpy as np
import pytest

import surveyjax as sj
from tests.surveyjax.jobs.descriptive.references import ANSWERS, DESIGNS, sample_for

pytestmark = pytest.mark.filterwarnings("ignore:.*has only 2\\d clusters")

ANALYSES = {
    "mean": partial(sj.describe, variables="spending + tenure"),
    "total": partial(sj.describe, variables="spending + tenure", statistic="total"),
    "ratio": partial(sj.describe, variables="spending", over="income"),
    "means_by": partial(sj.describe, variables="spending + income", by="sex"),
    "totals_by": partial(sj.describe, variables="spending", statistic="total", by="sex"),
    "ratios_by": partial(sj.describe, variables="spending", over="income", by="sex"),
    "linear": partial(sj.regress, "log(spending) ~ tenure + log(income)"),
    "logit": partial(sj.regress, "saves ~ tenure + log(income)", family="logit"),
    "probit": partial(sj.regress, "saves ~ tenure + log(income)", family="probit"),
}
FIGURES = {
    "estimate": lambda fit: fit.params,
    "covariance": lambda fit: fit.cov_params().to_numpy()[np.triu_indices(len(fit.params))],
    "deff": lambda fit: fit.deff,
    "df": lambda fit: [fit.df_resid],
    "test": lambda fit: fit.wald_test("tenure"),
}


@pytest.mark.parametrize(("rows", "condition"), [("all", None), ("older", "age >= 35")])
@pytest.mark.parametrize("design", DESIGNS)
def test_each_kind_of_design(design, rows, condition):
    sample = sample_for(DESIGNS[design])
    for name, analysis in ANALYSES.items():
        fit = analysis(sample, design=DESIGNS[design], subpopulation=condition)
        for figure, expected in ANSWERS[design, rows, name].items():
            floor = 1e-7 * fit.bse.min() ** 2 if figure == "covariance" else 0
            found = FIGURES[figure](fit)
            np.testing.assert_allclose(found, expected, 1e-6, floor, err_msg=f"{name} {figure}")


def assert_equals_r(fit, term, estimate, se, df):
    found = fit.params[term], fit.bse[term], fit.df_resid
    assert found == pytest.approx((estimate, se, df), rel=1e-6)


def test_enigh(shared_data):
    columns = ["factor", "est_dis", "upm", "gasmon", "alimentos", "sexo", "ingcor", "tam_hog"]
    table = sj.read(shared_data / "enigh" / "enigh2010.csv.gz", columns=columns)
    design = sj.Design(weights="factor", strata="est_dis", cluster="upm")
    describe = partial(sj.describe, table, design=design)
    assert_equals_r(describe("gasmon"), "gasmon", 23870.73, 265.8117, 3542)
    total = describe("gasmon", statistic="total")
    assert_equals_r(total, "gasmon", 705_541_828_078, 10_419_495_608, 3542)
    ratio = describe("alimentos", over="gasmon")
    assert_equals_r(ratio, "alimentos/gasmon", 0.327530706, 0.00259554882, 3542)
    gap = describe("gasmon", by="sexo", against=1)
    assert_equals_r(gap, "gasmon[2]", -4571.615, 444.2995, 3542)
    formula = "log(gasmon) ~ log(ingcor) + tam_hog"
    for rows in ({"nonpositive": "drop"}, {"subpopulation": "gasmon > 0 & ingcor > 0"}):
        fit = sj.regress(formula, table, design=design, **rows)
        assert_equals_r(fit, "log(ingcor)", 0.7432619863, 0.00764167063, 3540)


def test_recs(shared_data):
    path = shared_data / "recs-2015" / "recs2015.csv.gz"
    design = sj.Design(weights="NWEIGHT", replicates="BRRWT*", method="fay", fay=0.5)
    assert_equals_r(
        sj.describe(path, "TOTALDOL", design=design), "TOTALDOL", 1859.397, 15.59328, 95
    )
    fit = sj.regress("log(TOTALDOL) ~ log(TOTSQFT_EN)", path, design=design)
    assert_equals_r(fit, "log(TOTSQFT_EN)", 0.5250282, 0.0143474929, 94)
