"""One run at a time in a folder, folders that deny writing, and a damaged compilation cache."""

import errno
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest

import surveyjax as sj
from surveyjax.io import locks
from surveyjax.workflow.batches import api
from surveyjax.workflow.batches.task import Outcome
from surveyjax.workflow.command import running
from surveyjax.workflow.command.demo import run_demo
from surveyjax.workflow.steps.writing import reserved

ROOT = Path(__file__).resolve().parents[3]
OUT = Path("out")
posix = pytest.mark.skipif(os.name != "posix", reason="needs flock")


@pytest.fixture(autouse=True)
def study(monkeypatch, tmp_path):
    """A folder with a config, in which a batch's tasks end at once."""

    def end_tasks(plan, tasks, *options):
        for task in tasks:
            yield task, Outcome([{"source": "result", "term": "x", "estimate": 1.0}], True)

    monkeypatch.setattr(api, "_run", end_tasks)
    monkeypatch.chdir(tmp_path)
    Path("job.toml").write_text('job = "simulate_workers"\nrows = 20')


def run(overwrite=True):
    running.run_config(Path("job.toml"), OUT, overwrite)


def batch():
    sj.batch("simulate_workers", output=OUT)


def demo():
    run_demo(OUT)


def checkpoint():
    with sj.checkpointing(OUT):
        pass


def python(code, **options):
    environment = os.environ | {"PYTHONPATH": str(ROOT), "XDG_CACHE_HOME": os.getcwd()}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    command = [sys.executable, "-c", code]
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True, **options)


def test_a_run_or_batch_keeps_others_out_until_its_last_file_is_written(monkeypatch):
    def refusing(write, others):
        def checked(*arguments):
            for other in others:
                with pytest.raises(sj.DataError, match="in use by another run"):
                    other()
            refusals.append(write)
            write(*arguments)

        return checked

    refusals = []
    monkeypatch.setattr(api, "_publish", refusing(api._publish, [batch, run, demo]))
    monkeypatch.setattr(running, "write_text", refusing(running.write_text, [batch, run, demo]))
    batch()
    run()
    assert len(refusals) == 3
    assert not list(OUT.glob(".*"))


def test_other_processes_are_refused_and_a_killed_one_leaves_no_lock():
    code = """
import pathlib, surveyjax as sj
from surveyjax.workflow.steps.writing import reserved
with reserved(pathlib.Path("out")), sj.checkpointing("chains"):
    print("working", flush=True)
    input()
"""
    with python(code, stdin=subprocess.PIPE) as child:
        try:
            assert child.stdout.readline() == "working\n"
            for second in run, batch, demo, lambda: sj.probit("y ~ x", "a", checkpoint="chains"):
                with pytest.raises(sj.DataError, match="in use by another run"):
                    second()
        finally:
            child.kill()
    run(overwrite=False)
    with sj.checkpointing("chains"):
        pass
    assert not [*OUT.glob(".*"), *Path("chains").iterdir()]


def test_a_refused_run_leaves_the_first_ones_files_and_lock():
    with sj.checkpointing(OUT):
        (saving := OUT / ".0.partial.stage-00001.npz").touch()
        for _ in range(2):
            with pytest.raises(sj.DataError, match="in use by another run"):
                checkpoint()
        assert saving.exists()


def test_a_run_may_keep_its_checkpoint_in_its_output():
    with reserved(OUT):
        checkpoint()


@posix
def test_a_lock_on_a_file_that_was_just_removed_is_taken_again(monkeypatch):
    def lock_late(descriptor):
        monkeypatch.setattr(locks, "_lock", lock)
        os.unlink("lock")
        lock(descriptor)

    lock = locks._lock
    monkeypatch.setattr(locks, "_lock", lock_late)
    with locks.locked(Path("lock"), "busy"), pytest.raises(sj.DataError, match="busy"):
        locks.locked(Path("lock"), "busy").__enter__()


def test_a_file_system_without_locks_is_still_usable(monkeypatch):
    def lock(descriptor):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(locks, "_lock", lock)
    run()
    assert (OUT / "report.html").exists()


@posix
def test_the_lock_of_windows(monkeypatch):
    import fcntl

    def locking(descriptor, mode, size):
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | mode)
        except BlockingIOError:
            raise PermissionError(errno.EACCES, "Permission denied") from None

    msvcrt = SimpleNamespace(locking=locking, LK_NBLCK=fcntl.LOCK_NB)
    monkeypatch.setitem(sys.modules, "msvcrt", msvcrt)
    monkeypatch.setattr(locks, "sys", SimpleNamespace(platform="win32"))
    with reserved(OUT), pytest.raises(sj.DataError, match="in use by another run"):
        run()
    assert not list(OUT.iterdir())


def write():
    sj.write(pd.DataFrame({"x": [1]}), OUT / "table.csv")


def save():
    sj.pool([1, 2], variances=[1, 1]).save(OUT / "fit.nc")


@pytest.mark.parametrize("use", [run, batch, demo, checkpoint, write, save])
def test_a_folder_that_denies_writing_is_refused_at_once_on_windows(use, monkeypatch):
    def deny(path, *arguments, **options):
        if not Path(path).absolute().is_relative_to(OUT.absolute()):
            return open_file(path, *arguments, **options)
        denied.append(path)
        assert len(denied) < 10, "it keeps trying"
        raise PermissionError(errno.EACCES, "Access is denied")

    OUT.mkdir()
    open_file, denied = os.open, []
    monkeypatch.setattr(os, "open", deny)
    # There os.access allows what the folder's rights deny, and so tempfile tries again.
    monkeypatch.setattr(tempfile, "_os", SimpleNamespace(**vars(os) | {"name": "nt"}))
    with pytest.raises(sj.DataError, match=r"cannot be written.*Access is denied"):
        use()
    assert len(denied) == 1


def test_damaged_entries_of_the_compilation_cache_are_replaced():
    code = """
import pathlib, warnings, jax, numpy
from surveyjax.workflow.command import app
app._prepare_process()
warnings.filterwarnings("error", ".*compilation cache")
events = []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name))

def was_cached():
    jax.clear_caches()
    events.clear()
    assert jax.jit(jax.numpy.square)(numpy.float32(3)) == 9
    return not any(name.endswith("cache_misses") for name in events)

was_cached()
[entry] = pathlib.Path("surveyjax").glob("*square*")
for kept in entry.stat().st_size // 2, 0:
    entry.write_bytes(entry.read_bytes()[:kept])
    print(was_cached(), was_cached())
"""
    with python(code) as child:
        assert child.stdout.read() == "False True\n" * 2
