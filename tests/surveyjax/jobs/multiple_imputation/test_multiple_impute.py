import dataclasses
import re

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import samplers
import surveyjax as sj
from samplers import runner, sweep_batches
from tests.lowering import assert_gpu_ready, spy_on

pytestmark = pytest.mark.usefixtures("brief_chains")

ROWS = 400


@pytest.fixture(scope="module")
def survey():
    """Every kind of column, on a repeated and unsorted index."""
    table = sj.simulate_workers(rows=ROWS, holes=True).filter(regex="^(?!.*cost|mode)")
    rng = np.random.default_rng(0)
    table["age"] = table["age"].mask(rng.random(ROWS) < 0.1, -9).astype("int16")
    table["educ"], table["union"] = (
        table["educ"].astype("float32"),
        table["union"].astype("boolean"),
    )
    table["kids"], table["region"] = table["kids"].astype("Int64"), table["region"].astype(object)
    table["health"] = table["health"].cat.rename_categories([30, 20, 10]).cat.add_categories(5)
    return table.assign(
        family=2**60 + np.arange(ROWS) // 4,
        name=[f"{row:05}" for row in range(ROWS)],
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(ROWS), "D"),
        wave=np.where(rng.random(ROWS) < 0.1, np.nan, 3),
        note=np.where(rng.random(ROWS) < 0.1, np.nan, rng.random(ROWS)),
        weight=rng.uniform(1, 5, ROWS),
    ).set_axis(pd.Index(rng.integers(50, size=ROWS), name="key"))


OPTIONS = {"missing": {"age": [-9]}, "exclude": ["note", "family"], "transforms": {"wage": "log"}}


@pytest.fixture(scope="module")
def mi(survey):
    return sj.multiple_impute(survey, m=10, **OPTIONS)


@pytest.fixture
def pair():
    """Two correlated columns with holes and a complete one. Tests share its compiled sweep."""
    rng = np.random.default_rng(1)
    table = pd.DataFrame(
        rng.normal(size=(ROWS, 3)) + rng.normal(size=(ROWS, 1)), columns=list("abz")
    )
    table.loc[:99, "a"], table.loc[50:149, "b"] = np.nan, np.nan
    return table


def test_observed_values_types_and_the_index_come_back(mi, survey, tmp_path):
    mi.save(tmp_path / "mi.nc")
    loaded, holes = sj.load(tmp_path / "mi.nc"), survey.isna() | (survey.astype(object) == -9)
    assert len(mi.datasets) == 10
    for completed, reloaded in zip(mi.datasets, loaded.datasets, strict=True):
        pd.testing.assert_frame_equal(reloaded, completed)
        pd.testing.assert_series_equal(completed.dtypes, survey.dtypes)
        assert completed.index.identical(survey.index)
        assert completed.columns[completed.isna().any()].tolist() == ["note"]
        assert completed["age"].min() >= 20
        for name in survey:
            seen = ~holes[name].to_numpy(bool)
            pd.testing.assert_series_equal(completed[name][seen], survey[name][seen])
    assert not mi.datasets[0].equals(mi.datasets[1])
    assert loaded.summary() == mi.summary()


def test_methods_are_chosen_by_type_and_printed(mi):
    assert mi.methods["method"].to_dict() == {
        "age": "pmm",
        "educ": "pmm",
        "union": "binary",
        "kids": "pmm",
        "health": "ordered",
        "region": "unordered",
        "wave": "constant",
    }
    for words in ("unordered", "missing at random", "'name' looks like an id", "'day' holds date"):
        assert words in mi.summary()
    assert mi.params["educ"] == pytest.approx(mi.long()["educ"].astype(float).mean())
    assert mi.params["health[10]"] == pytest.approx((mi.long()["health"] == 10).mean())
    assert len(mi.plot().axes) == 6 * 4


@pytest.mark.parametrize("options", [{}, {"weights": "weight"}, {"cluster": "family"}])
def test_regress_is_statsmodels_pooled(mi, options):
    def peer(table):
        model = smf.wls(
            "np.log(wage) ~ region + educ", table, weights=table.get(options.get("weights"), 1)
        )
        if "cluster" in options:
            return model.fit(
                cov_type="cluster", cov_kwds={"groups": table["family"].factorize()[0]}
            )
        return model.fit(cov_type="HC1" if options else "nonrobust")

    ours, theirs = mi.regress("log(wage) ~ region + educ", **options), mi.analyse(peer)
    pd.testing.assert_frame_equal(ours.table(), theirs.table(), rtol=1e-5)
    assert ours.wald_test("region")["df1"] == 2


def test_analyse_takes_our_results_and_plain_numbers(mi):
    shares = mi.analyse(lambda table: sj.missing_summary(table, columns="note"))
    assert (shares.nobs, shares.mcse.item()) == (ROWS, 0)
    means = mi.analyse(lambda table: (table["kids"].mean(), table["kids"].var() / ROWS))
    assert means.bse.item() == pytest.approx(mi.bse["kids"])


def test_regress_doubts_what_the_imputation_did_not_know(mi):
    with pytest.warns(sj.AttenuationWarning, match="educ did not use note"):
        fit = mi.regress("wage ~ educ + I(educ**2) + note + I(2 * educ)")
    assert fit.dropped.sum() == mi.datasets[0]["note"].isna().sum()
    assert "know nothing of wage, I(educ ** 2)," in " ".join(fit.summary().split())
    assert "I(2 * educ) is a linear combination of educ" in fit.summary()
    with pytest.raises(sj.DataError, match="differ in whether the formula can be computed"):
        mi.regress("wage ~ log(kids)", nonpositive="drop")


@pytest.mark.parametrize("method", ["chained", "mvn"])
def test_the_sweep_is_gpu_ready_and_batches_no_lapack_on_a_cpu(survey, pair, method, monkeypatch):
    chunk, calls = runner.run_chunk, spy_on(monkeypatch, runner, "run_chunk", stop=True)
    every_method = OPTIONS | {"method": {"kids": "poisson", "educ": "normal"}}
    table, options = (pair, {"method": "mvn"}) if method == "mvn" else (survey, every_method)
    with pytest.raises(InterruptedError):
        sj.multiple_impute(table, **options)
    transition, *rest = calls[0]
    with jax.enable_x64(True):  # a factorisation with a leading axis of chains could deadlock a CPU
        factorised = re.findall(r"@lapack_\w+.*: \(tensor<(\w+)>", chunk.lower(*calls[0]).as_text())
    assert {shape.count("x") for shape in factorised} == {2}
    side_by_side = (samplers.Exact(transition.steps[0].draw.sweep),)
    assert_gpu_ready(chunk, dataclasses.replace(transition, steps=side_by_side), *rest)


@pytest.mark.parametrize("method", ["normal", "mvn"])
def test_chaining_recovers_what_complete_cases_lose(method):
    rng = np.random.default_rng(2)
    table = pd.DataFrame(
        rng.normal(size=(4000, 3)) + rng.normal(size=(4000, 1)), columns=list("aby")
    )
    truth = smf.ols("y ~ a + b", table).fit().params
    for name in "ab":
        table[name] = table[name].mask(rng.logistic(size=4000) < 1.5 * table["y"] - 1.3)
    fit = sj.multiple_impute(table, method=method).regress("y ~ a + b")
    assert (np.abs(fit.params - truth) < 3 * fit.bse * fit.fmi**0.5).all()
    assert (np.abs(smf.ols("y ~ a + b", table).fit().params - truth) > 3 * fit.bse).any()


def test_seeds_decide_the_draws_and_batches_and_units_do_not(pair, monkeypatch):
    first = sj.multiple_impute(pair, m=4, method="normal", burn_in=5).long()
    assert not first.equals(sj.multiple_impute(pair, m=4, method="normal", seed=1).long())
    monkeypatch.setitem(sweep_batches.BATCH_NUMBERS, "cpu", 4 * 4 * ROWS)
    rescaled = sj.multiple_impute(1e6 * pair + 1e8, m=7, method="normal", burn_in=5).long()
    pd.testing.assert_frame_equal((rescaled.loc[:4] - 1e8) / 1e6, first, atol=1e-8)


def test_spacing_takes_imputations_from_one_chain(pair):
    mi = sj.multiple_impute(pair, m=5, method="mvn", burn_in=30, spacing=20)
    later = sj.multiple_impute(pair, m=2, method="mvn", burn_in=70, spacing=40)
    pd.testing.assert_frame_equal(later.datasets[1], mi.datasets[4])


def test_slow_chains_run_longer_or_are_reported(pair):
    pair["b"] += 6 * pair["a"].fillna(0)
    pair.loc[:99, "b"], pair.loc[100:149, "a"] = np.nan, np.nan
    with pytest.warns(sj.ConvergenceWarning, match="NOT CONVERGED"):
        short = sj.multiple_impute(pair, m=20, method="normal", burn_in=5)
    assert not short.regress("z ~ a").converged
    longer = sj.multiple_impute(pair, m=20, method="normal")
    assert longer.converged
    assert "after 10 sweeps" not in longer.summary()


def test_collinear_columns_are_repaired_or_refused(pair):
    whole = pair.dropna().assign(total=lambda t: t["a"] + t["z"], twice=lambda t: 2 * t["z"])
    mi = sj.multiple_impute(whole.assign(a=whole["a"].mask(whole["a"] > 1)), m=4)
    pd.testing.assert_frame_equal(mi.datasets[0], whole, atol=1e-4)
    assert "twice is a linear combination of z" in mi.summary()
    with pytest.raises(sj.DataError, match=r"total is a linear combination of a, b.*exclude"):
        sj.multiple_impute(pair.assign(total=pair["a"] + pair["b"]))


def test_what_the_data_cannot_say_is_doubted(pair):
    pair["z"] = 1.0 * pair["a"].isna()
    with pytest.warns(sj.InferenceWarning, match="Where 'a' is observed, z is constant"):
        mi = sj.multiple_impute(pair, m=4, method="normal")
    assert mi.long()["a"].abs().max() < 8
    pair.loc[100:, "b"] = np.nan
    with pytest.raises(sj.DataError, match="'a' and 'b' are never observed in the same row"):
        sj.multiple_impute(pair, method="mvn")


def test_a_perfect_prediction_stays_finite_and_mostly_right(pair):
    table = pair[["z"]].assign(high=(pair["z"] > 0).astype(float).mask(pair["a"].isna()))
    completed = sj.multiple_impute(table, m=4).long()
    assert (completed["high"] == (completed["z"] > 0)).mean() > 0.98


def test_integer_types_are_rounded_and_numbers_in_text_stay_text(pair):
    table = pair.assign(
        a=(10 * pair["a"]).round().astype("Int8"), b=pair["b"].map(str).astype(object)
    )
    mi = sj.multiple_impute(table, m=4, method="normal", missing={"b": ["nan"]})
    assert mi.datasets[0].dtypes.equals(table.dtypes)
    assert mi.datasets[0]["b"].map(float).notna().all()
    assert "were rounded" in mi.summary()


@pytest.mark.parametrize("spelling", ["{:.0f}", "{:.2f}"])
def test_imputed_numbers_in_text_are_spelt_like_the_observed_ones(pair, spelling):
    text = (pair["b"].round().clip(-2, 2) + 3).map(spelling.format, na_action="ignore")
    mi = sj.multiple_impute(pair.assign(b=text), m=4, method={"b": "pmm"}, shift={"b": 1})
    new = set(mi.datasets[0]["b"]) - set(text.dropna())
    assert new <= {"6"}


def test_a_complete_table_comes_back_as_it_is():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 2)), columns=[1990, 1991])
    mi = sj.multiple_impute(table, m=2)
    pd.testing.assert_frame_equal(mi.datasets[-1], table)
    assert "No modelled column has holes" in mi.summary()
    assert mi.regress("`1991` ~ `1990`").df.iloc[0] == pytest.approx(29 / 31 * 28)


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"c": np.nan}, {}, r"'c' has no observed value.*exclude=\['c'\]"),
        ({"c": [None, *(f"id{row}" for row in range(ROWS - 1))]}, {}, "'c' looks like an id"),
        ({"c": ["refused", *map(str, range(ROWS - 1))]}, {}, "text such as 'refused'"),
        ({"c": [1, 2, 3] + [None] * (ROWS - 3)}, {"exclude": "a"}, "3 observed values, too few"),
        ({"c": [np.inf, *range(ROWS - 1)]}, {}, "'c' is infinite in 1 of"),
        ({"c": [*"xyz", None] * 100}, {"method": "mvn"}, "'mvn' cannot impute"),
        ({"c": [*"xyz", None] * 100}, {"method": {"c": "ordered"}}, "order is unknown"),
        ({"c": [*"xyz", None] * 100}, {"method": {"c": "binary"}}, "3 categories"),
        ({"c": [*"xyz", None] * 100}, {"bounds": {"c": (0, 1)}}, "take no transform or bounds"),
        ({}, {"categorical": "a"}, "300 categories"),
        ({}, {"transforms": {"a": "log"}}, "'a' is too small for log in"),
        ({}, {"transforms": {"a": "cube"}}, "must be one of"),
        ({}, {"bounds": {"a": (0, None)}}, "outside its bounds"),
        ({}, {"bounds": {"a": 0}}, "must be a pair"),
        ({}, {"method": "poisson"}, "not a count"),
        ({}, {"method": {"aa": "pmm"}}, "Did you mean 'a'"),
        ({}, {"method": "normal", "donors": 3}, "donors is an option"),
        ({}, {"exclude": "a", "bounds": {"a": (-9, 9)}}, "left out"),
        ({}, {"weights": "a"}, "weights are not imputed"),
        ({}, {"m": 1}, "at least 2"),
        ({}, {"device": "abacus"}, "device"),
    ],
)
def test_bad_input_is_refused(pair, columns, options, message):
    with pytest.raises(sj.DataError, match=message):
        sj.multiple_impute(pair.assign(**columns), **options)


@pytest.fixture
def coded():
    rng = np.random.default_rng(1)
    state = rng.integers(12, size=ROWS)
    y = (state % 2 + rng.normal(size=ROWS)).round(3)
    table = pd.DataFrame({"state": state, "x": rng.integers(20, 60, ROWS), "y": y})
    return table.assign(y=table["y"].mask(rng.random(ROWS) < 0.3))


def test_categories_that_were_modelled_as_a_number_are_doubted(coded):
    with pytest.warns(sj.AttenuationWarning, match=r"categorical=\['state'\]"):
        sj.multiple_impute(coded, m=3).regress("y ~ C(state)")
    mi = sj.multiple_impute(coded, m=3, categorical="STATE")
    assert "know nothing" not in mi.regress("Y ~ C(state) + X").summary()
    assert "know nothing of log(x)" in " ".join(mi.regress("y ~ log(x)").summary().split())
    assert list(mi.datasets[0]) == list(coded)


def test_columns_that_complete_ones_determine_come_back_exact(coded):
    truth = coded.assign(south=1.0 * (coded["state"] < 5), later=coded["x"] + 6.0)
    holed = truth.assign(
        **{name: truth[name].mask(truth.index % 3 == 0) for name in truth.iloc[:, 3:]}
    )
    for table in sj.multiple_impute(holed, m=3, categorical="state").datasets:
        pd.testing.assert_frame_equal(table.iloc[:, 3:], truth.iloc[:, 3:], check_exact=True)


def test_analyses_leave_out_the_codes_of_excluded_columns_and_count_lost_rows(coded):
    table = coded.assign(x=coded["x"].mask(coded.index < 50, -9), psu=coded.index.to_series()[30:])
    mi = sj.multiple_impute(table, m=3, exclude="x", missing={"x": [-9]}, cluster="psu")
    assert mi.datasets[0]["x"].min() == -9
    assert mi.analyse(lambda each: smf.ols("y ~ x", each).fit()).nobs == ROWS - 50
    assert "30 rows are imputed, but not in the pooled means" in " ".join(mi.summary().split())
    assert sj.pool([mi.regress("y ~ state")] * 2).dropped.sum() == 30


def test_categories_may_look_like_numbers(coded):
    table = coded.assign(
        kids=np.resize(["1", "2", "3+"], ROWS), tax=np.resize(["10%", "20%"], ROWS)
    )
    assert sj.multiple_impute(table, m=2, categorical="kids").datasets[0].notna().all(axis=None)


@pytest.mark.parametrize("dtype", ["UInt8", "Int8", "UInt64", "uint8"])
def test_a_narrow_integer_type_changes_no_imputation(dtype):
    rng = np.random.default_rng(0)
    x = rng.normal(size=300)
    hours = pd.Series((60 + 60 * x + rng.normal(0, 30, 300)).clip(0, 126).round().astype(int))
    hours[:100] = 127
    narrow, wide = (
        sj.multiple_impute(
            pd.DataFrame({"x": x, "hours": hours.astype(kind)}),
            m=3,
            method="normal",
            missing={"hours": 127},
        )
        for kind in (dtype, "Int64")
    )
    assert narrow.long()["hours"].tolist() == wide.long()["hours"].tolist()
    assert narrow.long()["hours"].min() < 0
    assert narrow.params.equals(wide.params)
