"""What a fit keeps of how it was made, so that it can be checked and refitted."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from samplers.target import Layout
from surveyjax.data.formulas import Terms
from surveyjax.data.survey import Survey
from surveyjax.errors import DataError, SurveyWarning
from surveyjax.jobs.imputation.censoring import limits_in_donor
from surveyjax.jobs.imputation.data import Prepared
from surveyjax.jobs.imputation.demand import Demand
from surveyjax.jobs.imputation.model import Built
from surveyjax.jobs.imputation.parameters import Naming
from surveyjax.jobs.imputation.specification import ESTIMATE, Specification
from surveyjax.log import Log

RECIPIENTS_OWN = ("recipient_outcome", "recipient_outcome_error", "id", "time", "dynamics")


@dataclass(frozen=True, eq=False)
class Origin:
    """`spec` leaves the demand function to `demand`, since a function cannot be saved."""

    spec: Specification
    donors: dict[str, pd.DataFrame]
    regressors: tuple[str, ...]
    naming: Naming
    demand: Demand | None
    free: np.ndarray  # (draw, parameter)

    @classmethod
    def of(
        cls, spec: Specification, prepared: Prepared, built: Built, naming: Naming, free: np.ndarray
    ) -> "Origin":
        start = spec.extensions.demand_start
        start = start and {name: np.array(value, float) for name, value in dict(start).items()}
        spec = replace(
            spec,
            variables=replace(spec.variables, missing=prepared.surveys.donor.survey.codes),
            extensions=replace(spec.extensions, demand=built.demand, demand_start=start),
        )
        regressors = prepared.surveys.roles.regressors.labels
        flat = free.reshape(-1, free.shape[-1])
        return cls(spec, prepared.donors, regressors, naming, built.demand, flat)

    @property
    def mean(self) -> dict[str, np.ndarray]:
        return Layout.of(self.naming.start).unflatten(self.free.mean(axis=0))

    def arguments_in_donor(self, donor: pd.DataFrame, log: Log) -> dict[str, Any]:
        """The arguments of `impute` for the same model, with part of `donor` as the recipient."""
        return _arguments(self, donor, log)

    def spaced_draws(self, count: int) -> list[dict[str, Any]]:
        places = np.linspace(0, len(self.free) - 1, count).round().astype(int)
        return list(map(Layout.of(self.naming.start).unflatten, self.free[places]))


def _arguments(origin: Origin, donor: pd.DataFrame, log: Log) -> dict[str, Any]:
    """The fit's model, for a recipient that is a part of the donor."""
    given = origin.spec.arguments()
    if given["id"] or given["recipient_outcome"]:
        log.note("The recipient's panel and its own measure of the outcome play no part here.")
    changed = dict.fromkeys(RECIPIENTS_OWN) | {
        "recipient_weights": given["donor_weights"],
        "recipient_cluster": None,
        "donor_cluster": None,
        "survey_gap": "outcome",
        "proxy_noise_ratio": 1.0,
        "top_coded": limits_in_donor(given["top_coded"]),
        "bottom_coded": limits_in_donor(given["bottom_coded"]),
        "missing": {name: codes for name, codes in given["missing"].items() if name in donor},
        "outcome_error": None if given["outcome_error"] == ESTIMATE else given["outcome_error"],
    }
    if origin.demand is not None:
        changed["demand"] = origin.demand.name if origin.demand.built_in else origin.demand.function
    if origin.spec.is_paper:
        ratios = {"recipient_mean_ratio": 1.0, "recipient_variance_ratio": 1.0}
        changed["priors"] = given["priors"] | ratios
    for option in ("regressors", "spread_by"):
        if given[option] and not _complete(donor, given, option):
            changed[option] = None
            log.note(f"In the donor, {option} is incomplete or constant, so the folds do without.")
    return given | changed


def _complete(donor: pd.DataFrame, given: dict[str, Any], option: str) -> bool:
    sample = Survey(donor, "donor", Log(), given["missing"])
    try:
        with warnings.catch_warnings(action="ignore", category=SurveyWarning):
            if option == "spread_by":
                sample.drop_empty([given[option]])
                if sample.column(given[option]).nunique() < 2:
                    return False
            else:
                Terms(given[option], option).screen(sample)
    except DataError:
        return False
    return bool(sample.kept.all())
