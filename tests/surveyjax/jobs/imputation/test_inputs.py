import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st

import surveyjax as sj
from tests.studies.imputation import designs


def test_empty_cells_are_counted_and_output_stays_on_a_repeated_unsorted_index(surveys):
    donor, recipient, model = surveys
    model |= {"recipient_weights": "weight", "recipient_cluster": "family"}
    clean = sj.impute(donor, recipient.iloc[6:], **model)
    recipient["family"] = recipient["family"].astype(float)
    for row, column in enumerate(["size", "size", "weight", "family", "income"]):
        recipient.loc[row, column] = np.nan
    recipient.loc[5, "weight"] = 0
    recipient.index = (7 - recipient.index) % 50
    fit = sj.impute(donor, recipient, **model)
    assert fit.dropped.to_dict() == {
        "recipient: empty 'weight'": 1,
        "recipient: empty 'family'": 1,
        "recipient: zero weight 'weight'": 1,
        "recipient: empty 'size'": 2,
        "recipient: empty 'income'": 1,
    }
    assert fit.nobs == 1794
    assert "2 (recipient: empty 'size')" in " ".join(fit.summary().split())
    for table, expected in ((fit.imputed, clean.imputed), (fit.draws(3), clean.draws(3))):
        assert table.index.equals(recipient.index)
        assert table.iloc[:6].isna().all(axis=None)
        np.testing.assert_array_equal(table.iloc[6:], expected)


@settings(max_examples=4)
@given(st.floats(1e-3, 1e6), st.floats(-1e4, 1e4), st.floats(1e-3, 1e4))
def test_units_do_not_matter(fit, scale, shift, currency):
    donor, recipient, model = designs.two_surveys(0)
    for frame in (donor, recipient):
        frame["size"] = scale * (frame["size"] + shift)
        frame[["ndur", "food", "weight"]] *= currency
    changed = sj.impute(donor, recipient, **model, donor_weights="weight")
    np.testing.assert_allclose(changed.imputed - [np.log(currency), 0], fit.imputed, atol=0.004)


def test_a_redundant_control_is_dropped_with_a_notice(fit, surveys):
    donor, recipient, model = surveys
    for frame in (donor, recipient):
        frame["double"] = (2 * frame["size"] + 1).astype("float32")
    dropped = sj.impute(donor, recipient, **model | {"controls": "size + double"})
    assert "double is a linear combination of size in both" in dropped.summary()
    np.testing.assert_allclose(dropped.imputed, fit.imputed, atol=0.004)


def test_a_dummy_that_is_constant_in_one_survey(surveys):
    donor, recipient, model = surveys
    model |= {"controls": "white"}
    with pytest.raises(sj.DataError, match="donor: the control white is constant"):
        sj.impute(donor.assign(white=1), recipient.assign(white=recipient.index % 2), **model)
    fit = sj.impute(donor.assign(white=donor.index % 2), recipient.assign(white=1), **model)
    assert "In the recipient, white is constant" in fit.summary()
    assert "recipient:white" not in fit.params
    assert fit.imputed["mean"].mean() == pytest.approx(designs.MEAN, abs=0.05)


def test_weekly_against_yearly_food_is_doubted_with_the_ratio(surveys):
    donor, recipient, model = surveys
    with pytest.warns(sj.ComparabilityWarning) as caught:
        fit = sj.impute(donor, recipient.assign(food=recipient["food"] / 52), **model)
    assert caught[0].filename == __file__
    ratio = float(str(caught[0].message).split(" is ")[1].split()[0])
    assert ratio == pytest.approx(52, rel=0.05)
    assert "times as high in the donor" in " ".join(fit.summary().split())
    assert fit.overlap == 0


def test_too_little_noise_in_the_recipient_is_doubted(surveys):
    donor, recipient, model = surveys
    with pytest.warns(sj.SurveyWarning) as caught:
        sj.impute(donor, recipient, **model, proxy_noise_ratio=2, max_draws=8)
    assert "proxy_noise_ratio below 1.4" in str(caught[0].message)


def test_a_useless_proxy_is_refused_and_a_weak_one_doubted(surveys):
    small = {"outcome": "y", "proxies": "z", "regressors": "x"}
    recipient = pd.DataFrame({"x": [0, 1, 2, 3], "z": [1, 2, 2, 5]})
    with pytest.raises(sj.DataError, match="z says nothing about y"):
        sj.impute(pd.DataFrame({"y": [1, 2, 3, 4], "z": [1, -1, -1, 1]}), recipient, **small)
    donor, recipient, model = surveys
    with pytest.raises(sj.WeakProxyWarning, match="first-stage F"):
        sj.impute(donor.assign(food=donor["food"].to_numpy()[::-1]), recipient, **model)


def test_the_first_stage_and_the_exclusion_test_agree_with_statsmodels():
    rng = np.random.default_rng(0)
    donor, recipient = designs.survey(rng, 1200), designs.survey(rng, 1800)
    donor["food"] *= donor["income"] ** 0.05
    with pytest.warns(sj.ExclusionWarning):
        fit = sj.impute(donor, recipient, **designs.MODEL)
    direct = smf.ols("np.log(food) ~ np.log(income) + np.log(ndur) + size", donor).fit(
        cov_type="HC1"
    )
    assert fit.exclusion["chi2"].item() == pytest.approx(direct.tvalues.iloc[1] ** 2)
    assert f"coefficient of {direct.params.iloc[1]:.4f}" in " ".join(fit.summary().split())
    first = smf.ols("np.log(ndur) ~ np.log(food) + size", donor).fit(cov_type="HC1")
    assert fit.first_stage["f"] == pytest.approx(first.tvalues.iloc[1] ** 2)
    without = smf.ols("np.log(ndur) ~ size", donor).fit()
    assert fit.first_stage["r_squared"] == pytest.approx(1 - first.ssr / without.ssr)


@pytest.mark.parametrize(("direct_effect", "low", "high"), [(0.0, 0.0, 0.115), (0.1, 0.9, 1.0)])
@pytest.mark.slow
def test_the_size_and_power_of_the_test_by_two_proxies(direct_effect, low, high):
    from estimators.imputation import proxy_regressions
    from surveyjax.data.design import Design
    from surveyjax.data.two_surveys import Pair, Roles, TwoSurveys, open_surveys
    from surveyjax.jobs.imputation import exclusion, standardising
    from surveyjax.log import Log

    columns = Pair(Design(), Design(cluster="family"))
    outcome, controls, regressors = map(designs.MODEL.get, ("outcome", "controls", "regressors"))
    p_values = []
    for seed in range(10 if direct_effect else 100):
        donor, recipient, _ = designs.two_surveys(seed, "panel")
        recipient["fuel"] *= recipient["income"] ** direct_effect
        log = Log()
        log.warn = lambda kind, message: None
        roles = Roles.of([outcome], "log(food) + log(fuel)", controls, regressors)
        surveys = open_surveys(Pair(donor, recipient), None, columns, None, log)
        roles.screen(surveys, "error")
        prepared = TwoSurveys.of(surveys, roles)
        data = standardising.standardise(prepared, log)
        tests = exclusion.exclusion_tests(
            prepared, data, proxy_regressions.ProxyRegressions(data), log
        )
        p_values.append(tests.figures["agreement of the proxies"]["p"])
    assert low < np.mean(np.less(p_values, 0.05)) <= high


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outcome": "log(ndur) + size"}, "outcome must be one term"),
        ({"outcome": "log(ndurr)"}, "donor: there is no column 'ndurr'. Did you mean 'ndur'"),
        ({"outcome": "weight"}, "weight is constant"),
        ({"proxies": None}, "at least one term"),
        ({"proxies": "log(food) + I(2 * log(food))"}, "linear combination of log"),
        ({"controls": "size + log(food)"}, "in both proxies and controls"),
        ({"controls": "0 + size"}, "always has an intercept"),
        ({"controls": "C(family)"}, "1,200 categories"),
        ({"donor_weights": "size"}, "weight 'size' is negative"),
        ({"recipient_cluster": "weight"}, "single value"),
        ({"missing": {"incme": [1]}}, "Did you mean 'income'"),
        ({"nonpositive": "ignore"}, "nonpositive must be one of"),
        ({"model": "smith"}, "model must be one of"),
        ({"model": "smith-tonetti"}, "cannot use regressors"),
        ({"survey_gap": "both"}, "survey_gap must be"),
        ({"proxy_noise_ratio": "estimate"}, "with one proxy, more noise in the recipient"),
        ({"proxy_noise_ratio": -1}, "proxy_noise_ratio must be a number above 0"),
        ({"outcome_error": 3.0}, "whole SD"),
        ({"priors": {"proxy_error": (1, 1)}}, "no prior 'proxy_error'"),
        ({"preconditioner": "arrowhead"}, "On the collapsed path"),
        ({"sampler": "gibbs"}, "sampler must be"),
        ({"chains": 0}, "chains must be"),
        ({"target_r_hat": 0.9}, "R-hat above 1"),
        ({"device": "tpu"}, "device must be"),
        ({"donor": [1, 2]}, "DataFrame or a path"),
        ({"donor": "absent.csv"}, "no such file"),
    ],
)
def test_bad_arguments_are_refused(surveys, options, message):
    donor, recipient, model = surveys
    with pytest.raises(sj.DataError, match=message):
        sj.impute(**{"donor": donor, "recipient": recipient} | model | options)


def test_a_group_without_any_proxy_is_refused(surveys):
    donor, recipient, model = surveys
    recipient["late"] = recipient.index > 1500
    recipient["food"] = recipient["food"].mask(recipient["late"])
    with pytest.raises(sj.DataError, match="in the rows that have a proxy, late is constant"):
        sj.impute(donor, recipient, **model | {"regressors": "late"})
