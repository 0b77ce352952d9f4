"""The flexible shape, which lets the data set the tails of the imputed outcome."""

import re
from dataclasses import dataclass, replace
from typing import Literal, Self, get_args

import numpy as np

from estimators.imputation.splines import bends
from jaxmodels.imputation.models import NOISE_SLOPES, SKEW, TAIL_WEIGHT, TAILS
from surveyjax.data.formulas import DesignMatrix
from surveyjax.errors import DataError
from surveyjax.jobs.imputation.assumptions import Assumptions
from surveyjax.jobs.imputation.demand import Demand
from surveyjax.jobs.imputation.extensions.base import Extension
from surveyjax.jobs.imputation.extensions.demand import DemandCurve
from surveyjax.jobs.imputation.stages import Draft, Pilot, Prepared
from surveyjax.validate import require_choice

ShapeName = Literal["normal", "flexible"]


def is_bend(name: str) -> bool:
    """Whether a column of the recipient's design is a spline's, and not the user's own."""
    return re.search(r"\[bend \d+\]$", name) is not None


@dataclass(frozen=True)
class FlexibleShape(Extension):
    """Sinh-arcsinh errors, a curved demand, noise that varies with the outcome, and splines."""

    shape: ShapeName = "normal"

    keeps = Assumptions(gaussian=False, common_slope=False, invertible=False, equal_noise=False)

    def checked(self) -> Self:
        require_choice("shape", self.shape, get_args(ShapeName))
        return self

    def prepare(self, prepared: Prepared) -> Prepared:
        if prepared.waves is not None:
            raise DataError(
                'shape="flexible" integrates each row on its own, so it cannot link the waves of '
                "a panel. Leave out id and time, and name the households in recipient_cluster."
            )
        surveys = prepared.surveys
        (matrix, names), recipient = surveys.regressors, surveys.recipient
        # Only rows with a measure tell the mean, so the knots are placed among those.
        is_told = prepared.has_proxy.any(axis=1) | prepared.is_measured
        if (sides := prepared.sides.recipient) is not None:
            is_told = (prepared.has_proxy & (sides == 0)).any(axis=1) | prepared.is_measured
        columns, labels = bends(matrix, recipient.controls.matrix, recipient.weights, is_told)
        more = tuple(f"{names[column]}[bend {number}]" for column, number in labels)
        regressors = DesignMatrix(np.hstack([matrix, columns]), names + more)
        return replace(prepared, surveys=replace(surveys, regressors=regressors))

    def extend(self, draft: Draft, prepared: Prepared, pilot: Pilot) -> None:
        if TAILS.is_in(draft.start):
            raise DataError(
                'shape="flexible" gives the noise heavy tails of its own. Leave proxy_errors out.'
            )
        if draft.demand is None:
            try:
                DemandCurve(Demand.of("quadratic")).extend(draft, prepared, pilot)
            except DataError as error:
                raise DataError(
                    'shape="flexible" takes the Engel curve to be quadratic, unless demand= gives '
                    f"a function of your own. {error}"
                ) from None
        proxies, outcome = prepared.surveys.donor.proxies.names, prepared.surveys.outcome_name
        errors = "outcome", *proxies
        draft.add(SKEW, np.zeros(len(errors)), [f"skew:{name}" for name in errors])
        draft.add(TAIL_WEIGHT, np.zeros(len(errors)), [f"tails:{name}" for name in errors])
        names = [f"log sd:{proxy}:{outcome}" for proxy in proxies]
        draft.add(NOISE_SLOPES, np.zeros(len(proxies)), names)
