"""A measure of the outcome that the recipient has too, in some of its rows."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from estimators.basis import find_basis
from estimators.imputation.start import FIRST_ERROR_SD
from estimators.least_squares import least_squares
from jaxmodels.imputation.models import RECIPIENT_ERROR, RECIPIENT_OFFSET
from surveyjax.data.formulas import DesignMatrix, Terms
from surveyjax.errors import ComparabilityWarning, DataError
from surveyjax.io.write.summary import format_number
from surveyjax.jobs.imputation.assumptions import Assumptions
from surveyjax.jobs.imputation.extensions.base import (
    ESTIMATE,
    LEAST_ROWS,
    Extension,
    NumberOrEstimate,
    Use,
    number_or_estimate,
)
from surveyjax.jobs.imputation.stages import Draft, OpenedSurveys, Pilot, Prepared
from surveyjax.log import Log

SUSPECT_ERRORS, SUSPECT_SDS = 4.0, 0.25


@dataclass(frozen=True)
class RecipientMeasure(Extension):
    """With an error of its own it has its own level too, and else is the donor's first measure."""

    recipient_outcome: str | None = None
    recipient_outcome_error: NumberOrEstimate | None = None

    keeps = Assumptions(proxies_alone=False, testable_in_donor=False)

    def checked(self) -> Self:
        self._require_together("recipient_outcome_error", "recipient_outcome")
        if self.recipient_outcome_error not in (None, 0):
            number_or_estimate("recipient_outcome_error", self.recipient_outcome_error)
        return self

    def uses(self) -> list[Use]:
        return [Use("recipient_outcome", self._terms().columns, "unused", is_measure=True)]

    def screen(self, opened: OpenedSurveys) -> None:
        self._terms().screen(opened.surveys.recipient, opened.nonpositive, allow_empty=True)

    def prepare(self, prepared: Prepared) -> Prepared:
        terms = self._terms()
        values = terms.encode_variable(prepared.opened.surveys.recipient)
        return replace(prepared, recipient_measure=DesignMatrix(values[:, None], terms.labels))

    def identify(self, prepared: Prepared) -> None:
        has_both = prepared.is_measured & prepared.has_proxy.any(axis=1)
        if self.recipient_outcome_error is not None and has_both.sum() < LEAST_ROWS:
            raise prepared.opened.surveys.recipient.error(
                "a measure with its own level and error is identified only by rows that have a "
                f"proxy as well, and there are fewer than {LEAST_ROWS}. Leave "
                "recipient_outcome_error out."
            )

    def examine(self, prepared: Prepared, pilot: Pilot, log: Log) -> dict[str, str]:
        assert prepared.recipient_measure is not None
        (values, (name,)), units = prepared.recipient_measure, pilot.data.units
        if self.recipient_outcome_error is None:
            outcome = (values[:, 0] - units.outcome_centre) / units.outcome_scale
            if prepared.survey_gap == "proxy":
                _require_donors_level(outcome, name, prepared, pilot)
            else:
                _compare_proxies(outcome, name, pilot, log)
        return {"Measured": f"{name} in {prepared.is_measured.sum():,} recipients"}

    def extend(self, draft: Draft, prepared: Prepared, pilot: Pilot) -> None:
        error = self.recipient_outcome_error
        sd = (0 if error is None or error == ESTIMATE else error) / pilot.data.units.outcome_scale
        draft.model = draft.model._replace(recipient_error=sd, through_proxies=None)
        if error == 0 or (error is None and draft.exact.donor is not None):
            draft.exact = draft.exact._replace(recipient=prepared.is_measured)
        if error is not None:
            draft.add(RECIPIENT_OFFSET, 0.0, ["offset:recipient_outcome"])
        if error == ESTIMATE:
            draft.add(RECIPIENT_ERROR, np.log(FIRST_ERROR_SD), ["sd:recipient_outcome"])

    def _terms(self) -> Terms:
        return Terms(self.recipient_outcome, "recipient_outcome")


def _compare_proxies(outcome: np.ndarray, name: str, pilot: Pilot, log: Log) -> None:
    """If both surveys measure the outcome alike, one proxy equation fits both on average."""
    data, regressions = pilot
    proxy, rows = int(regressions.strength.argmax()), data.recipient
    if (both := ~np.isnan(outcome) & (rows.seen[:, proxy] > 0)).sum() < LEAST_ROWS:
        return
    coefficients, slope = regressions.donor[proxy].fit.coefficients[:-1], regressions.slopes[proxy]
    expected = rows.design[both] @ (data.embedding @ coefficients) + slope * outcome[both]
    residuals = rows.measures[both, proxy] - expected
    error = residuals.std() * np.sqrt(1 / both.sum() + 1 / len(data.donor.values))
    if abs(residuals.mean()) > max(SUSPECT_ERRORS * error, SUSPECT_SDS * residuals.std()):
        shift = -residuals.mean() / slope * data.units.outcome_scale
        log.warn(
            ComparabilityWarning,
            f"The recipient's {name} differs by {format_number(shift)} on average from what its "
            "proxies imply, so it is not the donor's measure. Pass "
            'recipient_outcome_error="estimate" to give it its own level, or, if it is the proxies '
            "that differ, rescale them to match the donor's.",
        )


def _require_donors_level(outcome: np.ndarray, name: str, prepared: Prepared, pilot: Pilot) -> None:
    """`survey_gap="proxy"` gives the recipient the donor's level, which its measure can test."""
    data, measured, (donor, recipient) = pilot.data, ~np.isnan(outcome), prepared.surveys.both
    rows, weights = data.recipient, data.recipient.weights * measured
    # The measured rows may be chosen by the regressors, which are centred on the controls.
    columns = rows.design[:, [0, *range(data.n_shared, rows.n_design)]]
    columns = columns[:, find_basis([columns], weights).kept]
    if measured.sum() < LEAST_ROWS + columns.shape[1] - 1:
        return
    controls = rows.design @ data.embedding
    level = least_squares(data.donor.design, data.donor.measures[:, -1], donor.weights)
    fit = least_squares(columns, np.nan_to_num(outcome - controls @ level.coefficients), weights)
    mean_controls = least_squares(columns, controls, weights).coefficients[:1].T
    on_donor = level.influence(data.donor.design, donor.weights) @ mean_controls
    on_recipient = fit.influence(columns, weights, slice(1))
    variance = donor.design.covariance(on_donor) + recipient.design.covariance(on_recipient)
    if abs(fit.coefficients[0]) > SUSPECT_ERRORS * variance.item() ** 0.5:
        gap = data.units.outcome_scale * fit.coefficients[0] * columns[0, 0]
        raise DataError(
            'survey_gap="proxy" takes the recipients to be like donors with the same controls, '
            f"but their {name} differs by {format_number(gap)} on average, so the imputed rows "
            'would be out of line with the measured ones. Pass recipient_outcome_error="estimate" '
            "if the measure has a level of its own, or else rescale the proxies and leave "
            "survey_gap out."
        )
