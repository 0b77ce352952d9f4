"""From finished chains to the fitted model and the donor's true outcomes."""

import numpy as np

import samplers
from estimators.imputation.latent import draws_to_store, sampled_moments
from estimators.imputation.layout import SurveyLayout
from jaxmodels.imputation.parameters import Units
from samplers.target import Layout
from surveyjax.data.two_surveys import Pair
from surveyjax.jobs.imputation import latent
from surveyjax.jobs.imputation.model import Built
from surveyjax.jobs.imputation.quadrature import Integrands
from surveyjax.jobs.imputation.standard_errors import (
    FittedByRow,
    FittedImputation,
    FittedModel,
    tabulate_effects,
)

Moments = tuple[np.ndarray, np.ndarray]
MORE_NODES = 3  # for a row's own moments and scores, whose errors no other row's cancel


def gather(
    built: Built, run: samplers.Run, units: Units, seed: int, nodes: int
) -> tuple[FittedImputation, Moments]:
    """The fitted model, and the mean and SD of each donor's outcome.

    The chains' quadrature had so many `nodes`, which is 0 if they had none.
    """
    flat, unflatten = _pooled(run.draws.free), Layout.of(built.start).unflatten
    mode, bread = run.mode, run.mode_covariance
    if mode is None or bread is None:
        mode, bread = flat.mean(axis=0), np.cov(flat.T)
    shared = built.model, unflatten(mode), bread
    scaling = float(units.outcome_centre), float(units.outcome_scale)
    donor, recipient = built.layouts
    if isinstance(run.draws.recipient, tuple):
        of_donor = _by_pattern(donor, run.draws.donor, scaling, seed)
        of_recipient = _by_pattern(recipient, run.draws.recipient, scaling, seed)
        return FittedModel(*shared, of_donor, of_recipient), (of_donor.mean, of_donor.sd)

    drawn = built.model, unflatten(flat)

    def moments(survey: str, layout: SurveyLayout) -> Moments:
        if layout.all_exact:
            mean, sd = _first_measure(layout), np.zeros(len(layout.rows.values))
        elif built.is_gaussian:
            mean, sd = latent.averaged_moments(survey, *drawn, layout, layout.households())
        elif nodes:
            integrands = Integrands.of(survey, built.model, layout, built.demand)
            rows = integrands.with_rule(unflatten(mode), nodes + MORE_NODES)
            mean, sd = latent.averaged_moments(survey, *drawn, layout, rows)
        else:
            mean, sd = sampled_moments(_pooled(getattr(run.draws, survey)), layout)
        if layout.exact is not None:  # free of rounding error
            mean = np.where(layout.exact, _first_measure(layout), mean)
            sd = sd * ~layout.exact
        return scaling[0] + scaling[1] * mean, scaling[1] * sd

    by_row = recipient, *moments("recipient", recipient), *scaling
    if nodes:
        integrated = latent.IntegratedOutcome(
            *by_row, *drawn, seed, unflatten(mode), nodes + MORE_NODES, built.demand
        )
        return FittedByRow(*shared, donor, integrated, seed, None), moments("donor", donor)

    outcome: latent.FilteredOutcome | latent.SampledOutcome
    if built.is_gaussian:
        outcome = latent.FilteredOutcome(*by_row, *drawn, seed)
    else:
        stored = draws_to_store(_pooled(run.draws.recipient), recipient, seed)
        outcome = latent.SampledOutcome(*by_row, stored)
    effects = None
    if built.demand is not None:
        effects = tabulate_effects(*shared[:2], Pair(donor, recipient), built.demand.function, seed)
    return FittedByRow(*shared, donor, outcome, seed, effects), moments("donor", donor)


def _by_pattern(
    layout: SurveyLayout, forms: tuple[np.ndarray, ...], scaling: tuple[float, float], seed: int
) -> latent.LatentOutcome:
    means, variances = map(_pooled, forms)
    sds = variances.clip(0) ** 0.5
    if layout.exact is not None:
        sds[:, np.unique(layout.rows.pattern[layout.exact])] = 0.0
    return latent.LatentOutcome(layout.rows, layout.design, means, sds, *scaling, seed)


def _first_measure(layout: SurveyLayout) -> np.ndarray:
    return layout.rows.measures[:, layout.n_proxy]


def _pooled(draws: np.ndarray) -> np.ndarray:
    return draws.reshape(-1, *draws.shape[2:])
