import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import surveyjax as sj
from surveyjax.data.design import Design
from surveyjax.data.formulas import Terms
from surveyjax.data.missing_codes import suspected_codes
from surveyjax.data.survey import Survey
from surveyjax.log import Log

DONOR = pd.DataFrame(
    {
        "age": np.array([25, 31, 38, 44, 52, 59, 63, 47], dtype="int8"),
        "region": ["north", "south", "east", "north", "south", "east", "north", "east"],
        "family size": [2, 3, 4, 2, 5, 2, 3, 4],
    }
)


def encode(formula, *frames, nonpositive="error", codes=None):
    """The design of the last frame, with terms learnt on the first, and the log."""
    terms, log = Terms(formula, "controls"), Log()
    for frame, label in zip(frames, ("donor", "recipient"), strict=False):
        sample = Survey(frame, label, log, codes)
        terms.screen(sample, nonpositive)
        design = terms.encode(sample)
    return pd.DataFrame(design.matrix, columns=design.names), log


@pytest.mark.parametrize("formula", ["region", "C(region)", "age:C(region)"])
def test_a_level_that_the_donor_lacks_is_refused(formula):
    with pytest.raises(sj.DataError, match=r"recipient: .*region.* is 'west' in 3 of 8 rows"):
        encode(formula, DONOR, DONOR.replace("north", "west"))


def test_a_declared_but_unused_level_is_not_learnt():
    levels = ["west", "north", "south", "east"]
    donor = DONOR.assign(region=pd.Categorical(DONOR["region"], levels))
    with pytest.raises(sj.DataError, match="'west'"):
        encode("C(region)", donor, DONOR.replace("north", "west"))


@given(st.permutations(["north", "south", "east"]), st.sampled_from(["region", "C(region)"]))
def test_the_order_and_absence_of_the_recipients_levels_do_not_matter(levels, formula):
    recipient = DONOR.assign(region=pd.Categorical(DONOR["region"], levels))
    rows = (DONOR["region"] != levels[0]).to_numpy()
    expected = encode(formula, DONOR)[0]
    np.testing.assert_array_equal(encode(formula, DONOR, recipient[rows])[0], expected[rows])


@pytest.mark.parametrize(
    "formula",
    [
        "C(age // 10)",
        "bs(age, df=4) + center(`family size`)",
        "poly(age, 2) + scale(age) + cr(age, df=3)",
        "`family size` + Q('family size'):age + log(`family size`)",
        "C(region, Treatment('south')) + I(region == 'east') + age.clip(upper=50)",
    ],
)
def test_transforms_are_learnt_on_the_donor_and_reused(formula):
    recipient = DONOR.iloc[[5, 1, 2]].astype({"age": float})
    pd.testing.assert_frame_equal(
        encode(formula, DONOR, recipient)[0],
        encode(formula, DONOR)[0].iloc[[5, 1, 2]].reset_index(drop=True),
    )


def test_a_spline_extends_beyond_the_donors_range():
    assert encode("bs(age, df=4)", DONOR, DONOR.assign(age=64))[0].iloc[0, -1] > 1


def test_small_integers_do_not_overflow():
    assert encode("I(age**2)", DONOR)[0].iloc[6, 1] == 63**2


@pytest.mark.parametrize(
    "formula", ["log(food)", "np.log10(food)", "center(log(food))", "C(log(food) > 1)"]
)
def test_logs_of_nonpositive_values(formula):
    frame = pd.DataFrame({"food": [5.0, 0, 2, -1, 8]}, index=[10, 41, 12, 13, 14])
    with pytest.raises(
        sj.DataError, match=r"'food' is zero or negative in 2 of 5 .*row 41.*\"drop\""
    ):
        encode(formula, frame)
    design, log = encode(formula, frame, nonpositive="drop")
    assert len(design) == 3
    assert log.dropped == {"donor: 'food' zero or negative": 2}


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("age + age**2", "not a power"),
        ("log(age)^2", "not a power"),
        ("I(age - age.mean())", "'mean', which formulas do not offer"),
        ("age + `1`", "read as the intercept"),
        ("lag(age)", "do not offer"),
        ("I(__import__('os'))", "do not offer"),
        ("I(age[0])", "do not allow"),
        ("age +* 2", "cannot be read"),
        ("age ~ region", "without ~"),
        ("I(1 / (age - 25))", "infinite or undefined in 1 of 8"),
        ("log(region)", "cannot be computed"),
        ("agee", "Did you mean 'age'"),
    ],
)
def test_formulas_that_would_mislead_are_refused(formula, message):
    with pytest.raises(sj.DataError, match=message):
        encode(formula, DONOR)


def test_numbers_with_stray_text_do_not_become_categories():
    frame = pd.DataFrame({"age": ["25", "31", "refused", "44", " "]})
    with pytest.raises(sj.DataError, match="text such as 'refused'"):
        encode("age", frame)
    design, log = encode("age", frame, codes={"age": ["refused"]})
    assert design["age"].tolist() == [25, 31, 44]
    assert log.dropped == {"donor: empty 'age'": 2}


def test_two_spellings_of_one_category_are_refused():
    with pytest.raises(sj.DataError, match="both 'NORTH' and 'north'"):
        encode("region", DONOR.replace("east", "NORTH"))


def test_a_column_must_be_of_one_kind_in_both_surveys():
    with pytest.raises(sj.DataError, match="region holds numbers here"):
        encode("region", DONOR, DONOR.assign(region=1))


@pytest.mark.parametrize("code", [9999999, -9])
def test_a_pile_at_the_edge_is_doubted_until_declared(code):
    frame = pd.DataFrame({"income": [*np.random.default_rng(0).lognormal(10, 1, 200), *[code] * 4]})
    with pytest.warns(sj.MissingCodeWarning, match=rf'missing=\{{"income": \[{code}\]'):
        encode("income", frame)
    assert encode("income", frame, codes={"income": [code]})[1].dropped == {
        "donor: empty 'income'": 4
    }


@pytest.mark.parametrize(
    "values", [np.arange(-9, 10), np.arange(18, 100), np.arange(80, 100), [-1, 0, 1]]
)
def test_ordinary_ranges_are_not_taken_for_codes(values):
    assert suspected_codes(np.repeat(values, 20).astype(float)) == {}


def test_long_ids_are_distinct_clusters():
    frame = pd.DataFrame(
        {"id": 2**53 + np.arange(40), "text": [f"{n:0{1 + n % 2}d}" for n in range(40)]}
    )
    for name in frame:
        survey = Survey(frame, "data", Log(), {"id": [-9]}, Design(cluster=name))
        assert survey.design().units == 40


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("age - `family size`", "does not subtract"),
        ("log(age) - log(`family size`)", "does not subtract"),
        ("(age - `family size`):region", "does not subtract"),
        ("minimum(age, 30, `family size`)", "takes 2 argument"),
        ("np.log(age, 10)", "takes 1 argument"),
    ],
)
def test_arithmetic_that_would_be_ignored_is_refused(formula, message):
    with pytest.raises(sj.DataError, match=message):
        Terms(formula, "controls")


@pytest.mark.parametrize(
    ("formula", "labels"),
    [
        ("age - 1", ("age",)),
        ("-1 + I(age - 1e-3)", ("I(age - 0.001)",)),
        ("age * log(age + 1) - age:log(age + 1) + region", ("age", "log(age + 1)", "region")),
    ],
)
def test_a_minus_that_means_something_is_kept(formula, labels):
    assert Terms(formula, "controls").labels == labels


def test_a_column_may_share_its_name_with_a_contrast_or_a_type():
    frame = DONOR.assign(Treatment=DONOR["age"] > 40, int=DONOR["age"], Sum=DONOR["region"])
    design, _ = encode("C(Treatment) + log(int) + C(region, Sum) + age.astype(float)", frame)
    np.testing.assert_array_equal(design["C(Treatment)[T.1]"], frame["Treatment"])
    np.testing.assert_allclose(design["log(int)"], np.log(frame["age"].astype(float)))
    assert design.filter(like="region").min().tolist() == [-1, -1]
