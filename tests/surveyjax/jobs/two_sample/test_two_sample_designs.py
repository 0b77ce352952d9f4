"""Strata, finite-population corrections and replicate weights, on either side."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import surveyjax as sj
from estimators.sandwich import Wald
from samplers.devices import as_on_gpu
from surveyjax.jobs.two_sample import fieller, replicates
from tests.lowering import assert_gpu_ready, spy_on
from tests.studies.stratified import (
    DESIGNS,
    JACKKNIFE,
    STRATA,
    by_brute_force,
    reference_answers,
    reference_sample,
    stratified,
)
from tests.surveyjax.jobs.two_sample.surveys import TS2SLS, WEIGHTED, fit, pair, quietly

FIXED_EFFECTS = {"panel": "fixed-effects", "id": "id"}
DIFFERENCES = {"panel": "first-differences", "id": "id", "time": "year"}


def both(design):
    return {"donor_design": design, "recipient_design": design}


@pytest.fixture(scope="module")
def surveys():
    return [stratified(frame, frame["y"], id="id") for frame in pair(1600)]


@pytest.mark.parametrize("name", DESIGNS)
def test_with_a_perfect_proxy_it_is_svyglm(name):
    sample, expected = reference_sample(), reference_answers(name, "regression")
    sample["z1"] = 2 * sample["y"]
    result = quietly(sample, sample, **both(DESIGNS[name]))
    np.testing.assert_allclose(result.table().iloc[:, :2], expected[["estimate", "se"]], rtol=1e-6)
    assert result._df == expected["df"].iloc[0]


@pytest.mark.parametrize("name", ["strata", "fpc"])
def test_the_demand_equation_and_first_stage_are_svyglm(name):
    sample, expected = reference_sample(), reference_answers(name, "demand")
    result = quietly(sample, sample, method="bpp", proxies="z", donor_design=DESIGNS[name])
    np.testing.assert_allclose(result.demand, expected[["estimate", "se"]], rtol=1e-8)


@pytest.mark.parametrize("options", [{"proxies": "z1 + z2", "by": "region"}, FIXED_EFFECTS, TS2SLS])
def test_refits_are_those_of_brute_force(options):
    donor, recipient = (stratified(x, x["y"], strata=5, psus=2, id="id") for x in pair(400))
    plain = options | WEIGHTED
    expected = by_brute_force(lambda table: quietly(table, recipient, **plain).params, donor)
    expected += by_brute_force(lambda table: quietly(donor, table, **plain).params, recipient)
    result = quietly(donor, recipient, **options, **both(JACKKNIFE))
    np.testing.assert_allclose(result.cov_params(), expected, rtol=1e-5)
    assert "refits on each survey's replicate weights" in dict(result._report.facts)["Errors"]


@pytest.mark.parametrize(
    "options",
    [
        {"method": "bpp", "slopes_by": "d", "by": "region"} | DIFFERENCES,
        {"method": "nlgmm", "proxies": "z1 + z2"},
        {"method": "hotdeck"},
    ],
)
def test_linearised_errors_agree_with_the_jackknife(surveys, options):
    linear = quietly(*surveys, **options, **both(STRATA))
    mixed = quietly(*surveys, **options, donor_design=JACKKNIFE, recipient_design=STRATA)
    replicated = quietly(*surveys, **options, **both(JACKKNIFE))
    for result in (mixed, replicated):
        np.testing.assert_allclose(result.bse, linear.bse, rtol=0.03)
        assert result._df == linear._df == 20
    pd.testing.assert_frame_equal(replicated.moments("region"), linear.moments("region"))
    pd.testing.assert_frame_equal(replicated.exclusion, linear.exclusion)
    is_linearised = "influence" in dict(replicated._report.facts)["Recipient"]
    assert is_linearised == (options["method"] != "bpp")


def test_an_exclusion_test_has_the_designs_degrees_of_freedom(surveys):
    ((chi2, _, p),) = fit(*surveys, proxies="z1 + z2", **both(STRATA)).exclusion.to_numpy()
    assert p == pytest.approx(2 * stats.t.sf(chi2**0.5, 20))


def test_a_fieller_set_with_several_proxies_is_hotellings(surveys, monkeypatch):
    calls = spy_on(monkeypatch, fieller, "fieller_set")
    fit(*surveys, proxies="z1 + z2", **both(STRATA)).fieller()
    assert Wald(calls[0][1], 2).figures(20)["p"] == pytest.approx(0.05)


def test_a_category_in_one_cluster_survives_its_replicate(surveys):
    donor, recipient = (x.assign(rare=(x["stratum"] == 4) & (x["psu"] == 0)) for x in surveys)
    linear, refitted = (
        fit(donor, recipient, controls="d + rare", **both(design)) for design in (STRATA, JACKKNIFE)
    )
    assert refitted.bse["x"] == pytest.approx(linear.bse["x"], rel=0.03)
    assert refitted.bse.max() < 1.2 * linear.bse.max()


@pytest.mark.slow
def test_the_bootstrap_resamples_within_strata(surveys):
    options = FIXED_EFFECTS | both(STRATA)
    result = fit(*surveys, errors="bootstrap", replications=600, **options)
    np.testing.assert_allclose(result.bse, fit(*surveys, **options).bse, rtol=3.5 / 1200**0.5)


def test_refits_on_the_compiled_route(surveys, monkeypatch):
    options = FIXED_EFFECTS | both(JACKKNIFE)
    expected, program = fit(*surveys, **options), replicates._refit.compiled
    calls = spy_on(monkeypatch, replicates._refit, "compiled")
    with as_on_gpu():
        np.testing.assert_allclose(fit(*surveys, **options).bse, expected.bse, rtol=1e-7)
    assert len(calls) == 2
    for arguments in calls:
        assert_gpu_ready(program, *arguments)


@pytest.mark.parametrize("design", [STRATA, JACKKNIFE])
def test_a_saved_fit_keeps_its_designs(surveys, design, tmp_path):
    result = fit(*surveys, donor_design=design.given, recipient_design=design)
    result.save(tmp_path / "fit.nc")
    saved = sj.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(saved.moments(), result.moments())
    pd.testing.assert_frame_equal(saved.fieller(), result.fieller())
    ignoring = fit(*surveys, **WEIGHTED).moments()
    assert saved.moments().loc["mean", "se"] < 0.9 * ignoring.loc["mean", "se"]


def test_households_are_the_clusters_unless_the_design_has_its_own(surveys):
    design = sj.Design(weights="w", strata="stratum")
    result = fit(*surveys, recipient_design=design, **DIFFERENCES)
    named = fit(*surveys, recipient_design=replace(design, cluster="id"), **DIFFERENCES)
    pd.testing.assert_frame_equal(result.table(), named.table())


def test_refusals(surveys):
    donor, recipient = surveys

    def refused(message, recipient=recipient, donor=donor, **options):
        with pytest.raises(sj.DataError, match=message):
            quietly(donor, recipient, **options)

    refused("replicate weights of donor_design", donor_design=JACKKNIFE, errors="bootstrap")
    refused("weighting matrix", donor_design=STRATA, errors="bootstrap", method="nlgmm")
    refused("donor_weights='d' contradicts", donor_design=STRATA, donor_weights="d")
    by_row = stratified(pair(1600)[1], np.random.default_rng(0).random(len(recipient)))
    refused("'stratum' must be", by_row, recipient_design={"strata": "stratum"}, **DIFFERENCES)
    refused("do not describe a panel", by_row, recipient_design=JACKKNIFE, **FIXED_EFFECTS)
    few = replace(STRATA, df=3)
    many = {"method": "nlgmm", "proxies": "z1 + z2", "regressors": "x + x2"}
    refused("4 moments and 4 independent units", recipient_design=few, **many)
    alone, theirs = (x.assign(one=(x["stratum"] == 4) & (x["psu"] == 0)) for x in surveys)
    for design in (STRATA, JACKKNIFE):
        refused("all rows are in one cluster", theirs, alone, donor_design=design, by="one")
