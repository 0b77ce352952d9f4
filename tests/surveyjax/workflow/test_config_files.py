"""What a config may read and write, and the report of its run."""

import hashlib
import re

import openpyxl
import pandas as pd
import pytest

import surveyjax as sj
from surveyjax.workflow.command.demo import run_demo
from surveyjax.workflow.command.running import run_config
from surveyjax.workflow.steps.config import read_config

JOB = """# Holes in a survey
job = "missing_summary"
data = { path = "in/survey.csv", decimal = "," }
missing = { age = [-9] }
"""
READ = '[[steps]]\nname = "survey"\njob = "read"\npath = "in/survey.csv"\ndecimal = ","\n'
POOL = '[[steps]]\njob = "pool"\nfits = [1, 2, 3]\nvariances = [1, 1, 1]\n'


@pytest.fixture
def run(tmp_path):
    (tmp_path / "in").mkdir()
    (tmp_path / "in/survey.csv").write_text(
        "Survey\nid;AGE;<b>pay</b>\nsecret1;31;1.250\nsecret2;-9;\nsecret3;45;2.687\n"
    )

    def run(text, overwrite=False):
        (tmp_path / "job.toml").write_bytes(text.encode() if isinstance(text, str) else text)
        run_config(tmp_path / "job.toml", tmp_path / "out", overwrite)
        return tmp_path / "out"

    return run


def test_the_report_stands_alone_and_holds_no_records(run, tmp_path):
    summary = '[[steps]]\njob = "missing_summary"\ndata = "@survey"\n'
    workers = '[[steps]]\njob = "simulate_workers"\nseed = 7\n'
    page = (run(READ + summary + workers) / "report.html").read_text(encoding="utf-8")
    assert hashlib.sha256((tmp_path / "in/survey.csv").read_bytes()).hexdigest() in page
    assert re.search(r">simulate_workers</th><th[^>]*>7<", page)
    for words in (f">{pd.__version__}<", "Rows dropped", "names are on row 2", "&lt;b&gt;pay"):
        assert words in page
    targets = re.findall(r'(?:src|href)="([^"]*)', page)
    assert {target[:15] for target in targets if target[0] != "#"} == {"data:image/png;"}
    assert not re.search("secret|<b>|<script", page)


@pytest.mark.filterwarnings("ignore::surveyjax.InferenceWarning")
def test_the_report_opens_with_warnings_estimates_and_figures(run, tmp_path):
    rows = {"y": range(400), "<i>g": [row % 40 for row in range(400)], "town": [0, 0, 1, 1, 2] * 80}
    pd.DataFrame(rows).to_csv(tmp_path / "in/long.csv", index=False)
    job = 'job = "describe"\ndata = "in/long.csv"\nvariables = "y"\nby = "<i>g"\ncluster = "town"\n'
    page = (run(job + "[by_group]\n") / "report.html").read_text(encoding="utf-8")
    warnings, estimates, figures, details, _ = page.split("<section")[1:]
    assert warnings.count("class='note'") == len(
        sj.load(tmp_path / "out/result.nc")._report.caveats
    )
    assert "cluster" in warnings
    assert estimates.count("(40 rows)</summary>") == 2
    assert (figures.count("<img"), page.count("<img")) == (1, 1)
    assert "Rows dropped" in details
    links, anchors = (set(re.findall(f'{key}([^"]*)"', page)) for key in ('href="#', ' id="'))
    assert set(re.findall('<section id="([^"]*)"', page)) <= links <= anchors
    assert "<i>" not in page
    job = job.replace("describe", "inequality").replace("variables", "variable")
    job = job.replace('cluster = "town"', 'statistics = ["mean", "sd"]').replace("<i>g", "half")
    pd.DataFrame({"y": range(1, 2001), "half": [*range(20)] * 100}).to_csv(tmp_path / "in/long.csv")
    page = (run(job, overwrite=True) / "report.html").read_text(encoding="utf-8")
    assert page.index(">sd</th></tr>") < page.index("<details>") < page.index(">upper<")


@pytest.mark.parametrize(
    "text",
    [
        JOB.replace("\n", "\r\n").encode("utf-8-sig"),
        JOB.replace("\n", "\r").encode("utf-16"),
        JOB.replace('"in/survey.csv"', r"'in\survey.csv'"),
    ],
    ids=["Windows", "UTF-16", "backslash"],
)
def test_a_config_saved_otherwise_is_the_same(tmp_path, text):
    (tmp_path / "clean.toml").write_text(JOB)
    (tmp_path / "job.toml").write_bytes(text.encode() if isinstance(text, str) else text)
    assert read_config(tmp_path / "job.toml") == read_config(tmp_path / "clean.toml")


def test_reading_options_and_written_files(run):
    out = run(JOB + '[write]\npath = "holes.tex"')
    assert pd.read_csv(out / "counts.csv")["missing"].tolist() == [0, 1, 1]
    assert r"\toprule" in (out / "holes.tex").read_text()


def test_steps_make_tables_and_data(run):
    table = '[[steps]]\njob = "table"\nfits = { Pooled = "@pool" }\ndigits = 2\n'
    data = '[[steps]]\njob = "write"\nresult = "@survey"\npath = "survey.parquet"\n'
    out = run(READ + POOL + table + data)
    assert "(1.53)" in (out / "table/table.md").read_text()
    assert openpyxl.load_workbook(out / "table/table.xlsx").active["B2"].value == 2
    assert sj.read(out / "write/survey.parquet").iloc[2, 2] == 2687


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (JOB.replace("job =", "job\xa0="), "no-break"),
        (JOB.replace('"missing_summary"', "“missing_summary”"), "curly quotes"),
        (JOB.replace('"missing_summary"', "missing_summary"), 'Put text in "quotes"'),
        (JOB.replace("in/", "in\\"), "Write a path with /"),
        (JOB.replace("in/survey", "in\\new"), "holds an escape"),
        (f"```toml\n{JOB}```", "backticks"),
        (JOB.replace("decimal", "decimals"), "Did you mean 'decimal'"),
        (JOB + '[save]\npath = "../in/survey.csv"', "a file's name alone"),
        (JOB + '[write]\npath = "a.csv"\noverwrite = true', "Pass --overwrite"),
        (JOB + '[write]\npath = "a.docx"', "must end in"),
        (READ + '[steps.eval]\nexpr = "1"', "no key 'eval'"),
        (READ + '[steps.to_csv]\npath_or_buf = "a.csv"', "no key 'to_csv'"),
        (POOL + READ.replace("in/survey", "absent"), "no such file"),
        (POOL + '[[steps]]\njob = "table"\nfits = "@pol"', "Did you mean 'pool'"),
    ],
    ids=lambda value: value[-20:],
)
def test_a_slip_is_named_before_any_work(run, tmp_path, text, message):
    with pytest.raises(sj.DataError, match=message):
        run(text)
    assert not (tmp_path / "out").exists()


def test_a_run_that_stops_keeps_its_work_and_may_be_repeated(run, tmp_path):
    text = READ + '[[steps]]\njob = "table"\nfits = "@survey.eval"\n'
    for _ in range(2):
        with pytest.raises(sj.DataError, match="is a method"):
            run(text)
    assert "The run did not finish" in (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert (tmp_path / "out/survey/table.csv").exists()
    with pytest.raises(sj.DataError, match="already holds files"):
        run(READ)


def test_the_demo_replaces_no_ones_files(tmp_path):
    (tmp_path / "donor.csv").write_text("mine")
    with pytest.raises(sj.DataError, match="holds other files"):
        run_demo(tmp_path)


def test_named_donors_are_relative_to_the_config(tmp_path):
    (config := tmp_path / "job.toml").write_text(
        'job = "impute"\noutcome = "c"\nproxies = "f"\nrecipient = "r.csv"\n'
        'donor = { a = "a.csv", b = { path = "b.csv", decimal = "," } }\n'
    )
    assert set(read_config(config)[0].inputs()) == {tmp_path / f"{name}.csv" for name in "abr"}


def test_overwriting_names_the_files_of_an_earlier_run(tmp_path, capsys):
    for number, calls in enumerate(("[steps.conf_int]\n", "")):
        (config := tmp_path / f"job{number}.toml").write_text(POOL + calls)
        run_config(config, tmp_path / "out", overwrite=True)
    assert capsys.readouterr().err == "Left from before, and not this run's: pool/conf_int.csv\n"
