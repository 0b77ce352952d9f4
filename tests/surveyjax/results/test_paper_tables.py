import re
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import openpyxl
import pandas as pd
import pytest
from markdown_it import MarkdownIt

import surveyjax as sj
from surveyjax.io.write.summary import noted
from surveyjax.log import Log, Report
from surveyjax.results.base import Regression

AWKWARD = [
    "log_income % of mean",
    "<script>alert(1)</script> & co",
    "=SUM(A1:A9)",
    "[a]|b*c*_d_ `e` #1 $5 {f} ~g^ \\input",
    "*ρ--1",
]


def fit(names, estimates, errors, nobs=1200, failure=None, doubts=()):
    return Regression(
        nobs=nobs,
        _names=tuple(names),
        _estimates=np.array(estimates, float),
        _covariance=np.diag(np.square(errors)),
        _report=Report.of("A fit", {}, Log(warnings=list(doubts)), failure),
    )


@pytest.fixture
def awkward():
    one = fit(AWKWARD, [1.23456, -2, 3e-7, 12345.678, 5], [0.1] * 5)
    return sj.table({"=A & <b>_1": one}, caption=AWKWARD[1], notes=AWKWARD, stars=True)


def texts_in(markup):
    """The text of each cell and paragraph, and the tags that were opened."""
    texts, tags = [], set()

    class Reader(HTMLParser):
        def handle_starttag(self, tag, attrs):
            tags.add(tag)

        def handle_data(self, data):
            texts.append(data)

    Reader().feed(markup)
    return texts, tags


def test_fits_stand_side_by_side():
    fits = [
        fit(["a", "b", "c"], [1.7, -2, 2.6], [1, 1, 1]),
        fit(["c", "a"], [1.6, 1234.5], [1, 10], nobs=30),
    ]
    table = sj.table(fits, terms=["c", "b", "a"], labels={"a": "Age"}, digits=1, stars=True)
    assert [line.split() for line in str(table).splitlines()[:8]] == [
        ["(1)", "(2)"],
        ["c", "2.6***", "1.6"],
        ["(1.0)", "(1.0)"],
        ["b", "-2.0**"],
        ["(1.0)"],
        ["Age", "1.7*", "1,234.5***"],
        ["(1.0)", "(10.0)"],
        ["Observations", "1,200", "30"],
    ]
    intervals = sj.table(fits[0], below="interval", alpha=0.1, digits=2)
    assert "[0.06, 3.34]" in str(intervals)
    assert "90% intervals" in str(intervals)
    assert str(sj.table(sj.compare(fits), terms="b", below="none")).count("\n") == 2


def test_a_failure_is_stated_whatever_the_notes():
    failed = fit(["a"], [1], [1], failure="The search stopped.", doubts=["Few clusters."])
    assert "Few clusters" in str(sj.table(failed))
    text = str(sj.table(failed, notes="Mine."))
    assert ("Mine." in text, "NOT CONVERGED" in text, "Few" in text) == (True, True, False)


def test_a_frame_keeps_its_groups_and_notes():
    index = pd.MultiIndex.from_product([[1990, 1991], ["mean", "gini"]], names=["year", "what"])
    frame = noted(pd.DataFrame({"estimate": [1.0, 0.25, 2, 0.5]}, index), ["In logs."])
    lines = str(sj.table(frame, terms="gini", digits=2)).splitlines()
    assert lines == [
        "year  what  estimate",
        "1990  gini      0.25",
        "1991  gini      0.50",
        "",
        "In logs.",
    ]


@pytest.mark.parametrize("form", ["html", "markdown"])
def test_names_stay_text_in_a_browser(awkward, form):
    markdown = MarkdownIt("commonmark", {"html": True}).enable(["table", "strikethrough"])
    markup = awkward.to_html() if form == "html" else markdown.render(awkward.to_markdown())
    texts, tags = texts_in(markup)
    assert all(texts.count(name) >= 2 for name in AWKWARD)
    assert {"=A & <b>_1", "-2.0000***"} <= set(texts)
    assert tags <= {"table", "caption", "thead", "tbody", "tr", "th", "td", "p"}


def test_excel_holds_names_as_text_and_numbers_unrounded(awkward, tmp_path):
    awkward.write(tmp_path / "a.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "a.xlsx").active
    assert "f" not in {cell.data_type for row in sheet for cell in row}
    assert [sheet.cell(row, 1).value for row in range(3, 13, 2)] == AWKWARD
    assert [
        (cell.value, cell.number_format) for cell in (sheet["B3"], sheet["B4"], sheet["B9"])
    ] == [
        (1.23456, '0.0000"***"'),
        (0.1, '"("0.0000")"'),
        (12345.678, '#,##0.0"***"'),
    ]


def test_latex_escapes_names_and_sets_numbers_as_mathematics(awkward):
    latex = awkward.to_latex()
    for expected in (
        r"log\_income \% of mean",
        r"\textless{}script\textgreater{}",
        r"{[}a{]}\textbar{}b{*}c{*}\_d\_",
        r"\#1 \$5 \{f\} \textasciitilde{}g\textasciicircum{} \textbackslash{}input",
        r"$-2.0000^{***}$",
        r"$3.00\times 10^{-7}$",
        r"$12{,}345.7^{***}$",
    ):
        assert expected in latex


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_latex_compiles(awkward, tmp_path):
    awkward.write(tmp_path / "a.tex")
    paper = r"\documentclass{article}\usepackage{booktabs}\begin{document}\input{a}\end{document}"
    (tmp_path / "paper.tex").write_text(paper)
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "paper.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert run.returncode == 0, run.stdout[-1000:]


def test_a_result_is_written_as_its_path_asks(tmp_path):
    one = fit(["a"], [1 / 3], [0.5])
    one.write(tmp_path / "a.md")
    assert (tmp_path / "a.md").read_text() == sj.table(one).to_markdown() + "\n"
    one.write(tmp_path / "a.dta")
    assert sj.read(tmp_path / "a.dta").loc[0, ["term", "estimate"]].tolist() == ["a", 1 / 3]


def test_a_table_goes_to_no_data_file_and_replaces_no_file_unasked(tmp_path):
    table = sj.table(fit(["a"], [1 / 3], [0.5]))
    for write in (table.write, lambda path: sj.write(table, path)):
        with pytest.raises(sj.DataError, match="takes a DataFrame or one result, not a Table"):
            write(tmp_path / "a.csv")
    table.write(tmp_path / "a.md")
    with pytest.raises(sj.DataError, match="overwrite"):
        table.write(tmp_path / "a.md")
    table.write(tmp_path / "a.md", overwrite=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"terms": "aa"}, "Did you mean 'a'"),
        ({"labels": {"aa": "Age"}}, "Did you mean 'a'"),
        ({"alpha": 0.1}, 'needs below="interval"'),
        ({"below": "t"}, "below must be"),
        ({"digits": -1}, "digits must be"),
        ({"notes": 3}, "notes text"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(sj.DataError, match=message):
        sj.table(fit(["a"], [1], [1]), **options)


def test_digits_and_terms_govern_every_column_and_group():
    index = pd.MultiIndex.from_product([[1990, 1991], ["a", "b"]])
    frame = pd.DataFrame({"p": [1e-5, 2e-5, 3e-5, 4e-5]}, index)
    shown = re.findall(r"0\.0000(\d)0\b", str(sj.table(frame, terms=["b", "a"], digits=6)))
    assert shown == ["2", "1", "4", "3"]
