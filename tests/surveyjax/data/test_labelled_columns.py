"""A labelled column has codes and labels at once, as in Stata."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given
from hypothesis import strategies as st

import surveyjax as sj
from surveyjax.data.formulas import Terms
from surveyjax.data.survey import Survey
from surveyjax.io.labels import as_categories
from surveyjax.io.metadata import describe
from surveyjax.jobs.imputation.donors import stack_donors
from surveyjax.log import Log

ROWS = 3000
REGIONS = {1: "north", 2: "south", 3: "east"}
RNG = np.random.default_rng(0)
REGION, AGE = RNG.integers(1, 4, ROWS), RNG.integers(20, 60, ROWS)
OWNS, INCOME = RNG.integers(0, 2, ROWS), RNG.normal(size=ROWS)
SPENDING = 0.4 * OWNS + 0.3 * (REGION == 2) + 0.5 * INCOME + RNG.normal(0, 0.3, ROWS)
FRAME = pd.DataFrame(
    {"region": REGION, "age": AGE, "owns": OWNS, "income": INCOME, "spending": SPENDING}
).assign(food=0.8 * SPENDING + RNG.normal(0, 0.1, ROWS))
LABELS = {
    "region": REGIONS,
    "owns": {0: "No", 1: "Yes"},
    "age": {age: f"{age} years" for age in range(20, 60)},
}


@pytest.fixture
def stata(tmp_path):
    def write(frame=FRAME, name="a.dta", **labels):
        pyreadstat.write_dta(frame, str(tmp_path / name), variable_value_labels=LABELS | labels)
        return tmp_path / name

    return write


def design(formula, data, missing=None):
    survey, terms = Survey.open(data, formula, log=Log(), missing=missing), Terms(formula, "terms")
    terms.screen(survey)
    return terms.encode(survey, intercept=False)


def fit(donor, recipient, controls, **options):
    roles = {"outcome": "spending", "proxies": "food", "regressors": "income"}
    return sj.two_sample(donor, recipient, **roles, controls=controls, **options)


@pytest.mark.parametrize("labels", [True, False])
@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("where(region == 2, 12 * income, income)", np.where(REGION == 2, 12, 1) * INCOME),
        ("where(region == 'South', 12 * income, income)", np.where(REGION == 2, 12, 1) * INCOME),
        ("I(region.isin([1, 'east']))", REGION != 2),
        ("I(region >= 'south')", REGION >= 2),
        ("I(owns & age > 40)", OWNS * (AGE > 40)),
        ("age + I(age**2) + log(age)", np.column_stack([AGE, AGE**2, np.log(AGE)])),
        ("C(region, Treatment(2))", np.column_stack([REGION == 1, REGION == 3])),
        ("C(region, Treatment('south'))", np.column_stack([REGION == 1, REGION == 3])),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_formula_takes_codes_or_labels(stata, formula, expected, labels):
    found = design(formula, sj.read(stata(), labels=labels))
    np.testing.assert_allclose(found.matrix, expected.reshape(ROWS, -1))


def test_an_unknown_label_is_refused_and_an_unused_code_warns(stata):
    with pytest.raises(sj.DataError, match=r"no such label\. Did you mean 'south'"):
        design("I(region == 'suoth')", stata())
    with pytest.warns(sj.FormulaWarning, match="region == 7 is false"):
        design("I(region == 7)", stata())


def test_labels_that_are_years_count_as_those_years(stata):
    path = stata(region={1: "1990", 2: "1995", 3: "2005"})
    found = design("I(region - 1990) + I(region == 1995) + I(region == 2)", path).matrix
    np.testing.assert_array_equal(found.T, [np.array([0, 0, 5, 15])[REGION], *[REGION == 2] * 2])


def test_only_a_base_and_levels_name_categories(stata):
    formula = "C(region, contr.poly(scores=[1, 2, 4]), levels=[1, 2, 3])"
    np.testing.assert_allclose(design(formula, stata()).matrix, design(formula, FRAME).matrix)


def test_a_choice_between_labelled_columns_goes_by_label(stata):
    frame = FRAME.assign(origin=np.array([0, 2, 3, 1])[REGION])
    path = stata(frame, origin={2: "north", 3: "south", 1: "east"})
    choice = "where(income > 0, region, origin)"
    found = design(f"C({choice}) + I({choice} == 'east')", path).matrix
    np.testing.assert_array_equal(found.T, [REGION == 1, REGION == 2, REGION == 3])


def test_an_unknown_label_among_known_ones_warns(stata):
    with pytest.warns(sj.FormulaWarning, match="'west', but has no such label"):
        found = design("I(region.isin(['north', 'west']))", stata())
    np.testing.assert_array_equal(found.matrix[:, 0], REGION == 1)


def learnt_then_applied(formula, first, second):
    terms = Terms(formula, "terms")
    terms.encode(Survey(first, "donor", Log()))
    return terms.encode(Survey(second, "recipient", Log()), intercept=False).matrix[:, 0]


def test_what_a_label_counts_as_does_not_depend_on_the_rows(stata):
    capped = sj.read(stata(region={1: "0", 2: "1", 3: "2 or more"}))
    for formula, expected in {"I(region)": REGION, "I(region == 1)": REGION == 1}.items():
        found = learnt_then_applied(formula, capped, capped[REGION < 3])
        np.testing.assert_array_equal(found, expected[REGION < 3])
    path = stata(region={1: "0", 2: "1", 3: "2"})
    counts, codes = sj.read(path), sj.read(path, labels=False)
    np.testing.assert_array_equal(learnt_then_applied("I(region)", counts, codes), REGION - 1)
    np.testing.assert_array_equal(learnt_then_applied("I(region)", codes, counts), REGION)
    with pytest.warns(sj.FormulaWarning, match="also the code of its label 0"):
        assert not learnt_then_applied("I(region == 1)", counts, counts[REGION == 1]).any()


def test_a_top_code_is_not_moved_to_the_other_surveys(stata):
    first, second = (
        sj.read(stata(FRAME.assign(age=AGE.clip(0, top)), age={top: "Top-coded"}))
        for top in (50, 55)
    )
    with pytest.warns(sj.ComparabilityWarning, match="'Top-coded' at another value"):
        np.testing.assert_array_equal(learnt_then_applied("age", first, second), AGE.clip(0, 55))


@pytest.mark.parametrize("labels", [True, False])
def test_a_code_with_another_label_in_the_other_survey_warns(stata, labels):
    first = sj.read(stata(), labels=labels)
    second = sj.read(stata(region=REGIONS | {2: "west"}), labels=labels)
    with pytest.warns(sj.ComparabilityWarning, match="2 is 'west' here and 'south' there"):
        learnt_then_applied("I(region == 2)", first, second)


def test_a_proxy_may_be_labelled_in_the_recipient_alone(stata):
    roles = {"outcome": "spending", "proxies": "owns", "regressors": "income"}
    with pytest.warns(sj.WeakProxyWarning, match="division by a small slope"):
        plain, mixed = (sj.two_sample(FRAME, recipient, **roles) for recipient in (FRAME, stata()))
    pd.testing.assert_series_equal(plain.params, mixed.params)


def test_a_stray_value_is_named_and_declaring_it_gives_categories(stata):
    path = stata(FRAME.assign(owns=np.r_[76, OWNS[1:]]))
    with pytest.warns(sj.MissingCodeWarning, match=r'missing=\{"owns": \[76\]\}'):
        fit(path, path, "owns + region")
    mended = fit(path, path, "owns + region", missing={"owns": 76})
    assert mended.params["owns[T.Yes]"] == pytest.approx(0.4, abs=3 * mended.bse["owns[T.Yes]"])
    assert sj.read(path, missing={"owns": 76})["owns"].cat.categories.tolist() == ["No", "Yes"]
    assert design("owns", sj.read(path, labels=False), {"owns": 76}).names == ("owns",)


def test_a_repeated_label_is_named_unless_the_formula_asks_for_categories(stata):
    path = stata(region={1: "north", 2: "other", 3: "other"})
    with pytest.warns(sj.MissingCodeWarning, match="several codes have the label 'other'"):
        design("region", path)
    assert len(design("C(region)", path).names) == 2


def test_a_scale_with_only_its_ends_labelled_is_quiet(stata):
    assert design("region", stata(region={1: "bad", 3: "good"})).names == ("region",)


def recoded(codes, as_numbers):
    """The table with other codes for its regions, one row of which has the undeclared -9."""
    frame = FRAME.assign(region=np.r_[-9, np.array([0, *codes])[REGION[1:]]])
    labels = dict(zip(codes, REGIONS.values(), strict=True))
    if not as_numbers:
        frame = frame[1:].assign(region=as_categories(frame["region"][1:], labels))
    return describe(frame, value_labels={"region": list(map(list, labels.items()))})


@given(
    st.lists(st.integers(1, 6), min_size=3, max_size=3, unique=True),
    st.sampled_from(["region", "C(region, Treatment(2))", "I(region == 2)", "I(region == 'east')"]),
    st.booleans(),
)
def test_recoding_a_labelled_column_changes_no_estimate(codes, controls, as_numbers):
    donor = recoded([1, 2, 3], as_numbers)
    plain, other = (
        fit(donor, recipient, controls, missing={"region": -9})
        for recipient in (donor, recoded(codes, as_numbers))
    )
    pd.testing.assert_series_equal(plain.params, other.params)


def test_two_surveys_read_as_codes_still_match_by_label(stata):
    swapped = FRAME.assign(region=np.array([0, 3, 1, 2])[REGION])
    paths = stata(), stata(swapped, "b.dta", region={3: "north", 1: "south", 2: "east"})
    donor, recipient = (sj.read(path, labels=False) for path in paths)
    matched = fit(donor, recipient, "C(region)")
    pd.testing.assert_series_equal(matched.params, fit(donor, donor, "C(region)").params)
    assert "matched by label" in matched.summary()


def test_marginal_effects_respect_what_a_variable_is(stata):
    sex, kids = 1 + OWNS, RNG.integers(0, 4, ROWS)
    index = -0.6 * (sex == 2) + 0.5 * (kids == 1) + 0.02 * (AGE - 40) + 0.4 * (INCOME > 0)
    table = FRAME.assign(sex=sex, kids=kids, works=1 * (index + RNG.normal(size=ROWS) > 0))
    path = stata(table, works={0: "No", 1: "Yes"})
    formula = "works ~ I(sex == 2) + I(kids == 1) + age + I(age**2) + I(income > 0) + region"
    found = sj.probit(formula, path)

    def chance(**columns):
        return found.predict(sj.read(path).assign(**columns))["mean"].mean()

    effects = found.marginal_effects().params
    (threshold,) = (name for name in effects.index if name.startswith("income["))
    expected = {
        "sex[2 vs 1]": chance(sex=2) - chance(sex=1),
        "kids[1 vs 0, 2, 3]": chance(kids=1) - chance(kids=0),
        "age": (chance(age=AGE + 1e-3) - chance()) / 1e-3,
        threshold: chance(income=1) - chance(income=-1),
        "region[south vs north]": chance(region="south") - chance(region="north"),
    }
    np.testing.assert_allclose(effects[list(expected)], list(expected.values()), rtol=1e-3)
    assert {*effects.index} - {*expected} == {"income + 1", "region[east vs north]"}
    assert effects["sex[2 vs 1]"] == pytest.approx(-0.22, abs=0.05)

    found = sj.probit("works ~ where(kids, 1, 0) + income", path)
    effect = found.marginal_effects().params["kids[1 to 3 vs 0]"]
    assert effect == pytest.approx(chance(kids=1) - chance(kids=0), rel=1e-3)


@pytest.mark.parametrize("labels", [True, False])
def test_several_donors_match_by_label_and_keep_their_codes(stata, labels):
    swapped = FRAME.assign(region=np.array([0, 3, 1, 2])[REGION])
    paths = stata(), stata(swapped, "b.dta", region={3: "north", 1: "south", 2: "east"})
    donors = {path.stem: sj.read(path, labels=labels) for path in paths}
    survey = Survey(stack_donors(donors, ["region", "age"], [], {}, Log()), "donor", Log())
    terms = Terms("I(region == 2) + I(region == 'east') + I(age**2)", "controls")
    expected = np.column_stack([REGION == 2, REGION == 3, AGE**2])
    found = terms.encode(survey, intercept=False).matrix
    np.testing.assert_array_equal(found, np.vstack([expected, expected]))
