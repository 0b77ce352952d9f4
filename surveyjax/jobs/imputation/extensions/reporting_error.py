"""Groups that report their proxies at different levels, in both surveys alike."""

from dataclasses import dataclass

from surveyjax.data.formulas import DesignMatrix
from surveyjax.data.two_surveys import Pair
from surveyjax.jobs.imputation.extensions.groups import ByGroup
from surveyjax.jobs.imputation.stages import OpenedSurveys


@dataclass(frozen=True)
class ReportingError(ByGroup):
    reporting_error_by: str | None = None

    def controls(self, opened: OpenedSurveys) -> Pair[DesignMatrix]:
        both = self.shared_groups(opened)
        return both.map(lambda groups: DesignMatrix(groups.dummies, groups.labels[1:]))
