"""Insurance from a fit of `two_sample` or `impute`."""

import dataclasses
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import surveyjax as sj
from surveyjax.io.read.request import WIDE
from surveyjax.workflow.command.running import run_config
from tests.surveyjax.jobs.income.panels import COLUMNS, quietly

SURVEYS = sj.simulate_panel_surveys(donor_rows=400, households=2000, years=6, psi=0.2)
DONOR, PANEL = SURVEYS.donor, SURVEYS.recipient
GAPS = PANEL.sample(frac=0.9, random_state=0).assign(weight=lambda rows: 1 + rows["id"] % 3)
MODEL = {"outcome": "log(ndur)", "proxies": "log(food)", "controls": SURVEYS.controls}
SPENDING = ["phi", "psi", "var_taste", "var_measurement"]


def first_stage(donor=DONOR, recipient=PANEL, **options):
    return sj.two_sample(donor, recipient, **(MODEL | options))


def insure(consumption, data=None, **options):
    options = COLUMNS | {"controls": "size + college"} | options
    return quietly(sj.insurance, data, consumption=consumption, **options)


def as_column(values, data=PANEL, **options):
    return insure("spent", data.assign(spent=values), **options)


@pytest.fixture(scope="module")
def rrp():
    return first_stage()


def test_with_one_proxy_the_added_error_is_that_of_dividing_by_the_slope(rrp):
    slope, error = first_stage(method="bpp").demand.loc["log(ndur)"]
    exact = {"controls": "size + college"}  # the year's effects take the price
    whole, plain = insure(rrp, **exact), as_column(rrp.imputed["imputed"], **exact)
    np.testing.assert_allclose(whole.params, plain.params, rtol=1e-9)
    powers = pd.Series([1, 1, 2, 2], SPENDING).reindex(whole.params.index, fill_value=0)
    moves = powers * whole.params * error / slope
    added = whole.cov_params() - plain.cov_params()
    np.testing.assert_allclose(added, np.outer(moves, moves), rtol=0.05, atol=1e-12)
    assert whole.bse["phi"] > 1.2 * plain.bse["phi"]
    assert whole.overidentification.iloc[0, 0] == pytest.approx(plain.overidentification.iloc[0, 0])
    assert abs(whole.params["phi"] - 0.6) < 3 * whole.bse["phi"]


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (PANEL, {}),
        (GAPS, {"weights": "weight"}),
        (PANEL, {"method": "levels"}),
        (GAPS, {"method": "differences", "weights": "weight", "by": "college"}),
        (PANEL, {"method": "quasidifferences", "refine": True}),
    ],
)
def test_the_added_covariance_is_that_of_refitting_along_each_shift(data, options):
    fit = first_stage(recipient=data, controls=None, method="bpp", slope_by="college")
    values, shifts = fit._inverted_proxy()
    whole, plain = insure(fit, **options), as_column(values, data, **options)
    moves = [
        (as_column(values + shift / 10, data, **options).params - plain.params) * 10
        for shift in shifts.T
    ]
    added, expected = whole.cov_params() - plain.cov_params(), np.transpose(moves) @ np.array(moves)
    scale = np.outer(whole.bse, whole.bse)
    np.testing.assert_allclose(added / scale, expected / scale, atol=0.03)
    assert (expected / scale).max() > 0.3


def test_groups_that_share_a_first_stage_err_together_even_if_only_one_has_gaps():
    data = PANEL[(PANEL["college"] == 0) | (PANEL.index % 11 > 0)]
    result = insure(first_stage(recipient=data), by="college")
    slope, error = first_stage(method="bpp").demand.loc["log(ndur)"]
    expected = result.params[["0:phi", "1:phi"]].prod() * (error / slope) ** 2
    assert result.cov_params().loc["0:phi", "1:phi"] == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize("method", ["qml", "differences"])
def test_a_bootstrap_of_the_panel_gains_the_same_covariance(rrp, method):
    def added(**options):
        options["method"] = method
        plain = as_column(rrp.imputed["imputed"], **options)
        return insure(rrp, **options).cov_params() - plain.cov_params()

    np.testing.assert_allclose(added(errors="bootstrap", replications=20), added(), atol=1e-12)


@pytest.mark.parametrize(
    "options",
    [
        {"proxies": "log(food) + fuel", "by": "college", "controls": "size"},
        {"method": "bpp", "slope_by": "college", "controls": "size + college"},
    ],
)
def test_the_shifts_match_a_jackknife_of_the_donor(options):
    rng = np.random.default_rng(0)
    donor = DONOR.assign(area=DONOR.index % 40, fuel=np.log(DONOR["ndur"]) + rng.normal(size=400))
    donor["weight"] = rng.uniform(0.5, 2, 400)
    panel = PANEL[:300].assign(fuel=SURVEYS.truth[:300] + rng.normal(size=300))
    options = options | {"donor_weights": "weight"}
    fit = first_stage(donor, panel, donor_cluster="area", **options)
    values, shifts = fit._inverted_proxy()
    np.testing.assert_allclose(values, fit.imputed["imputed"])
    without = [first_stage(donor[donor["area"] != k], panel, **options).imputed for k in range(40)]
    jackknife = np.cov(np.hstack(without)) * 39**2 / 40
    assert np.linalg.norm(shifts @ shifts.T - jackknife) < 0.15 * np.linalg.norm(jackknife)


def test_the_test_of_fit_allows_for_first_stages_that_differ_by_year():
    surveys = sj.simulate_panel_surveys(donor_rows=6000, households=12_000, years=6)
    fit = first_stage(surveys.donor, surveys.recipient, controls="size + college", by="year")
    plain = as_column(fit.imputed["imputed"], surveys.recipient)
    assert plain.overidentification["p"].item() < 1e-6
    assert insure(fit).overidentification["p"].item() > 0.01


@pytest.mark.parametrize("method", ["bpp", "nlgmm", "rp", "rp-residual", "hotdeck"])
@pytest.mark.filterwarnings("ignore::surveyjax.AttenuationWarning")
def test_every_method_with_a_proxy_gives_the_inverted_series(rrp, method):
    result, expected = insure(first_stage(method=method, regressors="log(income)")), insure(rrp)
    np.testing.assert_allclose(result.table(), expected.table(), rtol=1e-5, atol=1e-12)
    summary = " ".join(str(result.summary()).split())
    assert (
        "(BPP)" if method == "bpp" else f'(RRP), from the first stage of method="{method}"'
    ) in summary
    assert "are attenuated" not in summary
    assert "plus the imputation's" in summary


def test_an_imputation_gives_its_inverted_proxy_and_not_its_means(rrp):
    fit = sj.impute(DONOR, PANEL, **MODEL, regressors="log(income)")
    result, expected = insure(fit), insure(rrp)
    np.testing.assert_allclose(result.params, expected.params, rtol=0.01)
    np.testing.assert_allclose(result.bse, expected.bse, rtol=0.05)
    assert "log(ndur) by inverting" in str(result.summary())
    with pytest.warns(sj.MisfitWarning, match="income of the wave before"):
        biased = as_column(fit.imputed["mean"])
    assert abs(biased.params["phi"] - result.params["phi"]) > 2 * result.bse["phi"]


def test_fits_without_a_series_are_refused(rrp):
    instrumented = {"proxies": None, "controls": "size", "shared_instruments": "college"}
    with pytest.raises(sj.DataError, match="has no proxy"):
        insure(first_stage(method="ts2sls", regressors="log(income)", **instrumented))
    result = insure(rrp)
    with pytest.raises(sj.DataError, match="result of impute or two_sample, not IncomeFit"):
        insure(result, PANEL)
    with pytest.raises(sj.DataError, match="no rows for consumption"):
        sj.insurance(consumption=rrp, moments=result.moments, covariance=result.moment_covariance)


def test_data_may_add_columns_and_leave_out_or_reorder_rows(rrp):
    rows = PANEL.query("id > 500").sample(frac=1, random_state=0).assign(imputed_consumption=1)
    result = insure(rrp, rows.rename(columns={"income": "pay"}), income="log(pay)")
    expected = insure(first_stage(recipient=PANEL.query("id > 500")))
    np.testing.assert_allclose(result.table(), expected.table(), rtol=1e-6, atol=1e-12)
    assert list(rows) == [*PANEL, "imputed_consumption"]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (PANEL[::-1].reset_index(drop=True), "in row 0, 'id' is 2000 here and 1 there"),
        (PANEL[6:].reset_index(drop=True), "in row 0, 'id' is 2 here and 1 there"),
        (PANEL.set_axis(PANEL.index + 1), "1 rows .first at row 12000. are not in the recipient"),
        (PANEL.add_prefix("my_"), "has no column of the consumption fit's recipient"),
    ],
)
def test_data_that_do_not_line_up_are_refused(rrp, data, message):
    with pytest.raises(sj.DataError, match=message):
        insure(rrp, data)


def test_the_design_and_codes_of_the_recipient_carry_over(tmp_path):
    data = PANEL.assign(weight=1 + PANEL["id"] % 3, area=PANEL["id"] // 10).set_index(
        "college", drop=False
    )
    data["income"] = data["income"].where(np.arange(len(data)) % 50 > 0, 9999999)
    data["food"] = data["food"].where(np.arange(len(data)) % 100 != 1)
    design = {"recipient_weights": "weight", "recipient_cluster": "area"}
    fit = first_stage(recipient=data, missing={"income": 9999999}, **design)
    fit.save(tmp_path / "fit.nc")
    result = insure(sj.load(tmp_path / "fit.nc"), method="differences")
    options = {"method": "differences", "missing": {"income": 9999999}}
    values = fit.imputed["imputed"].to_numpy()
    plain = as_column(values, data, weights="weight", cluster="area", **options)
    np.testing.assert_allclose(result.params, plain.params)
    assert result.bse["var_persistent"] == pytest.approx(plain.bse["var_persistent"], rel=0.01)
    assert "120 of 12,000 rows have no consumption" in str(result.summary())
    assert "In the imputation: Rows dropped: 120" in str(result.summary())
    assert result.nobs + result.dropped.sum() == len(data)
    unweighted = insure(fit, weights=False, cluster=False, method="differences")
    np.testing.assert_allclose(unweighted.params, as_column(values, data, **options).params)
    with pytest.raises(sj.DataError, match="whose index repeats"):
        insure(fit, data[1:])


def test_columns_that_the_fit_left_unread_in_a_wide_file_are_found(rrp, tmp_path):
    padding = pd.DataFrame(0, PANEL.index, [f"v{number}" for number in range(WIDE)])
    PANEL.rename(columns=str.upper).join(padding).to_parquet(tmp_path / "wide.parquet")
    fit = first_stage(recipient=tmp_path / "wide.parquet")
    for data in (None, tmp_path / "wide.parquet"):
        np.testing.assert_allclose(insure(fit, data).table(), insure(rrp).table(), atol=1e-12)
    with pytest.raises(sj.DataError, match="'id' is 2 here and 1 there"):
        insure(fit, PANEL.assign(id=PANEL["id"] + 1))


def test_failure_and_doubts_are_passed_on(rrp):
    report = dataclasses.replace(rrp._report, failure="GMM stopped.", warnings=("A weak proxy.",))
    result = insure(dataclasses.replace(rrp, _report=report), by="college")
    assert not result.converged
    assert "The imputation of consumption failed. GMM stopped." in str(result.summary())
    assert "Warning: In the imputation: A weak proxy." in str(result.summary())


def test_the_config_goes_from_two_surveys_to_the_insurance_table(tmp_path):
    config = Path(__file__).parents[4] / "configs" / "imputed_insurance.toml"
    assert run_config(config, tmp_path, False)
    table = pd.read_csv(tmp_path / "insurance" / "estimates.csv", index_col="term")
    for term, truth in {"phi": 0.6, "psi": 0.1, "var_measurement": (0.15 / 0.85) ** 2}.items():
        assert abs(table.loc[term, "estimate"] - truth) < 3 * table.loc[term, "se"]


@pytest.mark.parametrize("outcome", ["log10(ndur)", "ndur"])
def test_consumption_on_another_scale_than_income_is_refused(outcome):
    with pytest.raises(sj.DataError, match="would not be elasticities"):
        insure(first_stage(outcome=outcome))


def test_few_clusters_widen_intervals_by_students_t():
    for by in (None, "college"):
        fit = as_column(
            np.log(PANEL["food"]), PANEL.assign(psu=PANEL["id"] % 8), cluster="psu", by=by
        )
        margins = (fit.conf_int()["upper"] - fit.params) / fit.bse
        np.testing.assert_allclose(margins.dropna(), stats.t.ppf(0.975, 7))


def test_a_table_counts_the_donor_behind_the_consumption(rrp):
    assert insure(rrp)._footer()["Donor observations"] == len(DONOR)
    assert "Donor observations" in str(sj.table([insure(rrp, by="college")]))
