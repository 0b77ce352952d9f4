"""Quadrature and draws for households that are not Gaussian, against densities written by hand."""

import jax
import numpy as np
import pytest
from scipy import stats

from estimators.design import SurveyDesign
from estimators.imputation import blocks, conditionals, splines
from estimators.imputation.conditionals import Conditionals
from estimators.imputation.layout import SurveyLayout, Working
from jaxmodels.imputation import factor, quadrature
from jaxmodels.imputation.blocks import InBlocks, total_loglik
from jaxmodels.imputation.demand import quadratic
from jaxmodels.imputation.shape import Shape, SinhArcsinh
from samplers.hardware import QUICK_COMPILE
from tests.jaxmodels.test_imputation_households import LOG_ROOT, example, quickly
from tests.studies.imputation.richer_designs import sinh_arcsinh

GRID = np.linspace(-12, 12, 9601)
_log_densities = jax.jit(quadrature.log_densities, compiler_options=QUICK_COMPILE)


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def densities(model, survey):
    return lambda places: np.array(_log_densities(model, survey, places))


def with_rule(model, survey, nodes):
    at = densities(model, survey)
    laws = Conditionals.of(at, survey.households.design.shape[1])
    return laws, survey._replace(rule=laws.rule(at, nodes))


def rank_and_slope(errors, skew, tails):
    """The normal score of a sinh-arcsinh error and its derivative, from a table."""
    scores = np.linspace(-40, 40, 160_001)
    table = sinh_arcsinh(scores, skew, tails)
    return np.interp(errors, table, scores), np.interp(errors, table, np.gradient(scores, table))


def flexible():
    """Two correlated proxies with holes, traits, a censored row and a measure with error."""
    model, rows, local = example()
    outcome, *proxies = quickly(SinhArcsinh.each, *np.array([[0.3, -0.2, 0.1], [1.3, 1.2, 0.9]]))
    parameters = {"slope": np.array([0.2, 0.1]), "curvature": np.array([-0.02, 0.01])}
    model = model._replace(
        noise=model.noise + np.diag([0, 0, 0.04]),
        curve=factor.Curve(parameters, 1.0, 2.0, np.array([1.5, 0.8])),
        shape=Shape(outcome, proxies, np.array([0.2, -0.1])),
    )
    sides = np.zeros((8, 2), int)
    sides[0, 1], sides[7, 1] = 1, -1
    working = Working(sides == 0, sides, False, np.zeros(8), {})
    layout = SurveyLayout(rows, 2, SurveyDesign(rows.weights), working=working)
    return model, layout, local


def test_the_flexible_likelihood_and_moments_are_the_models_own():
    model, layout, (loadings, scales, sds) = flexible()
    rows, sides, c = layout.rows, layout.working.sides, GRID[:, None]
    z, slope = rank_and_slope((c - rows.design @ [0.2, 0.4]) / sds, 0.3, 1.3)
    density, seen = stats.norm.pdf(z) * slope / sds, rows.seen > 0
    errors = rows.measures - rows.design @ model.direct - loadings * c[..., None]
    natural = 1 + 2 * c[..., None]
    errors[..., :2] -= (natural * [0.2, 0.1] + natural**2 * [-0.02, 0.01]) / [1.5, 0.8]
    density *= np.where(seen[:, 2], stats.norm.pdf(errors[..., 2], scale=0.2), 1)
    sd = np.diag(model.noise)[:2] ** 0.5 * scales[:, :2] * np.exp(c[..., None] * [0.2, -0.1])
    first, slope = rank_and_slope(errors[..., 0] / sd[..., 0], -0.2, 1.2)
    density *= np.where(seen[:, 0], stats.norm.pdf(first) * slope / sd[..., 0], 1)
    second, slope = rank_and_slope(errors[..., 1] / sd[..., 1], 0.1, 0.9)
    correlation = seen[:, 0] * 0.2 / np.hypot(0.2, 0.5)
    given = stats.norm(correlation * first, np.sqrt(1 - correlation**2))
    cases = [~seen[:, 1], sides[:, 1] > 0, sides[:, 1] < 0]
    plain = given.pdf(second) * slope / sd[..., 1]
    density *= np.select(cases, [1, given.sf(second), given.cdf(second)], plain)
    total, mean, square = (np.trapezoid(density * c**power, c, axis=0) for power in range(3))

    laws, survey = with_rule(model, layout.by_quadrature(quadratic), 9)
    loglik, *moments = quickly(quadrature.conditional_moments, model, survey)
    constants = LOG_ROOT * (1 + seen.sum(axis=1) - abs(sides).sum(axis=1))
    np.testing.assert_allclose(loglik - constants, np.log(total), atol=2e-4)
    mean, variance = mean / total, square / total - (mean / total) ** 2
    np.testing.assert_allclose(moments, [mean, variance], atol=2e-4)
    shape = [np.trapezoid(density * (c - mean) ** power, c, axis=0) / total for power in (3, 4)]
    expected = shape[0] / variance**1.5, shape[1] / variance**2
    np.testing.assert_allclose(laws.skewness_and_kurtosis(), expected, atol=5e-3)


def test_blocks_give_the_whole_surveys_derivatives_and_ignore_rows_of_no_weight(monkeypatch):
    model = factor.Factor(np.zeros((1, 1)), np.ones(1), np.eye(1) / 4, np.zeros(1), 0.8)
    proxies, sides = np.linspace(-2, 2, 8), (np.arange(8) > 5)[:, None] * 1
    weights = np.array([1, 2, 0, 1, 0.5, 1, 3, 1])
    rows = factor.Rows(np.c_[np.ones(8), proxies], np.zeros(8, int), np.ones((1, 1)), weights)
    working = Working(sides == 0, sides, False, proxies, {})
    layout = SurveyLayout(rows, 1, SurveyDesign(weights), working=working)
    _, survey = with_rule(model, layout.by_quadrature(), 9)
    monkeypatch.setattr(blocks, "MOST_ROWS", 3)

    def closed_form(sd):
        law = stats.norm(scale=np.hypot(sd, 0.5))
        return weights @ np.where(sides[:, 0], law.logsf(proxies), law.logpdf(proxies) + LOG_ROOT)

    def derivatives(sd, survey):
        at = jax.value_and_grad(lambda sd: total_loglik(model._replace(latent_sd=sd), survey))
        (value, slope), (_, curvature) = jax.jvp(at, (sd,), (1.0,))
        return value - LOG_ROOT * weights.sum(), slope, curvature

    below, at, above = map(closed_form, (0.899, 0.9, 0.901))
    expected = at, (above - below) / 2e-3, (above - 2 * at + below) / 1e-6
    for at_once in (False, True):
        found = quickly(derivatives, 0.9, InBlocks(blocks.in_blocks(survey, weights), at_once))
        np.testing.assert_allclose(found, expected, rtol=1e-4)


def test_an_outlier_with_two_modes_is_integrated_and_drawn_under_other_parameters():
    near = factor.Factor(np.zeros((1, 1)), np.ones(1), np.eye(1) / 25, np.zeros(1), 1.0, tails=3.0)
    model, count = (
        near._replace(latent_sd=1.03, tails=3.2, latent_coefficients=np.full(1, 0.03)),
        4000,
    )
    proxies = np.full(count, 4.8)
    values, ones = np.c_[np.ones(count), proxies], np.ones(count)
    rows = factor.Rows(values, np.zeros(count, int), np.ones((1, 1)), ones)
    working = Working(ones[:, None] < 0, np.zeros((count, 1), int), False, proxies, {})
    working = working._replace(plausible=~working.trusted)
    layout = SurveyLayout(rows, 1, SurveyDesign(ones), working=working)
    noise = stats.t(3.2, scale=0.2 * np.sqrt(1.2 / 3.2))
    density = stats.norm.pdf(GRID, 0.03, 1.03) * noise.pdf(4.8 - GRID)
    shares = np.cumsum(density) / density.sum()
    assert 0.2 < np.interp(3.5, GRID, shares) < 0.8
    assert (np.diff(np.sign(np.diff(density))) < 0).sum() == 2

    laws, survey = with_rule(near, layout.by_quadrature(), 9)
    loglik = quickly(quadrature.marginal_loglik, model, survey) - 2 * LOG_ROOT
    np.testing.assert_allclose(loglik, np.log(np.trapezoid(density, GRID)), atol=5e-3)
    normals = np.random.default_rng(0).normal(size=(5, 9, count))
    draw = jax.vmap(quadrature.draw_outcomes, (None, None, 0))
    draws = quickly(draw, model, quadrature.Proposer(survey, laws.quantiles()), normals)
    assert stats.kstest(draws.ravel(), lambda x: np.interp(x, GRID, shares)).pvalue > 0.01


def test_a_skewed_laws_derivatives_by_its_mean_and_sd():
    """For the statistic 2·z + 3·z², of a standardised gamma variable."""
    law = stats.gamma(4, loc=-2, scale=0.5)
    on_score = law.expect(lambda z: (2 * z + 3 * z**2) * z)
    on_square = law.expect(lambda z: (2 * z + 3 * z**2) * (z**2 - 1))
    found = conditionals.by_mean_and_sd(on_score, on_square, 1.0, 4.5)
    np.testing.assert_allclose(found, [2, 6], rtol=1e-6)


def test_splines_follow_a_bend_and_leave_the_linear_fit():
    rng = np.random.default_rng(0)
    x, weights = rng.normal(size=500), rng.uniform(0.5, 1.5, 500)
    weights /= weights.mean()
    regressors, controls = np.c_[x > 0, x], np.c_[np.ones(500), x**2]
    columns, labels = splines.bends(regressors, controls[:, :1], weights, np.ones(500, bool))
    assert labels == [(1, 1), (1, 2), (1, 3)]
    np.testing.assert_allclose(
        (columns.T * weights) @ np.c_[controls[:, 0], regressors], 0, atol=1e-9
    )
    design, bent = np.c_[controls[:, 0], x, x > 0, columns], np.hypot(1, x)
    assert np.std(bent - design @ np.linalg.lstsq(design, bent)[0]) < 0.03 * bent.std()
    twice = splines.bends(np.c_[x, 2 * x], controls, weights, np.ones(500, bool))[1]
    assert {column for column, _ in twice} == {0}
