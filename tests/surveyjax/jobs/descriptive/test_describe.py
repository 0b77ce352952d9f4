"""`describe`: groups, differences, design effects, bad input, devices, and the result's uses."""

import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import pyplot

import surveyjax as sj
from estimators import totals
from estimators.design import SurveyDesign
from estimators.group_units import units_by_group
from estimators.replicates import Replicates
from estimators.sandwich import Clusters
from estimators.strata import Strata
from samplers import devices, routes
from surveyjax.results.descriptive import description
from tests.lowering import assert_gpu_ready, spy_on
from tests.surveyjax.jobs.descriptive.references import DESIGNS, sample_for

NESTED, FAY = DESIGNS["nested"], DESIGNS["fay"]
DATA = sample_for(FAY)


def test_without_a_design_a_mean_has_the_textbook_error():
    fit = sj.describe(DATA, "income + I(age > 50) + C(sex)")
    columns = [DATA.income, DATA.age > 50, DATA.sex == 1, DATA.sex == 2]
    assert list(fit.params.index) == ["income", "I(age > 50)", "C(sex)[1]", "C(sex)[2]"]
    np.testing.assert_allclose(fit.params, np.mean(columns, axis=1))
    np.testing.assert_allclose(fit.cov_params(), np.cov(columns) / len(DATA))
    np.testing.assert_allclose(fit.deff, 1)


def test_a_gap_in_one_variable_drops_the_row_from_all():
    fit = sj.describe(DATA, "income + spending")
    assert fit.params["income"] == pytest.approx(DATA.income[DATA.spending.notna()].mean())
    assert (fit.nobs, fit.dropped.to_dict()) == (len(DATA) - 3, {"data: empty 'spending'": 3})


@pytest.mark.parametrize("design", [NESTED, FAY])
@pytest.mark.parametrize("options", [{}, {"statistic": "total"}, {"over": "age"}])
def test_a_group_is_a_subpopulation(design, options):
    grouped = sj.describe(DATA, "income", by="tenure", design=design, **options)
    alone = sj.describe(DATA, "income", subpopulation="tenure == 'own'", design=design, **options)
    figures = ["estimate", "se", "deff"]
    np.testing.assert_allclose(grouped.table()[figures].iloc[1], alone.table()[figures].iloc[0])
    owners = DATA[DATA.tenure == "own"]
    assert grouped.sizes.loc["own"].tolist() == pytest.approx([len(owners), owners.w.sum()])


@given(st.integers(0, 10**6), st.integers(2, 5), st.booleans())
def test_the_covariance_by_group_is_that_of_a_column_for_each(seed, count, adjusted):
    rng = np.random.default_rng(seed)
    strata = Strata.of(np.repeat([0, 1, 2], [4, 1, 3]), 0.2, "adjust" if adjusted else "average")
    design = SurveyDesign(np.ones(30), Clusters(rng.integers(8, size=30), 8), strata)
    influence, codes = rng.normal(1, size=(30, 2)), rng.integers(count, size=30)
    wide = np.hstack([influence * (codes == group)[:, None] for group in range(count)])
    found = totals.covariance_by_group(influence, codes, count, design)
    np.testing.assert_allclose(found, design.covariance(wide), atol=1e-10)


def test_totals_that_the_design_fixes_have_no_error():
    data = DATA.assign(one=1, w=0.7 + DATA.stratum / 3, part=DATA.stratum > 3)
    fit = sj.describe(data, "one", statistic="total", by="part", design=DESIGNS["strata"])
    assert fit.bse.tolist() == [0, 0]


@pytest.mark.parametrize("design", [sj.Design("w"), sj.Design("w", replicates="r*", fay=0.5)])
def test_many_groups_need_no_column_for_each(design):
    rng, rows, count = np.random.default_rng(0), 40_000, 500
    data = pd.DataFrame({f"r{n}": 0.5 + rng.integers(2, size=rows) for n in range(8)})
    data = data.assign(w=1.0, y=rng.normal(size=rows), g=np.arange(rows) % count)
    sj.describe(data.head(1000).assign(g=data.g % 2), "y", by="g", design=design)  # its imports
    tracemalloc.start()
    fit = sj.describe(data, "y", by="g", design=design)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * rows * count / 5
    np.testing.assert_allclose(fit.params, data.groupby("g").y.mean())


def test_differences_are_contrasts_of_the_groups():
    options = {"by": ["tenure", "sex"], "design": NESTED}
    data = pd.concat([DATA, DATA.assign(income=DATA.income**0.9)], ignore_index=True)
    levels = sj.describe(data, "income", **options)
    within = sj.describe(data, "income", against={"sex": 1}, **options)
    kinds = ["free", "own", "rent"]
    expected = levels.contrast({f"income[{k},2]": f"income[{k},2] - income[{k},1]" for k in kinds})
    pd.testing.assert_frame_equal(within.table().drop(columns="deff"), expected.table())
    pd.testing.assert_frame_equal(within.cov_params(), expected.cov_params())
    assert within.by_group().index.tolist() == [(kind, 2, "income") for kind in kinds]
    assert len(sj.describe(data, "income", against=["own", 1], **options).params) == 5


def test_equal_shares_are_tested_without_the_one_that_follows():
    gaps = sj.describe(DATA, "tenure", by="sex", against=1, design=NESTED)
    pd.testing.assert_series_equal(
        gaps.wald_test(), gaps.wald_test(["tenure[own]", "tenure[rent]"])
    )
    shares = sj.describe(DATA, "tenure", design=NESTED)
    assert shares.contrast("tenure[free] + tenure[own] + tenure[rent]").bse.item() == 0
    with pytest.raises(sj.DataError, match="singular covariance"):
        shares.wald_test()  # they cannot all be zero


def test_weights_that_count_no_population_give_effects_with_replacement():
    counted = sj.describe(DATA, "income", by="sex", design=NESTED)
    scaled = DATA.assign(w=DATA.w / DATA.w.mean())
    fit = sj.describe(scaled, "income", by="sex", design=NESTED)
    unsampled = 1 - counted.sizes.rows / counted.sizes.population
    np.testing.assert_allclose(fit.deff, counted.deff * unsampled.to_numpy())
    assert "with replacement" in fit.summary()
    assert "without replacement" in counted.summary()
    total = sj.describe(scaled, "income", statistic="total", design=NESTED)
    assert "totals are of the sample" in total.summary()


@pytest.mark.parametrize("design", [NESTED, FAY])
@pytest.mark.parametrize("job", [sj.describe, partial(sj.inequality, statistics="mean")])
def test_a_group_in_few_clusters_is_named(job, design):
    with pytest.warns(sj.InferenceWarning, match="10 clusters.*narrow: True"):
        job(DATA.assign(g=DATA.stratum == 6), "income", by="g", design=design)
    with pytest.warns(sj.InferenceWarning, match="sample in use has fewer than 10 clusters"):
        job(DATA, "income", subpopulation="stratum == 6", design=FAY)


@pytest.mark.filterwarnings("ignore:.*fewer than 30 rows", "ignore:.*give no estimate")
@pytest.mark.parametrize("design", [NESTED, FAY])
def test_a_group_in_one_cluster_has_no_error(design, tmp_path):
    data = DATA.assign(g=DATA.sex.mask(DATA.psu == 1, 0))
    describe = partial(sj.describe, variables="income", by="g", design=design)
    with pytest.warns(sj.InferenceWarning, match="only one cluster or row in 0"):
        fit, gaps, pooled = describe(data), describe(data, against=0), describe([data, data])
    with pytest.warns(sj.InferenceWarning, match="only one cluster or row in 0"):
        table = sj.inequality(data, "income", by="g", statistics="mean", design=design)
    assert fit.bse.isna().tolist() == pooled.bse.isna().tolist() == [True, False, False]
    np.testing.assert_allclose(table["se"], fit.bse)
    assert gaps.table()[["se", "p", "lower"]].isna().all(axis=None)
    assert describe(data, statistic="total").bse.min() > 0
    both = fit.contrast(["income[0] - income[1]", "income[2] - income[1]"])
    assert both.bse.isna().tolist() == [True, False]
    assert fit.wald_test("income[2] = income[1]")["p"] == pytest.approx(both.table().p.iloc[1])
    with pytest.raises(sj.DataError, match=r"no standard error for income\[0\]"):
        pooled.wald_test("income")
    fit.save(tmp_path / "fit.nc")
    assert sj.load(tmp_path / "fit.nc").summary() == fit.summary()


@given(st.integers(0, 10**6), st.booleans())
def test_units_are_counted_beyond_the_probe(seed, is_replicated):
    rng = np.random.default_rng(seed)
    codes, units = rng.choice(4, 2000, p=[0.3, 0.6, 0.095, 0.005]) - 1, rng.geometric(0.5, 2000)
    design = SurveyDesign(np.ones(2000), Clusters(units, 99))
    if is_replicated:
        ratios = rng.random((5, 99))[:, units]
        design = SurveyDesign(np.ones(2000), replicates=Replicates(ratios, np.ones(5)))
    expected = [min(len(set(units[codes == group])), 9) for group in range(3)]
    assert units_by_group(codes, 3, design, 9).tolist() == expected


def test_a_labelled_group_is_named_by_its_label_or_its_code(tmp_path):
    path = tmp_path / "labelled.dta"
    DATA.to_stata(path, write_index=False, value_labels={"sex": {1: "man", 2: "woman"}})
    gap = DATA.groupby("sex").income.mean().diff()[2]
    for against in (1, "man"):
        found = sj.describe(path, "income", by="sex", against=against).params
        assert found.to_dict() == {"income[woman]": pytest.approx(gap)}


def test_a_large_total_is_printed_in_full():
    total = sj.describe(pd.DataFrame({"y": [705_541_828_000, 78]}), "y", statistic="total")
    assert "705,541,828,078 " in total.summary()


def test_unequal_sampling_fractions_without_weights_are_doubted():
    design = sj.Design(strata="stratum", cluster="psu", fpc="count")
    with pytest.warns(sj.InferenceWarning, match="sampled at different rates"):
        sj.describe(DATA, "income", design=design)


@pytest.mark.filterwarnings("ignore:.*fewer than 10 clusters")
@pytest.mark.parametrize("mse", [True, False])
def test_a_replicate_without_a_group_is_left_out_of_that_error_alone(mse):
    design = sj.Design("w", replicates="brr_*", method="brr", mse=mse)
    data = sample_for(design).assign(g=lambda d: (d.stratum.isin([5, 6])) & (d.half == 1))
    with pytest.warns(sj.InferenceWarning, match=r"2 of the 8 replicates .* of income\[True\],"):
        fit = sj.describe(data, "income", by="g", design=design)
    for group, rows in data.groupby("g"):
        weights = rows.filter(like="brr_")
        means = (weights.mul(rows.income, axis=0).sum() / weights.sum()).dropna()
        centre = np.average(rows.income, weights=rows.w) if mse else means.mean()
        assert fit.bse[f"income[{group}]"] ** 2 == pytest.approx(((means - centre) ** 2).sum() / 8)


def test_an_empty_replicate_weight_matters_only_in_rows_that_are_used():
    data = DATA.assign(fay_3=DATA.fay_3.mask(DATA.index == DATA.age.idxmin()))
    with pytest.raises(sj.DataError, match="'fay_3' is empty or infinite in 1 of"):
        sj.describe(data, "income", design=FAY)
    found, whole = (
        sj.describe(table, "income", subpopulation="age > 30", design=FAY) for table in (data, DATA)
    )
    assert found.bse.item() == whole.bse.item()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"statistic": "median"}, "statistic must be one of"),
        ({"statistic": "total", "over": "age"}, "ratio of totals"),
        ({"variables": "1"}, "must name something"),
        ({"over": "tenure"}, "'tenure' must hold numbers"),
        ({"over": "I(sex - 1)", "by": "sex"}, r"no income/I\(sex - 1\)\[1\].*sums to zero"),
        ({"against": 1}, "Pass by too"),
        ({"against": 3, "by": "sex"}, "no such group"),
        ({"against": 1, "by": "sex", "subpopulation": "sex == 1"}, "No other group"),
        ({"variables": "C(age)", "by": "income"}, "one covariance may have"),
        ({"variables": "log(age - 20)"}, 'nonpositive="drop"'),
        ({"weights": "age", "design": NESTED}, "contradicts"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(sj.DataError, match=message):
        sj.describe(DATA, **{"variables": "income"} | options)


def test_blocks_of_rows_and_the_gpus_route_change_nothing(monkeypatch):
    def covariance():
        options = {"by": "sex", "subpopulation": "age > 30", "design": FAY}
        return sj.describe(DATA, "income + tenure", **options).cov_params()

    expected, jitted = covariance(), description._replicate_sums.compiled
    monkeypatch.setattr(totals, "BLOCK_CELLS", 8 * 7)
    pd.testing.assert_frame_equal(covariance(), expected, rtol=1e-9)
    monkeypatch.setattr(routes, "memory_budget", lambda: 20_000)
    calls = spy_on(monkeypatch, description._replicate_sums, "compiled")
    with devices.as_on_gpu():
        pd.testing.assert_frame_equal(covariance(), expected, rtol=1e-9)
    assert_gpu_ready(jitted, *calls[0])


def test_the_result_is_saved_written_and_plotted(tmp_path):
    fit = sj.describe(DATA, "income + spending", by="tenure", design=NESTED)
    fit.save(tmp_path / "means.nc")
    assert sj.load(tmp_path / "means.nc").summary() == fit.summary()
    fit.write(tmp_path / "means.csv")
    np.testing.assert_allclose(pd.read_csv(tmp_path / "means.csv").deff, fit.deff)
    figure = fit.plot()
    assert [axes.get_title("left") for axes in figure.axes] == ["income", "spending"]
    np.testing.assert_allclose(figure.axes[1].lines[0].get_xdata(), fit.params.iloc[1::2])
    pyplot.close(figure)
