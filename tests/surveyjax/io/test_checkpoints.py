"""However a run is stopped, the same call goes on to the draws of an unbroken run."""

import errno
import json
import signal
import subprocess
import sys
import time
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import samplers
import surveyjax as sj
from samplers import checkpoint as journal
from samplers import runner
from samplers.progress import ProgressBar
from surveyjax import checkpointing
from tests.lowering import spy_on

Y = np.random.default_rng(0).normal(3, 2, 100)
ROOT = Path(__file__).parents[3]


def logdensity(x, y):
    return -jnp.sum(((y - x[0]) * jnp.exp(-x[1])) ** 2 / 2 + x[1])


def sample(data=Y, density=logdensity, **options):
    usual = {"warmup": 200, "draws": 40, "thin": 7, "until": samplers.Until(ess=250)}
    usual["sampler"] = "mala"
    return samplers.sample(density, np.ones(2), data=data, **usual | options)


def assert_same(run, other):
    for name in ("draws", "mean", "sd", "acceptance_rate", "step_size", "iterations"):
        np.testing.assert_array_equal(getattr(run, name), getattr(other, name))


def interrupt_at(patch, last):
    def reach(bar, iteration):
        if iteration >= last:
            raise KeyboardInterrupt

    patch.setattr(ProgressBar, "reach", reach)


def iterations_run(calls):
    return sum(int(call[-1].stop - call[-1].start) for call in calls)


@pytest.fixture(scope="module")
def unbroken():
    return {name: sample(preconditioner=name) for name in ("dense", "learnt")}


@settings(max_examples=12)
@given(
    stops=st.lists(st.integers(1, 480), min_size=1, max_size=2).map(sorted),
    chunk_size=st.sampled_from([5, 60]),
    name=st.sampled_from(["dense", "learnt"]),
)
def test_ctrl_c_loses_nothing(stops, chunk_size, name, unbroken, tmp_path_factory):
    folder = tmp_path_factory.mktemp("chains")
    for stop in stops:
        with pytest.MonkeyPatch.context() as patch, checkpointing(folder):
            interrupt_at(patch, stop)
            with pytest.raises(KeyboardInterrupt):
                sample(preconditioner=name, chunk_size=chunk_size)
    with pytest.MonkeyPatch.context() as patch, checkpointing(folder):
        calls = spy_on(patch, runner, "run_chunk")
        resumed = sample(preconditioner=name)
    assert_same(resumed, unbroken[name])
    trials = 2 * 6  # each learning window and the run take one step to start, and one as a trial
    assert iterations_run(calls) <= resumed.iterations - stops[-1] + trials


def test_a_full_disk_stops_the_run_and_keeps_what_was_saved(unbroken, tmp_path, monkeypatch):
    savez = np.savez

    def fill_up(file, **arrays):
        if arrays["iteration"] > 200:
            file.write(b"PK")
            raise OSError(errno.ENOSPC, "No space left on device")
        savez(file, **arrays)

    monkeypatch.setattr(np, "savez", fill_up)
    with pytest.raises(sj.DataError, match=r"No space left.*intact"), checkpointing(tmp_path):
        sample()
    monkeypatch.undo()
    assert [file.name for file in tmp_path.iterdir()] == ["stage-00001.npz"]
    with checkpointing(tmp_path):
        assert_same(sample(), unbroken["dense"])


CHILD = """
import os, signal, sys
import numpy as np
from samplers import checkpoint as journal
from surveyjax.io.checkpoints import checkpointing
from tests.surveyjax.io.test_checkpoints import sample

savez = np.savez

def die_in_mid_write(file, **arrays):
    if arrays["iteration"] > 300:
        file.write(b"PK")
        file.flush()
        os.kill(os.getpid(), signal.SIGKILL)
    savez(file, **arrays)

if sys.argv[2] == "write":
    np.savez = die_in_mid_write
journal.SAVING_SHARE = 1.0
with checkpointing(sys.argv[1], every=1e-6):
    sample(draws=5000, chunk_size=5)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
@pytest.mark.slow
def test_a_process_killed_in_mid_write_and_then_in_mid_run_resumes(tmp_path, monkeypatch):
    def reached():
        with np.load(tmp_path / "stage-00002.npz") as stage:
            return int(stage["iteration"])

    command = [sys.executable, "-c", CHILD, str(tmp_path)]
    assert subprocess.run([*command, "write"], cwd=ROOT).returncode == -signal.SIGKILL
    assert 200 < reached() <= 300
    assert list(tmp_path.glob(".*"))
    with subprocess.Popen([*command, "run"], cwd=ROOT) as child:
        while reached() < 400 and child.poll() is None:
            time.sleep(0.02)
        child.kill()
    assert child.returncode == -signal.SIGKILL
    saved, whole = reached(), sample(draws=5000)
    calls = spy_on(monkeypatch, runner, "run_chunk")
    with checkpointing(tmp_path):
        assert_same(sample(draws=5000), whole)
    assert iterations_run(calls) == whole.iterations - saved + 2 > 2
    assert not list(tmp_path.glob(".*"))


def test_other_data_settings_and_models_are_refused_and_nothing_is_lost(tmp_path):
    def scaled(power):
        return lambda x, y: logdensity(x, y) + power * jnp.sin(x[0])

    usual = {"density": scaled(0.0), "preconditioner": "learnt"}
    with checkpointing(tmp_path):
        sample(**usual)
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    for change, message in [
        ({"data": Y + 1e-6 * (np.arange(100) == 7)}, "other data"),
        ({"seed": 1}, "other settings"),
        ({"warmup": 300}, "other settings"),
        ({"thin": 6}, "other settings"),
        ({"density": scaled(1.0)}, "another model"),
    ]:
        with pytest.raises(sj.DataError, match=message), checkpointing(tmp_path):
            sample(**usual | change)
    assert before == {file: file.read_bytes() for file in tmp_path.iterdir()}


def test_sketches_ignore_rounding_but_see_one_cell_in_a_million():
    rng = np.random.default_rng(0)
    table = np.column_stack([rng.lognormal(12, 1, 500_000), rng.random(500_000) < 0.5])
    table[3, 0] = np.nan

    def agrees(other):
        return journal._agree(journal.sketch(table), journal.sketch(other), journal.DATA_TOLERANCE)

    flipped = table.copy()
    flipped[77, 1] = 1 - flipped[77, 1]
    assert agrees(table * (1 + 1e-15 * rng.normal(size=table.shape)))
    assert not agrees(flipped)
    assert not agrees(table[::-1])


def test_gibbs_sweeps_resume_with_their_whole_numbers(tmp_path, monkeypatch):
    def draw(key, position):
        return {"count": position["count"] + jax.random.bernoulli(key)}

    def sweep():
        return samplers.gibbs([samplers.Exact(draw)], {"count": 0}, warmup=9, chunk_size=100)

    with monkeypatch.context() as patch, checkpointing(tmp_path):
        interrupt_at(patch, 400)
        with pytest.raises(KeyboardInterrupt):
            sweep()
    with checkpointing(tmp_path):
        resumed = sweep().draws["count"]
    np.testing.assert_array_equal(resumed, sweep().draws["count"], strict=True)


def test_damaged_and_newer_files_are_named(unbroken, tmp_path):
    with checkpointing(tmp_path):
        sample()
    first, second = sorted(tmp_path.iterdir())[:2]
    content = bytearray(second.read_bytes())
    content[content.index(unbroken["dense"].draws[0, 5].tobytes())] ^= 1
    second.write_bytes(content)
    with pytest.raises(sj.DataError, match=f"{second.name} is damaged"), checkpointing(tmp_path):
        sample()
    second.unlink()
    with checkpointing(tmp_path):
        assert_same(sample(), unbroken["dense"])
    np.savez(first, header=json.dumps({"format": 3}))
    with pytest.raises(sj.DataError, match=r"format 3.*Upgrade"), checkpointing(tmp_path):
        pass


def test_a_bad_path_is_found_before_the_data_are_read(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    for path, message in [
        (tmp_path / "absent" / "chains", "there is no folder"),
        (tmp_path / "notes.txt", "is a file"),
        (tmp_path, "holds other files, such as notes.txt"),
        (True, "must be the path of a folder"),
    ]:
        with pytest.raises(sj.DataError, match=message):
            scales(data="never read.csv", checkpoint=path)
    with pytest.raises(sj.DataError, match="method='ml' runs no chains"):
        scales(data="never read.csv", checkpoint=tmp_path / "chains", method="ml")
    with pytest.raises(sj.DataError, match="never read"):
        scales(data="never read.csv", checkpoint=tmp_path / "chains")
    assert [file.name for file in tmp_path.iterdir()] == ["notes.txt"]


def scales(data, **options):
    names = {"goods": ["food", "other"], "income": "income", "household_type": "type"}
    return sj.equivalence_scales(data, reference="couple", **names, **options)


def test_a_job_resumes_and_names_the_argument_that_differs(tmp_path, monkeypatch):
    data, options = sj.simulate_budget_survey().data, {"model": "m1", "sampler": "gibbs"}
    options |= {"checkpoint": tmp_path / "chains"}
    with monkeypatch.context() as patch:
        interrupt_at(patch, 700)
        with pytest.raises(KeyboardInterrupt):
            scales(data, **options)
    with pytest.raises(sj.DataError, match="seed = 0, not 1"):
        scales(data, **options, seed=1)
    with pytest.raises(sj.DataError, match="other data"):
        scales(data.assign(food=data["food"] + (data.index == 5)), **options)
    resumed = scales(data, **options, device="cpu")
    assert resumed.posterior.equals(scales(data, **options | {"checkpoint": None}).posterior)


@pytest.mark.parametrize("options", [{"burn_in": 12}, {"burn_in": 8, "spacing": 3}])
def test_multiple_imputation_resumes(options, tmp_path, monkeypatch):
    def impute(**more):
        holed = sj.simulate_workers(holes=True)[["age", "educ"]]
        with warnings.catch_warnings(action="ignore", category=sj.ConvergenceWarning):
            return sj.multiple_impute(holed, m=3, **options, **more).datasets

    with monkeypatch.context() as patch:
        interrupt_at(patch, 2)
        with pytest.raises(KeyboardInterrupt):
            impute(checkpoint=tmp_path)
    whole = impute()
    for _ in ("from the middle", "from the end"):
        assert all(map(pd.DataFrame.equals, impute(checkpoint=tmp_path), whole))
