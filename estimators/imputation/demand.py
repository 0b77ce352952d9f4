"""A demand function fitted to the donor by least squares, which gives its start and its units."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from estimators.basis import Basis, find_basis
from estimators.least_squares import least_squares
from jaxmodels.imputation.demand import Tangents
from jaxmodels.imputation.factor import Curve, Rows
from jaxmodels.imputation.parameters import DemandUnits


class CurveFit(NamedTuple):
    """The best curve, its tangents in the donor, and the parameters that nothing identifies."""

    curve: Curve
    tangents: Tangents
    basis: Basis  # of the parameters' effects, given the controls
    unidentified: list[int]

    @classmethod
    def of(cls, rows: Rows, start: Curve, tangents_at: Callable[[Curve], Tangents]) -> "CurveFit":
        from scipy import optimize

        proxies, weights = _proxies_and_weights(rows)

        def curve(flat: np.ndarray) -> Curve:
            return start._replace(parameters=_by_name(flat, start))

        def left_by_controls(values: np.ndarray) -> np.ndarray:
            """(proxy, row, column), as weighted residuals with the proxies one under another."""
            return np.concatenate(
                [
                    least_squares(rows.design, columns, weight).residuals * (weight**0.5)[:, None]
                    for columns, weight in zip(values, weights, strict=True)
                ]
            )

        def residuals(flat: np.ndarray) -> np.ndarray:
            return left_by_controls((tangents_at(curve(flat)).values - proxies)[..., None])[:, 0]

        best = optimize.least_squares(
            residuals,
            np.concatenate([np.ravel(value) for _, value in sorted(start.parameters.items())]),
            lambda flat: left_by_controls(tangents_at(curve(flat)).by_parameter),
            x_scale="jac",
        )
        tangents, basis = tangents_at(curve(best.x)), find_basis([best.jac], np.ones(len(best.jac)))
        sizes = np.sqrt(np.mean(tangents.by_parameter**2, axis=(0, 1)))
        absorbed = np.flatnonzero(np.sqrt(np.mean(best.jac**2, axis=0)) <= 1e-8 * sizes)
        return cls(curve(best.x), tangents, basis, [*absorbed, *basis.redundant])

    @property
    def turned(self) -> float:
        """The share of rows in which the steadiest proxy slopes against its usual direction."""
        slopes = self.tangents.by_outcome
        return float(np.minimum((slopes > 0).mean(axis=1), (slopes < 0).mean(axis=1)).min())

    @property
    def units(self) -> DemandUnits:
        root, (values, _, by_parameter) = self.basis.from_kept, self.tangents
        level, level_slopes = values.mean(axis=1), by_parameter.mean(axis=1) @ root
        return DemandUnits(self.curve, _by_name(root, self.curve), level, level_slopes)

    def proxy_equations(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """Given the curve, the coefficients by (control, proxy), and the SDs of the noise."""
        (proxies, weights), values = _proxies_and_weights(rows), self.tangents.values
        coefficients, variances = [], []
        for rest, weight in zip(proxies - values + values.mean(1)[:, None], weights, strict=True):
            fit = least_squares(rows.design, rest, weight)
            coefficients.append(fit.coefficients)
            variances.append(np.average(fit.residuals**2, weights=weight))
        return np.column_stack(coefficients), np.sqrt(variances)


def _proxies_and_weights(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    return rows.measures[:, :-1].T, rows.weights * rows.seen[:, :-1].T


def _by_name(flat: np.ndarray, like: Curve) -> dict[str, np.ndarray]:
    """The first axis of `flat` shared out among a curve's parameters."""
    shapes = {name: np.shape(value) for name, value in sorted(like.parameters.items())}
    parts = np.split(flat, np.cumsum([np.prod(shape, dtype=int) for shape in shapes.values()])[:-1])
    return {
        name: part.reshape(shape + flat.shape[1:])
        for (name, shape), part in zip(shapes.items(), parts, strict=True)
    }
