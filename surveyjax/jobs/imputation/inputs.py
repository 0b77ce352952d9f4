"""What a fit keeps of how it was made, so that it can be checked and refitted."""

import warnings
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import pandas as pd

from samplers.target import Layout
from surveyjax.data.design import Design
from surveyjax.data.formulas import Formulas, Terms
from surveyjax.data.missing_codes import Codes, declared_codes
from surveyjax.data.survey import Survey
from surveyjax.errors import DataError, SurveyWarning, listing
from surveyjax.jobs.imputation.demand import Demand
from surveyjax.jobs.imputation.donors import Donors
from surveyjax.jobs.imputation.extensions.base import ESTIMATE
from surveyjax.jobs.imputation.model import Built
from surveyjax.jobs.imputation.parameters import Naming
from surveyjax.jobs.imputation.specification import Specification
from surveyjax.jobs.imputation.stages import OpenedSurveys
from surveyjax.log import Log


@dataclass(frozen=True, eq=False)
class Origin:
    """A fit's options, its donors' tables, and its draws of the free parameters.

    With `by`, the `groups` have their own, less the donors, and the model here is the first's.
    """

    spec: Specification
    donors: Donors
    regressors: tuple[str, ...]
    naming: Naming
    demand: Demand | None
    free: np.ndarray  # (draw, parameter)
    groups: tuple["Origin", ...] = ()

    @classmethod
    def of(
        cls, spec: Specification, opened: OpenedSurveys, built: Built, free: np.ndarray
    ) -> "Origin":
        spec = replace(spec, variables=replace(spec.variables, missing=opened.surveys.donor.codes))
        regressors, flat = opened.roles.regressors.labels, free.reshape(-1, free.shape[-1])
        return cls(spec, opened.donors, regressors, built.naming, built.demand, flat)

    @property
    def each(self) -> tuple["Origin", ...]:
        """That of each of the fit's models."""
        return self.groups or (self,)

    @property
    def measurement_error(self) -> float:
        """The SD of the error in the donor's first measure, as given or as estimated."""
        if (name := f"sd:{self.naming.measures[0]}") in self.naming.names:
            return float(self.naming(self.free)[name].mean())
        return self.spec.outcome_error if isinstance(self.spec.outcome_error, float) else 0.0

    def first_donor(self, kept: np.ndarray, log: Log) -> Survey:
        """Its table without a design, and the rows that a mask over all the donors marks."""
        frame = next(iter(self.donors.values()))
        codes = cast(Codes, self.spec.variables.missing)  # as `of` has made them
        survey = Survey(frame, "donor", log, codes)
        survey.kept = survey.fitted = kept[: len(frame)]
        return survey

    @property
    def mean(self) -> dict[str, np.ndarray]:
        return Layout.of(self.naming.start).unflatten(self.free.mean(axis=0))

    def spaced_draws(self, count: int) -> list[dict[str, np.ndarray]]:
        places = np.linspace(0, len(self.free) - 1, count).round().astype(int)
        return list(map(Layout.of(self.naming.start).unflatten, self.free[places]))

    def specification_in_donor(self, donor: pd.DataFrame, log: Log) -> Specification:
        """The same model, with a part of `donor` as the recipient."""
        spec, given = self.spec, self.spec.variables
        missing = {name: codes for name, codes in (given.missing or {}).items() if name in donor}
        survey = Survey(donor, "donor", Log(), declared_codes(missing, [donor]))
        if untestable := spec.breaking("testable_in_donor"):
            log.note(f"Only the recipient has {listing(untestable)}, so the folds do without.")
        testable = [each for each in spec.extensions if each.keeps.testable_in_donor]
        extensions = [each.in_donor(survey, log) for each in testable]
        if given.regressors and not _is_complete(given.regressors, survey):
            given = replace(given, regressors=None)
            log.note("In the donor, regressors is incomplete or constant, so the folds do without.")
        weighted = Design(given.designs.donor.weights)  # no fold needs a standard error
        variables = replace(given, missing=missing).with_designs(weighted, weighted)
        alike = {"recipient_mean_ratio": 1.0, "recipient_variance_ratio": 1.0}
        return replace(
            spec,
            variables=variables,
            extensions=tuple(each for each in extensions if each.chosen),
            survey_gap="outcome",
            proxy_noise_ratio=1.0,
            outcome_error=None if spec.outcome_error == ESTIMATE else spec.outcome_error,
            priors=spec.priors | alike if spec.is_paper else spec.priors,
        )


def _is_complete(regressors: Formulas, survey: Survey) -> bool:
    try:
        with warnings.catch_warnings(action="ignore", category=SurveyWarning):
            Terms(regressors, "regressors").screen(survey)
    except DataError:
        return False
    return bool(survey.kept.all())
