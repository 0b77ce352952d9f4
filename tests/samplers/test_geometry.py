"""The search for the mode and the starts: in batches, in many dimensions, and as checkpointed."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from samplers import batches, curvature, mode
from samplers.checkpoint import JOURNAL, Journal
from samplers.devices import as_on_gpu
from samplers.geometry import find_geometry
from samplers.hardware import compute_on
from samplers.target import Layout, Target
from tests.lowering import assert_gpu_ready, spy_on

OBSERVED = np.random.default_rng(0).normal(1.0, 1.8, 60)
EFFECTS = {"effects": np.zeros(60), "log_sd": 0.0, "mean": 0.0}


def geometry_of(density, init, name="auto", *, data=None, latent=(), conditional=None, **options):
    layout = Layout.of(init, latent)
    target, options = Target(density, layout, conditional), {"chains": 7, "seed": 0} | options
    with compute_on():
        return find_geometry(target, data, layout.flatten(init), name, **options)


def linked_log_gammas(x):
    return jnp.sum(3 * x - jnp.exp(x)) - jnp.sum(jnp.diff(x - jnp.cos(jnp.arange(len(x)))) ** 2)


def bounded(x):
    return jnp.where(jnp.all(jnp.abs(x) < 0.5), -jnp.sum((x - 0.1) ** 2), -jnp.inf)


def random_effects(x, observed):
    effects = (x["effects"] - x["mean"]) * jnp.exp(-x["log_sd"])
    prior = -(x["log_sd"] ** 2) / 2 - jnp.sum(effects**2 / 2 + x["log_sd"])
    return prior - jnp.sum((observed - x["effects"]) ** 2) / 2


def halfway(x, observed):
    return (observed + x["mean"]) / 2, jnp.full(60, 0.7)


def rough_marginal(x, observed):
    return -((x["log_sd"] - 0.3) ** 2) - (x["mean"] - 1) ** 2 / 50


LATENT = {"data": OBSERVED, "latent": ["effects"]}
CASES = {
    "dense": (linked_log_gammas, np.zeros(11), "auto", {}),
    "diagonal": (bounded, np.zeros(3), "diagonal", {}),
    "arrowhead": (random_effects, EFFECTS, "arrowhead", LATENT),
    "marginal": (
        *(random_effects, EFFECTS, "auto"),
        LATENT | {"conditional": halfway, "marginal": rough_marginal},
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_a_gpus_batches_give_the_same_geometry(case, monkeypatch):
    *arguments, options = CASES[case]
    expected = geometry_of(*arguments, **options)
    calls = spy_on(monkeypatch, batches, "run_batches")
    with as_on_gpu():
        found = geometry_of(*arguments, **options)
    assert found.name == expected.name
    for leaf, other in zip(*map(jax.tree.leaves, (found[1:], expected[1:])), strict=True):
        np.testing.assert_allclose(leaf, other, rtol=1e-11, atol=1e-12)
    monkeypatch.undo()
    for call in {call[0]: call for call in calls}.values():
        assert_gpu_ready(batches.run_batches, *call)
    assert calls


def test_a_gpu_takes_no_more_calls_for_more_starts_and_columns(monkeypatch):
    def calls_for(size, chains):
        with monkeypatch.context() as patch, as_on_gpu():
            calls = [spy_on(patch, batches, "run_batches"), spy_on(patch, curvature, "_quick")]
            geometry_of(lambda x: -jnp.sum((x - 1) ** 2), np.zeros(size), chains=chains)
        return list(map(len, calls))

    assert calls_for(4, 2) == calls_for(90, 32)


def test_batches_fit_the_memory(monkeypatch):
    """Each column of this Hessian needs a matrix of 80,000 bytes, which the data do not show."""

    def kernel_sum(x):
        return -jnp.sum(jnp.sin(jnp.outer(x, x)) @ jnp.cos(x))

    monkeypatch.setattr(batches, "memory_budget", lambda: 3_000_000)
    calls, x = spy_on(monkeypatch, batches, "run_batches"), np.linspace(0, 1, 100)
    with compute_on(), as_on_gpu():
        found = curvature.Surface(lambda x, _: kernel_sum(x), None, 100).precision_rows(x, 99)
        np.testing.assert_allclose(found, -jax.jit(jax.hessian(kernel_sum))(x)[:99], atol=1e-10)
    ((_, width, _, _),) = calls
    assert 1 < width <= 3_000_000 / 80_000


def test_many_coupled_dimensions_are_whitened_together():
    def walk(x):
        return -jnp.sum((jnp.diff(x, prepend=0.0) - 1) ** 2) / 2

    found, steps = geometry_of(walk, np.zeros(1001)), np.arange(1.0, 1002)
    assert found.name == "dense"
    centre, root = found.preconditioner
    np.testing.assert_allclose(centre, steps)
    np.testing.assert_allclose(root @ root.T, np.minimum.outer(steps, steps))


@pytest.mark.parametrize("most_coupled", [1000, 4000])
def test_a_large_mode_is_found_from_where_the_curvature_is_negative(most_coupled, monkeypatch):
    monkeypatch.setattr(mode, "MOST_COUPLED", most_coupled)
    calls, centres = spy_on(monkeypatch, mode, "climb"), np.linspace(3, 6, 1001)
    found = geometry_of(students, np.zeros(1001), "diagonal", data=centres).mode
    np.testing.assert_allclose(found.position, centres, atol=1e-4)
    np.testing.assert_allclose(found.root, (5 / 6) ** 0.5, rtol=1e-6)
    monkeypatch.undo()
    assert_gpu_ready(mode.climb, *calls[0])


def students(x, centres):
    return -3 * jnp.sum(jnp.log1p((x - centres) ** 2 / 5))


def test_the_whitening_is_centred_on_the_mass_and_the_mode_stays_the_mode():
    """300 group means with a common SD, whose square has an inverse-gamma posterior."""
    groups, rows = 300, 3000

    def anova(x):
        squares = rows - groups + rows / groups * jnp.sum(x[1:] ** 2)
        return -rows * x[0] - squares * jnp.exp(-2 * x[0]) / 2

    found, sd = geometry_of(anova, np.zeros(1 + groups)), (2 * (rows - groups)) ** -0.5
    assert found.mode.position[0] == pytest.approx(np.log(1 - groups / rows) / 2, abs=1e-5)
    assert found.mode.position[0] < -3.5 * sd
    centre, root = found.preconditioner
    assert abs(centre[0]) < 0.4 * sd
    np.testing.assert_allclose(np.sum(root**2, axis=1)[1:], groups / rows, rtol=0.015)


# Sums of the centre, and of the sizes of the root and the starts, in checkpoints of format 1.
FORMAT_1 = {
    40: (42.53530359532543, 23.509645932890155, 342.11181994479267),
    250: (265.5646277608979, 147.0303514109938, 2080.6655430427486),
    1001: (1063.0670758113652, 380.3262825861833, 8384.894167024737),
}


@pytest.mark.parametrize("size", FORMAT_1)
def test_a_format_1_checkpoint_gets_the_geometry_it_began_with(size):
    token = JOURNAL.set(Journal(SimpleNamespace(format=1), 60.0))
    try:
        found = geometry_of(
            linked_log_gammas, np.zeros(size), "dense" if size < 999 else "diagonal"
        )
    finally:
        JOURNAL.reset(token)
    centre, root = found.preconditioner
    sums = centre.sum(), np.abs(root).sum(), np.abs(found.starts).sum()
    np.testing.assert_allclose(sums, FORMAT_1[size], rtol=1e-12)


@pytest.mark.parametrize("width", [1, 4, 7, 20])
def test_derivatives_do_not_depend_on_how_many_points_a_call_takes(width, monkeypatch):
    def density(x, shift):
        return -jnp.sum(jnp.exp(x - shift)) - jnp.sum(x) ** 4

    monkeypatch.setattr(curvature, "BLOCK_NUMBERS", 7 * width)
    x, points = np.linspace(0, 1, 7), np.random.default_rng(0).normal(size=(9, 7))
    precision = np.diag(np.exp(x - 1)) + 12 * x.sum() ** 2
    with compute_on():
        surface = curvature.Surface(density, 1.0, 7)
        np.testing.assert_allclose(surface.precision_rows(x, 7), precision)
        np.testing.assert_allclose(surface.precision_diagonal(x, 7), np.diag(precision))
        along = surface.precision_along(x, points)
        values = surface.values(points)
    np.testing.assert_allclose(along, np.diag(points @ precision @ points.T))
    np.testing.assert_allclose(values, -np.exp(points - 1).sum(axis=1) - points.sum(axis=1) ** 4)


@pytest.mark.parametrize("size", [25, 26, 90, 91])
def test_the_root_is_the_symmetric_one_with_either_eigensolver(size):
    precision = np.corrcoef(np.random.default_rng(0).normal(size=(size, 3 * size)))
    root = curvature.covariance_root(precision)
    np.testing.assert_allclose(root, root.T, atol=1e-12)
    np.testing.assert_allclose(root @ root @ precision, np.eye(size), atol=1e-12)
