"""The GPU benchmark's checks and time limits, and the measure of time in compiled programs."""

import json
import os
import time
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest

from benchmarks import __main__ as command
from benchmarks import harness
from benchmarks.engine import compiled
from benchmarks.gpu import answers, jobs, sides
from benchmarks.gpu.cases import Case


def chains(seed, shift=0.0, scale=1.0):
    draws = np.random.default_rng(seed).normal(size=(4, 500, 10))
    draws[..., 3] = shift + scale * draws[..., 3]
    return answers.of_chains(draws, list("abcdefghij"), True)


@pytest.mark.parametrize(
    ("fault", "where"),
    [({"shift": 0.3}, "d"), ({"scale": 1.3}, "var(d)"), ({"shift": np.nan}, "d")],
)
def test_the_check_passes_another_seed_and_finds_a_wrong_posterior(fault, where):
    assert answers.distance(chains(1), chains(0))[0] < 3.5
    gap, name = answers.distance(chains(1, **fault), chains(0))
    assert (gap > answers.MOST_ERRORS, name) == (True, where)


def answer(value):
    return answers.Answer(answers.figures(pd.Series({"x": value}), 0.1))


def test_tables_are_stored_as_they_grow_and_a_wrong_answer_fails(tmp_path, monkeypatch, capsys):
    def run_side(side, cases, deadline):
        for case in cases:
            value = 2.0 if (case.name, side.device) == ("wrong", "gpu") else 1.0
            slow = (case.name, side.device) == ("slow", None)
            seconds = (9.0, 1.0 if side.device else 4.0)
            yield case, sides.Timing(cut_after=30) if slow else sides.Timing(seconds, answer(value))
            assert (tmp_path / "gpu.jobs.json").exists()

    monkeypatch.setattr(harness, "RESULTS", tmp_path)
    monkeypatch.setattr(jobs, "run_side", run_side)
    cases = [Case("jobs", name, None, None) for name in ("right", "slow", "wrong")]
    peer = Case("jobs", "peer", None, None, needs=("no_such_peer",))
    assert jobs.compare(cases[:2], 60) == 0
    assert jobs.compare([*cases, peer], 60) == 1
    assert "wrong: FAILED: 7.1 in x" in capsys.readouterr().out
    assert json.loads((tmp_path / "gpu.jobs.json").read_text(encoding="utf-8"))["cells"][1:] == [
        ["right", "passed: 0.0", "9.00", "1.00", "9.00", "4.00", "4.00×"],
        ["slow", "cut", "9.00", "1.00", "cut at 30", "", ""],
        ["wrong", "FAILED: 7.1 in x", "9.00", "1.00", "9.00", "4.00", "4.00×"],
        ["peer", "skipped: it needs no_such_peer", "", "", "", "", ""],
    ]


@pytest.mark.slow
def test_the_cases_after_one_that_hangs_dies_or_fails_still_run(monkeypatch):
    def case(prepare):  # a new process can unpickle only what it can import
        return Case("jobs", "", prepare, str)

    limits = iter([0.5, 300, 300, 300])
    monkeypatch.setattr(sides, "allowance", lambda *_: next(limits))
    work = [(time.sleep, 3600), (os._exit, 1), (int, "x"), (int, "7")]
    cases = [case(partial(next, iter([partial(*each)]))) for each in work]
    ended = sides.run_side(sides.Side(None), cases, time.monotonic() + 900)
    hung, dead, failed, sound = (timing for _, timing in ended)
    assert hung == sides.Timing(cut_after=0.5)
    assert "process died" in dead.error
    assert "ValueError" in failed.error
    assert (sound.answer, len(sound.seconds)) == ("7", 1 + harness.REPEATS)


def test_cases_that_all_overrun_each_get_time_and_end_by_the_deadline():
    left, costs = jobs.SECONDS, [case.cost for case in jobs.CASES]
    for place in range(len(costs)):
        limit = sides.allowance(left, costs[place:])
        left -= limit
        assert limit > 0
    assert left == pytest.approx(0, abs=1e-9)


@pytest.mark.skipif(jax.default_backend() == "gpu", reason="needs no GPU to be there")
def test_without_a_gpu_it_says_so_and_a_dry_run_stays_out_of_the_docs(monkeypatch, capsys):
    with pytest.raises(SystemExit):
        command.parse(["gpu"])
    assert "JAX sees no GPU here" in capsys.readouterr().err
    options = command.parse(["timings"])
    assert command.run(options.chosen[-1], options, None).startswith("skipped: JAX sees no GPU")

    monkeypatch.setattr("sys.argv", ["jobs"])
    monkeypatch.setattr(jobs, "QUICK", True)
    monkeypatch.setattr(jobs, "RESULTS", harness.MEASURED)
    with pytest.raises(SystemExit):
        jobs.main()
    assert "a dry run cannot be stored" in capsys.readouterr().err


def test_every_run_of_a_program_is_seen_and_the_hosts_work_is_not(monkeypatch):
    monkeypatch.setattr(jax, "clear_caches", lambda: None)  # other tests' programs are in them
    double, marks = jax.jit(lambda x: 2 * x), []
    with compiled.program_spans() as spans:
        ahead = jax.jit(lambda x: 3 * x).lower(np.ones(2, np.float32)).compile()
        for program in [double, ahead] * 3:
            marks.append(time.perf_counter())
            program(np.ones(2, np.float32))
            marks.append(time.perf_counter())
    for (began, ended), before, after in zip(spans, marks[::2], marks[1::2], strict=True):
        assert before < began < ended < after
