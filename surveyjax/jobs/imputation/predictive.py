"""The posterior predictive check of the proxies."""

from collections.abc import Iterator
from functools import partial

import jax
import numpy as np
import pandas as pd

from estimators.imputation.predictive import ProxyResiduals
from jaxmodels.imputation.households import Households
from jaxmodels.imputation.models import SKEW, Free, Model
from jaxmodels.imputation.replication import replicate
from samplers.hardware import LOOP_COMPILE, compute_on
from samplers.runner import chain_keys
from surveyjax.data.two_surveys import Pair
from surveyjax.errors import listing
from surveyjax.jobs.imputation.demand import function_of
from surveyjax.jobs.imputation.inputs import Origin
from surveyjax.jobs.imputation.standard_errors import FittedImputation
from surveyjax.log import Log
from surveyjax.validate import require_count

LEAST_ROWS = 30
REMEDIES = {
    "kurtosis": 'proxy_errors="student"',
    "curvature": 'demand="quadratic"',
    "autocorrelation": "the other dynamics",
}


def replicated_residuals(
    fitted: FittedImputation, origin: Origin, count: int, seed: int
) -> Iterator[tuple[tuple[str, str], np.ndarray, dict[str, float]]]:
    """By survey and proxy: the observed residuals and statistics first, and then each replica's."""
    naming, keys = origin.naming, chain_keys(require_count("seed", seed, 0), 2 * count)
    function = function_of(origin.demand)
    independent = not origin.spec.assumptions.correlated_noise
    by_survey = Pair(keys[::2], keys[1::2])
    for survey, layout, its_keys in zip(Pair._fields, fitted.layouts, by_survey, strict=True):
        outcome, checks = len(naming.proxies) if survey == "donor" else None, {}
        for proxy, name in enumerate(naming.proxies):
            check = ProxyResiduals.of(layout, proxy, naming.units.proxy_scale[proxy], outcome)
            if len(check.rows) >= LEAST_ROWS + check.design.shape[1]:
                checks[survey, name] = check
                yield (survey, name), *check(layout.rows.measures.T)
        with compute_on():
            households = jax.device_put(layout.households(function))
        for key, free in zip(its_keys, origin.spaced_draws(count), strict=True):
            with compute_on():
                grid = _replicate(survey, independent, key, fitted.model, free, households)
                measures = layout.to_rows(grid)
            for label, check in checks.items():
                yield label, *check(measures)


def check_proxies(
    fitted: FittedImputation, origin: Origin, count: int, seed: int, log: Log
) -> pd.DataFrame:
    series: dict[tuple[str, ...], list[float]] = {}
    for name, _, statistics in replicated_residuals(fitted, origin, count, seed):
        for statistic, value in statistics.items():
            series.setdefault((*name, statistic), []).append(value)
    values = np.array(list(series.values())).reshape(len(series), count + 1)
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
        pd.MultiIndex.from_tuples(series, names=["survey", "proxy", "statistic"]),
    )
    log.note(
        f"Residuals are from a regression on each survey's design, and in the donor on the outcome "
        f"too. 'lower' and 'upper' hold 95% of {count:,} replicated surveys, which have no "
        "clusters or informative weights; p is two-sided."
    )
    if failed := dict.fromkeys(table.index[beyond == 0].get_level_values("statistic")):
        remedies = [REMEDIES[statistic] for statistic in failed if statistic in REMEDIES]
        if SKEW.is_in(fitted.mode):  # it has them all
            remedies = []
        elif "skewness" in failed and fitted.layouts.recipient.waves is None:
            remedies = [f'shape="flexible"{", or " if remedies else ""}{" and ".join(remedies)}']
        advice = f" Consider {' and '.join(remedies)}." if remedies else ""
        log.note(f"No replica reaches the observed {listing(failed)}.{advice}")
    return table


@partial(jax.jit, static_argnums=(0, 1), compiler_options=LOOP_COMPILE)
def _replicate(
    survey: str,
    independent: bool,
    key: jax.Array,
    model: Model,
    free: Free,
    households: Households,
) -> jax.Array:
    return replicate(key, getattr(model.equations(free), survey), households, independent)
