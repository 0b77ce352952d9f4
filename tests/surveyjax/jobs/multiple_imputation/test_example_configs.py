from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import surveyjax as sj
from surveyjax.workflow.command.running import run_config

CONFIGS = Path(__file__).parents[4] / "configs"
UNION, WAGE = "union ~ educ + age", "np.log(wage) ~ educ + age + union"


def test_the_simulator_follows_its_equations():
    workers = sj.simulate_workers(rows=50_000)
    union, wage = smf.probit(UNION, workers).fit(disp=False), smf.ols(WAGE, workers).fit()
    assert (np.abs(union.params - [-0.5, -0.08, 0.03]) < 4 * union.bse).all()
    assert (np.abs(wage.params - [1, 0.08, 0.01, 0.15]) < 4 * wage.bse).all()


def test_the_probit_config_finds_the_samples_fit(tmp_path):
    assert run_config(CONFIGS / "probit.toml", tmp_path, overwrite=False)
    found = pd.read_csv(tmp_path / "probit/estimates.csv", index_col="term")
    peer = smf.probit(UNION, sj.simulate_workers()).fit(disp=False)
    assert (np.abs(found["estimate"] - peer.params) < 0.2 * peer.bse).all()


@pytest.mark.slow
def test_the_imputation_config_finds_the_fit_without_holes(tmp_path):
    assert run_config(CONFIGS / "multiple_impute.toml", tmp_path, overwrite=False)
    found = pd.read_csv(tmp_path / "multiple_impute/regress_estimates.csv", index_col="term")
    whole = smf.ols(WAGE, sj.simulate_workers()).fit().params
    assert (np.abs(found["estimate"] - whole) < 3 * found["se"]).all()
