"""The posterior predictive check of the proxies."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from estimators.imputation.layout import SurveyLayout
from jaxmodels.imputation.households import Households
from jaxmodels.imputation.models import Free, Model
from jaxmodels.imputation.posterior import SURVEYS
from jaxmodels.imputation.replication import replicate
from samplers.hardware import LOOP_COMPILE, compute_on
from samplers.runner import chain_keys
from surveyjax.errors import listing
from surveyjax.io.write.summary import noted
from surveyjax.jobs.imputation.inputs import Origin
from surveyjax.jobs.imputation.standard_errors import FittedImputation
from surveyjax.validate import require_count

LEAST_ROWS = 30
REMEDIES = {
    "kurtosis": 'proxy_errors="student"',
    "curvature": 'demand="quadratic"',
    "autocorrelation": "the other dynamics",
}


class Residuals(NamedTuple):
    """One proxy's weighted regression in one survey, on what the model conditions on."""

    layout: SurveyLayout
    proxy: int
    scale: float
    outcome: int | None  # the donor's first measure, by its place among the measures
    rows: np.ndarray
    design: np.ndarray
    projection: np.ndarray

    @classmethod
    def of(cls, layout: SurveyLayout, proxy: int, scale: float, outcome: int | None) -> "Residuals":
        survey = layout.rows
        needed = [proxy] if outcome is None else [proxy, outcome]
        rows = np.flatnonzero(survey.observed[:, needed].all(axis=1)[survey.pattern])
        design, root = survey.values[rows, : -survey.observed.shape[1]], survey.weights[rows] ** 0.5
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
        seen = self.layout.rows.values[self.rows, self.design.shape[1] + self.proxy]
        low, high = seen[sides < 0].max(initial=-np.inf), seen[sides > 0].min(initial=np.inf)
        share = np.mean((values <= low) | (values >= high))
        return values.clip(low, high), {"share censored": float(share)}


def replicated_residuals(
    fitted: FittedImputation, origin: Origin, count: int, seed: int
) -> Iterator[tuple[tuple[str, str], np.ndarray, dict[str, float]]]:
    """By survey and proxy: the observed residuals and statistics first, and then each replica's."""
    naming, keys = origin.naming, chain_keys(require_count("seed", seed, 0), 2 * count)
    n_proxy, function = len(naming.proxies), origin.demand.function if origin.demand else None
    independent = not origin.spec.assumptions.correlated_noise
    for side, (survey, layout) in enumerate(zip(SURVEYS, fitted.layouts, strict=True)):
        checks = {
            (survey, name): Residuals.of(layout, proxy, scale, None if side else n_proxy)
            for proxy, (name, scale) in enumerate(
                zip(naming.proxies, naming.units.proxy_scale, strict=True)
            )
        }
        with compute_on():
            households = jax.device_put(layout.households(function))
        measures = layout.rows.values[:, -layout.rows.observed.shape[1] :].T
        for key, free in [
            (None, None),
            *zip(keys[side::2], origin.spaced_draws(count), strict=True),
        ]:
            if free is not None:
                with compute_on():
                    grid = _replicate(survey, independent, key, fitted.model, free, households)
                    measures = layout.to_rows(grid)
            for name, check in checks.items():
                if len(check.rows) >= LEAST_ROWS + check.design.shape[1]:
                    yield name, *check(measures)


def check_proxies(fitted: FittedImputation, origin: Origin, count: int, seed: int) -> pd.DataFrame:
    found: dict[tuple[str, ...], list[float]] = {}
    for name, _, statistics in replicated_residuals(fitted, origin, count, seed):
        for statistic, value in statistics.items():
            found.setdefault((*name, statistic), []).append(value)
    values = np.array(list(found.values())).reshape(len(found), count + 1)
    observed, replicas = values[:, 0], values[:, 1:]
    beyond = np.minimum((observed <= replicas.T).sum(0), (observed >= replicas.T).sum(0))
    table = pd.DataFrame(
        {
            "observed": observed,
            "replicated": replicas.mean(axis=1),
            "lower": np.quantile(replicas, 0.025, axis=1),
            "upper": np.quantile(replicas, 0.975, axis=1),
            "p": np.minimum(1, 2 * (beyond + 1) / (count + 1)),
        },
        pd.MultiIndex.from_tuples(found, names=["survey", "proxy", "statistic"]),
    )
    notes = [
        f"Residuals are from a regression on each survey's design, and in the donor on the outcome "
        f"too. 'lower' and 'upper' hold 95% of {count:,} replicated surveys, which have no "
        "clusters or informative weights; p is two-sided."
    ]
    failed = dict.fromkeys(table.index[beyond == 0].get_level_values("statistic"))
    if failed:
        remedies = [REMEDIES[statistic] for statistic in failed if statistic in REMEDIES]
        advice = f" Consider {' and '.join(remedies)}." * bool(remedies)
        notes.append(f"No replica reaches the observed {listing(failed)}.{advice}")
    return noted(table, notes)


@partial(jax.jit, static_argnums=(0, 1), compiler_options=LOOP_COMPILE)
def _replicate(
    survey: str,
    independent: bool,
    key: Any,
    model: Model,
    free: Free,
    households: Households,
) -> jax.Array:
    return replicate(key, getattr(model.equations(free), survey), households, independent)
