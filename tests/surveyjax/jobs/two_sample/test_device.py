"""The estimators under `jit` and `vmap`."""

from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest

import surveyjax as sj
from estimators.two_sample.bootstrap import bootstrap
from estimators.two_sample.methods import METHODS, TwoSampleMethod
from estimators.two_sample.methods import fit as fit_arrays
from samplers.hardware import compute_on
from surveyjax.jobs.two_sample import estimation
from tests.lowering import assert_gpu_ready
from tests.studies.two_sample import vmapped
from tests.studies.two_sample.composed import Composed
from tests.studies.two_sample.designs import SLOPE, Design, Draw, simulate
from tests.surveyjax.jobs.two_sample.surveys import CLUSTERED, TS2SLS, WEIGHTED, fit, pair, quietly

pytestmark = pytest.mark.slow

REPLICATIONS = 600
LABELS = tuple(label for label in vmapped.METHODS if label != "nlgmm, iterated")


@pytest.fixture(scope="module")
def study():
    """Clusters, weights and heteroskedasticity at once."""
    design = Design(heteroskedastic=True, cluster_size=2, weighted=True, donors=800)
    surveys = simulate(design, REPLICATIONS, seed=0)
    with compute_on():
        return surveys, jax.device_get(vmapped.run(LABELS, 2, *surveys))


@pytest.mark.parametrize("label", LABELS)
def test_vmapped_fits_match_those_composed_from_statsmodels(study, label):
    surveys, figures = study
    for number in range(3):
        composed = Composed(*(Draw(*(part[number] for part in draws)) for draws in surveys), 2)
        for name, value in composed.figures(label).items():
            tolerance = 2e-3 if label.startswith("nlgmm") else 1e-8  # that of statsmodels' search
            assert figures[label][name][number] == pytest.approx(value, rel=tolerance)


def test_iterated_gmm_matches_statsmodels(study):
    donor, recipient = (Draw(*(part[0] for part in draws)) for draws in study[0])
    ours = fit_arrays(
        TwoSampleMethod("nlgmm", update="iterated"), vmapped.as_surveys(donor, recipient, "")
    )
    theirs = Composed(donor, recipient, 1).figures("nlgmm, iterated")
    assert ours.coefficients[-1] == pytest.approx(theirs["slope"], abs=1e-4)
    assert ours.hansen.statistic == pytest.approx(theirs["hansen"], rel=1e-3)


def test_intervals_cover_and_tests_have_their_size(study):
    _, figures = study
    rejections = [figures["rrp"]["double_length"], figures["nlgmm"]["hansen"]]
    rejections += [figures["bpp"]["fieller"], figures["rrp"]["fieller"] * 3.841 / 5.991]
    for label in ("rrp", "bpp", "nlgmm", "ts2sls", "rp", "rp-residual", "hotdeck"):
        slopes = figures[label]["slope"]
        target = slopes.mean() if label.startswith(("rp", "hotdeck")) else SLOPE
        rejections.append(((slopes - target) / figures[label]["se"]) ** 2)
    rates = (np.array(rejections) > 3.841).mean(axis=1)
    np.testing.assert_allclose(rates, 0.05, atol=3.5 * np.sqrt(0.05 * 0.95 / REPLICATIONS))


def test_a_named_device_gives_the_same_answer_and_compiles_once():
    options = {"method": "bpp", "slope_by": "d", "outcome_instruments": "h", "by": "region"}
    options |= {"panel": "first-differences", "id": "id", "time": "year"}
    donor, recipient = pair(2000)
    host, device = (quietly(donor, recipient, device=name, **options) for name in (None, "cpu"))
    pd.testing.assert_frame_equal(device.table(), host.table(), rtol=1e-9)
    compiled = estimation._compiled_fit._cache_size()
    quietly(donor.assign(y=donor.y + 1), recipient, device="cpu", **options)
    assert estimation._compiled_fit._cache_size() == compiled > 0
    assert not jax.config.jax_enable_x64


def test_an_unknown_device_is_refused():
    with pytest.raises(sj.DataError, match="device must be"):
        fit(*pair(), device="tpu")


@pytest.mark.parametrize("name", METHODS)
def test_every_method_lowers_for_a_gpu(name):
    options = {
        "proxies": "z1" if name == "bpp" else "z1 + z2",
        "panel": "fixed-effects",
        "id": "id",
    }
    options = TS2SLS if name == "ts2sls" else options | {"method": name}
    arrays = quietly(*pair(), **options, **WEIGHTED, **CLUSTERED)._arrays
    method = TwoSampleMethod(name, update="continuously-updated")
    assert_gpu_ready(jax.jit(lambda *given: fit_arrays(method, *given)[:3]), arrays, np.zeros(1000))
    if name == "nlgmm":
        assert_gpu_ready(jax.jit(partial(bootstrap, method)), arrays, 0, None, np.arange(100))


def test_no_array_grows_faster_than_the_rows():
    donor, recipient = (Draw(*(part[0] for part in draws)) for draws in simulate(Design(), 1, 0))
    with compute_on():
        program = jax.make_jaxpr(partial(vmapped.replicate, LABELS, 4))(donor, recipient)
    largest = max(out.aval.size for step in program.eqns for out in step.outvars)
    assert 1000 < largest <= 10 * 1000
