"""Checkpoints of format 1 go on with the kernel that they began with, to the same draws."""

import shutil

import numpy as np
import pytest

import samplers
import surveyjax as sj
from samplers import checkpoint, runner
from tests.lowering import spy_on
from tests.saved.checkpoint_calls import CALLS, FOLDER, own_density, skewed


@pytest.mark.parametrize(
    "name",
    [
        "learnt",
        "many-chains",
        "probit",
        "chained",
        pytest.param("impute", marks=pytest.mark.slow),
        pytest.param("scales", marks=pytest.mark.slow),
    ],
)
def test_an_unfinished_checkpoint_resumes(name, tmp_path, monkeypatch):
    (call, stopped), folder = CALLS[name], shutil.copytree(FOLDER / name, tmp_path / name)
    chunks = spy_on(monkeypatch, runner, "run_chunk")
    draws = call(folder)
    with np.load(FOLDER / "draws.npz") as unbroken:
        np.testing.assert_allclose(draws[:4, -2:], unbroken[name], rtol=1e-5, atol=1e-7)
    schedules = [chunk[-1] for chunk in chunks]
    repeated = [each for each in schedules if each.start < stopped and each.stop > each.start]
    assert {each.stop - each.start for each in repeated} == {1}  # trial steps alone
    assert len({int(each.start) for each in repeated}) < stopped
    np.testing.assert_array_equal(call(folder), draws)


def test_what_format_1_did_not_count_is_not_made_up(tmp_path):
    with sj.checkpointing(shutil.copytree(FOLDER / "many-chains", tmp_path / "chains")):
        run = samplers.sample(skewed, np.zeros(2), warmup=200, draws=40, chains=40)
    assert (run.sampler, run.gradients) == ("mala", None)
    assert run.diverging.shape == (40, 40)


def test_another_kernel_is_refused(tmp_path):
    folder = shutil.copytree(FOLDER / "learnt", tmp_path / "chains")
    with pytest.raises(sj.DataError, match="other settings"):
        own_density(folder, preconditioner="learnt", sampler="gimala")


def test_a_value_that_is_zero_but_for_rounding_does_not_tell_machines_apart():
    def agree(saved, found):
        return checkpoint._agree(*map(checkpoint.sketch, (saved, found)), checkpoint.STEP_TOLERANCE)

    assert agree([np.full(4, 2e-16)], [np.full(4, -1e-16)])
    assert not agree([np.full(4, 2e-9)], [np.full(4, -1e-9)])
