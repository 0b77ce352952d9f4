"""The donor's measured outcome, drawn again from the fitted model as if it were hidden."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import jax
import numpy as np

from estimators.imputation.donor_check import law_of_measure
from jaxmodels.imputation.factor import MeasurePatterns, reduced_form
from jaxmodels.imputation.models import Free, Model
from jaxmodels.imputation.posterior import draw_latent
from jaxmodels.imputation.quadrature import Proposer
from samplers.hardware import LOOP_COMPILE, QUICK_COMPILE, compute_on
from surveyjax.jobs.imputation.group_models import Fitted, models_of
from surveyjax.jobs.imputation.inputs import Origin
from surveyjax.jobs.imputation.latent import PROPOSALS
from surveyjax.jobs.imputation.quadrature import Integrands
from surveyjax.jobs.imputation.standard_errors import FittedImputation

Replicator = Callable[[np.random.Generator], np.ndarray]  # gives a standardised draw

_draw_latent = jax.jit(draw_latent, static_argnums=0, compiler_options=LOOP_COMPILE)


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
    models = list(zip(models_of(fitted), origin.each, strict=True))
    drawers = [
        _by_pattern(model.fitted)
        if model.fitted.layouts.donor.working is None
        else _by_quadrature(model.fitted, own)
        for model, own in models
    ]
    rng = np.random.default_rng(np.random.SeedSequence(0, spawn_key=(103,)))
    for _ in range(count):
        values = np.empty(len(fitted.donor_design.weights))
        for (model, own), draw in zip(models, drawers, strict=True):
            units = own.naming.units
            values[model.donor_rows] = units.outcome_centre + units.outcome_scale * draw(rng)
        yield values


def _by_pattern(fitted: FittedImputation) -> Replicator:
    layout = fitted.layouts.donor
    with compute_on():
        innovations = np.asarray(_innovations(fitted.model, fitted.mode, layout.rows.patterns))
    mean, sd = law_of_measure(layout.rows, innovations, layout.n_proxy)
    return lambda rng: mean + sd * rng.standard_normal(len(mean))


def _by_quadrature(fitted: FittedImputation, origin: Origin) -> Replicator:
    layout, mode = fitted.layouts.donor, fitted.mode
    is_proxy = np.arange(layout.rows.observed.shape[1]) < layout.n_proxy
    rows = layout.rows._replace(observed=layout.rows.observed * is_proxy)
    hidden = Integrands.of(
        "donor", fitted.model, replace(layout, rows=rows, exact=None), origin.demand
    )
    proposer = Proposer(hidden.rows, hidden.conditionals(mode).quantiles())
    error = origin.measurement_error / origin.naming.units.outcome_scale

    def draw(rng: np.random.Generator) -> np.ndarray:
        noise, *normals = rng.standard_normal((2 + PROPOSALS[0], len(rows.values)))
        with compute_on():
            outcome = _draw_latent("donor", fitted.model, mode, proposer, np.array(normals))
        return layout.to_rows(outcome) + error * noise

    return draw


@partial(jax.jit, compiler_options=QUICK_COMPILE)
def _innovations(model: Model, free: Free, patterns: MeasurePatterns) -> jax.Array:
    return reduced_form(model.equations(free).donor, patterns).innovations
