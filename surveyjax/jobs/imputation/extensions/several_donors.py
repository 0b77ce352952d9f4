"""Several donors, which share the proxies' equations and have their own for the outcome."""

from dataclasses import dataclass, replace

import numpy as np

from estimators.basis import find_basis
from jaxmodels.imputation.models import DONOR_SHIFTS
from surveyjax.data.formulas import DesignMatrix
from surveyjax.data.two_surveys import Pair
from surveyjax.errors import DataError
from surveyjax.jobs.imputation.extensions.base import Extension
from surveyjax.jobs.imputation.stages import Draft, Pilot, Prepared


@dataclass(frozen=True)
class SeveralDonors(Extension):
    """It has no option of its own: `count` is the number of tables in `donor`."""

    count: int

    @property
    def chosen(self) -> list[str]:
        return ["several donors"] if self.count > 1 else []

    def prepare(self, prepared: Prepared) -> Prepared:
        names, source = list(prepared.opened.donors), prepared.opened.source
        for name, rows in zip(names, np.bincount(source, minlength=self.count), strict=True):
            if rows == 0:
                raise DataError(f"donor {name}: no rows are left after those with empty cells.")
        donor = prepared.surveys.donor
        donor = replace(donor, design=donor.design.separated(source))
        basis = find_basis([donor.controls.matrix], donor.weights)
        return replace(
            prepared,
            surveys=replace(prepared.surveys, donor=donor, control_basis=basis),
            donor_design=_with_own_equations(prepared.donor_design, source, names),
        )

    def extend(self, draft: Draft, prepared: Prepared, pilot: Pilot) -> None:
        _, *later = prepared.opened.donors
        draft.add_traits("spread", Pair(np.eye(self.count)[prepared.opened.source, 1:], None))
        draft.add(DONOR_SHIFTS, np.zeros(len(later)), [f"sd:donor[{name}]" for name in later])


def _with_own_equations(design: DesignMatrix, source: np.ndarray, names: list[str]) -> DesignMatrix:
    """The design, and for each later donor the columns of its difference from the first."""
    blocks, labels = [design.matrix], list(design.names)
    for code, name in enumerate(names[1:], 1):
        blocks.append(design.matrix * (source == code)[:, None])
        labels += [f"donor[{name}]{label.removeprefix('donor')}" for label in design.names]
    return DesignMatrix(np.hstack(blocks), tuple(labels))
