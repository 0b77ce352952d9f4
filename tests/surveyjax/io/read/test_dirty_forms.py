"""One small survey, saved as people save it. Each form gives the clean table or names its fault."""

import bz2
import csv
import gzip
import io
import lzma
import unicodedata
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow
import pytest

import surveyjax as sj
from surveyjax.data.survey import Survey
from surveyjax.io import limits
from surveyjax.io.read import as_frame, regular
from surveyjax.log import Log
from surveyjax.results.imputations import _survey

CLEAN = pd.DataFrame(
    {
        "hhid": ["007", "008", "009", "010", "011", "012"],
        "region": ["south", "Zürich", "south", "north", "south", "Zürich"],
        "income": [2153.76, 17698.03, np.nan, 1234567.5, 950.25, 12781.33],
        "food": [2687, 5730, 6994, 3760, 417, 4417],
        "change": [4.5, -2.3, 0.8, -0.9, 0.0, 1.25],
    }
)
NAMES = list(CLEAN)


def grid(number="{}".format, hole=""):
    def cell(value):
        return value if isinstance(value, str) else hole if pd.isna(value) else number(value)

    return [NAMES, *([cell(value) for value in row] for row in CLEAN.itertuples(index=False))]


def changed(row, column, cell):
    rows = [list(row) for row in grid()]
    rows[row][column] = cell
    return rows


def swapped(thousands, decimal):
    return lambda value: f"{value:,}".translate({ord(","): thousands, ord("."): decimal})


def text(rows=None, end="\n", **dialect):
    stream = io.StringIO()
    csv.writer(stream, lineterminator=end, **dialect).writerows(rows or grid())
    return stream.getvalue()


def zipped(content):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        archive.writestr("README.txt", "About the survey")
        archive.writestr("survey.csv", content)
    return stream.getvalue()


@pytest.fixture
def saved(tmp_path):
    def save(content, name="survey.csv"):
        path = tmp_path / name
        if name.endswith(".xlsx") and not isinstance(content, bytes):
            book = openpyxl.Workbook()
            book.remove(book.active)
            for title, rows in (content if isinstance(content, dict) else {"a": content}).items():
                sheet = book.create_sheet(title)
                for row in rows:
                    sheet.append([None if cell == "" else cell for cell in row])
            book.save(path)
        else:
            content = text(content) if isinstance(content, list) else content
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


HOLES = (".", "NA", "n.a.", ".b", "-", "#DIV/0!", "..", "None")
BLANK = [""] * 5
GRIDS = {
    "clean": grid(),
    "thousands commas": grid(swapped(",", ".")),
    "thousands points": grid(swapped(".", ",")),
    "thousands spaces": grid(swapped("\xa0", ",")),
    "thousands apostrophes": grid(swapped("’", ".")),
    "lakhs": changed(4, 2, "12,34,567.5"),
    "currency": changed(1, 2, "$2,153.76"),
    "minus sign": grid(lambda value: str(value).replace("-", "−")),
    "brackets": grid(lambda value: f"({-value})" if value < 0 else str(value)),
    "trailing minus": grid(lambda value: f"{-value}-" if value < 0 else str(value)),
    "wide digits": changed(1, 3, "２６８７"),
    **{f"hole {hole}": grid(hole=hole) for hole in HOLES},
    "title": [["Budget survey", *BLANK[1:]], BLANK, *grid()],
    "short titles": [["# Exported: 2024"], ["Source:", "the office"], *grid()],
    "group names": [["Who", "", "Amounts", "", ""], *grid()],
    "empty rows": [*grid()[:3], BLANK, [], [" "], *grid()[3:], BLANK],
    "empty columns": [["", *row, ""] for row in grid()],
    "notes below": [*grid(), [], ["Source: the office"]],
    "spaces": [[f" {cell}\xa0" for cell in row] for row in grid()],
    "category case": changed(1, 1, "SOUTH"),
    "category period": changed(1, 1, "south."),
    "separate accents": [[unicodedata.normalize("NFD", cell) for cell in row] for row in grid()],
}
TEXTS = {
    "semicolons": text(grid(swapped("", ",")), delimiter=";"),
    "tabs": text(delimiter="\t"),
    "bars": text(delimiter="|"),
    "stated separator": "sep=;\r\n" + text(delimiter=";"),
    "Windows lines": text(end="\r\n"),
    "old Mac lines": text(end="\r"),
    "quoted": text(quoting=csv.QUOTE_ALL),
    "spaced quotes": text(quoting=csv.QUOTE_ALL).replace('","', '" , "'),
    "fenced": f"```csv\n{text()}```\n",
    **{name: text().encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    "two encodings": text(grid()[:4]).encode() + text(grid()[4:]).encode("cp1252"),
    "gzip": gzip.compress(text().encode("utf-16")),
    "bzip2": bz2.compress(text().encode()),
    "xz": lzma.compress(text().encode()),
    "zip": zipped(text()),
    "zstd": pyarrow.compress(text().encode(), "zstd", asbytes=True),
}


@pytest.mark.parametrize("name", ["survey.csv", "survey.xlsx"])
@pytest.mark.parametrize("form", GRIDS)
def test_a_form_of_the_cells_gives_the_clean_table(saved, form, name):
    pd.testing.assert_frame_equal(sj.read(saved(GRIDS[form], name)), CLEAN, check_exact=True)


@pytest.mark.parametrize("form", TEXTS)
def test_a_form_of_the_text_gives_the_clean_table(saved, form):
    pd.testing.assert_frame_equal(sj.read(saved(TEXTS[form])), CLEAN, check_exact=True)
    chosen = sj.read(saved(TEXTS[form], "survey.CSV.gz"), columns=["Income", "hhid"])
    pd.testing.assert_frame_equal(chosen, CLEAN[["income", "hhid"]])


@pytest.mark.parametrize("name", ["survey.csv", "survey.xlsx"])
@pytest.mark.parametrize(
    ("rows", "message", "options"),
    [
        ([*grid(), ["Total", "", "1", "2", "3"]], "labelled 'Total'.*footer=1", {"footer": 1}),
        ([*grid(), ["", "", "", "24005", ""]], "sum of 'food'.*footer=1", {"footer": 1}),
        ([*grid(), ["All amounts are in francs", *BLANK[1:]]], "footer=1", {"footer": 1}),
        ([NAMES, ["", "", "CHF", "CHF", "%"], *grid()[1:]], "first_row=3", {"first_row": 3}),
        ([["Who", "Where", "a", "b", "c"], *grid()], "header=2", {"header": 2}),
        (grid(swapped(",", "."), hole="-"), "zero or missing", {"missing": {"income": "-"}}),
    ],
)
def test_a_doubt_names_the_option_that_settles_it(saved, name, rows, message, options):
    with pytest.raises(sj.DataError, match=message):
        sj.read(saved(rows, name))
    pd.testing.assert_frame_equal(sj.read(saved(rows, name), **options), CLEAN)


@pytest.mark.parametrize(
    ("content", "by_point", "by_comma"),
    [
        ("id;x\n1;2.687\n2;5.731\n", 2.687, 2687),
        ("id\tx\n1\t2,687\n2\t5,731\n", 2687, 2.687),
        ('id,x\n1,"2,687"\n2,"5,731"\n', 2687, 2.687),
        ("id,x\n1,2.680\n2,950\n", 2.68, 2680),
        ("a;b;x\n0,5;0.5;2.687\n0,25;1.5;5.731\n", 2.687, 2687),
    ],
)
def test_an_ambiguous_number_is_refused(saved, content, by_point, by_comma):
    with pytest.raises(sj.DataError, match=r"in 'x', '2.68.' could be .* decimal="):
        sj.read(saved(content))
    assert sj.read(saved(content), decimal=".")["x"][0] == by_point
    assert sj.read(saved(content), decimal=",")["x"][0] == by_comma


def test_the_whole_column_decides_not_its_first_rows(saved):
    rows = "".join(f"{row};1.{row % 900 + 100};{row + 1}\n" for row in range(3000))
    frame = sj.read(saved(f"id;x;code\n{rows}3000;1.234,5;007\n"))
    assert (frame["x"].iloc[[1, -1]].tolist(), frame["code"].iloc[-1]) == ([1101, 1234.5], "007")


@pytest.mark.parametrize(
    ("row", "expected"),
    [
        ("007,1.5,a", ["007", 1.5, "a"]),
        ("0x1F,1.5,a", ["0x1F", 1.5, "a"]),
        (f"{10**20},1.5,a", [str(10**20), 1.5, "a"]),
        (f"7,{2**53 + 1},a", [7, str(2**53 + 1), "a"]),
        ('7.5,"1,234.5", A', [7.5, 1234.5, "a"]),
        ("7,1.5,A ", [7, 1.5, "a"]),
    ],
)
def test_a_late_oddity_in_a_long_file_is_not_lost(saved, row, expected):
    frame = sj.read(saved("id,x,kind\n" + "1,2.25,a\n" * 21_000 + f"{row}\n1,NA,b\n"))
    assert frame.iloc[-2].tolist() == expected


def test_numbers_among_stray_text_keep_their_value_once_it_is_declared(saved):
    path = saved("x;y\n2.687;0,5\n5.731;1,5\nrefused;2,5\n950;3,5\n")
    assert sj.read(path)["x"].tolist() == ["2687", "5731", "refused", "950"]
    np.testing.assert_array_equal(
        sj.read(path, missing=["refused", 950])["x"], [2687, 5731, np.nan, np.nan]
    )


def test_ids_and_lists_stay_as_they_are(saved):
    long = 2**53
    frame = sj.read(
        saved(
            "id,huge,hash,hex,answers,share,word\n"
            f'{long + 1},{10**22 + 1},aB3,0x1F,"1,2",0.5,None\n'
            f',{10**22},Ab3,0x1f,"2,3",0.25,west\n'
            f"{long},1,ab3,0x20,1,0.75,\n"
        )
    )
    assert frame["id"].dropna().tolist() == [long + 1, long]
    assert frame[["huge", "hash", "hex"]].nunique().tolist() == [3, 3, 3]
    assert frame["answers"].tolist() == ["1,2", "2,3", "1"]
    assert frame["word"].dropna().tolist() == ["None", "west"]
    frame.loc[0, "share"] = 1  # the table is the user's to change


def test_each_repair_is_reported_and_can_be_undone(saved, caplog):
    path = saved("Survey\ncountry,sex,id\nZA,M,1.23457E+15\nNA,m,1.23457E+15\n\nBW,M,2E+15\n")
    assert sj.read(path)["country"].isna().sum() == 1
    for words in ("names are on row 2", "1 empty row", "NA was read as", "'m' was read as 'M'"):
        assert words in caplog.text
    assert "a spreadsheet has rounded" in caplog.text
    kept = sj.read(path, text=["country", "sex"])
    assert (kept["country"][1], kept["sex"][1]) == ("NA", "m")


def test_a_row_that_is_empty_only_in_the_chosen_columns_is_kept(saved):
    frame = sj.read(saved("id,x\n1,5\n2,\n,\n3,7\n"), columns="x")
    np.testing.assert_array_equal(frame["x"], [5, np.nan, 7])


def test_a_file_without_names(saved):
    with pytest.raises(sj.DataError, match="header=0"):
        sj.read(saved(grid()[1:]))
    frame = sj.read(saved(grid()[1:]), header=0)
    pd.testing.assert_frame_equal(frame, CLEAN.set_axis(["v1", "v2", "v3", "v4", "v5"], axis=1))
    assert list(sj.read(saved("id,2019,2020,2021\na,1,5,2\n"))) == ["id", "2019", "2020", "2021"]


@pytest.mark.parametrize(("word", "encoding"), [("Москва", "cp1251"), ("東京都", "shift_jis")])
def test_another_script_needs_its_encoding(saved, word, encoding):
    path = saved(f"city,x\n{word},1\n".encode(encoding))
    with pytest.raises(sj.DataError, match="encoding="):
        sj.read(path)
    assert sj.read(path, encoding=encoding)["city"][0] == word


def test_sheets(saved):
    notes = [["About"], ["Collected in 2020"]]
    pd.testing.assert_frame_equal(sj.read(saved({"notes": notes, "a": grid()}, "b.xlsx")), CLEAN)
    path = saved({"2019": grid()[:3], "2020": grid()}, "b.xlsx")
    with pytest.raises(sj.DataError, match="sheet='2019'"):
        sj.read(path)
    assert (len(sj.read(path, sheet="2020")), len(sj.read(path, sheet=1))) == (6, 2)


def test_a_workbooks_own_numbers_are_never_regrouped(saved):
    rows = [["a", "b", "c"], [2.687, 2.687, "1.250,5"], [1.5, "n/a", "2.687"]]
    np.testing.assert_array_equal(
        sj.read(saved(rows, "a.xlsx")), [[2.687, 2.687, 1250.5], [1.5, np.nan, 2687]]
    )


@pytest.mark.parametrize(
    ("name", "content", "options", "message"),
    [
        ("a.csv", b"", {}, "the file is empty"),
        ("a.csv", "\n \n", {}, "no table"),
        ("a.csv", "x,y\n", {}, "no rows of data"),
        ("a.csv", "x,y\n1,2\n1,234,5\n3,4\n", {}, "row 3 has 3 field"),
        ("a.csv", "x,y\n1,2\n3,4\n5", {}, "row 4 has 1 field"),
        ("a.csv", "x,y\nfirst,1,2\nsecond,3,4\n", {}, "row 2 has"),
        ("a.csv", "x,y\n" + "1,a\n" * 300 + '2,"b\n3,c\n4,d\n', {}, 'row 302 has a stray "'),
        ("a.csv.gz", gzip.compress(text().encode())[:-20], {}, "cannot be unpacked"),
        ("a.csv", text(), {"columns": "incme"}, "Did you mean 'income'"),
        ("a.csv", text(), {"sheet": 1}, "sheet does not apply to a text file"),
        ("a.csv", text(), {"encoding": "klingon"}, "encoding must be"),
        ("a.csv", text(), {"encoding": "ascii"}, "is not in ascii"),
        ("a.csv", text(), {"header": 50}, "empty row"),
        ("a.csv", text(), {"footer": 50}, "no rows of data are left"),
        ("a.xlsx", [["x", "y"], [1, "=A2*2"]], {}, "B2 holds a formula"),
        ("a.xlsx", grid(), {"sheet": "b"}, "no sheet 'b'"),
        ("a.xlsx", text().encode(), {}, "as an Excel workbook"),
        ("a.dta", b"not stata", {}, "as a Stata file"),
        ("a.sav", b"not spss", {}, "as an SPSS file"),
        ("a.sas7bdat", b"not sas", {}, "as a SAS file"),
        ("a.parquet", b"not parquet", {}, "as Parquet"),
        ("a.xls", b"old", {}, "Save it as .xlsx"),
        ("a.docx", b"", {}, "must end in"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_bad_files_are_refused(saved, name, content, options, message):
    with pytest.raises(sj.DataError, match=message):
        sj.read(saved(content, name), **options)


@pytest.mark.parametrize(
    ("limit", "name", "content", "message"),
    [
        ("MOST_FILE_BYTES", "a.csv", text(), "smaller extract"),
        ("MOST_UNPACKED_BYTES", "a.csv.gz", TEXTS["gzip"], "compressed or not in UTF-8"),
        ("MOST_UNPACKED_BYTES", "a.xlsx", grid(), "unpacks to over"),
        ("MOST_CELLS", "a.csv", text(), "6 rows by 5 columns.*columns="),
    ],
    ids=["file", "compressed", "workbook", "cells"],
)
def test_limits(saved, monkeypatch, limit, name, content, message):
    monkeypatch.setattr(limits, limit, 20)
    with pytest.raises(sj.DataError, match=message):
        sj.read(saved(content, name))


def test_quotes_that_first_appear_far_down_a_file_are_still_quotes(tmp_path):
    path = tmp_path / "late.csv"
    path.write_text("size,region\n" + "3,north\n" * 200_000 + '4,"south"\n5,north\n')
    assert path.stat().st_size > regular.BLOCK
    assert sj.read(path)["region"].tail(2).tolist() == ["south", "north"]


def test_numbers_among_a_repeated_word_keep_their_thousands(tmp_path):
    rents = ["not applicable"] * 6 + ["1.250", "950", "2.300", "800"]
    (path := tmp_path / "rents.csv").write_text("rent;rate\n" + ";1,5\n".join([*rents, ""]))
    missing = {"rent": ["not applicable"]}
    for data in (path, sj.read(path)):
        sample = Survey(as_frame(data, "data", missing=missing), "data", Log(), missing)
        assert sample.numbers("rent")[6:].tolist() == [1250, 950, 2300, 800]


def test_a_job_takes_the_readers_advice_on_dashes(tmp_path):
    (path := tmp_path / "food.csv").write_text("id,food\n1,$5\n2,-\n3,$7\n")
    with pytest.raises(sj.DataError, match="could mean zero"):
        sj.missing_summary(path)
    assert sj.missing_summary(path, missing={"food": ["-"]}).counts.loc["food", "missing"] == 1


def test_a_footer_does_not_hide_a_total_above_it(tmp_path):
    (path := tmp_path / "sums.csv").write_text("who,food\na,1\nb,3\nTotal,4\nMean,2\n")
    with pytest.raises(sj.DataError, match="footer=2"):
        sj.read(path, footer=1)
    assert len(sj.read(path, footer=2)) == 2


def test_a_wide_files_later_columns_are_read_as_the_first_were(tmp_path):
    names = [f"v{place}" for place in range(110)]
    rows = [[*names, ""], *(["1,5", "1.250", *["3"] * 108, ""] for _ in range(3))]
    (path := tmp_path / "wide.csv").write_text(text(rows, delimiter=";"))
    whole = _survey(as_frame(path, "data", needs="v0"), {}, None, [])
    assert whole["v1"].tolist() == [1250] * 3
    assert set(names) <= set(whole)
