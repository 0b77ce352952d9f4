import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from estimators.income.quasi_likelihood import HouseholdLikelihood
from estimators.minimum_distance import MomentModel
from samplers.hardware import compute_on

YEARS, HOUSEHOLDS = 6, 150


def covariances(point, data):
    """A fixed effect, larger in the second cohort, and noise."""
    return point[0] * jnp.array([1.0, 2.0])[:, None, None] + point[1] * jnp.eye(YEARS)


@pytest.mark.parametrize("rotating", [True, False])
def test_the_likelihood_with_gaps_is_the_normal_density_of_what_is_seen(rotating):
    rng = np.random.default_rng(0)
    values, cohort = rng.normal(size=(HOUSEHOLDS, YEARS)), rng.integers(2, size=HOUSEHOLDS)
    weights, point = rng.uniform(1, 3, HOUSEHOLDS), np.array([0.3, 0.8])
    if rotating:
        values[np.arange(YEARS) < rng.integers(3, size=(HOUSEHOLDS, 1))] = np.nan
    else:
        values[:, 1:][rng.random((HOUSEHOLDS, YEARS - 1)) < 0.4] = np.nan

    def by_household(point):
        terms = []
        for row, own in zip(values, cohort, strict=True):
            seen = row[~np.isnan(row)]
            matrix = point[0] * (1 + own) + point[1] * np.eye(len(seen))
            constant = len(seen) * np.log(2 * np.pi) / 2
            terms.append(-stats.multivariate_normal.logpdf(seen, cov=matrix) - constant)
        return np.array(terms) * weights / weights.sum()

    likelihood = HouseholdLikelihood(MomentModel(covariances), values, cohort)
    with compute_on():
        value, gradients, _ = likelihood.score(point, weights)
    steps = [(by_household(point + h) - by_household(point - h)) / 2e-6 for h in 1e-6 * np.eye(2)]
    assert likelihood.same_gaps == rotating
    assert value == pytest.approx(by_household(point).sum())
    np.testing.assert_allclose(gradients, np.transpose(steps), atol=1e-8)
