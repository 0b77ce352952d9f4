import jax
import numpy as np
import pytest
import statsmodels.api as sm

from estimators.least_squares import least_squares
from estimators.sandwich import Clusters, sandwich

RNG = np.random.default_rng(0)
DESIGN = sm.add_constant(RNG.normal(size=(200, 2)))
RESPONSE, WEIGHTS = RNG.normal(size=200) * DESIGN[:, 1], RNG.uniform(1, 4, 200)
CODES = np.arange(200) % 17


def covariance(design, response, weights, clusters):
    return sandwich(
        least_squares(design, response, weights).influence(design, weights), clusters, 3
    )


@pytest.mark.parametrize("clustered", [False, True])
def test_agrees_with_statsmodels_in_numpy_and_under_jit(clustered):
    options = (
        {"cov_type": "cluster", "cov_kwds": {"groups": CODES}} if clustered else {"cov_type": "HC1"}
    )
    expected = sm.WLS(RESPONSE, DESIGN, WEIGHTS).fit(**options).cov_params()
    arguments = DESIGN, RESPONSE, WEIGHTS, Clusters(CODES, 17) if clustered else None
    np.testing.assert_allclose(covariance(*arguments), expected)
    with jax.enable_x64(True):
        np.testing.assert_allclose(jax.jit(covariance)(*arguments), expected)


def test_a_code_beyond_the_last_level_is_an_error():
    with pytest.raises(ValueError, match="between 0 and 15"):
        Clusters(CODES, 16)
