"""The default model and the paper's, as free parameters and the equations that they make.

Both work on standardised variables. Each survey has a design of its own: both start with the
controls, which instruments may follow in the donor, and regressors in the recipient.
"""

from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmodels.imputation.factor import Dynamics, Factor, Traits, pad_ends
from jaxmodels.imputation.parameters import (
    DemandUnits,
    Draws,
    Parameter,
    Parameters,
    Scaling,
    Units,
    Values,
    at_constant,
    each_column,
    lower_triangle,
    positive,
    share,
)
from jaxmodels.imputation.shape import Shape, SinhArcsinh
from jaxmodels.priors import InverseGamma, NormalDensity, Prior, Uniform, WeakScale

Free = dict[str, Array]
TAILS_SCALE = 10.0  # the degrees of freedom less two are Gamma(2, 0.1) a priori
SCALE, SHARE, SHIFT = WeakScale(), Uniform(), NormalDensity(1.0)


def _in_outcome(values: Values, free: Draws, scaling: Scaling) -> Values:
    return values * scaling.units.outcome_scale


def _demand(values: Values, free: Draws, scaling: Scaling) -> Values:
    assert scaling.demand is not None
    parts = sorted(scaling.demand.curve(values).parameters.items())
    return np.concatenate([part.reshape(*values.shape[:-1], -1) for _, part in parts], axis=-1)


def _all_slopes(free: Draws, scaling: Scaling) -> Values:
    """By (term, proxy): the slope, which is zero under a demand function, then its interactions."""
    slopes, units = SLOPES.get(free, 0 * free[NOISE_SD.key])[..., None, :], scaling.units
    if INTERACTIONS.is_in(free):
        slopes = np.concatenate([slopes, INTERACTIONS.of(free)], axis=-2)
    return each_column(scaling.from_slopes, slopes) * units.proxy_scale / units.outcome_scale


def _intercepts(values: Values, free: Draws, scaling: Scaling) -> Values:
    units = scaling.units
    if scaling.demand is not None:
        values = scaling.demand.less_level(values, DEMAND.of(free))
    values = each_column(scaling.from_controls, values) * units.proxy_scale
    values -= units.outcome_centre * each_column(scaling.slope_recipes, _all_slopes(free, scaling))
    return values + at_constant(units.proxy_centre, values.shape[-2], axis=-2)


def _outcome_equation(values: Values, from_basis: np.ndarray, units: Units) -> Values:
    """The map is triangular, so the regressors' coefficients do not need the controls'."""
    first = len(from_basis) - values.shape[-1]
    centre = at_constant(units.outcome_centre, len(from_basis))[first:]
    return centre + values @ from_basis[first:, first:].T * units.outcome_scale


def _gap(values: Values, free: Draws, scaling: Scaling) -> Values:
    shared = slice(values.shape[-2])
    return each_column(scaling.from_recipient[shared, shared], values) * scaling.units.proxy_scale


def _noise_root(free: Draws) -> Values:
    return lower_triangle(NOISE_SD.of(free), NOISE_MIXING.get(free))


def _noise_sd(free: Draws, scaling: Scaling) -> Values:
    return np.linalg.norm(_noise_root(free), axis=-1) * scaling.units.proxy_scale


def _correlation_root(free: Draws) -> Values:
    root = _noise_root(free)
    return root / np.linalg.norm(root, axis=-1, keepdims=True)


def _correlations(values: Values, free: Draws, scaling: Scaling) -> Values:
    root = _correlation_root(free)
    return (root @ root.swapaxes(-1, -2))[..., *np.triu_indices(root.shape[-1], 1)]


def _taste_shares(lasting: Values, free: Draws, scaling: Scaling) -> Values:
    return np.sum(_correlation_root(free) ** 2 * lasting[..., None, :], axis=-1)


def _spreads(free: Draws, scaling: Scaling) -> tuple[Values, Values]:
    donor, recipient = np.split(SPREAD.natural(free, scaling), 2, axis=-1)
    return donor, recipient


def _donor_spreads(shifts: Values, free: Draws, scaling: Scaling) -> Values:
    donor, _ = _spreads(free, scaling)
    return donor * np.exp(shifts)


def _times_recipient_spread(ratios: Values, free: Draws, scaling: Scaling) -> Values:
    _, recipient = _spreads(free, scaling)
    return recipient * ratios.reshape(*recipient.shape[:-1], -1)


# The proxies' equations. A demand function stands in for the slopes.
DEMAND = Parameter("demand", "coefficient", unscale=_demand)
SLOPES = Parameter(
    "slopes",
    "coefficient",
    unscale=lambda _, free, scaling: _all_slopes(free, scaling)[..., 0, :],
    block="proxies",
    by_column=True,
)
INTERACTIONS = Parameter(
    "interactions",
    "coefficient",
    unscale=lambda _, free, scaling: _all_slopes(free, scaling)[..., 1:, :],
    block="proxies",
    by_column=True,
)
INTERCEPTS = Parameter(
    "intercepts", "coefficient", unscale=_intercepts, block="proxies", by_column=True
)

# The outcome's equations. With a gap, the recipient's proxies have their own coefficients on the
# controls, and its outcome has the donor's, so that `RECIPIENT` holds only the regressors'.
DONOR = Parameter(
    "donor",
    "coefficient",
    unscale=lambda values, _, to: _outcome_equation(values, to.from_donor, to.units),
)
RECIPIENT = Parameter(
    "recipient",
    "coefficient",
    unscale=lambda values, _, to: _outcome_equation(values, to.from_recipient, to.units),
)
GAP = Parameter("gap", "coefficient", unscale=_gap, by_column=True)

# The outcome's SD in the donor and in the recipient, its shifts by group, and a panel's dynamics.
SPREAD = Parameter("log_latent_sd", SCALE, positive, _in_outcome, block="spreads", by_column=True)
DONOR_SHIFTS = Parameter("shift_donor", SHIFT, unscale=_donor_spreads, block="spreads")
RECIPIENT_SHIFTS = Parameter(
    "shift_recipient",
    SHIFT,
    unscale=lambda shifts, *rest: _times_recipient_spread(np.exp(shifts), *rest),
)
STEP = Parameter("log_step", SCALE, positive, _times_recipient_spread)
PERSISTENCE = Parameter("logit_persistence", SHARE, share)

# The proxies' noise, by the diagonal and the other entries of its Cholesky factor.
NOISE_SD = Parameter(
    "log_error_sd",
    SCALE,
    positive,
    lambda _, *rest: _noise_sd(*rest),
    block="noise",
    by_column=True,
)
NOISE_SHIFTS = Parameter(
    "shift_noise",
    SHIFT,
    unscale=lambda shifts, *rest: _noise_sd(*rest)[..., None, :] * np.exp(shifts),
    block="noise",
    by_column=True,
)
NOISE_MIXING = Parameter("error_mixing", "coefficient", unscale=_correlations)
TASTES = Parameter("logit_tastes", SHARE, share, _taste_shares)
NOISE_RATIO = Parameter("log_noise_ratio", SCALE, positive)

# The measures of the outcome: the donor's first, its others, and one that is the recipient's own.
OUTCOME_ERROR = Parameter("log_outcome_error", SCALE, positive, _in_outcome)
OTHER_ERRORS = Parameter("log_other_errors", SCALE, positive, _in_outcome)
OFFSETS = Parameter("offsets", "coefficient", unscale=_in_outcome)
RECIPIENT_ERROR = Parameter("log_recipient_error", SCALE, positive, _in_outcome)
RECIPIENT_OFFSET = Parameter("recipient_offset", "coefficient", unscale=_in_outcome)

# The degrees of freedom of Student-t noise, with a second entry for a panel's passing noise.
TAILS = Parameter("log_tails", SCALE, lambda logs: 2 + TAILS_SCALE * positive(logs))

# The flexible shape: the laws of the outcome's error and of each proxy's noise, and how the noise's
# log SD rises with the outcome. Both surveys share them. On its own the recipient would know the
# first only by deconvolution, which takes households with two large errors for very rich ones.
SKEW = Parameter("skew", NormalDensity(0.5))
TAIL_WEIGHT = Parameter("log_tail_weight", NormalDensity(0.3), positive)
NOISE_SLOPES = Parameter(
    "noise_slopes",
    NormalDensity(0.3),
    unscale=lambda slopes, _, scaling: slopes / scaling.units.outcome_scale,
)

# In the order in which a fit lists them.
PARAMETERS = Parameters(
    *(DEMAND, SLOPES, INTERACTIONS, INTERCEPTS, DONOR, RECIPIENT, GAP),
    *(SPREAD, DONOR_SHIFTS, RECIPIENT_SHIFTS, STEP, PERSISTENCE),
    *(NOISE_SD, NOISE_SHIFTS, NOISE_MIXING, TASTES, NOISE_RATIO),
    *(OUTCOME_ERROR, OTHER_ERRORS, OFFSETS, RECIPIENT_ERROR, RECIPIENT_OFFSET, TAILS),
    *(SKEW, TAIL_WEIGHT, NOISE_SLOPES),
)


class Equations(NamedTuple):
    """In each survey the measures are the proxies, and then any measures of the outcome."""

    donor: Factor
    recipient: Factor


class DefaultModel(NamedTuple):
    """The model in which the latent outcome has a regression of its own in each survey.

    Its equations have whichever of `PARAMETERS` are among the free ones.
    """

    embedding: Values  # (recipient design, controls): the donor's design in the recipient's basis
    noise_ratio: float
    outcome_error: float | InverseGamma  # an SD, or a prior on it
    coefficient_sd: float = 10.0
    recipient_error: float | None = None  # None if the recipient never measures the outcome
    demand: DemandUnits | None = None
    through_proxies: float | None = None  # 1 if the recipient's coefficients show only in proxies

    def equations(self, free: Free) -> Equations:
        root, intercepts, curve = _noise_root(free), INTERCEPTS.of(free), None
        n_control, n_proxy = intercepts.shape
        if self.demand is not None:
            curve = self.demand.curve(DEMAND.of(free))
            intercepts = self.demand.less_level(intercepts, DEMAND.of(free))
        tails, (donor_sd, recipient_sd) = TAILS.get(free, [None]), SPREAD.of(free)
        donor = Factor(
            pad_ends(intercepts, len(DONOR.of(free)) - n_control),
            SLOPES.of(free) if curve is None else jnp.zeros(n_proxy, root.dtype),
            root @ root.T,
            DONOR.of(free),
            donor_sd,
            Traits(INTERACTIONS.get(free), NOISE_SHIFTS.get(free), DONOR_SHIFTS.get(free)),
            curve=curve,
            tails=tails[0],
            shape=_shape(free),
        )

        direct, coefficients = self.embedding @ intercepts, RECIPIENT.of(free)
        if GAP.is_in(free):
            direct += pad_ends(GAP.of(free), len(coefficients))
            coefficients = jnp.pad(coefficients, (len(GAP.of(free)), 0))
            coefficients += self.embedding @ DONOR.of(free)[:n_control]
        ratio = NOISE_RATIO.get(free, self.noise_ratio)
        recipient = donor._replace(
            direct=direct,
            noise=ratio**2 * donor.noise,
            latent_coefficients=coefficients,
            latent_sd=recipient_sd,
            shifts=donor.shifts._replace(spread=RECIPIENT_SHIFTS.get(free)),
            tails=tails[-1],
        )
        if TASTES.is_in(free):
            recipient = _as_panel(recipient, ratio * root, free)

        error = OUTCOME_ERROR.get(free, self.outcome_error)
        donor = _with_measure(donor, error)
        for other, offset in zip(OTHER_ERRORS.get(free, ()), OFFSETS.get(free, ()), strict=True):
            donor = _with_measure(donor, other, offset)
        if RECIPIENT_OFFSET.is_in(free):
            error = RECIPIENT_ERROR.get(free, self.recipient_error)
        if self.recipient_error is not None:
            recipient = _with_measure(recipient, error, RECIPIENT_OFFSET.get(free))
        return Equations(donor, recipient)

    def priors(self, free: Iterable[str]) -> dict[str, Prior]:
        return _priors(self, free)

    def natural(self, parameter: Parameter, free: Draws, scaling: Scaling) -> Values:
        """A parameter's values in the data's own units."""
        return parameter.natural(free, scaling)


class PaperModel(NamedTuple):
    """Equations 3 to 5 of Smith and Tonetti (2014), with the priors of their section 5.2.

    Every latent value in a survey has the same fixed prior. β, γ and σ_f are free in the data's
    own units, as in the paper; the other fields are standardised.
    """

    embedding: Values
    noise_ratio: float
    outcome_error: float | InverseGamma
    coefficient_sd: float
    proxy_error: InverseGamma
    latent_means: Values  # (donor, recipient)
    latent_sds: Values
    units: Units

    def equations(self, free: Free) -> Equations:
        units = self.units
        constant = jnp.eye(len(units.to_basis), 1)
        shift = SLOPES.of(free) * units.outcome_centre - units.proxy_centre
        intercepts = (units.to_basis @ INTERCEPTS.of(free) + constant * shift) / units.proxy_scale
        slopes = SLOPES.of(free) * units.outcome_scale / units.proxy_scale
        noise = jnp.diag((NOISE_SD.of(free) / units.proxy_scale) ** 2)
        donor_level, recipient_level = self.latent_means
        donor_sd, recipient_sd = self.latent_sds
        donor = Factor(intercepts, slopes, noise, constant[:, 0] * donor_level, donor_sd)
        recipient = Factor(
            self.embedding @ intercepts,
            slopes,
            self.noise_ratio**2 * noise,
            self.embedding[:, 0] * recipient_level,
            recipient_sd,
        )
        error = OUTCOME_ERROR.get(free, self.outcome_error)
        return Equations(_with_measure(donor, error), recipient)

    def priors(self, free: Iterable[str]) -> dict[str, Prior]:
        return _priors(self, free) | {NOISE_SD.key: self.proxy_error}

    def natural(self, parameter: Parameter, free: Draws, scaling: Scaling) -> Values:
        is_standardised = parameter is OUTCOME_ERROR
        return parameter.natural(free, scaling) if is_standardised else parameter.of(free)


Model = DefaultModel | PaperModel


def logprior(model: Model, free: Free) -> Float[Array, ""]:
    terms = []
    if (scale := recipient_prior_scale(model, free)) is not None:
        terms.append(RECIPIENT.of(free).size * jnp.log(scale))
        free = free | {RECIPIENT.key: scale * RECIPIENT.of(free)}
    # Parameters that share a prior are joined, since each operation costs time to compile.
    groups: dict[int, tuple[Prior, list[Array]]] = {}
    for name, prior in model.priors(free).items():
        groups.setdefault(id(prior), (prior, []))[1].append(jnp.ravel(free[name]))
    terms += [prior.logpdf(jnp.concatenate(values)) for prior, values in groups.values()]
    return sum(terms[1:], terms[0])


def recipient_prior_scale(model: Model, free: Draws) -> Values:
    """The prior is on the recipient's coefficients times this, their effect on the proxies.

    The data tell only that product. A wide prior on the k coefficients themselves would, once they
    are integrated out, weigh γ by its (−k)th power, and so bias it toward zero.
    """
    if isinstance(model, PaperModel) or model.through_proxies is None:
        return None
    return (SLOPES.of(free) ** 2).sum(axis=-1) ** 0.5


def _priors(model: Model, free: Iterable[str]) -> dict[str, Prior]:
    coefficient, priors = NormalDensity(model.coefficient_sd), dict[str, Prior]()
    for key in free:
        prior = PARAMETERS[key].prior
        priors[key] = coefficient if isinstance(prior, str) else prior
    if isinstance(model.outcome_error, InverseGamma):
        priors[OUTCOME_ERROR.key] = model.outcome_error
    return priors


def _shape(free: Free) -> Shape | None:
    if not SKEW.is_in(free):
        return None
    outcome, *proxies = SinhArcsinh.each(SKEW.of(free), TAIL_WEIGHT.of(free))
    return Shape(outcome, proxies, NOISE_SLOPES.of(free))


def _as_panel(factor: Factor, root: Float[Array, "proxy proxy"], free: Free) -> Factor:
    """Lasting tastes take a share of the noise's variance, and the rest passes."""
    lasting, passing = TASTES.of(free), share(-free[TASTES.key])
    dynamics = Dynamics(PERSISTENCE.get(free), STEP.get(free), root * jnp.sqrt(lasting))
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
