"""Groups whose proxies are more or less noisy, in both surveys alike."""

from dataclasses import dataclass, replace

import numpy as np

from jaxmodels.imputation.models import NOISE_SD, NOISE_SHIFTS
from surveyjax.data.groups import Groups
from surveyjax.data.two_surveys import Pair
from surveyjax.jobs.imputation.assumptions import Assumptions
from surveyjax.jobs.imputation.extensions.groups import ByGroup
from surveyjax.jobs.imputation.stages import Draft, Pilot, Prepared


@dataclass(frozen=True)
class NoiseGroups(ByGroup):
    noise_by: str | None = None

    keeps = Assumptions(equal_noise=False)

    def prepare(self, prepared: Prepared) -> Prepared:
        groups: Pair[Groups | None] = Pair(*self.shared_groups(prepared.opened))
        return replace(prepared, groups=prepared.groups | {self.option: groups})

    def extend(self, draft: Draft, prepared: Prepared, pilot: Pilot) -> None:
        donor, recipient = prepared.groups[self.option]
        assert donor is not None
        assert recipient is not None
        (first, *others), sds = donor.labels, draft.names[NOISE_SD.key]
        draft.add_traits("noise", Pair(donor.dummies, recipient.dummies))
        draft.names[NOISE_SD.key] = [f"{sd}[{first}]" for sd in sds]
        names = [f"{sd}[{group}]" for group in others for sd in sds]
        draft.add(NOISE_SHIFTS, np.zeros((len(others), len(sds))), names)
