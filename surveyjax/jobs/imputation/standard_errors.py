"""Errors for statistics of the imputed outcome, from a sandwich stacked over both surveys.

The posterior treats rows as independent and equally noisy, which real surveys are not. So a
statistic's error is linearised instead: each row contributes its own term, plus its score in the
imputation model times the effect of that model's parameters on the statistic.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np

from estimators.design import SurveyDesign
from estimators.imputation.layout import SurveyLayout
from estimators.imputation.rows import rows_by_pattern
from estimators.sandwich import Clusters, sandwich
from jaxmodels.imputation import derivatives
from jaxmodels.imputation.factor import Rows
from jaxmodels.imputation.models import Model
from samplers.hardware import LOOP_COMPILE, QUICK_COMPILE, compute_on
from surveyjax.jobs.imputation.latent import FilteredOutcome, LatentOutcome, SampledOutcome

_linearise = jax.jit(derivatives.linearise, compiler_options=QUICK_COMPILE)
_prior_precision = jax.jit(derivatives.prior_precision, compiler_options=QUICK_COMPILE)
_row_effects = jax.jit(derivatives.row_effects, compiler_options=LOOP_COMPILE)


@dataclass(frozen=True, eq=False)
class FittedImputation:
    """The model at its mode, where `bread` is the inverse of minus the Hessian."""

    model: Model
    mode: dict[str, np.ndarray]
    bread: np.ndarray
    donor: Any
    recipient: Any

    @property
    def layouts(self) -> tuple[SurveyLayout, SurveyLayout]:
        raise NotImplementedError

    @property
    def donor_design(self) -> SurveyDesign:
        return self.donor.design

    def covariance(
        self,
        rows: np.ndarray,
        own: np.ndarray,
        by_mean: np.ndarray,
        by_sd: np.ndarray | None,
        clusters: Clusters | None,
    ) -> np.ndarray:
        """The covariance of some statistics of the recipient's rows marked by the mask `rows`.

        The matrices are (those rows, statistics): each row's influence with the model held fixed,
        and the statistics' derivatives with respect to its conditional mean and SD.
        """
        directions = self.recipient.scale * self.bread @ self._effect(rows, by_mean, by_sd)
        there = self._scores(1, directions)
        if rows.all():
            there += own
        else:
            there[rows] += own
        if "gap" in self.mode:
            there -= self._centring_influence(rows, by_mean)
        return self._stacked(directions, there, clusters)

    def parameter_covariance(self) -> np.ndarray:
        """Of the free parameters, allowing for the survey design."""
        return self._stacked(
            self.bread, self._scores(1, self.bread), self.recipient.design.clusters
        )

    def _stacked(
        self, directions: np.ndarray, there: np.ndarray, clusters: Clusters | None
    ) -> np.ndarray:
        return (
            sandwich(
                self._scores(0, directions), self.donor.design.clusters, _width(self.donor.rows)
            )
            + sandwich(there, clusters, _width(self.recipient.rows))
            # Where a prior identifies a parameter, its uncertainty is in no row's score.
            + directions.T @ self._prior_precision @ directions
        )

    def _centring_influence(self, rows: np.ndarray, by_mean: np.ndarray) -> np.ndarray:
        """With `survey_gap="proxy"` the regressors are centred on the controls in this sample."""
        survey, slopes = self.recipient.rows, self.mode["recipient"] * self.recipient.scale
        controls, regressors = np.split(
            survey.values[:, : _width(survey)], [len(self.mode["gap"])], 1
        )
        moved = controls[rows].T @ (by_mean * (self.recipient.conditional_sd[rows, None] > 0))
        shift = survey.weights * (regressors @ slopes)
        return (controls @ moved) * (shift / len(shift))[:, None]

    @property
    def _prior_precision(self) -> np.ndarray:
        raise NotImplementedError

    def _effect(
        self, rows: np.ndarray, by_mean: np.ndarray, by_sd: np.ndarray | None
    ) -> np.ndarray:
        """The statistics' derivatives, (parameter, statistic), per unit of the outcome's scale."""
        raise NotImplementedError

    def _scores(self, side: int, directions: np.ndarray) -> np.ndarray:
        """Each row's weighted log-likelihood, differentiated along each direction."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class FittedModel(FittedImputation):
    """A model of patterns, whose derivatives are linear maps of the rows."""

    donor: LatentOutcome
    recipient: LatentOutcome

    @property
    def layouts(self) -> tuple[SurveyLayout, SurveyLayout]:
        donor, recipient = (
            SurveyLayout(
                latent.rows,
                len(self.mode["log_error_sd"]),
                latent.design,
                latent.conditional_sd == 0,
            )
            for latent in (self.donor, self.recipient)
        )
        return donor, recipient

    @cached_property
    def _linear(self) -> derivatives.Linearisation:
        patterns = self.donor.rows.patterns, self.recipient.rows.patterns
        with compute_on():
            return jax.device_get(_linearise(self.model, self.mode, patterns))

    @property
    def _prior_precision(self) -> np.ndarray:
        return np.asarray(self._linear.prior_precision)

    def _effect(
        self, rows: np.ndarray, by_mean: np.ndarray, by_sd: np.ndarray | None
    ) -> np.ndarray:
        recipient = self.recipient.rows
        form, slope = self._linear.forms[1], self._linear.slopes[1]
        place = np.cumsum(rows) - 1
        moments = np.zeros((*form.mean.shape, by_mean.shape[1]))
        for pattern, members in rows_by_pattern(recipient):
            members = members[rows[members]]
            moments[pattern] += recipient.values[members].T @ by_mean[place[members]]
        effect = np.einsum("grp,grs->ps", slope.mean, moments)
        if by_sd is not None:
            for pattern in np.flatnonzero(self.recipient.sds[0] > 0).tolist():
                total = by_sd[recipient.pattern[rows] == pattern].sum(axis=0)
                effect += np.outer(
                    slope.variance[pattern], total / (2 * form.variance[pattern] ** 0.5)
                )
        return effect

    def _scores(self, side: int, directions: np.ndarray) -> np.ndarray:
        rows = (self.donor, self.recipient)[side].rows
        form, slope = self._linear.forms[side], self._linear.slopes[side]
        moves = np.asarray(slope.innovations) @ directions
        constants = np.asarray(slope.log_determinant) @ directions / 2
        scores = np.empty((len(rows.values), directions.shape[1]))
        for pattern, members in rows_by_pattern(rows):
            values = rows.values[members]
            innovations = values @ form.innovations[pattern]
            changes = np.tensordot(values, moves[pattern], axes=1)
            falls = np.einsum("nm,nms->ns", innovations, changes) + constants[pattern]
            scores[members] = -rows.weights[members, None] * falls
        return scores


@dataclass(frozen=True, eq=False)
class FittedByRow(FittedImputation):
    """Any other model. `effects` are given if they need a function that cannot be saved."""

    donor: SurveyLayout
    recipient: FilteredOutcome | SampledOutcome
    seed: int
    effects: derivatives.RowEffects | None

    @property
    def layouts(self) -> tuple[SurveyLayout, SurveyLayout]:
        return self.donor, self.recipient.layout

    @cached_property
    def _effects(self) -> derivatives.RowEffects:
        if self.effects is not None:
            return self.effects
        return tabulate_effects(self.model, self.mode, self.layouts, None, self.seed)

    @cached_property
    def _prior_precision(self) -> np.ndarray:
        with compute_on():
            return np.asarray(_prior_precision(self.model, self.mode))

    def _effect(
        self, rows: np.ndarray, by_mean: np.ndarray, by_sd: np.ndarray | None
    ) -> np.ndarray:
        effect = self._effects.mean[:, rows] @ by_mean
        return effect if by_sd is None else effect + self._effects.sd[:, rows] @ by_sd

    def _scores(self, side: int, directions: np.ndarray) -> np.ndarray:
        layout = self.layouts[side]
        scores = layout.household_weights[:, None] * (self._effects[side].T @ directions)
        if layout.waves is None:
            return scores
        by_row = np.zeros((len(layout.rows.values), scores.shape[1]))
        by_row[layout.waves.first_rows] = scores  # a cluster holds whole households
        return by_row


def tabulate_effects(
    model: Model,
    mode: dict[str, np.ndarray],
    layouts: tuple[SurveyLayout, SurveyLayout],
    demand: Any,
    seed: int,
) -> derivatives.RowEffects:
    with compute_on():
        surveys = [layout.row_by_row(demand, seed) for layout in layouts]
        found = jax.device_get(_row_effects(model, mode, *surveys))
    return found._replace(mean=layouts[1].to_rows(found.mean), sd=layouts[1].to_rows(found.sd))


def _width(rows: Rows) -> int:
    return rows.values.shape[1] - rows.observed.shape[1]
