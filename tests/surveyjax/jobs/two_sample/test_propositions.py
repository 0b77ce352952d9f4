"""The propositions of Crossley, Levell and Poupakis (2022)."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.optimize import minimize

import surveyjax as sj
from tests.surveyjax.jobs.two_sample.surveys import CLUSTERED, TRUTH, WEIGHTED, fit, pair, quietly

THREE = "z1 + z2 + z3"


@pytest.fixture(scope="module")
def large():
    return pair(60_000)


@pytest.mark.parametrize(
    ("options", "slope"),
    [
        ({"method": "rp"}, 0.96),
        ({"method": "rrp"}, 1.5),
        ({"method": "bpp"}, 1.5),
        ({"method": "nlgmm"}, 1.5),
        ({"recipient_weights": "w"}, 1.7763),
    ],
)
def test_four_rows_by_hand(options, slope):
    donor = pd.DataFrame({"y": [1, 2, 3, 4], "z1": [1, 3, 2, 4]})
    recipient = pd.DataFrame({"x": [0, 1, 2, 3], "z1": [1, 2, 2, 5], "w": [1, 1, 1, 5]})
    result = quietly(donor, recipient, controls=None, **options)
    assert result.params["x"] == pytest.approx(slope, abs=5e-5)


@pytest.mark.parametrize("method", ["rp", "rp-residual", "hotdeck"])
def test_2_prediction_is_attenuated_by_the_partial_r_squared(large, method):
    unexplained = 0.5**2 * (0.6**2 + 0.4**2 + 0.7**2) + 0.2**2 + 0.6**2 + 0.5**2
    r_squared = unexplained / (unexplained + 0.8**2)
    with pytest.warns(sj.AttenuationWarning, match=f"attenuated by about {1 - r_squared:.0%}"):
        result = fit(*large, method=method, **CLUSTERED)
    assert abs(result.params["x"] - TRUTH["x"] * r_squared) < 3 * result.bse["x"] < 0.02
    assert "attenuated by about" in result.summary()


@pytest.mark.parametrize("method", ["rrp", "nlgmm"])
def test_rescaling_recovers_every_coefficient_with_more_regressors_than_proxies(large, method):
    result = fit(*large, method=method, regressors="x + x2 + h", proxies="z1 + z2", **CLUSTERED)
    errors = result.params - pd.Series(TRUTH | {"Intercept": 1.0, "h": 0.0})
    assert (errors.abs() / result.bse < 3.5).all()
    assert result.bse.max() < 0.02


@pytest.mark.parametrize(
    "options",
    [
        {},
        WEIGHTED | CLUSTERED,
        {"by": "year"} | WEIGHTED,
        {"panel": "fixed-effects", "id": "id"},
        {"panel": "first-differences", "id": "id", "time": "year", "by": "year"},
        {"regressor_instruments": "h + x2"},
    ],
)
def test_3_one_proxy_gives_one_answer(options):
    options = {"controls": "d + I(d**2) + C(region)", "regressors": "x + x2"} | options
    rrp = fit(*pair(), **options)
    for method in ("bpp", "nlgmm"):
        other = fit(*pair(), method=method, **options)
        pd.testing.assert_series_equal(other.params, rrp.params, rtol=0, atol=1e-8)
        pd.testing.assert_frame_equal(other.cov_params(), rrp.cov_params(), rtol=1e-6, atol=1e-12)


def test_3_fails_with_several_proxies():
    rrp, gmm = (fit(*pair(), proxies=THREE, method=method) for method in ("rrp", "nlgmm"))
    assert abs(rrp.params["x"] - gmm.params["x"]) > 1e-4


@pytest.mark.parametrize("options", [{}, WEIGHTED | CLUSTERED])
def test_4_the_two_forms_agree_exactly_only_with_continuous_updating(options):
    def both(update):
        common = {"method": "nlgmm", "proxies": THREE, "regressors": "x + x2", "gmm": update}
        forms = "joint", "proxy-by-proxy"
        return [fit(*pair(), gmm_form=form, **common, **options) for form in forms]

    joint, apart = both("continuously-updated")
    pd.testing.assert_series_equal(joint.params, apart.params, rtol=0, atol=1e-8)
    pd.testing.assert_frame_equal(joint.exclusion, apart.exclusion, rtol=1e-8)
    for update in ("two-step", "iterated"):
        joint, apart = both(update)
        assert 1e-6 < abs(joint.params["x"] - apart.params["x"]) < 0.3 * joint.bse["x"]


def test_5_variances_and_covariances_of_the_imputed_series(large):
    donor, recipient = large
    rrp, rp = (quietly(*large, controls=None, method=method) for method in ("rrp", "rp"))
    share, variance = donor.y.corr(donor.z1) ** 2, recipient.y.var()
    covariance = recipient.y.cov(recipient.x)
    shrunk, rescaled = rp.imputed["imputed"], rrp.imputed["imputed"]
    assert shrunk.var() == pytest.approx(variance * share, rel=0.025)
    assert shrunk.cov(recipient.x) == pytest.approx(covariance * share, rel=0.025)
    assert rescaled.var() == pytest.approx(variance / share, rel=0.025)
    assert rescaled.cov(recipient.x) == pytest.approx(covariance, rel=0.025)
    assert rp.moments().loc["variance", "uncorrected"] == pytest.approx(shrunk.var(ddof=0))
    pd.testing.assert_series_equal(rp.moments()["estimate"], rrp.moments()["estimate"])


def test_5_the_correction_is_the_r_squared_when_the_surveys_are_alike():
    donor, _ = pair()
    result = fit(donor, donor, controls=None, proxies=THREE)
    variance = result.moments().loc["variance"]
    assert variance.estimate == pytest.approx(
        variance.uncorrected * result.first_stage["r_squared"]
    )
    assert variance.estimate == pytest.approx(donor.y.var(ddof=0))


@pytest.mark.parametrize(
    "options",
    [
        {"proxies": THREE, "by": "year"},
        {"method": "bpp", "slope_by": "C(region)"},
        {"method": "bpp", "outcome_instruments": "h + h2", "outcome": "noisy"},
    ],
)
def test_5_corrected_moments_find_the_hidden_ones_in_groups_of_unequal_spread(large, options):
    donor, recipient = large
    donor = donor.assign(noisy=donor.y + np.random.default_rng(9).normal(0, 0.5, len(donor)))
    recipient = recipient.assign(extreme=recipient.x.abs() > 1)
    table = fit(donor, recipient, **options, **CLUSTERED).moments("extreme")
    for key, rows in recipient.groupby("extreme"):
        hidden = [rows.y.mean(), rows.y.var(), rows.y.std(), rows.y.cov(rows.x)]
        own = table.loc[key]
        assert (abs(own.estimate - hidden) < 3 * own.se).all()
        assert own.se.max() < 0.04 < 0.2 < own.uncorrected["variance"] - hidden[1]


def test_6_is_the_papers_formula_and_naive_errors_are_its_first_term():
    donor, recipient = pair()
    options = {"controls": None, "proxies": "z1 + z2", "regressors": "x + x2"}
    first = smf.ols("y ~ z1 + z2", donor).fit(cov_type="HC1")
    recipient["rescaled"] = first.predict(recipient) / first.rsquared
    naive = smf.ols("rescaled ~ x + x2", recipient).fit(cov_type="HC1").cov_params().values[1:, 1:]
    loadings = [smf.ols(f"{z} ~ x + x2", recipient).fit().params[1:] for z in ("z1", "z2")]
    loadings = np.column_stack(loadings) / first.rsquared
    added = loadings @ first.cov_params().values[1:, 1:] @ loadings.T
    for errors, expected in (("naive", naive), ("proposition-6", naive + added)):
        result = fit(donor, recipient, errors=errors, **options)
        np.testing.assert_allclose(result.cov_params().values[1:, 1:], expected, rtol=1e-9)
    bpp, rrp = (fit(*pair(), errors="proposition-6", method=name) for name in ("bpp", "rrp"))
    pd.testing.assert_series_equal(bpp.bse, rrp.bse)


def test_7_no_consistent_combination_of_proxies_has_smaller_errors():
    donor, _ = pair()
    centred = donor[["y", "z1", "z2", "z3"]] - donor[["y", "z1", "z2", "z3"]].mean()
    outcome, proxies = centred.values[:, 0], centred.values[:, 1:]
    gamma = outcome @ proxies / (outcome @ outcome)
    best = minimize(
        lambda index: np.var(proxies @ index - outcome),
        [1 / gamma[0], 0, 0],
        constraints={"type": "eq", "fun": lambda index: index @ gamma - 1},
        tol=1e-14,
    )
    imputed = fit(donor, donor, controls=None, proxies=THREE).imputed["imputed"]
    np.testing.assert_allclose(imputed - donor.y.mean(), proxies @ best.x, atol=1e-5)
    assert np.var(imputed - donor.y) < 0.9 * np.var(proxies[:, 0] / gamma[0] - outcome)
