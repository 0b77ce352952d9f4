"""The refusal of instruments that do not identify what they stand in for."""

import numpy as np

from estimators.two_sample.strength import added_basis, least_correlation
from estimators.two_sample.surveys import RightHandSide
from surveyjax.data.formulas import DesignMatrix
from surveyjax.errors import DataError, listing

LEAST_CORRELATION = 1e-6


def instrument_basis(
    controls: np.ndarray,
    endogenous: DesignMatrix,
    instruments: np.ndarray,
    weights: np.ndarray,
    option: str,
    advice: str,
) -> np.ndarray:
    """An orthonormal basis of what the instruments add to the controls, which have full rank."""
    added, needed = added_basis(controls, instruments, weights), len(endogenous.names)
    if added.shape[1] < needed:
        raise DataError(
            f"{option} has too few instruments: {added.shape[1]} beyond the controls, for the "
            f"{needed} of {listing(endogenous.names)}. {advice}"
        )
    if controls.shape[1] + added.shape[1] >= len(weights):
        raise DataError(
            f"{option} has {added.shape[1]:,} instruments, too many for {len(weights):,} rows. "
            "Use fewer; a continuous variable inside C() is the usual cause."
        )
    equation = RightHandSide(controls, endogenous.matrix, added)
    if least_correlation(equation, weights) < LEAST_CORRELATION:
        raise DataError(
            f"{option} has too few instruments that move {listing(endogenous.names)}, given the "
            f"controls. {advice}"
        )
    return added
