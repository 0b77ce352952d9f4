"""No imputed record breaks a rule, and rules that cannot hold are refused."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import surveyjax as sj
from surveyjax.jobs.multiple_imputation import imputing
from surveyjax.jobs.multiple_imputation.sampling import DrawnValues

pytestmark = pytest.mark.usefixtures("brief_chains")

ROWS = 300
WORKS = {
    "age >= 25": lambda t: t["age"] >= 25,
    "age.between(22, 60)": lambda t: t["age"].between(22, 60),
}
WAGE = {
    "works == 1": lambda t: t["works"] == 1,
    "works == 1 & region != 'c'": lambda t: (t["works"] == 1) & (t["region"] != "c"),
    "works == 1 | region.isin(['a'])": lambda t: (t["works"] == 1) | (t["region"] == "a"),
    "rooms > 2": lambda t: t["rooms"] > 2,
}
BONUS = {"wage > 15": lambda t: t["wage"] > 15, "~(works == 0)": lambda t: t["works"] == 1}
TOTALS = {
    "wage + rent": lambda t: t["wage"].fillna(0) + t["rent"],
    "wage + bonus + rent": lambda t: t["wage"].fillna(0) + t["bonus"].fillna(0) + t["rent"],
    "2 * wage - rent + 1": lambda t: 2 * t["wage"].fillna(0) - t["rent"] + 1,
}
RULES = st.fixed_dictionaries(
    {
        "works": st.sampled_from(list(WORKS)),
        "wage": st.sampled_from(list(WAGE)),
        "bonus": st.sampled_from(list(BONUS)),
        "total": st.sampled_from(list(TOTALS)),
        "share": st.sampled_from([0.1, 0.3]),
        "is_whole": st.booleans(),
        "by": st.sampled_from([None, "half"]),
        "method": st.sampled_from(["pmm", "normal", "two_part"]),
        "seed": st.integers(0, 1000),
    }
).filter(lambda rules: "wage" not in rules["bonus"] or "bonus" not in rules["total"])  # refused


def questionnaire(rules):
    """A table with holes and brackets that keeps the rules, and the arguments for them."""
    rng, home = np.random.default_rng(rules["seed"]), np.arange(ROWS) // 3
    z, digits = rng.normal(size=ROWS), 0 if rules["is_whole"] else 3
    table = pd.DataFrame({"home": home, "half": home % 2, "z": z, "age": rng.uniform(16, 66, ROWS)})
    table["region"] = rng.choice(list("abc"), ROWS)
    table["rooms"] = rng.integers(1, 7, ROWS)[home]
    table["works"] = pd.Series(1.0 * (rng.logistic(size=ROWS) < 1 + z)).where(
        WORKS[rules["works"]](table)
    )
    wage, bonus, rent = (1 + np.exp(2.8 + 0.3 * z + 0.4 * rng.normal(size=(3, ROWS)))).round(digits)
    table["wage"] = pd.Series(wage).where(WAGE[rules["wage"]](table))
    table["bonus"] = pd.Series(bonus).where(BONUS[rules["bonus"]](table))
    table["rent"] = rent * (rng.random(ROWS) < 0.7)
    table["total"] = TOTALS[rules["total"]](table)
    ends = np.array([np.nan, 12, 20, 30, np.nan])
    for name in ("wage", "rent"):
        bracket = np.digitize(table[name], ends[1:-1])
        tells = table[name].notna() & (rng.random(ROWS) < 0.4)
        for side, end in enumerate(("low", "high")):
            table[f"{name}_{end}"] = np.where(tells, ends[bracket + side], np.nan)
    for name in ("age", "region", "rooms", "works", "wage", "bonus", "rent", "total"):
        table[name] = table[name].mask(rng.random(ROWS) < rules["share"])
    return table, {
        "applies_if": {name: rules[name] for name in ("works", "wage", "bonus")},
        "derived": {"total": rules["total"], "ratio": "rent / rooms"},
        "bounds": {name: (f"{name}_low", f"{name}_high") for name in ("wage", "rent")},
        "method": {"rent": rules["method"]},
        "household": "home",
        "by": rules["by"],
    }


def assert_rules_hold(rules):
    table, options = questionnaire(rules)
    with warnings.catch_warnings(action="ignore", category=sj.SurveyWarning):
        mi = sj.multiple_impute(table, m=2, burn_in=3, seed=rules["seed"], **options)
    for filled in mi.datasets:
        assert filled[table.columns].where(table.notna()).equals(table)
        assert filled[["age", "region", "rooms", "rent", "total"]].notna().all(axis=None)
        for name, conditions in {"works": WORKS, "wage": WAGE, "bonus": BONUS}.items():
            assert filled[name].notna().equals(conditions[rules[name]](filled))
        np.testing.assert_allclose(filled["total"], TOTALS[rules["total"]](filled), 1e-9, 1e-7)
        np.testing.assert_allclose(filled["ratio"], filled["rent"] / filled["rooms"])
        for name in ("wage", "rent"):
            assert not (filled[name] < filled[f"{name}_low"]).any()
            assert not (filled[name] > filled[f"{name}_high"]).any()
            assert not (filled[name] < 0)[table["total"].notna()].any()
        assert (filled.groupby("home")["rooms"].nunique() == 1).all()
    assert not mi.datasets[0].equals(mi.datasets[1])


def without_sweeps(scheme, settings):
    rng = np.random.default_rng(settings.seed)
    each = [scheme.read(scheme.start(rng), rng) for _ in range(settings.m)]
    trace = np.zeros((settings.m, 3, len(scheme.plans), 3))
    return DrawnValues(list(map(np.array, zip(*each, strict=True))), trace, 3)


@pytest.fixture
def uncompiled(monkeypatch):
    monkeypatch.setattr(imputing, "run_imputations", without_sweeps)


@given(RULES)
def test_starting_values_keep_every_rule(rules):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(imputing, "run_imputations", without_sweeps)
        assert_rules_hold(rules)


@pytest.mark.slow
@settings(max_examples=3)
@given(RULES)
def test_no_imputed_record_breaks_a_rule(rules):
    assert_rules_hold(rules)


@pytest.fixture
def small():
    rng = np.random.default_rng(0)
    a, b, z = np.exp(rng.normal(size=(3, 60)) / 3)
    works = np.arange(60) % 3 > 0
    table = pd.DataFrame({"z": z, "works": 1.0 * works, "wage": np.where(works, a + z, np.nan)})
    table = table.assign(a=a, b=b, total=a + b, low=np.nan, high=np.nan, home=np.arange(60) // 2)
    table.loc[[4, 5], ["wage", "a"]] = np.nan
    return table.set_axis(table.index + 100)


SKIP, SUM = {"applies_if": {"wage": "works == 1"}}, {"derived": {"total": "a + b"}}
BRACKET = {"bounds": {"a": ("low", "high")}}


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        ({}, {"applies_if": {"wage": "a > 0", "a": "wage > 0"}}, r"circle: '\w+' depends.*row 100"),
        ({}, {"applies_if": {"a": "total > 0"}} | SUM, "circle"),
        ({(103, "wage"): 3}, SKIP, "'wage' applies only if works == 1.*row 103"),
        ({(104, "low"): 3, (104, "high"): 2}, BRACKET, "'a' has a bracket.*reversed.*row 104"),
        ({(107, "low"): 30}, BRACKET, "'a' is outside its bracket.*row 107"),
        ({(107, "total"): 30}, SUM, "'total' cannot be the sum.*row 107"),
        ({(105, "total"): 0.01}, SUM, "'total' cannot be the sum.*row 105"),
        ({(105, "low"): 30}, SUM | BRACKET, "'total' cannot be the sum.*row 105"),
        ({}, {"derived": {"total": "z * b"}}, "'total' differs from z . b.*row 100"),
        ({}, {"derived": {"total": "a * b"}}, "'total' is observed.*row 104.*only a sum"),
        ({(101, "home"): np.nan}, {"household": "home"}, "'home' groups the rows.*row 101"),
        ({}, {"applies_if": {"wage": "works = 1"}}, "Compare with =="),
        ({}, {"applies_if": {"wage": "z"}}, "must be true or false"),
        ({}, {"applies_if": {"wage": "work == 1"}}, "Did you mean 'works'"),
        ({}, {"applies_if": {"wage": "open('x') == 1"}}, "formulas do not offer"),
        ({}, {"applies_if": {"wage": "a > 0"}, "exclude": "a"}, "left out.*row 104"),
        ({}, {"predictors": {"a": ["I(total**2)"]}} | SUM, "feed back"),
        ({}, {"predictors": {"works": ["wage"]}} | SKIP, "feed back"),
        ({}, {"predictors": {"a": ["home"]}, "cluster": "home"}, "part of the design"),
        ({}, {"predictors": {"a": ["scale(wage)"]}}, "cannot follow imputed values"),
        ({(104, "b"): np.nan}, {"applies_if": {"b": "a > 0"}} | SUM, "both wait.*row 104"),
        ({}, {"shift": {"z": 1}}, "would do nothing"),
        ({}, {"shift": {"total": 1}} | SUM, "derived, so it takes no"),
        ({}, {"method": "mvn"} | SKIP, "cannot honour applies_if"),
        ({}, {"categorical": "total"} | SUM, "derived, so it predicts as a number"),
        ({}, {"derived": {"d": "b - z"}, "transforms": {"d": "log"}}, "'d' is too small for log"),
        ({(103, "low"): 2}, SKIP | {"bounds": {"wage": ("low", "high")}}, "a bracket in.*row 103"),
        ({(104, "high"): 5}, {"bounds": {"high": (0, 1)}, "exclude": "low"}, "outside its bounds"),
        ({}, {"by": "works"}, "'wage' has 0 observed values where works is 0"),
    ],
)
def test_what_cannot_hold_is_refused(small, cells, options, message):
    for cell, value in cells.items():
        small.loc[cell] = value
    small = small if "bounds" in options else small.drop(columns=["low", "high"])
    with pytest.raises(sj.DataError, match=message):
        sj.multiple_impute(small, **options)


def test_what_the_rules_settle_is_deduced(small, uncompiled, tmp_path):
    table = small[["z", "works", "wage", "a", "b", "total"]].copy()
    table.loc[[101, 102], "works"] = np.nan
    table.loc[[106, 109], "total"] = np.nan
    table["wage"] = (10 * table["wage"]).round().fillna(-1).astype(int)
    derived = {"total": "a + b", "all": "total + wage", "is_rich": "wage > 20"}
    mi = sj.multiple_impute(table, m=2, derived=derived, missing={"wage": -1}, **SKIP)
    mi.save(tmp_path / "mi.nc")
    for filled in sj.load(tmp_path / "mi.nc").datasets:
        assert filled["works"].equals(small["works"])
        np.testing.assert_allclose(filled["a"], small["total"] - small["b"])
        assert filled["wage"].isna().equals(small["works"] == 0)  # its code has gone
        assert filled["is_rich"].isna().equals(small["works"] == 0)
        np.testing.assert_allclose(filled["all"], small["total"] + filled["wage"].fillna(0))
    assert mi.params["wage"] == pytest.approx(mi.long()["wage"].mean())
    assert mi.methods.loc["wage", "holes"] == 2


def test_a_total_reaches_through_a_missing_subtotal(small, uncompiled):
    table = small[["z", "a", "b", "total"]].assign(all=small["total"] + small["z"])
    table.loc[104:108, ["a", "total"]] = np.nan
    table.loc[107:108, "b"] = np.nan
    mi = sj.multiple_impute(table, m=2, derived={"all": "total + z", "total": "a + b"})
    np.testing.assert_allclose(mi.datasets[0]["total"], small["total"])
    np.testing.assert_allclose(mi.datasets[0][["a", "b"]].sum(axis=1), small["total"])


IDLE = r"in every row, so it does nothing in derived\['far'\]\. 'side' is 'left'"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"derived": {"since": "2024 - wage"}}, "'wage' counts as zero.*row 100"),
        ({"derived": {"since": "10 * wage - z"}}, "'wage' counts as zero.*row 100"),
        ({"derived": {"far": "side == 'rihgt'"}}, "false " + IDLE),
        ({"derived": {"far": "side != 'rihgt'"}}, "true " + IDLE),
        ({"derived": {"far": "side.isin(['rihgt'])"}}, "false " + IDLE),
        ({"method": {"kids": "poisson"}}, "'kids' has .* times the variance"),
        ({"household": "flat", "cluster": "block"}, "more than one cluster.*row 120"),
        ({"shift": {"debt": 500}}, "chosen for its skew"),
    ],
)
def test_what_was_hardly_meant_is_doubted(small, uncompiled, options, message):
    rng, rows = np.random.default_rng(0), np.arange(60)
    table = small[["z", "works", "wage"]].assign(flat=rows % 20 // 2, block=rows // 20)
    table["side"] = np.where(rows % 2, "left", "right")
    table["kids"] = np.where(rows < 5, np.nan, rng.negative_binomial(1, 0.1, 60))
    table["debt"] = np.where(rows < 5, np.nan, np.exp(2 * rng.normal(size=60)))
    with pytest.warns(sj.SurveyWarning, match=message):
        sj.multiple_impute(table, m=2, **SKIP, **options)


def test_what_the_rules_leave_out_is_noted(small, uncompiled):
    table = small[["z", "works", "wage", "a"]].assign(most=9.0)
    derived = {"all": "wage + a", "gap": "log(a - 1)"}
    mi = sj.multiple_impute(table, m=2, derived=derived, bounds={"a": (0, "most")}, **SKIP)
    summary = " ".join(mi.summary().split())
    for words in ("'wage' counts as zero", "log(a - 1) is undefined", "'most' are neither imputed"):
        assert words in summary


def test_a_wide_table_keeps_its_best_predictors(monkeypatch):
    rng, schemes = np.random.default_rng(0), []
    table = pd.DataFrame(rng.normal(size=(80, 100))).add_prefix("x").assign(hhid=np.arange(80))
    table["y"] = (table["x70"] + 0.3 * rng.normal(size=80)).mask(table.index < 20)

    def spy(scheme, settings):
        schemes.append(scheme)
        return without_sweeps(scheme, settings)

    monkeypatch.setattr(imputing, "run_imputations", spy)
    mi = sj.multiple_impute(table, m=2)
    chosen = schemes[0].logic.program.evaluate(schemes[0].plans[0].step.predictors[1:])
    assert np.corrcoef(table["x70"], chosen)[0, 1:].max() == pytest.approx(1)
    assert mi.methods.loc["y", "predictors"] == f"best {len(chosen)}" == "best 20"
    assert "'hhid' looks like an id" in mi.summary()
