"""Errors for statistics of the imputed outcome, from a sandwich stacked over both surveys.

The posterior treats rows as independent and equally noisy, which real surveys are not. So a
statistic's error is linearised instead: each row contributes its own term, plus its score in the
imputation model times the effect of that model's parameters on the statistic.
"""

from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np

from estimators.sandwich import Clusters, sandwich
from jaxmodels.imputation.models import Model
from jaxmodels.imputation.posterior import Linearisation, linearise
from samplers.hardware import QUICK_COMPILE, compute_on
from surveyjax.imputation.latent import LatentOutcome
from surveyjax.imputation.standardising import rows_by_pattern

_linearise = jax.jit(linearise, compiler_options=QUICK_COMPILE)


@dataclass(frozen=True, eq=False)
class FittedModel:
    """The model at its mode, where `bread` is the inverse of minus the Hessian."""

    model: Model
    mode: dict[str, np.ndarray]
    bread: np.ndarray
    donor: LatentOutcome
    recipient: LatentOutcome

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
        recipient = self.recipient.rows
        form, slope = self._linear.forms[1], self._linear.slopes[1]
        place = np.cumsum(rows) - 1
        moments = np.zeros((*form.mean.shape, own.shape[1]))
        for pattern, members in rows_by_pattern(recipient):
            members = members[rows[members]]
            moments[pattern] += recipient.values[members].T @ by_mean[place[members]]
        effect = np.einsum("grp,grs->ps", slope.mean, moments)
        if by_sd is not None:
            sd_slope = slope.variance / (2 * np.sqrt(form.variance))[:, None]
            for pattern, each in enumerate(sd_slope):
                effect += np.outer(each, by_sd[recipient.pattern[rows] == pattern].sum(axis=0))
        directions = self.recipient.scale * self.bread @ effect

        there = self._scores(1, directions)
        if rows.all():
            there += own
        else:
            there[rows] += own
        if "gap" in self.mode:
            there -= self._centring_influence(moments.sum(axis=0))
        n_donor = self.donor.rows.values.shape[1] - self.donor.rows.observed.shape[1]
        n_recipient = recipient.values.shape[1] - recipient.observed.shape[1]
        return (
            sandwich(self._scores(0, directions), self.donor.clusters, n_donor)
            + sandwich(there, clusters, n_recipient)
            # Where a prior identifies a parameter, its uncertainty is in no row's score.
            + directions.T @ self._linear.prior_precision @ directions
        )

    @cached_property
    def _linear(self) -> Linearisation:
        observed = self.donor.rows.observed, self.recipient.rows.observed
        with compute_on():
            return jax.device_get(_linearise(self.model, self.mode, observed))

    def _scores(self, side: int, directions: np.ndarray) -> np.ndarray:
        """Each row's weighted log-likelihood, differentiated along each direction."""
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

    def _centring_influence(self, moments: np.ndarray) -> np.ndarray:
        """With `survey_gap="proxy"` the regressors are centred on the controls in this sample."""
        rows, first = self.recipient.rows, len(self.mode["gap"])
        slopes = self.mode["recipient"] * self.recipient.scale
        shift = rows.weights * (rows.values[:, first : first + len(slopes)] @ slopes)
        return (rows.values[:, :first] @ moments[:first]) * (shift / len(shift))[:, None]
