"""A model for each group of households, which together stand in for one fitted model."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from estimators.arrays import AnyArray
from estimators.design import SurveyDesign
from estimators.households import samples_whole_households
from estimators.imputation.latent import interleaved
from estimators.imputation.stacking import RowInfluence, StackedInfluence
from samplers.routes import Routed, to_device
from surveyjax.data.survey import Survey
from surveyjax.data.two_surveys import Pair
from surveyjax.errors import DataError
from surveyjax.jobs.imputation.latent import Drawer, Outcomes, ShapeMoments
from surveyjax.jobs.imputation.standard_errors import FittedImputation

_interleaved = Routed(interleaved)


class GroupModel(NamedTuple):
    """A group's fitted model, and the positions of its rows among all that were fitted."""

    label: str
    fitted: FittedImputation
    donor_rows: np.ndarray
    recipient_rows: np.ndarray

    def named(self, term: str) -> str:
        return f"{self.label}:{term}" if self.label else term


@dataclass(frozen=True, eq=False)
class GroupedOutcomes(Outcomes):
    """The groups' posteriors, in the order of the recipient's rows."""

    models: tuple[GroupModel, ...]

    @cached_property
    def mean(self) -> np.ndarray:
        return interleaved([each.mean for each in self._parts], self._order)

    @cached_property
    def sd(self) -> np.ndarray:
        return interleaved([each.sd for each in self._parts], self._order)

    @cached_property
    def conditional_sd(self) -> np.ndarray:
        return interleaved([each.conditional_sd for each in self._parts], self._order)

    @property
    def most_draws(self) -> int:
        return min(each.most_draws for each in self._parts)

    @property
    def cells(self) -> int:
        return sum(each.cells for each in self._parts)

    def drawer(self) -> Drawer:
        drawers, order = [each.drawer() for each in self._parts], to_device(self._order)

        def draw(numbers: np.ndarray) -> tuple[AnyArray, AnyArray]:
            values, scores = zip(*(drawer(numbers) for drawer in drawers), strict=True)
            return _interleaved(values, order), _interleaved(scores, order)

        return draw

    @cached_property
    def shape_moments(self) -> ShapeMoments | None:
        parts = [each.shape_moments for each in self._parts]
        if not any(parts):
            return None
        normal = [(0 * each.mean, 0 * each.mean + 3) for each in self._parts]
        skewness, kurtosis = zip(*(a or b for a, b in zip(parts, normal, strict=True)), strict=True)
        return interleaved(skewness, self._order), interleaved(kurtosis, self._order)

    @property
    def _parts(self) -> list:
        return [model.fitted.recipient for model in self.models]

    @cached_property
    def _order(self) -> np.ndarray:
        return np.concatenate([model.recipient_rows for model in self.models]).argsort()


@dataclass(frozen=True, eq=False)
class FittedByGroup:
    """The groups' models, with the designs of the whole surveys.

    A row's influence comes from its own group's model. The designs then add it up, so a cluster,
    a stratum or a panel's household that lies in several groups ties their errors together.
    """

    models: tuple[GroupModel, ...]
    donor_design: SurveyDesign
    recipient_design: SurveyDesign

    @cached_property
    def recipient(self) -> GroupedOutcomes:
        return GroupedOutcomes(self.models)

    def covariance(
        self,
        rows: np.ndarray,
        direct: np.ndarray,
        by_mean: np.ndarray,
        by_sd: np.ndarray | None,
        design: SurveyDesign,
    ) -> np.ndarray:
        """As of one model."""
        total, place = self._no_influence(direct.shape[1]), np.cumsum(rows) - 1
        for model in self.models:
            if (used := rows[model.recipient_rows]).any():
                own = place[model.recipient_rows[used]]
                matrices = direct[own], by_mean[own], None if by_sd is None else by_sd[own]
                part = model.fitted.influence(RowInfluence(used, *matrices))
                total.add(part, model.donor_rows, model.recipient_rows)
        return total.covariance(self.donor_design, design, self._fitted)

    def parameter_covariance(self) -> np.ndarray:
        """That of all the groups' free parameters, end to end."""
        ends = np.cumsum([len(model.fitted.bread) for model in self.models])
        total = self._no_influence(ends[-1])
        for model, end in zip(self.models, ends, strict=True):
            part, columns = (
                model.fitted.sandwich.on_parameters(),
                slice(end - len(model.fitted.bread), end),
            )
            total.add(part, model.donor_rows, model.recipient_rows, columns)
        return total.covariance(self.donor_design, self.recipient_design, self._fitted)

    def _no_influence(self, count: int) -> StackedInfluence:
        sizes = len(self.donor_design.weights), len(self.recipient_design.weights)
        return StackedInfluence.zeros(*sizes, count)

    @property
    def _fitted(self) -> Pair[int]:
        """How many coefficients each survey's equations have in all."""
        each = [model.fitted for model in self.models]
        return Pair(
            sum(fitted.donor.rows.n_design for fitted in each),
            sum(fitted.recipient.rows.n_design for fitted in each),
        )


Fitted = FittedImputation | FittedByGroup


def models_of(fitted: Fitted) -> tuple[GroupModel, ...]:
    """A fit without groups has one model, which has no label."""
    if isinstance(fitted, FittedByGroup):
        return fitted.models
    rows = (np.arange(len(each.rows.values)) for each in (fitted.donor, fitted.recipient))
    return (GroupModel("", fitted, *rows),)


def require_whole_households(fitted: Fitted, survey: Survey, by_design: bool) -> None:
    """Refuse a later analysis' clusters, or its design, if they divide a panel's household."""
    panels = [
        (each.fitted.layouts.recipient.waves, each.recipient_rows) for each in models_of(fitted)
    ]
    firsts = np.arange(len(fitted.recipient_design.weights))
    for waves, rows in panels:
        if waves is None:
            return
        firsts[rows] = rows[waves.first_rows[waves.household]]
    if not samples_whole_households(survey.fitted_design(), firsts):
        remedy = "Leave cluster out, or name a column that is fixed within them."
        if by_design:
            remedy = "Give the design a cluster, and strata or replicates, fixed within them."
        raise DataError(
            "A household's waves were imputed together, so each cluster must hold whole "
            f"households. {remedy}"
        )
