"""Strata and replicate weights in `impute`, and in what follows from its result."""

import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import surveyjax as sj
from estimators.imputation.validation import assign_folds
from surveyjax.jobs.imputation import fitting
from tests.lowering import spy_on
from tests.studies.imputation import designs
from tests.studies.stratified import DESIGNS, JACKKNIFE, STRATA, stratified

FORMULA = "log(income) + size"


@pytest.fixture(scope="module")
def samples():
    tables = designs.two_surveys(0)[:2]
    return [stratified(table, table["food"]).assign(size_=10) for table in tables]


@pytest.fixture(scope="module")
def linear(samples):
    return sj.impute(*samples, **designs.MODEL, donor_design=STRATA, recipient_design=STRATA)


@pytest.fixture(scope="module")
def replicated(samples):
    both = {"donor_design": JACKKNIFE, "recipient_design": JACKKNIFE.given}
    return sj.impute(*samples, **designs.MODEL, **both)


def prepared(monkeypatch, *surveys, **options):
    """The surveys as the model would get them."""
    calls = spy_on(monkeypatch, fitting, "build", stop=True)
    with pytest.raises(InterruptedError):
        sj.impute(*surveys, **designs.MODEL | options)
    monkeypatch.undo()
    return calls[0][1].surveys


def test_errors_are_those_of_refitting_the_equivalent_estimator(samples, linear, replicated):
    """With one proxy, the model's maximum is BPP's estimate."""
    both = {"donor_design": JACKKNIFE, "recipient_design": JACKKNIFE}
    bpp = sj.two_sample(*samples, **designs.MODEL, **both, method="bpp")
    result = linear.regress(FORMULA)
    np.testing.assert_allclose(result.bse, bpp.bse[result.bse.index], rtol=0.03)
    assert result._df == 20
    pd.testing.assert_frame_equal(replicated.regress(FORMULA).table(), result.table(), rtol=1e-6)
    pd.testing.assert_frame_equal(replicated.sensitivity(), linear.sensitivity(), rtol=1e-6)
    assert "applied to each row's influence" in str(replicated.regress(FORMULA).summary())

    # A posterior SD has the Monte Carlo error of 1,000 effective draws.
    expected = [bpp.bse["Intercept"], bpp.bse["log(income)"], bpp.demand.loc["log(ndur)", "se"]]
    names = ["recipient:Intercept", "recipient:log(income)", "log(food):log(ndur)"]
    np.testing.assert_allclose(linear.bse[names], expected, rtol=3.5 / 2000**0.5)
    widths = linear.conf_int().diff(axis=1)["upper"] / linear.bse / 2
    assert widths.mean() == pytest.approx(stats.t.ppf(0.975, 20), rel=0.025)  # 6% over the normal


def test_a_later_analysis_takes_another_design(linear, replicated, tmp_path):
    replicated.save(tmp_path / "fit.nc")
    saved = sj.load(tmp_path / "fit.nc")
    for result in (saved.regress(FORMULA), saved.regress(FORMULA, design=STRATA)):
        pd.testing.assert_frame_equal(result.table(), linear.regress(FORMULA).table(), rtol=1e-6)
    pd.testing.assert_frame_equal(
        saved.inequality(design=STRATA, draws=20), saved.inequality(draws=20), rtol=1e-6
    )
    census = linear.regress(FORMULA, design=replace(STRATA, fpc=3))
    assert (census.bse < linear.regress(FORMULA).bse).all()
    ignoring = linear.regress("1", design=sj.Design(weights="w"))
    assert ignoring.bse["Intercept"] > 1.2 * linear.regress("1").bse["Intercept"]


@pytest.mark.parametrize("design", [STRATA, JACKKNIFE, sj.Design("w", cluster="cell", fpc=100)])
def test_several_donors_are_independent_samples(samples, design, monkeypatch):
    first, recipient = samples
    second = stratified(designs.two_surveys(1)[0][:900], np.arange(900))
    donors = [table.assign(cell=3 * table["stratum"] + table["psu"]) for table in (first, second)]
    stacked, *each = (
        prepared(monkeypatch, donor, recipient, donor_design=design).donor.design
        for donor in (donors, *donors)
    )
    parts = [
        np.log(table[["food", "ndur"]]).to_numpy() * table[["w"]].to_numpy() for table in donors
    ]
    expected = sum(own.covariance(part) for own, part in zip(each, parts, strict=True))
    np.testing.assert_allclose(stacked.covariance(np.vstack(parts)), expected, rtol=1e-7)
    assert stacked.df == each[0].df + each[1].df


def test_refusals(samples):
    donor, recipient = samples

    def refused(message, donor=donor, recipient=recipient, **options):
        with pytest.raises(sj.DataError, match=message):
            sj.impute(donor, recipient, **designs.MODEL, **options)

    refused(
        "donors 1 and 2 has rep30", [donor, donor.drop(columns="rep30")], donor_design=JACKKNIFE
    )
    lonely = donor[(donor["stratum"] != 4) | (donor["psu"] == 0)]
    refused("only one cluster in stratum 2 4", [donor, lonely], donor_design=STRATA)
    waves = recipient.assign(id=recipient.index // 4, year=recipient.index % 4)
    panel = {"recipient": waves, "id": "id", "time": "year"}
    refused("'stratum' must be constant", recipient_design={"strata": "stratum"}, **panel)
    refused("do not describe a panel", recipient_design=JACKKNIFE, **panel)


def test_folds_keep_clusters_whole_and_share_out_each_stratum(samples, linear):
    folds = assign_folds(linear._fitted.donor_design, 3, np.random.default_rng(0))
    table = samples[0].assign(fold=folds)
    assert (table.groupby(["stratum", "psu"])["fold"].nunique() == 1).all()
    assert (table.groupby("stratum")["fold"].nunique() == 3).all()


def test_a_fold_needs_only_the_weights(linear, replicated, monkeypatch):
    for fit in (linear, replicated):
        calls = spy_on(monkeypatch, fitting, "build", stop=True)
        with pytest.raises(InterruptedError):
            fit.validate(3)
        for survey in calls[0][1].surveys.both:
            assert survey.design.is_plain
            assert np.ptp(survey.weights) > 0


@pytest.mark.slow
def test_a_panel_under_replicate_weights():
    donor, recipient, _ = designs.two_surveys(0, "panel")
    recipient = stratified(recipient, recipient["food"], id="family")
    recipient["year"] = recipient.index % designs.WAVES
    options = designs.MODEL | {"id": "family", "time": "year", "recipient_design": JACKKNIFE}
    fit = sj.impute(donor, recipient, **options)
    result = fit.regress(FORMULA)
    pd.testing.assert_frame_equal(fit.regress(FORMULA, design=STRATA).table(), result.table())
    with pytest.raises(sj.DataError, match="Give the design a cluster"):
        fit.regress(FORMULA, design=sj.Design(weights="w", strata="stratum"))


def test_a_binary_outcome_is_warned_of(samples, monkeypatch):
    donor, recipient = samples
    poor = donor.assign(poor=1 * (donor["ndur"] < 7000))
    with pytest.warns(sj.InferenceWarning, match="poor takes only the values 0 and 1"):
        prepared(monkeypatch, poor, recipient, outcome="poor")


def redesigned(fit, design):
    return replace(fit, _recipient=replace(fit._recipient, design=design))


def test_stata_is_told_the_design(linear, tmp_path):
    def lines(design, **options):
        fit = redesigned(linear, design)
        return fit.write(tmp_path / "a.dta", m=2, overwrite=True, **options).splitlines()

    assert lines(STRATA, columns="income")[-1] == "mi svyset psu [pweight=w], strata(stratum)"
    assert {"w", "stratum", "psu"} <= set(pd.read_stata(tmp_path / "a.dta"))
    assert lines(sj.Design(weights="w"))[-1] == "mi svyset _n [pweight=w]"
    crossed = lines(sj.Design(strata=["stratum", "size_"], fpc=0.1, lonely_psu="adjust"))
    assert crossed[1:3] == [
        "egen long svy_stratum = group(stratum size_)",
        "generate double svy_fpc = 0.1",
    ]
    assert crossed[-1] == "mi svyset _n, strata(svy_stratum) fpc(svy_fpc) singleunit(centered)"
    fay = sj.Design(weights="w", replicates="rep[12]", fay=0.5)
    assert lines(fay)[-1].endswith("brrweight(rep1 rep2) fay(0.5) vce(brr) mse")
    assert lines(JACKKNIFE)[-1].endswith("rep30, multiplier(0.666666666666667)) vce(jackknife) mse")


@pytest.mark.slow
def test_other_imputations_declare_their_design_too(samples, tmp_path):
    table = samples[1][["size", "income", "w", "stratum", "psu"]]
    table = table.assign(size=table["size"].where(table.index % 9 > 0))
    code = sj.multiple_impute(table, m=2, design=STRATA).write(tmp_path / "mi.dta")
    assert code.endswith("mi svyset psu [pweight=w], strata(stratum)")
    both = {"donor_design": STRATA, "recipient_design": replace(STRATA, implicate=True)}
    implicates = [samples[1], samples[1].assign(income=samples[1]["income"] + 0.01)]
    pooled = sj.impute(samples[0], implicates, **designs.MODEL, **both)
    assert pooled.write(tmp_path / "a.dta", columns="size").endswith("strata(stratum)")


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
def test_r_is_told_the_design(samples, linear, tmp_path):
    script, expected = [], []
    crossed = replace(STRATA, strata=["stratum", "size_"], fpc=10)
    for number, design in enumerate([STRATA, crossed, DESIGNS["jackknife"]]):
        fit = redesigned(linear, design)
        script.append(fit.write(tmp_path / f"{number}.csv", layout="mice", m=2, columns="size"))
        script.append('cat(survey::SE(with(design, survey::svytotal(~log_ndur))[[2]]), "")')
        draw = samples[1]["w"] * linear.draws(2)["draw_2"]
        totals = draw.groupby([samples[1]["stratum"], samples[1]["psu"]]).sum()
        expected.append(
            (3 * totals.groupby("stratum").var().sum() * (1 - 0.3 * (number == 1))) ** 0.5
        )
    (tmp_path / "check.R").write_text("\n".join(script))
    run = subprocess.run(["Rscript", "check.R"], cwd=tmp_path, capture_output=True, text=True)
    if "no package called" in run.stderr:
        pytest.skip("R lacks mice, survey or mitools")
    assert run.returncode == 0, run.stderr
    assert list(map(float, run.stdout.split())) == pytest.approx(expected, rel=1e-5)
