"""`device=` and `checkpoint=` in every job, and `surveyjax devices`."""

import inspect
import os
import pickle
import re
import runpy
import tomllib
from pathlib import Path

import jax
import pandas as pd
import pytest
from packaging.requirements import Requirement
from typer.testing import CliRunner

import samplers.devices
import surveyjax as sj
from samplers.devices import REMEDIES
from surveyjax.workflow.command import app, devices

pytestmark = pytest.mark.skipif(jax.default_backend() == "gpu", reason="needs no GPU to be there")

PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"
CHAIN_JOBS = [
    "impute",
    "equivalence_scales",
    "probit",
    "multinomial_probit",
    "multiple_impute",
    "income_process",
]


@pytest.mark.parametrize("name", CHAIN_JOBS)
def test_a_job_checks_its_device_and_checkpoint_before_its_data(name, tmp_path):
    job = getattr(sj, name)
    parameters = inspect.signature(job).parameters.values()
    given = {each.name: "absent" for each in parameters if each.default is each.empty}
    given |= {"method": "bayes"} if name == "income_process" else {}
    with pytest.raises(sj.DataError, match=re.escape(f"JAX sees none. {REMEDIES['gpu']}")):
        job(**given, device="gpu")
    with pytest.raises(sj.DataError, match="checkpoint: there is no folder"):
        job(**given, checkpoint=tmp_path / "absent" / "chains")


def test_the_other_jobs_refuse_an_absent_gpu():
    surveys = sj.simulate_surveys(donor_rows=200, recipient_rows=200)
    terms = {"outcome": "log(ndur)", "proxies": "log(food)", "regressors": "log(income)"}
    panel = {"income": "y", "consumption": "c", "id": "id", "time": "year"}
    rows = pd.DataFrame({"y": [1.0, 2.0, 4.0]})
    for call in (
        lambda **on: sj.two_sample(surveys.donor, surveys.recipient, **terms, **on),
        lambda **on: sj.insurance(rows, **panel, **on),
        lambda **on: sj.minimum_distance(rows, model=print, start={"a": 1.0}, **on),
        sj.life_cycle_economy,
    ):
        with pytest.raises(sj.DataError, match="JAX sees none"):
            call(device="gpu")


def test_the_command_lists_the_devices_and_fails_a_wrong_one(monkeypatch):
    monkeypatch.setattr(app, "_prepare_process", lambda: None)
    shown = CliRunner().invoke(app.app, ["devices"])
    assert shown.exit_code == 0
    assert f"gpu: none. {REMEDIES['gpu']}" in shown.output
    assert shown.output.count("passed") == 2

    def shifted(*arguments, data, **options):
        return sample(*arguments, data=(data[0], data[1] + 0.005 * data[0][0]), **options)

    sample = devices.samplers.sample
    monkeypatch.setattr(devices.samplers, "sample", shifted)
    assert devices._check("cpu", "float64")["verdict"] == "FAILED"


@pytest.mark.parametrize("platform", ["linux", "darwin", "win32"])
def test_cuda_is_offered_and_recommended_on_linux_alone(platform, monkeypatch):
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    with monkeypatch.context() as patch:
        patch.setattr("sys.platform", platform)
        remedy = runpy.run_path(samplers.devices.__file__)["REMEDIES"]["gpu"]
    assert ("pip install" in remedy) == (platform == "linux")
    for extra, of_jax in {"cuda": "cuda12", "cuda12": "cuda12", "cuda13": "cuda13"}.items():
        (needed,) = map(Requirement, project["optional-dependencies"][extra])
        assert needed.extras == {of_jax}
        assert needed.marker.evaluate({"sys_platform": platform}) == (platform == "linux")
        assert (f"[{extra}]" in remedy) == (platform == "linux")


@pytest.mark.parametrize(("given", "expected"), [({}, "false"), ({PREALLOCATE: "true"}, "true")])
def test_a_worker_preallocates_no_gpu_unless_told_to(given, expected, monkeypatch):
    from surveyjax.workflow.batches import worker

    monkeypatch.setattr(os, "environ", dict(given))
    packed = worker.cloudpickle.dumps((lambda fetch: os.environ[PREALLOCATE],))
    assert pickle.loads(worker.work(sj.__version__, False, packed)) == expected
