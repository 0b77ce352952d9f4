"""The table of inequality: its plots, its file, and its place in configs and batches."""

import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import special, stats

import surveyjax as sj
from surveyjax.results.inequality import with_estimates
from surveyjax.workflow.batches.plan import Task
from surveyjax.workflow.batches.task import perform
from surveyjax.workflow.command.running import run_config
from surveyjax.workflow.steps.config import read_config

ROWS = np.arange(1200)
DATA = pd.DataFrame(
    {
        "income": np.random.default_rng(0).lognormal(7, 0.6, 1200),
        "year": 1980 + ROWS % 3,
        "region": np.where(ROWS % 2, "north", "south"),
    }
)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_points_and_series_are_the_tables():
    table = sj.inequality(DATA, "income", by="region", statistics=["mean", "gini"])
    mean, gini = table.plot().axes
    rows = table.xs("gini", level="statistic")
    assert (mean.get_title(), gini.get_xticklabels()[1].get_text()) == ("mean", "south")
    np.testing.assert_array_equal(gini.lines[0].get_ydata(), rows["estimate"])
    bars = np.array(gini.collections[0].get_segments())[..., 1]
    np.testing.assert_array_equal(bars, rows[["lower", "upper"]])

    table = sj.inequality(DATA, "income", by=["year", "region"])
    (axes,) = table.plot("gini").axes
    south = table.xs(("south", "gini"), level=[1, 2])["estimate"].reset_index()
    np.testing.assert_array_equal(axes.lines[1].get_xydata(), south)


def test_lorenz_curves_enclose_half_the_gini():
    table = sj.inequality(DATA, "income", by="region", statistics=["lorenz", "gini"])
    curves, _ = table.plot().axes
    for line in curves.lines[1:]:
        area = 0.5 - np.trapezoid(line.get_ydata(), line.get_xdata())
        assert 2 * area == pytest.approx(table.loc[(line.get_label(), "gini"), "estimate"], 0.01)
    assert len(curves.lines) == 3


def test_what_the_table_lacks_is_not_plotted_and_pandas_plots_remain():
    table = sj.inequality(DATA, "income")
    with pytest.raises(sj.DataError, match='statistics="lorenz"'):
        table.plot("lorenz")
    with pytest.raises(sj.DataError, match="no statistic 'mld'"):
        table.plot("mld")
    assert len(table.plot.bar(y="estimate").patches) == len(table)
    assert len(table.plot(y=["lower", "upper"]).lines) == 2


def test_it_is_saved_and_pickled_whole(tmp_path):
    table = sj.inequality(DATA, "income", by=["year", "region"], against=[1980, "north"], alpha=0.1)
    table.save(tmp_path / "table.nc")
    for copy in (sj.load(tmp_path / "table.nc"), pickle.loads(pickle.dumps(table))):
        pd.testing.assert_frame_equal(copy, table)
        assert (copy.notes, copy.df, copy.alpha) == (table.notes, 1199, 0.1)
        assert copy.against == "year 1980, region north"


def test_other_estimates_get_the_same_kind_of_intervals():
    table = sj.inequality(DATA, "income", statistics=["mean", "share_below"], line=500, alpha=0.1)
    found = with_estimates(table, [5.0, 0.1], [1.0, 0.09], np.array([4.0, 9.0]))
    assert found.loc["mean", "lower"] == pytest.approx(5 - stats.t.ppf(0.95, 4))
    lower = special.expit(special.logit(0.1) - stats.t.ppf(0.95, 9))
    assert found.loc["share_below", "lower"] == pytest.approx(lower)


def test_it_runs_in_a_config_and_in_a_batch(tmp_path):
    DATA.assign(w=1 + ROWS % 4).to_csv(path := tmp_path / "data.csv", index=False)
    (tmp_path / "job.toml").write_text(
        'job = "inequality"\ndata = "data.csv"\nvariable = "income"\nby = ["region", "year"]\n'
        'against = { year = 1980 }\nstatistics = ["gini"]\ndesign = { weights = "w" }\n'
    )
    assert run_config(tmp_path / "job.toml", tmp_path / "out", overwrite=False)
    options = {"by": ["region", "year"], "against": {"year": 1980}, "statistics": "gini"}
    expected = sj.inequality(path, "income", weights="w", **options)
    pd.testing.assert_frame_equal(sj.load(tmp_path / "out/result.nc"), expected)
    assert {"table.csv", "plot.png"} <= {path.name for path in (tmp_path / "out").iterdir()}
    outcome = perform(None, Task({}, read_config(tmp_path / "job.toml"), save=True), None)
    assert [row["se"] for row in outcome.rows] == expected["se"].tolist()
    assert "inequality.nc" in outcome.files


def test_tables_are_set_side_by_side():
    options = {"by": "region", "statistics": ["mean", "gini"]}
    tables = {name: sj.inequality(DATA, name, **options) for name in ("income", "I(income**2)")}
    text = " ".join(str(sj.table(tables, terms="gini[south]", digits=3)).split())
    rows = pd.DataFrame([table.loc["south", "gini"] for table in tables.values()])
    assert "gini[south] {:.3f} {:.3f} ({:.3f}) ({:.3f})".format(*rows.estimate, *rows.se) in text
    assert "mean, gini are longer on one side" in text
    with pytest.raises(sj.DataError, match="differ in alpha"):
        sj.table([tables["income"], sj.inequality(DATA, "income", alpha=0.1)])
