"""More measures of the outcome in the donor, each with its own level and error."""

from dataclasses import dataclass

import numpy as np

from estimators.imputation.start import FIRST_ERROR_SD
from jaxmodels.imputation.models import OFFSETS, OTHER_ERRORS
from surveyjax.jobs.imputation.assumptions import Assumptions
from surveyjax.jobs.imputation.extensions.base import LEAST_ROWS, Extension
from surveyjax.jobs.imputation.stages import Draft, Pilot, Prepared


@dataclass(frozen=True)
class SeveralMeasures(Extension):
    """It has no option of its own: `count` is the number of terms in `outcome`."""

    count: int

    keeps = Assumptions(one_measure=False)

    @property
    def chosen(self) -> list[str]:
        return ["several outcomes"] if self.count > 1 else []

    def identify(self, prepared: Prepared) -> None:
        matrix, names = prepared.surveys.measures
        for name, rows in zip(names, (~np.isnan(matrix)).sum(axis=0), strict=True):
            if rows < LEAST_ROWS:
                raise prepared.opened.surveys.donor.error(
                    f"{name} is seen in only {rows} rows, and needs {LEAST_ROWS}."
                )

    def extend(self, draft: Draft, prepared: Prepared, pilot: Pilot) -> None:
        matrix, (_, *others) = prepared.surveys.measures
        means = np.nanmean(matrix, axis=0)
        offsets = (means[1:] - means[0]) / pilot.data.units.outcome_scale
        draft.add(OFFSETS, offsets, [f"offset:{name}" for name in others])
        log_sds = np.full(len(others), np.log(FIRST_ERROR_SD))
        draft.add(OTHER_ERRORS, log_sds, [f"sd:{name}" for name in others])
