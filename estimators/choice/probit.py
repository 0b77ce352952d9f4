"""The probit's mode by Newton's method, and the test for separation. These run once, in NumPy."""

from typing import NamedTuple

import numpy as np

from estimators.design import SurveyDesign, stretch, symmetric_root
from jaxmodels.choice.probit import NormalPrior

MOST_STEPS = 100
TOLERANCE = 1e-14  # on the squared distance to the mode, in standard errors
FLAT = 1e-6  # information for each row below which a direction may be unbounded


class ProbitMode(NamedTuple):
    """`slopes` are the rows' weighted derivatives; `information` leaves out the prior's."""

    coefficients: np.ndarray
    information: np.ndarray
    slopes: np.ndarray
    loglik: float


def fit_probit(signed: np.ndarray, weights: np.ndarray, prior: NormalPrior) -> ProbitMode:
    """Maximise Σ weight·log Φ(signed·β) plus the log prior. Give it a well-conditioned design."""
    from scipy.special import log_ndtr

    def evaluate(coefficients: np.ndarray) -> tuple[ProbitMode, float]:
        index = signed @ coefficients
        terms = log_ndtr(index)
        mills = np.exp(-(index**2) / 2 - terms) / np.sqrt(2 * np.pi)
        information = (signed.T * (weights * mills * (mills + index))) @ signed
        mode = ProbitMode(coefficients, information, weights * mills, float(weights @ terms))
        return mode, mode.loglik + float(prior.logpdf(coefficients))  # type: ignore[arg-type]

    mode, height = evaluate(np.zeros(signed.shape[1]))
    for _ in range(MOST_STEPS):
        gradient = mode.slopes @ signed + prior.pull - prior.precision @ mode.coefficients
        scales = np.sqrt(np.diag(curvature := mode.information + prior.precision)).clip(1e-100)
        scaled = np.linalg.lstsq(curvature / np.outer(scales, scales), gradient / scales)[0]
        step = scaled / scales
        if gradient @ step < TOLERANCE:
            break
        for length in 0.5 ** np.arange(30):
            trial, reached = evaluate(mode.coefficients + length * step)
            if reached >= height - 1e-12 * abs(height):
                break
        mode, height = trial, reached
    return mode


def may_be_separated(maximum: ProbitMode) -> bool:
    """Newton's method follows a separating direction until the likelihood is flat along it.

    For a maximum-likelihood fit on columns whose mean squares are near one.
    """
    return bool(np.linalg.eigvalsh(maximum.information)[0] < FLAT * len(maximum.slopes))


def separating_direction(signed: np.ndarray, costs: np.ndarray) -> np.ndarray | None:
    """A direction in which no row's fit worsens and some row's improves, if there is one.

    It minimises Σ cost·|β|, so that it involves few columns.
    """
    from scipy.optimize import linprog

    rows = np.unique(signed, axis=0)
    constraints = -np.vstack([rows, rows.mean(axis=0)])
    limits = np.append(np.zeros(len(rows)), -1.0)
    found = linprog(np.tile(costs, 2), np.hstack([constraints, -constraints]), limits)
    return np.subtract(*np.split(found.x, 2)) if found.success else None


def score_covariance(
    signed: np.ndarray, mode: ProbitMode, design: SurveyDesign | None
) -> np.ndarray:
    """The covariance of the score under a design, or without one the information."""
    if design is None:
        return mode.information
    scores = signed * mode.slopes[:, None]
    # A prior keeps the scores from summing to zero, and totals by stratum would pick that up.
    centres = scores.mean(axis=0) * (1.0 if design.is_plain else design.weights[:, None])
    return design.covariance(scores - centres, fitted=1)


def sandwich_information(
    signed: np.ndarray, mode: ProbitMode, design: SurveyDesign | None
) -> np.ndarray:
    """The observed information; with strata or replicates the expected, as in R's `svyglm`."""
    from scipy.special import log_ndtr

    if design is None or design.is_plain:
        return mode.information
    index = signed @ mode.coefficients
    each = np.exp(-(index**2) - log_ndtr(index) - log_ndtr(-index)) / (2 * np.pi)
    return (signed.T * (design.weights * each)) @ signed


def posterior_stretch(
    signed: np.ndarray, mode: ProbitMode, prior: NormalPrior, design: SurveyDesign | None
) -> np.ndarray:
    """The map that takes the posterior's covariance to the sandwich."""
    if design is None:
        return np.eye(len(mode.coefficients))
    curvature = mode.information + prior.precision
    root = np.linalg.inv(symmetric_root(curvature))
    meat = score_covariance(signed, mode, design) + prior.precision
    if not design.is_plain:
        change = curvature @ np.linalg.inv(
            sandwich_information(signed, mode, design) + prior.precision
        )
        meat = change @ meat @ change.T
    return stretch(root, root @ meat @ root)


def estimates_and_errors(
    signed: np.ndarray, maximum: ProbitMode, from_basis: np.ndarray, design: SurveyDesign | None
) -> np.ndarray:
    """The maximum-likelihood coefficients in their own units, beside their standard errors."""
    bread = from_basis @ np.linalg.inv(sandwich_information(signed, maximum, design))
    errors = np.sqrt(np.diag(bread @ score_covariance(signed, maximum, design) @ bread.T))
    return np.column_stack([from_basis @ maximum.coefficients, errors])
