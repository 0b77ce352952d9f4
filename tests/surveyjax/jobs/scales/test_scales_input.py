"""Bad input, repairs and invariances."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import surveyjax as sj
from tests.surveyjax.jobs.scales.budgets import CHAPTER, GOODS, fit_small, small_survey

DATA = small_survey()
WITH_KIDS = DATA["kids"] == 1


def maximum(data=DATA, **options):
    return fit_small(data, **{"method": "ml"} | options)


def changed(column, rows, value):
    return DATA.assign(**{column: DATA[column].mask(rows, value)})


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (changed("food", DATA.index == 9, -2.0), {}, "'food' is negative in 1 of 400.*row 9.*drop"),
        (changed("kids", DATA.index < 4, 5), {}, "Type 5 has only 4 households.*at least 6.*Merge"),
        (changed("weight", WITH_KIDS, 1e-3), {"weights": "weight"}, "Type 1 has only 0.3 house"),
        (changed("clothing", WITH_KIDS, 0), {}, "No household of type 1 buys 'clothing'.*Merge"),
        (changed("clothing", WITH_KIDS, 0), {"model": "m1"}, "No household of type 1 buys"),
        (changed("food", WITH_KIDS & (DATA.index > 6), 0), {}, "Type 1 .* that buy 'food'"),
        (changed("food", DATA["clothing"] > 0, 0), {}, "buy both 'food' and 'clothing'"),
        (changed("other", WITH_KIDS, 5.0), {}, "type 1 spends the same on 'other'"),
        (DATA, {"reference": 3}, "reference=3 is not a household type.*0, 1"),
        (DATA, {"income": "I(food + clothing + other)"}, "add up to.*total spending.*Pass income"),
        (DATA.assign(income=DATA[GOODS].sum(axis=1).round()), {}, "add up to 'income'"),
        (DATA, {"goods": [*GOODS, "I(food + other)"]}, "linear combination of food, other"),
        (DATA.assign(**DATA[GOODS].div(DATA[GOODS].sum(axis=1), axis=0)), {}, "not budget shares"),
        (DATA.assign(income=900 + DATA["kids"]), {}, "'income' does not vary"),
        (DATA.assign(kids=0), {}, "makes 1 type"),
        (DATA, {"household_type": "income"}, "makes 400 type"),
        (DATA, {"household_type": "kid"}, "Did you mean 'kids'"),
        (DATA, {"income": "log(income)"}, "not its logarithm"),
        (DATA, {"goods": []}, "at least one column"),
        (DATA, {"goods": ["food", "food"]}, "each good once"),
        (DATA, {"goods": {"general": "food"}}, "another name"),
        (changed("income", DATA.index == 3, 0), {"nonpositive": "error"}, "zero or negative in 1 "),
        (DATA, {"reference_income": -1}, "reference_income must be a number above 0"),
        (DATA, {"cluster": "town", "errors": "model"}, "cluster has no effect"),
        (DATA, {"model": "m3"}, "model must be one of"),
        (DATA, {"sampler": "slice"}, "sampler must be one of"),
        (DATA, {"method": "ml", "sampler": "gibbs"}, "no use for the option sampler"),
        (DATA, {"method": "ml", "restricted": True}, "restricted is an option"),
        (DATA, {"warmup": -1}, "warmup must be a whole number"),
        (DATA, {"device": "tpu"}, "device must be"),
    ],
)
def test_bad_input_is_named_with_the_way_out(data, options, message):
    with pytest.raises(sj.DataError, match=message):
        fit_small(data, **options)


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("inequality", {"line": 500, "relative_line": 0.5}, "not both"),
        ("inequality", {"scale": "oecd"}, "need adults= and children="),
        ("inequality", {"adults": 2}, "apply to conventional scales"),
        ("inequality", {"persons": "kids"}, "persons='kids' is below 1"),
        ("equivalised_income", {"scale": "oecd", "reference_income": 900}, '"general" only'),
        ("compare_scales", {}, "Name something to compare with"),
        ("compare_scales", {"budget": "income"}, "pass food= or adult_goods="),
        ("compare_scales", {"food": "fod"}, "Did you mean 'food'"),
        ("general_scale", {"reference_income": 0}, "above 0"),
        ("plot", {"kind": "slopes"}, "must be one of"),
    ],
)
def test_bad_options_of_a_result_are_refused(method, options, message):
    with pytest.raises(sj.DataError, match=message):
        getattr(maximum(), method)(**options)


def test_every_dropped_row_is_counted():
    data = DATA.copy()
    columns = ["food", "kids", "income", "income", "other", "weight"]
    for row, value in enumerate([np.nan, np.nan, -9, 0, -1, 0]):
        data.loc[row, columns[row]] = value
    options = {"missing": {"income": [-9]}, "negative": "drop", "nonpositive": "drop"}
    fit = maximum(data, weights="weight", **options)
    assert (fit.nobs, fit.dropped.tolist()) == (394, [1] * 6)
    pd.testing.assert_frame_equal(fit.scales, maximum(DATA[6:], weights="weight").scales)
    assert (
        "zero or negative in 1 of 400" in maximum(changed("income", DATA.index == 3, 0)).summary()
    )


def test_a_code_for_missing_income_is_noticed():
    with pytest.warns(sj.SurveyWarning) as caught:
        maximum(changed("income", DATA.index < 8, 9999999))
    assert caught[0].category is sj.MissingCodeWarning


def test_types_from_several_columns_and_names_with_spaces(budgets, chapter_ml):
    options = {"household_type": ["adults", "children"], "reference": (2, 0), "method": "ml"}
    options["goods"] = ["food", "clothing", "housing", "all else"]
    data = budgets.data.rename(columns={"other": "all else"})
    fit = sj.equivalence_scales(data, **CHAPTER | options)
    assert "all else" in fit.scales
    np.testing.assert_allclose(fit.scales.loc["1,2"], chapter_ml.scales.loc["single+2"], rtol=1e-6)


def test_eleven_goods_with_a_small_type_get_a_logged_ridge():
    survey = sj.simulate_budget_survey(goods=11)
    fit = sj.equivalence_scales(survey.data, **CHAPTER | {"goods": survey.goods}, method="ml")
    assert fit.converged
    assert "single+3 bought every good" in " ".join(fit.summary().split())
    found = fit.intervals()
    assert ((found["estimate"] - survey.scales.stack()).abs() <= 4 * found["sd"]).all()


@pytest.mark.slow
def test_eleven_goods_are_sampled_though_the_curvature_fails_away_from_the_mode():
    survey = sj.simulate_budget_survey(goods=11)
    fit = sj.equivalence_scales(survey.data, **CHAPTER | {"goods": survey.goods})
    assert fit.converged
    found = fit.intervals()
    assert ((found["estimate"] - survey.scales.stack()).abs() <= 4 * found["sd"]).all()


def test_errors_that_grow_with_income_are_noticed():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"income": rng.lognormal(7, 0.6, 2000), "kids": np.arange(2000) % 2})
    data["food"] = (200 + 0.2 * data["income"]) * rng.lognormal(0, 0.3, 2000)
    with pytest.warns(sj.InferenceWarning, match='Pass errors="robust"'):
        plain = maximum(data, goods="food")
    robust = maximum(data, goods="food", errors="robust")
    assert robust.bse["slope:food"] > 1.5 * plain.bse["slope:food"]


def test_whole_weights_act_as_repeated_rows():
    data = DATA.assign(weight=1 + DATA.index % 3 + DATA["kids"])
    repeated = maximum(data.loc[data.index.repeat(data["weight"])])
    np.testing.assert_allclose(maximum(data, weights="weight").params, repeated.params, rtol=1e-6)


@given(money=st.floats(1e-4, 1e6), weight=st.floats(1e-3, 1e4), order=st.permutations(GOODS))
def test_units_and_order_do_not_matter(money, weight, order):
    data = DATA.assign(**DATA[[*GOODS, "income"]] * money, weight=DATA["weight"] * weight)[::-1]
    found = maximum(data, goods=list(order), weights="weight").intervals().iloc[:, :4]
    expected = maximum(weights="weight").intervals().iloc[:, :4]
    np.testing.assert_allclose(found.loc[expected.index], expected, rtol=1e-5)


def test_another_reference_inverts_the_scales():
    first = maximum()
    equivalent = first.reference_income * first.scales.loc[1, "general"]
    second = maximum(reference=1, reference_income=equivalent)
    np.testing.assert_allclose(first.scales.loc[1] * second.scales.loc[0], 1)
