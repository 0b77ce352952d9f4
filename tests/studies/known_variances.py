"""An exact posterior in NumPy, in place of the covariate model's chains, for tests of the rest."""

from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from surveyjax.jobs.covariate_imputation import api, fitting, validation
from surveyjax.jobs.covariate_imputation.equation import EquationDraws
from surveyjax.log import Report

DRAWS = 400
SKEWED = np.array([[0.2, 0.8], [-0.8, 0.2], np.sqrt([2.2, 0.5])])


def draw_equation(data, model, seed, effect_sd):
    """The effects' SDs are `effect_sd` of the error's, and a probit is Laplace's approximation.

    A flexible model is given a skewed error and a spread that rises with its first column.
    """
    rng, (rows, width) = np.random.default_rng(seed), data.covariates.shape
    codes = [own for own in (data.area, data.cluster) if own is not None]
    dummies = [np.eye(own.max() + 1)[own] for own in codes]
    x, y = np.hstack([np.ones((rows, 1)), data.covariates, *dummies]), data.outcome
    prior = np.diag(np.r_[np.full(1 + width, 0.3), np.full(x.shape[1] - 1 - width, effect_sd**-2)])
    precision, mode, sd = x.T @ x + prior, np.zeros(x.shape[1]), 1.0
    if model.family == "binary":
        for _ in range(8):
            index = (2 * y - 1) * (x @ mode)
            ratio = np.exp(stats.norm.logpdf(index) - stats.norm.logcdf(index))
            precision = x.T * ratio * (ratio + index) @ x + prior
            mode += np.linalg.solve(precision, x.T @ ((2 * y - 1) * ratio) - prior @ mode)
    else:
        mode = np.linalg.solve(precision, x.T @ y)
        sd = np.sqrt(y @ (y - x @ mode) / rng.chisquare(rows - width, (DRAWS, 1)))
    root = np.linalg.cholesky(np.linalg.inv(precision))
    drawn = mode + sd * rng.normal(size=(DRAWS, len(mode))) @ root.T
    sd, kappa = np.ravel(sd) * np.ones(DRAWS), np.zeros((DRAWS, width))
    kappa[:, 0] = model.varying_spread * rng.normal(0.1, 0.02, DRAWS)
    mixture = SKEWED if model.components > 1 else np.array([[1.0], [0.0], [1.0]])
    effects, fields = drawn[:, 1 + width :], {}
    for name in ("area", "cluster"):
        count = 0 if (own := getattr(data, name)) is None else own.max() + 1
        fields |= {
            f"{name}_sd": effect_sd * sd * (count > 0),
            f"{name}_effects": effects[:, :count],
        }
        effects = effects[:, count:]
    shape = (np.tile(own, (DRAWS, 1)) for own in mixture)
    return EquationDraws(drawn[:, 0], drawn[:, 1 : 1 + width], np.log(sd), kappa, *shape, **fields)


@contextmanager
def without_chains(effect_sd=0.3):
    def sample(data, model, chains, log):
        return SimpleNamespace(draws=draw_equation(data, model, chains.seed, effect_sd), run=None)

    def posterior(runs, facts, log):
        return {
            "acceptance_rate": 1.0,
            "_report": Report.of("Imputation from covariates", facts, log),
            "_names": ("mean",),
            "_estimates": np.zeros(1),
            "_covariance": np.ones((1, 1)),
            "_draws": np.zeros((1, 2, 1)),
            "_diagnostics": np.ones((1, 5)),
        }

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fitting, "sample_equation", sample)
        patch.setattr(api, "_posterior", posterior)
        patch.setattr(validation, "problems_of", lambda run: [])
        yield
