"""The default model and the paper's, as maps from free parameters to each survey's equations.

Both work on standardised variables. Each survey has a design of its own: both start with the
controls, which instruments may follow in the donor, and regressors in the recipient.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.nn import sigmoid
from jaxtyping import Array, Float

from jaxmodels.imputation.factor import Curve, Dynamics, Factor, Traits, pad_ends
from jaxmodels.priors import InverseGamma, NormalDensity, Prior, Uniform, WeakScale

Free = dict[str, Array]
TAILS_SCALE = 10.0  # the degrees of freedom less two are Gamma(2, 0.1) a priori


class Equations(NamedTuple):
    """In each survey the measures are the proxies, and then any measures of the outcome."""

    donor: Factor
    recipient: Factor


class DemandUnits(NamedTuple):
    """A demand function's parameters are `start.parameters` + `roots` @ free.

    The proxies' constants give up `level` + `level_slopes` @ free, the function's linearised mean,
    so that their prior does not depend on where the outcome's zero lies.
    """

    start: Curve
    roots: dict[str, Any]
    level: Any
    level_slopes: Any


class DefaultModel(NamedTuple):
    """The latent outcome has a regression of its own in each survey.

    An extension is on if its parameters are among the free ones:

    gap: the recipient's proxies have their own coefficients on the controls, and its outcome the
        donor's; `recipient` then holds only the regressors'
    interactions, shift_noise, shift_donor, shift_recipient: `Traits`
    log_noise_ratio, log_outcome_error, log_recipient_error: that number is estimated
    offsets, log_other_errors: the donor has more measures of the outcome
    recipient_offset: the recipient's measure is not the donor's first
    logit_tastes, with logit_persistence or log_step: the recipient is a panel
    log_tails: Student-t noise, with a second entry for a panel's passing noise
    demand: a demand function, in place of `slopes`
    """

    embedding: Any  # (recipient design, controls): the donor's design in the recipient's basis
    noise_ratio: Any
    outcome_error: Any  # an SD, or an InverseGamma prior on it
    coefficient_sd: Any = 10.0
    recipient_error: Any = None  # None if the recipient never measures the outcome
    demand: DemandUnits | None = None
    through_proxies: Any = None  # 1 if the recipient's coefficients show only in its proxies

    def equations(self, free: Free) -> Equations:
        root, intercepts = _noise_root(free), free["intercepts"]
        n_control, n_proxy = intercepts.shape
        curve = None
        if self.demand is not None:
            curve, level = _demand_curve(self.demand, free["demand"])
            intercepts = intercepts.at[0].add(-level)
        tails = 2 + TAILS_SCALE * jnp.exp(free["log_tails"]) if "log_tails" in free else [None]
        donor_sd, recipient_sd = jnp.exp(free["log_latent_sd"])
        donor = Factor(
            pad_ends(intercepts, len(free["donor"]) - n_control),
            free["slopes"] if curve is None else jnp.zeros(n_proxy, root.dtype),
            root @ root.T,
            free["donor"],
            donor_sd,
            Traits(free.get("interactions"), free.get("shift_noise"), free.get("shift_donor")),
            curve=curve,
            tails=tails[0],
        )

        direct, coefficients = self.embedding @ intercepts, free["recipient"]
        if "gap" in free:
            direct += pad_ends(free["gap"], len(coefficients))
            coefficients = jnp.pad(coefficients, (len(free["gap"]), 0))
            coefficients += self.embedding @ free["donor"][:n_control]
        ratio = _estimated(free, "log_noise_ratio", self.noise_ratio)
        recipient = donor._replace(
            direct=direct,
            noise=ratio**2 * donor.noise,
            latent_coefficients=coefficients,
            latent_sd=recipient_sd,
            shifts=donor.shifts._replace(spread=free.get("shift_recipient")),
            tails=tails[-1],
        )
        if "logit_tastes" in free:
            recipient = _as_panel(recipient, ratio * root, free)

        error = _estimated(free, "log_outcome_error", self.outcome_error)
        donor = _with_measure(donor, error)
        for offset, log_error in zip(
            free.get("offsets", ()), free.get("log_other_errors", ()), strict=True
        ):
            donor = _with_measure(donor, jnp.exp(log_error), offset)
        if "recipient_offset" in free:
            error = _estimated(free, "log_recipient_error", self.recipient_error)
        if self.recipient_error is not None:
            recipient = _with_measure(recipient, error, free.get("recipient_offset"))
        return Equations(donor, recipient)

    def priors(self, free: Iterable[str]) -> dict[str, Prior]:
        """Each free parameter's prior, by the first word of its name."""
        by_word: dict[str, Prior] = {
            "log": WeakScale(),
            "logit": Uniform(),
            "shift": NormalDensity(1.0),
        }
        other = NormalDensity(self.coefficient_sd)
        priors = {name: by_word.get(name.split("_")[0], other) for name in free}
        return priors | _prior_of_outcome_error(self.outcome_error)


class Units(NamedTuple):
    """standardised controls = controls @ inverse(to_basis); others are (value − centre) / scale."""

    to_basis: Any
    proxy_centre: Any
    proxy_scale: Any
    outcome_centre: Any
    outcome_scale: Any


class PaperModel(NamedTuple):
    """Equations 3 to 5 of Smith and Tonetti (2014), with the priors of their section 5.2.

    Every latent value in a survey has the same fixed prior. β, γ and σ_f are free in the data's
    own units, as in the paper; the other fields are standardised.
    """

    embedding: Any
    noise_ratio: Any
    outcome_error: Any
    coefficient_sd: Any
    proxy_error: InverseGamma
    latent_means: Any  # (donor, recipient)
    latent_sds: Any
    units: Units

    def equations(self, free: Free) -> Equations:
        units = self.units
        constant = jnp.eye(len(units.to_basis), 1)
        shift = free["slopes"] * units.outcome_centre - units.proxy_centre
        intercepts = (units.to_basis @ free["intercepts"] + constant * shift) / units.proxy_scale
        slopes = free["slopes"] * units.outcome_scale / units.proxy_scale
        noise = jnp.diag((jnp.exp(free["log_error_sd"]) / units.proxy_scale) ** 2)
        donor_mean = constant[:, 0] * self.latent_means[0]
        recipient_mean = self.embedding[:, 0] * self.latent_means[1]
        return Equations(
            _with_measure(
                Factor(intercepts, slopes, noise, donor_mean, self.latent_sds[0]),
                _estimated(free, "log_outcome_error", self.outcome_error),
            ),
            Factor(
                self.embedding @ intercepts,
                slopes,
                self.noise_ratio**2 * noise,
                recipient_mean,
                self.latent_sds[1],
            ),
        )

    def priors(self, free: Iterable[str]) -> dict[str, Prior]:
        priors: dict[str, Prior] = dict.fromkeys(free, NormalDensity(self.coefficient_sd))
        priors["log_error_sd"] = self.proxy_error
        return priors | _prior_of_outcome_error(self.outcome_error)


Model = DefaultModel | PaperModel


def logprior(model: Model, free: Free) -> Float[Array, ""]:
    terms = []
    if (scale := recipient_prior_scale(model, free)) is not None:
        terms.append(free["recipient"].size * jnp.log(scale))
        free = free | {"recipient": scale * free["recipient"]}
    # Parameters that share a prior are joined, since each operation costs time to compile.
    groups: dict[int, tuple[Prior, list[Array]]] = {}
    for name, prior in model.priors(free).items():
        groups.setdefault(id(prior), (prior, []))[1].append(jnp.ravel(free[name]))
    terms += [prior.logpdf(jnp.concatenate(values)) for prior, values in groups.values()]
    return sum(terms[1:], terms[0])


def recipient_prior_scale(model: Model, free: Any) -> Any:
    """The prior is on the recipient's coefficients times this, their effect on the proxies.

    The data tell only that product. A wide prior on the k coefficients themselves would, once they
    are integrated out, weigh γ by its (−k)th power, and so bias it toward zero.
    """
    if getattr(model, "through_proxies", None) is None:
        return None
    return (free["slopes"] ** 2).sum(axis=-1) ** 0.5


def _noise_root(free: Free) -> Float[Array, "proxy proxy"]:
    root = jnp.diag(jnp.exp(free["log_error_sd"]))
    if "error_mixing" in free:
        root = root.at[np.tril_indices(len(root), -1)].set(free["error_mixing"])
    return root


def _demand_curve(units: DemandUnits, free: Array) -> tuple[Curve, Array]:
    start = units.start.parameters
    parameters = {name: start[name] + root @ free for name, root in units.roots.items()}
    return units.start._replace(parameters=parameters), units.level + units.level_slopes @ free


def _as_panel(factor: Factor, root: Float[Array, "proxy proxy"], free: Free) -> Factor:
    """Lasting tastes take a share of the noise's variance, and the rest passes."""
    lasting, passing = sigmoid(free["logit_tastes"]), sigmoid(-free["logit_tastes"])
    persistence = sigmoid(free["logit_persistence"]) if "logit_persistence" in free else None
    dynamics = Dynamics(persistence, _estimated(free, "log_step", None), root * jnp.sqrt(lasting))
    return factor._replace(noise=(root * passing) @ root.T, dynamics=dynamics)


def _with_measure(factor: Factor, error_sd: Array, offset: Array | None = None) -> Factor:
    """One more measure of the outcome, whose error is normal and unrelated to all else."""
    last = np.arange(len(factor.loadings) + 1) == len(factor.loadings)
    direct, dynamics = pad_ends(factor.direct, 0, 1), factor.dynamics
    return factor._replace(
        direct=direct if offset is None else direct.at[0, -1].set(offset),
        loadings=jnp.pad(factor.loadings, (0, 1), constant_values=1.0),
        noise=jnp.where(np.diag(last), error_sd**2, pad_ends(factor.noise, 1, 1)),
        dynamics=dynamics and dynamics._replace(tastes=pad_ends(dynamics.tastes, 1)),
    )


def _estimated(free: Free, name: str, otherwise: Any) -> Any:
    return jnp.exp(free[name]) if name in free else otherwise


def _prior_of_outcome_error(error: Any) -> dict[str, Prior]:
    return {"log_outcome_error": error} if isinstance(error, InverseGamma) else {}
