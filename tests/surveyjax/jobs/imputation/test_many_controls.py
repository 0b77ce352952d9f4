"""Hundreds of controls: integrating their coefficients out changes nothing in the posterior."""

import jax
import numpy as np
import pytest

import surveyjax as sj
from jaxmodels.imputation import coefficients
from jaxmodels.imputation.posterior import collapsed_logposterior
from samplers.curvature import Surface
from samplers.hardware import QUICK_COMPILE, compute_on
from samplers.target import Layout, Target
from surveyjax.jobs.imputation import many_controls
from tests.lowering import assert_gpu_ready, spy_on
from tests.studies.imputation import designs
from tests.studies.imputation.designs import with_areas

CONTROLS = "size + C(area)"
MODELS = {
    "weighted": {
        "donor_weights": "weight",
        "recipient_weights": "weight",
        "proxy_noise_ratio": 1.2,
    },
    "two proxies, a gap": {"proxies": "log(food) + log(fuel)", "survey_gap": "proxy"},
    "an instrument, a tight prior": {
        "outcome_instruments": "log(fuel)",
        "priors": {"coefficient_sd": 0.2},
    },
    "measured in the recipient": {"recipient_outcome": "log(ndur)", "outcome_error": 0.1},
}


def surveys_with(levels, rows):
    donor, recipient, model = designs.two_surveys(0, rows=rows)
    return *with_areas([donor, recipient], levels), model | {"controls": CONTROLS}


def problem_of(options, monkeypatch):
    """A small problem whose recipient lacks one of the donor's areas."""
    donor, recipient, model = surveys_with(4, (300, 400))
    seen = []

    def stop(logdensity, position, *, data, **_):
        seen.extend([data, position["globals"]])
        raise InterruptedError

    monkeypatch.setattr(many_controls, "MOST_COEFFICIENTS", 0)
    monkeypatch.setattr(many_controls, "sample", stop)
    with pytest.raises(InterruptedError):
        sj.impute(donor, recipient.query("area != 2"), **model | options)
    return seen


@pytest.mark.parametrize("model", MODELS)
def test_the_marginal_and_the_conditional_are_those_of_the_whole_posterior(model, monkeypatch):
    """The whole posterior is quadratic in the coefficients, so its Hessian gives both exactly."""
    problem, start = problem_of(MODELS[model], monkeypatch)
    assert many_controls.decouples(problem, start)
    layout, rng = Layout.of({"globals": start}), np.random.default_rng(0)
    marks = {
        name: np.full(np.shape(start[name]), name in coefficients.COEFFICIENTS) for name in start
    }
    linear = layout.flatten({"globals": marks}) > 0
    marginal = jax.jit(coefficients.marginal_logposterior, compiler_options=QUICK_COMPILE)
    gaps = []
    with compute_on():
        surface = Surface(Target(collapsed_logposterior, layout), problem, layout.size)
        completion = many_controls.Completion(problem, start)
        for _ in range(3):
            x = layout.flatten({"globals": start}) + rng.normal(0, 0.1, layout.size)
            covariance = np.linalg.inv(surface.precision_rows(x, len(x))[linear][:, linear])
            x[linear] += covariance @ surface.value_and_gradient(x)[1][linear]
            integral = surface.value(x) + np.linalg.slogdet(covariance)[1] / 2
            others = completion.layout.unflatten(x[~linear])
            gaps.append(integral - float(marginal(others, completion.rotated)))
            centre, found = completion.of_normal(x[~linear], 1e-18 * np.eye(sum(~linear)))
            np.testing.assert_allclose(centre, x, atol=1e-9)
            np.testing.assert_allclose(found[linear][:, linear], covariance, atol=1e-11)
    assert np.ptp(gaps) < 1e-8


def test_coefficients_are_drawn_by_chain_and_number_and_would_be_on_a_gpu(monkeypatch):
    problem, start = problem_of(MODELS["weighted"], monkeypatch)
    calls = spy_on(monkeypatch, many_controls, "_complete")
    with compute_on():
        completion = many_controls.Completion(problem, start)

        def drawn(chains, draws, seed):
            others = {
                name: np.broadcast_to(value, (chains, draws, *np.shape(value)))
                for name, value in completion.others.items()
            }
            return completion.of_chains(others, seed).free

        many = drawn(3, 300, 0)
        np.testing.assert_allclose(drawn(2, 10, 0), many[:2, :10], atol=1e-12)
        assert len(np.unique([many[..., 0], drawn(3, 300, 1)[..., 0]])) == 1800
    monkeypatch.undo()
    assert_gpu_ready(many_controls._complete, *calls[0])


@pytest.mark.slow
@pytest.mark.parametrize("integrated", [True, False])
def test_regress_agrees_with_the_closed_form(integrated, monkeypatch):
    """With one proxy, the slope and its sandwich are those of `two_sample`."""
    donor, recipient, model = surveys_with(100, (1500, 2000))
    if not integrated:
        monkeypatch.setattr(many_controls, "decouples", lambda *_: False)
    fit, exact = sj.impute(donor, recipient, **model), sj.two_sample(donor, recipient, **model)
    assert fit.converged
    found = fit.regress(f"log(income) + {CONTROLS}")
    errors = exact.bse[found.params.index]
    np.testing.assert_allclose(
        found.params / errors, exact.params[errors.index] / errors, atol=0.15
    )
    np.testing.assert_allclose(found.bse, errors, rtol=0.03)
    assert fit.bse["recipient:log(income)"] == pytest.approx(errors["log(income)"], rel=0.1)
