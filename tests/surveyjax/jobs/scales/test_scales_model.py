"""The likelihood, its maximum, the conditionals and the scales, each against something else."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import optimize, stats

import samplers
import surveyjax as sj
from estimators.scales.equivalence import Curves, system_scales
from estimators.scales.expenditure_system import maximise
from jaxmodels.scales import collapsed, conditionals
from jaxmodels.scales.system import Cells, Restriction, Stretch
from samplers.hardware import QUICK_COMPILE, compute_on
from surveyjax.jobs.scales.cells import pool
from surveyjax.jobs.scales.sampling import SWEEP
from surveyjax.log import Log
from tests.surveyjax.jobs.scales.budgets import CHAPTER, GOODS, fit_small, row_by_row, small_survey


def pooled_rows(fit):
    survey = fit._fitted.survey
    weights = survey.source.reopen(Log()).weights()
    pooled = pool(survey, weights, False, Log())
    centred = survey.income / pooled.unit - pooled.mean_income[survey.kinds, 0]
    return pooled, (survey.spending / pooled.unit, centred, survey.kinds, weights)


@pytest.mark.parametrize("n_goods", [3, 11])
def test_cross_products_give_the_row_by_row_likelihood(n_goods):
    if n_goods == 3:
        data = small_survey()
        data.loc[:2, GOODS] = 0.0
        fit = fit_small(data, weights="weight", method="ml")
    else:
        survey = sj.simulate_budget_survey(goods=11, households=1000)
        data = survey.data[survey.data["children"] == 0]
        fit = sj.equivalence_scales(data, **CHAPTER | {"goods": survey.goods}, method="ml")
    pooled, rows = pooled_rows(fit)
    assert len(pooled.cells.types) < 2**11 / 8

    rng, shape, gaps = np.random.default_rng(0), (2, n_goods), []
    root = np.tril(rng.normal(size=(*shape, n_goods))) + 8 * np.eye(n_goods)
    loglikelihood = jax.jit(collapsed.loglikelihood, compiler_options=QUICK_COMPILE)
    for _ in range(3):
        position = {
            name: rng.normal(0, 0.3, shape) for name in ("level", "log_odds", "log_diagonal")
        }
        position["slope"] = rng.normal(0, 0.3, n_goods)
        position["lower"] = rng.normal(0, 0.3, (2, n_goods * (n_goods - 1) // 2))
        factor = np.exp(position["log_diagonal"])[..., None] * np.eye(n_goods)
        factor[:, *np.tril_indices(n_goods, -1)] = position["lower"]
        purchase = 1 / (1 + np.exp(-position["log_odds"]))
        omega = np.linalg.inv(root @ factor @ factor.mT @ root.mT)
        omega *= purchase[:, None] * purchase[..., None]
        with compute_on():
            ours = float(loglikelihood(position, collapsed.ScalesData.of(pooled.cells, root, None)))
        gaps.append(ours - row_by_row(*rows, position["level"], position["slope"], purchase, omega))
    np.testing.assert_allclose(gaps, gaps[0], atol=1e-6, rtol=0)


def test_maximum_likelihood_is_where_the_row_by_row_likelihood_is_flat():
    pooled, rows = pooled_rows(fit_small(small_survey(120), weights="weight", method="ml"))
    system = maximise(pooled.cells, face_value=False).system
    omega = system.covariance * system.purchase[:, None] * system.purchase[..., None]
    best, rng = [system.level, system.slope, system.purchase, omega], np.random.default_rng(0)
    peak = row_by_row(*rows, *best)
    for block, values in enumerate(best):
        step = 1e-4 * rng.normal(size=values.shape) * values * (values != 1)
        step = step + step.mT if step.ndim == 3 else step
        up, down = (
            row_by_row(*rows, *best[:block], values + sign * step, *best[block + 1 :]) - peak
            for sign in (1, -1)
        )
        assert up < 0
        assert up == pytest.approx(down, rel=0.02)


@pytest.mark.parametrize("cluster", [None, "town"])
def test_one_good_at_face_value_is_weighted_least_squares(cluster):
    data = small_survey()
    fit = fit_small(data, goods="food", model="m1", method="ml", weights="weight", cluster=cluster)
    formula, precision = "food ~ 0 + C(kids) + income", 1.0
    for _ in range(10):
        squares = smf.wls(formula, data, weights=data["weight"] * precision).fit().resid ** 2
        sums = data.assign(squares=squares * data["weight"]).groupby("kids").transform("sum")
        precision = sums["weight"] / sums["squares"]
    errors = (
        {"cov_type": "cluster", "cov_kwds": {"groups": data["town"]}}
        if cluster
        else {"cov_type": "HC0"}
    )
    peer = smf.wls(formula, data, weights=data["weight"] * precision).fit(**errors)
    names = ["intercept:food[0]", "intercept:food[1]", "slope:food"]
    np.testing.assert_allclose(fit.params[names], peer.params, rtol=1e-6)
    stata_factor = (399 / 397) ** 0.5 if cluster else 1.0
    np.testing.assert_allclose(fit.bse[names] * stata_factor, peer.bse, rtol=1e-6)


def test_the_general_scale_solves_the_consumers_problem():
    needs, slopes, income = np.array([[60.0, 90.0], [100.0, 110.0]]), np.array([0.2, 0.5]), 400.0
    curves = Curves(needs - slopes * needs.sum(axis=1, keepdims=True), slopes, np.ones((2, 2)))

    def best_utility(budget, kind):
        """Barten-scaled Stone–Geary utility, with saving as a good that nobody needs."""

        def loss(shares):
            spare = (budget - needs[kind].sum()) * np.exp([*shares, 0]) / (1 + np.exp(shares).sum())
            scaled = (needs[kind] + spare[:2]) / (needs[kind] / needs[0])
            return -(slopes @ np.log(scaled - needs[0]) + 0.3 * np.log(spare[2]))

        return -optimize.minimize(loss, np.zeros(2), tol=1e-10).fun

    cost = optimize.brentq(lambda x: best_utility(x, 1) - best_utility(income, 0), 220, 2000)
    found = system_scales(curves, 0, income).values[1]
    np.testing.assert_allclose(found, [100 / 60, 110 / 90, cost / income], rtol=1e-6)


def test_scales_do_not_exist_without_positive_subsistence_and_saving():
    needs, slopes = np.array([[60.0, 90.0], [-5.0, 110.0]]), np.array([[0.2, 0.5], [0.6, 0.5]])
    intercepts = needs - slopes[:, None] * needs.sum(axis=1, keepdims=True)
    exists = system_scales(Curves(intercepts, slopes, 0 * intercepts), 0, 400.0).exists
    assert exists[:, 1].tolist() == [[False, True, False], [False, False, False]]


def test_chi_square_draws():
    freedom = np.repeat([[1.0], [2.0], [7.5], [2000.0]], 50_000, axis=1)
    with compute_on():
        drawn = np.asarray(jax.jit(conditionals.chi_square)(jax.random.key(0), freedom))
    for values, df in zip(drawn, freedom[:, 0], strict=True):
        assert stats.kstest(values, stats.chi2(df).cdf).pvalue > 0.001


KINDS, INCOMES = np.array([0, 0, 0, 1, 1]), np.array([-0.6, 0.1, 0.9, -0.5, 0.4])
PRIOR = conditionals.ConjugatePrior(1.0, 4.0, 0.2, 16.0, 7.0, 6.0)
UNMOVED = Stretch(np.zeros(6), np.eye(6))
RESTRICTION = Restriction(np.ones((2, 1)), UNMOVED, UNMOVED, np.ones((2, 2)))


def redraw_data(key, position):
    normal_key, buy_key = jax.random.split(key)
    purchase = jax.nn.sigmoid(position["log_odds"])[KINDS]
    root = jnp.linalg.cholesky(jnp.linalg.inv(position["precision"]))[KINDS]
    errors = (root @ jax.random.normal(normal_key, (5, 2, 1)))[..., 0]
    consumption = position["level"][KINDS] + position["slope"] * INCOMES[:, None] + errors
    return {"spending": consumption / purchase * (jax.random.uniform(buy_key, (5, 2)) < purchase)}


def on_drawn_data(function):
    def wrapped(*arguments):
        spending = arguments[-1]["spending"]
        rows = jnp.column_stack([np.ones(5), INCOMES, spending])[:, None]
        cells = Cells(np.eye(2)[KINDS], 1.0 * (spending != 0), rows.mT @ rows)
        data = conditionals.Augmented(cells, rows, np.ones((5, 1)), PRIOR, RESTRICTION)
        return function(*arguments, data)

    return wrapped


@pytest.mark.slow
def test_the_sweep_passes_gewekes_joint_distribution_test():
    """Redrawing the data between sweeps must leave the parameters with their prior."""
    *exact, last = SWEEP
    steps = [samplers.Exact(redraw_data), *(samplers.Exact(on_drawn_data(s.draw)) for s in exact)]
    steps.append(
        samplers.Metropolis(
            last.names, on_drawn_data(last.logdensity), scale=on_drawn_data(last.scale), repeats=3
        )
    )
    start = {"level": np.ones((2, 2)), "slope": np.full(2, 0.2), "log_odds": np.zeros((2, 2))}
    start |= {"precision": np.stack([np.eye(2)] * 2), "completed": np.zeros((2, 4, 4))}
    run = samplers.gibbs(steps, start | {"spending": np.ones((5, 2))}, draws=4000, thin=3)

    rng, size = np.random.default_rng(0), 100_000
    prior = {
        "level": rng.normal(1, 0.5, (size, 2, 2)),
        "slope": rng.normal(0.2, 0.25, (size, 2)),
        "log_odds": rng.logistic(size=(size, 2, 2)),
        "precision": stats.wishart.rvs(7, np.eye(2) / 6, (size, 2), rng),
    }
    intercepts, saved = prior["level"] - prior["slope"][:, None], 1 - prior["slope"].sum(axis=1)
    needs = intercepts + prior["slope"][:, None] * (intercepts.sum(-1) / saved[:, None])[..., None]
    allowed = (needs > 0).all(axis=(1, 2)) & (saved > 0)
    assert 0.5 < allowed.mean() < 0.9

    def moments(draws, leading):
        purchase = 1 / (1 + np.exp(-draws["log_odds"]))
        parts = draws["level"], draws["slope"], purchase, draws["precision"]
        flat = np.concatenate([part.reshape(*leading, -1) for part in parts], axis=-1)
        return np.concatenate([flat, flat**2, flat * np.roll(flat, 6, axis=-1)], axis=-1)

    swept, direct = moments(run.draws, (4, 4000)), moments(prior, (size,))[allowed]
    errors = np.hypot(samplers.diagnose(swept).mcse, direct.std(axis=0) / len(direct) ** 0.5)
    assert (errors < 0.06 * direct.std(axis=0)).all()
    assert (np.abs(swept.mean(axis=(0, 1)) - direct.mean(axis=0)) < 4 * errors).all()
