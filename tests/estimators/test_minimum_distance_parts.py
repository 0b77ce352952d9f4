"""The search, the moments and the grid, against SciPy and the plain formulas."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from estimators import moments as moments_module
from estimators.balanced_grid import profiles
from estimators.moments import Columns, Products, sample_moments
from estimators.quasidifferences import PAPER_GRID, lowest_minima, search_balanced_grid
from estimators.sandwich import Clusters
from estimators.search import Objective, Quadratic, minimise
from samplers.hardware import compute_on
from tests.lowering import assert_gpu_ready
from tests.surveyjax.income.panels import panel, residuals

WEIGHTINGS = ("equal", "optimal", "diagonal-of-inverse")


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


@pytest.mark.parametrize("clustered", [False, True])
def test_moments_with_gaps_weights_and_clusters_across_blocks(monkeypatch, clustered):
    monkeypatch.setattr(moments_module, "BLOCK_CELLS", 1)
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
        found = sample_moments(source, weights, Clusters(codes, count) if clustered else None)
        np.testing.assert_allclose(found.means, means)
        np.testing.assert_allclose(found.covariance, sums.T @ sums * count / (count - 1))


def test_the_papers_grid():
    assert len(PAPER_GRID) == len(set(PAPER_GRID)) == 100
    assert np.histogram(PAPER_GRID - 1e-9, [0.2, 0.5, 0.7, 1.1, 1.4])[0].tolist() == [5, 10, 70, 15]


def test_the_one_inverse_grid_equals_an_inverse_at_each_point():
    incomes, grid = residuals(panel(households=400)), np.array([0.3, 0.8, 0.9999, 1.0, 1.02, 1.4])
    moments = sample_moments(Products(incomes), np.ones(400))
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
