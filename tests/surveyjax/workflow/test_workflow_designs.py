"""Designs and implicates in configs and batches."""

import copy
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import surveyjax as sj
from surveyjax.workflow.batches import api
from surveyjax.workflow.batches.fingerprints import fingerprint
from surveyjax.workflow.batches.task import perform
from surveyjax.workflow.command.running import run_config
from surveyjax.workflow.steps.config import read_config

SURVEY = Path(__file__).parents[2] / "references" / "implicates" / "survey.csv"
STRATA = {"weights": "w", "strata": "stratum", "cluster": "psu"}
REGRESS = 'job = "regress"\nformula = "wealth ~ income"\ndata = ["in/1.csv", "in/2.csv"]\n'

pytestmark = pytest.mark.filterwarnings("ignore:.*(only \\d+ clusters|fewer than \\d+)")


@pytest.fixture(autouse=True)
def without_a_cluster(monkeypatch, tmp_path):
    def run(plan, tasks, *options):
        for task in tasks:
            yield task, perform(lambda key: copy.deepcopy(plan.values[key]), task, options[-1])

    monkeypatch.setattr(api, "_run", run)
    monkeypatch.chdir(tmp_path)


def implicate(number=1):
    return pd.read_csv(SURVEY).query(f"imp == {number}").drop(columns="imp")


def config(text):
    Path("project/in").mkdir(parents=True)
    for number in (1, 2):
        implicate(number).to_csv(f"project/in/{number}.csv", index=False)
    Path("project/job.toml").write_text(text)
    return Path("project/job.toml")


def test_a_config_takes_a_design_and_a_list_of_implicates():
    design = 'design = { weights = "w", strata = "stratum", cluster = "psu", id = "household" }'
    assert run_config(config(REGRESS + design), Path("out"), False)
    fit = sj.regress("wealth ~ income", [implicate(1), implicate(2)], design=STRATA)
    assert_allclose(pd.read_csv("out/estimates.csv", index_col="term"), fit.table())
    assert_allclose(sj.load("out/result.nc").bse, fit.bse)
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert all(words in page for words in ("over 2 implicates", "stratified by", "2.csv", "fmi"))


def test_the_command_shows_inequality_and_tests(capsys):
    steps = (
        '[[steps]]\njob = "inequality"\ndata = "in/1.csv"\nvariable = "income"\n'
        f"[[steps]]\n{REGRESS}[steps.wald_test]\n"
    )
    run_config(config(steps), Path("out"), False)
    gini = sj.inequality(implicate(), "income").loc["gini", "estimate"]
    for text in (capsys.readouterr().out, Path("out/report.html").read_text(encoding="utf-8")):
        assert f"{gini:.4f}" in text
        assert "df2" in text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('design = { wieghts = "w" }', "no 'wieghts'. Did you mean 'weights'"),
        ('design = "w"', "must be a table"),
        ('design = { weights = "w" }\nweights = "v"', "contradicts"),
        ('design = sj.Design(weights="w")', "Write a design on one line"),
        ('design = { weights = "w", replicates = "rep*" }', "need the method="),
    ],
)
def test_a_bad_design_is_refused_before_any_work(text, message):
    with pytest.raises(sj.DataError, match=message):
        read_config(config(REGRESS + text))


def test_so_is_one_in_a_methods_table():
    job = 'job = "impute"\ndonor = "a"\nrecipient = "b"\noutcome = "c"\nproxies = "f"\n'
    with pytest.raises(sj.DataError, match="Did you mean 'strata'"):
        read_config(config(job + '[regress]\nformula = "y"\ndesign = { stratum = "s" }'))


def test_a_task_is_known_by_what_its_design_says():
    job = {"formula": "wealth ~ income", "data": implicate()}
    done = sj.batch("regress", job, grid={"design": [None, sj.Design(**STRATA)]}, output="out")
    assert_allclose(done.load(1).bse, sj.regress(**job, design=STRATA).bse)
    assert sj.batch("regress", job | {"design": STRATA}, output="out").ran == 0
    design, grid = sj.Design("w", cluster="psu"), {"design.strata": ["stratum", None]}
    assert sj.batch("regress", job | {"design": design}, grid=grid, output="out").ran == 1
    assert fingerprint(sj.Design(**STRATA)) == "c32e73698d9195b90031"  # finished tasks rest on it


def test_an_edited_replicate_weight_in_a_wide_file_is_noticed():
    wide = implicate().join(pd.DataFrame(0, range(72), [f"x{k}" for k in range(100)]))
    design = {"weights": "w", "replicates": "rep*", "method": "fay", "fay": 0.5}
    job, errors = {"formula": "wealth ~ income", "data": "wide.csv", "design": design}, []
    for table in (wide, wide.assign(rep8=wide["w"])):
        table.to_csv("wide.csv", index=False)
        errors.append(sj.batch("regress", job, output="out").load(0).bse)
        assert_allclose(errors[-1], sj.regress(**job | {"data": table}).bse)
    assert (errors[0] != errors[1]).all()


@pytest.mark.parametrize("design", [STRATA, {"weights": "w", "strata": "stratum"}])
def test_groups_across_strata_are_subpopulations(design):
    job = {"formula": "wealth ~ income", "data": [implicate(1), implicate(2)], "design": design}
    fit = sj.batch("regress", job, by="region", output="out").load(0)
    assert_allclose(fit.table(), sj.regress(**job, subpopulation="region == 'east'").table())
    alone = sj.regress(**job | {"data": [t[t["region"] == "east"] for t in job["data"]]})
    assert abs(fit.bse / alone.bse - 1).min() > 1e-3


def test_whole_strata_are_split_and_other_groups_refused_where_they_cannot_be_kept():
    def rows(data, design):
        return len(data)

    job = {"data": implicate(), "design": sj.Design(**STRATA)}
    assert sj.batch(rows, job, by="stratum", output="out").table["estimate"].tolist() == [18] * 4
    with pytest.raises(sj.DataError, match="east of data lacks some clusters of its strata"):
        sj.batch(rows, job, by="region", output="out")
    with pytest.raises(sj.DataError, match="lacks some clusters"):
        sj.batch("multiple_impute", job, by="region", output="out")
