"""Tables, comparisons, poverty, plots, files and the command."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib import pyplot

import surveyjax as sj
from estimators.inequality import weighted_median
from surveyjax.workflow.command.running import run_config
from tests.surveyjax.jobs.scales.budgets import CHAPTER, fit_small, small_survey

PEOPLE = {"adults": "adults", "children": "children"}


def test_the_estimates_recover_the_truth(budgets, chapter_ml):
    assert list(chapter_ml.scales) == [*budgets.goods, "general"]
    assert chapter_ml.reference_income == budgets.data.query("type == 'couple'")["income"].median()
    for name in ("scales", "subsistence"):
        truth = getattr(budgets, name).stack()
        found = chapter_ml.intervals(name).loc[truth.index]
        assert ((found["estimate"] - truth).abs() <= 4 * found["sd"]).all()


def test_the_posterior_is_near_the_maximum_and_its_errors(small_fit):
    maximum = fit_small(small_survey(), method="ml").intervals().loc[1]
    posterior = small_fit.intervals().loc[1]
    np.testing.assert_allclose(posterior["sd"], maximum["sd"], rtol=0.15)
    assert ((posterior["estimate"] - maximum["estimate"]).abs() < 0.4 * maximum["sd"]).all()


def test_the_general_scale_at_other_incomes(chapter_ml):
    needs = chapter_ml.subsistence
    slopes = chapter_ml.params.filter(like="slope").to_numpy()
    price = (chapter_ml.scales.iloc[:, :-1] ** slopes).prod(axis=1)
    table = chapter_ml.general_scale([500, 2000])
    for income in (500, 2000):
        expected = needs["total"] / income + (1 - needs["total"]["couple"] / income) * price
        np.testing.assert_allclose(table.loc[income, "estimate"], expected)
    with pytest.warns(sj.InferenceWarning, match="below that type's subsistence"):
        chapter_ml.general_scale(200)


def test_zero_patterns(budgets, chapter_ml):
    table = chapter_ml.zero_patterns
    both = budgets.data.query("clothing == 0 and housing == 0 and food > 0 and type == 'single'")
    assert table.loc["clothing, housing", "single"] == len(both)
    assert (table.index[0], table.to_numpy().sum()) == ("(none)", 5532)


def test_engel_and_rothbarth_match_statsmodels_and_conventions_their_formulas(budgets):
    data = budgets.data.assign(total=budgets.data[budgets.goods].sum(axis=1))
    fit = sj.equivalence_scales(data, **CHAPTER, method="ml", weights="weight")
    table = fit.compare_scales(food="food", adult_goods=["clothing"], **PEOPLE)
    couples = data.query("type == 'couple'").sort_values("total")
    median = couples["total"][couples["weight"].cumsum() >= couples["weight"].sum() / 2].iloc[0]
    for name, formula in {
        "engel": "I(food / total) ~ type + np.log(total)",
        "rothbarth": f"clothing ~ type + I(total / {median})",
    }.items():
        peer = smf.wls(formula, data, weights=data["weight"]).fit(cov_type="HC1")
        gap, slope = peer.params.iloc[[2, -1]]
        gradient = np.array([-1 / slope, gap / slope**2])
        error = (gradient @ peer.cov_params().iloc[[2, -1], [2, -1]] @ gradient) ** 0.5
        scale = np.exp(-gap / slope) if name == "engel" else 1 - gap / slope
        expected = scale, error * (scale if name == "engel" else 1)
        np.testing.assert_allclose(table.loc[name, "couple+2"].iloc[:2], expected, rtol=1e-6)
    assert table.loc["rothbarth", "single"].isna().all()
    conventional = table.xs("single+2", level="type")["estimate"].iloc[3:]
    np.testing.assert_allclose(conventional, [2 / 1.7, 1.6 / 1.5, 1.5**0.5, 1.5])
    with pytest.warns(sj.InferenceWarning, match="wrong sign"):
        assert fit.compare_scales(food="other").loc["engel", "estimate"].isna().all()


def test_equivalised_income_lines_up_with_a_repeated_index():
    data = small_survey().set_axis([7, 3] * 200)
    data.iloc[5, 0] = np.nan
    fit = fit_small(data, method="ml")
    expected = data["income"].to_numpy() / fit.scales["general"].to_numpy()[data["kids"]]
    expected[5] = np.nan
    found = fit.equivalised_income()
    np.testing.assert_allclose(found["estimate"], expected)
    assert found.index.equals(data.index)
    rooted = fit.equivalised_income(scale="square-root", adults=2, children="kids")["estimate"]
    assert rooted.iloc[1] == pytest.approx(data["income"].iloc[1] / 1.5**0.5)


def test_the_scales_uncertainty_reaches_poverty(small_fit):
    scales = small_fit.posterior["scale:general[1]"].to_numpy()
    incomes = small_survey().query("kids == 1")["income"].to_numpy() / scales[:, None]
    rates = (incomes < 650).mean(axis=1)
    options = {"line": 650, "draws": len(scales)}
    sample = small_fit.inequality("kids", target="sample", **options)
    expected = [rates.mean(), *np.quantile(rates, [0.025, 0.975])]
    np.testing.assert_allclose(
        sample.loc[1, "share_below"][["estimate", "lower", "upper"]], expected
    )
    gaps = (1 - incomes / 650).clip(0).mean()
    assert sample.loc[(1, "poverty_gap"), "estimate"] == pytest.approx(gaps)
    assert np.ptp(sample.loc[0, "share_below"].drop("se")) < 1e-12

    mean = small_fit.inequality("kids", **options).loc[1, "mean"]
    variance = incomes.mean(axis=1).var() + incomes.mean(axis=0).var() / 200
    assert mean["upper"] - mean["estimate"] == pytest.approx(1.96 * variance**0.5, rel=0.01)


def test_errors_at_a_relative_line_match_the_bootstrap(budgets, chapter_ml):
    data, rng = budgets.data, np.random.default_rng(0)
    table = chapter_ml.inequality("adults", persons="size", scale="oecd", **PEOPLE).loc[2]
    income = data.eval("1.7 * income / (0.3 + 0.7 * adults + 0.5 * children)").to_numpy()
    couple = (data["adults"] == 2).to_numpy()

    def poverty(weights):
        line = 0.6 * weighted_median(income, weights)
        below = np.stack([income < line, (1 - income / line).clip(0)])
        return np.average(below[:, couple], axis=1, weights=weights[couple])

    found = table.loc[["share_below", "poverty_gap"]]
    np.testing.assert_allclose(found["estimate"], poverty(data["size"].to_numpy(float)))
    again = [poverty(data["size"].to_numpy() * rng.exponential(size=5532)) for _ in range(600)]
    errors = (found["upper"] - found["lower"]) / 3.92
    np.testing.assert_allclose(errors, np.std(again, axis=0), rtol=0.12)


def test_plots_show_densities_of_each_type_and_good(small_fit):
    panels = small_fit.plot().axes
    assert [axes.get_title() for axes in panels] == list(small_fit.scales)
    x, density = panels[-1].lines[1].get_data()
    assert np.trapezoid(density, x) == pytest.approx(1, abs=0.02)
    assert np.average(x, weights=density) == pytest.approx(small_fit.scales.iloc[1, -1], abs=0.005)
    by_type = small_fit.plot("purchase_probabilities", by="type").axes
    assert [len(axes.lines) for axes in by_type] == [3, 3]
    assert max(line.get_xdata().max() for line in by_type[0].lines) <= 1
    assert len(small_fit.plot_chains().axes) == 12
    pyplot.close("all")


@pytest.mark.parametrize("name", ["small_fit", "chapter_ml"])
def test_a_saved_fit_gives_the_same_answers(request, tmp_path, name):
    fit = request.getfixturevalue(name)
    fit.save(tmp_path / "fit.nc")
    loaded = sj.load(tmp_path / "fit.nc")
    assert loaded.summary() == fit.summary()
    pd.testing.assert_frame_equal(loaded.inequality(draws=20), fit.inequality(draws=20))


@pytest.mark.slow
def test_the_config_runs(tmp_path):
    config = Path(__file__).parents[4] / "configs" / "equivalence_scales.toml"
    assert run_config(config, tmp_path, overwrite=False)
    truth = pd.read_csv(tmp_path / "survey" / "true_scales.csv", index_col=0)
    found = pd.read_csv(tmp_path / "scales" / "scales.csv", index_col=0)
    np.testing.assert_allclose(found["general"], truth["general"], atol=0.08)
    written = {path.name for path in (tmp_path / "scales").iterdir()}
    assert written >= {"inequality.csv", "compare_scales.csv", "densities.png", "result.nc"}
