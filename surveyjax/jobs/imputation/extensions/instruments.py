"""Instruments: the donor's terms that move its outcome, but not the error in its measure."""

from dataclasses import dataclass, replace

import numpy as np

from estimators.basis import find_basis
from estimators.first_stage import FirstStageTest
from surveyjax.data.collinearity import redundancies
from surveyjax.data.formulas import DesignMatrix, Formulas, Terms
from surveyjax.errors import WeakProxyWarning
from surveyjax.jobs.imputation.assumptions import Assumptions
from surveyjax.jobs.imputation.extensions.base import (
    Extension,
    Use,
    require_columns,
    terms_beside_intercept,
)
from surveyjax.jobs.imputation.stages import OpenedSurveys, Pilot, Prepared
from surveyjax.log import WEAK_F, Log


@dataclass(frozen=True)
class OutcomeInstruments(Extension):
    outcome_instruments: Formulas = None

    keeps = Assumptions(one_measure=False, proxies_alone=False)

    def uses(self) -> list[Use]:
        return [Use("outcome_instruments", self._terms().columns, "needed")]

    def screen(self, opened: OpenedSurveys) -> None:
        self._terms().screen(opened.surveys.donor, opened.nonpositive)

    def prepare(self, prepared: Prepared) -> Prepared:
        if not (terms := self._terms()).labels:
            return prepared
        instruments = terms.encode(prepared.opened.surveys.donor, intercept=False)
        require_columns(terms, len(instruments.names), prepared.opened.surveys.donor)
        matrix, names = prepared.donor_design
        names += tuple(f"donor:{name}" for name in instruments.names)
        design = DesignMatrix(np.hstack([matrix, instruments.matrix]), names)
        return replace(prepared, instruments=instruments, donor_design=design)

    def examine(self, prepared: Prepared, pilot: Pilot, log: Log) -> dict[str, str]:
        if (instruments := prepared.instruments) is None:
            return {}
        donor = prepared.surveys.donor
        columns = np.hstack([donor.controls.matrix, instruments.matrix])
        basis, n_control = find_basis([columns], donor.weights), len(donor.controls.names)
        for reason in redundancies(basis, donor.controls.names + instruments.names):
            raise donor.survey.error(
                f"the instrument {reason}, so it identifies nothing. An instrument must move the "
                "outcome and not be a control."
            )
        design, outcome = columns @ basis.from_design, pilot.data.donor.measures[:, -1]
        strength = FirstStageTest.of(design, n_control, outcome, donor.design, n_control).f
        if strength < WEAK_F:
            log.warn(
                WeakProxyWarning,
                f"The instruments' F is {strength:.1f}, below {WEAK_F}: they say little about the "
                "outcome, so its error and the proxies' slopes rest partly on the prior.",
            )
        return {"Instruments": f"{len(instruments.names)} in the donor, robust F {strength:,.1f}"}

    def _terms(self) -> Terms:
        return terms_beside_intercept(self.outcome_instruments, "outcome_instruments")
