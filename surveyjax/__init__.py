"""Imputation and estimation for household surveys. The names here are the whole public API."""

import importlib
import importlib.util
from pathlib import Path
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Each name's module, imported on first use so that one job does not pay for the others.
_EXPORTS = {
    # Equivalence scales
    "equivalence_scales": "scales.job",
    "simulate_budget_survey": "scales.simulation",
    "EquivalenceScales": "scales.result",
    "BayesianScales": "scales.result",
    "SimulatedBudgets": "scales.simulation",
    # Imputation across two surveys
    "impute": "imputation.job",
    "simulate_surveys": "imputation.simulation",
    "Imputation": "imputation.result",
    "SimulatedSurveys": "imputation.simulation",
    # Regression on an imputed outcome
    "two_sample": "two_samples.job",
    "compare": "results.comparison",
    "TwoSampleRegression": "two_samples.result",
    "Comparison": "results.comparison",
    # Many fits, or many machines
    "batch": "batches.job",
    "Batch": "batches.result",
    "FailedTaskWarning": "batches.result",
    # Files
    "read": "data.reading",
    "write": "results.writing",
    "table": "results.publishing",
    "load": "io.saved",
    "checkpointing": "checkpoints",
    "Table": "results.publishing",
    # Income risk and insurance
    "income_process": "income.process_job",
    "insurance": "income.insurance_job",
    "minimum_distance": "income.distance_job",
    "life_cycle_economy": "income.economy",
    "simulate_panel": "income.simulation",
    "simulate_panel_surveys": "income.survey_simulation",
    "DistanceFit": "income.result",
    "IncomeFit": "income.result",
    "IncomePosterior": "income.result",
    "LifeCycleEconomy": "income.economy",
    # What the jobs' results share
    "Result": "results.base",
    "BayesianResult": "results.bayesian",
    "Regression": "results.base",
    # Errors and warnings
    "DataError": "trouble",
    "SurveyWarning": "trouble",
    "AttenuationWarning": "trouble",
    "ComparabilityWarning": "trouble",
    "ConvergenceWarning": "trouble",
    "ExclusionWarning": "trouble",
    "InferenceWarning": "trouble",
    "MissingCodeWarning": "trouble",
    "PriorWarning": "trouble",
    "WeakProxyWarning": "trouble",
    # Probit models and multiple imputation
    "probit": "choice.probit_job",
    "multinomial_probit": "choice.multinomial_job",
    "missing_summary": "holes.patterns",
    "multiple_impute": "holes.job",
    "pool": "holes.pooling",
    "simulate_workers": "holes.simulation",
    "ChoiceFit": "choice.probit_result",
    "ProbitFit": "choice.probit_result",
    "MultinomialFit": "choice.multinomial_result",
    "MissingSummary": "holes.patterns",
    "MultipleImputation": "holes.result",
    "Pooled": "holes.pooling",
}
__all__ = list(_EXPORTS)

if TYPE_CHECKING:  # the same names, for editors and type checkers
    from surveyjax.batches.job import batch as batch
    from surveyjax.batches.result import Batch as Batch
    from surveyjax.batches.result import FailedTaskWarning as FailedTaskWarning
    from surveyjax.checkpoints import checkpointing as checkpointing
    from surveyjax.choice.multinomial_job import multinomial_probit as multinomial_probit
    from surveyjax.choice.multinomial_result import MultinomialFit as MultinomialFit
    from surveyjax.choice.probit_job import probit as probit
    from surveyjax.choice.probit_result import ChoiceFit as ChoiceFit
    from surveyjax.choice.probit_result import ProbitFit as ProbitFit
    from surveyjax.data.reading import read as read
    from surveyjax.holes.job import multiple_impute as multiple_impute
    from surveyjax.holes.patterns import MissingSummary as MissingSummary
    from surveyjax.holes.patterns import missing_summary as missing_summary
    from surveyjax.holes.pooling import Pooled as Pooled
    from surveyjax.holes.pooling import pool as pool
    from surveyjax.holes.result import MultipleImputation as MultipleImputation
    from surveyjax.holes.simulation import simulate_workers as simulate_workers
    from surveyjax.imputation.job import impute as impute
    from surveyjax.imputation.result import Imputation as Imputation
    from surveyjax.imputation.simulation import SimulatedSurveys as SimulatedSurveys
    from surveyjax.imputation.simulation import simulate_surveys as simulate_surveys
    from surveyjax.income.distance_job import minimum_distance as minimum_distance
    from surveyjax.income.economy import LifeCycleEconomy as LifeCycleEconomy
    from surveyjax.income.economy import life_cycle_economy as life_cycle_economy
    from surveyjax.income.insurance_job import insurance as insurance
    from surveyjax.income.process_job import income_process as income_process
    from surveyjax.income.result import DistanceFit as DistanceFit
    from surveyjax.income.result import IncomeFit as IncomeFit
    from surveyjax.income.result import IncomePosterior as IncomePosterior
    from surveyjax.income.simulation import simulate_panel as simulate_panel
    from surveyjax.income.survey_simulation import simulate_panel_surveys as simulate_panel_surveys
    from surveyjax.io.saved import load as load
    from surveyjax.results.base import Regression as Regression
    from surveyjax.results.base import Result as Result
    from surveyjax.results.bayesian import BayesianResult as BayesianResult
    from surveyjax.results.comparison import Comparison as Comparison
    from surveyjax.results.comparison import compare as compare
    from surveyjax.results.publishing import Table as Table
    from surveyjax.results.publishing import table as table
    from surveyjax.results.writing import write as write
    from surveyjax.scales.job import equivalence_scales as equivalence_scales
    from surveyjax.scales.result import BayesianScales as BayesianScales
    from surveyjax.scales.result import EquivalenceScales as EquivalenceScales
    from surveyjax.scales.simulation import SimulatedBudgets as SimulatedBudgets
    from surveyjax.scales.simulation import simulate_budget_survey as simulate_budget_survey
    from surveyjax.trouble import AttenuationWarning as AttenuationWarning
    from surveyjax.trouble import ComparabilityWarning as ComparabilityWarning
    from surveyjax.trouble import ConvergenceWarning as ConvergenceWarning
    from surveyjax.trouble import DataError as DataError
    from surveyjax.trouble import ExclusionWarning as ExclusionWarning
    from surveyjax.trouble import InferenceWarning as InferenceWarning
    from surveyjax.trouble import MissingCodeWarning as MissingCodeWarning
    from surveyjax.trouble import PriorWarning as PriorWarning
    from surveyjax.trouble import SurveyWarning as SurveyWarning
    from surveyjax.trouble import WeakProxyWarning as WeakProxyWarning
    from surveyjax.two_samples.job import two_sample as two_sample
    from surveyjax.two_samples.result import TwoSampleRegression as TwoSampleRegression
else:

    def __getattr__(name: str) -> Any:
        if name not in _EXPORTS:
            raise AttributeError(f"module 'surveyjax' has no attribute {name!r}")
        return getattr(importlib.import_module(f"surveyjax.{_EXPORTS[name]}"), name)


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
