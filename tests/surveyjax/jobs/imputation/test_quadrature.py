"""Models that are not Gaussian, on the collapsed path."""

import numpy as np
import pandas as pd
import pytest

import surveyjax as sj
from samplers import devices
from surveyjax.jobs.imputation import fitting, latent, quadrature
from tests.lowering import assert_gpu_ready, spy_on
from tests.studies.imputation.richer_designs import simulate
from tests.surveyjax.jobs.imputation.test_extensions import assert_recovers, assert_same_when_loaded

BRIEF = {"target_ess": 300, "target_r_hat": 1.05, "chains": 2}
SHORTER = {"target_ess": 100, "target_r_hat": 1.1, "warmup": 80, "max_draws": 200}


@pytest.mark.slow
def test_quadrature_agrees_with_the_joint_path():
    arguments = simulate(6, "quadratic", "student", rows=(300, 300)).arguments | BRIEF
    ours, joint = sj.impute(**arguments), sj.impute(**arguments, path="joint")
    assert "by quadrature" in ours.summary()
    assert "joint path" in joint.summary()
    error = np.hypot(ours.diagnostics["mcse"], joint.diagnostics["mcse"])
    assert ((ours.params - joint.params).abs() / error).max() < 3.5
    assert np.log(ours.bse / joint.bse).drop("df:noise").abs().max() < 3.5 / np.sqrt(300)
    gaps = (ours.imputed - joint.imputed).div(ours.imputed["sd"], axis=0)
    assert gaps.std().max() < 2 / np.sqrt(300)
    assert gaps.mean().abs().max() < 0.03
    tables = [fit.inequality(draws=200) for fit in (ours, joint)]
    assert ((tables[0]["estimate"] - tables[1]["estimate"]) / tables[0]["se"]).abs().max() < 0.35
    np.testing.assert_allclose(tables[0]["se"], tables[1]["se"], rtol=0.15)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::surveyjax.PriorWarning")
def test_the_flexible_model_recovers_its_truth_under_a_design(tmp_path, monkeypatch):
    design = simulate(7, "flexible", rows=(1000, 1000))
    recipient = design.arguments["recipient"]
    recipient["weight"], recipient["area"] = 2 + recipient.index % 2, recipient.index // 5
    sampled = sj.Design(weights="weight", strata="region", cluster="area")
    recipient["region"] = recipient["area"] % 2
    fit = sj.impute(**design.arguments, recipient_design=sampled, **BRIEF | SHORTER)
    assert_recovers(fit, design)
    assert fit.params.filter(like="[bend").size == 3
    slope = fit.sensitivity(direct=0.0)["estimate"].item()
    assert slope == pytest.approx(fit.regress("size + log(income)").params["log(income)"])
    assert fit.check_proxies(60)["p"].min() > 2 / 61
    draws = fit.draws(20)
    ranks = draws.lt(design.outcome, axis=0).sum(axis=1)
    assert np.mean(ranks.isin([0, 20])) == pytest.approx(2 / 21, abs=0.03)
    assert_same_when_loaded(fit, tmp_path)

    program, calls = latent._draw_latents, spy_on(monkeypatch, latent, "_draw_latents", most=1)
    with devices.as_on_gpu():
        pd.testing.assert_frame_equal(fit.draws(20), draws, rtol=1e-9)
    assert_gpu_ready(program, *calls[0])


@pytest.mark.slow
@pytest.mark.usefixtures("brief_chains")
@pytest.mark.filterwarnings("ignore::surveyjax.ConvergenceWarning")
def test_too_few_nodes_are_added_to_and_then_doubted(monkeypatch):
    arguments = simulate(6, "quadratic", "student", rows=(300, 300)).arguments
    monkeypatch.setattr(quadrature, "NODES", (6, 6, 6, 7))
    monkeypatch.setattr(quadrature, "TOLERANCE", 1e-12)
    monkeypatch.setattr(quadrature, "MOST_ERROR", 1e-12)
    with pytest.warns(sj.InferenceWarning, match="With 7 nodes for each household"):
        sj.impute(**arguments, chains=2, warmup=20, max_draws=20)


@pytest.mark.parametrize(
    ("features", "options", "path"),
    [
        (["student"], {}, "collapsed"),
        (["top-coded"], {"path": "collapsed"}, "collapsed"),
        (["student"], {"precision": "float32"}, "joint"),
        (["student"], {"preconditioner": "standardised"}, "joint"),
        (["student", "ar1"], {}, "joint"),
    ],
)
def test_the_path_suits_the_model_and_the_options(features, options, path, monkeypatch):
    calls = spy_on(monkeypatch, fitting, "run_chains", stop=True)
    with pytest.raises(InterruptedError):
        sj.impute(**simulate(5, *features).arguments, **options)
    assert calls[0][1].path == path


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"proxy_errors": "student", "path": "collapsed"}, "Gaussian given its parameters"),
        ({"shape": "flexible"}, "cannot link the waves"),
    ],
)
def test_a_panel_has_no_quadrature(options, message):
    with pytest.raises(sj.DataError, match=message):
        sj.impute(**simulate(5, "ar1").arguments, **options)
