import arviz
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

import samplers


def autoregression(rho, shape, seed=0):
    return signal.lfilter([1], [1, -rho], np.random.default_rng(seed).normal(size=shape))


@pytest.mark.parametrize(
    "draws",
    [
        autoregression(0.0, (4, 1000)),
        autoregression(0.95, (4, 501)),
        autoregression(-0.6, (2, 400)),
        np.repeat(autoregression(0.2, (3, 67)), 3, axis=1),  # ties, as from rejections
        autoregression(0.2, (3, 127)),  # both tail quantiles fall on a draw
        autoregression(0.5, (4, 300)) + np.arange(4)[:, None],
        np.exp(autoregression(0.7, (3, 600))).round(1) + 0.01 * np.arange(3)[:, None],
        autoregression(0.3, (4, 500)) * np.arange(1, 5)[:, None],
    ],
)
def test_agrees_with_arviz(draws):
    found = samplers.diagnose(draws)
    assert found.r_hat[0] == pytest.approx(float(arviz.rhat(draws)), rel=1e-8)
    assert found.ess_bulk[0] == pytest.approx(float(arviz.ess(draws, method="bulk")), rel=1e-8)
    tail = arviz.ess(draws, method="tail", prob=(0.05, 0.95))
    assert found.ess_tail[0] == pytest.approx(float(tail), rel=1e-8)
    assert found.mcse[0] == pytest.approx(np.ravel(arviz.mcse(draws))[0], rel=1e-8)


def test_quantities_with_short_and_long_memories_agree_with_arviz_together():
    draws = np.stack([autoregression(rho, (4, 300)) for rho in np.linspace(-0.5, 0.98, 30)])
    found = samplers.diagnose(np.moveaxis(draws, 0, -1))
    np.testing.assert_allclose(found.ess_bulk, [arviz.ess(each) for each in draws], rtol=1e-8)


def test_efficiency_is_that_of_an_autoregression():
    found = samplers.diagnose(autoregression(0.8, (4, 50_000)))
    assert found.efficiency[0] == pytest.approx(0.2 / 1.8, rel=0.08)


def test_stuck_copied_and_nan_chains_fail():
    draws = np.moveaxis(autoregression(0.0, (4, 3, 500)), 0, -1).copy()
    draws[1, :, 0] = 0.3
    draws[2, :, 1] = draws[0, :, 1]
    draws[0, 7, 2] = np.nan
    found = samplers.diagnose({"beta": draws})
    assert set(found.failures) == {
        "chain 1 never moves in beta[0]",
        "chains 0 and 2 are copies of each other in beta[1]",
        "draws are not finite in beta[2]",
    }
    assert np.isinf(found.r_hat).tolist() == [True, True, True, False]
    assert (found.ess_bulk == 0).tolist() == [True, True, True, False]
    assert samplers.Until().shortfalls(found) == found.failures


@given(seed=st.integers(0, 10_000), rho=st.floats(-0.5, 0.9))
def test_bulk_ess_ignores_increasing_transforms_and_the_order_of_chains(seed, rho):
    draws = autoregression(rho, (3, 80), seed)
    changed = samplers.diagnose(np.exp(draws)[::-1])
    assert changed.ess_bulk == pytest.approx(samplers.diagnose(draws).ess_bulk)
