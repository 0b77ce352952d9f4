"""`Estimates.of` gives each library's own figures, and each job meets its protocols."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from linearmodels import IV2SLS

import surveyjax as sj
from surveyjax.results.estimates import Estimates, HasEstimates, has_converged, is_fit
from surveyjax.results.protocols import HasDiagnostics, HasPosterior, ImputesCells, ImputesOutcome
from surveyjax.results.side_by_side import ComparesFits
from tests.pinned.records import SAVED

X, NOISE = np.random.default_rng(0).normal(size=(2, 60))
DATA = pd.DataFrame({"x": X, "y": X + NOISE, "kind": np.arange(60) % 3, "town": np.arange(60) % 8})


def assert_table(fit, errors, intervals):
    expected = [np.ravel(fit.params, order="F"), np.ravel(errors, order="F")]
    expected = np.column_stack([*expected, np.reshape(intervals, (-1, 2))])
    np.testing.assert_allclose(Estimates.of(fit).table(0.1), expected, rtol=1e-12)


@pytest.mark.parametrize(
    "make",
    [
        lambda: smf.ols("y ~ x", DATA).fit(),
        lambda: smf.ols("y ~ x", DATA).fit(cov_type="cluster", cov_kwds={"groups": DATA["town"]}),
        lambda: sm.OLS(X + NOISE, sm.add_constant(X)).fit(),
        lambda: smf.poisson("kind ~ x", DATA).fit(disp=0),
        lambda: smf.mnlogit("kind ~ x", DATA).fit(disp=0),
    ],
    ids=["formula", "clustered", "arrays", "normal intervals", "several equations"],
)
def test_statsmodels(make):
    fit = make()
    assert_table(fit, fit.bse, fit.conf_int(0.1))
    assert Estimates.of(fit).nobs == 60


def test_linearmodels_whose_intervals_take_a_level():
    fit = IV2SLS.from_formula("y ~ 1 + x", DATA).fit(cov_type="clustered", clusters=DATA["town"])
    assert_table(fit, fit.std_errors, fit.conf_int(level=0.9))
    assert Estimates.of(fit).df == 7


@pytest.mark.parametrize("kind", ["probit", "two-sample", "pooled"])
def test_ours(kind):
    fit = sj.load(SAVED / f"{kind}-format-1.nc")
    assert_table(fit, fit.bse, fit.conf_int(0.1))


def test_a_fit_without_a_covariance_has_a_table_but_cannot_be_pooled():
    fit = SimpleNamespace(params=pd.Series({"x": 1.0}), bse=pd.Series({"x": np.nan}))
    assert Estimates.of(fit).table()["estimate"].to_dict() == {"x": 1}
    with pytest.raises(sj.DataError, match="must be finite"):
        sj.pool([fit, fit])


def test_a_tables_columns_do_not_make_it_a_fit():
    table = pd.DataFrame({"params": [1.0], "bse": 1.0, "converged": False, "mle_retvals": 0})
    assert not is_fit(table)
    assert has_converged(table)


@pytest.mark.parametrize(
    ("kind", "protocols", "label"),
    [
        ("imputation", {ImputesOutcome, HasDiagnostics}, None),
        ("multiple-imputation", {ImputesCells, HasDiagnostics}, None),
        ("probit", {HasDiagnostics}, "fit"),
        ("regression", set(), "bayesian"),
        ("pooled", set(), "fit"),
    ],
)
def test_saved_results_are_known_for_what_they_are(kind, protocols, label):
    fit = sj.load(SAVED / f"{kind}-format-1.nc")
    every = ImputesOutcome, ImputesCells, HasDiagnostics
    assert {protocol for protocol in every if isinstance(fit, protocol)} == protocols
    if label is None:
        with pytest.raises(sj.DataError, match="its regress method"):
            sj.compare([fit])
    else:
        assert list(sj.compare([fit]).params) == [label]


@pytest.mark.parametrize("path", sorted(SAVED.glob("*.nc")), ids=lambda path: path.stem)
def test_no_result_passes_for_another_kind_by_a_members_name(path):
    result = sj.load(path)
    assert isinstance(result, HasEstimates) == isinstance(result, sj.Result)
    assert isinstance(result, HasPosterior) == isinstance(result, sj.BayesianResult)
    assert isinstance(result, ComparesFits) == isinstance(result, sj.Comparison)
