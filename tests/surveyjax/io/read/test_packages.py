import struct

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import surveyjax as sj
from surveyjax.data.formulas import Terms
from surveyjax.data.missing_codes import suspected_codes
from surveyjax.data.survey import Survey
from surveyjax.io.read import as_frame
from surveyjax.log import Log


@pytest.fixture
def stata(tmp_path):
    path = tmp_path / "survey.dta"
    frame = pd.DataFrame(
        {
            "id": [2.0**53 - 1, 2.0**53 - 2, 1.0],
            "age": np.array([31, 99, 12345], "int16"),
            "educ": np.array([20, -9, 10], "int8"),
            "town": ["Leeds ", "", "leeds"],
        }
    )
    labels = {"age": {99: "99 or more"}, "educ": {-9: "refused", 10: "school", 20: "college"}}
    frame.to_stata(path, write_index=False, value_labels=labels, version=118)
    dot_b = struct.pack("<h", 32743)
    path.write_bytes(path.read_bytes().replace(struct.pack("<h", 12345), dot_b))
    return path


def test_stata_labels_and_extended_missing_values(stata):
    read = sj.read(stata)
    np.testing.assert_array_equal(read["age"], [31, 99, np.nan])
    assert read["id"].tolist() == [2**53 - 1, 2**53 - 2, 1]
    assert read["educ"].tolist() == ["college", "refused", "school"]
    assert read["educ"].cat.categories.tolist() == ["refused", "school", "college"]
    assert (read["town"].nunique(), read["town"].isna().sum()) == (1, 1)
    assert sj.read(stata, labels=False, columns="educ")["educ"].tolist() == [20, -9, 10]


@pytest.mark.parametrize(
    ("name", "code"), [("educ", -9), ("educ", "Refused"), ("age", 99), ("age", "99 or more")]
)
def test_a_missing_code_is_declared_by_its_number_or_its_label(stata, name, code):
    sample = Survey(sj.read(stata), "data", Log(), {name.upper(): [code]})
    for column in sample.column(name), sj.read(stata, missing={name: code})[name]:
        assert column.isna().tolist()[:2] == [False, True]


def test_a_stata_file_that_is_cut_short(stata):
    content = stata.read_bytes()
    stata.write_bytes(content[: content.index(b"</data>") - 5])
    with pytest.raises(sj.DataError, match=r"cannot be read|cut short"):
        sj.read(stata)


def test_spss_labels_and_declared_missing_values(tmp_path):
    pyreadstat.write_sav(
        pd.DataFrame({"income": [100.5, 9999, -2], "sex": [2.0, 1, 9]}),
        str(tmp_path / "a.sav"),
        variable_value_labels={"sex": {1: "man", 2: "woman", 9: "no answer"}},
        missing_ranges={"income": [9999, {"lo": -9, "hi": -1}], "sex": [9]},
    )
    read = sj.read(tmp_path / "a.sav")
    np.testing.assert_array_equal(read["income"], [100.5, np.nan, np.nan])
    assert read["sex"].dropna().tolist() == ["woman", "man"]


@pytest.mark.parametrize(("name", "writer"), [("a.xpt", "write_xport"), ("a.por", "write_por")])
def test_transport_files(tmp_path, name, writer):
    frame = pd.DataFrame({"ID": ["007", "07"], "X": [1.5, np.nan]})
    getattr(pyreadstat, writer)(frame, str(tmp_path / name))
    pd.testing.assert_frame_equal(sj.read(tmp_path / name), frame)
    pd.testing.assert_frame_equal(sj.read(tmp_path / name, columns="x"), frame[["X"]])


def test_parquet_keeps_a_named_index_and_long_ids(tmp_path):
    frame = pd.DataFrame({"id": pd.array([2**60 + 1, None]), "hh": ["a", "b"]})
    frame.set_index("hh").to_parquet(tmp_path / "a.parquet")
    pd.testing.assert_frame_equal(sj.read(tmp_path / "a.parquet"), frame)


@pytest.mark.parametrize("suffix", [".csv", ".dta", ".parquet", ".xlsx"])
def test_a_job_reads_only_what_it_needs_of_a_wide_file(tmp_path, suffix):
    path = tmp_path / f"wide{suffix}"
    wide = pd.DataFrame(np.arange(450.0).reshape(3, 150) + 0.5).add_prefix("V")
    match suffix:
        case ".dta":
            wide.to_stata(path, write_index=False)
        case _:
            getattr(wide, "to_" + suffix[1:].replace("xlsx", "excel"))(path, index=False)
    frame = as_frame(path, "data", needs=("log(v3) + I(V7**2)", None, {"v9": [-1]}))
    assert list(frame) == ["v3", "V7", "v9"]
    assert Survey(frame, "data", Log()).column("v140").tolist() == wide["V140"].tolist()
    with pytest.raises(sj.DataError, match="Did you mean 'V149'"):
        Survey(frame, "data", Log()).column("V149x")
    path.write_bytes(b"changed")
    with pytest.raises(sj.DataError, match="'V140' stayed unread"):
        Survey(frame, "data", Log()).column("v140")


def test_letter_case_changes_no_design(tmp_path):
    clean = pd.DataFrame({"age": [30, 40, 50], "region": ["south", "north", "west"]})
    loud = pd.DataFrame({"AGE": [30, 40, 50], "Region": ["SOUTH", "north", "WEST"]})
    for formula in "age + region", "I(region == 'south')", "C(region, Treatment('west'))":
        terms = Terms(formula, "controls")
        expected = terms.encode(Survey(clean, "donor", Log())).matrix
        for each in terms, Terms(formula, "controls"):
            np.testing.assert_array_equal(each.encode(Survey(loud, "data", Log())).matrix, expected)


def test_a_job_reports_the_repairs_to_the_columns_it_uses(tmp_path):
    (tmp_path / "a.csv").write_text("Survey\nx,y\n1,1\n(2),..\n3,3\n")
    sample = Survey(as_frame(tmp_path / "a.csv", "data"), "data", Log())
    sample.column("x")
    assert len(sample.log.notes) == 2
    assert "'(2)' were read as negative" in sample.log.notes[1]


def test_the_authors_stata_file_reads_as_pandas_reads_it(shared_data):
    path = shared_data / "cex-1980-1992/cexall.dta"
    expected = pd.read_stata(path, convert_categoricals=False).select_dtypes("number")
    found = sj.read(path).select_dtypes("number")
    assert found.shape[1] > 10
    np.testing.assert_array_equal(found.astype(float), expected[found.columns].astype(float))


def test_codes_match_in_single_precision_and_numbers_can_be_read_as_text(tmp_path):
    income = np.r_[np.arange(1000, 1020), 99999999, 99999999, 99.9].astype("float32")
    path = tmp_path / "single.dta"
    pd.DataFrame({"income": income}).to_stata(path, write_index=False)
    assert sj.read(path, missing={"income": [99999999, 99.9]})["income"].isna().sum() == 3
    assert suspected_codes(sj.read(path)["income"].to_numpy(float)) == {10**8: 2}
    assert sj.read(path, text="income")["income"][0] == "1000"


def test_unused_codes_that_share_a_label_do_not_renumber_the_others(tmp_path):
    labels = {"owns": {0: "no", 1: "yes", 8: "n/a", 9: "n/a"}}
    table = pd.DataFrame({"owns": [0, 1, 1]})
    table.to_stata(tmp_path / "in.dta", write_index=False, value_labels=labels)
    sj.write(sj.read(tmp_path / "in.dta"), tmp_path / "out.dta")
    assert sj.read(tmp_path / "out.dta", labels=False)["owns"].tolist() == [0, 1, 1]


WRITERS = {
    "5.xpt": lambda table, path: pyreadstat.write_xport(table, path, file_format_version=5),
    "8.xpt": pyreadstat.write_xport,
    "a.por": pyreadstat.write_por,
    "a.sav": pyreadstat.write_sav,
    "rows.sav": lambda table, path: pyreadstat.write_sav(table, path, row_compress=True),
    "a.zsav": lambda table, path: pyreadstat.write_sav(table, path, compress=True),
    "114.dta": lambda table, path: table.to_stata(path, version=114),
    "118.dta": lambda table, path: table.to_stata(path, version=118, value_labels={"X": {1: "a"}}),
    "a.parquet": pd.DataFrame.to_parquet,
    "a.csv.gz": pd.DataFrame.to_csv,
    "a.xlsx": pd.DataFrame.to_excel,
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_cut_anywhere_is_refused(tmp_path, name):
    path = tmp_path / name
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 3)), columns=["X", "Y", "Z"])
    WRITERS[name](table, str(path))
    assert len(sj.read(path)) == 200
    content = path.read_bytes()
    for size in [*range(30, len(content) - 90, 560), *range(80, len(content) - 90, 320)]:
        # Version 5 stores no count, so nothing shows a cut between both rows and records.
        if name == "5.xpt" and (len(content) - size) % 240 == 0:
            continue
        path.write_bytes(content[:size])
        with pytest.raises(sj.DataError):
            sj.read(path)


def test_special_missing_values_in_a_transport_file(tmp_path):
    path = tmp_path / "a.xpt"
    pyreadstat.write_xport(pd.DataFrame({"T": list("ABCD"), "X": [1, None, None, None]}), str(path))
    content = path.read_bytes()
    for text, letter in (b"B", b"R"), (b"C", b"_"):
        content = content.replace(text + b"." + bytes(7), text + letter + bytes(7))
    path.write_bytes(content)
    sj.write(sj.read(path), tmp_path / "a.dta")
    written, _ = pyreadstat.read_dta(str(tmp_path / "a.dta"), user_missing=True)
    assert written["X"].fillna(".").tolist() == [1, "r", ".", "."]


def test_excels_escaped_control_characters(tmp_path):
    table = pd.DataFrame(
        {
            "town_x000D_": ["York", "York_x000D_", "York_x000d_\n", "_x0009_York"],
            "street": ["a\nb", "a_x000D_\nb", "a\nb", "a\nb"],
            "pay": [1, "2_x000D_", 3, 4],
        }
    )
    table.to_excel(tmp_path / "a.xlsx", index=False)
    expected = {"town": ["York"] * 4, "street": ["a\nb"] * 4, "pay": [1, 2, 3, 4]}
    assert sj.read(tmp_path / "a.xlsx").to_dict("list") == expected
