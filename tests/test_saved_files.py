"""Files saved by earlier releases. Never regenerate them: add a migration instead."""

from pathlib import Path

import pandas as pd
import pytest

import surveyjax as sj

SAVED = Path(__file__).parent / "saved"


def test_format_1_opens_whole():
    fit = sj.load(SAVED / "imputation-format-1.nc")
    assert fit.params["log(food):log(ndur)"] == pytest.approx(0.868334306)
    assert fit.draws(2).iloc[3, 1] == pytest.approx(9.148916073)
    assert fit.inequality(draws=20).loc["gini", "upper"] == pytest.approx(0.230191671)
    regression = sj.load(SAVED / "regression-format-1.nc")
    pd.testing.assert_frame_equal(fit.regress("log(income) + size").table(), regression.table())
