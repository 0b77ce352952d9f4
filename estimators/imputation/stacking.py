"""Errors for statistics of the imputed outcome, from a sandwich stacked over both surveys.

The posterior treats rows as independent and equally noisy, which real surveys are not. So a
statistic's error is linearised instead: each row contributes its own term, plus its score in the
imputation model times the effect of that model's parameters on the statistic.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from estimators.design import SurveyDesign, stretch, symmetric_root
from estimators.imputation.layout import SurveyLayout
from estimators.imputation.rows import rows_by_pattern
from jaxmodels.imputation.derivatives import Linearisation, RowEffects
from jaxmodels.imputation.factor import ReducedForm, Rows
from jaxmodels.imputation.models import GAP, RECIPIENT

SCORES_AT_ONCE = 32


class RowInfluence(NamedTuple):
    """How statistics depend on the recipient's rows that the mask `rows` marks.

    The matrices are (those rows, statistics): each row's `direct` influence, with the model held
    fixed, and the statistics' derivatives with respect to its conditional mean and SD.
    """

    rows: np.ndarray
    direct: np.ndarray
    by_mean: np.ndarray
    by_sd: np.ndarray | None


class StackedInfluence(NamedTuple):
    """Each row's whole influence on estimates, by (row, estimate), and the covariance of `prior`s.

    Where a prior identifies a parameter, its uncertainty is in no row's score.
    """

    donor: np.ndarray
    recipient: np.ndarray
    prior: np.ndarray

    @classmethod
    def zeros(cls, donors: int, recipients: int, count: int) -> "StackedInfluence":
        return cls(*(np.zeros((rows, count)) for rows in (donors, recipients, count)))

    def add(
        self,
        part: "StackedInfluence",
        donor_rows: np.ndarray,
        recipient_rows: np.ndarray,
        columns: slice = slice(None),
    ) -> None:
        """In place, the influence through a model that was fitted to some of the rows."""
        self.donor[donor_rows, columns] += part.donor
        self.recipient[recipient_rows, columns] += part.recipient
        self.prior[columns, columns] += part.prior

    def covariance(
        self, donor: SurveyDesign, recipient: SurveyDesign, fitted: Sequence[int]
    ) -> np.ndarray:
        """Under these designs, given how many coefficients were `fitted` in each survey."""
        return (
            donor.covariance(self.donor, fitted[0])
            + recipient.covariance(self.recipient, fitted[1])
            + self.prior
        )


class ModelDerivatives(NamedTuple):
    """The model's derivatives by its free parameters, at the mode.

    The scores are each row's weighted log-likelihood, differentiated along some directions. The
    `effect` on statistics is (parameter, statistic), per unit of the outcome's scale.
    """

    donor_scores: Callable[[np.ndarray], np.ndarray]
    recipient_scores: Callable[[np.ndarray], np.ndarray]
    effect: Callable[[RowInfluence], np.ndarray]
    prior_precision: np.ndarray

    @classmethod
    def by_pattern(
        cls, linear: Linearisation, donor: Rows, recipient: Rows, uncertain: np.ndarray
    ) -> "ModelDerivatives":
        """As linear maps of the rows. `uncertain` marks the recipient's patterns with an SD."""
        donor_form, recipient_form = linear.forms
        donor_slope, recipient_slope = linear.slopes
        return cls(
            partial(_pattern_scores, donor, donor_form, donor_slope),
            partial(_pattern_scores, recipient, recipient_form, recipient_slope),
            partial(_pattern_effect, recipient, recipient_form, recipient_slope, uncertain),
            np.asarray(linear.prior_precision),
        )

    @classmethod
    def by_row(
        cls,
        effects: RowEffects,
        donor: SurveyLayout,
        recipient: SurveyLayout,
        prior_precision: np.ndarray,
    ) -> "ModelDerivatives":
        """From a table of every row's derivatives."""
        return cls(
            partial(_household_scores, donor, effects.donor_loglik),
            partial(_household_scores, recipient, effects.recipient_loglik),
            partial(_row_effect, effects),
            prior_precision,
        )


def stretched(draws: np.ndarray, bread: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The free parameters' draws, (..., parameter), with the spread of a `covariance`."""
    root = symmetric_root(bread)
    ratios = np.linalg.solve(root, np.linalg.solve(root, covariance).T)
    centre = draws.reshape(-1, draws.shape[-1]).mean(axis=0)
    return centre + (draws - centre) @ stretch(root, ratios).T


class StackedSandwich(NamedTuple):
    """The sandwich of a model whose `bread` is the inverse of minus the Hessian at its `mode`."""

    mode: dict[str, np.ndarray]
    bread: np.ndarray
    derivatives: ModelDerivatives
    donor: SurveyLayout
    recipient: SurveyLayout

    def on_statistics(
        self, influence: RowInfluence, scale: float, uncertain: np.ndarray
    ) -> StackedInfluence:
        """`uncertain` marks the recipient's rows that have an SD."""
        directions = scale * self.bread @ self.derivatives.effect(influence)
        recipient = self.derivatives.recipient_scores(directions)
        if influence.rows.all():
            recipient += influence.direct
        else:
            recipient[influence.rows] += influence.direct
        if GAP.is_in(self.mode):
            recipient -= self._centring_influence(influence, scale, uncertain)
        return self._stacked(directions, recipient)

    def on_parameters(self) -> StackedInfluence:
        return self._stacked(self.bread, self.derivatives.recipient_scores(self.bread))

    def on_donor_moments(self, terms: np.ndarray) -> StackedInfluence:
        """On the sums of weighted terms, (donor, sum), whose mean is zero at the true parameters.

        Their derivative is then minus their covariance with the scores (Newey 1985).
        """
        unweighted, eye = terms / self.donor.rows.weights[:, None], np.eye(len(self.bread))
        blocks = np.array_split(eye, -(-len(eye) // SCORES_AT_ONCE), axis=1)
        slopes = np.vstack([self.derivatives.donor_scores(each).T @ unweighted for each in blocks])
        directions = -self.bread @ slopes
        stacked = self._stacked(directions, self.derivatives.recipient_scores(directions))
        return stacked._replace(donor=stacked.donor + terms)

    def covariance(self, influence: StackedInfluence, design: SurveyDesign) -> np.ndarray:
        """Under the recipient's `design`."""
        fitted = self.donor.rows.n_design, self.recipient.rows.n_design
        return influence.covariance(self.donor.design, design, fitted)

    def _stacked(self, directions: np.ndarray, recipient: np.ndarray) -> StackedInfluence:
        prior = directions.T @ self.derivatives.prior_precision @ directions
        return StackedInfluence(self.derivatives.donor_scores(directions), recipient, prior)

    def _centring_influence(
        self, influence: RowInfluence, scale: float, uncertain: np.ndarray
    ) -> np.ndarray:
        """With a gap in the proxies, the regressors are centred on the controls in this sample."""
        survey, rows = self.recipient.rows, influence.rows
        controls, regressors = np.split(survey.design, [len(self.mode[GAP.key])], axis=1)
        moved = controls[rows].T @ (influence.by_mean * uncertain[rows, None])
        shift = survey.weights * (regressors @ (self.mode[RECIPIENT.key] * scale))
        return (controls @ moved) * (shift / len(shift))[:, None]


def _pattern_scores(
    rows: Rows, form: ReducedForm, slope: ReducedForm, directions: np.ndarray
) -> np.ndarray:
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


def _pattern_effect(
    recipient: Rows,
    form: ReducedForm,
    slope: ReducedForm,
    uncertain: np.ndarray,
    influence: RowInfluence,
) -> np.ndarray:
    rows, _, by_mean, by_sd = influence
    place = np.cumsum(rows) - 1
    moments = np.zeros((*form.mean.shape, by_mean.shape[1]))
    for pattern, members in rows_by_pattern(recipient):
        members = members[rows[members]]
        moments[pattern] += recipient.values[members].T @ by_mean[place[members]]
    effect = np.einsum("grp,grs->ps", slope.mean, moments)
    if by_sd is not None:
        for pattern in np.flatnonzero(uncertain).tolist():
            total = by_sd[recipient.pattern[rows] == pattern].sum(axis=0)
            effect += np.outer(slope.variance[pattern], total / (2 * form.variance[pattern] ** 0.5))
    return effect


def _household_scores(
    layout: SurveyLayout, loglik: np.ndarray, directions: np.ndarray
) -> np.ndarray:
    scores = layout.household_weights[:, None] * (loglik.T @ directions)
    if layout.waves is None:
        return scores
    by_row = np.zeros((len(layout.rows.values), scores.shape[1]))
    by_row[layout.waves.first_rows] = scores  # a cluster holds whole households
    return by_row


def _row_effect(effects: RowEffects, influence: RowInfluence) -> np.ndarray:
    rows, _, by_mean, by_sd = influence
    effect = effects.mean[:, rows] @ by_mean
    return effect if by_sd is None else effect + effects.sd[:, rows] @ by_sd
