"""Saying where a prior decides a result, or conflicts with the data."""

import numpy as np

from jaxmodels.priors import InverseGamma
from surveyjax.errors import PriorWarning, listing
from surveyjax.jobs.imputation.extensions.base import ESTIMATE
from surveyjax.jobs.imputation.parameters import Naming
from surveyjax.jobs.imputation.specification import Specification
from surveyjax.jobs.imputation.standard_errors import FittedImputation
from surveyjax.log import Log

PRIOR_DRAWS = 2000
MOST_WIDTH = 0.6  # of the prior's 90% interval


def comment_on_priors(
    spec: Specification,
    fitted: FittedImputation,
    naming: Naming,
    named: dict[str, np.ndarray],
    log: Log,
) -> None:
    left_to_prior = isinstance(spec.outcome_error, InverseGamma)
    if left_to_prior and spec.assumptions.one_measure:
        log.note(
            "One measure cannot identify the error in the donor's outcome: its prior decides it."
        )
    if spec.is_paper:
        _check_papers_prior(spec, fitted, log)
    elif spec.extensions or spec.proxy_noise_ratio == ESTIMATE:
        prior = naming.from_prior(PRIOR_DRAWS)
        # Many degrees of freedom all mean normal noise, so their number need not be learnt.
        exempt = ("df:", f"sd:{naming.measures[0]}") if left_to_prior else ("df:",)
        vague = [
            name
            for name, draws in named.items()
            if not name.startswith(exempt) and width(draws) > MOST_WIDTH * width(prior[name])
        ]
        if vague:
            log.warn(
                PriorWarning,
                f"The data say little about {listing(vague)}: the posterior is nearly as wide as "
                'the prior, which therefore shapes the imputed values. See plot("priors"), and '
                "simplify the model.",
            )


def width(draws: np.ndarray) -> float:
    """Of the central 90% interval."""
    return float(np.ptp(np.quantile(draws, [0.05, 0.95])))


def _check_papers_prior(spec: Specification, fitted: FittedImputation, log: Log) -> None:
    latent = fitted.recipient
    prior_mean = spec.priors["recipient_mean_ratio"] * latent.centre
    mean = np.average(latent.mean, weights=latent.rows.weights)
    if abs(mean - prior_mean) > 0.2 * latent.scale:
        log.warn(
            PriorWarning,
            f"The paper's prior centres the recipient's outcome on {prior_mean:.4g}, but the data "
            f"pull it to {mean:.4g}, so the imputed values are biased toward the prior. Set "
            'priors={"recipient_mean_ratio": ...} for your surveys, or use the default model.',
        )
