"""Imputation and estimation for household surveys. The names here are the whole public API."""

import importlib
import importlib.util
from pathlib import Path
from typing import Any

__version__ = "0.1.0"

# Each name's module, imported on first use so that one job does not pay for the others.
_EXPORTS = {
    # Equivalence scales
    "equivalence_scales": "scales.job",
    "simulate_budget_survey": "scales.simulation",
    # Imputation across two surveys
    "impute": "imputation.job",
    "simulate_surveys": "imputation.simulation",
    # Regression on an imputed outcome
    "two_sample": "two_samples.job",
    "compare": "results.comparison",
    # Many fits, or many machines
    "batch": "batches.job",
    "FailedTaskWarning": "batches.result",
    # Files
    "read": "data.reading",
    "write": "results.writing",
    "table": "results.publishing",
    "load": "io.saved",
    "checkpointing": "checkpoints",
    # Income risk and insurance
    "income_process": "income.process_job",
    "insurance": "income.insurance_job",
    "minimum_distance": "income.distance_job",
    "life_cycle_economy": "income.economy",
    "simulate_panel": "income.simulation",
    "simulate_panel_surveys": "income.survey_simulation",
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
}
__all__ = list(_EXPORTS)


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
