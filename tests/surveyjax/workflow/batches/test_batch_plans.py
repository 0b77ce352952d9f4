"""Batches with their tasks run in this process: all but the cluster."""

import copy
import importlib
import json
import linecache
import pickle
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st

import surveyjax as sj
from surveyjax.workflow.batches import api
from surveyjax.workflow.batches.fingerprints import fingerprint
from surveyjax.workflow.batches.own_code import pickled
from surveyjax.workflow.batches.plan import BatchPlan
from surveyjax.workflow.batches.task import perform
from surveyjax.workflow.command import app

MODEL = {"outcome": "c", "proxies": "f", "regressors": "y"}


@pytest.fixture(autouse=True)
def without_a_cluster(monkeypatch, tmp_path):
    def run(plan, tasks, *options):
        for task in tasks:
            yield task, perform(lambda key: copy.deepcopy(plan.values[key]), task, options[-1])

    monkeypatch.setattr(api, "_run", run)
    monkeypatch.chdir(tmp_path)


def survey(seed, rows=300):
    rng = np.random.default_rng(seed)
    y = rng.normal(size=rows)
    c = 0.5 * y + rng.normal(size=rows)
    f = c + 0.5 * rng.normal(size=rows)
    return pd.DataFrame({"y": y, "c": c, "f": f, "year": np.resize([1990, 1991], rows)})


def surveys():
    return {"donor": survey(0), "recipient": survey(1).drop(columns="c"), **MODEL}


def mean_of(data):
    return data["y"].mean()


def test_each_cell_and_group_equals_the_direct_fit():
    given = surveys()
    grid = {"method": ["rrp", "bpp"], "controls": [None, "I(y > 0)"]}
    done = sj.batch(sj.two_sample, given, grid=grid, by="year", output="out")
    assert len(done.tasks) == 8
    assert done.converged
    for number, task in done.tasks.iterrows():
        tables = {
            name: given[name].query(f"year == {task.year}") for name in ("donor", "recipient")
        }
        controls = task.controls if isinstance(task.controls, str) else None
        direct = sj.two_sample(**tables, **MODEL, method=task.method, controls=controls)
        rows = done.table.query(f"task == {number}").set_index("term")
        expected = pd.concat([direct.params, direct.bse, direct.conf_int()], axis=1)
        np.testing.assert_array_equal(rows[["estimate", "se", "lower", "upper"]], expected)
        assert set(rows["method"]) == {task.method}
    pd.testing.assert_series_equal(done.load(7).params, direct.params)
    np.testing.assert_allclose(pd.read_csv("out/results.csv")["se"], done.table["se"])


def test_a_second_run_does_only_what_is_missing_changed_or_damaged(tmp_path):
    given = surveys()
    given["donor"].to_csv("donor.csv", index=False)

    def run(*methods):
        arguments = given | {"donor": "donor.csv"}
        return sj.batch("two_sample", arguments, grid={"method": methods}, by="year", output="out")

    first = run("rrp")
    again = run("rrp")
    assert (first.ran, again.ran, run("bpp", "rrp").ran) == (2, 0, 2)
    pd.testing.assert_frame_equal(first.table, again.table)
    (tmp_path / "out" / first.tasks.folder[0] / "two_sample.nc").write_bytes(b"cut short")
    assert run("rrp").ran == 1
    given["donor"].loc[1, "c"] += 1  # a row of 1991
    given["donor"].to_csv("donor.csv", index=False)
    edited = run("rrp")
    assert edited.ran == 1
    is_same = edited.table["estimate"] == first.table["estimate"]
    assert is_same.tolist() == (edited.table["year"] == 1990).tolist()


def test_failures_and_doubts_are_reported_and_only_failures_run_again():
    def fragile(size):
        if size == 2:
            warnings.warn("too short", sj.ConvergenceWarning, stacklevel=1)
        return {"inverse": 1 / size}

    for ran in (3, 1):
        with pytest.warns(sj.SurveyWarning) as caught:
            done = sj.batch(fragile, grid={"size": [0, 1, 2]}, output="out")
        assert [each.category for each in caught] == [sj.FailedTaskWarning, sj.ConvergenceWarning]
        assert done.ran == ran
        assert done.tasks["status"].tolist() == ["failed", "done", "not converged"]
        assert done.table[["estimate", "converged"]].values.tolist() == [[1, True], [0.5, False]]
        assert done.failures["error"].tolist() == ["ZeroDivisionError: division by zero"]
        assert "too short" in done.summary()
        assert not done.converged
    assert "1 / size" in (done.output / done.tasks.folder[0] / "traceback.txt").read_text()


def test_rows_without_a_group_are_counted_and_an_unmatched_group_fails():
    given = surveys()
    given["recipient"]["year"] = np.resize([1990, 1991, 1992, np.nan], 300)
    with pytest.warns(sj.FailedTaskWarning, match="donor has no rows in this group"):
        done = sj.batch("two_sample", given, by="year", output="out")
    assert done.dropped.to_dict() == {"recipient: year is missing": 75}
    assert done.failures["year"].tolist() == [1992]
    pooled = sj.batch("two_sample", given, by="year", split="recipient", output="out")
    direct = sj.two_sample(given["donor"], given["recipient"].query("year == 1992"), **MODEL)
    assert pooled.load(2).params.tolist() == direct.params.tolist()


def seeds_of(steps, replications, grid=None, by=()):
    plan = BatchPlan(list(by), [], replications, save=True)
    plan.add(steps, None, grid)
    return {tuple(task.labels.values()): task.seeds for task in plan.tasks}


@given(st.permutations([0.5, 0.8, 0.9]), st.integers(1, 5), st.integers(0, 2**40))
def test_seeds_depend_on_the_task_alone_and_never_repeat_within_a_cell(order, count, root):
    steps = [{"name": name, "job": "simulate_panel", "seed": root} for name in ("a", "b")]
    every = seeds_of(steps, 6, {"a.rho": [0.5, 0.8, 0.9]})
    assert seeds_of(steps, count, {"a.rho": order[:2]}).items() <= every.items()
    assert len({seed for number in range(6) for seed in every[0.5, number].values()}) == 12
    assert every[0.5, 0] == every[0.9, 0]
    other = [step | {"seed": root + 1} for step in steps]
    assert seeds_of(other, 1)[0,] not in every.values()


def test_groups_and_methods_have_their_own_streams():
    seeds = seeds_of([{"job": "multiple_impute", "data": survey(0)}], 2, by=["year"])
    assert len({tuple(each.values()) for each in seeds.values()}) == 4
    plan = BatchPlan([], [], 3, save=True)
    plan.add("life_cycle_economy", {"simulate": {}}, None)
    assert len({task.steps[0].calls[0].arguments["seed"] for task in plan.tasks}) == 3


def test_a_replication_can_be_repeated_from_its_recorded_seeds():
    controls = "age + C(educ)"
    model = {"outcome": "log(ndur)", "proxies": "log(food)", "regressors": "log(income)"}
    tables = {"donor": "@made.donor", "recipient": "@made.recipient", "controls": controls}
    sizes = {"donor_rows": 300, "recipient_rows": 300}
    steps = [
        {"name": "made", "job": "simulate_surveys", **sizes},
        {"name": "fit", "job": "two_sample", **tables, **model},
    ]
    done = sj.batch(steps, replications=3, save=False, output="out")
    made = sj.simulate_surveys(**sizes, seed=done.tasks["made.seed"][2])
    direct = sj.two_sample(made.donor, made.recipient, controls=controls, **model)
    assert done.table.query("replication == 2")["estimate"].tolist() == direct.params.tolist()
    assert done.table.query("term == 'age'")["estimate"].nunique() == 3
    with pytest.raises(sj.DataError, match="saved no fit"):
        done.load(0)


def test_a_function_may_return_several_things_and_cannot_spoil_the_data():
    def analyse(data, term):
        data["y"] += 1
        table = pd.DataFrame({"estimate": [1.0], "sd": [2.0]}, [(1990, "gini")])
        return {"ols": smf.ols("c ~ y", data).fit(), "mean": data["y"].mean(), "own": table}

    data = survey(0)
    done = sj.batch(analyse, {"data": data}, grid={"term": ["a", "b"]}, output="out")
    table = done.table.set_index(["term_", "source", "term"])
    assert table["se"]["b", "ols", "y"] == pytest.approx(smf.ols("c ~ y", data).fit().bse["y"])
    assert table["estimate"]["b", "mean", "value"] == pytest.approx(survey(0)["y"].mean() + 1)
    assert table["se"]["a", "own", "1990:gini"] == 2


def test_a_function_keeps_the_precision_chosen_where_the_batch_started():
    ids = set()
    for x64 in (False, True):
        plan = BatchPlan([], [], None, save=True)
        with jax.enable_x64(x64):
            plan.add(lambda: jax.dtypes.canonicalize_dtype(float).itemsize, None, None)
        assert perform(plan.values.get, plan.tasks[0], None).rows[0]["estimate"] == 4 + 4 * x64
        ids.add(plan.tasks[0].id)
    assert len(ids) == 2


def defined(source, file="cell-1"):
    names = {"__name__": "__main__"}
    exec(compile(source, file, "exec"), names)
    return names["study"]


SCRIPT = """
import jax
import numpy as np
SIZE = 5
class Design:
    def spread(self): return 1.0
def helper(x): return [x + 1 for _ in range(SIZE)]
def study(seed, shift=0): return np.mean(helper(seed)) * Design().spread()
"""


@pytest.mark.parametrize(
    "edit", [("= 5", "= 6"), ("x + 1", "x + 2"), ("mean", "std"), ("=0", "=1"), ("1.0", "2.0")]
)
def test_a_function_is_known_by_what_it_does_and_not_where_it_stands(edit):
    known = fingerprint(defined(SCRIPT))
    assert fingerprint(defined(f"\n\nunused = 1\n{SCRIPT}", "cell-2")) == known
    assert fingerprint(defined(SCRIPT.replace(*edit))) != known


def from_file(source, name="study.py"):
    Path(name).write_text(source)
    linecache.clearcache()
    return defined(source, str(Path(name).absolute()))


@pytest.mark.parametrize("edit", [("= 5", "= 6"), ("x + 1", "x + 2"), ("1.0", "2.0")])
def test_a_function_in_a_file_is_known_by_its_text_under_any_python(edit):
    source = SCRIPT.replace("def helper", "@(lambda function: function)\ndef helper")
    # The same in every version of Python, as a digest of bytecode would not be.
    assert fingerprint(from_file(source)) == "6d16250f56e9e68a9217"
    known = fingerprint(from_file(source))
    assert fingerprint(from_file(f"replications = 9\n{source}  # a remark", "moved.py")) == known
    assert fingerprint(from_file(source.replace(*edit))) != known


def test_a_file_edited_since_it_ran_is_not_taken_for_the_function():
    running = from_file("def study(): return 1")
    edited = from_file("def study(): return 2")
    assert fingerprint(running) != fingerprint(edited)
    assert len(set(map(fingerprint, from_file("study = [lambda: 1, lambda: 2]")))) == 2


def test_a_later_version_keeps_finished_tasks_and_says_whose_they_are(monkeypatch):
    first = sj.batch("two_sample", surveys(), grid={"method": ["rrp"]}, output="out")
    assert "finished task" not in first.summary()
    made_by = sj.__version__
    monkeypatch.setattr(sj, "__version__", "9.0")
    done = sj.batch("two_sample", surveys(), grid={"method": ["rrp", "bpp"]}, output="out")
    assert done.ran == 1
    assert done.tasks["surveyjax_version"].tolist() == [made_by, "9.0"]
    assert f"surveyjax {made_by} finished task 0." in done.summary()


def test_tables_that_differ_in_any_way_have_different_fingerprints():
    table = pd.DataFrame({"a": [1, 2], "b": pd.Categorical(["x", "y"])})
    variants = [
        table,
        table[::-1],
        table.set_axis([5, 6]),
        table.rename(columns={"a": "c"}),
        table.assign(a=[1.0, 2.0]),
        table.assign(a=pd.Series([1, "2"], dtype=object)),
        table.assign(a=pd.Series(["1", 2], dtype=object)),
        table.assign(b=table["b"].cat.reorder_categories(["y", "x"])),
        table.assign(b=table["b"].cat.as_ordered()),
    ]
    assert len(set(map(fingerprint, variants))) == len(variants)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"job": "two_smaple"}, "Did you mean 'two_sample'"),
        ({"grid": {"metod": ["rp"]}}, "Did you mean 'method'"),
        ({"grid": {"method": "rp"}}, "must be a list"),
        ({"grid": {"method": []}}, "has no values"),
        ({"grid": {"seed": [1, 1]}}, "lists a value twice"),
        ({"grid": {"proxies": ["f"]}}, "both in the grid and among the arguments"),
        ({"grid": {"device": ["cpu"]}}, "Give device to the batch"),
        ({"by": "yaer"}, "Did you mean 'year'"),
        ({"by": "year", "split": "data"}, "not a table of the job"),
        ({"split": "donor"}, "Pass by too"),
        ({"replications": 0}, "at least 1"),
        ({"job": lambda seed: 1.0, "arguments": {}}, "cannot take the arguments"),
        ({"tls": {}}, "Pass scheduler too"),
        ({"job": mean_of}, "cannot take the arguments"),
        ({"job": mean_of, "arguments": {"data": 1}, "replications": 2}, "no seed argument"),
        ({"job": [{"job": "simulate_panel"}], "arguments": {}, "grid": {"rho": [1]}}, "step.arg"),
        ({"job": "simulate_panel", "arguments": {}, "by": "year"}, "needs a table to split"),
        ({"arguments": surveys() | {"donor": "absent.csv"}}, "no such file"),
    ],
)
def test_bad_options_are_refused_before_any_work(options, message, tmp_path):
    with pytest.raises(sj.DataError, match=message):
        sj.batch(**{"job": "two_sample", "arguments": surveys(), "output": "out"} | options)
    assert not (tmp_path / "out").exists()


def test_a_folder_of_other_files_or_of_a_later_format_is_refused(tmp_path):
    (tmp_path / "results.csv").write_text("mine")
    with pytest.raises(sj.DataError, match="not a batch's"):
        sj.batch(mean_of, {"data": survey(0)}, output=tmp_path)
    assert (tmp_path / "results.csv").read_text() == "mine"
    (tmp_path / "batch.json").write_text(json.dumps({"format": 3}))
    with pytest.raises(sj.DataError, match="Upgrade"):
        sj.batch(mean_of, {"data": survey(0)}, output=tmp_path)


@pytest.mark.parametrize(
    ("options", "status", "said"),
    [
        ('grid.method = ["rrp", "bpp"]', 0, "2 done"),
        ('grid.method = ["rrp", "none"]', 4, "1 of 2 tasks (1) FAILED"),
        ('scheduler = "tcp://127.0.0.1:1"', 2, "Pass --scheduler"),
        ("replicates = 2", 2, "Did you mean 'replications'"),
    ],
)
def test_the_command(options, status, said, tmp_path, monkeypatch, capsys):
    (tmp_path / "study").mkdir()
    survey(0).to_csv("study/a.csv", index=False)
    keys = {"job": "two_sample", "donor": "a.csv", "recipient": "b.csv", **MODEL}
    survey(1).drop(columns="c").to_csv("study/b.csv", index=False)
    lines = [f'{key} = "{value}"' for key, value in keys.items()]
    (tmp_path / "study/sweep.toml").write_text("\n".join([*lines, "[batch]", options]))
    monkeypatch.setattr(app, "_prepare_process", lambda: None)
    monkeypatch.setattr(sys, "argv", ["surveyjax", "batch", "study/sweep.toml"])
    with pytest.raises(SystemExit) as stop:
        app.main()
    assert stop.value.code == status
    assert said in "".join(capsys.readouterr())
    assert (tmp_path / "sweep-results/results.csv").exists() == (status != 2)


def test_by_splits_tables_inside_lists_and_dicts():
    def rows(tables):
        return sum(map(len, tables["donors"]))

    given = {"tables": {"donors": (survey(0, 10), survey(1, 6))}}
    assert sj.batch(rows, given, by="year", output="out").table["estimate"].tolist() == [8, 8]


@pytest.mark.parametrize("donor", [("a.csv", "b.csv"), {"A": "a.csv", "B": {"path": "b.csv"}}])
def test_an_edit_to_one_of_several_donors_is_noticed(donor):
    ids = set()
    for seed in (1, 2):
        survey(0).to_csv("a.csv"), survey(seed).to_csv("b.csv")
        plan = BatchPlan([], [], None, save=True)
        plan.add("impute", surveys() | {"donor": donor}, None)
        ids.add(plan.tasks[0].id)
    assert len(ids) == 2


@pytest.fixture
def own_modules(tmp_path, monkeypatch):
    (tmp_path / "own_inner.py").write_text("RHO = 0.5\n")
    (tmp_path / "own_outer.py").write_text("import own_inner\ndef rho(): return own_inner.RHO\n")
    monkeypatch.syspath_prepend(tmp_path)
    yield importlib.import_module("own_inner"), importlib.import_module("own_outer")
    del sys.modules["own_inner"], sys.modules["own_outer"]


@pytest.mark.parametrize(
    "source",
    [
        "import own_outer\ndef study(): return own_outer.rho()",
        "def study():\n    from own_inner import RHO\n    return RHO",
        "import own_inner\nclass Design: p = {'module': own_inner}\ndef study(): return Design.p",
    ],
)
def test_a_change_anywhere_in_the_users_own_modules_is_noticed(own_modules, source):
    known = fingerprint(defined(source))
    assert fingerprint(defined(source)) == known
    own_modules[0].RHO = 0.9
    assert (changed := fingerprint(defined(source))) != known
    Path(own_modules[0].__file__).write_text("RHO = 0.7\n")
    assert fingerprint(defined(source)) != changed


def test_workers_get_a_modules_variables_as_they_are_and_not_as_its_file_has_them(own_modules):
    inner, outer = own_modules
    inner.RHO = 0.9
    sent, inner.RHO = pickled(outer.rho), 0.5
    assert pickle.loads(sent)() == 0.9


@pytest.mark.parametrize(
    "study",
    [
        lambda: pd.DataFrame({"estimate": [1.0, 2.0], "converged": [True, False]}),
        lambda: smf.quantreg("c ~ y", survey(0)).fit(max_iter=1),
        lambda: smf.poisson("I(year - 1990) ~ y", survey(0)).fit(maxiter=0, disp=0),
    ],
)
def test_other_libraries_failures_to_converge_are_passed_on(study):
    with pytest.warns(sj.ConvergenceWarning):
        assert not sj.batch(study, output="out").table["converged"].any()


def test_scalars_of_any_kind_and_functions_that_share_a_name():
    def study(rule):
        return {"all": pd.Series({"a": rule()}), "covers": np.float64(1) < 2}

    done = sj.batch(study, grid={"rule": [(lambda k=k: k) for k in (1, 2)]}, output="out")
    assert done.table["estimate"].tolist() == [1, 1, 2, 1]
    assert done.tasks["rule"].is_unique


def test_a_late_step_cannot_lose_the_fit_and_middle_steps_are_kept():
    def steps(reference):
        tables = [{"name": name, "job": "table", "fits": reference} for name in ("one", "two")]
        return [{"name": "fit", "job": "two_sample", **surveys()}, *tables]

    with pytest.raises(sj.DataError, match="names no earlier step"):
        sj.batch(steps("@fitt"), output="out")
    with pytest.warns(sj.FailedTaskWarning):
        done = sj.batch(steps("@fit.absent"), output="out")
    assert sj.load(done.output / done.tasks.folder[0] / "fit.nc").nobs == 300
    done = sj.batch(steps("@fit"), output="out")
    assert (done.output / done.tasks.folder[0] / "one.tex").is_file()
