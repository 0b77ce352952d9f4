"""What `impute` has made of its data at each stage, as its extensions see it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from estimators.imputation.layout import Waves
from estimators.imputation.proxy_regressions import ProxyRegressions
from estimators.imputation.rows import StandardisedSurveys
from estimators.imputation.start import Start
from jaxmodels.imputation.models import DefaultModel
from jaxmodels.imputation.parameters import Parameter, Scaling
from surveyjax.data.formulas import DesignMatrix, Nonpositive
from surveyjax.data.groups import Groups
from surveyjax.data.survey import Survey
from surveyjax.data.two_surveys import Pair, Roles, TwoSurveys
from surveyjax.jobs.imputation.assumptions import Assumptions
from surveyjax.jobs.imputation.demand import Demand
from surveyjax.jobs.imputation.donors import Donors

SurveyGap = Literal["outcome", "proxy"]
Trait = Literal["slopes", "noise", "spread"]  # the fields of the likelihood's `Traits`
UNCENSORED: Pair[np.ndarray | None] = Pair(None, None)


@dataclass(frozen=True, eq=False)
class OpenedSurveys:
    """Both surveys while rows are still being dropped. Several donors are stacked as one."""

    surveys: Pair[Survey]
    as_given: Pair[Survey]  # before any values were recoded
    donors: Donors  # each one's own table, with the columns in use or in the recipient too
    roles: Roles
    nonpositive: Nonpositive

    @property
    def source(self) -> np.ndarray:
        """Each kept row of the donor's place among the `donors`."""
        sizes = [len(frame) for frame in self.donors.values()]
        return np.repeat(np.arange(len(sizes)), sizes)[self.surveys.donor.kept]


@dataclass(frozen=True, eq=False)
class Prepared:
    """The kept rows as arrays, in the data's own units, with what the extensions add to them."""

    opened: OpenedSurveys
    surveys: TwoSurveys
    assumptions: Assumptions
    survey_gap: SurveyGap
    donor_design: DesignMatrix  # of its outcome's equation, with the names that a fit shows
    instruments: DesignMatrix | None = None
    recipient_measure: DesignMatrix | None = None
    groups: dict[str, Pair[Groups | None]] = field(default_factory=dict)  # by option
    sides: Pair[np.ndarray | None] = UNCENSORED  # by (row, proxy): 1 above a limit, −1 below
    waves: Waves | None = None

    @property
    def is_censored(self) -> bool:
        return any(sides is not None and sides.any() for sides in self.sides)

    @property
    def has_proxy(self) -> np.ndarray:
        """By the recipient's (row, proxy)."""
        return ~np.isnan(self.surveys.recipient.proxies.matrix)

    @property
    def is_measured(self) -> np.ndarray:
        """The recipient's rows that have a measure of the outcome."""
        if self.recipient_measure is None:
            return np.zeros(len(self.surveys.recipient.weights), bool)
        return ~np.isnan(self.recipient_measure.matrix[:, 0])


class Pilot(NamedTuple):
    """The baseline model's standardised rows, and its proxies' equations by least squares."""

    data: StandardisedSurveys
    regressions: ProxyRegressions


@dataclass(eq=False)
class Draft:
    """The default model as its extensions add to it. It begins as the baseline.

    `start` and `names` are by the parameters' keys, with names in the order of the flat entries.
    """

    model: DefaultModel
    start: Start
    names: dict[str, list[str]]
    scaling: Scaling
    exact: Pair[np.ndarray | None]  # the rows whose outcome is measured without error
    traits: Pair[dict[Trait, np.ndarray]]  # by (row, trait)
    demand: Demand | None = None
    demand_controls: tuple[str, ...] = ()

    def add(self, parameter: Parameter, start: ArrayLike, names: Sequence[str]) -> None:
        """Free a parameter, or give one that is free already more entries on its first axis."""
        key, values = parameter.key, np.asarray(start, float)
        self.start[key] = np.concatenate([self.start[key], values]) if key in self.start else values
        self.names[key] = [*self.names.get(key, ()), *names]

    def add_traits(self, trait: Trait, columns: Pair[np.ndarray | None]) -> None:
        """Columns, by (row, trait), that shift the proxies' slopes or noise, or the spread."""
        for traits, more in zip(self.traits, columns, strict=True):
            if more is not None:
                traits[trait] = np.hstack([traits[trait], more]) if trait in traits else more
