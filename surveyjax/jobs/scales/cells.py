"""Pooling households by type and pattern of zeros, once the data are known to fit the model."""

import numpy as np

from estimators.basis import find_basis
from estimators.scales.cells import PooledCells
from surveyjax.data.collinearity import redundancies
from surveyjax.errors import DataError, listing
from surveyjax.jobs.scales.data import BudgetSurvey
from surveyjax.log import Log

ADDING_UP = 0.01  # wide enough for rounded amounts and rounded budget shares
LEAST_PAIRS = 3
MERGE = "Merge it with a similar type, leave it out, or use fewer, broader goods."


def pool(survey: BudgetSurvey, weights: np.ndarray, face_value: bool, log: Log) -> PooledCells:
    _require_saving(survey, weights)
    bought = (survey.spending > 0) | face_value
    ridges = [
        _examine_type(survey, kind, bought, weights, face_value)
        for kind in range(len(survey.types))
    ]
    if sparse := [name for name, ridge in zip(survey.types, ridges, strict=True) if len(ridge)]:
        log.note(
            f"Few households of type {listing(sparse)} bought every good, so the prior on each "
            "one's covariance adds one household's worth of variance."
        )
    if all(
        np.ptp(survey.income[survey.kinds == kind]) <= 1e-9 * np.abs(survey.income).max()
        for kind in range(len(survey.types))
    ):
        raise DataError(
            f"{survey.income_name!r} does not vary within household types, so no Engel curve has "
            "a slope. Use each household's own income."
        )
    return PooledCells.of(survey.spending, survey.income, survey.kinds, bought, weights, ridges)


def _require_saving(survey: BudgetSurvey, weights: np.ndarray) -> None:
    gap = np.abs(survey.spending.sum(axis=1) - survey.income)
    if np.average(gap <= ADDING_UP * np.abs(survey.income), weights=weights) > 0.95:
        raise DataError(
            f"The goods ({listing(survey.goods)}) add up to {survey.income_name!r}, as they do "
            "when it is total spending. Subsistence is found from saving, so no scale exists. "
            "Pass income itself; leaving a good out also runs, but treats that good as saving, "
            "of which no household needs any."
        )


def _examine_type(
    survey: BudgetSurvey, kind: int, bought: np.ndarray, weights: np.ndarray, face_value: bool
) -> np.ndarray:
    """Refuse a type whose posterior would be improper, and give the rows of any ridge prior.

    When few households buy every good, a plane passes through nearly all of them, and the
    likelihood grows without limit toward a singular covariance (Schafer 1997).
    """
    own, label, n_goods = survey.kinds == kind, survey.types[kind], len(survey.goods)
    spending, bought, weights = survey.spending[own], bought[own], weights[own]
    least = n_goods + 3
    need = f"its covariance over {n_goods} goods needs at least {least}"

    def counted(rows: np.ndarray) -> str | None:
        if rows.sum() < least:
            return f"only {rows.sum()} households"
        if weights[rows].sum() < least:
            return f"only {weights[rows].sum():.1f} households, with weights that average one,"
        return None

    if few := counted(np.ones(len(weights), dtype=bool)):
        raise DataError(f"Type {label!r} has {few} and {need}. {MERGE}")
    for good, amounts, buyers in zip(survey.goods, spending.T, bought.T, strict=True):
        if not amounts.any():
            raise DataError(
                f"No household of type {label!r} buys {good!r}, so nothing shows how much it "
                "needs. Merge the good with another, or the type with a similar one."
            )
        if few := counted(buyers):
            raise DataError(f"Type {label!r} has {few} that buy {good!r}, and {need}. {MERGE}")
        if np.ptp(amounts[buyers]) == 0:
            raise DataError(
                f"Every buyer of type {label!r} spends the same on {good!r}. Use amounts as "
                "reported, or merge the good with another."
            )
    together = (1.0 * bought.T) @ bought
    if together.min() < LEAST_PAIRS:
        first, second = (survey.goods[good] for good in divmod(together.argmin(), n_goods))
        raise DataError(
            f"Only {together.min():.0f} households of type {label!r} buy both {first!r} and "
            f"{second!r}, too few for their covariance. Merge the two goods, or the type with a "
            "similar one."
        )

    complete = bought.all(axis=1)
    if complete.sum() >= least:
        columns = np.column_stack([np.ones(len(weights)), survey.income[own], spending])
        basis = find_basis([columns], weights * complete)
        for reason in redundancies(basis, ["Intercept", survey.income_name, *survey.goods], 2):
            raise DataError(
                f"Among households of type {label!r}, {reason}. The "
                "goods must be separate amounts of money: not budget shares, nor totals of others."
            )
    if face_value or complete.all() or min(complete.sum(), weights @ complete) >= 2 * least:
        return np.zeros((0, n_goods + 2))
    return np.pad(np.diag(spending.std(axis=0, where=bought)), ((0, 0), (2, 0)))
