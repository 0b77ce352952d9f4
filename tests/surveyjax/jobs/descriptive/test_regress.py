"""`regress` against statsmodels, its tests and contrasts, bad input, and devices."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import surveyjax as sj
from estimators import regression
from samplers import devices, routes
from surveyjax.results.descriptive import regression as on_survey
from surveyjax.workflow.command.running import run_config
from tests.lowering import assert_gpu_ready, spy_on
from tests.surveyjax.jobs.descriptive.references import DESIGNS, sample_for

NESTED, FAY = DESIGNS["nested"], DESIGNS["fay"]
DATA = sample_for(FAY)
FORMULA = "np.log(income) ~ C(sex) * tenure + age + I(age**2)"


@pytest.fixture(scope="module")
def fit():
    return sj.regress(FORMULA, DATA, weights="w")


@pytest.fixture(scope="module")
def peer(fit):
    """With R's factor n / (n − 1) on the robust covariance."""
    found = smf.wls(FORMULA, DATA, weights=DATA.w).fit(cov_type="HC0")
    found._results.cov_params_default *= len(DATA) / (len(DATA) - 1)
    return found


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("age = 100 * I(age**2)", "age = 100 * I(age ** 2)"),
        (["C(sex)", "(age + 1) / 2 == 0.5"], "C(sex)[T.2] = 0, age = 0"),
        ("tenure[T.own] - tenure[T.rent] = -0.1", "tenure[T.own] - tenure[T.rent] = -0.1"),
        ("tenure:C(sex)", "C(sex)[T.2]:tenure[T.own], C(sex)[T.2]:tenure[T.rent]"),
        (["age", "2 * age"], "age"),
    ],
)
def test_restrictions_equal_those_of_statsmodels(fit, peer, ours, theirs):
    found, expected = fit.wald_test(ours), peer.f_test(theirs)
    assert found.tolist() == pytest.approx(
        [expected.fvalue, expected.df_num, expected.df_denom, expected.pvalue]
    )


def test_a_contrast_equals_that_of_statsmodels(fit, peer):
    found = fit.contrast({"slope at 40": "age + 80 * I(age**2)"}).table().loc["slope at 40"]
    expected = peer.t_test("age + 80 * I(age ** 2)", use_t=True)
    assert found[["estimate", "se", "p"]].tolist() == pytest.approx(
        [expected.effect.item(), expected.sd.item(), expected.pvalue.item()]
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("agee", "no term 'agee'. Did you mean 'age'"),
        ("age = agee", "names something that was not estimated"),
        ("age * age", "no linear combination"),
        ("age / 0", "no linear combination"),
        ("age - age", "no linear combination"),
        ("age = 1 = 2", "several signs"),
        (["age = 0", "age = 1"], "singular"),
        ([], "at least one term"),
    ],
)
def test_what_is_no_restriction_is_refused(fit, text, message):
    with pytest.raises(sj.DataError, match=message):
        fit.wald_test(text)


@pytest.mark.parametrize("terms", ["age + income", "0 + tenure + age", "0 + age"])
def test_r_squared_equals_that_of_statsmodels(terms):
    found = sj.regress(f"spending ~ {terms}", DATA, weights="w").rsquared
    known = DATA.dropna()
    assert found == pytest.approx(
        smf.wls(f"spending ~ {terms}", known, weights=known.w).fit().rsquared
    )


@pytest.mark.parametrize("family", ["logit", "probit"])
def test_mcfaddens_equals_that_of_statsmodels(family):
    expected = getattr(smf, family)("saves ~ income + age", DATA).fit(disp=False).prsquared
    found = sj.regress("saves ~ income + age", DATA, family=family).rsquared
    assert found == pytest.approx(expected)


def test_a_collinear_term_is_dropped_and_costs_no_degree_of_freedom():
    whole = sj.regress("income ~ age + I(2 * age) + sex", DATA, design=NESTED)
    plain = sj.regress("income ~ age + sex", DATA, design=NESTED)
    pd.testing.assert_frame_equal(whole.table(), plain.table())
    assert "I(2 * age) is a linear combination of age" in whole.summary()


@pytest.mark.parametrize("family", ["logit", "probit"])
@pytest.mark.parametrize("sure", ["saves", "saves * (age > 75)"])
def test_separation_is_refused_by_name(family, sure):
    with pytest.raises(sj.DataError, match="Separation: sure can predict saves"):
        sj.regress("saves ~ age + sure", DATA.assign(sure=DATA.eval(sure)), family=family)


def test_an_outlier_is_no_separation():
    data = DATA.assign(income=DATA.income.mask(DATA.index == DATA.saves.idxmax(), 4e6))
    found = sj.regress("saves ~ income", data, family="logit", design=FAY)
    rest = data.drop(index=DATA.saves.idxmax())  # it is predicted perfectly, so adds nothing
    expected = sj.regress("saves ~ income", rest, family="logit", design=FAY)
    pd.testing.assert_frame_equal(found.table(), expected.table(), rtol=1e-6)


@pytest.mark.parametrize(
    ("family", "rare"),
    [
        ("linear", "psu == 5"),  # absent from one replicate
        ("logit", "(psu == 5 and saves == 0) or (stratum == 6 and saves == 1)"),  # separates it
    ],
)
def test_a_replicate_without_an_estimate_is_left_out(family, rare):
    data = sample_for(DESIGNS["jk1"]).assign(rare=lambda d: 1 * d.eval(rare))
    with pytest.warns(
        sj.InferenceWarning, match="1 of the 26 replicates give no estimate of rare,"
    ):
        fit = sj.regress("saves ~ age + rare", data, family=family, design=DESIGNS["jk1"])
    each = []
    for name in data.filter(like="jk1_"):
        columns = data[["age", "rare", "saves"]].assign(w=data[name])
        formula = "saves ~ age + rare"
        if not data[name][data.psu == 5].any():  # the other rows still give the other terms
            formula, columns = "saves ~ age", columns[columns.rare == 0]
        each.append(sj.regress(formula, columns, family=family, weights="w").params)
    expected = np.sqrt(25 / 26 * ((pd.DataFrame(each) - fit.params) ** 2).sum())
    np.testing.assert_allclose(fit.bse, expected, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:.*too few for a joint test")
def test_a_slope_keeps_its_error_beside_dummies_that_replicates_lack():
    design = DESIGNS["brr"]
    data = sample_for(design)
    with pytest.warns(sj.InferenceWarning, match="8 of the 8 replicates give no estimate"):
        fit = sj.regress("income ~ age + C(psu)", data, design=design)
    slopes = [
        smf.wls("income ~ age + C(psu)", own, weights=own[name]).fit().params["age"]
        for name in data.filter(like="brr_")
        for own in [data[data[name] > 0]]
    ]
    assert fit.bse["age"] ** 2 == pytest.approx(np.mean((slopes - fit.params["age"]) ** 2))
    assert fit.bse.isna().any()  # no replicate has both halves of the first stratum


def test_negative_replicate_weights_are_counted():
    data = sample_for(DESIGNS["negative"])
    summary = sj.regress("income ~ age", data, design=DESIGNS["negative"]).summary()
    negative = (data.filter(like="negative_") < 0).to_numpy().sum()
    assert f"{negative} replicate weights are negative" in summary


def test_more_coefficients_than_the_design_can_test():
    with pytest.warns(sj.InferenceWarning, match="7 degrees of freedom, too few"):
        fit = sj.regress("income ~ bs(age, df=9)", DATA, design=FAY)
    assert fit.df_resid == 7
    with pytest.raises(sj.DataError, match="singular covariance"):
        fit.wald_test()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("income ~ age", {"family": "poisson"}, "family must be one of"),
        ("sex ~ age", {"family": "logit"}, "sex must be binary"),
        ("saves ~ age", {"subpopulation": "saves == 1"}, "saves is 1 in every row"),
        ("tenure ~ age", {}, "'tenure' must hold numbers"),
        ("income ~ age", {"subpopulation": "psu == 1", "design": FAY}, "in one cluster"),
        ("income ~ 0", {}, "coefficients"),
    ],
)
def test_bad_input_is_refused(formula, options, message):
    with pytest.raises(sj.DataError, match=message):
        sj.regress(formula, DATA, **options)


@pytest.mark.parametrize("family", ["linear", "logit", "probit"])
def test_blocks_of_rows_and_the_gpus_route_change_nothing(family, monkeypatch):
    def table():
        return sj.regress("saves ~ age + income", DATA, family=family, design=FAY).table()

    expected, jitted = table(), on_survey._losses.compiled
    monkeypatch.setattr(regression, "BLOCK_CELLS", 1)
    monkeypatch.setattr(on_survey, "LEAST_BLOCK", 17)
    pd.testing.assert_frame_equal(table(), expected, rtol=1e-9)
    monkeypatch.setattr(routes, "memory_budget", lambda: 40_000)
    calls = spy_on(monkeypatch, on_survey._losses, "compiled")
    with devices.as_on_gpu():
        pd.testing.assert_frame_equal(table(), expected, rtol=1e-9)
    assert_gpu_ready(jitted, *calls[-1])


def test_the_result_is_saved_and_set_beside_an_imputed_one(fit, tmp_path):
    for name, result in {"fit.nc": fit, "contrast.nc": fit.contrast("2 * age")}.items():
        result.save(tmp_path / name)
        assert sj.load(tmp_path / name).summary() == result.summary()
    pooled = sj.pool([({"age": value}, [1.0]) for value in (1, 2, 3)])
    text = str(sj.table({"Observed": fit, "Imputed": pooled}, terms="age", digits=3))
    assert f"age {fit.params['age']:.3f} 2.000" in " ".join(text.split())


def test_the_example_config_runs(tmp_path):
    assert run_config(Path(__file__).parents[4] / "configs/descriptive.toml", tmp_path, False)
    workers = sj.simulate_workers()
    means = pd.read_csv(tmp_path / "means" / "estimates.csv", index_col="term").estimate
    assert means["wage[west]"] == pytest.approx(workers.wage[workers.region == "west"].mean())
    test = pd.read_csv(tmp_path / "regress" / "wald_test.csv", index_col=0).squeeze()
    assert test["df2"] == (workers.age >= 25).sum() - 5
