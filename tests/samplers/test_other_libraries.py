"""Models written for NumPyro and PyMC."""

import os
import re
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import stats

import samplers
from tests.samplers.targets import assert_mean

COUNTS, SHARES = np.array([3, 0, 5, 2, 4]), np.array([4, 1, 7])


@pytest.fixture(scope="module")
def numpyro():
    return pytest.importorskip("numpyro")


def test_a_numpyro_model_gives_its_conjugate_posterior(numpyro):
    dist = numpyro.distributions

    def model(shares, counts=None):
        rate = numpyro.sample("rate", dist.Gamma(2.0, 1.0))
        w = numpyro.sample("w", dist.Dirichlet(np.ones(3)))
        numpyro.deterministic("twice", 2 * rate)
        numpyro.sample("shares", dist.Multinomial(12, w), obs=shares)
        with numpyro.plate("rows", 5):
            numpyro.sample("counts", dist.Poisson(rate), obs=counts)

    run = samplers.sample(*samplers.from_numpyro(model, SHARES, counts=COUNTS))
    assert run.converged
    assert_mean(run.draws["rate"], 16 / 6)
    assert_mean(run.draws["w"], (1 + SHARES) / 15)
    assert run.mean["twice"] == pytest.approx(2 * run.draws["rate"].mean())
    exact = stats.poisson.logpmf(COUNTS, run.draws["rate"][..., None])
    np.testing.assert_allclose(run.to_arviz().log_likelihood["counts"], exact)
    with pytest.raises(samplers.SamplerError, match="'counts' is discrete and not observed"):
        samplers.from_numpyro(model, SHARES)


def test_what_a_chain_cannot_sample_is_refused(numpyro):
    def subsampled():
        with numpyro.plate("rows", 100, subsample_size=10):
            numpyro.sample("x", numpyro.distributions.Normal())

    with pytest.raises(samplers.SamplerError, match="'rows' subsamples"):
        samplers.from_numpyro(subsampled)
    with pytest.raises(samplers.SamplerError, match="'a' is a param"):
        samplers.from_numpyro(lambda: numpyro.param("a", 1.0))


@pytest.mark.slow
def test_the_recipe_for_pymc_gives_the_conjugate_posterior(monkeypatch, request):
    pytest.importorskip("pymc")
    # PyMC adds 100 devices to this variable, and later tests' child processes would have them.
    monkeypatch.setenv("XLA_FLAGS", os.environ["XLA_FLAGS"])
    # It also turns on float64 for the whole process.
    request.addfinalizer(partial(jax.config.update, "jax_enable_x64", jax.config.jax_enable_x64))
    page = (Path(__file__).parents[2] / "docs/how-to/own-models.md").read_text()
    (recipe,) = [code for code in re.findall(r"```python\n(.*?)```", page, re.S) if "pymc" in code]
    names = {}
    exec(recipe, names)
    assert names["run"].converged
    assert_mean(names["run"].draws["rate"], 16 / 6)
