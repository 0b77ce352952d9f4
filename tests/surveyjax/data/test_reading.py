import struct

import numpy as np
import pandas as pd
import pytest

import surveyjax as sj


def test_csv_ids_and_missing_values_survive(tmp_path):
    path = tmp_path / "survey.csv"
    text = f"id, code ,age,region\r\n{2**53 + 1},007,41,None\r\n,07,., west\r\n{2**53},7,2.5,\r\n"
    path.write_text(text, encoding="utf-8-sig")
    frame = sj.read(path)
    assert frame["id"].dropna().tolist() == [2**53 + 1, 2**53]
    assert frame["code"].tolist() == ["007", "07", "7"]
    np.testing.assert_array_equal(frame["age"], [41, np.nan, 2.5])
    assert frame["region"].dropna().tolist() == ["None", "west"]


def test_stata_labels_and_extended_missing_values(tmp_path):
    path = tmp_path / "survey.dta"
    frame = pd.DataFrame(
        {"age": np.array([31, 99, 12345], "int16"), "educ": np.array([2, 1, 2], "int8")}
    )
    labels = {"age": {99: "99 or more"}, "educ": {1: "school", 2: "college"}}
    frame.to_stata(path, write_index=False, value_labels=labels, version=118)
    dot_b = struct.pack("<h", 32743)
    path.write_bytes(path.read_bytes().replace(struct.pack("<h", 12345), dot_b))
    read = sj.read(path)
    np.testing.assert_array_equal(read["age"], [31, 99, np.nan])
    assert read["educ"].tolist() == ["college", "school", "college"]
    assert read["educ"].cat.categories.tolist() == ["school", "college"]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", b"", "cannot be read"),
        ("a.csv", b"x,y\n1,2,3\n", "cannot be read"),
        ("a.csv", b"x,y\n1,2\n3\n", "cannot be read"),
        ("a.csv", b"x,y\n1,2\n3,4\nTotal,6\n", "last row is labelled 'Total'"),
        ("a.csv", b"x;y\n1;2\n", "has one column"),
        ("a.dta", b"not stata", "as a Stata file"),
        ("a.docx", b"", "must end in"),
    ],
)
def test_unreadable_files_are_refused(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(sj.DataError, match=message):
        sj.read(tmp_path / name)


def test_the_authors_stata_file_reads_as_pandas_reads_it(shared_data):
    path = shared_data / "cex-1980-1992/cexall.dta"
    expected = pd.read_stata(path, convert_categoricals=False).select_dtypes("number")
    found = sj.read(path).select_dtypes("number")
    assert found.shape[1] > 10
    np.testing.assert_array_equal(found.astype(float), expected[found.columns].astype(float))
