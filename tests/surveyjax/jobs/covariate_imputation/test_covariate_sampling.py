"""One equation's sampler, against known truths, an independent predictor and its own prior."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from estimators.covariate_imputation import start
from jaxmodels.covariate_imputation.mixture import mixture_of
from samplers import runner
from samplers.chunks import run_chunk
from surveyjax.jobs.covariate_imputation.equation import EquationData, EquationModel
from surveyjax.log import Log
from tests.lowering import assert_gpu_ready, spy_on
from tests.studies.covariates import (
    GROUPS,
    IN_SPREAD,
    calibration_ranks,
    design,
    empirical_best,
    fit,
)

ROWS, AREAS, SIZE = 1200, 20, 4
BETA, KAPPA = np.array([0.5, -0.4, 0.0, 0.2, 0.0]), np.array([0.2, -0.2, 0, 0, 0])
ERRORS = stats.skewnorm(4, loc=-stats.skewnorm(4).mean())
FLEXIBLE, PLAIN = EquationModel(), EquationModel("continuous", 1, False, False)


def simulated(seed, rows=ROWS, size=SIZE):
    rng = np.random.default_rng(seed)
    covariates, area, cluster = design(rng, rows, AREAS, size)
    effects = rng.normal(0, 0.25, AREAS)[area] + rng.normal(0, 0.3, rows // size)[cluster]
    errors = np.exp(covariates @ KAPPA) * ERRORS.rvs(rows, random_state=rng)
    return EquationData(
        covariates @ BETA + effects + errors, covariates, GROUPS, IN_SPREAD, area, cluster
    )


def assert_covers(draws, truth):
    assert (np.abs(draws.mean(axis=0) - truth) <= 3.5 * draws.std(axis=0)).all()


@pytest.fixture(scope="module")
def flexible():
    return fit(simulated(0), FLEXIBLE)


def test_the_flexible_model_recovers_its_parameters(flexible):
    draws = flexible.draws
    assert flexible.run.converged
    assert_covers(draws.coefficients, BETA)
    assert_covers(draws.spread_coefficients, KAPPA)
    assert_covers(np.column_stack([draws.area_sd, draws.cluster_sd]), [0.25, 0.3])
    assert (draws.coefficients[:, :4].std(axis=0) < 0.06).all()
    assert draws.coefficients[:, -1].std() > 0.2  # the empty column keeps its prior
    np.testing.assert_allclose((draws.shares * draws.centres).sum(axis=1), 0, atol=1e-12)
    for share in (0.05, 0.5, 0.95):
        error = ERRORS.ppf(share) * np.exp(-draws.log_spread)[:, None]
        below = (draws.shares * stats.norm.cdf(error, draws.centres, draws.widths)).sum(axis=1)
        assert_covers(below, share)
        assert below.std() < 0.02


def test_weights_that_say_nothing_widen_the_posterior_and_bias_no_variance(flexible):
    data, rng = simulated(0), np.random.default_rng(1)
    weights = np.exp(rng.normal(0, 0.6, ROWS) + rng.normal(0, 0.6, ROWS // SIZE)[data.cluster])
    weighted = fit(replace(data, weights=weights / weights.mean()), FLEXIBLE)
    assert weighted.run.converged
    assert_covers(weighted.draws.cluster_sd, 0.3)
    assert_covers(weighted.draws.coefficients, BETA)
    widening = weighted.draws.coefficients[:, 0].std() / flexible.draws.coefficients[:, 0].std()
    assert widening == pytest.approx(np.sqrt(np.mean(weights**2)) / weights.mean(), rel=0.2)


@pytest.mark.slow
def test_weights_undo_the_oversampling_of_rich_clusters():
    census, rng = simulated(2, rows=40 * ROWS), np.random.default_rng(2)
    residuals = census.outcome - census.covariates @ BETA
    chance = np.where(residuals.reshape(-1, SIZE).mean(axis=1) > 0, 4.0, 1.0)
    chosen = rng.choice(len(chance), ROWS // SIZE, replace=False, p=chance / chance.sum())
    rows = (SIZE * chosen[:, None] + np.arange(SIZE)).ravel()
    weights = np.repeat(1 / chance[chosen], SIZE)
    sample = EquationData(
        census.outcome[rows],
        census.covariates[rows],
        GROUPS,
        IN_SPREAD,
        census.area[rows],
        np.arange(ROWS) // SIZE,
        weights / weights.mean(),
    )
    draws = fit(sample, FLEXIBLE).draws
    level = draws.intercept + draws.area_effects.mean(axis=1)
    assert_covers(level, residuals.mean())
    assert residuals[rows].mean() - residuals.mean() > 5 * level.std()


def test_the_plain_model_agrees_with_the_empirical_best_predictor():
    rng = np.random.default_rng(3)
    census, areas = rng.normal(size=(6000, 3)), np.arange(6000) % 100
    covariates, area = census[:800], areas[:800]
    outcome = (
        covariates @ [0.5, -0.3, 0.1] + rng.normal(0, 0.3, 100)[area] + rng.normal(0, 0.7, 800)
    )
    rates, fitted = empirical_best(outcome, covariates, area, census, areas, line=-0.6)
    # Clusters of one row are part of the error.
    data = EquationData(outcome, covariates, GROUPS[:3], IN_SPREAD[:3], area, np.arange(800))
    draws = fit(data, PLAIN, log := Log()).draws
    assert "Each cluster has one row" in " ".join(log.footnotes)
    assert not draws.cluster_sd.any()
    means = draws.intercept + census @ draws.coefficients.T + draws.area_effects.T[areas]
    below = stats.norm.cdf(-0.6, means, np.exp(draws.log_spread))
    ours = below.reshape(-1, 100, below.shape[1]).mean(axis=0)
    # The Monte Carlo error of a mean of 400 draws is a twentieth of their SD.
    assert np.sqrt(np.mean(((ours.mean(axis=1) - rates) / ours.std(axis=1)) ** 2)) < 0.08
    slopes = draws.coefficients
    np.testing.assert_allclose(slopes.mean(axis=0), fitted.fe_params[1:], atol=0.005)
    np.testing.assert_allclose(slopes.std(axis=0), fitted.bse_fe[1:], rtol=0.15)
    assert np.exp(2 * draws.log_spread).mean() == pytest.approx(fitted.scale, rel=0.015)


@pytest.mark.parametrize("kind", ["usual", "rare", "separated"])
@pytest.mark.slow
def test_binary_outcomes_converge(kind):
    data, rng = simulated(4), np.random.default_rng(4)
    index = data.covariates @ BETA + rng.normal(0, 0.5, ROWS // SIZE)[data.cluster]
    latent = index + rng.normal(size=ROWS)
    outcome = {"usual": latent > 0, "rare": latent > 3, "separated": data.covariates[:, 0] > 0}
    found = fit(replace(data, outcome=1.0 * outcome[kind]), EquationModel("binary"))
    assert found.run.converged
    assert (found.draws.widths == 1).all()
    assert not found.draws.log_spread.any()
    if kind == "usual":
        assert_covers(found.draws.coefficients, BETA)
        assert_covers(found.draws.cluster_sd, 0.5)


def test_the_sweep_lowers_for_a_gpu(monkeypatch):
    monkeypatch.setattr(start, "MOST_DOUBLES", 0)
    calls = spy_on(monkeypatch, runner, "run_chunk", stop=True)
    with pytest.raises(InterruptedError):
        fit(simulated(0, rows=120), FLEXIBLE, chains=32)
    assert_gpu_ready(run_chunk, *calls[0])


@given(st.lists(st.floats(-1.5, 1.5), min_size=6, max_size=6))
def test_the_core_of_any_mixture_is_a_standard_normals(shape):
    shares, centres, widths = mixture_of(np.array(shape), np)
    grid, step = np.linspace(-30, 30, 6001, retstep=True)
    squared = (stats.norm.pdf(grid[:, None], centres, widths) @ shares) ** 2 * step
    assert squared.sum() == pytest.approx(1 / (2 * np.sqrt(np.pi)), rel=1e-4)
    assert squared @ grid == pytest.approx(0, abs=1e-4)


@pytest.mark.slow
def test_single_precision_columns_give_the_same_chains(monkeypatch, flexible):
    monkeypatch.setattr(start, "MOST_DOUBLES", 0)
    single = fit(simulated(0), FLEXIBLE)
    for name, draws in flexible.watched.items():
        assert abs(single.watched[name].mean() - draws.mean()) < 0.25 * draws.std()


@pytest.mark.slow
@pytest.mark.parametrize("family", ["continuous", "binary"])
def test_ranks_of_draws_from_the_prior_are_uniform(family):
    ranks = pd.DataFrame([calibration_ranks(family, seed) for seed in range(30)])
    assert ranks.apply(lambda own: stats.kstest(own, "uniform").pvalue).min() > 0.001
    assert 0.83 < ranks.stack().between(0.05, 0.95).mean() < 0.96
