"""Priors on coefficients, and the separation that a flat one cannot bear."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from estimators.choice.probit import ProbitMode, fit_probit, may_be_separated
from jaxmodels.choice.probit import NormalPrior
from surveyjax.data.binary import separating_terms
from surveyjax.errors import DataError, PriorWarning, listing, suggest
from surveyjax.log import Log
from surveyjax.validate import require_choice, require_number

ByTerm = float | Mapping[str, float] | None


def prior_settings(priors: Mapping[str, Any] | None, **settings: Any) -> list[Any]:
    """Each setting's value, given either as `prior_sd=2` or as `priors={"sd": 2}`."""
    if not isinstance(priors := {} if priors is None else priors, Mapping):
        raise DataError(f'priors must be a mapping, such as {{"sd": 2.5}}, not {priors!r}.')
    for name in priors:
        require_choice("Each name in priors", name, settings)
        if settings[name] is not None:
            raise DataError(f"prior_{name} and priors[{name!r}] are one option. Leave one out.")
    return list((settings | dict(priors)).values())


class CoefficientPrior(NamedTuple):
    """Independent normals on the named coefficients. An infinite SD is flat."""

    names: Sequence[str]
    mean: np.ndarray
    sd: np.ndarray

    @classmethod
    def of(cls, mean: ByTerm, sd: ByTerm, names: Sequence[str]) -> "CoefficientPrior":
        means = _by_term("prior_mean", mean, names, default=0.0, above=-np.inf)
        sds = _by_term("prior_sd", sd, names, default=np.inf, above=0.0)
        named = [name in mean if isinstance(mean, Mapping) else bool(mean) for name in names]
        if lacking := np.array(names)[np.isinf(sds) & named].tolist():
            raise DataError(
                f"prior_mean is given for {listing(lacking)}, whose prior is flat. Add prior_sd."
            )
        return cls(names, means, sds)

    def in_basis(self, from_basis: np.ndarray) -> NormalPrior:
        """The prior of b, where the coefficients are `from_basis` @ b."""
        weighted = from_basis.T / self.sd**2
        return NormalPrior(weighted @ from_basis, weighted @ self.mean)

    def describe(self) -> str:
        parts = [
            "flat" if np.isinf(sd) else f"N({mean:g}, {sd:g}²)"
            for mean, sd in zip(self.mean, self.sd, strict=True)
        ]
        if len(set(parts)) == 1:
            return parts[0]
        normal = [f"{name} {part}" for name, part in zip(self.names, parts, strict=True)]
        shown = ", ".join(text for text, sd in zip(normal, self.sd, strict=True) if sd < np.inf)
        return shown + ("; otherwise flat" if "flat" in parts else "")


def _by_term(
    option: str, given: ByTerm, names: Sequence[str], default: float, above: float
) -> np.ndarray:
    if not isinstance(given, Mapping):
        value = default if given is None else require_number(option, given, above)
        return np.full(len(names), value)
    for name, value in given.items():
        if name not in names:
            raise DataError(f"{option} names {name!r}, not a coefficient. {suggest(name, names)}")
        require_number(f"{option}[{name!r}]", value, above)
    return np.array([given.get(name, default) for name in names], dtype=float)


def maximum_likelihood(
    signed: np.ndarray,
    from_basis: np.ndarray,
    weights: np.ndarray,
    prior: CoefficientPrior,
    outcome: str,
    log: Log,
) -> ProbitMode | None:
    """The fit in the basis; None under separation, which is refused unless the prior bounds it.

    Each row of `signed` is a comparison that a positive index gets right.
    """
    size = len(from_basis)
    flat = NormalPrior(np.zeros((size, size)), np.zeros(size))
    maximum = fit_probit(signed @ from_basis, weights, flat)
    if not may_be_separated(maximum):
        return maximum
    everything = separating_terms(signed, np.array(prior.names))
    if not everything:
        return maximum
    free = np.isinf(prior.sd)
    unbounded = (
        everything if free.all() else separating_terms(signed[:, free], np.array(prior.names)[free])
    )
    if unbounded:
        raise DataError(
            f"Separation: {listing(unbounded)} can predict {outcome} perfectly in some or all "
            "rows, so under a flat prior there is no posterior. Pass prior_sd=, such as 2.5 for a "
            "dummy, or remove the term or merge its categories."
        )
    log.warn(
        PriorWarning,
        f"Separation: {listing(everything)} can predict {outcome} perfectly in some or all rows. "
        "The likelihood has no maximum, and the prior decides how large the coefficient is.",
    )
    return None
