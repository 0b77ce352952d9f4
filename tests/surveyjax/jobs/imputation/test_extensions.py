import dataclasses
import inspect
import re
from unittest import mock

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from linearmodels import IV2SLS

import surveyjax as sj
from samplers import runner
from surveyjax.io.saved.schema import SCHEMA
from surveyjax.jobs.imputation import api, fitting
from surveyjax.jobs.imputation.extensions.base import Extension
from tests.lowering import assert_gpu_ready, spy_on
from tests.studies.imputation import cex_split, designs, richer_designs
from tests.studies.imputation.richer_designs import SLOPE, simulate

SHORT = {"target_ess": 150, "target_r_hat": 1.06, "max_draws": 300}


def assert_recovers(fit, design):
    """The parameters, the slope, each household's value and the spread, within their errors."""
    truth = design.parameters
    assert ((fit.params[truth.index] - truth) / fit.bse[truth.index]).abs().max() < 3.5
    slope = fit.regress("log(income) + size").table().loc["log(income)"]
    assert slope["estimate"] == pytest.approx(designs.INCOME_SLOPE, abs=3.5 * slope["se"])
    # Least squares is about as efficient as the model, but in a panel, whose errors persist.
    most = 2.5 if "id" in design.arguments else 1.45
    assert 0.55 < slope["se"] / fit.bse["recipient:log(income)"] < most
    mean, sd = fit.imputed.to_numpy().T
    for guess, variance in ((mean, 1), (fit.draws(1)["draw_1"], 2)):
        errors = (guess - design.outcome)[sd > 0] / sd[sd > 0]
        assert errors.std() == pytest.approx(variance**0.5, rel=0.12)
    spread = fit.inequality(draws=50, alpha=0.002).loc["sd"]
    assert spread["lower"] < design.outcome.std() < spread["upper"]
    assert spread["upper"] / spread["estimate"] - 1 < 7 / np.sqrt(fit.nobs)


def assert_same_when_loaded(fit, path):
    fit.save(path / "fit.nc")
    loaded = sj.load(path / "fit.nc")
    assert loaded.summary() == fit.summary()
    pd.testing.assert_frame_equal(loaded.draws(2), fit.draws(2))
    formula = "log(income) + size"
    pd.testing.assert_frame_equal(loaded.regress(formula).table(), fit.regress(formula).table())
    return loaded


GROUPS = "slopes", "reporting", "noise", "spread"


@pytest.mark.slow
def test_slopes_and_errors_by_group():
    design = simulate(0, *GROUPS)
    fit = sj.impute(**design.arguments)
    assert re.search("collapsed path, (gimala|hmc), dense", fit.summary())
    assert_recovers(fit, design)
    by_region = fit.inequality(by="region", draws=50).xs("sd", level="statistic")
    truth = pd.Series(design.outcome).groupby(design.arguments["recipient"]["region"]).std()
    assert (by_region["estimate"] - truth).abs().max() < 0.05


@pytest.mark.slow
def test_extensions_that_the_data_do_not_need_leave_the_baseline():
    plain = simulate(1, rows=(6000, 6000)).arguments
    baseline, fit = sj.impute(**plain), sj.impute(**simulate(1, *GROUPS).arguments | plain)
    assert (fit.imputed - baseline.imputed).abs().mean().max() < 0.015
    for name in (f"{SLOPE}:C(region)[T.south]", "log(food):band=rich"):
        assert abs(fit.params[name]) < 3.5 * fit.bse[name]
    off = sj.impute(
        **plain | {"donor": [plain["donor"]], "outcome": ["log(ndur)"], "top_coded": {}}
    )
    pd.testing.assert_frame_equal(off.imputed, baseline.imputed)


def test_a_limit_that_no_row_reaches_censors_nothing(surveys):
    donor, recipient, model = surveys
    fit = sj.impute(donor, recipient, **model, top_coded={"food": 1e9})
    pd.testing.assert_frame_equal(fit.imputed, sj.impute(donor, recipient, **model).imputed)


@pytest.mark.slow
def test_instruments_two_measures_two_donors_and_an_estimated_noise_ratio(tmp_path):
    design = simulate(2, "instruments", "diary", "donors", "noisy waves", "noise ratio")
    first, second = design.arguments["donor"]
    second = second.drop(columns="ndur")  # a diary survey
    fit = sj.impute(**design.arguments | {"donor": [first, second]})
    assert_recovers(fit, design)
    assert fit.dropped.to_dict() == {
        "donor: no measure of the outcome": second["diary"].isna().sum()
    }
    assert fit.donor_imputed.loc["2", "mean"].notna().equals(second["diary"].notna())
    assert_same_when_loaded(fit, tmp_path)


@pytest.mark.slow
def test_an_instrument_gives_two_stage_least_squares_on_the_cex(shared_data):
    cex = cex_split.households(shared_data / "cex-1980-1992/households.csv")
    found = pd.DataFrame([cex_split.with_instrument(cex, seed) for seed in range(4)])
    # Half of the rows in each split; the standard errors of one are 0.016 and 0.01.
    assert found["γ"].mean() == pytest.approx(0.898, abs=0.02)
    assert found["Slope on log income"].mean() == pytest.approx(0.327, abs=0.012)
    donor = cex.sample(frac=1, random_state=0).iloc[: len(cex) // 2]
    formula = f"np.log(food) ~ 1 + {cex_split.CONTROLS} + [np.log(ndur) ~ np.log(income_at)]"
    peer = IV2SLS.from_formula(formula, donor).fit().params["np.log(ndur)"]
    assert found["γ"][0] == pytest.approx(peer, abs=0.003)


@pytest.mark.slow
def test_a_panel_with_gaps_measured_waves_and_a_continuous_slope(tmp_path, monkeypatch):
    design = simulate(3, "random walk", "measured waves", "continuous slopes", rows=(800, 1200))
    calls = spy_on(monkeypatch, runner, "run_chunk", most=1)
    fit = sj.impute(**design.arguments, **SHORT)
    monkeypatch.undo()
    assert_gpu_ready(runner.run_chunk, *calls[0])
    assert "collapsed path, by a Kalman filter" in " ".join(fit.summary().split())
    assert_recovers(fit, design)
    recipient = design.arguments["recipient"]
    measured = recipient["later"].notna()
    np.testing.assert_allclose(fit.draws(2)[measured].T, [np.log(recipient["later"][measured])] * 2)
    assert (fit.imputed["sd"] == 0).equals(measured)

    alone = sj.impute(
        **{key: design.arguments[key] for key in (*designs.MODEL, "donor", "recipient")}
    )
    errors = [(each.imputed["mean"] - design.outcome)[~measured].std() for each in (fit, alone)]
    assert errors[0] < 0.8 * errors[1]
    assert fit.check_proxies(60)["p"].min() > 2 / 61
    with pytest.raises(sj.DataError, match="each cluster must hold whole households"):
        fit.regress("log(income)", cluster=False)
    assert_same_when_loaded(fit, tmp_path)


def test_the_default_warm_up_suffices_where_no_mode_describes_the_posterior():
    from samplers.learning import LEAST_WARMUP
    from surveyjax.jobs.imputation.sampling import WARMUP

    assert min(WARMUP["collapsed"].values()) >= LEAST_WARMUP


def engel(parameters, outcome, controls):
    bend = jnp.tanh(parameters["bend"]) * (outcome - designs.MEAN) ** 2
    return (parameters["slope"] + parameters["by_size"] * controls["size"]) * outcome + bend


@pytest.mark.slow
def test_a_users_demand_with_censoring_and_heavy_tails(tmp_path, monkeypatch):
    design = simulate(4, "quadratic", "top-coded", "student", rows=(500, 400))
    truth = design.parameters.drop("demand:curvature")
    truth["demand:slope"], truth["demand:by_size"] = designs.GAMMA, 0.0
    truth["demand:bend"] = np.arctanh(richer_designs.CURVATURE)
    own = {"demand": engel, "demand_start": {"slope": 1.0, "bend": 0.0, "by_size": 0.0}}
    calls = spy_on(monkeypatch, runner, "run_chunk", most=1)
    fit = sj.impute(**design.arguments | own, target_ess=60, target_r_hat=1.1, max_draws=150)
    monkeypatch.undo()
    assert_gpu_ready(runner.run_chunk, *calls[0])
    assert "collapsed path, by quadrature" in fit.summary()
    assert_recovers(fit, design._replace(parameters=truth))
    assert fit.draws(501).notna().all(axis=None)
    loaded = assert_same_when_loaded(fit, tmp_path)
    pd.testing.assert_frame_equal(loaded.inequality(draws=20), fit.inequality(draws=20))
    with pytest.raises(sj.DataError, match="500 draws of them are kept"):
        loaded.draws(501)
    with pytest.raises(sj.DataError, match="a saved fit holds no code"):
        loaded.check_proxies()


def test_a_zero_is_censored_below_the_smallest_positive_value():
    from surveyjax.data.survey import Survey
    from surveyjax.data.two_surveys import Roles
    from surveyjax.jobs.imputation.extensions.censoring import Censoring
    from surveyjax.log import Log

    frame, log = pd.DataFrame({"food": [0, 5, 20, np.nan, 9999, 99999]}), Log()
    roles = Roles.of(["ndur"], "log(food)", None, None)
    censoring = Censoring(bottom_coded={"food": 0}, top_coded={"food": {"donor": 9999}})
    for survey, top in (("donor", 9999), ("recipient", 99999)):
        clipped = censoring.recode(Survey(frame, survey, log), roles).frame
        np.testing.assert_allclose(clipped["food"], [5, 5, 20, np.nan, 9999, top])
    assert "less than its smallest positive value, 5" in log.notes[0]
    assert frame["food"][0] == 0


def constant_too(parameters, outcome, controls):
    return parameters["level"] + parameters["slope"] * outcome


def hump(parameters, outcome, controls):
    return parameters["height"] * (outcome - 9) ** 2


BOTH = "log(food) + log(fuel)"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outcome_error": "estimate"}, "one measure cannot separate its error"),
        ({"reporting_error_by": "income"}, "needs that column in the donor too"),
        ({"noise_by": "only_here"}, "only_here=c, which the donor lacks"),
        ({"noise_by": "rare"}, "only 3 usable rows with rare=True"),
        ({"spread_by": "nothing"}, "no column 'nothing'"),
        ({"outcome_instruments": "I(2 * size)"}, "identifies nothing"),
        ({"outcome_instruments": "log(food)"}, "both proxies and outcome_instruments"),
        ({"outcome_instruments": "C(0 * size)"}, "is constant"),
        ({"slopes_by": "C(0 * size)"}, "is constant"),
        ({"slopes_by": "log(ndur)"}, "both outcome and slopes_by"),
        ({"outcome": ["log(ndur)", "log(ndur)"]}, "different measures"),
        ({"id": "family"}, "id needs time"),
        ({"id": "family", "time": "year"}, "only 0 households have log.food. in 3 waves"),
        ({"id": "region", "time": "year", "recipient_cluster": "family"}, "appears twice"),
        ({"id": "family", "time": "year", "dynamics": "arma"}, "dynamics must be one of"),
        ({"recipient_outcome_error": 0.1}, "needs recipient_outcome"),
        ({"top_coded": {"ndur": 1e4}}, "'ndur' is not one"),
        ({"top_coded": {"food": 1}}, "every value of 'food' is censored"),
        ({"top_coded": {"food": {"psid": 1}}}, 'keys "donor" and "recipient"'),
        ({"top_coded": {"food": 3e3}, "proxies": "I(1 / food)"}, "must rise with its column"),
        ({"top_coded": {"food": 3e3, "fuel": 1e4}, "proxies": BOTH}, "proxy_correlation=False"),
        ({"proxy_correlation": False}, "needs several proxies"),
        ({"proxy_errors": "student", "path": "joint", "preconditioner": "diagonal"}, "must be"),
        ({"shape": "skewed"}, "shape must be one of"),
        ({"shape": "flexible", "proxy_errors": "student"}, "heavy tails of its own"),
        ({"shape": "flexible", "path": "joint"}, "has no joint path"),
        ({"precision": "float32"}, "is for the joint path"),
        ({"demand": "cubic"}, 'must be "quadratic" or a function'),
        ({"demand": constant_too}, "needs demand_start"),
        ({"demand": constant_too, "demand_start": {"slope": 1}}, "failed on one household"),
        ({"demand": constant_too, "demand_start": {"slope": 1, "level": 0}}, "parameter level"),
        ({"demand": hump, "demand_start": {"height": 1}}, "turns back"),
        ({"demand": lambda p, c, d: p["a"] * d["sise"], "demand_start": {"a": 1}}, "mean 'size'"),
        ({"model": "smith-tonetti", "regressors": None, "noise_by": "band"}, "cannot use noise_by"),
    ],
)
def test_what_the_data_cannot_identify_is_refused(options, message):
    arguments = simulate(5, rows=(400, 400)).arguments
    for frame, levels in ((arguments["donor"], "ab"), (arguments["recipient"], "ac")):
        frame["only_here"], frame["rare"] = np.resize(list(levels), 400), frame.index < 3
    with pytest.raises(sj.DataError, match=message):
        sj.impute(**arguments | options)


@pytest.mark.parametrize(
    ("options", "warning", "message"),
    [
        ({"outcome_instruments": "wage"}, sj.WeakProxyWarning, "instruments' F"),
        ({"recipient_outcome": "log(rough)"}, sj.ComparabilityWarning, "not the donor's measure"),
        (
            {"recipient_outcome": "log(rough)", "survey_gap": "proxy"},
            sj.DataError,
            "out of line with the measured",
        ),
    ],
)
def test_doubts_are_raised(options, warning, message):
    with pytest.raises(warning, match=message):
        sj.impute(**simulate(5).arguments | options)


@pytest.mark.parametrize(
    "options",
    [
        {"outcome_instruments": "food"},
        {"slopes_by": "I(food > 3000)"},
        {"reporting_error_by": "food"},
        {"noise_by": "ndur"},
        {"spread_by": "food"},
        {"recipient_outcome": "food"},
        {"recipient_outcome": "income"},
    ],
)
def test_a_proxy_or_a_measure_has_no_second_role(options):
    with pytest.raises(sj.DataError, match="only one of these roles"):
        sj.impute(**simulate(5).arguments | options)


def prepared(**arguments):
    """What `impute` makes of its tables, before any fit."""
    stopped = mock.patch.object(fitting, "build", side_effect=InterruptedError)
    with stopped as build, pytest.raises(InterruptedError):
        sj.impute(**arguments)
    return build.call_args.args[1]


def test_groups_in_several_donors():
    arguments = simulate(5, "donors").arguments
    first, second = arguments["donor"]
    recipient = arguments["recipient"].assign(wage=arguments["recipient"]["income"])
    donors = [first.assign(weight=1000), second.assign(weight=1, wage=second["wage"] + 1)]
    found = prepared(
        **arguments | {"donor": donors, "recipient": recipient},
        noise_by="wage",
        donor_weights="weight",
    )
    in_second = found.groups["noise_by"].donor.codes[found.opened.source == 1]
    assert np.bincount(in_second).tolist() == [120] * 5
    arguments |= {"spread_by": "region"}
    found = prepared(**arguments | {"donor": [first, second.drop(columns="region")]})
    assert found.groups["spread_by"].donor is None
    with pytest.raises(sj.DataError, match="are just the donors"):
        sj.impute(**arguments | {"donor": [first.assign(region="a"), second.assign(region="b")]})
    with pytest.raises(sj.DataError, match="takes one column"):
        sj.impute(**arguments, noise_by=["region", "band"])


def test_a_declared_error_is_not_taken_for_a_failure_of_exclusion():
    arguments = simulate(5, "instruments", rows=(10_000, 500)).arguments
    donor = arguments["donor"].assign(income=np.exp(arguments["donor"]["wage"]))
    arguments |= {"donor": donor, "outcome_instruments": None}
    prepared(**arguments, outcome_error=0.2)
    with pytest.raises(sj.ExclusionWarning):
        sj.impute(**arguments)


def test_slope_by_is_another_name_for_slopes_by():
    arguments = simulate(5).arguments
    for both in ({}, {"slopes_by": "C(region)"}):
        controls = prepared(**arguments, slope_by="C(region)", **both).surveys.donor.controls
        assert "C(region)[T.south]" in controls.names
    with pytest.raises(sj.DataError, match="slopes_by and slope_by are one option"):
        sj.impute(**arguments, slopes_by="size", slope_by="C(region)")


@pytest.mark.parametrize(
    ("features", "given_up"),
    [
        (("reporting", "spread", "donors"), set()),
        (("slopes", "noise"), {"common_slope", "equal_noise"}),
        (("diary", "top-coded"), {"one_measure", "uncensored"}),
        (("instruments", "student"), {"one_measure", "proxies_alone", "gaussian"}),
        (("measured waves",), {"proxies_alone", "testable_in_donor"}),
        (("ar1",), {"testable_in_donor"}),
        (("quadratic",), {"gaussian", "common_slope", "invertible"}),
    ],
)
def test_a_model_keeps_the_assumptions_that_all_its_extensions_keep(features, given_up):
    assumptions = prepared(**simulate(5, *features).arguments).assumptions
    assert {name for name, holds in assumptions._asdict().items() if not holds} == given_up


def test_every_extension_can_be_saved_and_names_options_of_impute():
    declared = {record.where: record for record in SCHEMA.values()}
    options = {*inspect.signature(sj.impute).parameters, "count"}
    used = [each for each in vars(api).values() if isinstance(each, type)]
    for extension in (each for each in used if issubclass(each, Extension)):
        fields = [field.name for field in dataclasses.fields(extension)]
        assert list(declared[f"{extension.__module__}:{extension.__name__}"].fields) == fields
        assert set(fields) <= options
