"""The donor's measured outcome, drawn again from the fitted model as if it were hidden."""

from collections.abc import Iterator
from functools import partial

import jax
import numpy as np

from estimators.imputation.donor_check import law_of_measure
from jaxmodels.imputation.factor import MeasurePatterns, reduced_form
from jaxmodels.imputation.models import Free, Model
from samplers.hardware import QUICK_COMPILE, compute_on
from surveyjax.errors import DataError
from surveyjax.jobs.imputation.group_models import Fitted, models_of
from surveyjax.jobs.imputation.inputs import Origin
from surveyjax.jobs.imputation.standard_errors import FittedByRow, FittedImputation


def measured_outcome(fitted: Fitted, origin: Origin) -> np.ndarray:
    """Each donor's first measure, in its own units, and NaN where it has none."""
    values, n_proxy = np.empty(len(fitted.donor_design.weights)), len(origin.naming.proxies)
    for model, own in zip(models_of(fitted), origin.each, strict=True):
        rows, units = model.fitted.donor.rows, own.naming.units
        measure = units.outcome_centre + units.outcome_scale * rows.measures[:, n_proxy]
        values[model.donor_rows] = np.where(rows.seen[:, n_proxy] > 0, measure, np.nan)
    return values


def replicas(fitted: Fitted, origin: Origin, count: int) -> Iterator[np.ndarray]:
    """So many draws of that measure, with its error, given the proxies and at the mode."""
    models = models_of(fitted)
    each = [_replicas(model.fitted, own) for model, own in zip(models, origin.each, strict=True)]
    for _ in range(count):
        values = np.empty(len(fitted.donor_design.weights))
        for model, draws in zip(models, each, strict=True):
            values[model.donor_rows] = next(draws)
        yield values


def _replicas(fitted: FittedImputation, origin: Origin) -> Iterator[np.ndarray]:
    layout, units = fitted.layouts.donor, origin.naming.units
    if layout.working is not None:
        raise DataError("That needs a model that is Gaussian given its parameters.")
    seed = fitted.seed if isinstance(fitted, FittedByRow) else fitted.recipient.seed
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(103,)))
    with compute_on():
        innovations = np.asarray(_innovations(fitted.model, fitted.mode, layout.rows.patterns))
    mean, sd = law_of_measure(layout.rows, innovations, layout.n_proxy)
    while True:
        draw = mean + sd * rng.standard_normal(len(mean))
        yield units.outcome_centre + units.outcome_scale * draw


@partial(jax.jit, compiler_options=QUICK_COMPILE)
def _innovations(model: Model, free: Free, patterns: MeasurePatterns) -> jax.Array:
    return reduced_form(model.equations(free).donor, patterns).innovations
