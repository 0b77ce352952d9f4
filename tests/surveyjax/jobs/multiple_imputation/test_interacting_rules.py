"""Rules that meet: each case has an answer that follows from how its table was made."""

import numpy as np
import pandas as pd
import pytest

import surveyjax as sj
from surveyjax.data.formulas import Terms
from surveyjax.jobs.multiple_imputation import imputing
from surveyjax.jobs.multiple_imputation.scales import Scale, with_tails
from tests.surveyjax.jobs.multiple_imputation.test_rules import without_sweeps

pytestmark = pytest.mark.usefixtures("brief_chains")


def test_matching_follows_a_product_beyond_the_observed_range():
    z, x, noise = np.random.default_rng(0).normal(size=(3, 300))
    y = x * z + 0.1 * noise
    table = pd.DataFrame({"z": z, "x": x, "y": np.where(x * z > np.sort(x * z)[-12], np.nan, y)})
    options = {"m": 2, "burn_in": 3, "predictors": {"y": ["x", "z", "x:z"]}}
    mi = sj.multiple_impute(table, **options)
    np.testing.assert_allclose(mi.datasets[0]["y"], y, atol=0.7)
    assert "beyond the observed range" in " ".join(mi.summary().split())
    assert sj.multiple_impute(table, method="pmm", **options).long()["y"].max() == table["y"].max()


def test_products_are_found_in_the_terms_and_not_in_their_names():
    plain = ["square_feet + monopoly", "I(2 * x) + I(x / 10**3)", "`a:b` + `c*d`", "log(x)", ""]
    products = ["x:z", "x * C(g)", "I(x * z)", "I(x**2)", "poly(x, 2)", "np.power(x, 3)"]
    assert [text for text in plain + products if Terms(text, "terms").has_products] == products


def test_only_thin_tails_are_continued():
    rng = np.random.default_rng(0)
    percent, amount = np.sort(rng.uniform(0, 100, 500)), np.sort(rng.gamma(9, 50, 500).round())
    assert with_tails(percent, Scale()).tolist() == percent.tolist()
    longer = with_tails(amount, Scale())
    assert 0 < longer[0] < amount[0] < amount[-1] < longer[-1]
    assert not (longer % 1).any()


@pytest.fixture
def homes(monkeypatch):
    """Two women and two men in each. The rents of every third are lost, and no sweep is run."""
    monkeypatch.setattr(imputing, "run_imputations", without_sweeps)
    rng, rows = np.random.default_rng(0), np.arange(240)
    table = pd.DataFrame({"home": rows // 4, "sex": (rows + rows // 4) % 2, "couple": rows // 2})
    return table.assign(rent=np.where(rows // 4 % 3, rng.uniform(1, 9, 60)[rows // 4], np.nan))


def rents_in_a_home(table, **options):
    filled = sj.multiple_impute(table, m=2, **options).datasets[0]
    return filled.groupby(np.arange(len(table)) // 4)["rent"].nunique().max()


@pytest.mark.parametrize(
    "options",
    [
        {"household": "home", "by": "sex"},
        {"cluster": "home", "by": "sex"},
        {"household": "home", "cluster": "couple"},
    ],
)
def test_a_households_column_stays_constant_when_other_groups_divide_it(homes, options):
    assert rents_in_a_home(homes, **options) == 1


def test_ids_may_start_again_in_each_group(homes):
    table = homes.assign(country=homes["home"] // 30, home=homes["home"] % 30)
    assert rents_in_a_home(table, household="home", by="country") == 1


def test_a_household_that_gave_only_a_bracket_gets_one_value(homes):
    table = homes.assign(low=homes["rent"] // 2, high=homes["rent"] // 2 + 1, rent=np.nan)
    assert rents_in_a_home(table, household="home", bounds={"rent": ("low", "high")}) == 1


def test_a_column_that_groups_must_divide_is_reported(homes):
    table = homes.assign(bill=homes["rent"] + homes["sex"])
    with pytest.warns(sj.InferenceWarning, match="'rent' is imputed anew in each group"):
        sj.multiple_impute(table, m=2, household="home", by="sex")


@pytest.mark.parametrize("options", [{}, pytest.param({"by": "side"}, marks=pytest.mark.slow)])
def test_a_whole_shift_leaves_whole_numbers(options):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"side": np.arange(300) % 2, "kids": rng.poisson(2.3, 300)})
    table["kids"] = table["kids"].astype("Int64").mask(table.index < 100)
    mi = sj.multiple_impute(
        table, m=2, burn_in=3, shift={"kids": -1}, bounds={"kids": (0, None)}, **options
    )
    assert mi.datasets[0]["kids"].dtype == "Int64"
    assert mi.long()["kids"].min() == 0
    assert "in its own units" in str(mi.tipping_point("kids", [-1, 0]))


@pytest.mark.slow
def test_a_total_tells_which_of_two_exclusive_parts_applies():
    rng = np.random.default_rng(0)
    status, noise = rng.choice(["hired", "own", "none"], 900), rng.normal(size=900)
    earnings = np.exp(1 + 2 * (status == "own") + 0.3 * noise) * (status != "none")
    parts = {"wage": "hired", "profit": "own"}
    table = pd.DataFrame({k: np.where(status == v, earnings, np.nan) for k, v in parts.items()})
    table = table.assign(status=status).mask(table.index.to_series() < 300, axis=0)
    mi = sj.multiple_impute(
        table.assign(earnings=earnings),
        m=2,
        burn_in=10,
        applies_if={name: f"status == '{own}'" for name, own in parts.items()},
        derived={"earnings": "wage + profit"},
    )
    for filled in mi.datasets:
        np.testing.assert_allclose(filled[list(parts)].sum(axis=1), earnings)
        assert (filled["status"] == status)[:300].mean() > 0.95  # without its size, 2 in 3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("conditions", "tolerance"),
    [
        ({"pension": "age >= 60"}, 0.005),
        ({"pension": "months >= 720"}, 0.005),
        ({"hours": "age >= 16", "pension": "age >= 60"}, 0.012),  # which share a chance of a blank
    ],
)
def test_blank_follow_ups_of_an_amount_count_against_their_conditions(conditions, tolerance):
    rng = np.random.default_rng(0)
    z, *noise = rng.normal(size=(4, 12_000))
    age = 45 + 8 * z + 14 * noise[0]
    whole = pd.DataFrame({"age": age, "hours": np.where(age >= 16, noise[1], np.nan)})
    whole["pension"] = np.where(age >= 60, noise[2], np.nan)
    mi = sj.multiple_impute(
        whole.mask(rng.random(whole.shape) < [0.3, 0.2, 0.2])[["age", *conditions]].assign(z=z),
        m=2,
        burn_in=10,
        derived={"months": "12 * age"},
        applies_if=conditions,
    )
    # Ignoring the blanks gives 0.03 too many. The error is 0.002.
    assert abs(mi.long()["pension"].notna().mean() - np.mean(age >= 60)) < tolerance
