"""Imputation and estimation for household surveys. The names here are the whole public API."""

import gc
import importlib
import importlib.util
import sys
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Each name's module, imported on first use so that one job does not pay for the others.
_EXPORTS = {
    "Design": "data.design",
    # Inequality and poverty
    "inequality": "jobs.descriptive.inequality_api",
    # Means, totals, ratios and regressions
    "describe": "jobs.descriptive.describe_api",
    "regress": "jobs.descriptive.regress_api",
    "Description": "results.descriptive.result",
    "SurveyEstimates": "results.descriptive.result",
    "SurveyRegression": "results.descriptive.result",
    # Equivalence scales
    "equivalence_scales": "jobs.scales.api",
    "simulate_budget_survey": "jobs.scales.simulate",
    "EquivalenceScales": "jobs.scales.result",
    "BayesianScales": "jobs.scales.result",
    "AppliedScales": "jobs.scales.applied",
    "SimulatedBudgets": "jobs.scales.simulate",
    # Imputation across two surveys
    "impute": "jobs.imputation.api",
    "simulate_surveys": "jobs.imputation.simulate",
    "Imputation": "jobs.imputation.result",
    "SimulatedSurveys": "data.simulated",
    # Imputation from covariates alone
    "impute_from_covariates": "jobs.covariate_imputation.api",
    "simulate_census": "jobs.covariate_imputation.simulate",
    "CovariateImputation": "jobs.covariate_imputation.result",
    # Regression on an imputed outcome
    "two_sample": "jobs.two_sample.api",
    "compare": "results.comparison",
    "TwoSampleRegression": "jobs.two_sample.result",
    "Comparison": "results.comparison",
    # Many fits, or many machines
    "batch": "workflow.batches.api",
    "Batch": "workflow.batches.result",
    "FailedTaskWarning": "workflow.batches.result",
    # Files
    "read": "io.read",
    "write": "results.writing",
    "table": "results.table",
    "load": "io.saved",
    "checkpointing": "io.checkpoints",
    "Table": "results.table",
    # Income risk and insurance
    "income_process": "jobs.income.api",
    "insurance": "jobs.income.api",
    "minimum_distance": "jobs.income.distance_api",
    "life_cycle_economy": "jobs.income.economy",
    "simulate_panel": "jobs.income.simulate",
    "simulate_panel_surveys": "jobs.income.simulate",
    "DistanceFit": "jobs.income.result",
    "IncomeFit": "jobs.income.result",
    "IncomePosterior": "jobs.income.result",
    "LifeCycleEconomy": "jobs.income.economy",
    # What the jobs' results share
    "Result": "results.base",
    "BayesianResult": "results.bayesian",
    "Regression": "results.base",
    "InequalityTable": "results.inequality_table",
    "PooledImplicates": "results.implicates",
    "PooledImputation": "results.implicates",
    # Errors and warnings
    "DataError": "errors",
    "SurveyWarning": "errors",
    "AttenuationWarning": "errors",
    "ComparabilityWarning": "errors",
    "ConvergenceWarning": "errors",
    "ExclusionWarning": "errors",
    "FormulaWarning": "errors",
    "InferenceWarning": "errors",
    "MissingCodeWarning": "errors",
    "MisfitWarning": "errors",
    "PriorWarning": "errors",
    "WeakProxyWarning": "errors",
    # Probit models and multiple imputation
    "probit": "jobs.choice.probit_api",
    "multinomial_probit": "jobs.choice.multinomial_api",
    "missing_summary": "jobs.multiple_imputation.patterns",
    "multiple_impute": "jobs.multiple_imputation.api",
    "read_imputations": "jobs.multiple_imputation.reading",
    "pool": "results.pooling",
    "simulate_workers": "jobs.multiple_imputation.simulate",
    "ChoiceFit": "jobs.choice.probit_result",
    "ProbitFit": "jobs.choice.probit_result",
    "MultinomialFit": "jobs.choice.multinomial_result",
    "MissingSummary": "jobs.multiple_imputation.patterns",
    "MultipleImputation": "jobs.multiple_imputation.result",
    "TippingPoint": "jobs.multiple_imputation.tipping",
    "Pooled": "results.pooling",
}
__all__ = list(_EXPORTS)

if TYPE_CHECKING:  # the same names, for editors and type checkers
    from surveyjax.data.design import Design as Design
    from surveyjax.data.simulated import SimulatedSurveys as SimulatedSurveys
    from surveyjax.errors import AttenuationWarning as AttenuationWarning
    from surveyjax.errors import ComparabilityWarning as ComparabilityWarning
    from surveyjax.errors import ConvergenceWarning as ConvergenceWarning
    from surveyjax.errors import DataError as DataError
    from surveyjax.errors import ExclusionWarning as ExclusionWarning
    from surveyjax.errors import FormulaWarning as FormulaWarning
    from surveyjax.errors import InferenceWarning as InferenceWarning
    from surveyjax.errors import MisfitWarning as MisfitWarning
    from surveyjax.errors import MissingCodeWarning as MissingCodeWarning
    from surveyjax.errors import PriorWarning as PriorWarning
    from surveyjax.errors import SurveyWarning as SurveyWarning
    from surveyjax.errors import WeakProxyWarning as WeakProxyWarning
    from surveyjax.io.checkpoints import checkpointing as checkpointing
    from surveyjax.io.read import read as read
    from surveyjax.io.saved import load as load
    from surveyjax.jobs.choice.multinomial_api import multinomial_probit as multinomial_probit
    from surveyjax.jobs.choice.multinomial_result import MultinomialFit as MultinomialFit
    from surveyjax.jobs.choice.probit_api import probit as probit
    from surveyjax.jobs.choice.probit_result import ChoiceFit as ChoiceFit
    from surveyjax.jobs.choice.probit_result import ProbitFit as ProbitFit
    from surveyjax.jobs.covariate_imputation.api import (
        impute_from_covariates as impute_from_covariates,
    )
    from surveyjax.jobs.covariate_imputation.result import (
        CovariateImputation as CovariateImputation,
    )
    from surveyjax.jobs.covariate_imputation.simulate import simulate_census as simulate_census
    from surveyjax.jobs.descriptive.describe_api import describe as describe
    from surveyjax.jobs.descriptive.inequality_api import inequality as inequality
    from surveyjax.jobs.descriptive.regress_api import regress as regress
    from surveyjax.jobs.imputation.api import impute as impute
    from surveyjax.jobs.imputation.result import Imputation as Imputation
    from surveyjax.jobs.imputation.simulate import simulate_surveys as simulate_surveys
    from surveyjax.jobs.income.api import income_process as income_process
    from surveyjax.jobs.income.api import insurance as insurance
    from surveyjax.jobs.income.distance_api import minimum_distance as minimum_distance
    from surveyjax.jobs.income.economy import LifeCycleEconomy as LifeCycleEconomy
    from surveyjax.jobs.income.economy import life_cycle_economy as life_cycle_economy
    from surveyjax.jobs.income.result import DistanceFit as DistanceFit
    from surveyjax.jobs.income.result import IncomeFit as IncomeFit
    from surveyjax.jobs.income.result import IncomePosterior as IncomePosterior
    from surveyjax.jobs.income.simulate import simulate_panel as simulate_panel
    from surveyjax.jobs.income.simulate import (
        simulate_panel_surveys as simulate_panel_surveys,
    )
    from surveyjax.jobs.multiple_imputation.api import multiple_impute as multiple_impute
    from surveyjax.jobs.multiple_imputation.patterns import MissingSummary as MissingSummary
    from surveyjax.jobs.multiple_imputation.patterns import missing_summary as missing_summary
    from surveyjax.jobs.multiple_imputation.reading import read_imputations as read_imputations
    from surveyjax.jobs.multiple_imputation.result import MultipleImputation as MultipleImputation
    from surveyjax.jobs.multiple_imputation.simulate import simulate_workers as simulate_workers
    from surveyjax.jobs.multiple_imputation.tipping import TippingPoint as TippingPoint
    from surveyjax.jobs.scales.api import equivalence_scales as equivalence_scales
    from surveyjax.jobs.scales.applied import AppliedScales as AppliedScales
    from surveyjax.jobs.scales.result import BayesianScales as BayesianScales
    from surveyjax.jobs.scales.result import EquivalenceScales as EquivalenceScales
    from surveyjax.jobs.scales.simulate import SimulatedBudgets as SimulatedBudgets
    from surveyjax.jobs.scales.simulate import simulate_budget_survey as simulate_budget_survey
    from surveyjax.jobs.two_sample.api import two_sample as two_sample
    from surveyjax.jobs.two_sample.result import TwoSampleRegression as TwoSampleRegression
    from surveyjax.results.base import Regression as Regression
    from surveyjax.results.base import Result as Result
    from surveyjax.results.bayesian import BayesianResult as BayesianResult
    from surveyjax.results.comparison import Comparison as Comparison
    from surveyjax.results.comparison import compare as compare
    from surveyjax.results.descriptive.result import Description as Description
    from surveyjax.results.descriptive.result import SurveyEstimates as SurveyEstimates
    from surveyjax.results.descriptive.result import SurveyRegression as SurveyRegression
    from surveyjax.results.implicates import PooledImplicates as PooledImplicates
    from surveyjax.results.implicates import PooledImputation as PooledImputation
    from surveyjax.results.inequality_table import InequalityTable as InequalityTable
    from surveyjax.results.pooling import Pooled as Pooled
    from surveyjax.results.pooling import pool as pool
    from surveyjax.results.table import Table as Table
    from surveyjax.results.table import table as table
    from surveyjax.results.writing import write as write
    from surveyjax.workflow.batches.api import batch as batch
    from surveyjax.workflow.batches.result import Batch as Batch
    from surveyjax.workflow.batches.result import FailedTaskWarning as FailedTaskWarning
else:

    def __getattr__(name: str) -> Any:
        if name not in _EXPORTS:
            raise AttributeError(f"module 'surveyjax' has no attribute {name!r}")
        return getattr(_imported(f"surveyjax.{_EXPORTS[name]}"), name)


def _imported(name: str) -> ModuleType:
    """A module, imported while the garbage collector rests.

    JAX and pandas make many lasting objects, and scanning them again and again takes a
    sixth of the time of importing them.
    """
    if name in sys.modules or not gc.isenabled() or gc.get_freeze_count():
        return importlib.import_module(name)
    gc.disable()
    try:
        return importlib.import_module(name)
    finally:
        gc.freeze()  # and thawed at once, which moves them to the oldest generation unscanned
        gc.unfreeze()
        gc.enable()


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


def _require_our_packages() -> None:
    root = Path(__file__).resolve().parents[1]
    for package in ("estimators", "jaxmodels", "samplers"):
        spec = importlib.util.find_spec(package)
        if spec and spec.origin and Path(spec.origin).resolve().parent != root / package:
            raise ImportError(
                f"{spec.origin} hides the package {package!r} that surveyjax installs. Rename it, "
                "or run Python from another folder."
            )


_require_our_packages()
