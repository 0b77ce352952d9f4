"""Conditions and arithmetic in formulas mean what they mean in Stata and R."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import surveyjax as sj
from surveyjax.data.formulas import Terms
from surveyjax.data.survey import Survey
from surveyjax.log import Log

RNG = np.random.default_rng(0)
AGE, SIZE = RNG.integers(20, 90, 200), RNG.integers(1, 7, 200)
FRAME = pd.DataFrame(
    {
        "age": AGE.astype("int8"),
        "size": SIZE.astype("uint8"),
        "old": AGE > 60,
        "head age": AGE,
        "np": SIZE,
        "class": SIZE,
        "day": pd.Timestamp("2020-01-01") + pd.to_timedelta(SIZE, "D"),
        "sex": 1 + SIZE % 2,
        "town": np.array(["Ayr", "Bath"])[SIZE % 2],
        "zip": np.array(["01", "02"])[SIZE % 2],
        "health": pd.Categorical.from_codes(SIZE % 3, ["poor", "fair", "good"], ordered=True),
    }
)


def design(formula, frame=FRAME, terms=None, log=None):
    terms, survey = terms or Terms(formula, "controls"), Survey(frame, "data", log or Log())
    terms.screen(survey)
    return terms.encode(survey, intercept=False)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("I((age > 40) + (size > 3))", 1 * (AGE > 40) + (SIZE > 3)),
        ("I((age > 40) - (size > 3))", 1 * (AGE > 40) - (SIZE > 3)),
        ("I(old & (size > 3))", (AGE > 60) & (SIZE > 3)),
        ("I(~old)", AGE <= 60),
        ("I(age > 40 & size > 3 | old)", (AGE > 40) & (SIZE > 3) | (AGE > 60)),
        ("I(size == 1 | old)", (SIZE == 1) | (AGE > 60)),
        ("I((old | size > 3) == 0)", (AGE <= 60) & (SIZE <= 3)),
        ("I((age > 40) ^ (size > 3))", (AGE > 40) ^ (SIZE > 3)),
        ("I(((age > 40) ^ (size > 3)) * age**2)", ((AGE > 40) ^ (SIZE > 3)) * AGE**2),
        ("I(((size > 3) ^ old) * age^2)", ((AGE > 60) ^ (SIZE > 3)) * AGE**2),
        ("I((age > 40) ^ (size > 3) & (sex == 2))", (AGE > 40) ^ (SIZE > 3) & (SIZE % 2 == 1)),
        ("I(age^-1)", 1 / AGE),
        ("log(np)", np.log(SIZE)),
        ("np.log(np)", np.log(SIZE)),
        ("log(`class`)", np.log(SIZE)),
        ("I(day > '2020-01-04')", SIZE > 3),
        ("where(old, 'old', 'young')", AGE <= 60),
        ("C(town.astype('string'))", SIZE % 2),
        ("I(age^2 + size)", AGE**2 + SIZE),
        ("{size^(1 + old)}", SIZE ** (1 + (AGE > 60))),
        ("I(age.astype(int) ** 12)", AGE**12.0),
        ("exp(age > 40)", np.exp(1.0 * (AGE > 40))),
        ("where(old, age, -size)", np.where(AGE > 60, AGE, -SIZE)),
        ("I(age.between(30, 40) + size.isin([1, 2]))", 1 * (abs(AGE - 35) <= 5) + (SIZE < 3)),
        ("I(health >= 'fair')", SIZE % 3 > 0),
        ("I('Bath' == town)", SIZE % 2),
        ("I(zip == '02')", SIZE % 2),
        ("log(1 + (age > 40) + old)", np.log(1 + (AGE > 40) + (AGE > 60))),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_term_has_its_value(formula, expected):
    np.testing.assert_allclose(design(formula).matrix[:, 0], expected)


def combined(parts):
    signs = {"+": np.add, "-": np.subtract, "*": np.multiply, ">": np.greater, "==": np.equal}
    signs |= {"&": np.logical_and, "|": np.logical_or}
    return st.builds(
        lambda a, sign, b: (f"({a[0]} {sign} {b[0]})", 1.0 * signs[sign](a[1], b[1])),
        *(parts, st.sampled_from(list(signs)), parts),
    ) | parts.map(lambda a: (f"(~{a[0]})", 1.0 * (a[1] == 0)))


LEAVES = [(name, FRAME[name].to_numpy(float)) for name in ("age", "size", "old")]


@settings(max_examples=100)
@given(st.recursive(st.sampled_from([*LEAVES, ("3", np.full(200, 3.0))]), combined, max_leaves=6))
def test_arithmetic_equals_a_reference_in_floats(expression):
    source, expected = expression
    with warnings.catch_warnings(action="ignore", category=sj.FormulaWarning):
        found = design(f"I(0 * age + {source})")
    np.testing.assert_allclose(found.matrix[:, 0], expected)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("I(town == 2)", "'town' is compared with 2, but holds text"),
        ("I(age == '40')", "'age' is compared with '40', but holds numbers"),
        ("I(town.isin([1, 2]))", "holds text"),
        ("I(town > 'Ayr')", "has no order"),
        ("I(age + 1 == 'old')", "compares text with a number"),
        ("I(sex & old)", "'sex' stands as a condition, but is 1 or 2"),
        ("I(20 < age < 40)", "one comparison at a time"),
        ("I(town + 1)", "'town' holds categories"),
    ],
)
def test_what_can_never_hold_is_refused(formula, message):
    with pytest.raises(sj.DataError, match=message):
        design(formula)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("I(town == 'Bth')", "false in every row.*'town' is 'Ayr', 'Bath'"),
        ("where(sex != 0, age, 0)", "sex != 0 is true in every row"),
        ("I(age > 200)", "age > 200 is false"),
        ("I(size.isin([1, '2']))", "'size' is compared with '2'"),
        ("age/size", "does not divide"),
        ("log(age) / (size + sex)", "does not divide"),
        ("age*age", "is just age"),
    ],
)
def test_what_does_nothing_or_something_else_warns(formula, message):
    with pytest.warns(sj.FormulaWarning, match=message):
        design(formula)


def test_a_count_stays_a_condition_in_rows_that_have_no_zero():
    terms, frame = Terms("where(kids, age, 0)", "controls"), FRAME.assign(kids=SIZE % 3)
    design(None, frame, terms)
    later = design(None, frame[SIZE % 3 > 0], terms)
    np.testing.assert_array_equal(later.matrix[:, 0], AGE[SIZE % 3 > 0])


def test_nesting_categories_is_quiet_and_a_single_category_is_noted():
    log = Log()
    assert len(design("town/age + C(sex)/size + age:size", log=log).names) == 7
    assert design("C(age > 0)", log=log).names == ()
    assert log.notes == ["C(age > 0) is True in every row of the data, so it has no coefficient."]


@pytest.mark.parametrize("name", ["`head age`", "Q('head age')"])
@pytest.mark.parametrize("formula", ["I(({0} > 45) * center({0}))", "bs({0}, df=4)", "scale({0})"])
def test_an_awkward_name_is_learnt_once_like_a_plain_one(formula, name):
    found = []
    for terms in (Terms(formula.format(each), "controls") for each in (name, "age")):
        design(None, terms=terms)
        found.append(design(None, FRAME[AGE > 40], terms).matrix)
    np.testing.assert_array_equal(*found)
