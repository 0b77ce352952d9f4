"""The search, the moments and the grid, against SciPy and the plain formulas."""

import sys

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.tree_util import Partial
from scipy import optimize

from estimators import blockwise
from estimators.design import SurveyDesign
from estimators.income.balanced_grid import profiles
from estimators.income.quasidifferences import PAPER_GRID, lowest_minima, search_balanced_grid
from estimators.moments import Columns, Products, sample_moments
from estimators.newton import Quadratic
from estimators.resampling import Resampling
from estimators.routes import IN_NUMPY, Route, largest_array
from estimators.sandwich import Clusters
from estimators.search import Objective, minimise
from samplers.hardware import compute_on
from tests.lowering import assert_gpu_ready
from tests.surveyjax.jobs.income.panels import panel, residuals

WEIGHTINGS = ("equal", "optimal", "diagonal-of-inverse")
CRAMPED = Route(compiled=True, budget=2**13)


@given(st.integers(0, 10**6))
def test_the_search_solves_non_negative_least_squares(seed):
    rng = np.random.default_rng(seed)
    design = (rng.normal(size=(12, 5)) + rng.normal(size=(12, 1))) * 10.0 ** rng.integers(-3, 4, 5)
    targets = rng.normal(size=(3, 12))

    def evaluate(points, problems):
        errors = points @ design.T - targets[problems]
        curvature = np.tile(2 * design.T @ design, (len(points), 1, 1))
        return Quadratic((errors**2).sum(axis=1), 2 * errors @ design, curvature)

    found = minimise(Objective(evaluate, 1e-10), np.ones((3, 5)), np.zeros(5), np.full(5, np.inf))
    expected = np.array([optimize.nnls(design, target)[0] for target in targets])
    assert found.converged.all()
    np.testing.assert_array_equal(found.points == 0, expected == 0)
    np.testing.assert_allclose(found.points @ design.T, expected @ design.T, atol=1e-5)


def test_a_search_that_cannot_start_or_finish_says_so():
    def evaluate(points, problems):
        slope = np.where(problems == 0, np.nan, 1.0)[:, None]
        return Quadratic(points[:, 0], slope, np.ones((len(points), 1, 1)))

    found = minimise(Objective(evaluate, 1.0), np.zeros((2, 1)), -np.inf, np.inf, most_steps=20)
    assert not found.converged.any()


def squares(design, targets, point, problem):
    errors = design @ point - targets[problem]
    return Quadratic(errors @ errors, 2 * errors @ design, 2 * design.T @ design)


@given(st.integers(0, 10**6))
def test_the_compiled_search_lands_on_bounds_and_marks_a_failure(seed):
    rng = np.random.default_rng(seed)
    design = (rng.normal(size=(12, 5)) + rng.normal(size=(12, 1))) * 10.0 ** rng.integers(-3, 4, 5)
    targets, lower, upper = rng.normal(size=(7, 12)), np.zeros(5), np.full(5, 0.3)
    targets[2, 0] = np.nan
    objective = Objective(Partial(squares, design, targets), 1e-10)
    with compute_on():
        found = minimise(objective, np.ones((7, 5)), lower, upper, route=CRAMPED)
    assert found.converged.tolist() == [k != 2 for k in range(7)]
    assert found.values[2] == np.inf
    for point, target in zip(found.points[found.converged], targets[found.converged], strict=True):
        expected = optimize.lsq_linear(design, target, (lower, upper), "bvls", tol=1e-14)
        np.testing.assert_array_equal(1 * (point == 0.3) - (point == 0), expected.active_mask)
        np.testing.assert_allclose(design @ point, design @ expected.x, atol=1e-5)


def test_a_compiled_search_that_runs_out_of_steps_says_so():
    objective = Objective(Partial(lambda x, _: Quadratic(x[0], np.ones(1), np.ones((1, 1)))), 1.0)
    with compute_on():
        found = minimise(objective, np.zeros((2, 1)), -np.inf, np.inf, 20, CRAMPED)
    assert not found.converged.any()
    np.testing.assert_allclose(found.points, -20)


def test_the_size_of_a_batch_allows_for_arrays_inside_loops():
    def inside(point):
        return jax.lax.map(lambda x: (x * point[:, None] * point).sum(), point)

    assert largest_array(Partial(inside), np.ones(30)) == 900


@pytest.mark.parametrize("route", [IN_NUMPY, Route(False, 2**13), CRAMPED])
@pytest.mark.parametrize("clustered", [False, True])
def test_a_seed_gives_the_same_bootstrap_samples_in_any_batches(route, clustered):
    rng = np.random.default_rng(0)
    values = np.where(rng.random((31, 3)) < 0.3, np.nan, rng.normal(size=(31, 3)))
    values[2:, 2], values[:2] = np.nan, 1.5  # some samples lack this series
    weights, codes = rng.uniform(0.5, 2, 31), np.arange(31) % (9 if clustered else 31)
    units, (first, second) = codes.max() + 1, np.triu_indices(3)
    products, usual = values[:, first] * values[:, second], np.arange(6.0)

    rng, expected = np.random.default_rng(5), []
    for _ in range(21):
        rows = np.concatenate([np.flatnonzero(codes == k) for k in rng.integers(units, size=units)])
        means = np.ma.average(np.ma.masked_invalid(products[rows]), 0, weights[rows])
        expected.append(means.filled(usual))
    assert (np.array(expected) == usual).any()
    resampling = Resampling(
        SurveyDesign(weights, Clusters(codes, units) if clustered else None), 21, 5, route
    )
    with compute_on():
        for source in (Products(values), Columns(products)):
            np.testing.assert_allclose(resampling.means(source, usual), expected)


@pytest.mark.parametrize("route", [IN_NUMPY, CRAMPED])
@pytest.mark.parametrize("clustered", [False, True])
def test_moments_with_gaps_weights_and_clusters_across_blocks(monkeypatch, clustered, route):
    monkeypatch.setattr(blockwise, "BLOCK_CELLS", 1)
    rng = np.random.default_rng(0)
    values = np.where(rng.random((900, 3)) < 0.3, np.nan, rng.normal(size=(900, 3)))
    weights = rng.uniform(0.5, 2, 900)
    codes = rng.permutation(np.maximum(np.arange(900) // 9 - 60, 0)) if clustered else range(900)
    codes = np.array(codes)
    count = codes.max() + 1

    first, second = np.triu_indices(3)
    products = values[:, first] * values[:, second]
    present = weights @ ~np.isnan(products)
    means = weights @ np.nan_to_num(products) / present
    influence = weights[:, None] * np.nan_to_num(products - means) / present
    sums = np.array([influence[codes == code].sum(axis=0) for code in range(count)])
    for source in (Products(values), Columns(products)):
        clusters = Clusters(codes, count) if clustered else None
        with compute_on():
            found = sample_moments(source, SurveyDesign(weights, clusters), route)
        np.testing.assert_allclose(found.means, means)
        np.testing.assert_allclose(found.covariance, sums.T @ sums * count / (count - 1))


def test_the_papers_grid():
    assert len(PAPER_GRID) == len(set(PAPER_GRID)) == 100
    assert np.histogram(PAPER_GRID - 1e-9, [0.2, 0.5, 0.7, 1.1, 1.4])[0].tolist() == [5, 10, 70, 15]


def test_the_one_inverse_grid_equals_an_inverse_at_each_point():
    incomes, grid = residuals(panel(households=400)), np.array([0.3, 0.8, 0.9999, 1.0, 1.02, 1.4])
    moments = sample_moments(Products(incomes), SurveyDesign(np.ones(400)))
    with compute_on():
        found = search_balanced_grid(moments, moments.means[None], grid, WEIGHTINGS)
    first, second = np.triu_indices(5)
    for place, rho in enumerate(grid):
        changes = incomes[:, 1:] - rho * incomes[:, :-1]
        products = changes[:, first] * changes[:, second]
        weights = np.linalg.inv(np.cov(products.T) / 400)
        noise = (1 + rho**2) * (first == second) - rho * (second == first + 1)
        design = np.column_stack([np.full(15, (1 - rho) ** 2), first == second, noise])
        roots = np.eye(15), np.linalg.cholesky(weights).T, np.diag(np.diag(weights) ** 0.5)
        for name, root in zip(WEIGHTINGS, roots, strict=True):
            variances, length = optimize.nnls(root @ design, root @ products.mean(axis=0))
            assert found[name].values[0, place] == pytest.approx(length**2, rel=1e-8)
            np.testing.assert_allclose(found[name].points[0, place], [rho, *variances], 1e-6, 1e-12)


def test_the_grid_is_gpu_ready():
    assert_gpu_ready(profiles, np.eye(6), np.eye(21), PAPER_GRID, WEIGHTINGS)


def test_the_second_minimum_lies_across_one():
    grid = np.linspace(0.6, 1.3, 8)
    assert lowest_minima(grid, np.array([5, 1, 4, 2, 6, 7, 3, 9.0])) == [1, 6]
    assert lowest_minima(grid, np.arange(8.0)) == [0]


def test_a_search_in_numpy_needs_no_optax(monkeypatch):
    monkeypatch.setitem(sys.modules, "optax", None)

    def evaluate(points, problems):
        return Quadratic((points[:, 0] - 2) ** 2, 2 * (points - 2), np.full((1, 1, 1), 2.0))

    found = minimise(Objective(evaluate, 1.0), np.zeros((1, 1)), -np.inf, np.inf)
    assert found.points.item() == pytest.approx(2)
