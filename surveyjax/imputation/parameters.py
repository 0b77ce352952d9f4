"""The model's parameters in the data's own units, named `block:term`."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np

from jaxmodels.priors import InverseGamma
from surveyjax.data.two_surveys import TwoSurveys
from surveyjax.imputation.specification import Specification
from surveyjax.imputation.standardising import Standardised
from surveyjax.trouble import DataError


def name_parameters(
    equations: Any, spec: Specification, surveys: TwoSurveys, data: Standardised
) -> dict[str, np.ndarray]:
    """Each free parameter's draws, from equations in NumPy with leading axes (chain, draw)."""
    donor, recipient = equations
    units, named = data.units, dict[str, np.ndarray]()
    controls, proxies = surveys.donor.controls.names, surveys.donor.proxies.names
    from_donor, from_recipient = surveys.control_basis.from_kept, data.recipient_basis.from_kept

    def add(block: str, terms: Sequence[str], values: np.ndarray) -> None:
        for term, draws in zip(terms, np.moveaxis(values, -1, 0), strict=True):
            if f"{block}:{term}" in named:
                raise DataError(f"Two parameters would be named {block}:{term}. Rename the column.")
            named[f"{block}:{term}"] = draws

    def outcome_equation(coefficients: np.ndarray, from_basis: np.ndarray) -> np.ndarray:
        natural = coefficients @ from_basis.T * units.outcome_scale
        natural[..., 0] += units.outcome_centre
        return natural

    for place, proxy in enumerate(proxies):
        scale = units.proxy_scale[place]
        slope = donor.loadings[..., place] * scale / units.outcome_scale
        intercepts = donor.direct[..., place] @ from_donor.T * scale
        intercepts[..., 0] += units.proxy_centre[place] - slope * units.outcome_centre
        add(proxy, [surveys.outcome_name], slope[..., None])
        add(proxy, controls, intercepts)

    if not spec.is_paper:
        add("donor", controls, outcome_equation(donor.latent_coefficients, from_donor))
        first = data.n_shared if spec.survey_gap == "proxy" else 0
        natural = outcome_equation(recipient.latent_coefficients, from_recipient)
        add("recipient", data.recipient_names[first:], natural[..., first:])
        for place, proxy in enumerate(proxies if first else ()):
            gap = recipient.direct[..., place] - donor.direct[..., place] @ data.embedding.T
            natural = gap @ from_recipient.T * units.proxy_scale[place]
            add(f"gap[{proxy}]", data.recipient_names[:first], natural[..., :first])
        latent_sds = np.stack([donor.latent_sd, recipient.latent_sd], axis=-1)
        add("sd", ["donor", "recipient"], latent_sds * units.outcome_scale)

    sds = np.sqrt(np.diagonal(donor.noise, axis1=-2, axis2=-1))
    add("sd", proxies, sds[..., :-1] * units.proxy_scale)
    if isinstance(spec.outcome_error, InverseGamma):
        add("sd", [surveys.outcome_name], sds[..., -1:] * units.outcome_scale)
    for one, other in combinations(range(len(proxies)), 2):
        correlation = donor.noise[..., one, other] / (sds[..., one] * sds[..., other])
        add("corr", [f"{proxies[one]},{proxies[other]}"], correlation[..., None])
    return named
