"""The life-cycle economy, and the configs."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import surveyjax as sj
from estimators.income.life_cycle import quadrature
from jaxmodels.income import life_cycle
from surveyjax.workflow.command.running import run_config
from tests.lowering import assert_gpu_ready
from tests.surveyjax.jobs.income.panels import assert_recovers, fit, insure, quietly

pytestmark = pytest.mark.slow

CONFIGS = Path(__file__).resolve().parents[4] / "configs"


@pytest.fixture(scope="module")
def output(tmp_path_factory):
    folder = tmp_path_factory.mktemp("insurance")
    assert quietly(run_config, CONFIGS / "insurance.toml", folder, False)
    return folder


@pytest.fixture(scope="module")
def economy(output):
    return sj.load(output / "economy" / "result.nc")


def test_the_solution_is_calibrated_and_accurate(economy):
    assert economy.wealth_to_income == pytest.approx(3, abs=1e-3)
    assert economy.mean_euler_error < 1e-3
    assert economy.largest_euler_error < 1e-2
    table = economy.by_age
    spent = table["income"] + 1.04 * table["wealth"] - table["wealth"].shift(-1, fill_value=0)
    np.testing.assert_allclose(table["consumption"], spent)


def test_without_risk_consumption_grows_at_the_textbook_rate():
    economy = sj.life_cycle_economy(
        beta=0.99,
        var_fixed=0,
        var_persistent=1e-10,
        var_transitory=1e-10,
        income_profile=[1.0] * 40,
        survival=[1.0] * 25,
    )
    prices, growth = 1.04 ** -np.arange(65), (0.99 * 1.04) ** (np.arange(65) / 2)
    first = prices @ np.where(np.arange(65) < 40, 1, 0.7) / (prices @ growth)
    np.testing.assert_allclose(economy.by_age["consumption"], first * growth, rtol=1e-4)
    # A windfall at 27 is spread over the rest of life, as an annuity.
    annuity = 1 / (prices[:64] @ growth[:64])
    assert economy.by_age.loc[27, "psi"] == pytest.approx(annuity / (first * growth[1]), rel=0.02)


def test_an_inexact_solution_is_flagged():
    with pytest.warns(sj.ConvergenceWarning, match="Euler equation"):
        sj.life_cycle_economy(beta=0.9, risk_aversion=15, var_persistent=0.3, var_transitory=1)


def test_panels_have_the_psids_ages_and_the_true_income_process(economy):
    data = economy.simulate(households=3000)
    ages = data.groupby("year")["age"].mean()
    np.testing.assert_allclose(ages[[1978, 1992]], [36.5, 42.5], atol=0.5)
    young = economy.simulate(households=3000, years=6, cohorts="single")
    truth = {"var_persistent": 0.01, "var_transitory": 0.04, "var_fixed": 0.10}
    assert_recovers(fit(young), truth)


def test_the_insurance_config_finds_the_true_pass_through(economy, output):
    result = sj.load(output / "insurance" / "result.nc")
    ages = pd.read_csv(output / "economy" / "simulate.csv").query("age > 42 and year > 1978")["age"]
    assert_recovers(result, {"rho": 0.9, **economy.by_age.loc[ages, ["phi", "psi"]].mean()})


def test_the_borrowing_constraint_of_the_young_is_warned_of(economy):
    with pytest.warns(sj.MisfitWarning, match="Borrowing constraints"):
        insure(economy.simulate(households=3000), controls="C(age)", method="levels")


def test_the_income_config_runs(tmp_path):
    assert quietly(run_config, CONFIGS / "income_process.toml", tmp_path, False)
    assert_recovers(sj.load(tmp_path / "qml" / "result.nc"), {"rho": 0.9})
    assert len(pd.read_csv(tmp_path / "quasidifferences" / "profile.csv")) == 100


def test_the_solver_is_gpu_ready(economy):
    assert_gpu_ready(life_cycle.solve, economy._economy, quadrature(3))
    assert_gpu_ready(life_cycle.live, economy._policies, economy._economy, np.zeros((65, 2, 4)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"beta": 0.95, "wealth_to_income": 3}, "not both"),
        ({"rho": 1.1}, "between 0 and 1"),
        ({"survival": [0.9]}, "list of 25 numbers"),
        ({"survival": [1.5] * 25}, "probabilities"),
        ({"income_profile": [0] * 40}, "above 0"),
        ({"var_fixed": -1}, "is a variance"),
    ],
)
def test_bad_economies(options, message):
    with pytest.raises(sj.DataError, match=message):
        sj.life_cycle_economy(**options)
