"""The row-by-row model against dense Gaussian algebra, SciPy's densities and quadrature."""

import jax
import numpy as np
import pytest
from scipy import integrate, stats

from estimators.design import SurveyDesign
from estimators.imputation.layout import SurveyLayout, Waves, Working
from estimators.imputation.rows import cross_products, with_traits
from jaxmodels.imputation import factor, households, non_gaussian, posterior
from jaxmodels.imputation.demand import quadratic
from samplers.hardware import QUICK_COMPILE

HOUSEHOLD = np.array([1, 0, 2, 0, 1, 0, 0, 1])
YEAR = np.array([1993, 1990, 1991, 1995, 1990, 1991, 1997, 1994])
LOG_ROOT = np.log(2 * np.pi) / 2


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def quickly(function, *arguments):
    return jax.device_get(jax.jit(function, compiler_options=QUICK_COMPILE)(*arguments))


def example(dynamics=None):
    """Two proxies and an exact measure, with holes, and a trait that shifts all that one can."""
    rng = np.random.default_rng(0)
    root = np.array([[0.6, 0.0], [0.2, 0.5], [0.0, 0.0]])
    direct = np.column_stack([rng.normal(size=(2, 2)), [0.3, 0.0]])
    shifts = factor.Traits(np.array([[0.3, -0.2]]), np.array([[0.4, -0.3]]), np.array([0.2]))
    model = factor.Factor(
        direct, np.array([0.8, 0.5, 1]), root @ root.T, np.array([0.2, 0.4]), 0.7, shifts, dynamics
    )
    observed = np.array([[1.0, 1, 0], [1, 0, 1], [0, 0, 0], [0, 1, 0]])
    pattern, trait = np.array([0, 0, 0, 1, 2, 3, 0, 0]), rng.choice([-1.0, 0.5], (8, 1))
    design = np.column_stack([np.ones(8), rng.normal(size=8)])
    values = np.hstack([design, rng.normal(size=(8, 3)) * observed[pattern]])
    rows = with_traits(
        factor.Rows(values, pattern, observed, np.ones(8)), factor.Traits(*[trait] * 3)
    )
    local = (
        model.loadings + trait * [0.3, -0.2, 0],
        np.exp(trait * [0.4, -0.3, 0]),
        0.7 * np.exp(0.2 * trait[:, 0]),
    )
    return model, rows, local


def latent_covariance(dynamics, sds):
    same, lags = HOUSEHOLD[:, None] == HOUSEHOLD, np.abs(YEAR[:, None] - YEAR)
    if dynamics is None:
        return np.diag(sds**2)
    if dynamics.step is None:
        return same * np.outer(sds, sds) * dynamics.persistence**lags
    elapsed = YEAR - np.array([1990, 1990, 1991])[HOUSEHOLD]
    return same * np.outer(sds, sds) * (1 + dynamics.step**2 * np.minimum.outer(elapsed, elapsed))


TASTES = np.array([[0.4, 0.0], [0.1, 0.3], [0.0, 0.0]])
WALK, AR1 = factor.Dynamics(None, 0.3, TASTES), factor.Dynamics(0.8, None, TASTES)


@pytest.mark.parametrize("dynamics", [None, WALK, AR1], ids=["cross-section", "walk", "ar1"])
def test_the_filter_gives_the_dense_gaussian_answer(dynamics):
    model, rows, (loadings, scales, sds) = example(dynamics)
    design, measures = np.split(rows.values, [2], axis=1)
    seen = rows.observed[rows.pattern].ravel() == 1
    prior_mean, prior = design @ model.latent_coefficients, latent_covariance(dynamics, sds)
    noise = np.kron(np.eye(8), model.noise)
    if dynamics:
        noise += np.kron(HOUSEHOLD[:, None] == HOUSEHOLD, TASTES @ TASTES.T)
    to_measures = (np.repeat(np.eye(8), 3, axis=0) * loadings.reshape(-1, 1))[seen]
    covariance = to_measures @ prior @ to_measures.T
    covariance += (noise * np.outer(scales, scales))[np.ix_(seen, seen)]
    surprise = (measures - design @ model.direct).ravel()[seen] - to_measures @ prior_mean
    gain = np.linalg.solve(covariance, to_measures @ prior).T
    loglik = stats.multivariate_normal(cov=covariance).logpdf(surprise) + seen.sum() * LOG_ROOT
    mean, spread = prior_mean + gain @ surprise, prior - gain @ to_measures @ prior

    exact = rows.observed[rows.pattern, 2] == 1
    layout = SurveyLayout(
        rows, 2, SurveyDesign(rows.weights), exact, dynamics and Waves.of(HOUSEHOLD, YEAR)
    )

    def everything(model, survey, normals):
        filtered = households.filter_households(model, survey)
        draws = jax.vmap(lambda each: households.latent_values(filtered, survey, each)[0])(normals)
        return filtered.loglik.sum(), households.latent_moments(filtered, survey), draws

    units = np.eye(np.prod(layout.latent_shape)).reshape(-1, *layout.latent_shape)
    found, moments, draws = quickly(everything, model, layout.households(), units)
    np.testing.assert_allclose(found, loglik)
    np.testing.assert_allclose(layout.to_rows(moments[0]), mean)
    np.testing.assert_allclose(layout.to_rows(moments[1]) ** 2, np.diag(spread), atol=1e-12)
    root = layout.to_rows(draws) - mean
    np.testing.assert_allclose(root.T @ root, spread, atol=1e-12)
    if dynamics is None:
        by_pattern = quickly(factor.collapsed_loglik, model, cross_products(rows))
        np.testing.assert_allclose(by_pattern, loglik)


def test_students_distribution_function_holds_far_into_the_tails():
    x, freedom = map(np.ravel, np.meshgrid([-30, -6, -1, 0, 0.3, 2, 8], [2.05, 3, 7.5, 40]))
    found = quickly(non_gaussian.student_logcdf, x, freedom)
    np.testing.assert_allclose(found, stats.t.logcdf(x, freedom), atol=2e-6)


def noise_loglik(errors, covariance, seen, sides, tails):
    """The density of the uncensored errors, integrated over a censored one's tail."""
    if not seen.any():
        return 0.0
    law = stats.multivariate_normal(cov=covariance[np.ix_(seen, seen)])
    if tails:
        law = stats.multivariate_t(shape=law.cov * (tails - 2) / tails, df=tails)
    errors, sides = errors[seen], sides[seen]
    if not sides.any():
        return law.logpdf(errors)
    return np.log(integrate.quad(lambda past: law.pdf(errors + past * sides), 0, np.inf)[0])


@pytest.mark.parametrize(("tails", "independent"), [(4.5, False), (None, True)])
def test_the_joint_density_is_the_models_own(tails, independent):
    """A censored panel with a quadratic curve, whatever the working model leaves out."""
    model, rows, (loadings, scales, sds) = example(WALK)
    parameters = {"slope": np.array([0.2, 0.1]), "curvature": np.array([-0.1, 0.05])}
    noise = np.diag([0.36, 0.29, 0.04]) if independent else model.noise + np.diag([0, 0, 0.04])
    curve = factor.Curve(parameters, 1.0, 2.0, np.array([1.5, 0.8]))
    model = model._replace(noise=noise, tails=tails, curve=curve)
    seen, sides = rows.observed[rows.pattern] == 1, np.zeros((8, 2), int)
    sides[0, 0], sides[1, 1], sides[3, 0], sides[0, 1] = 1, -1, 1, -1 * independent
    trusted = (sides == 0) & (np.arange(8) != 6)[:, None]
    working = Working(trusted, sides, independent, np.linspace(-1, 1, 8), {})
    layout = SurveyLayout(
        rows, 2, SurveyDesign(rows.weights), waves=Waves.of(HOUSEHOLD, YEAR), working=working
    )
    design, measures = np.split(rows.values, [2], axis=1)

    def by_hand(outcome, tastes):
        natural = 1 + 2 * outcome[:, None]
        errors = measures - design @ model.direct - loadings * outcome[:, None]
        errors[:, :2] -= (natural * [0.2, 0.1] + natural**2 * [-0.1, 0.05]) / [1.5, 0.8]
        errors -= scales * (TASTES @ tastes).T[HOUSEHOLD]
        prior = stats.multivariate_normal(design @ [0.2, 0.4], latent_covariance(WALK, sds))
        total = prior.logpdf(outcome) + stats.norm.logpdf(tastes).sum()
        total += stats.norm.logpdf(errors[seen[:, 2], 2], scale=0.2).sum()
        for row in range(8):
            covariance = (noise * np.outer(scales[row], scales[row]))[:2, :2]
            for block in np.eye(2, dtype=bool) if independent else [True]:
                used = seen[row, :2] & block
                total += noise_loglik(errors[row, :2], covariance, used, sides[row], tails)
        return total

    def at(model, survey, normals):
        filtered = households.filter_households(model, survey.households)
        values = households.latent_values(filtered, survey.households, normals)
        z = (values[0] - filtered.linear.prior_mean) / filtered.linear.local.latent_sd
        return posterior.household_terms(model, survey, normals).sum(), values, z

    # The map from normals is linear, so two points share its Jacobian.
    normals = np.random.default_rng(1).normal(size=(2, *layout.latent_shape))
    found, (outcomes, tastes), z = quickly(
        jax.vmap(at, (None, None, 0)), model, layout.row_by_row(quadratic), normals
    )
    expected = [by_hand(layout.to_rows(outcomes[k]), np.array(tastes)[:, k]) for k in (0, 1)]
    padding = np.arange(1, 4)[:, None] >= np.bincount(HOUSEHOLD)  # the walk goes on through it
    expected += stats.norm.logpdf(np.diff(z, axis=1)[:, padding], scale=WALK.step).sum(axis=1)
    assert found[1] - found[0] == pytest.approx(expected[1] - expected[0], abs=1e-5)


def test_quadrature_gives_the_marginal_likelihood_and_weights_apply_to_it():
    model = factor.Factor(np.zeros((1, 1)), np.ones(1), np.eye(1), np.zeros(1), 0.8, tails=5.0)
    proxies, weights = np.array([0.3, -1.5, 7.0, 1.0]), np.array([0.5, 1.5, 1.0, 1.0])
    sides = np.array([[0], [0], [0], [1]])
    rows = factor.Rows(np.c_[np.ones(4), proxies], np.zeros(4, int), np.ones((1, 1)), weights)
    working = Working(np.array([[1], [1], [0], [0]]) > 0, sides, False, proxies, {})
    survey = SurveyLayout(rows, 1, SurveyDesign(rows.weights), working=working).row_by_row()

    noise, grid = stats.t(5, scale=0.6**0.5), np.linspace(-7, 7, 2001)[:, None]
    density = np.where(
        sides.T, noise.sf(proxies - grid), noise.pdf(proxies - grid) * np.exp(LOG_ROOT)
    )
    density *= stats.norm.pdf(grid, scale=0.8)
    marginal = np.log(np.trapezoid(density, grid, axis=0))

    def both(model, survey, normals):
        plain = survey._replace(households=survey.households._replace(weights=None))
        gained = [posterior.household_terms(model, each, normals) for each in (survey, plain)]
        return posterior.household_terms(model, survey, None), gained[0] - gained[1]

    integrated, gained = quickly(both, model, survey, np.ones((1, 4)))
    np.testing.assert_allclose(integrated, weights * marginal, atol=2e-3)
    np.testing.assert_allclose(gained, (weights - 1) * marginal, atol=2e-3)
