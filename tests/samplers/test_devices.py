import contextlib
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import samplers
from samplers import curvature, parallel, runner
from samplers.hardware import compute_on
from tests.lowering import assert_gpu_ready, spy_on
from tests.samplers import on_devices, targets


@pytest.mark.slow
def test_five_chains_and_seven_replications_on_three_devices_are_those_on_one(
    tmp_path, monkeypatch
):
    command = [sys.executable, "-m", on_devices.__name__, str(tmp_path / "found.npz")]
    subprocess.run(command, cwd=Path(__file__).parents[2], check=True)
    monkeypatch.setattr(parallel, "LEAST_CPU_LANES", 1)
    monkeypatch.setattr(parallel, "cpu_count", lambda: 1)
    with np.load(tmp_path / "found.npz") as found:
        assert found["on_all"].tolist() == [0, 1, 2]
        assert found["on_chosen"].tolist() == [2]
        for name, alone in on_devices.work().items():
            np.testing.assert_allclose(found[name], alone, rtol=1e-7, strict=True)


@given(st.integers(1, 40))
def test_every_item_comes_back_once_and_in_order(count):
    items = {"a": np.arange(count), "b": np.arange(2.0 * count).reshape(count, 2)}
    with compute_on():
        some = parallel.Lanes(count, None)
        parts = some.scatter(items)
        jax.tree.map(np.testing.assert_array_equal, some.gather(parts), items)
    assert len({len(part["a"]) for part in parts}) == 1
    assert len(parts) > 1 or count == 1
    assert len(jax.local_devices()) == jax.local_device_count()


def test_lanes_on_one_device_share_a_compilation():
    compiled = []

    def listen(event, seconds, **details):
        compiled.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        with compute_on():
            parallel.spread(
                jax.jit(lambda shift, x: jax.numpy.sort(x + shift)), (1.0,), np.arange(16.0)
            )
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert len(compiled) == 1


@pytest.mark.parametrize(("batch", "side_by_side"), [(1, True), (60, False)])
def test_batched_factorisations_take_turns_since_they_can_deadlock(
    batch, side_by_side, monkeypatch
):
    monkeypatch.setattr(parallel, "cpu_count", lambda: 2)
    pools = spy_on(monkeypatch, parallel, "_pool")
    squares = np.arange(1.0, 4 * batch + 1)[:, None, None] ** 2 * np.eye(40)
    with compute_on():
        roots = parallel.spread(jax.jit(jax.numpy.linalg.cholesky), (), squares)
    np.testing.assert_allclose(roots, np.sqrt(squares))
    assert pools == [(2 if side_by_side else 1,)]


def test_states_reach_the_host_only_at_the_ends_of_a_run(monkeypatch):
    gathered = spy_on(monkeypatch, parallel.Lanes, "gather")
    samplers.sample(targets.log_gamma, np.zeros(3), warmup=20, draws=20, chunk_size=1)
    assert sum(isinstance(parts[0], runner.Carry) for _, parts in gathered) <= 3


def test_the_search_for_the_mode_and_the_start_lower_for_cuda(monkeypatch):
    programs = {"_quick": curvature, "start_states": runner}
    originals = {name: getattr(module, name) for name, module in programs.items()}
    calls = {name: spy_on(monkeypatch, module, name, most=1) for name, module in programs.items()}
    spy_on(monkeypatch, runner, "run_chunk", stop=True)
    with contextlib.suppress(InterruptedError):
        samplers.sample(targets.log_gamma, np.zeros(3), sampler="hmc")
    for name, program in originals.items():
        assert_gpu_ready(program, *calls[name][0])


def test_programs_carry_no_stack_frames_and_the_users_setting_is_kept():
    """With them, XLA has been seen to loop for ever while compiling a Gibbs sweep."""

    def mentions_this_file():
        return "test_devices.py" in jax.jit(lambda x: x + 1).lower(1.0).as_text(debug_info=True)

    with compute_on():
        assert not mentions_this_file()
    assert mentions_this_file()
