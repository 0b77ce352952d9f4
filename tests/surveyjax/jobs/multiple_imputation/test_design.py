import dataclasses
import warnings

import numpy as np
import pandas as pd
import pytest

import surveyjax as sj
from tests.references.probit_and_imputation import DESIGNS, answers, sample

pytestmark = pytest.mark.usefixtures("brief_chains")

HOLES = np.arange(4, 480, 5)
BRIEF = {"m": 4, "burn_in": 10, "automatic": False}


def with_holes(design):
    data = sample()
    data.loc[HOLES, "x"] = np.nan
    return data[["x", "z", "spend", *design.columns_in(data)]]


def predictors(mi):
    return dict(mi._report.facts)["Predictors"].split(", ")


@pytest.fixture
def as_in_r(monkeypatch):
    """Imputation j fills a hole from the row j places before it."""
    from surveyjax.jobs.multiple_imputation import imputing

    filling = imputing.Filling(HOLES, HOLES - np.arange(1, 5)[:, None])
    monkeypatch.setattr(imputing, "plain_filling", lambda *_: filling)


@pytest.mark.parametrize("name", DESIGNS)
def test_pooled_estimates_are_those_of_mitools(name, as_in_r, tmp_path):
    sj.multiple_impute(with_holes(DESIGNS[name]), design=DESIGNS[name], **BRIEF).save(
        tmp_path / "mi.nc"
    )
    mi = sj.load(tmp_path / "mi.nc")
    assert predictors(mi) == ["x", "z", "spend", "w"]
    fit, peer = mi.regress("spend ~ x + z"), answers(name, "regression")
    np.testing.assert_allclose(fit.params, peer["estimate"], rtol=1e-8)
    np.testing.assert_allclose(fit.bse, peer["se"], rtol=1e-8)
    # mitools leaves 1 + 1/m out of the observed degrees of freedom, and Barnard and Rubin do not.
    parts, observed = fit.variance_table(), 15 * 16 / 18
    gap = parts["between"] / 4 / parts["within"] / observed
    np.testing.assert_allclose(1 / (1 / fit.df - gap), peer["df"], rtol=1e-8)

    mean = answers(name, "mean").iloc[0]
    assert mi.params["x"] == pytest.approx(mean["estimate"], rel=1e-8)
    # R divides by each replicate's own total weight, where we linearise.
    assert mi.bse["x"] == pytest.approx(mean["se"], rel=0.005 if name == "fay" else 1e-8)
    assert mi._df.item() == pytest.approx(mean["df"], rel=0.1)


@pytest.mark.parametrize("condition", ["spend > 0", "x > 0"])
def test_a_subpopulation_may_differ_between_imputations(as_in_r, condition):
    options = {"design": DESIGNS["strata"], "subpopulation": condition}
    mi = sj.multiple_impute(with_holes(options["design"]), design=options["design"], **BRIEF)
    with warnings.catch_warnings(action="ignore", category=sj.InferenceWarning):
        found = mi.regress("spend ~ x + z", subpopulation=condition)
        expected = mi.analyse(lambda table: sj.regress("spend ~ x + z", table, **options))
    np.testing.assert_allclose(found.table().iloc[:, :2], expected.table().iloc[:, :2])
    assert found.nobs < mi.nobs


def test_inequality_is_pooled_as_that_of_implicates(as_in_r):
    options = {"statistics": "mean", "design": DESIGNS["strata"]}
    mi = sj.multiple_impute(with_holes(options["design"]), design=options["design"], **BRIEF)
    with pytest.raises(sj.DataError, match=r"list\(mi.datasets\)"):
        mi.analyse(lambda table: sj.inequality(table, "x", **options))
    table = sj.inequality(list(mi.datasets), "x", **options)
    np.testing.assert_allclose(table.iloc[0, :2], mi.table().iloc[0, :2])


def test_an_analysis_can_take_another_design_or_none(as_in_r):
    mi = sj.multiple_impute(with_holes(DESIGNS["fpc"]), design=DESIGNS["fpc"], **BRIEF)
    other = mi.regress("spend ~ x + z", design=DESIGNS["strata"])
    np.testing.assert_allclose(other.bse, answers("strata", "regression")["se"], rtol=1e-8)
    none = mi.regress("spend ~ x + z", design=False)
    by_hand = mi.analyse(lambda table: sj.regress("spend ~ x + z", table))
    np.testing.assert_allclose(none.params, by_hand.params)
    with pytest.raises(sj.DataError, match='must be "robust"'):
        mi.regress("spend ~ x", errors="classical")


def test_a_category_that_a_replicate_loses_is_warned_of():
    data = with_holes(DESIGNS["fay"]).fillna(0).assign(rare=np.arange(480) < 8)
    data[data.columns[data.columns.str.startswith("rep")]] = 2 * data.filter(like="rep") - 1
    design = sj.Design("w", replicates="rep*", method="brr", combined_weights=False)
    with pytest.warns(sj.InferenceWarning, match="a rare category is absent"):
        fit = sj.multiple_impute(data, m=2, design=design).regress("spend ~ rare")
    assert (fit.bse > 0).all()


def test_strata_predict_only_if_asked_and_are_never_imputed():
    design = DESIGNS["strata"]
    data = with_holes(design).fillna(0)
    assert "stratum" in predictors(sj.multiple_impute(data, design=design, categorical="stratum"))
    data.loc[0, "stratum"] = np.nan
    assert sj.multiple_impute(data, design=design).datasets[0]["stratum"].isna().sum() == 1
    with pytest.raises(sj.DataError, match="strata are not imputed"):
        sj.multiple_impute(data, design=design, categorical="stratum")


def test_a_designs_faults_are_told():
    design = dataclasses.replace(DESIGNS["fay"], method="brr", fay=None)
    with pytest.warns(sj.InferenceWarning, match="vary too little"):
        sj.multiple_impute(with_holes(design).fillna(0), design=design)


def families():
    rng = np.random.default_rng(0)
    full, shape = rng.uniform(50, 500, (300, 1)), (300, 80)
    halves = full * rng.choice([0, 2], shape)
    answers = (rng.normal(3, 1, (300, 1)) + rng.normal(size=shape)).round().clip(1, 5)
    return full[:, 0], {
        "repwt": (True, full * rng.choice([0.3, 1, 1, 1.7], shape)),
        "boot": (True, full * rng.poisson(1, shape)),
        "jk": (True, full * (np.arange(300)[:, None] % 80 != np.arange(80)) * 80 / 79),
        "v": (True, halves),
        "half": (True, np.where(halves > 0, halves, np.nan)),
        "weight": (False, 70 + rng.normal(0, 0.5, shape).cumsum(axis=1)),  # a panel of kilograms
        "income": (False, rng.lognormal(5, 0.5, (300, 1)) * rng.lognormal(0, 0.2, shape)),
        "item": (False, answers),
    }


@pytest.mark.parametrize("stem", families()[1])
def test_eighty_undeclared_replicate_weights_are_not_predictors(stem):
    full, (are_replicates, values) = families()[0], families()[1][stem]
    table = pd.DataFrame(values).add_prefix(stem).assign(finlwt=full, age=np.arange(300) % 60)
    mi = sj.multiple_impute(table, m=2)
    assert (predictors(mi) == ["finlwt", "age"]) == are_replicates
    assert (f'Design(replicates="{stem}*"' in " ".join(mi._report.notes)) == are_replicates
    assert mi.datasets[0].equals(table)
