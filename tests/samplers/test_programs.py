"""Our calls beside the user's own JAX code: precision, and the memory of compiled programs."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import samplers
import surveyjax as sj
from samplers import programs
from samplers.devices import as_on_gpu
from samplers.hardware import compute_on
from samplers.routes import Routed

SHORT = {"draws": 8, "warmup": 0, "chains": 1}
NOT_FLOAT32 = [0.1, 0.2, 0.3]


def closed_over(w):
    run = samplers.sample(lambda x: -jnp.sum((x - w) ** 2), np.zeros(3), sampler="mala", **SHORT)
    return run.mode


def as_data(w):
    def density(x, w):
        return -jnp.sum((x - w) ** 2)

    return samplers.sample(density, np.zeros(3), data=w, sampler="mala", **SHORT).mode


def in_gibbs(w):
    step = samplers.Exact(lambda key, position, same: {"x": (position["x"] * 0 + w + same) / 2})
    return samplers.gibbs([step], {"x": np.zeros(3)}, data=w, **SHORT).draws["x"][0, -1]


@pytest.mark.parametrize("ours", [closed_over, as_data, in_gibbs])
@pytest.mark.parametrize("ours_first", [True, False])
def test_an_array_serves_our_float64_code_and_the_users_float32(ours, ours_first):
    w = np.array(NOT_FLOAT32)
    compiled = jax.jit(lambda x: x * w)

    def check_ours():
        np.testing.assert_allclose(ours(w), NOT_FLOAT32, rtol=1e-14)

    def check_theirs():
        with jax.enable_x64(False):
            for found in (jnp.ones(3) * w, compiled(jnp.ones(3))):
                assert found.dtype == np.float32
                np.testing.assert_array_equal(found, np.float32(NOT_FLOAT32))

    for check in [check_ours, check_theirs][:: 1 if ours_first else -1]:
        check()


def test_a_new_array_in_a_dead_ones_place_is_converted_afresh():
    with jax.enable_x64(False):
        traces = [jax.make_jaxpr(lambda x, n=n: x * np.full(3, 1.0 * n))(1.0) for n in range(9)]
    assert [trace.consts[0][0] for trace in traces] == list(range(9))


def shifted(x, rows):
    return -jnp.sum((rows - x) ** 2) / 2


def sample_rows(rows):
    samplers.sample(shifted, 0.0, data=np.ones(rows), sampler="rwmh", **SHORT)


def bootstrap_rows(rows):
    rng = np.random.default_rng(0)
    z = rng.normal(size=rows)
    table = {"y": z + rng.normal(size=rows), "z": z, "x": z + rng.normal(size=rows)}
    frame = pd.DataFrame(table)
    terms = {"outcome": "y", "proxies": "z", "regressors": "x"}
    sj.two_sample(frame[["y", "z"]], frame, **terms, errors="bootstrap", replications=20)


def total(rows):
    return rows.sum()


def route_rows(rows):
    with compute_on(), as_on_gpu():
        programs.routed_total(np.ones(rows))


@pytest.mark.parametrize(
    "fit", [sample_rows, route_rows, pytest.param(bootstrap_rows, marks=pytest.mark.slow)]
)
def test_new_row_counts_replace_our_programs_and_leave_the_users(fit, monkeypatch):
    monkeypatch.setattr(programs, "MOST_COMPILING_CALLS", 3)
    monkeypatch.setattr(programs, "_compiling_calls", 3)
    monkeypatch.setattr(programs, "routed_total", Routed(total), raising=False)
    traces, client = [], jax.devices()[0].client
    theirs = jax.jit(lambda x: traces.append(x) or x + 1)
    live = []
    for rows in range(201, 206):
        with compute_on():
            theirs(1.0)
        fit(rows)
        held = client.live_executables()
        fit(rows)
        assert set(map(id, client.live_executables())) == set(map(id, held))
        live.append(len(held))
        del held
    assert live[0] < live[1]
    assert max(live[3:]) <= live[1]
    assert len(traces) == 1


def test_a_drop_in_the_middle_of_a_call_costs_its_first_repeat_alone(monkeypatch):
    traces = []

    def first(x):
        traces.append("first")
        return x + 1

    def second(x):
        traces.append("second")
        return x + 2

    for function in (first, second):
        monkeypatch.setattr(programs, function.__name__, jax.jit(function), raising=False)

    def traced_by_a_call(rows):
        traces.clear()
        with compute_on():
            assert programs.first(1.0) + programs.second(np.ones(rows)).sum() == 2 + 3 * rows
        return traces.copy()

    assert traced_by_a_call(1) == ["first", "second"]
    monkeypatch.setattr(programs, "MOST_COMPILING_CALLS", 3)
    monkeypatch.setattr(programs, "_compiling_calls", 3)
    assert traced_by_a_call(1) == []
    assert [traced_by_a_call(2) for _ in range(4)] == [["second"], ["first"], [], []]
