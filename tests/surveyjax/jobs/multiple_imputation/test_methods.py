"""Each method's draws against the distribution that they should have."""

import contextlib

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

import surveyjax as sj
from jaxmodels.multiple_imputation.linear import match
from samplers.hardware import compute_on
from surveyjax.jobs.multiple_imputation.columns import Column
from surveyjax.jobs.multiple_imputation.design import SharedDesign
from surveyjax.jobs.multiple_imputation.schemes import DataAugmentation
from surveyjax.log import Log

pytestmark = [pytest.mark.usefixtures("brief_chains"), pytest.mark.slow]

M = 400


def imputed(table, **options):
    """The values put in the holes of x, shaped (imputation, hole)."""
    mi, holes = sj.multiple_impute(table, m=M, burn_in=3, **options), table["x"].isna().to_numpy()
    return np.array([data["x"].to_numpy()[holes] for data in mi.datasets])


@pytest.mark.parametrize("method", ["normal", "mvn"])
@pytest.mark.filterwarnings("ignore:.*far outside the observed range")  # the t has heavy tails
def test_normal_draws_follow_the_predictive_t(method):
    rng = np.random.default_rng(0)
    z = np.append(rng.normal(size=6), 4.0)
    table = pd.DataFrame({"z": z, "x": np.append(np.exp(z[:6] + rng.normal(size=6)), np.nan)})
    fit = sm.OLS(np.log(table["x"][:6]), sm.add_constant(z[:6])).fit()
    at_hole = fit.get_prediction([[1, 4.0]])
    predictive = stats.t(4, at_hole.predicted_mean[0], at_hole.se_obs[0])
    mi = sj.multiple_impute(table, m=M, method=method, transforms={"x": "log"})
    draws = np.log([data["x"][6] for data in mi.datasets])
    assert stats.kstest(draws, predictive.cdf).pvalue > 0.001
    assert stats.kstest(draws, stats.norm(predictive.mean(), fit.scale**0.5).cdf).pvalue < 0.001


@pytest.mark.parametrize("method", ["normal", "mvn"])
def test_bounds_truncate_and_do_not_clip(method):
    x = np.append(np.random.default_rng(1).uniform(0, 1, 400), [np.nan] * 100)
    mi = sj.multiple_impute(pd.DataFrame({"x": x}), m=4, method=method, bounds={"x": (0, 1)})
    draws, mean, sd = mi.long()["x"][np.tile(np.isnan(x), 4)], np.nanmean(x), np.nanstd(x)
    assert 0 < draws.min() < draws.max() < 1
    truncated = stats.truncnorm(-mean / sd, (1 - mean) / sd, mean, sd)
    assert stats.kstest(draws, truncated.cdf).pvalue > 0.001


def peer_of(method, x, z):
    """A fit by statsmodels, and the conditional mean and variance of x at given parameters."""
    design = sm.add_constant(z)
    if method == "poisson":
        fit = sm.Poisson(x, design).fit(disp=False, cov_type="HC0")
        return fit, lambda point, at: (np.exp(point[0] + point[1] * at),) * 2
    model = OrderedModel(x, z, distr="logit") if method == "ordered" else sm.MNLogit(x, design)
    fit = model.fit(disp=False, method="newton")

    def moments(point, at):
        if method == "ordered":
            chances = model.predict(point, at[:, None])
        else:
            chances = model.predict(point.reshape(2, -1, order="F"), sm.add_constant(at))
        levels = np.arange(chances.shape[1])
        return chances @ levels, chances @ levels**2 - (chances @ levels) ** 2

    return fit, moments


@pytest.mark.parametrize("method", ["poisson", "binary", "ordered", "unordered"])
def test_discrete_draws_match_statsmodels_in_mean_and_spread(method):
    rng = np.random.default_rng(2)
    z = np.sort(rng.normal(size=600))
    if method == "poisson":
        x = rng.poisson(np.exp(0.5 * z) * rng.gamma(2, 1, 600))
    else:
        x = np.digitize(z + rng.logistic(size=600), [0] if method == "binary" else [-1, 0, 1.5])
    holes = rng.random(600) < special.expit(z)
    table = pd.DataFrame({"z": z, "x": np.where(holes, np.nan, x)})
    overdispersed = pytest.warns(sj.InferenceWarning, match="times the variance of a Poisson")
    with overdispersed if method == "poisson" else contextlib.nullcontext():
        totals = imputed(table, method={"x": method}).sum(axis=1)

    fit, moments = peer_of(method, x[~holes], z[~holes])
    points = rng.multivariate_normal(np.ravel(fit.params, order="F"), fit.cov_params(), 3000)
    means, variances = np.array([np.sum(moments(point, z[holes]), axis=1) for point in points]).T
    variance = means.var() + variances.mean()
    assert means.var() > variances.mean()  # so a lack of parameter draws would show
    assert totals.mean() == pytest.approx(means.mean(), abs=4.5 * (variance / M) ** 0.5)
    assert totals.var() == pytest.approx(variance, rel=4.5 * (2 / M) ** 0.5)


def matches(offered, observed, wanted, keys):
    draw = jax.vmap(lambda key: match(key, offered, observed, wanted, 3))
    with compute_on():
        return np.asarray(jax.jit(draw)(jax.random.split(jax.random.key(0), keys)))


def test_matching_picks_evenly_among_the_nearest():
    rng = np.random.default_rng(3)
    offered, observed = rng.normal(size=40), rng.random(40) < 0.7
    wanted = np.append(rng.normal(size=20), [-50, 50])
    for goal, rows in zip(wanted, matches(offered, observed, wanted, 600).T, strict=True):
        nearest = np.argsort(np.where(observed, np.abs(offered - goal), np.inf))[:3]
        assert set(rows) == set(nearest)
        assert stats.chisquare(np.bincount(rows)[nearest]).pvalue > 1e-4


def test_tied_donors_are_equally_likely_and_resampled():
    x = np.append(np.arange(50.0), [np.nan] * 200)  # with no predictor, all donors tie
    draws = imputed(pd.DataFrame({"x": x}))
    assert stats.chisquare(np.bincount(draws[:, 0].astype(int), minlength=50)).pvalue > 0.001
    # The mean's variance has a part from the 50 donors, beside that from the 200 draws.
    expected = np.nanvar(x) * (1 / 50 + 1 / 200)
    assert draws.mean(axis=1).var() == pytest.approx(expected, rel=4 * (2 / M) ** 0.5)


def test_em_matches_the_factored_likelihood_of_a_monotone_pattern():
    rng = np.random.default_rng(4)
    x = rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 300)
    x[:20], x[x[:, 0] > 0.3, 1] = np.nan, np.nan
    columns = [Column(name, "mvn", values) for name, values in zip("ab", x.T, strict=True)]
    em = DataAugmentation(SharedDesign(columns, True, Log())).em
    a, b = (column.encode(column.values)[:, 0] for column in columns)
    fit = sm.OLS(b, sm.add_constant(a), missing="drop").fit()
    (intercept, slope), noise = fit.params, fit.ssr / fit.nobs
    np.testing.assert_allclose(em.coefficients, [[0, intercept]], atol=1e-3)
    np.testing.assert_allclose(em.covariance, [[1, slope], [slope, slope**2 + noise]], atol=1e-3)


def test_holes_beyond_every_donor_keep_the_slope_and_take_observed_values():
    rng = np.random.default_rng(5)
    z = np.append(rng.uniform(0, 1, 400), np.full(100, 1.5))
    noise = rng.normal(size=400) * (z[:400] < 0.8)  # so the nearest donors all have x near 1
    x = np.append(z[:400] + noise, np.full(100, np.nan))
    draws = imputed(pd.DataFrame({"z": z, "x": x}))
    assert np.isin(draws, x[:400]).all()
    assert draws.mean() == pytest.approx(1 + 0.5 * np.polyfit(z[:400], x[:400], 1)[0], abs=0.03)


@pytest.mark.parametrize("method", ["binary", "ordered", "poisson"])
def test_a_rare_value_stays_rare_among_many_predictors(method):
    """Coefficients from a plain normal about their mode make it several times as common."""
    rng = np.random.default_rng(6)
    table = pd.DataFrame({"state": pd.Categorical(rng.integers(30, size=1000))})
    top = 2 if method == "ordered" else 1
    x = np.append(np.full(7, top), rng.integers(top, size=693))
    table["x"] = np.append(x, np.full(300, np.nan))
    if method == "ordered":  # the cuts share slopes, so both must be rare for these to be vague
        table.loc[14:699, "x"] = 0
    mi = sj.multiple_impute(table, m=100, burn_in=3, method={"x": method})
    share = np.mean([data["x"][700:] >= top for data in mi.datasets])
    assert share == pytest.approx(7.5 / 700, abs=0.003)  # the mean under Jeffreys' prior
