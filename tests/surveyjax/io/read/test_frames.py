"""Tables that are not plain pandas frames: polars, Arrow, named indexes and `pd.cut`."""

import datetime

import numpy as np
import pandas as pd
import pyarrow
import pytest

import surveyjax as sj
from surveyjax.io.read import as_frame
from tests.studies.imputation import designs

FORMULA = "union ~ age + region"


@pytest.fixture(scope="module")
def workers():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"id": np.repeat(np.arange(100), 3), "year": [2001, 2002, 2003] * 100})
    table["age"], table["region"] = rng.uniform(20, 60, 300), rng.choice(["w", "e", "n"], 300)
    table["union"] = 1 * (rng.normal(size=300) < (table["age"] - 40) / 20)
    table["pay"] = (table["age"] + rng.normal(size=300)).mask(rng.random(300) < 0.1)
    return table


def test_polars_and_arrow_tables(workers):
    polars = pytest.importorskip("polars")
    table, arrow = polars.from_pandas(workers), pyarrow.Table.from_pandas(workers)
    coded = table.with_columns(polars.col("region").cast(polars.Categorical))
    expected = sj.probit(FORMULA, workers, cluster="id").table()
    for data in table, table.lazy(), coded, arrow, arrow.to_batches()[0]:
        pd.testing.assert_frame_equal(sj.probit(FORMULA, data, cluster="id").table(), expected)
    assert sj.missing_summary(table).counts.equals(sj.missing_summary(workers).counts)


def test_polars_types():
    polars = pytest.importorskip("polars")
    table = polars.DataFrame(
        {
            "id": [2**60 + 1, None],
            "owns": [True, None],
            "day": [datetime.date(2020, 1, 2), None],
            "size": polars.Series(["big", "small"], dtype=polars.Enum(["small", "big"])),
        }
    )
    frame = as_frame(table, "data")
    assert frame.iloc[0].tolist() == [2**60 + 1, True, pd.Timestamp("2020-01-02"), "big"]
    assert frame["size"].cat.categories.tolist() == ["small", "big"]
    with pytest.raises(sj.DataError, match="must be a DataFrame or a path, not Series"):
        as_frame(table["id"], "data")


def test_index_levels_serve_as_columns(workers):
    indexed = workers.set_index(["id", "year"])
    fit, flat = (sj.probit("union ~ age + C(year)", t, cluster="id") for t in (indexed, workers))
    pd.testing.assert_frame_equal(fit.table(), flat.table())
    assert fit.predict().index.equals(indexed.index)
    assert list(indexed) == ["age", "region", "union", "pay"]


def test_a_panel_indexed_by_id_and_year():
    panel = sj.simulate_panel(households=2000, years=5, rho=0.9, var_initial=0.1)
    indexed, flat = (
        sj.income_process(table, income="log(income)", id="id", time="year")
        for table in (panel.set_index(["id", "year"]), panel)
    )
    pd.testing.assert_series_equal(indexed.params, flat.params)


def test_levels_do_not_join_a_table_that_is_taken_whole(workers):
    indexed = workers.set_index(["id", "year"])
    assert list(as_frame(indexed, "data")) == list(indexed)
    assert list(sj.missing_summary(indexed).counts.index) == list(indexed)


def test_imputations_stay_on_the_index(workers, tmp_path):
    indexed = workers.set_index(["id", "year"])
    mi = sj.multiple_impute(indexed, m=2, method="mvn", cluster="id")
    flat = sj.multiple_impute(workers, m=2, method="mvn", cluster="id", exclude="year")
    pd.testing.assert_frame_equal(mi.datasets[0], flat.datasets[0].set_index(["id", "year"]))
    assert mi.regress("pay ~ age").table().equals(flat.regress("pay ~ age").table())

    donor, recipient, model = designs.two_surveys(0)
    recipient = recipient.assign(hh=np.arange(len(recipient))[::-1]).set_index(["hh", "size"])
    fit = sj.impute(donor, recipient, **model)
    assert fit.imputed.index.equals(recipient.index)
    fit.save(tmp_path / "fit.nc")
    sj.load(tmp_path / "fit.nc").write(tmp_path / "a.csv", m=2, variable="c", layout="wide")
    assert list(sj.read(tmp_path / "a.csv")) == ["hh", "size", *recipient, "c", "c_1", "c_2"]


def test_a_cut_column_is_fitted_saved_and_exported(workers, tmp_path):
    table = workers[["union", "pay"]].assign(band=pd.cut(workers["age"], [0, 9, 35, 50, 100]))
    spelt = table["band"].astype(str).tolist()
    sj.write(table, tmp_path / "a.parquet")
    read = sj.read(tmp_path / "a.parquet")["band"]
    assert (read.tolist(), read.cat.ordered, read.cat.categories[1]) == (spelt, True, "(9, 35]")

    fit = sj.probit("union ~ band", table)
    np.testing.assert_allclose(sj.probit("union ~ band", tmp_path / "a.parquet").params, fit.params)
    fit.save(tmp_path / "fit.nc")
    assert sj.load(tmp_path / "fit.nc").predict(table).equals(fit.predict(table))

    assert sj.probit("union ~ band", pyarrow.Table.from_pandas(table)).params.equals(fit.params)
    for keys in ["band"], ["band", workers["id"]]:
        sj.probit("union ~ band", table.set_index(keys)).save(tmp_path / "fit.nc", overwrite=True)
        index = sj.load(tmp_path / "fit.nc").predict().index
        assert index.get_level_values("band").tolist() == table["band"].tolist()

    sj.multiple_impute(table, m=2, method="mvn").save(tmp_path / "mi.nc")
    mi = sj.load(tmp_path / "mi.nc")
    assert mi.datasets[0]["band"].equals(table["band"])
    for name in "mi.parquet", "mi.dta", "mi.csv":
        mi.write(tmp_path / name, layout="wide")
        assert sj.read(tmp_path / name)["band"].tolist() == spelt
