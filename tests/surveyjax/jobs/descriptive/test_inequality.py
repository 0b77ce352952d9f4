"""`sj.inequality` against R's survey, repeated samples and hand calculations."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import surveyjax as sj
from samplers import devices, routes
from surveyjax.results.descriptive import inequality_errors
from tests.lowering import assert_gpu_ready, spy_on

REFERENCES = Path(__file__).parents[3] / "references" / "inequality"
ANSWERS = pd.read_csv(REFERENCES / "answers.csv", index_col=["case", "statistic"])
STRATIFIED = sj.Design(weights="weight", strata="stratum", cluster="psu")
FAY = sj.Design(weights="weight", replicates="fay*", method="fay", fay=0.5)
PEOPLE = {"persons": "size", "counted": "children"}
CHANGE = {"by": "year", "against": 1980}
PART = "(stratum < 12) & (year == 1990) & ((stratum > 1) | (psu == 2))"


@pytest.fixture
def data():
    return pd.read_csv(REFERENCES / "data.csv")


def with_jackknife(data):
    columns = {
        f"jack{stratum}_{psu}": np.where(data["stratum"] == stratum, 2.0 * (data["psu"] != psu), 1)
        for stratum in data["stratum"].unique()
        for psu in (1, 2)
    }
    design = sj.Design("weight", replicates="jack*", method="jkn", combined_weights=False)
    return data.assign(**columns), design


def with_whole_fay(data):
    return data.assign(**data.filter(like="fay").mul(data["weight"], axis=0))


def lognormal(rows, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame({"income": rng.lognormal(7, 0.6, rows), "group": np.arange(rows) % 2})


@pytest.mark.parametrize(
    ("case", "df", "options"),
    [
        ("whole", 15, {"design": STRATIFIED, "line": "line"}),
        ("subpopulation", 10, {"design": STRATIFIED, "line": "line", "subpopulation": PART}),
        ("change", 15, {"design": STRATIFIED, "line": "line", **CHANGE}),
        ("fay", 15, {"design": FAY, "relative_line": 0.6, **CHANGE}),
        ("fay by year", 15, {"design": FAY, "relative_line": 0.6, "line_by": "year", **CHANGE}),
    ],
)
def test_estimates_and_errors_are_those_of_r(data, case, df, options):
    expected = ANSWERS.loc[case]
    names = list(expected.index)
    table = sj.inequality(with_whole_fay(data), "income", statistics=names, **PEOPLE, **options)
    np.testing.assert_allclose(table[["estimate", "se"]], expected, rtol=1e-8)
    assert table.df == df
    first = table.iloc[0]
    margin = table.unseen[0, 1] + stats.t.ppf(0.975, df) * np.hypot(first["se"], table.unseen[0, 1])
    assert first["upper"] == pytest.approx(first["estimate"] + margin)


def test_a_jackknife_refits_all_but_what_rests_on_a_quantile(data):
    data, design = with_jackknife(data)
    expected = ANSWERS.loc["jackknife"]
    options = {"statistics": list(expected.index), "relative_line": 0.6, **PEOPLE, **CHANGE}
    table = sj.inequality(data, "income", design=design, **options)
    linearised = sj.inequality(data, "income", design=STRATIFIED, **options)
    np.testing.assert_allclose(table["estimate"], expected["estimate"], rtol=1e-8)
    np.testing.assert_allclose(table["se"], [*expected["se"][:2], *linearised["se"][2:]], rtol=1e-8)
    assert "errors of p25, p90/p10, share_below, poverty_gap apply" in " ".join(table.notes)


def test_the_gini_of_recs(shared_data):
    design = sj.Design(weights="NWEIGHT", replicates="BRRWT*", method="fay", fay=0.5)
    table = sj.inequality(shared_data / "recs-2015/recs2015.csv.gz", "TOTALDOL", design=design)
    np.testing.assert_allclose(table.loc["mean"][:2], [1859.397, 15.59328], rtol=1e-6)
    assert table.loc["gini", "estimate"] == pytest.approx(0.2838933, abs=5e-8)
    assert table.loc["gini", "se"] == pytest.approx(0.00392, abs=5e-6)


def test_the_difference_in_means_of_enigh(shared_data):
    design = sj.Design(weights="factor", strata="est_dis", cluster="upm")
    options = {"by": "sexo", "against": 1, "statistics": "mean", "design": design}
    table = sj.inequality(shared_data / "enigh/enigh2010.csv.gz", "gasmon", **options)
    np.testing.assert_allclose(table.iloc[0, :2], [-4571.615, 444.2995], rtol=1e-6)
    assert table.df == 3542


def test_linearised_errors_agree_with_replicated_ones():
    rows, count = 20_000, 400
    data = lognormal(rows).assign(weight=1.0, year=np.arange(rows) // 2 % 3)
    data["income"] *= 1 + data["year"] + 0.3 * data["group"]
    draws = pd.DataFrame(np.random.default_rng(1).exponential(size=(rows, count))).add_prefix("b")
    design = sj.Design("weight", replicates="b*", method="bootstrap")
    names = ["gini", "top10", "poverty_gap", "share_below", "p25", "p50", "p90/p10"]
    options = {"statistics": names, "relative_line": 0.8, "line_by": "year", "by": "group"}
    replicated = sj.inequality(data.join(draws), "income", design=design, **options)["se"]
    ratios = (replicated / sj.inequality(data, "income", **options)["se"]).unstack()
    noise = 3.5 / np.sqrt(2 * count)
    np.testing.assert_allclose(ratios[names[:4]], 1, atol=noise)
    # A quantile's replicated error has noise of its own, of the order of n^(-1/4).
    np.testing.assert_allclose(ratios[names[4:]], 1, atol=noise + (rows / 2) ** -0.25)


def test_a_relative_lines_own_error_is_that_of_repeated_samples():
    """Near the median, the line's moves cancel most of the rate's error."""
    logs = np.random.default_rng(2).normal(7, 0.6, (1500, 2000))
    below = logs < np.log(0.9) + np.median(logs, axis=1, keepdims=True)
    change = below[:, 1::2].mean(axis=1) - below[:, ::2].mean(axis=1)
    data, options = lognormal(2000), {"statistics": "share_below", "relative_line": 0.9}
    errors = [
        sj.inequality(data, "income", **options)["se"].item(),
        sj.inequality(data, "income", by="group", against=0, **options)["se"].item(),
    ]
    np.testing.assert_allclose(errors, [below.mean(axis=1).std(), change.std()], rtol=0.1)


def test_those_who_are_not_counted_still_set_the_line(data):
    line = 0.6 * np.median(np.repeat(data["income"], data["size"]))
    poor, options = data["income"] < line, {"statistics": "share_below", "relative_line": 0.6}
    expected = np.average(poor, weights=data["children"])
    for part in (None, "children > 0"):
        table = sj.inequality(data, "income", subpopulation=part, **PEOPLE, **options)
        assert table["estimate"].item() == pytest.approx(expected)
    options |= {"design": STRATIFIED, "persons": "size"}
    part = sj.inequality(data, "income", subpopulation="year == 1990", **options)
    np.testing.assert_allclose(part, sj.inequality(data, "income", by="year", **options).loc[1990])
    assert "outside the subpopulation count in it" in " ".join(part.notes)


def test_each_listed_line_has_rows_of_its_own(data):
    table = sj.inequality(data, "income", statistics="poverty_gap", line=[600, "I(2 * line)"])
    assert list(table.index) == ["poverty_gap[600]", "poverty_gap[I(2 * line)]"]
    gaps = [(1 - data["income"] / line).clip(0).mean() for line in (600, 2 * data["line"])]
    np.testing.assert_allclose(table["estimate"], gaps)
    table = sj.inequality(data, "income", statistics="share_below", relative_line=[0.5, 0.7])
    poor = data["income"] < 0.7 * data["income"].median()
    assert table.loc["share_below[70%]", "estimate"] == pytest.approx(poor.mean())


def test_with_several_columns_against_is_one_group_or_one_within_each(data):
    options = {"by": ["psu", "year"], "statistics": "mean"}
    means = data.groupby(options["by"])["income"].mean()
    one = sj.inequality(data, "income", against=[2, "1980"], **options)
    np.testing.assert_allclose(one["estimate"], (means - means[2, 1980]).drop((2, 1980)))
    within = sj.inequality(data, "income", against={"year": 1980}, **options)
    assert list(within.index) == [(1, 1990, "mean"), (2, 1990, "mean")]
    np.testing.assert_allclose(within["estimate"], means[:, 1990] - means[:, 1980])
    data["date"] = pd.to_datetime(data["year"].astype(str), format="%Y")
    dated = sj.inequality(data, "income", by=["psu", "date"], against={"date": "1980-01-01"})
    np.testing.assert_allclose(dated.xs("mean", level="statistic"), within)
    with pytest.warns(sj.InferenceWarning, match="none to be compared with .* left out: 2 1990"):
        sj.inequality(
            data.query("psu == 1 or year > 1980"), "income", against={"year": 1980}, **options
        )


def test_a_logged_variable_has_its_poverty_and_gini_in_levels(data):
    logs, levels = (sj.inequality(data, term, line=600) for term in ("log(income)", "income"))
    assert logs["scale"].tolist() == ["logs"] * 5 + ["levels"] * 5
    assert logs.loc["mean", "estimate"] == pytest.approx(np.log(data["income"]).mean())
    np.testing.assert_allclose(logs.iloc[6:, :4], levels.iloc[6:])


def test_rows_that_lack_something_are_counted_and_stay_in_the_design(data):
    options = {"line": "line", "by": "year", "design": STRATIFIED, "nonpositive": "drop", **PEOPLE}
    expected = sj.inequality(data.reset_index(), "income", subpopulation="index > 11", **options)
    for row, name in enumerate(["income", "size", "children", "line", "year"]):
        data[name] = data[name].mask(data.index // 2 == row)
    data.loc[10:11, "income"] = [-9, 0]
    table = sj.inequality(data, "income", missing={"income": [-9]}, **options)
    np.testing.assert_allclose(table, expected)
    lost = [int(note.split()[2]) for note in table.notes if note.startswith("Rows dropped")]
    assert sorted(lost) == [1, 2, 2, 2, 2, 3]


def change(data, rows, **values):
    for name, value in values.items():
        data.loc[data.eval(rows), name] = value
    return data


@pytest.mark.parametrize(
    ("rows", "values", "options", "doubt"),
    [
        ("index < 2", {"income": -5.5}, {}, "2 values are negative.*theil undefined.*gini outside"),
        ("index < 1", {"income": 0}, {"statistics": "mld"}, "1 are zero, which leaves mld undef"),
        ("index < 15", {"income": 600}, {"line": 600}, "5.0% of the weight is exactly on the line"),
        ("800 < income < 1600", {"income": 1200}, {}, "tied at p50|error is zero for p50"),
        ("index < 0", {}, {"line": 6.5}, "outside all values|zero for share_below, poverty_gap"),
        ("index < 0", {}, {"statistics": ["top1", "p99.9"]}, "tail for top1, p99.9|zero for p99.9"),
        ("year == 1980", {"children": 0}, {"line": 600, "by": "year", **PEOPLE}, "row in 1980"),
    ],
)
def test_doubts_are_voiced_and_kept(data, rows, values, options, doubt):
    with pytest.warns(sj.InferenceWarning, match=doubt) as caught:
        table = sj.inequality(change(data, rows, **values), "income", **options)
    assert len(caught) == 1 + doubt.count("|")
    assert all(f"Warning: {each.message}" in table.notes for each in caught)


def test_a_heavy_tail_is_noted():
    pareto = pd.DataFrame({"income": (np.arange(1, 20_001) / 20_000) ** -0.5})
    assert "Pareto index 2.0" in " ".join(sj.inequality(pareto, "income").notes)
    assert "Pareto" not in " ".join(sj.inequality(lognormal(20_000), "income").notes)


def test_a_group_in_one_cluster_has_no_error(data):
    data["town"] = (data.index < 10) + 2 * (data.index >= 260)
    with pytest.warns(sj.InferenceWarning) as caught:
        table = sj.inequality(data, "income", by="town", statistics="gini", design=STRATIFIED)
    assert table["se"].isna().tolist() == [False, True, False]
    for each, words in zip(
        caught, ["30 rows", "10 clusters", "one cluster or row in 1"], strict=True
    ):
        assert words in str(each.message)


def test_a_replicate_without_a_group_falls_back_on_its_influence(data):
    data, design = with_jackknife(change(data, "index >= 10 and year == 1980", children=0))
    options = {"line": 900, "statistics": ["mean", "share_below"], "by": "year", **PEOPLE}
    with pytest.warns(sj.InferenceWarning, match="share_below undefined in 1980|zero for 1980 sh"):
        table = sj.inequality(data, "income", design=design, **options)
    assert table["se"].notna().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"statistics": "ginni"}, "Did you mean 'gini'"),
        ({"statistics": []}, "must be names"),
        ({"statistics": "p100"}, "percentage in p100 must be a number above 0 and below 100"),
        ({"statistics": "atkinson0"}, "aversion in atkinson0"),
        ({"statistics": "poverty_gap"}, "poverty_gap needs a poverty line"),
        ({"statistics": "gini", "line": 5}, "line applies to share_below"),
        ({"counted": "children"}, "counted applies to share_below"),
        ({"line": 0}, "line must be a number above 0"),
        ({"line": []}, "empty list"),
        ({"line": "children"}, "line='children' is zero or negative in"),
        ({"line": 5, "relative_line": 0.5}, "not both"),
        ({"relative_line": 60}, "below 2"),
        ({"line": 5, "line_by": "year"}, "line_by says whose median"),
        ({"line": 5, "counted": "I(children - 1)"}, "is below 0"),
        ({"against": 1980}, "Pass by too"),
        ({"by": "statistic"}, "Rename that column"),
        ({"by": "year", "against": 1981}, "'year' has no such group. Did you mean '1980'"),
        ({"by": ["year", "psu"], "against": 1980}, "against={'year': ...}"),
        ({"by": "year", "against": {"psu": 1}}, "one value for some of by"),
        ({"subpopulation": "year == 1980", **CHANGE}, "No other group"),
        ({"variable": "I(income - 5000)", "relative_line": 0.6}, "median income is not positive"),
        ({"variable": "income + size"}, "one numeric variable"),
        ({"variable": ["income"]}, "variable must be one term"),
        ({"variable": "log(children)"}, 'nonpositive="drop"'),
    ],
)
def test_bad_options_are_refused(data, options, message):
    with pytest.raises(sj.DataError, match=message):
        sj.inequality(data, **{"variable": "income"} | options)


@pytest.mark.filterwarnings("ignore:.*fewer than 10 clusters")
def test_a_gpus_route_refits_uneven_groups_in_batches(data, monkeypatch):
    data = with_whole_fay(data).assign(region=np.repeat([2, 0, 1], [80, 120, 100]))
    names = ["p25", "gini", "bottom40", "poverty_gap"]
    options = {"statistics": names, "relative_line": 0.9, "line_by": "year", "by": "region"}
    expected = sj.inequality(data, "income", design=FAY, **PEOPLE, **options)
    monkeypatch.setattr(routes, "memory_budget", lambda: 8 * inequality_errors.COPIES * 300 * 6)
    jitted = inequality_errors._measure.compiled
    calls = spy_on(monkeypatch, inequality_errors._measure, "compiled")
    with devices.as_on_gpu():
        found = sj.inequality(data, "income", design=FAY, **PEOPLE, **options)
    np.testing.assert_allclose(found, expected, rtol=1e-9)
    assert [call[-1].shape for call in calls] == [(6, 300)] * 3
    assert_gpu_ready(jitted, *calls[0])


def test_intervals_allow_for_the_tail_that_a_sample_misses():
    """A Pareto income of index 2.2 has the mean 2.2 / 1.2 and the Gini 1 / 3.4."""
    samples, rows = 600, 1000
    income = 1 + np.random.default_rng(0).pareto(2.2, samples * rows)
    data = pd.DataFrame({"income": income, "sample": np.arange(samples * rows) // rows})
    table = sj.inequality(data, "income", by="sample", statistics=["mean", "gini"])
    error = (0.95 * 0.05 / samples) ** 0.5
    for name, truth in {"mean": 2.2 / 1.2, "gini": 1 / 3.4}.items():
        own = table.xs(name, level="statistic")
        assert ((own.lower < truth) & (truth < own.upper)).mean() == pytest.approx(
            0.95, abs=3 * error
        )
    assert (abs(own.estimate - truth) < 1.96 * own.se).mean() < 0.9


def test_a_census_has_no_unseen_tail():
    data = pd.DataFrame({"income": 1 + np.random.default_rng(0).pareto(2.2, 500)})
    with pytest.warns(sj.InferenceWarning, match="standard error is zero"):
        table = sj.inequality(data, "income", statistics="gini", design=sj.Design(fpc=500))
    assert table.lower.item() == table.upper.item() == table.estimate.item()


def test_a_large_surveys_replicates_are_read_one_by_one_from_the_table(monkeypatch):
    rng = np.random.default_rng(0)
    factors = {f"r{k}": rng.choice([0.5, 1.5], 200) for k in range(12)}
    data = pd.DataFrame({"y": rng.lognormal(size=200), "w": 1.0, **factors})
    options = {"statistics": ["gini", "p50"], "design": sj.Design("w", replicates="r*", fay=0.5)}
    expected = sj.inequality(data, "y", **options)
    monkeypatch.setattr(inequality_errors, "BLOCK_NUMBERS", 1)
    np.testing.assert_allclose(sj.inequality(data, "y", **options), expected)
    data.loc[5, "r3"] = np.nan
    with pytest.raises(sj.DataError, match="'r3' is empty"):
        sj.inequality(data, "y", **options)
