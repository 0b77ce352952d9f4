"""Equivalence scales from Engel curves: the expenditure system's, Engel's and Rothbarth's."""

from typing import NamedTuple

import numpy as np

from estimators.design import SurveyDesign, symmetric_root
from estimators.least_squares import least_squares
from jaxmodels.scales.system import subsistence


class Curves(NamedTuple):
    """Consumption is `intercepts` + `slopes` · income. Leading axes, such as draws, are kept."""

    intercepts: np.ndarray  # (..., type, good)
    slopes: np.ndarray  # (..., good)
    purchase: np.ndarray  # (..., type, good)

    def flatten(self) -> np.ndarray:
        return np.concatenate([part.reshape(*self.slopes.shape[:-1], -1) for part in self], -1)

    @classmethod
    def unflatten(cls, flat: np.ndarray, n_goods: int) -> "Curves":
        cut = (flat.shape[-1] - n_goods) // 2
        intercepts, slopes, purchase = np.split(flat, [cut, cut + n_goods], axis=-1)
        shape = *flat.shape[:-1], -1, n_goods
        return cls(intercepts.reshape(shape), slopes, purchase.reshape(shape))


class Scales(NamedTuple):
    """(..., type, good + 1), with the general scale last.

    Where a scale does not exist, `continued` has a finite stand-in, for diagnosing chains.
    """

    continued: np.ndarray
    exists: np.ndarray

    @property
    def values(self) -> np.ndarray:
        return np.where(self.exists, self.continued, np.nan)


class ProxyScales(NamedTuple):
    """Scales by type and their covariance, and the Engel curve's slope with its standard error.

    `influence` is each row's on the scales: (row, type).
    """

    scales: np.ndarray
    covariance: np.ndarray
    influence: np.ndarray
    slope: float
    slope_error: float

    @property
    def errors(self) -> np.ndarray:
        return np.sqrt(np.diag(self.covariance))


def system_scales(curves: Curves, reference: int, income: float) -> Scales:
    """s_ih = a_ih / a_ir, and s_h = a_h/x + (1 − a_r/x) · Π s_ih^b_i at the reference's income x.

    >>> curves = Curves(np.array([[20.0], [30.0]]), np.array([0.5]), np.ones((2, 1)))
    >>> system_scales(curves, reference=0, income=80.0).values.round(4).tolist()
    [[1.0, 1.0], [1.5, 1.3624]]
    """
    needs = subsistence(curves.intercepts, curves.slopes)
    base, slopes = needs[..., [reference], :], curves.slopes[..., None, :]
    exists = (needs > 0) & (base > 0) & (slopes.sum(axis=-1, keepdims=True) < 1)
    by_good = np.abs(needs / base)
    price = np.prod(by_good**slopes, axis=-1)
    general = needs.sum(axis=-1) / income + (1 - base.sum(axis=-1) / income) * price
    continued = np.concatenate([by_good, general[..., None]], axis=-1)
    exists = np.concatenate([exists, (exists.all(axis=-1) & (general > 0))[..., None]], axis=-1)
    continued[..., reference, :], exists[..., reference, :] = 1.0, True
    return Scales(continued, exists)


def subsistence_with_total(curves: Curves) -> np.ndarray:
    """Subsistence spending on each good and on all. It needs slopes that sum to less than one."""
    needs = subsistence(curves.intercepts, curves.slopes)
    needs = np.concatenate([needs, needs.sum(axis=-1, keepdims=True)], axis=-1)
    return np.where(curves.slopes.sum(axis=-1)[..., None, None] < 1, needs, np.nan)


class Budgets(NamedTuple):
    """Households for Engel's and Rothbarth's methods. `types` are codes from zero."""

    budget: np.ndarray
    types: np.ndarray
    reference: int
    design: SurveyDesign


def engel_scales(food: np.ndarray, rows: Budgets) -> ProxyScales:
    """The ratio of budgets at which food's share is equal, for share = α_h + β · log(budget)."""
    shifts = _budget_shifts(food / rows.budget, np.log(rows.budget), rows)
    with np.errstate(over="ignore", invalid="ignore"):
        scales = np.exp(shifts.scales)
        return shifts._replace(
            scales=scales,
            covariance=shifts.covariance * np.outer(scales, scales),
            influence=shifts.influence * scales,
        )


def rothbarth_scales(adult_goods: np.ndarray, rows: Budgets, at: float) -> ProxyScales:
    """The ratio of budgets at which spending on adult goods, α_h + β · budget, is equal.

    The reference type's budget is `at`.
    """
    shifts = _budget_shifts(adult_goods, rows.budget / at, rows)
    return shifts._replace(
        scales=1 + shifts.scales, slope=shifts.slope / at, slope_error=shifts.slope_error / at
    )


def _budget_shifts(indicator: np.ndarray, budget: np.ndarray, rows: Budgets) -> ProxyScales:
    """(α_r − α_h) / β, with errors by the delta method on the sandwich."""
    eye = np.eye(rows.types.max() + 1)
    columns, weights = (
        np.column_stack([eye[rows.types], budget - budget.mean()]),
        rows.design.weights,
    )
    fit = least_squares(columns, indicator, weights)
    influence = fit.influence(columns, weights)
    covariance = rows.design.covariance(influence, columns.shape[1])
    contrasts, slope = eye[rows.reference] - eye, fit.coefficients[-1]
    shifts = contrasts @ fit.coefficients[:-1] / slope
    gradient = np.column_stack([contrasts, -shifts]) / slope
    of_shifts = gradient @ covariance @ gradient.T
    return ProxyScales(shifts, of_shifts, influence @ gradient.T, slope, covariance[-1, -1] ** 0.5)


def proxy_draws(found: ProxyScales, count: int, in_logs: bool) -> np.ndarray:
    """Normal draws of the scales or of their logarithms, (draw, type); NaN where not positive.

    Given enough of them, they have exactly the estimates' mean and covariance.
    """
    normals = np.random.default_rng(0).normal(size=(count, len(found.scales)))
    if not np.isfinite(found.covariance).all():
        return np.nan * normals
    if count > len(found.scales):
        normals = np.linalg.qr(normals - normals.mean(axis=0)).Q * count**0.5
    errors = normals @ symmetric_root(found.covariance) * (found.errors > 0)
    draws = found.scales * np.exp(errors / found.scales) if in_logs else found.scales + errors
    return np.where(draws > 0, draws, np.nan)


def correlation_with_scales(
    own: np.ndarray, of_scales: np.ndarray, draws: np.ndarray, scales: np.ndarray
) -> np.ndarray:
    """That between statistics' sampling errors at known scales, and their errors from the scales.

    `own` and `of_scales` are a design's deviations, by (unit, statistic) and (unit, type). The
    statistics' slopes in the scales are fitted to their `draws`, one for each of `scales`.
    """
    slopes = np.linalg.pinv(scales - scales.mean(axis=0)) @ (draws - draws.mean(axis=0))
    moved = of_scales @ slopes[: of_scales.shape[1]]
    sizes = np.linalg.norm(own, axis=0) * np.linalg.norm(moved, axis=0)
    return (own * moved).sum(axis=0) / np.where(sizes > 0, sizes, 1.0)
