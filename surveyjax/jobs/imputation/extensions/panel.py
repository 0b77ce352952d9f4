"""A recipient that follows households over time, whose outcomes and tastes persist."""

from dataclasses import dataclass, replace
from typing import Literal, Self, get_args

import numpy as np

from estimators.imputation.layout import Waves
from jaxmodels.imputation.models import PERSISTENCE, STEP, TASTES
from surveyjax.data.panel_design import require_constant_replicates, require_constant_units
from surveyjax.data.panel_index import PanelIndex
from surveyjax.jobs.imputation.assumptions import Assumptions
from surveyjax.jobs.imputation.extensions.base import (
    LEAST_ROWS,
    Extension,
    Use,
    require_one_column,
)
from surveyjax.jobs.imputation.stages import Draft, OpenedSurveys, Pilot, Prepared
from surveyjax.log import Log
from surveyjax.validate import require_choice

DynamicsName = Literal["random-walk", "ar1"]
LEAST_WAVES = 3
FIRST_LOGIT_PERSISTENCE, FIRST_LOG_STEP = 1.5, -1.2


@dataclass(frozen=True)
class RecipientPanel(Extension):
    id: str | None = None
    time: str | None = None
    dynamics: DynamicsName | None = None

    keeps = Assumptions(testable_in_donor=False)

    def checked(self) -> Self:
        require_one_column("id", self.id)
        require_one_column("time", self.time)
        self._require_together("id", "time", "To cluster the errors only, use recipient_cluster.")
        self._require_together("time", "id")
        self._require_together("dynamics", "id")
        if self.dynamics is not None:
            require_choice("dynamics", self.dynamics, get_args(DynamicsName))
        return replace(self, dynamics=self.dynamics or "random-walk") if self.id else self

    @property
    def recipient_cluster(self) -> str | None:
        return self.id

    def uses(self) -> list[Use]:
        return [Use("id", [str(self.id)], "unused"), Use("time", [str(self.time)], "unused")]

    def screen(self, opened: OpenedSurveys) -> None:
        opened.surveys.recipient.drop_empty([self.id, self.time])

    def prepare(self, prepared: Prepared) -> Prepared:
        survey = prepared.opened.surveys.recipient
        index = PanelIndex.of_years(survey, str(self.id), str(self.time))
        index.weights(survey)  # says so if they change over time
        require_constant_units(survey, index)
        require_constant_replicates(survey, index, prepared.surveys.recipient.design)
        return replace(prepared, waves=Waves.of(index.household, index.times[index.wave]))

    def identify(self, prepared: Prepared) -> None:
        assert prepared.waves is not None
        recipient, household = prepared.surveys.recipient, prepared.waves.household
        for name, seen in zip(recipient.proxies.names, prepared.has_proxy.T, strict=True):
            if (count := (np.bincount(household, seen) >= LEAST_WAVES).sum()) < LEAST_ROWS:
                raise recipient.survey.error(
                    f"only {count} households have {name} in {LEAST_WAVES} waves or more, and it "
                    f"takes {LEAST_ROWS} to tell lasting tastes and passing noise from the "
                    "outcome's own movement. Leave id and time out, and pass recipient_cluster."
                )

    def examine(self, prepared: Prepared, pilot: Pilot, log: Log) -> dict[str, str]:
        assert prepared.waves is not None
        households, waves = len(prepared.waves.first_rows), len(np.unique(prepared.waves.year))
        kind = "AR(1)" if self.dynamics == "ar1" else "random walk"
        return {
            "Panel": f"{households:,} households over {waves} waves; {kind}, with lasting tastes"
        }

    def extend(self, draft: Draft, prepared: Prepared, pilot: Pilot) -> None:
        proxies = prepared.surveys.donor.proxies.names
        draft.add(TASTES, np.zeros(len(proxies)), [f"taste_share:{proxy}" for proxy in proxies])
        if self.dynamics == "ar1":
            draft.add(PERSISTENCE, FIRST_LOGIT_PERSISTENCE, ["panel:rho"])
        else:
            draft.add(STEP, FIRST_LOG_STEP, ["sd:shock"])
