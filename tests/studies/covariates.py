"""Simulated equations of the covariate model, its calibration, and an independent predictor."""

import numpy as np
import pandas as pd
from scipy import stats

from surveyjax.jobs.covariate_imputation import sampling
from surveyjax.jobs.covariate_imputation.equation import EquationData, EquationModel
from surveyjax.log import Log
from surveyjax.options import ChainOptions, on_device

GROUPS = np.array([0, 1, 0, 1, 0])
IN_SPREAD = np.array([True, True, False, False, False])


def fit(data, model, log=None, **options):
    """One equation, sampled with the job's defaults but for the `options` of its chains."""
    usual = {
        "chains": None,
        "warmup": None,
        "thin": None,
        "target_r_hat": sampling.TARGET_R_HAT,
        "target_ess": sampling.TARGET_ESS,
        "max_draws": sampling.MAX_DRAWS,
        "seed": 0,
        "progress": False,
    }
    with on_device(None):
        chains = ChainOptions.checked(**usual | options)
        return sampling.sample_equation(data, model, chains, log or Log())


def design(rng, rows, areas, cluster_size):
    """Centred covariates of `GROUPS`, whose last is all zero, and clusters nested in areas."""
    covariates = rng.normal(size=(rows, len(GROUPS)))
    covariates[:, GROUPS == 1] = covariates[:, GROUPS == 1] > 0.5
    covariates[:, -1] = 0
    cluster = np.arange(rows) // cluster_size
    return covariates - covariates.mean(axis=0), cluster % areas, cluster


def empirical_best(outcome, covariates, area, census, census_area, line):
    """Each area's poverty rate by Molina and Rao's (2010) predictor, and the fit behind it."""
    from statsmodels.regression.mixed_linear_model import MixedLM

    fitted = MixedLM(outcome, np.column_stack([np.ones(len(outcome)), covariates]), area)
    fitted = fitted.fit(method="powell")
    intercept, slopes = fitted.fe_params[0], fitted.fe_params[1:]
    between, within = np.asarray(fitted.cov_re).item(), fitted.scale
    sizes = np.bincount(area)
    gamma = between / (between + within / sizes)
    effects = gamma * np.bincount(area, outcome - intercept - covariates @ slopes) / sizes
    sds = np.sqrt(within + between * (1 - gamma))
    below = stats.norm.cdf(
        line, intercept + census @ slopes + effects[census_area], sds[census_area]
    )
    return np.bincount(census_area, below) / np.bincount(census_area), fitted


def mixture_from_prior(rng):
    """Shares, centres and widths as the docs state their prior, by sums over a grid."""
    later = np.array([0.5, 1.0])
    shares = np.exp(np.append(0, rng.normal(-1.5 * later, 1)))
    shares /= shares.sum()
    centres = np.append(0, rng.normal(size=2))
    centres -= shares @ centres
    widths = np.exp(np.append(0, rng.normal(0.6 * later, 0.6)))
    widths = np.sqrt(widths**2 + 0.02**2 * shares @ (centres**2 + widths**2))
    grid = np.linspace(-60, 60, 12_001)
    density = stats.norm.pdf(grid[:, None], centres, widths) @ shares
    height = 2 * np.sqrt(np.pi) * (density @ density) * (grid[1] - grid[0])
    return shares, centres * height, widths * height


def calibration_ranks(family, seed):
    """The ranks in their posterior of parameters drawn from the prior, which should be uniform."""
    rng = np.random.default_rng(seed)
    covariates, area, cluster = design(rng, rows=90, areas=6, cluster_size=3)
    area_sd, cluster_sd = np.abs(rng.normal(0, 0.5, 2))
    of_area, of_cluster = rng.normal(0, area_sd, 6), rng.normal(0, cluster_sd, 30)
    intercept, beta = rng.normal(0, 3), rng.normal(0, np.abs(rng.normal(0, 0.5, 2))[GROUPS])
    kappa = IN_SPREAD * rng.normal(0, np.abs(rng.normal(0, 0.1, 2))[GROUPS])
    log_spread, (shares, centres, widths) = rng.normal(-0.5, 1), mixture_from_prior(rng)
    index = intercept + covariates @ beta + of_area[area] + of_cluster[cluster]
    if family == "binary":
        outcome = 1.0 * (index + rng.normal(size=len(index)) > 0)
    else:
        drawn = rng.choice(3, len(index), p=shares)
        errors = rng.normal(centres[drawn], widths[drawn])
        outcome = index + np.exp(log_spread + covariates @ kappa) * errors
    data = EquationData(outcome, covariates, GROUPS, IN_SPREAD, area, cluster)
    draws = fit(data, EquationModel(family), chains=1, thin=2, max_draws=150, seed=seed).draws
    pairs = {
        "intercept": (draws.intercept, intercept),
        "a slope": (draws.coefficients[:, 0], beta[0]),
        "a dummy": (draws.coefficients[:, 1], beta[1]),
        "an empty column": (np.abs(draws.coefficients[:, -1]), abs(beta[-1])),
        "the areas' SD": (draws.area_sd, area_sd),
        "the clusters' SD": (draws.cluster_sd, cluster_sd),
        "an area's effect": (draws.area_effects[:, 0], of_area[0]),
        "a cluster's effect": (draws.cluster_effects[:, 0], of_cluster[0]),
    }
    if family != "binary":
        pairs["log spread"] = draws.log_spread, log_spread
        pairs["a slope of the spread"] = draws.spread_coefficients[:, 0], kappa[0]
        for error in (-2, 0, 2):
            below = (draws.shares * stats.norm.cdf(error, draws.centres, draws.widths)).sum(axis=1)
            pairs[f"errors below {error}"] = below, shares @ stats.norm.cdf(error, centres, widths)
    return pd.Series({name: np.mean(own < truth) for name, (own, truth) in pairs.items()})
