"""Strata, finite populations and replicate weights, against R's survey and against refitting."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import surveyjax as sj
from tests.surveyjax.jobs.scales.budgets import fit_small, jackknifed, stratified_survey

REFERENCES = Path(__file__).parents[3] / "references" / "scales"
STRATIFIED = sj.Design("weight", strata="region", cluster="town")


@pytest.fixture(scope="module")
def as_in_r():
    fit = fit_small(
        REFERENCES / "survey.csv",
        goods="food",
        model="m1",
        method="ml",
        design=sj.Design("weight", strata="region", cluster="town", fpc="towns"),
        subpopulation="(town != 5) & (income < 2000)",
    )
    return fit, pd.read_csv(REFERENCES / "answers.csv", index_col=0)


def test_curves_and_engels_scales_equal_r_in_a_subpopulation(as_in_r):
    fit, answers = as_in_r
    curves = answers.iloc[:4]
    np.testing.assert_allclose(fit.params[curves.index], curves["estimate"], rtol=1e-6)
    np.testing.assert_allclose(fit.bse[curves.index], curves["se"], rtol=1e-6)
    margins = (fit.conf_int()["upper"] - fit.params)[curves.index]
    critical = stats.t.ppf(0.975, answers.loc["df", "estimate"])
    np.testing.assert_allclose(margins, critical * curves["se"], rtol=1e-6)
    engel = fit.compare_scales(food="food", budget="income").loc["engel"]
    np.testing.assert_allclose(engel.iloc[1:, :2], answers.loc[["engel1", "engel2"]], rtol=1e-6)


def test_an_equivalised_mean_equals_r(as_in_r):
    fit, answers = as_in_r
    table = fit.inequality(scale="sqrt(2 + kids)", statistics="mean")
    np.testing.assert_allclose(table.loc["mean"].iloc[:2], answers.loc["mean"], rtol=1e-6)
    assert table.df == answers.loc["df", "estimate"]


def test_a_saved_fit_keeps_its_design(as_in_r, tmp_path):
    fit, _ = as_in_r
    fit.save(tmp_path / "fit.nc")
    loaded = sj.load(tmp_path / "fit.nc")
    assert "stratified by 'region'" in loaded.summary()
    options = {"food": "food", "budget": "income"}
    pd.testing.assert_frame_equal(loaded.compare_scales(**options), fit.compare_scales(**options))


def test_errors_match_refitting_on_jackknife_replicates():
    data, replicated = stratified_survey()
    fit = fit_small(data, design=STRATIFIED, method="ml", reference_income=1000)
    refitted = jackknifed(lambda again, _: again.params)
    varies = refitted > 1e-9
    # The jackknife differs from a linearisation by terms of the order of one over the clusters.
    np.testing.assert_allclose(fit.bse[varies], refitted[varies], rtol=0.06)
    unstratified = fit_small(data, weights="weight", cluster="town", method="ml")
    assert unstratified.bse["intercept:food[0]"] > 1.2 * fit.bse["intercept:food[0]"]

    by_replicates = fit_small(data, design=replicated, method="ml", reference_income=1000)
    np.testing.assert_allclose(by_replicates.bse, fit.bse, rtol=1e-6, atol=1e-9)
    assert "applied to each row's influence" in " ".join(by_replicates.summary().split())


@pytest.mark.parametrize(
    ("scale", "tolerance"),
    [
        ({"scale": "general"}, 0.06),  # whose 2,000 draws are random, which gives an error of 0.016
        ({"scale": "engel", "food": "food", "budget": "income"}, 0.015),
        ({"scale": "rothbarth", "adult_goods": "other", "adults": 2, "budget": "income"}, 0.03),
    ],
)
def test_poverty_errors_match_refitting_the_scale_on_each_replicate(scale, tolerance):
    """Spending sets these scales too, so their error is correlated with the sampling error."""
    data, replicated = stratified_survey()
    spending = "I(food + clothing + other)"

    def differences(fit, table):
        welfare = fit.equivalise(spending, **scale)
        figures = pd.DataFrame({"mean": welfare, "poverty_gap": (1 - welfare / 600).clip(0)})
        means = [
            np.average(figures[table["kids"] == kids], 0, table["weight"][table["kids"] == kids])
            for kids in (0, 1)
        ]
        return means[1] - means[0]

    options = {"statistics": ["mean", "poverty_gap"], "line": 600, "against": 0, "draws": 2000}
    tables = [
        fit_small(data, design=design, method="ml", reference_income=1000).inequality(
            "kids", variable=spending, **options, **scale
        )
        for design in (STRATIFIED, replicated)
    ]
    np.testing.assert_allclose(tables[0]["se"], jackknifed(differences), rtol=tolerance)
    np.testing.assert_allclose(tables[1]["se"], tables[0]["se"], rtol=1e-4)


def test_a_posterior_has_the_designs_spread():
    data, _ = stratified_survey()
    design = {"weights": "weight", "strata": "region", "cluster": "town", "fpc": 0.75}
    posterior = fit_small(data[:400], design=design).bse.filter(regex="intercept|slope")
    maximum = fit_small(data[:400], design=design | {"fpc": None}, method="ml").bse
    np.testing.assert_allclose(posterior, maximum[posterior.index] / 2, rtol=0.15)


def test_a_posteriors_intervals_are_as_wide_as_students_t(tmp_path):
    """On 10 degrees of freedom, that is 14% wider than the normal."""
    design = sj.Design("weight", strata="region", cluster="town", df=10)
    fit_small(stratified_survey()[0], design=design).save(tmp_path / "fit.nc")
    fit = sj.load(tmp_path / "fit.nc")
    for table in (fit.table().filter(like="slope", axis=0), fit.intervals().loc[1]):
        ratio = (table["upper"] - table["lower"]) / table["sd"] / 2
        assert ratio.mean() == pytest.approx(stats.t.ppf(0.975, 10), rel=0.05)
    assert "on 10 degrees of freedom" in fit.summary()


@pytest.mark.filterwarnings("ignore:.*degrees of freedom")
def test_a_subpopulation_in_one_cluster_is_refused():
    data, replicated = stratified_survey()
    for design in (STRATIFIED, replicated):
        with pytest.raises(sj.DataError, match="in one cluster"):
            fit_small(data, design=design, method="ml", subpopulation="town == 3")


def test_a_plain_design_is_the_shorthands():
    data, _ = stratified_survey()
    named = {"weights": "weight", "cluster": "town"}
    pd.testing.assert_frame_equal(
        fit_small(data, design=sj.Design(**named), method="ml").table(),
        fit_small(data, **named, method="ml").table(),
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"design": sj.Design(strata="region"), "errors": "model"}, "strata has no effect"),
        ({"design": STRATIFIED, "weights": "income"}, "contradicts"),
        ({"design": sj.Design(strata="town", cluster="region")}, "only one cluster"),
        ({"subpopulation": "kids == 0"}, "makes 1 type"),
    ],
)
def test_a_design_that_cannot_be_honoured_is_refused(options, message):
    with pytest.raises(sj.DataError, match=message):
        fit_small(stratified_survey()[0], method="ml", **options)
