"""Standard errors, Fieller sets and exclusion tests."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import surveyjax as sj
from estimators.sandwich import Contrast
from estimators.two_sample import gmm
from estimators.two_sample.fieller import Ratio, anderson_rubin, fieller_set
from estimators.two_sample.methods import TwoSampleMethod
from estimators.two_sample.methods import fit as fit_arrays
from tests.surveyjax.jobs.two_sample.surveys import CLUSTERED, TS2SLS, WEIGHTED, fit, pair, quietly

TWO = {"proxies": "z1 + z2"}
FIXED_EFFECTS = {"panel": "fixed-effects", "id": "id"}
DIFFERENCES = {"panel": "first-differences", "id": "id", "time": "year"}


def jackknife(statistic, arrays, fitted):
    """The infinitesimal jackknife: derivatives by each cluster's weight, taken numerically."""
    total, base = 0.0, statistic(arrays)
    for side, width in zip(("donor", "recipient"), fitted, strict=True):
        design = getattr(arrays, side)
        weights, clusters = design.weights, design.clusters
        moved = [
            design.with_weights(weights * (1 + 1e-6 * (clusters.codes == cluster)))
            for cluster in range(clusters.count)
        ]
        slopes = np.array([statistic(arrays._replace(**{side: m})) - base for m in moved]) / 1e-6
        factor = clusters.count / (clusters.count - 1) * (len(weights) - 1) / (len(weights) - width)
        total = total + factor * slopes.T @ slopes
    return total


def in_forty_clusters(**options):
    frames = (frame.assign(area=frame.id % 40) for frame in pair())
    design = {"donor_cluster": "area", "recipient_cluster": "area"} | WEIGHTED
    result = quietly(*frames, **design, **options)
    groups, equation = result._arrays[:2]
    donor = sum(group.donor.controls.shape[1] + group.donor.proxies.shape[1] for group in groups)
    return result, (donor, equation.controls.shape[1] + equation.regressors.shape[1])


@pytest.mark.parametrize(
    ("options", "tolerance"),
    [
        (TWO | {"regressors": "x + x2"}, 1e-4),
        (TWO | {"method": "rp"}, 1e-4),
        (TWO | {"by": "region"} | FIXED_EFFECTS, 1e-4),
        (TWO | {"by": "year"} | DIFFERENCES, 1e-4),
        (TWO | {"regressor_instruments": "h"} | DIFFERENCES, 1e-4),
        ({"method": "bpp", "slope_by": "C(region)", "outcome_instruments": "h"}, 1e-4),
        (TS2SLS | {"shared_instruments": "h"}, 1e-4),
        # Overidentified: the sandwich leaves out terms that vanish in large samples.
        (TS2SLS, 0.06),
        (TWO | {"method": "nlgmm"}, 0.06),
        (TWO | {"method": "nlgmm", "by": "year"} | DIFFERENCES, 0.06),
    ],
)
def test_the_sandwich_is_the_infinitesimal_jackknife(options, tolerance):
    result, fitted = in_forty_clusters(**options)
    names, _, to_terms = result._coefficients
    expected = jackknife(
        lambda arrays: to_terms @ fit_arrays(TwoSampleMethod(result.method), arrays).coefficients,
        result._arrays,
        fitted,
    )
    ours, errors = result.cov_params().loc[names, names].values, np.sqrt(np.diag(expected))
    assert abs((ours - expected) / np.outer(errors, errors)).max() < 2 * tolerance


@pytest.mark.parametrize("options", [{}, {"by": "year"} | FIXED_EFFECTS])
def test_the_double_length_test_counts_both_surveys(options):
    result, fitted = in_forty_clusters(proxies="z1 + z2 + z3", regressors="x + x2", **options)

    def gaps(arrays):
        return fit_arrays(TwoSampleMethod(), arrays).double_length.values

    values = gaps(result._arrays)
    expected = values @ np.linalg.solve(jackknife(gaps, result._arrays, fitted), values)
    assert tuple(result.exclusion.loc["double-length"][:2]) == pytest.approx(
        (expected, 4), rel=1e-4
    )


@pytest.mark.parametrize(
    "options",
    [TWO | {"by": "region"}, {"method": "bpp", "slope_by": "d", "outcome_instruments": "h"}],
)
def test_the_errors_of_moments_are_the_infinitesimal_jackknife(options):
    result, fitted = in_forty_clusters(**options)

    def moments(arrays):
        return replace(result, _arrays=arrays).moments()["estimate"].values

    expected = np.sqrt(np.diag(jackknife(moments, result._arrays, fitted)))
    np.testing.assert_allclose(result.moments()["se"], expected, rtol=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        TWO | WEIGHTED | {"donor_cluster": "id"} | FIXED_EFFECTS,
        {"method": "rp-residual", "recipient_cluster": "id"},
    ],
)
def test_the_bootstrap_agrees_with_the_sandwich(options):
    donor, recipient = pair()
    donor = donor.iloc[np.arange(len(donor)) // 4 * 4]  # copies, which only clustering allows for
    donor = donor if "donor_cluster" in options else pair()[0]
    plain = quietly(donor, recipient, **options)
    drawn, again, other = (
        quietly(donor, recipient, errors="bootstrap", replications=800, seed=seed, **options)
        for seed in (0, 0, 1)
    )
    pd.testing.assert_series_equal(drawn.params, plain.params)
    np.testing.assert_allclose(drawn.bse, plain.bse, rtol=4 / np.sqrt(2 * 800))
    assert drawn.bse.equals(again.bse)
    assert not drawn.bse.equals(other.bse)
    assert "800 replications" in drawn.summary()


def test_fieller_is_the_textbook_quadratic():
    donor, recipient = pair()
    demand = smf.ols("z2 ~ y + d", donor).fit(cov_type="HC1")
    reduced = smf.ols("z2 ~ x + x2 + d", recipient).fit(cov_type="HC1")
    table = fit(donor, recipient, proxies="z2", regressors="x + x2").fieller(alpha=0.1)
    for name in ("x", "x2"):
        rho, gamma, critical = reduced.params[name], demand.params["y"], stats.chi2.isf(0.1, 1)
        square = gamma**2 - critical * demand.bse["y"] ** 2
        roots = np.roots([square, -2 * rho * gamma, rho**2 - critical * reduced.bse[name] ** 2])
        np.testing.assert_allclose(table.loc[name, ["lower", "upper"]].astype(float), sorted(roots))


def test_fieller_nears_the_usual_interval_for_strong_instruments():
    donor, recipient = (frame.assign(x=100 * frame.x) for frame in pair(8000))
    result = fit(donor, recipient, **TS2SLS | {"shared_instruments": "h"})
    gaps = result.fieller().loc["x", ["lower", "upper"]] - result.conf_int().loc["x"]
    assert abs(gaps).max() < 0.1 * result.bse["x"]


def test_fieller_sets_of_every_shape_hold_exactly_the_accepted_slopes():
    rng, shapes = np.random.default_rng(0), set()
    for _ in range(80):
        count, unit = rng.integers(1, 4), 10.0 ** rng.integers(-4, 5)
        roots = rng.normal(size=(2, count, count + 2)) * np.array([unit, 1])[:, None, None]
        ratio = Ratio(*(Contrast(2.5 * root[:, 0], root[:, 1:] @ root[:, 1:].T) for root in roots))
        pieces = fieller_set(ratio, 4.0)
        shapes.add((len(pieces), int(np.isinf(pieces).sum())))
        for slope in unit * np.tan(np.linspace(-1.57, 1.57, 60)):
            inside = any(low <= slope <= high for low, high in pieces)
            assert inside == (anderson_rubin(ratio, slope) <= 4.0)
    assert {(0, 0), (1, 0), (1, 2), (2, 2)} <= shapes


def test_a_weak_proxy_warns_and_the_summary_gives_the_unbounded_set():
    with pytest.warns(sj.WeakProxyWarning, match="first-stage F is .* fieller"):
        result = fit(*pair(gamma=(0.01,)))
    assert np.isinf(result.fieller().loc["x", "upper"])
    assert "Fieller 95% sets" in result.summary()


def test_both_tests_reject_a_proxy_that_the_regressor_moves():
    with pytest.warns(sj.ExclusionWarning) as caught:
        result = fit(*pair(2000, direct=0.4), method="nlgmm", **TWO, **CLUSTERED)
    assert len(caught) == 2
    assert list(result.exclusion.index) == ["Hansen's J", "double-length"]
    assert (result.exclusion["p"] < 1e-4).all()


def test_extra_instruments_add_to_the_degrees_of_freedom_of_j():
    result = fit(*pair(), method="nlgmm", regressor_instruments="h + h2", **TWO)
    assert result.exclusion["df"].to_dict() == {"Hansen's J": 3, "double-length": 1}


def test_a_search_that_is_cut_short_is_a_failure(monkeypatch):
    monkeypatch.setattr(gmm, "MOST_STEPS", 1)
    with pytest.warns(sj.ConvergenceWarning):
        result = fit(*pair(), method="nlgmm", gmm="iterated", **TWO)
    assert not result.converged
    assert result.summary().startswith("NOT CONVERGED: GMM stopped short")
    assert "NOT CONVERGED" in repr(sj.table(result, notes="Mine."))


def test_a_demand_slope_near_zero_warns():
    donor, recipient = (
        frame.assign(z1=frame.z1 - 0.99 * frame.y * (frame.region == "west")) for frame in pair()
    )
    west = (recipient.region == "west").sum()
    with pytest.warns(sj.WeakProxyWarning, match=f"near zero.* for {west} of 1,000"):
        fit(donor, recipient, method="bpp", slope_by="C(region)")


@pytest.mark.parametrize(
    "options",
    [
        {"regressor_instruments": "w"},
        {"method": "bpp", "outcome_instruments": "w"},
        TS2SLS | {"shared_instruments": "w"},
        {"regressors": "x + I(x + x2)", "regressor_instruments": "h + h2"},
    ],
)
def test_weak_instruments_warn(options):
    assert "instruments are weak" in quietly(*pair(), **options).summary()
