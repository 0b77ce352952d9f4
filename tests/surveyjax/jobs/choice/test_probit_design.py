import dataclasses

import numpy as np
import pytest
from scipy import stats

import surveyjax as sj
from tests.references.probit_and_imputation import DESIGNS, answers, sample

FORMULA = "y ~ x + z"
LONG = {"sampler": "gimala", "target_ess": 6000}


@pytest.fixture(scope="module")
def fits():
    return {name: sj.probit(FORMULA, sample(), design=DESIGNS[name], **LONG) for name in DESIGNS}


@pytest.mark.parametrize("name", DESIGNS)
def test_errors_are_those_of_r(fits, name):
    fit, peer = fits[name], answers(name, "probit")
    np.testing.assert_allclose(fit.mle["estimate"], peer["estimate"], rtol=1e-6)
    # R refits on each replicate, where we apply it to the scores.
    np.testing.assert_allclose(fit.mle["se"], peer["se"], rtol=0.03 if name == "fay" else 1e-6)
    np.testing.assert_allclose(fit.bse, peer["se"], rtol=0.05)
    assert (abs(fit.params.to_numpy() - peer["estimate"]) < 0.15 * peer["se"]).all()
    assert f"on {peer['df'].iloc[0]:g} degrees of freedom" in fit.summary()


def test_intervals_are_as_wide_as_students_t(fits, tmp_path):
    """On 15 degrees of freedom, that is 9% wider than the normal."""
    fits["strata"].save(tmp_path / "fit.nc")
    fit = sj.load(tmp_path / "fit.nc")
    for table in (fit.table(), fit.marginal_effects().table(), fit.predict(sample().head(5))):
        ratio = (table["upper"] - table["lower"]) / table["sd"] / 2
        assert ratio.mean() == pytest.approx(stats.t.ppf(0.975, 15), rel=0.035)


def test_effects_are_weighted_and_have_the_designs_errors(fits):
    fit, data = fits["fay"], sample()
    matrix = np.column_stack([np.ones(len(data)), data["x"], data["z"]])
    index = matrix @ fit.params
    density = stats.norm.pdf(index) * data["w"] / data["w"].sum()
    gradient = density.sum() * np.eye(3)[1] - fit.params["x"] * (density * index) @ matrix
    effects = fit.marginal_effects()
    assert effects.params["x"] == pytest.approx(density.sum() * fit.params["x"], rel=0.02)
    assert effects.bse["x"] ** 2 == pytest.approx(gradient @ fit.cov_params() @ gradient, rel=0.12)
    assert "applied to each row's influence" in " ".join(effects.summary().split())


def test_a_subpopulation_keeps_the_clusters_that_it_lacks():
    data, design = sample(), DESIGNS["strata"]
    data["chosen"] = (
        data.groupby(design.strata)[design.cluster].transform("min") != data[design.cluster]
    )
    data.loc[data[design.strata] != data[design.strata].min(), "chosen"] = True
    with pytest.raises(sj.DataError, match="choose the rows with subpopulation="):
        sj.probit(FORMULA, data[data["chosen"]], design=design)
    options = {"design": design, "subpopulation": "chosen"}
    peer = sj.regress(FORMULA, data, family="probit", **options)
    fit = sj.probit(FORMULA, data, **options)
    np.testing.assert_allclose(fit.mle, peer.table()[["estimate", "se"]], rtol=1e-6)


def test_a_plain_design_is_its_shorthands():
    columns = {"weights": "w", "cluster": "family"}
    data = sample().assign(family=np.arange(480) // 4)
    short = sj.probit(FORMULA, data, **columns, **LONG)
    assert sj.probit(FORMULA, data, design=columns, **LONG).table().equals(short.table())


def test_designs_that_cannot_give_a_covariance_are_named():
    with pytest.raises(sj.DataError, match="whole population"):
        sj.probit(FORMULA, sample(), design=dataclasses.replace(DESIGNS["fpc"], fpc=2))
    with pytest.raises(sj.DataError, match="cannot take weights"):
        sj.probit(FORMULA, sample(), design=DESIGNS["strata"], sampler="gibbs")
    with pytest.warns(sj.InferenceWarning, match="2 degrees of freedom for 3 parameters"):
        sj.probit(FORMULA, sample(), design=dataclasses.replace(DESIGNS["strata"], df=2), **LONG)
