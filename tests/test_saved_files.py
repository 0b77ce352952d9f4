"""Files saved by earlier releases. Never regenerate them: add a migration instead."""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import surveyjax as sj
from surveyjax.results.base import Writable
from surveyjax.results.bayesian import BayesianResult
from tests.public_members import is_part
from tests.saved import batch
from tests.saved.make import figures

SAVED = Path(__file__).parent / "saved"


def test_format_1_opens_whole():
    fit = sj.load(SAVED / "imputation-format-1.nc")
    assert fit.params["log(food):log(ndur)"] == pytest.approx(0.868334306)
    assert fit.draws(2).iloc[3, 1] == pytest.approx(9.148916073)
    assert fit.inequality(draws=20).loc["gini", "upper"] == pytest.approx(0.230191671)
    regression = sj.load(SAVED / "regression-format-1.nc")
    pd.testing.assert_frame_equal(fit.regress("log(income) + size").table(), regression.table())


@pytest.mark.filterwarnings("ignore::surveyjax.SurveyWarning")
@pytest.mark.parametrize("record", sorted(SAVED.glob("*.json")), ids=lambda path: path.stem)
def test_each_kind_gives_what_it_gave_before_it_was_saved(record):
    from matplotlib import pyplot

    result = sj.load(record.with_suffix(".nc"))
    found = figures(record.stem.partition("-format")[0], result)
    np.testing.assert_allclose(found, json.loads(record.read_text()), rtol=1e-6, atol=1e-12)
    assert result.notes if isinstance(result, sj.InequalityTable) else "===" in result.summary()
    assert result.plot().axes
    pyplot.close("all")


def test_every_kind_has_a_file_and_arviz_opens_the_bayesian_ones():
    import arviz

    def family(kind):
        return {kind}.union(*map(family, kind.__subclasses__()))

    for name in sj.__all__:
        getattr(sj, name)  # so that every kind of result is defined
    results = {path: sj.load(path) for path in SAVED.glob("*.nc")}
    lacking = family(Writable) - set(map(type, results.values()))
    bases = {"Writable", "Result", "BayesianResult", "AppliedScales"}
    assert {kind.__name__ for kind in lacking if not is_part(kind)} == bases
    for path, result in results.items():
        if isinstance(result, BayesianResult):
            draws = arviz.from_netcdf(path).posterior["params"]
            np.testing.assert_array_equal(
                draws.to_numpy().reshape(result.posterior.shape), result.posterior
            )


@pytest.mark.parametrize("name", ["groups", "chains", "function"])
def test_a_batch_folder_keeps_its_finished_tasks(name, tmp_path, monkeypatch):
    if name == "function" and sys.version_info[:2] != (3, 11):
        pytest.skip("format 1 knew a function by its bytecode, which here is that of Python 3.11")
    monkeypatch.setattr(
        "surveyjax.workflow.batches.api._run", lambda *_: pytest.fail("a task ran again")
    )
    monkeypatch.setattr(sj, "__version__", "9.0")
    output = shutil.copytree(batch.BATCH, tmp_path / "batch")
    expected = pd.read_csv(batch.BATCH / f"expected-{name}.csv")
    for _ in range(2):
        done = sj.batch(**batch.batches()[name], output=output)
        assert done.ran == 0
        pd.testing.assert_frame_equal(pd.read_csv(output / "results.csv"), expected)
    if name != "function":
        first = done.load(0).params
        np.testing.assert_allclose(first, expected["estimate"][: len(first)])
