"""Statistics of a proxy's residuals, for a posterior predictive check."""

from typing import NamedTuple

import numpy as np

from estimators.imputation.layout import SurveyLayout


class ProxyResiduals(NamedTuple):
    """One proxy's weighted regression in one survey, on what the model conditions on."""

    layout: SurveyLayout
    proxy: int
    scale: float
    outcome: int | None  # the donor's first measure, by its place among the measures
    rows: np.ndarray
    design: np.ndarray
    projection: np.ndarray

    @classmethod
    def of(
        cls, layout: SurveyLayout, proxy: int, scale: float, outcome: int | None
    ) -> "ProxyResiduals":
        survey = layout.rows
        needed = [proxy] if outcome is None else [proxy, outcome]
        rows = np.flatnonzero(survey.observed[:, needed].all(axis=1)[survey.pattern])
        design, root = survey.design[rows], survey.weights[rows] ** 0.5
        projection = np.linalg.pinv(design * root[:, None], rcond=1e-8) * root
        return cls(layout, proxy, scale, outcome, rows, design, projection)

    def __call__(self, measures: np.ndarray) -> tuple[np.ndarray, dict[str, float]]:
        """From (measure, row): the residuals, in the proxy's units, and their statistics."""
        shares = self.layout.rows.weights[self.rows] / self.layout.rows.weights[self.rows].sum()

        def left(values: np.ndarray, *beside: np.ndarray) -> np.ndarray:
            values = values - self.design @ (self.projection @ values)
            for other in beside:
                values = values - other * (shares @ (values * other)) / (shares @ other**2)
            return values

        values, more = measures[self.proxy, self.rows], dict[str, float]()
        if self.layout.working is not None:
            values, more = self._censored(values, self.layout.working.sides[self.rows, self.proxy])
        beside = [] if self.outcome is None else [left(measures[self.outcome, self.rows])]
        residuals = left(values, *beside)
        z = residuals / (sd := np.sqrt(shares @ residuals**2))
        if self.outcome is not None:
            squares = left(measures[self.outcome, self.rows] ** 2, *beside)
            more["curvature"] = shares @ (z * squares) / np.sqrt(shares @ squares**2)
        if (waves := self.layout.waves) is not None:
            order = np.lexsort((waves.number[self.rows], waves.household[self.rows]))
            follows = np.diff(waves.household[self.rows][order]) == 0
            more["autocorrelation"] = np.mean((z[order][1:] * z[order][:-1])[follows])
        square = z * z
        shape = {"skewness": shares @ (square * z), "kurtosis": shares @ (square * square)}
        return self.scale * residuals, {"sd": self.scale * sd, **shape, **more}

    def _censored(
        self, values: np.ndarray, sides: np.ndarray
    ) -> tuple[np.ndarray, dict[str, float]]:
        if not sides.any():
            return values, {}
        seen = self.layout.rows.measures[self.rows, self.proxy]
        low, high = seen[sides < 0].max(initial=-np.inf), seen[sides > 0].min(initial=np.inf)
        share = np.mean((values <= low) | (values >= high))
        return values.clip(low, high), {"share censored": float(share)}
