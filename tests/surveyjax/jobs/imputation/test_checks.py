"""Validation, the predictive check, priors, sensitivity, and the imputed outcome as a regressor."""

import dataclasses
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib import pyplot

import surveyjax as sj
from surveyjax.jobs.imputation import validation
from surveyjax.jobs.imputation.extensions.censoring import Censoring
from surveyjax.jobs.imputation.extensions.panel import RecipientPanel
from surveyjax.jobs.imputation.extensions.spread_groups import SpreadGroups
from tests.studies.imputation import cex_split, designs, richer_designs
from tests.studies.imputation.coverage import SHORT


@pytest.mark.slow
def test_validation_finds_each_methods_known_error(fit):
    table = fit.validate()
    variance = designs.INCOME_SLOPE**2 + designs.SHOCK_SD**2
    inverted = (designs.NOISE_SD / designs.GAMMA) ** 2
    shrunk = 1 / (1 / variance + 1 / inverted)
    methods = ["surveyjax", "regression", "bpp"]
    np.testing.assert_allclose(
        table.loc["rmse", methods], np.sqrt([shrunk, shrunk, inverted]), 0.07
    )
    np.testing.assert_allclose(table.loc["coverage", methods], 0.9, atol=0.03)
    spreads = np.sqrt(designs.SD**2 + np.array([0, -shrunk, inverted]))
    np.testing.assert_allclose(table.loc["error in sd", methods], spreads - designs.SD, atol=0.02)
    assert abs(table.loc["error in gini", "surveyjax"]) < 0.01 < table.loc["error in gini", "bpp"]
    assert "regressors is incomplete" in repr(table)
    with pytest.raises(sj.DataError, match="folds must be"):
        fit.validate(1)


def test_the_predictive_check_passes_the_true_model_and_names_what_is_missing(fit):
    assert fit.check_proxies()["p"].min() > 0.01
    wrong = richer_designs.simulate(0, "quadratic", "student").arguments
    table = sj.impute(**wrong | {"demand": None, "proxy_errors": "normal"}).check_proxies()
    failed = table[table["p"] < 0.01].xs("donor").index.get_level_values("statistic")
    assert {"kurtosis", "curvature"} <= set(failed)
    assert 'proxy_errors="student" and demand="quadratic"' in " ".join(repr(table).split())


def test_the_plots_of_priors_and_proxies(fit):
    panels = fit.plot("priors").axes
    assert [axes.get_title().split("\n")[0] for axes in panels[:2]] == [
        "log(food):log(ndur)",
        "recipient:log(income)",
    ]
    # The slope's prior is N(0, 10²) in standardised units, and so nearly flat here.
    units = fit._origin.naming.units
    height = 1 / np.sqrt(2 * np.pi) / (10 * units.proxy_scale[0] / units.outcome_scale)
    np.testing.assert_allclose(panels[0].lines[0].get_ydata(), height, rtol=0.1)
    assert [axes.get_title() for axes in fit.plot("proxies").axes] == ["Donor", "Recipient"]
    pyplot.close("all")
    with pytest.raises(sj.DataError, match="terms applies to"):
        fit.plot("proxies", terms="sd:donor")


@pytest.mark.parametrize("effect", [-0.1, 0.08])
def test_sensitivity_undoes_a_known_direct_effect(effect):
    rng = np.random.default_rng(0)
    donor, recipient = designs.survey(rng, 60_000), designs.survey(rng, 60_000)
    for frame in (donor, recipient):
        frame["food"] *= frame["income"] ** effect
    fit = sj.impute(donor.drop(columns="income"), recipient, **designs.MODEL)
    table = fit.sensitivity(direct=[0.0, effect])
    plain = fit.regress("log(income) + size").table().loc["log(income)"]
    np.testing.assert_allclose(table.loc[0.0], plain[table.columns])
    assert abs(plain["estimate"] - designs.INCOME_SLOPE) > 0.05
    assert table.loc[effect, "estimate"] == pytest.approx(
        designs.INCOME_SLOPE, abs=3.5 * plain["se"]
    )


def test_sensitivity_refuses_what_it_cannot_answer(fit):
    assert fit.sensitivity()["estimate"].is_monotonic_decreasing
    with pytest.raises(sj.DataError, match="'size' is not among the regressors"):
        fit.sensitivity("size")


@pytest.mark.slow
def test_the_imputed_outcome_serves_as_a_regressor(fit):
    variance = designs.INCOME_SLOPE**2 + designs.SHOCK_SD**2
    tables = []
    for seed in range(30):
        donor, recipient, model = designs.two_surveys(100 + seed)
        found = sj.impute(donor, recipient, **model, **SHORT).regress(
            "log(income) ~ log(ndur) + size"
        )
        tables.append(found.table().loc["log(ndur)"])
    table = pd.DataFrame(tables)
    errors = (table["estimate"] - designs.INCOME_SLOPE / variance) / table["se"]
    assert abs(errors.mean()) < 3 / np.sqrt(30)
    assert errors.std() == pytest.approx(1, abs=3 / np.sqrt(60))

    frame = fit._recipient.table
    by_draw = [
        smf.ols("np.log(income) ~ drawn + size", frame.assign(drawn=draw)).fit().params["drawn"]
        for _, draw in fit.draws(60).items()
    ]
    ours = fit.regress("log(income) ~ log(ndur) + size").params["log(ndur)"]
    assert ours == pytest.approx(np.mean(by_draw), abs=3.5 * np.std(by_draw) / np.sqrt(60))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("log(fuel) ~ log(ndur)", "not among the imputation's regressors"),
        ("log(income) ~ log(ndur) + log(ndur):size", "enters once, as it is"),
    ],
)
def test_other_uses_as_a_regressor_are_refused(fit, formula, message):
    with pytest.raises(sj.DataError, match=message):
        fit.regress(formula)


def test_the_inverted_proxy_is_the_demand_equation_solved_for_the_outcome(fit, surveys):
    donor, recipient, _ = surveys
    demand = smf.ols("np.log(food) ~ size + np.log(ndur)", donor).fit(cov_type="HC1")
    intercept, by_size, slope = demand.params
    expected = (np.log(recipient["food"]) - intercept - by_size * recipient["size"]) / slope
    values, shifts = fit._inverted_proxy()
    np.testing.assert_allclose(values, expected, atol=0.002)
    gradient = np.column_stack([np.ones(len(values)), recipient["size"], expected]) / slope
    variances = np.einsum("ni,ij,nj->n", gradient, demand.cov_params(), gradient)
    np.testing.assert_allclose((shifts**2).sum(axis=1), variances, rtol=0.03)


def test_the_folds_have_the_donors_limits_and_nothing_that_only_the_recipient_has(fit):
    given = (
        SpreadGroups("absent"),
        RecipientPanel("id", "year", "ar1"),
        Censoring(top_coded={"food": {"donor": 9e3, "recipient": 5e3}}),
    )
    spec = dataclasses.replace(fit._origin.spec, extensions=given, survey_gap="proxy")
    extended = dataclasses.replace(fit, _origin=dataclasses.replace(fit._origin, spec=spec))
    stopped = mock.patch.object(validation, "fit_imputation", side_effect=InterruptedError)
    with stopped as refit, pytest.raises(InterruptedError):
        extended.validate()
    in_donor = refit.call_args.args[2]
    assert in_donor.extensions == (Censoring({"food": 9e3}, {}),)
    assert in_donor.survey_gap == "outcome"


def test_checks_repeat_the_fits_doubts(fit):
    report = dataclasses.replace(fit._report, warnings=("Weak.",), failure="Stalled.")
    doubted = dataclasses.replace(fit, _report=report)
    tables = doubted.imputed, doubted.donor_imputed, doubted.draws(2)
    for table in (*tables, doubted.sensitivity(), doubted.check_proxies(40)):
        assert table.notes[:2] == ("Warning: Stalled.", "Warning: Weak.")
    assert type(fit.imputed) is type(fit.draws(2)) is pd.DataFrame
    assert not doubted.regress("log(income) + size").converged


@pytest.mark.slow
def test_validation_takes_a_column_of_logs(surveys):
    donor, recipient, model = surveys
    model = model | {"outcome": "logs"}
    fit = sj.impute(donor.assign(logs=np.log(donor["ndur"])), recipient, **model, **SHORT)
    failed = dataclasses.replace(fit, _report=dataclasses.replace(fit._report, failure="Stalled."))
    table = failed.validate(2, logged=True)
    assert table.notes[0] == "Warning: Stalled."
    truth = table.loc["gini", "truth"]
    assert truth == pytest.approx(cex_split.gini(donor["ndur"].to_numpy()), rel=1e-3)
