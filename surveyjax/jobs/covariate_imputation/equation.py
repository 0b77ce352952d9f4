"""One equation of the covariate model: its data, its options and its posterior draws.

    y = intercept + x'β + u_area + u_cluster + exp(log_spread + x'κ)·ε

ε is a mixture of normals with mean zero. A binary equation is a probit: P(1) = Φ(mean + effects).
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np


@dataclass(frozen=True, eq=False)
class EquationData:
    """The donor's rows, encoded for one equation.

    Attributes:
        outcome: (row,), standardised, or 0 and 1.
        covariates: (row, column), centred and scaled, with no intercept. Columns may be collinear,
            and one that is all zero gets its prior.
        prior_group: (column,) codes of the columns that share a learnt prior scale: 0 for linear
            terms, 1 for dummies, 2 for the wiggles of splines and 3 for interactions.
        in_spread: (column,) whether each enters κ.
        area: (row,) codes from 0, if there are area effects.
        cluster: (row,) codes from 0, if there are cluster effects.
        weights: (row,), averaging one, if there are any.
    """

    outcome: np.ndarray
    covariates: np.ndarray
    prior_group: np.ndarray
    in_spread: np.ndarray
    area: np.ndarray | None = None
    cluster: np.ndarray | None = None
    weights: np.ndarray | None = None


@dataclass(frozen=True)
class EquationModel:
    """An equation's form. With one component and both flags off it is the nested-error model.

    Attributes:
        family: `continuous`, or `binary`, which has one component and a spread of one.
        components: The normals in the mixture of ε.
        varying_spread: Whether the spread depends on covariates.
        shrinkage: Whether the priors' scales are learnt. Otherwise the priors are wide.
    """

    family: Literal["continuous", "binary"] = "continuous"
    components: int = 3
    varying_spread: bool = True
    shrinkage: bool = True


@dataclass(frozen=True, eq=False)
class EquationDraws:
    """An equation's posterior draws, which lie along the first axis.

    Attributes:
        intercept: (draw,).
        coefficients: (draw, column), β.
        log_spread: (draw,).
        spread_coefficients: (draw, column), κ, which is zero outside `in_spread`.
        shares: (draw, component), the mixture's probabilities.
        centres: (draw, component), its means.
        widths: (draw, component), its SDs.
        area_sd: (draw,), zero if there are no areas.
        cluster_sd: (draw,), zero if there are no clusters.
        area_effects: (draw, area), for each code up to the largest.
        cluster_effects: (draw, cluster), likewise.
    """

    intercept: np.ndarray
    coefficients: np.ndarray
    log_spread: np.ndarray
    spread_coefficients: np.ndarray
    shares: np.ndarray
    centres: np.ndarray
    widths: np.ndarray
    area_sd: np.ndarray
    cluster_sd: np.ndarray
    area_effects: np.ndarray
    cluster_effects: np.ndarray
