"""What Stata's files say beyond their values: lettered missing values, dates and labels."""

import struct

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import surveyjax as sj
from surveyjax.io.labels import value_labels
from surveyjax.io.read import as_frame

ROWS = 400
DATES = {
    "day": ("%td", 22_000),
    "spelt": ("%tdDD/NN/CCYY", -3000),
    "month": ("%tm", 720),
    "quarter": ("%tqCCYY!qq", 240),
    "clock": ("%tc", 1_900_000_000_123),
    "hour": ("%tcHH:MM", 1_900_000_000_000),
    "year": ("%ty", 1900),
}
LABELS = {
    "union": {0: "no", 1: "yes", "a": "not working"},
    "sex": {1: "man", 2: "woman"},
    "wage": {99: "99 or more", "b": "refused"},
}


def stored(path):
    """The file's numbers and letters, and its metadata."""
    table, meta = pyreadstat.read_dta(
        str(path), user_missing=True, disable_datetime_conversion=True
    )
    return table.astype(object).where(table.notna(), "."), meta


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    rng = np.random.default_rng(0)
    x = rng.normal(size=ROWS)
    table = pd.DataFrame({"id": np.arange(ROWS) + 1000, "x": x, "sex": rng.integers(1, 3, ROWS)})
    lettered = {
        "wage": 10 + 2 * x + rng.normal(size=ROWS),
        "union": rng.integers(0, 2, ROWS),
        "kids": rng.integers(0, 5, ROWS),
        "rent": rng.integers(200, 900, ROWS),
        "debt": rng.integers(0, 10**6, ROWS),
    } | {name: start + np.arange(ROWS) for name, (_, start) in DATES.items()}
    for name, values in lettered.items():
        kinds = rng.choice(["", ".", "a", "b", "z"], ROWS, p=[0.7, 0.1, 0.1, 0.05, 0.05])
        cells = [
            {"": float(v), ".": np.nan}.get(k, str(k)) for v, k in zip(values, kinds, strict=True)
        ]
        table[name] = pd.Series(cells, dtype=object)
    path = tmp_path_factory.mktemp("stata") / "survey.dta"
    pyreadstat.write_dta(
        table,
        str(path),
        variable_value_labels=LABELS,
        missing_user_values={name: ["a", "b", "z"] for name in lettered},
        variable_format={name: display for name, (display, _) in DATES.items()},
    )
    return path


CHANGES = {
    "none": lambda table: table,
    "filtered": lambda table: table[table["x"] > 0],
    "sorted": lambda table: table.sort_values("x"),
    "renumbered": lambda table: table.sort_values("union").iloc[50:].reset_index(drop=True),
    "resampled": lambda table: table.sample(600, replace=True, random_state=0, ignore_index=True),
    "indexed": lambda table: table.set_index("id").iloc[::-1],
    "edited": lambda table: table.assign(x=table["x"] * 2, new=1).iloc[::2],
}


@pytest.mark.parametrize("change", CHANGES.values(), ids=list(CHANGES))
def test_letters_dates_and_labels_survive(path, tmp_path, change):
    sj.write(change(sj.read(path)), tmp_path / "out.dta")
    (before, _), (after, meta) = stored(path), stored(tmp_path / "out.dta")
    names = list(before.columns[2:])
    pd.testing.assert_frame_equal(
        after.set_index("id")[names],
        before.set_index("id").loc[after["id"], names],
        check_index_type=False,
    )
    assert meta.variable_value_labels == LABELS
    assert [meta.original_variable_types[name] for name in DATES] == [d for d, _ in DATES.values()]


def test_letters_read_as_missing_and_dates_as_dates(path):
    read, (table, _) = sj.read(path), stored(path)
    assert read.isna().equals(table.map(lambda cell: isinstance(cell, str)))
    assert read["union"].cat.categories.tolist() == ["no", "yes"]
    expected = pd.read_stata(path, convert_categoricals=False)
    for name in "day", "clock":
        assert read[name].dropna().tolist() == expected[name].dropna().tolist()
    assert read["month"].dtype == float


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("names", [["union"], ["union", "sex"], ["union", "day", "kids"]])
def test_a_letter_never_goes_to_another_row(path, tmp_path, names, seed):
    shuffled = sj.read(path).sample(frac=1, random_state=seed)
    if seed % 2:
        shuffled = shuffled.sort_values(names[-1], kind="stable")
    sj.write(shuffled[names].reset_index(drop=True), tmp_path / "out.dta")
    before, after = stored(path)[0].loc[shuffled.index, names], stored(tmp_path / "out.dta")[0]
    assert ((after.to_numpy() == before.to_numpy()) | (after.to_numpy() == ".")).all()


@pytest.mark.parametrize("version", [114, 118])
def test_letters_before_a_plain_missing_integer(tmp_path, version):
    path = tmp_path / "in.dta"
    table = pd.DataFrame({"age": pd.array([31, 12345, None, 40, None], "Int16")})
    table.to_stata(path, write_index=False, version=version)
    path.write_bytes(path.read_bytes().replace(struct.pack("<h", 12345), struct.pack("<h", 32743)))
    np.testing.assert_array_equal(sj.read(path)["age"], [31, np.nan, np.nan, 40, np.nan])
    sj.write(sj.read(path), tmp_path / "out.dta")
    assert stored(tmp_path / "out.dta")[0]["age"].tolist() == [31, "b", ".", 40, "."]


def test_a_date_that_gains_a_time_is_written_with_it(path, tmp_path):
    table = sj.read(path, columns=["id", "day"])
    table["day"] += pd.Timedelta(hours=6).as_unit("us")
    sj.write(table, tmp_path / "out.dta")
    assert sj.read(tmp_path / "out.dta")["day"].equals(table["day"])


RECODINGS = {
    "shifted": lambda sex: sex - 1,
    "swapped": lambda sex: 3 - sex,
    "dummy": lambda sex: sex == 2,
    "merged": lambda sex: sex.replace(2, 1),
    "categorical": lambda sex: (3 - sex).astype("category"),
}


@pytest.mark.parametrize("change", CHANGES.values(), ids=list(CHANGES))
@pytest.mark.parametrize("recode", RECODINGS.values(), ids=list(RECODINGS))
def test_a_recoded_column_loses_its_labels(path, tmp_path, recode, change):
    table = change(sj.read(path, labels=False)).copy()
    table["sex"] = recode(table["sex"])
    sj.write(table, tmp_path / "out.dta")
    assert set(stored(tmp_path / "out.dta")[1].variable_value_labels) == {"union", "wage"}
    assert value_labels(as_frame(table, "data"), "sex") == {}


@pytest.mark.parametrize("names", [["sex"], ["sex", "x"]])
def test_categories_turned_into_other_numbers_lose_their_labels(path, tmp_path, names):
    table = sj.read(path)[names].copy()
    table["sex"] = table["sex"].cat.codes
    sj.write(table, tmp_path / "out.dta")
    sj.write(table, tmp_path / "out.parquet")
    assert not stored(tmp_path / "out.dta")[1].variable_value_labels
    assert value_labels(sj.read(tmp_path / "out.parquet"), "sex") == {}


def test_corrections_keep_labels_and_a_recoded_date_loses_its_format(path, tmp_path):
    table = sj.read(path, labels=False)
    table.loc[:3, "sex"] = 1
    table["union"] = table["union"].fillna(0)
    table["month"] = 1960 + table["month"] // 12
    sj.write(table, tmp_path / "out.dta")
    meta = stored(tmp_path / "out.dta")[1]
    assert meta.variable_value_labels == LABELS
    assert not meta.original_variable_types["month"].startswith("%t")


MODELLED = ["x", "sex", "wage", "union"]


@pytest.fixture(scope="module")
def mi(path):
    return sj.multiple_impute(sj.read(path)[MODELLED], m=3)


def test_only_the_plain_missing_value_is_imputed(path, mi):
    table = stored(path)[0][MODELLED]
    is_lettered = table.isin(["a", "b", "z"])
    assert mi.datasets[2].isna().equals(is_lettered)
    assert mi.methods["holes"].to_dict() == (table == ".").sum()[["wage", "union"]].to_dict()
    assert mi.params["wage"] == pytest.approx(mi.long()["wage"].mean())
    fit = mi.regress("wage ~ x")
    assert fit.nobs == ROWS - is_lettered["wage"].sum()
    assert sum(dict(fit.dropped).values()) == is_lettered["wage"].sum()
    assert fit.params["x"] == pytest.approx(2, abs=0.2)
    assert "'wage' is .a, .b, .z" in str(mi.summary())


@pytest.mark.parametrize("layout", ["flong", "mlong", "wide"])
def test_letters_are_exported_in_every_imputation(path, mi, tmp_path, layout):
    mi.save(tmp_path / "mi.nc")
    sj.load(tmp_path / "mi.nc").write(tmp_path / "mi.dta", layout=layout)
    before, after = stored(path)[0][["wage", "union"]], stored(tmp_path / "mi.dta")[0]
    if layout == "wide":
        original, last = after, after[["wage_3", "union_3"]].set_axis(before.columns, axis=1)
    else:
        original, last = (after[after["mi_m"] == m].set_index("mi_id") for m in (0, 3))
        last = last[before.columns].set_axis(last.index.astype(int) - 1)
    assert original[before.columns].to_numpy().tolist() == before.to_numpy().tolist()
    assert len(last) == ((before == ".").any(axis=1).sum() if layout == "mlong" else ROWS)
    assert ((last == before.loc[last.index]) == (before.loc[last.index] != ".")).all(axis=None)


def test_a_declared_letter_is_imputed(path, tmp_path):
    table, before = sj.read(path)[["x", "wage"]], stored(path)[0]["wage"]
    mi = sj.multiple_impute(table, m=2, method="mvn", missing={"wage": [".z", "Refused"]})
    assert mi.datasets[0]["wage"].isna().equals(before == "a")
    mi.write(tmp_path / "mi.dta", layout="wide")
    assert stored(tmp_path / "mi.dta")[0]["wage"].equals(before.replace({"b": ".", "z": "."}))


def test_letters_that_cannot_be_traced_are_warned_of(path):
    table = sj.read(path)[["sex", "union"]].iloc[::-1].reset_index(drop=True)
    with pytest.warns(sj.MissingCodeWarning, match="'union' had .a to .z"):
        sj.multiple_impute(table, m=2)


@pytest.mark.parametrize("wage_is_missing", [0, 0.2])
def test_rows_where_a_question_did_not_apply_bias_no_imputation(tmp_path, wage_is_missing):
    rng, rows = np.random.default_rng(0), 4000
    works, wage = rng.random(rows) < 0.5, rng.normal(10, 1, rows)
    spending = np.where(works, 2 * wage, 5) + rng.normal(size=rows)
    cells = pd.Series(np.where(rng.random(rows) < wage_is_missing, np.nan, wage), dtype=object)
    table = pd.DataFrame({"works": 1.0 * works, "wage": cells.where(works, "a")})
    table["spending"] = np.where(rng.random(rows) < 0.4, np.nan, spending)
    pyreadstat.write_dta(table, str(tmp_path / "a.dta"), missing_user_values={"wage": ["a"]})
    mi = sj.multiple_impute(tmp_path / "a.dta", m=5, method="normal")
    assert mi.regress("spending ~ wage").params["wage"] == pytest.approx(2, abs=0.08)
    assert mi.datasets[0]["spending"][~works].mean() == pytest.approx(5, abs=0.1)
