"""Pieces that statsmodels or linearmodels can compute, and published figures."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from linearmodels import IV2SLS, IVGMM, FirstDifferenceOLS, PanelOLS

import surveyjax as sj
from tests.studies.two_sample import cex
from tests.surveyjax.jobs.two_sample.surveys import CLUSTERED, TS2SLS, WEIGHTED, fit, pair, quietly


def assert_close(ours, theirs, rtol=1e-8):
    np.testing.assert_allclose(ours[theirs.index], theirs, rtol=rtol)


def with_imputed(result, recipient):
    return recipient.assign(c=result.imputed["imputed"])


def test_regression_prediction_and_its_first_stage():
    donor, recipient = pair()
    options = {"proxies": "z1 + z2", "controls": "d + C(region)"} | WEIGHTED | CLUSTERED
    result = quietly(donor, recipient, method="rp", errors="naive", **options)
    first = smf.wls("y ~ z1 + z2 + d + C(region)", donor, weights=donor.w)
    first = first.fit(cov_type="cluster", cov_kwds={"groups": donor.id})
    recipient["c"] = first.predict(recipient)
    second = smf.wls("c ~ x + d + C(region)", recipient, weights=recipient.w)
    second = second.fit(cov_type="cluster", cov_kwds={"groups": recipient.id})
    assert_close(result.imputed["imputed"], recipient["c"])
    assert_close(result.params, second.params)
    assert_close(result.bse, second.bse)
    without = smf.wls("y ~ d + C(region)", donor, weights=donor.w).fit()
    assert result.first_stage["r_squared"] == pytest.approx(1 - first.ssr / without.ssr)
    assert result.first_stage["f"] == pytest.approx(float(first.f_test("z1, z2").fvalue))


def test_a_perfect_proxy_gives_the_complete_data_regression():
    donor, recipient = (frame.assign(z1=2 * frame.y + 1) for frame in pair())
    result, direct = fit(donor, recipient), smf.ols("y ~ x + d", recipient).fit(cov_type="HC1")
    assert_close(result.params, direct.params)
    assert_close(result.bse, direct.bse)
    assert_close(result.fieller()["upper"], direct.conf_int()[1][["x"]])


def test_first_stages_by_group_are_separate_fits():
    donor, recipient = (frame.sample(frac=1, random_state=0) for frame in pair())
    result = fit(donor, recipient, by=["year", "region"], controls="d + C(year)")
    for (year, region), rows in recipient.groupby(["year", "region"]):
        own = donor[(donor.year == year) & (donor.region == region)]
        demand = smf.ols("z1 ~ y + d", own).fit().params
        inverted = (rows.z1 - demand["Intercept"] - demand["d"] * rows.d) / demand["y"]
        assert_close(result.imputed["imputed"], inverted)
    second = smf.ols("c ~ x + d + C(year)", with_imputed(result, recipient)).fit()
    assert_close(result.params, second.params)
    assert result.first_stage_by_group["donors"].sum() == len(donor)


def test_instruments_for_a_regressor():
    donor, recipient = pair()
    options = {"regressors": "x + x2", "regressor_instruments": "h + h2 + x2"} | WEIGHTED
    result = fit(donor, recipient, errors="naive", **options)
    data = with_imputed(result, recipient)
    peer = IV2SLS.from_formula("c ~ 1 + d + x2 + [x ~ h + h2]", data, weights=data.w)
    peer = peer.fit(cov_type="robust", debiased=True)
    assert_close(result.params, peer.params)
    assert_close(result.bse, peer.std_errors)
    one = fit(donor, recipient, regressor_instruments="h + h2").first_stage
    first = smf.ols("x ~ d + h + h2", recipient).fit(cov_type="HC1")
    assert one["regressor_instruments_f"] == pytest.approx(float(first.f_test("h, h2").fvalue))


def test_fixed_effects_and_first_differences():
    donor, recipient = pair()
    recipient = recipient.sample(frac=1, random_state=0)
    options = {"id": "id", "time": "year", "errors": "naive", "regressors": "x + x2"}
    within = fit(donor, recipient, panel="fixed-effects", recipient_weights="w", **options)
    data = with_imputed(within, recipient).set_index(["id", "year"]).sort_index()
    clustered = {"cov_type": "clustered", "cluster_entity": True, "group_debias": True}
    peer = PanelOLS(data.c, data[["x", "x2", "d"]], weights=data.w, entity_effects=True)
    peer = peer.fit(**clustered)
    assert_close(within.params, peer.params)
    assert_close(within.bse, peer.std_errors)
    differenced = fit(donor, recipient, panel="first-differences", **options)
    peer = FirstDifferenceOLS(data.c, data[["x", "x2", "d"]]).fit(**clustered)
    assert_close(differenced.params, peer.params)
    assert_close(differenced.bse, peer.std_errors, rtol=1e-3)  # the factor counts rows, not pairs
    assert (within.nobs, differenced.nobs) == (1000, peer.nobs)


def test_two_sample_2sls():
    donor, recipient = pair()
    result = fit(donor, recipient, errors="naive", **TS2SLS, **WEIGHTED)
    donor["x"] = smf.wls("x ~ d + h + h2", recipient, weights=recipient.w).fit().predict(donor)
    second = smf.wls("y ~ x + d", donor, weights=donor.w).fit(cov_type="HC1")
    assert_close(result.params, second.params)
    assert_close(result.bse, second.bse)
    one_sample = IV2SLS.from_formula("y ~ 1 + d + [x ~ h + h2]", recipient).fit()
    assert_close(fit(recipient, recipient, **TS2SLS).params, one_sample.params)


def test_two_sample_2sls_keeps_its_slope_when_the_recipient_lacks_a_level():
    donor, recipient = pair()
    recipient = recipient[recipient.region != "east"]
    result = fit(donor, recipient, controls="d + C(region)", **TS2SLS)
    first = smf.ols("x ~ d + C(region) + h + h2", recipient).fit().params
    donor["x"] = first["h"] * donor.h + first["h2"] * donor.h2
    assert_close(result.params, smf.ols("y ~ x + d + C(region)", donor).fit().params[["x"]])
    assert list(result.params.index) == ["x"]


def test_an_instrumented_demand_equation_with_varying_slopes():
    donor, recipient = pair(2000)
    options = {"slope_by": "C(region)", "outcome_instruments": "h + h2"}
    result = fit(donor, recipient, method="bpp", **options)
    shifters = pd.get_dummies(donor.region, dtype=float).assign(east=1.0)
    products = [shifters.mul(donor[name], axis=0).add_prefix(name) for name in ("y", "h", "h2")]
    model = (
        donor.z1,
        donor[["d"]].assign(one=1.0)[["one", "d"]],
        products[0],
        pd.concat(products[1:], axis=1),
    )
    peer = IV2SLS(*model).fit(cov_type="robust", debiased=True)
    np.testing.assert_allclose(result.demand, np.column_stack([peer.params, peer.std_errors]))
    np.testing.assert_allclose(
        result.exclusion[["chi2", "df"]],
        [[test.stat, test.df] for test in (peer.sargan, IVGMM(*model).fit(iter_limit=2).j_stat)],
    )
    slopes = pd.get_dummies(recipient.region, dtype=float).assign(east=1.0) @ peer.params[2:].values
    inverted = (recipient.z1 - peer.params["one"] - peer.params["d"] * recipient.d) / slopes
    assert_close(result.imputed["imputed"], inverted)


def test_the_authors_demand_equation(shared_data):
    with pytest.warns(sj.InferenceWarning, match="outcome_instruments are weak"):
        result = cex.authors_demand(cex.households(shared_data))
    estimates = result.demand.loc[["log(ndur)", "log(pfood)"], "estimate"]
    np.testing.assert_allclose(estimates, [0.8503, -0.9783], atol=5e-5)
    assert result.exclusion.loc["Sargan, the demand equation", "chi2"] == pytest.approx(
        20.92, abs=0.005
    )


def test_the_cex_split(shared_data):
    slopes = cex.split_slopes(cex.households(shared_data), ["rp", "rrp"], 10)
    for method, expected in (("rp", 0.218), ("rrp", 0.367)):
        own = slopes[slopes.method == method].slope
        assert abs(own.mean() - expected) < 3 * own.std() * np.sqrt(1 / 10 + 1 / 30) < 0.012
