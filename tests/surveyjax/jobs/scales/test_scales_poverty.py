"""Any variable over any scale, and the poverty of children."""

import inspect

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import surveyjax as sj
from tests.surveyjax.jobs.scales.budgets import CHAPTER, fit_small, small_survey

DATA = small_survey().assign(size=lambda d: 2 + d["kids"] + d["town"] % 2, rent=lambda d: d["town"])
ENGEL = {"scale": "engel", "food": "food", "budget": "income"}
BRIEF = {"statistics": ["mean", "gini", "share_below"], "draws": 20}


@pytest.fixture(scope="module")
def fit():
    return fit_small(DATA, method="ml", weights="weight")


def test_children_are_counted_at_everyones_line_on_the_cex(shared_data):
    cex = sj.read(shared_data / "cex-1980-1992" / "households.csv")
    cex = cex.query("complete == 1 and income_at > 0").copy()
    for column in ["food_home", "ndur", "income_at"]:
        cex[column] *= 100 / cex["cpi"]
    goods = {"home": "food_home", "other": "I(ndur - food_home)"}
    fit = fit_small(cex, goods=goods, income="income_at", method="ml", errors="robust")
    people = {"scale": "modified-oecd", "adults": "I(size - kids)", "children": "kids"}
    rate = {"statistics": "share_below", "relative_line": 0.6}
    right = fit.inequality(persons="size", counted="kids", **rate, **people)
    wrong = fit.inequality(persons="kids", data=cex.query("kids > 0"), **rate, **people)
    assert (right["estimate"].item(), wrong["estimate"].item()) == pytest.approx(
        (0.2403, 0.2085), abs=1e-4
    )
    welfare = "I(income_at / (1 + 0.5 * (size - kids - 1) + 0.3 * kids))"
    unfitted = sj.inequality(cex, welfare, persons="size", counted="kids", **rate)
    np.testing.assert_allclose(unfitted[["estimate", "se"]], right[["estimate", "se"]])


def test_the_line_is_set_by_persons_and_poverty_counts_children(fit):
    welfare = (DATA["income"] / fit.scales["general"].to_numpy()[DATA["kids"]]).sort_values()
    people = (DATA["weight"] * DATA["size"])[welfare.index].cumsum()
    line = 0.8 * welfare[people > people.iloc[-1] / 2].iloc[0]
    rate = np.average(welfare.sort_index() < line, weights=DATA["weight"] * DATA["kids"])
    found = fit.inequality(persons="size", counted="kids", relative_line=0.8, **BRIEF)
    assert found.loc["share_below", "estimate"] == pytest.approx(rate)


def test_it_has_the_options_of_observed_data_and_at_a_known_scale_their_answers(fit):
    ours = inspect.signature(fit.inequality).parameters
    assert set(inspect.signature(sj.inequality).parameters) - set(ours) <= {"device"}
    options = {
        "by": "kids",
        "against": 0,
        "statistics": ["p25", "top20", "poverty_severity"],
        "relative_line": [0.8, 0.9],
        "line_by": "size",
        "persons": "size",
        "counted": "I(size - 1)",
        "subpopulation": "town > 5",
        "design": sj.Design("weight", strata="size"),
        "alpha": 0.2,
    }
    found = fit.inequality(variable="I(income - rent)", scale="size ** 0.6", **options)
    expected = sj.inequality(DATA, "I((income - rent) / size ** 0.6)", **options)
    np.testing.assert_allclose(found.iloc[:, :2], expected.iloc[:, :2])
    is_even = ~expected.unseen.any(axis=1)  # only observed data's intervals allow for a missed tail
    assert is_even.sum() == 3
    np.testing.assert_allclose(found.iloc[is_even, :4], expected[is_even])


@pytest.mark.parametrize(
    "scale",
    [
        {0: 2, 1: 3, 7: 9},
        {"0": 2.0, "1": 3.0},
        pd.Series([3, 2], pd.Index([1, 0], name="kids")),
        "2 + kids",
        2 + DATA["kids"],
        lambda table: 2 + table["kids"].to_numpy(),
    ],
)
def test_ones_own_scale_in_each_form(fit, scale):
    expected = DATA["other"] / (2 + DATA["kids"])
    pd.testing.assert_series_equal(
        fit.equivalise("other", scale=scale), expected, check_names=False
    )
    mean = fit.inequality(variable="other", scale=scale, statistics="mean")["estimate"].item()
    assert mean == pytest.approx(np.average(expected, weights=DATA["weight"]))


@pytest.mark.parametrize("options", [{"food": "food"}, {"adult_goods": "other", "adults": 2}])
def test_engels_and_rothbarths_scales_bring_their_errors(fit, options):
    name, options = "engel" if "food" in options else "rothbarth", options | {"budget": "income"}
    scale = fit.compare_scales(**options, children=0 if "adults" in options else None).loc[name, 1]
    table = fit.equivalised_income(scale=name, **options)[DATA["kids"] == 1]
    income = DATA["income"][DATA["kids"] == 1]
    for ours, theirs in {"estimate": "estimate", "lower": "upper", "upper": "lower"}.items():
        np.testing.assert_allclose(table[ours], income / scale[theirs])
    mean = fit.inequality("kids", scale=name, statistics="mean", target="sample", **options)
    relative = (mean["se"] / mean["estimate"]).to_numpy()
    np.testing.assert_allclose(relative, [0, scale["se"] / scale["estimate"]], 0.03, 1e-12)


def test_another_survey_adds_the_scales_error_to_its_own(fit):
    other = small_survey(300, seed=5)[["kids", "other"]]
    options = {"variable": "other", "statistics": "mean", "data": other, "design": False}
    options |= ENGEL
    scales, both = (fit.inequality(target=each, **options) for each in ("sample", "population"))
    welfare = fit.equivalise("other", data=other, **ENGEL)
    assert both["estimate"].item() == pytest.approx(welfare.mean())
    assert both["se"].item() == pytest.approx(np.hypot(scales["se"].item(), welfare.sem()))
    with pytest.raises(sj.DataError, match=r"no column 'weight'.*design=False"):
        fit.inequality(variable="other", data=other)


def test_the_fits_own_table_may_gain_columns(fit):
    wider = DATA.assign(total=DATA["food"] + DATA["other"], meals=DATA["food"])
    found = fit.inequality(variable="total", data=wider, **ENGEL | {"food": "meals"}, **BRIEF)
    same = fit.inequality(variable="I(food + other)", **ENGEL, **BRIEF)
    np.testing.assert_allclose(found, same)


def test_households_that_the_fit_dropped_are_named_and_can_be_counted():
    data = DATA.assign(food=DATA["food"].mask(DATA.index < 30, -9))
    fit = fit_small(data, method="ml", missing={"food": [-9]})
    assert "30 households that the fit left out" in " ".join(fit.inequality(**BRIEF).notes)
    welfare = DATA["income"] / fit.scales["general"].to_numpy()[DATA["kids"]]
    np.testing.assert_allclose(fit.equivalise(), welfare)
    assert fit.inequality(data=data, **BRIEF).loc["mean", "estimate"] == pytest.approx(
        welfare.mean()
    )
    assert fit.equivalise("food").isna().sum() == 30
    assert fit.equivalise(scale=lambda table: 1 + table["food"]).isna().sum() == 30


@pytest.mark.parametrize(
    "options",
    [
        {"scale": "oecd", "adults": "adults", "children": "kids"},
        ENGEL | {"food": "meals"},
        {"scale": "rothbarth", "adult_goods": "other", "adults": "adults", "budget": "income"},
    ],
)
def test_codes_declared_after_the_fit_reach_the_scales_own_rows(options):
    is_coded = DATA.index < 20
    data = DATA.assign(adults=np.where(is_coded, 99, 2), meals=DATA["food"].mask(is_coded, 99999))
    missing = {"adults": 99, "meals": 99999}
    early, late = (fit_small(data, method="ml", missing=each) for each in (missing, None))
    pd.testing.assert_series_equal(
        late.equivalise(**options, missing=missing), early.equivalise(**options)
    )
    for table in (None, data.tail(300)):
        found = late.inequality(**options, **BRIEF, data=table, missing=missing)
        np.testing.assert_allclose(found, early.inequality(**options, **BRIEF, data=table))


def test_codes_declared_after_the_fit_reach_its_income_and_types(fit):
    missing = {"income": DATA["income"].max()}
    found = fit.inequality(missing=missing, **BRIEF)
    np.testing.assert_allclose(found, fit.inequality(variable="income", missing=missing, **BRIEF))
    assert "Rows dropped: 1 (data: empty 'income')." in found.notes
    with pytest.warns(sj.InferenceWarning, match="'kids' is empty in 200 of 400 rows"):
        fit.inequality(missing={"kids": 1}, **BRIEF)


def test_a_design_that_the_sample_has_no_use_for_is_refused(fit):
    fit.inequality(target="sample", design=sj.Design("weight"), **BRIEF)
    with pytest.raises(sj.DataError, match="design, but for its weights=, has no effect"):
        fit.inequality(target="sample", design=sj.Design("weight", cluster="town"))


def test_a_type_that_the_fit_left_out_is_never_lost_in_silence():
    data = DATA.assign(kids=DATA["kids"].mask(DATA.index < 40, 2))
    fit = fit_small(data, method="ml", subpopulation="kids < 2")
    with pytest.warns(sj.InferenceWarning, match=r"40 households .* all of type 2"):
        fit.inequality(**BRIEF)
    with pytest.raises(sj.DataError, match=r"type 2 have no scale\. The fit had no such type"):
        fit.inequality(data=data, subpopulation="kids < 2")  # they would still set the line
    inside = fit.inequality(data=data, subpopulation="kids < 2", line=800, **BRIEF)
    with pytest.warns(sj.InferenceWarning, match="type 2 have no scale"):
        welfare = fit.equivalise()
    assert welfare.isna().equals(data["kids"] == 2)
    assert inside.loc["share_below", "estimate"] == pytest.approx((welfare.dropna() < 800).mean())
    with pytest.warns(sj.InferenceWarning, match="'kids' is empty in 40 of 400"):
        fit.inequality(data=data.assign(kids=data["kids"].replace(2, np.nan)), **BRIEF)


def test_rothbarths_scale_is_refused_for_another_number_of_adults(budgets):
    fit = sj.equivalence_scales(budgets.data, **CHAPTER, method="ml")
    options = {"scale": "rothbarth", "adult_goods": "other", "adults": "adults"}
    with pytest.raises(sj.DataError, match=r"type single, single\+1.*as many adults"):
        fit.inequality(**options)
    couples = fit.inequality(subpopulation="adults == 2", line=300, **options, **BRIEF)
    assert couples.notna().all(axis=None)


def test_the_childless_cannot_leave_the_line_for_want_of_a_count(fit):
    data = DATA.assign(children=DATA["kids"].replace(0, np.nan))
    with pytest.raises(sj.DataError, match="no household of type 0 is left"):
        fit.inequality(data=data, scale="2 + children")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scale": "modified_oecd"}, "must be one of 'general'.*or your own"),
        ({"scale": {0: 1}}, "type 1 have no scale. Give each type one"),
        ({"scale": {0: 1, 1: 0}}, "scale of type 1 must be a number above 0"),
        ({"scale": "kids"}, "must be positive and finite, but is 0 in 200"),
        ({"scale": DATA["size"][::-1]}, "not on the table's index"),
        ({"scale": lambda table: 2}, "1 value.* for 400 rows"),
        ({"scale": lambda table: table["people"]}, "reads 'people'"),
        ({"scale": "engel"}, "needs food="),
        ({"scale": "rothbarth", "adult_goods": "other"}, "needs adult_goods=.* and adults="),
        ({"food": "food"}, 'applies to scale="engel" only'),
        ({"scale": "size", "budget": "income"}, "budget applies to"),
        ({"variable": "log(income)"}, "not its logarithm"),
        ({"variable": DATA["income"]}, "must be one term"),
        ({"design": sj.Design(implicate="town")}, "implicate and id belong"),
    ],
)
def test_bad_choices_are_refused(fit, options, message):
    with pytest.raises(sj.DataError, match=message):
        fit.inequality(**options)


@given(unit=st.floats(1e-3, 1e3), ratio=st.floats(1, 2))
def test_relative_figures_ignore_the_scales_unit(fit, unit, ratio):
    options = {"statistics": ["gini", "poverty_gap"], "counted": "kids", "relative_line": 0.9}
    np.testing.assert_allclose(
        fit.inequality(scale={0: unit, 1: unit * ratio}, **options),
        fit.inequality(scale={0: 1, 1: ratio}, **options),
    )


def test_implicates_are_equivalised_each_by_their_own_fit():
    tables = [DATA.assign(imp=k, income=DATA["income"] + 40 * k * DATA["kids"]) for k in (1, 2)]
    stacked, design = pd.concat(tables, ignore_index=True), sj.Design(implicate="imp")
    pooled = fit_small(stacked, design=design, method="ml")
    each = [fit_small(table, method="ml").equivalise("other") for table in tables]
    np.testing.assert_allclose(pooled.equivalise("other"), pd.concat(each))
    with pytest.raises(sj.DataError, match="implicate and id belong"):
        pooled.inequality(data=stacked, design=design)
