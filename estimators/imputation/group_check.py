"""Moments whose mean is zero in every group of recipients, if the imputation model holds."""

import numpy as np

from estimators.design import SurveyDesign
from estimators.imputation.layout import SurveyLayout
from jaxmodels.imputation.models import RECIPIENT_SHIFTS, STEP, Model, PaperModel


def surprise_moments(
    model: Model,
    mode: dict[str, np.ndarray],
    layout: SurveyLayout,
    mean: np.ndarray,
    conditional_sd: np.ndarray,
) -> np.ndarray:
    """By row, a moment for the outcome's mean and one for its spread.

    They are what the measures added to the prior mean, and the outcome's expected square about
    that mean, relative to its prior variance, less one.
    """
    rows, waves = layout.rows, layout.waves
    design = rows.design[:, :1] if isinstance(model, PaperModel) else rows.design
    surprises = mean - design @ ((rows.weights * mean) @ design / len(design))
    squares = surprises**2 + conditional_sd**2
    if rows.traits.spread is not None:
        squares /= np.exp(2 * mode[RECIPIENT_SHIFTS.key] @ rows.traits.spread)[rows.pattern]
    if waves is not None and STEP.is_in(mode):
        elapsed = waves.year - waves.year[waves.first_rows][waves.household]
        squares /= 1 + np.exp(2 * mode[STEP.key]) * elapsed
    moments = np.column_stack([surprises, squares / np.average(squares, weights=rows.weights) - 1])
    return moments * rows.observed.any(axis=1)[rows.pattern, None]


def differ_from_zero(moments: np.ndarray, design: SurveyDesign, critical: float) -> np.ndarray:
    """For each column, whether its weighted total is more than `critical` standard errors."""
    terms = design.weights[:, None] * moments
    return abs(terms.sum(axis=0)) > critical * np.sqrt(np.diag(design.covariance(terms)))
