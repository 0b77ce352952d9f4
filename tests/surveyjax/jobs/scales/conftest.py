import pytest

import surveyjax as sj
from tests.surveyjax.jobs.scales.budgets import CHAPTER, fit_small, small_survey


@pytest.fixture(scope="session")
def budgets():
    return sj.simulate_budget_survey()


@pytest.fixture(scope="session")
def chapter_ml(budgets):
    return sj.equivalence_scales(budgets.data, **CHAPTER, method="ml")


@pytest.fixture(scope="session")
def small_fit():
    return fit_small(small_survey())
