"""Strata and replicate weights in the income jobs."""

import numpy as np
import pandas as pd
import pytest

import surveyjax as sj
from tests.studies.stratified import (
    DESIGNS,
    JACKKNIFE,
    STRATA,
    by_brute_force,
    reference_answers,
    reference_sample,
    stratified,
)
from tests.surveyjax.jobs.income.panels import COLUMNS, fit, panel, quietly

MEANS = {"model": lambda p: [p["d"], p["x"]], "start": {"d": 0.0, "x": 0.0}}


def sample(strata=12, psus=3, **changes):
    data = panel(households=1800, **changes)
    logs = np.log(data["income"]).groupby(data["id"]).transform("first")
    return stratified(data, (logs - logs.mean()) ** 2, strata, psus, id="id")


@pytest.mark.parametrize("name", ["strata", "fpc", "jackknife"])
def test_means_are_svymean(name):
    table, design = reference_sample(), DESIGNS[name]
    table = table.assign(x=table["x"].where(table["d"].notna()))
    result = sj.minimum_distance(
        table[["d", "x", *design.columns_in(table)]], design=design, **MEANS
    )
    # Replicates that are applied to the influence give the linearised errors.
    expected = reference_answers(name.replace("jackknife", "strata"), "mean")
    np.testing.assert_allclose(result.table().iloc[:, :2], expected[["estimate", "se"]], rtol=1e-7)
    assert result._df == reference_answers(name, "mean")["df"].iloc[0]


def test_the_test_of_fit_is_hotellings():
    from statsmodels.stats.multivariate import test_mvmean as hotelling

    table = pd.DataFrame(np.random.default_rng(0).normal(0.4, size=(14, 6)), columns=list("abcdef"))
    options = {"model": lambda p: [p["a"], 0, 0, 0, 0, 0], "start": {"a": 0.0}}
    result = sj.minimum_distance(table.assign(s=1), design=sj.Design(strata="s"), **options)
    expected = hotelling(table.iloc[:, 1:].to_numpy()).pvalue
    assert result.overidentification["p"].item() == pytest.approx(expected)


@pytest.mark.parametrize("method", ["qml", "differences"])
def test_errors_are_those_of_brute_force_refits(method):
    data = sample(strata=6, rho=1, missing_share=0.1)
    options = {"method": method, "persistent": "random-walk"}
    expected = by_brute_force(lambda table: fit(table, weights="w", **options).params, data)
    linear, replicated = (fit(data, design=each, **options) for each in (STRATA, JACKKNIFE))
    np.testing.assert_allclose(linear.bse, np.diag(expected) ** 0.5, rtol=0.05)
    pd.testing.assert_frame_equal(replicated.table(), linear.table(), rtol=1e-6)
    assert "applied to each row's influence" in dict(replicated._report.facts)["Errors"]
    row = linear.variances.query("variance == 'var_transitory'").iloc[0]
    assert row["lower"] == pytest.approx(linear.conf_int().loc["var_transitory", "lower"])


def test_the_bootstrap_resamples_within_strata():
    data, options = sample(rho=1), {"method": "levels", "persistent": "random-walk"}
    result = fit(data, errors="bootstrap", design=STRATA, **options)
    sandwich, ignoring = (fit(data, design=each, **options) for each in (STRATA, {"weights": "w"}))
    np.testing.assert_allclose(result.bse, sandwich.bse, rtol=3.5 / 400**0.5)
    assert (result.bse / ignoring.bse).min() < 0.7


def test_a_group_is_a_subpopulation():
    data = sample()
    data["part"] = np.where((data["psu"] == 0) & (data["stratum"] % 2 == 0), "a", "b")
    data["part"] = data["part"].where(data["id"] % 3 > 0, "a")
    options = {"method": "levels", "by": "part"}
    grouped, replicated = (fit(data, design=each, **options) for each in (STRATA, JACKKNIFE))
    emptied = data.assign(income=data["income"].where(data["part"] == "b"))
    alone = fit(emptied, method="levels", design=STRATA)
    np.testing.assert_allclose(grouped.table().filter(like="b:", axis=0), alone.table(), rtol=1e-6)
    np.testing.assert_allclose(replicated.bse, grouped.bse, rtol=1e-6)
    np.testing.assert_allclose(replicated.cov_params(), grouped.cov_params(), atol=1e-10)
    named = fit(data, method="levels", design=STRATA, subpopulation="part == 'b'")
    pd.testing.assert_frame_equal(named.table(), alone.table())


@pytest.mark.parametrize(
    ("missing_share", "options"),
    [
        (0, {"design": STRATA}),
        (0.1, {"design": JACKKNIFE}),
        (0.1, {"design": STRATA, "method": "quasidifferences"}),
        (0, {"design": STRATA, "method": "levels", "errors": "bootstrap", "replications": 20}),
        (0, {"cluster": "stratum", "method": "levels"}),
    ],
)
def test_twin_groups_in_the_same_clusters_vary_together(missing_share, options):
    data = sample(missing_share=missing_share)
    twins = pd.concat([data.assign(part="a"), data.assign(part="b", id=-1 - data["id"])])
    covariance = fit(twins, by="part", **options).cov_params().to_numpy()
    own, between = np.hsplit(np.vsplit(covariance, 2)[0], 2)
    np.testing.assert_allclose(between, own, rtol=0.02, atol=1e-3 * own.diagonal().min())


def test_the_error_of_a_difference_between_groups_is_that_of_refits():
    data = sample(strata=4, rho=1)
    data["part"] = data["id"] % 2
    data["income"] **= 1 + data["psu"] / 4  # so that both groups' variances move with the cluster
    options = {"method": "differences", "persistent": "random-walk", "by": "part"}
    expected = by_brute_force(lambda table: fit(table, weights="w", **options).params, data)
    gaps = np.kron([1, -1], np.eye(len(expected) // 2))
    found = fit(data, design=STRATA, **options).cov_params().to_numpy()
    np.testing.assert_allclose(*(np.diag(gaps @ x @ gaps.T) for x in (found, expected)), rtol=0.1)
    assert (np.diag(gaps @ found @ gaps.T) < abs(gaps) @ found.diagonal() / 2).any()


@pytest.mark.parametrize("design", [STRATA, JACKKNIFE])
def test_a_group_in_few_clusters_is_doubted_and_in_one_refused(design):
    data, options = sample(), COLUMNS | {"method": "levels", "by": "part", "design": design}
    with pytest.warns(sj.InferenceWarning) as caught:
        sj.income_process(data.assign(part=data["stratum"] < 2), **options)
    assert sum("True: These households' clusters leave 4 " in str(x.message) for x in caught) == 1
    with pytest.raises(sj.DataError, match="part = True: data: all the rows in use are in one"):
        fit(data.assign(part=data["stratum"] + data["psu"] == 0), **options)


def test_strata_alone_keep_a_households_waves_together():
    data = sample().sample(frac=1, random_state=0)
    result = fit(data, method="levels", design=sj.Design(weights="w", strata="stratum"))
    named = fit(data, method="levels", design=sj.Design("w", strata="stratum", cluster="id"))
    pd.testing.assert_frame_equal(result.table(), named.table())
    assert result._df == 1800 - 12


def test_insurance_inherits_the_recipients_design():
    surveys = sj.simulate_panel_surveys(donor_rows=900, households=600, years=6)
    donor = stratified(surveys.donor, surveys.donor["food"])
    recipient = stratified(surveys.recipient, surveys.recipient["income"], id="id")
    model = {"outcome": "log(ndur)", "proxies": "log(food)", "controls": surveys.controls}

    def insured(fitted, **options):
        imputed = sj.two_sample(donor, recipient, **model, **fitted)
        return quietly(
            sj.insurance, consumption=imputed, method="differences", **COLUMNS, **options
        )

    linear = insured({"donor_design": STRATA, "recipient_design": STRATA})
    replicated = insured({"donor_design": JACKKNIFE, "recipient_design": JACKKNIFE})
    wide = pd.concat([recipient, *(recipient["w"].rename(f"v{k}") for k in range(120))], axis=1)
    given = insured({"donor_design": STRATA}, data=wide, design=JACKKNIFE)
    for result in (replicated, given):
        pd.testing.assert_frame_equal(result.table(), linear.table(), rtol=1e-6)
    assert linear._df == 20
    assert insured({"recipient_design": STRATA}, design=False)._df is None
    from_donor = insured({"donor_design": STRATA})
    assert from_donor._df == 20
    row = from_donor.variances.query("variance == 'var_transitory'").iloc[0]
    assert row["lower"] == pytest.approx(from_donor.conf_int().loc["var_transitory", "lower"])


def test_refusals():
    data = sample(strata=6)

    def refused(message, data=data, **options):
        with pytest.raises(sj.DataError, match=message):
            fit(data, **options)

    refused("name none", design=JACKKNIFE, errors="bootstrap")
    refused("only the weights", design=JACKKNIFE, method="bayes")
    for design in (STRATA, JACKKNIFE):
        refused("only 13 independent units", design=design, method="levels", weighting="optimal")
    by_row = stratified(panel(), np.random.default_rng(0).random(12_000))
    refused("must be constant within a household", by_row, design=STRATA)
    refused("do not describe a panel", by_row, design=JACKKNIFE)
    with pytest.raises(sj.DataError, match="no rows for design"):
        sj.income_process(moments=fit(data).moments, covariance=np.eye(21), design=STRATA)
    with pytest.raises(sj.DataError, match="no rows for design"):
        sj.minimum_distance(moments=[1, 2], covariance=np.eye(2), design=STRATA, **MEANS)
