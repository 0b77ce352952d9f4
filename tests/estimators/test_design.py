import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from estimators.design import SurveyDesign, degrees_of_freedom, stretch
from estimators.first_stage import FirstStageTest
from estimators.patterns import Patterns
from estimators.sandwich import Clusters

ROWS, CLUSTERS = 400, 40
RNG = np.random.default_rng(0)
DESIGN = SurveyDesign(RNG.uniform(0.5, 1.5, ROWS), Clusters(np.arange(ROWS) % CLUSTERS, CLUSTERS))
VALUES = RNG.normal(size=CLUSTERS)[DESIGN.clusters.codes] + RNG.normal(size=ROWS)


def test_degrees_of_freedom_count_the_clusters_that_have_weight():
    domain = DESIGN.with_weights(DESIGN.weights * (DESIGN.clusters.codes < 7))
    independent = SurveyDesign(DESIGN.weights)
    assert (DESIGN.df, domain.df, independent.df) == (39, 6, None)
    assert degrees_of_freedom(DESIGN, domain, independent) == 6
    assert degrees_of_freedom(independent) is None
    assert DESIGN.take(slice(5)).units_in_use == 5


@pytest.mark.parametrize("kind", ["exponential", "resampled"])
def test_replicates_give_the_variance_of_the_sandwich(kind):
    count, shares = 2000, DESIGN.weights / DESIGN.weights.sum()
    if kind == "exponential":
        keys = jax.random.split(jax.random.key(0), count)
        weights = np.asarray(jax.vmap(lambda key: DESIGN.exponential_replicate(key).weights)(keys))
    else:
        picks = np.random.default_rng(1).integers(CLUSTERS, size=(count, CLUSTERS))
        weights = DESIGN.resampled_weights(picks)
    expected = DESIGN.covariance((shares * (VALUES - shares @ VALUES))[:, None]).item()
    found = np.var(weights @ VALUES / weights.sum(axis=1))
    assert found == pytest.approx(expected, rel=4 * (2 / count) ** 0.5 + 1 / CLUSTERS)


def test_the_stretch_takes_one_covariance_to_the_other():
    root, half = np.random.default_rng(2).normal(size=(2, 3, 3))
    linear = stretch(root, half @ half.T)
    np.testing.assert_allclose(linear @ root @ root.T @ linear.T, root @ half @ half.T @ root.T)


def test_the_first_stage_is_that_of_statsmodels():
    import statsmodels.api as sm

    columns = np.column_stack([np.ones(ROWS), np.random.default_rng(3).normal(size=(ROWS, 3))])
    response = VALUES + 0.3 * columns[:, 2]
    full = sm.WLS(response, columns, DESIGN.weights).fit(
        cov_type="cluster", cov_kwds={"groups": DESIGN.clusters.codes}
    )
    short = sm.WLS(response, columns[:, :2], DESIGN.weights).fit()
    found = FirstStageTest.of(columns, 2, response, DESIGN, fitted=4)
    assert found == pytest.approx((1 - full.ssr / short.ssr, full.f_test(np.eye(4)[2:]).fvalue))


@given(arrays(bool, array_shapes(min_dims=2, max_dims=2, max_side=12)), st.integers(1, 3))
def test_patterns_are_the_distinct_rows_in_order(mask, groups):
    within = np.arange(len(mask)) % groups
    found = Patterns.of(mask, within)
    _, *expected = np.unique(np.column_stack([within, mask]), True, True, True, axis=0)
    for own, theirs in zip((found.examples, found.codes, found.counts), expected, strict=True):
        np.testing.assert_array_equal(own, theirs.ravel())
    assert [set(found.codes[rows]) for rows in found.members()] == [
        {k} for k in np.unique(found.codes)
    ]


def test_units_are_clusters_or_else_rows():
    equal = np.ones(ROWS)
    assert SurveyDesign(equal).unit_codes.tolist() == list(range(ROWS))
    designs = SurveyDesign(equal), SurveyDesign(DESIGN.weights), DESIGN.with_weights(equal)
    assert [design.is_simple for design in designs] == [True, False, False]
    part = DESIGN.take(np.array([7, 3, 47, 5])).compacted()
    assert (part.units, part.unit_codes.tolist()) == (3, [0, 1, 0, 2])


def test_stacked_surveys_keep_their_own_weights_and_clusters():
    stacked = SurveyDesign(np.array([1.0, 3, 10, 10]), Clusters(np.array([0, 1, 0, 0]), 2))
    design = stacked.separated(np.array([0, 0, 1, 1]))
    assert design.weights.tolist() == [0.5, 1.5, 1, 1]
    assert (design.units, design.unit_codes.tolist()) == (3, [0, 1, 2, 2])
