"""The default model with its linear coefficients integrated out, for hundreds of controls.

Given the other parameters the coefficients are normal. Where all of a survey's rows have the same
measures, its design is orthonormal, and rotating both designs by the singular vectors of the
model's `embedding` leaves each direction with a few unknowns of its own. Their prior is the same in
any rotation, so the posterior is that of `collapsed_logposterior`, at a cost linear in its size.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmodels.imputation.factor import (
    Conditioned,
    CrossProducts,
    MeasurePatterns,
    condition,
    reduced_form,
)
from jaxmodels.imputation.models import (
    DONOR,
    GAP,
    INTERCEPTS,
    NOISE_MIXING,
    NOISE_RATIO,
    NOISE_SD,
    OUTCOME_ERROR,
    RECIPIENT,
    SLOPES,
    SPREAD,
    DefaultModel,
    Equations,
    Free,
    logprior,
    recipient_prior_scale,
)
from jaxmodels.imputation.posterior import ImputationData

COEFFICIENTS = (INTERCEPTS.key, DONOR.key, RECIPIENT.key, GAP.key)
BY_PROXY = (INTERCEPTS.key, GAP.key)
# These leave the rotated directions apart. An offset, for one, shifts the constant alone.
SEPARABLE = {
    *COEFFICIENTS,
    *(each.key for each in (SLOPES, SPREAD, NOISE_SD, NOISE_MIXING, NOISE_RATIO, OUTCOME_ERROR)),
}

Axes = dict[str, np.ndarray]  # for each coefficient, (direction, its place in the design)


class Regressions(NamedTuple):
    """A survey's measures regressed on its rotated design."""

    estimates: Any  # (measure, direction), times the root of `weight`
    spans: Any  # (direction,), one where the design has that direction
    squares: Any  # Σ w·yy'
    weight: Any
    patterns: MeasurePatterns


class Rotated(NamedTuple):
    """`overlap` is the rotated embedding. `present` marks the directions of each coefficient."""

    model: DefaultModel
    donor: Regressions
    recipient: Regressions
    overlap: Any
    present: dict[str, Any]


def rotate(problem: ImputationData, start: Free) -> tuple[Rotated, Axes]:
    """The directions are the controls', then the donor's others, then the recipient's others."""
    model = problem.model
    assert isinstance(model, DefaultModel)
    n_design, n_control = model.embedding.shape
    n_donor = len(start[DONOR.key])
    # The recipient's design starts with the columns that span its controls.
    n_shared = len(start[GAP.key]) if GAP.key in start else min(n_design, n_control)
    left, values, right = np.linalg.svd(model.embedding[:n_shared])
    count = n_donor + n_design - n_shared
    donor, recipient = np.eye(count, n_donor), np.eye(count, n_design, n_shared - n_donor)
    donor[:n_control, :n_control] = right
    recipient[:n_donor] = 0.0
    recipient[:n_shared, :n_shared] = left.T
    axes = {INTERCEPTS.key: donor[:, :n_control], DONOR.key: donor, RECIPIENT.key: recipient}
    if GAP.key in start:
        axes |= {GAP.key: recipient[:, :n_shared], RECIPIENT.key: recipient[:, n_shared:]}
    rotated = Rotated(
        model._replace(embedding=None),
        _regressions(problem.donor, donor),
        _regressions(problem.recipient, recipient),
        np.pad(values, (0, count - len(values))),
        {name: 1.0 * each.any(axis=1) for name, each in axes.items()},
    )
    return rotated, axes


def _regressions(survey: object, axes: np.ndarray) -> Regressions:
    assert isinstance(survey, CrossProducts)
    (products,), (weight,), width = survey.products, survey.weight, axes.shape[1]
    estimates = products[width:, :width] @ axes.T / weight**0.5
    squares = products[width:, width:]
    return Regressions(estimates, 1.0 * axes.any(axis=1), squares, weight, survey.patterns)


def decouples(problem: ImputationData, start: Free) -> bool:
    """Whether the coefficients can be integrated out direction by direction."""

    def is_one_pattern(survey: object) -> bool:
        return isinstance(survey, CrossProducts) and len(survey.weight) == 1

    is_plain = isinstance(problem.model, DefaultModel) and start.keys() <= SEPARABLE
    return is_plain and is_one_pattern(problem.donor) and is_one_pattern(problem.recipient)


def marginal_logposterior(others: Free, problem: Rotated) -> Float[Array, ""]:
    """Of the free parameters that are not among `COEFFICIENTS`."""
    at_zero, found = _eliminate(others, problem)
    explained = sum(score**2 for score, _ in found.innovations)
    prior = logprior(problem.model, others | {RECIPIENT.key: jnp.zeros(0)})
    return prior + at_zero + jnp.sum(explained - found.log_determinant) / 2


def completed(
    others: Free, normals: Float[Array, "unknown direction"], problem: Rotated, axes: Axes
) -> Free:
    """All the free parameters, with the draw of the coefficients that `normals` stand for."""
    # Singular vectors differ between machines; turning the normals too cancels that.
    turn = axes[INTERCEPTS.key]
    normals = normals[:, : turn.shape[1]] @ turn.T + normals * (1 - turn.any(axis=1))
    steps = zip(_eliminate(others, problem)[1].innovations, normals, strict=True)
    unknowns = sum(inverse * (score + normal) for (score, inverse), normal in steps)
    drawn = _as_coefficients(jnp.transpose(unknowns), others, problem)
    return others | {name: jnp.dot(axes[name].T, values) for name, values in drawn.items()}


def unknown_names(others: Free, problem: Rotated) -> list[str]:
    """The coefficient to which each of a direction's unknowns belongs."""
    n_proxy = len(others[SLOPES.key])
    names = [name for name in COEFFICIENTS if name in problem.present]
    return [name for name in names for _ in range(n_proxy if name in BY_PROXY else 1)]


def _as_coefficients(unknowns: Float[Array, "n unknown"], others: Free, problem: Rotated) -> Free:
    """From unknowns that are standard normal a priori."""
    names, free = unknown_names(others, problem), {}
    for name in problem.present:
        own = problem.model.coefficient_sd * unknowns[:, names.index(name) :]
        free[name] = own[:, : names.count(name)] if name in BY_PROXY else own[:, 0]
    if (scale := recipient_prior_scale(problem.model, others)) is not None:
        free[RECIPIENT.key] /= scale
    return free


def _unit_equations(others: Free, problem: Rotated, count: int) -> Equations:
    """The model's own equations, on a design with a column for each unknown.

    The recipient has several such blocks: the first holds what reaches it through the embedding,
    and the rest its own coefficients.
    """
    free = _as_coefficients(jnp.eye(count), others, problem)
    first_own = GAP.key if GAP.key in free else RECIPIENT.key
    free[first_own] = jnp.concatenate([jnp.zeros_like(free[first_own]), free[first_own]])
    embedding = np.eye((2 + (GAP.key in free)) * count, count)
    return problem.model._replace(embedding=embedding).equations(others | free)


def _eliminate(others: Free, problem: Rotated) -> tuple[Array, Conditioned]:
    """The log-likelihood with no coefficients, and each direction's precision LL' factorised.

    An unknown's innovations are its row of L⁻¹ times the score, and that row itself.
    """
    present = jnp.stack([problem.present[name] for name in unknown_names(others, problem)])
    count, at_zero, slopes, residuals = len(present), jnp.zeros(()), [], []
    equations = _unit_equations(others, problem, count)
    for name, factor in zip(Equations._fields, equations, strict=True):
        survey, n_measure = getattr(problem, name), len(factor.loadings)
        form = reduced_form(factor, survey.patterns)
        by_unknown, whitening = form.innovations[0, :-n_measure], form.innovations[0, -n_measure:]
        blocks = by_unknown.reshape(-1, count, n_measure, 1)
        if name == "donor":
            slope = blocks[0] * survey.spans
        else:
            slope = blocks[0] * problem.overlap + blocks[1:].sum(axis=0) * survey.spans
        slopes.append(jnp.sqrt(survey.weight) * slope * present[:, None])
        residuals.append(whitening.T @ survey.estimates)
        squares = jnp.sum(whitening * (survey.squares @ whitening))
        at_zero -= (squares + survey.weight * jnp.sum(form.log_determinant)) / 2
    slope, unit = jnp.concatenate(slopes, axis=1), np.eye(count)[..., None]
    precision = unit + jnp.sum(slope[:, None] * slope, axis=2)
    score = -jnp.sum(slope * jnp.concatenate(residuals), axis=1)
    # `condition` predicts a last variable, which is not needed here.
    triangle = [[*precision[i, i:], 0.0] for i in range(count)] + [[0.0]]
    columns = [[score[i], unit[i]] for i in range(count)] + [[0.0, 0.0]]
    return at_zero, condition(triangle, columns, [1.0] * count)
