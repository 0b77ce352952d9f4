import re

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import surveyjax as sj
from samplers import runner
from tests.lowering import assert_gpu_ready, spy_on
from tests.studies.imputation import cex_split, coverage, designs

BOTH = {"proxies": "log(food) + log(fuel)"}


def assert_near(fit, truth):
    truth = pd.Series(truth)
    assert ((fit.params[truth.index] - truth) / fit.bse[truth.index]).abs().max() < 3.5


def assert_same_posterior(one, other):
    error = np.hypot(one.diagnostics["mcse"], other.diagnostics["mcse"])
    assert ((one.params - other.params) / error).abs().max() < 4.5
    effective = min(one.diagnostics["ess_tail"].min(), other.diagnostics["ess_tail"].min())
    np.testing.assert_allclose(one.bse, other.bse, rtol=4.5 / np.sqrt(effective))
    np.testing.assert_allclose(one.imputed, other.imputed, atol=0.01)


def test_the_posterior_sits_on_the_closed_form_maximum_likelihood(fit, surveys):
    donor, recipient, _ = surveys
    demand = smf.ols("np.log(food) ~ np.log(ndur) + size", donor).fit()
    reduced = smf.ols("np.log(food) ~ np.log(income) + size", recipient).fit()
    gamma = demand.params["np.log(ndur)"]
    expected = pd.Series(
        {
            "log(food):log(ndur)": gamma,
            "log(food):Intercept": demand.params["Intercept"],
            "log(food):size": demand.params["size"],
            "recipient:log(income)": reduced.params["np.log(income)"] / gamma,
            "recipient:size": (reduced.params["size"] - demand.params["size"]) / gamma,
            "donor:size": smf.ols("np.log(ndur) ~ size", donor).fit().params["size"],
            "sd:log(food)": demand.scale**0.5,
            "sd:recipient": (reduced.scale - demand.scale) ** 0.5 / gamma,
        }
    )
    assert ((fit.params - expected) / fit.bse).abs().max() < 0.15
    assert fit.bse["log(food):log(ndur)"] == pytest.approx(demand.bse["np.log(ndur)"], rel=0.08)
    assert fit.diagnostics["r_hat"].max() <= 1.01
    assert fit.diagnostics["ess_bulk"].min() >= 1000


@pytest.fixture(scope="module")
def holed():
    """Weighted surveys with two proxies, each missing in a fifth of the rows."""
    donor, recipient, model = designs.two_surveys(1, "weights", rows=(400, 500))
    rng = np.random.default_rng(0)
    for frame in (donor, recipient):
        for proxy in ("food", "fuel"):
            frame[proxy] = frame[proxy].mask(rng.random(len(frame)) < 0.2)
    return donor, recipient, model | BOTH


def test_several_proxies_with_holes_recover_the_truth(holed):
    donor, recipient, model = holed
    fit = sj.impute(donor, recipient, **model)
    correlation = 0.1 / np.hypot(0.1, 0.3)
    slopes = {"log(food):log(ndur)": designs.GAMMA, "log(fuel):log(ndur)": 0.5}
    assert_near(fit, slopes | {"corr:log(food),log(fuel)": correlation, "sd:log(food)": 0.24})
    assert_near(fit.regress("log(income) + size"), {"log(income)": designs.INCOME_SLOPE})
    gamma, sds = fit.params[list(slopes)], fit.params[["sd:log(food)", "sd:log(fuel)"]].to_numpy()
    noise = np.outer(sds, sds) * np.where(np.eye(2), 1, fit.params["corr:log(food),log(fuel)"])
    patterns = [recipient["food"].notna(), recipient["fuel"].notna()]
    for seen, found in fit.imputed["sd"].groupby(patterns).mean().items():
        used = gamma.to_numpy()[list(seen)]
        information = used @ np.linalg.solve(noise[np.ix_(seen, seen)], used)
        given_parameters = (fit.params["sd:recipient"] ** -2 + information) ** -0.5
        assert found == pytest.approx(given_parameters, rel=0.02)
    assert fit.nobs == 500
    assert "rows have no proxy" in fit.summary()


@pytest.mark.slow
def test_the_joint_path_agrees_with_the_collapsed_under_weights_and_holes(holed):
    donor, recipient, model = holed
    joint = sj.impute(donor, recipient, **model, path="joint")
    assert re.search("joint path, (gimala|hmc), standardised", joint.summary())
    assert_same_posterior(joint, sj.impute(donor, recipient, **model))


@pytest.fixture(scope="module")
def paper():
    donor, recipient, _ = designs.two_surveys(2, rows=(40, 50))
    model = designs.MODEL | {"model": "smith-tonetti", "regressors": None}
    model |= {"priors": {"recipient_mean_ratio": 1.0}, "donor": donor, "recipient": recipient}
    return model, sj.impute(**model)


@pytest.mark.filterwarnings("ignore::surveyjax.ComparabilityWarning")
@pytest.mark.parametrize(
    ("sampler", "preconditioner", "thin"),
    [("mala", "standardised", 20), ("rwmh", "arrowhead", 400)],
)
@pytest.mark.slow
def test_the_papers_model_agrees_across_paths(paper, sampler, preconditioner, thin):
    model, collapsed = paper
    options = {"sampler": sampler, "preconditioner": preconditioner, "thin": thin}
    joint = sj.impute(**model, path="joint", target_ess=400, target_r_hat=1.02, **options)
    assert_same_posterior(joint, collapsed)


@pytest.mark.filterwarnings("ignore::surveyjax.ComparabilityWarning")
@pytest.mark.slow
def test_the_papers_diagonal_mala_runs_on_any_device_and_admits_failure(paper, monkeypatch):
    calls = spy_on(monkeypatch, runner, "run_chunk", most=1)
    options = {"sampler": "mala", "preconditioner": "diagonal", "thin": 1, "max_draws": 200}
    with pytest.warns(sj.ConvergenceWarning):
        fit = sj.impute(**paper[0], path="joint", **options)
    monkeypatch.undo()
    assert fit.acceptance_rate == pytest.approx(0.574, abs=0.12)
    assert fit.summary().startswith("NOT CONVERGED")
    assert_gpu_ready(runner.run_chunk, *calls[0])


def test_the_papers_simulation_is_reproduced():
    surveys = sj.simulate_surveys(design="smith-tonetti")
    model = {"outcome": "log(ndur)", "proxies": "log(food)", "controls": surveys.controls}
    fit = sj.impute(surveys.donor, surveys.recipient, **model, model="smith-tonetti")
    assert fit.converged
    assert len(fit.params) == 27
    # The paper's Tables 1 to 5.
    assert fit.imputed["sd"].mean() == pytest.approx(0.244, abs=0.004)
    assert np.sqrt(np.mean((fit.imputed["mean"] - surveys.truth) ** 2)) == pytest.approx(
        0.239, abs=0.006
    )
    assert fit.params["log(food):log(ndur)"] == pytest.approx(0.820, abs=0.015)
    assert fit.donor_imputed["sd"].mean() == pytest.approx(0.0375, abs=0.012)
    with pytest.warns(sj.AttenuationWarning, match="paper's model"):
        fit.regress("age")


def test_the_papers_prior_is_doubted_where_it_does_not_fit(paper):
    with pytest.warns(sj.SurveyWarning) as caught:
        sj.impute(**paper[0] | {"priors": None})
    assert sj.PriorWarning in [warning.category for warning in caught]


@pytest.mark.parametrize("design", ["weights", "heteroskedastic", "panel"])
@pytest.mark.filterwarnings("ignore::surveyjax.MisfitWarning")  # in a few of the 40 surveys
@pytest.mark.slow
def test_intervals_cover(design):
    """A quick look that catches gross errors; the full study is in the benchmarks."""
    covered = pd.DataFrame([coverage.replicate(seed, design) for seed in range(40)])
    assert covered.mean(axis=None) > 0.95 - 3 * np.sqrt(0.95 * 0.05 / 100)


def test_the_slopes_error_is_the_delta_method_on_two_clustered_regressions():
    donor, recipient, model = designs.two_surveys(3, "panel")
    for frame in (donor, recipient):
        frame["weight"] = np.exp(0.5 * np.sin(np.arange(len(frame))))
    fit = sj.impute(donor, recipient, **model, donor_weights="weight", recipient_weights="weight")
    demand = smf.wls("np.log(food) ~ np.log(ndur) + size", donor, weights=donor["weight"]).fit(
        cov_type="HC1"
    )
    reduced = smf.wls(
        "np.log(food) ~ np.log(income) + size", recipient, weights=recipient["weight"]
    ).fit(cov_type="cluster", cov_kwds={"groups": recipient["family"]})
    gamma, effect = demand.params.iloc[1], reduced.params.iloc[1]
    expected = np.hypot(reduced.bse.iloc[1], demand.bse.iloc[1] * effect / gamma) / gamma
    assert fit.regress("log(income) + size").bse["log(income)"] == pytest.approx(expected, rel=0.01)


def test_a_gap_read_as_the_questionnaires_leaves_the_outcome_at_the_donors_level(surveys):
    donor, recipient, model = surveys
    recipient["food"] *= 1.3
    real = sj.impute(donor, recipient, **model)
    artefact = sj.impute(donor, recipient, **model, survey_gap="proxy")
    assert real.gap["gap"].item() == pytest.approx(np.log(1.3), abs=3.5 * real.gap["se"].item())
    assert real.imputed["mean"].mean() == pytest.approx(9 + np.log(1.3) / 0.8, abs=0.05)
    assert_near(artefact, {"gap[log(food)]:Intercept": np.log(1.3), "recipient:log(income)": 0.25})

    # The mean is then the donor's regression at the recipient's controls, with that error.
    regression = smf.ols("np.log(ndur) ~ size", donor).fit(cov_type="HC1")
    at_mean = regression.t_test([1, recipient["size"].mean()])
    spread = regression.predict(recipient).std() / np.sqrt(len(recipient))
    mean = artefact.inequality().loc["mean"]
    assert mean["estimate"] == pytest.approx(at_mean.effect.item(), abs=0.003)
    error = (mean["upper"] - mean["lower"]) / 2 / 1.96
    assert error == pytest.approx(np.hypot(at_mean.sd.item(), spread), rel=0.03)


def test_the_noise_ratio_restores_the_spread_of_a_noisier_recipient():
    donor, recipient, model = designs.two_surveys(4, rows=(20_000, 20_000))
    extra = designs.NOISE_SD * np.sqrt(1.5**2 - 1)
    recipient["food"] *= np.exp(np.random.default_rng(0).normal(0, extra, 20_000))
    assert sj.impute(donor, recipient, **model).draws(2).std().min() > 1.2 * designs.SD
    corrected = sj.impute(donor, recipient, **model, proxy_noise_ratio=1.5)
    assert corrected.draws(5).std().mean() == pytest.approx(designs.SD, rel=0.03)


@pytest.mark.slow
def test_a_known_error_in_the_outcome_is_corrected_for():
    donor, recipient, model = designs.two_surveys(5, rows=(5000, 1800))
    true = np.log(donor["ndur"])
    donor["ndur"] *= np.exp(np.random.default_rng(0).normal(0, 0.2, 5000))
    assert sj.impute(donor, recipient, **model).params["log(food):log(ndur)"] < 0.7
    fit = sj.impute(donor, recipient, **model, outcome_error=0.2)
    assert_near(fit, {"log(food):log(ndur)": designs.GAMMA})
    errors = (fit.donor_imputed["mean"] - true) / fit.donor_imputed["sd"]
    assert errors.std() == pytest.approx(1, abs=0.05)


def test_a_second_fit_compiles_nothing_and_lowers_for_cuda(surveys, monkeypatch):
    sj.impute(*surveys[:2], **surveys[2])
    donor, recipient, model = designs.two_surveys(6, "weights", rows=(700, 900))
    events = []

    def listen(event, seconds, **details):
        events.append(event)

    calls = spy_on(monkeypatch, runner, "run_chunk", most=1)
    jax.monitoring.register_event_duration_secs_listener(listen)
    sj.impute(donor, recipient, **model, seed=9, proxy_noise_ratio=1.1)
    jax.monitoring.unregister_event_duration_listener(listen)
    monkeypatch.undo()
    assert events == []
    assert_gpu_ready(runner.run_chunk, *calls[0])


@pytest.mark.slow
def test_the_cex_split_test(shared_data):
    cex = cex_split.households(shared_data / "cex-1980-1992/households.csv")
    assert len(cex) == 14_404
    with pytest.warns(sj.MisfitWarning, match="the distribution's shape"):
        found = pd.DataFrame([cex_split.one_split(cex, seed) for seed in range(4)]).mean()
    assert found["Converged"] == 1
    assert 0.88 < found["Coverage of 90% intervals"] < 0.92
    assert found["RMSE of the posterior mean"] < 0.230
    assert found["SD of the draws ÷ true SD"] == pytest.approx(1, abs=0.05)
    assert found["Gini, from the draws"] == pytest.approx(found["Gini, true"], abs=0.015)
