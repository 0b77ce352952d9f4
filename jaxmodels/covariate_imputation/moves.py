"""The moves that need no pass over the covariates: the finest effects, and the errors' shape."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxmodels.covariate_imputation.mixture import (
    BINS,
    GRID,
    log_density_and_pull,
    mixture_of,
    place_on_grid,
    shape_prior,
)
from jaxmodels.covariate_imputation.posterior import (
    Equation,
    Point,
    by_row,
    errors_at,
    intercept_gap,
    locate,
    loglik,
    total,
)

# Each proposal for an effect's coordinate is this multiple of it, plus normal noise of this SD.
# The first stays put, to find the density. The random walk reaches tails that the last misses.
PERSISTENCE, NOISE = np.array([[1.0, 1e-100], [1.0, 2.0], [0.0, 1.05]]).T
SHAPE_STEPS = 100
ROUNDS = 2  # of both moves in a sweep, since the shape and the effects hold each other back


def refresh(key: PRNGKeyArray, position: dict[str, Array], equation: Equation) -> dict[str, Array]:
    """New `finest` and `shape`, with the whole position in natural units as `parameters`."""
    point = locate(position, equation)

    def move(state: tuple, keys: PRNGKeyArray) -> tuple[tuple, None]:
        finest, shape, means = state
        here = point._replace(means=means)
        if equation.levels:
            finest, here = _move_finest(keys[0], finest, shape, here, equation)
        if len(shape):
            shape = _move_shape(keys[1], shape, here, equation)
        return (finest, shape, here.means), None

    start = position["finest"], position["shape"], point.means
    rounds = ROUNDS if equation.levels and len(position["shape"]) else 1
    (finest, shape, _), _ = jax.lax.scan(move, start, jax.random.split(key, (rounds, 2)))

    gap = intercept_gap(point, mixture_of(shape).mean, equation)
    whitened, effects = position["whitened"], []
    for index, own in enumerate(point.effects):
        coordinates = whitened[-len(own.sd) :] if index else finest
        effects.append(own.scale * (own.centre + own.sd * coordinates))
    parameters = [
        jnp.stack([point.intercept + gap, point.log_spread]),
        point.coefficients,
        point.spread_coefficients,
        jnp.abs(point.scales),
        *effects,
    ]
    return {"finest": finest, "shape": shape, "parameters": jnp.concatenate(parameters)}


def _move_finest(
    key: PRNGKeyArray, first: Array, shape: Array, point: Point, equation: Equation
) -> tuple[Array, Point]:
    """Metropolis steps for all groups at once, each given its rows at their relative weights."""
    level, own, mixture = equation.levels[0], point.effects[0], mixture_of(shape)

    def moved_to(coordinates: Array) -> Point:
        change = by_row(own.scale * own.sd * (coordinates - first), level)
        return point._replace(means=point.means + change)

    def step(state: tuple[Array, Array], given: tuple[Array, ...]) -> tuple[tuple, None]:
        (here, density), (persistence, sd, (noise, first_test, second_test)) = state, given
        there = persistence * here + sd * noise
        terms = loglik(moved_to(there), mixture, equation)
        proposed = total(equation.weights * terms, level) - (own.centre + own.sd * there) ** 2 / 2
        back = (1 - persistence) * (there**2 - here**2) / (2 * sd**2)
        accept = proposed - density + back > _log_uniform(first_test, second_test)
        return (jnp.where(accept, there, here), jnp.where(accept, proposed, density)), None

    noise = jax.random.normal(key, (len(NOISE), 3, len(first)))
    start = first, jnp.full(len(first), -jnp.inf)
    (moved, _), _ = jax.lax.scan(step, start, (PERSISTENCE, NOISE, noise))
    return moved, moved_to(moved)


def _move_shape(key: PRNGKeyArray, shape: Array, point: Point, equation: Equation) -> Array:
    """Many cheap steps given a histogram of the errors, accepted or not by the errors themselves.

    That is Liu's surrogate transition, and is exact. A mixture's posterior is a curved ridge, so
    the steps range at random from the width of the ridge to its length.
    """
    prior_mean, prior_sd = shape_prior(len(shape))
    below, share = place_on_grid(errors_at(point, equation.mean_error, equation))
    counts = jnp.zeros(BINS).at[below].add(equation.weights * (1 - share))
    counts = counts.at[below + 1].add(equation.weights * share)

    def binned(shape: Array) -> Array:
        mixture = mixture_of(shape)
        shift = (1 - equation.core_share) * (mixture.mean - equation.mean_error)
        return counts @ log_density_and_pull(GRID + shift, mixture)[0]

    def surrogate(shape: Array) -> Array:
        return binned(shape) - jnp.sum(((shape - prior_mean) / prior_sd) ** 2) / 2

    def step(state: tuple[Array, Array], given: tuple[Array, Array]) -> tuple[tuple, None]:
        (here, density), (jump, threshold) = state, given
        proposed = surrogate(here + jump)
        accept = proposed - density > threshold
        return (jnp.where(accept, here + jump, here), jnp.where(accept, proposed, density)), None

    noise = jax.random.normal(key, (SHAPE_STEPS + 1, len(shape) + 4))
    thresholds = _log_uniform(noise[:, 0], noise[:, 1])
    information = equation.shape_information
    damping = (1 + information.max()) ** jnp.exp(_log_uniform(noise[:, 2:3], noise[:, 3:4]))
    jumps = (noise[:, 4:] / jnp.sqrt(information + damping)) @ equation.shape_axes.T
    jumps = jumps.at[0].set(0.0)  # the first step finds the density, so its threshold is spare
    (moved, _), _ = jax.lax.scan(step, (shape, jnp.array(-jnp.inf)), (jumps, thresholds))

    def shortfall(shape: Array) -> Array:
        return equation.weights @ loglik(point, mixture_of(shape), equation) - binned(shape)

    before, after = jax.lax.map(shortfall, jnp.stack([shape, moved]))
    shape = jnp.where(after - before > thresholds[0], moved, shape)
    return _relabel(shape, jnp.exp(_log_uniform(noise[0, 2], noise[0, 3])))


def _relabel(shape: Array, uniform: Array) -> Array:
    """The same mixture under a rotation or reflection of its labels, drawn by their prior odds.

    Otherwise a chain can stay for ever with labels whose prior holds a component back.
    """
    later, (prior_mean, prior_sd) = len(shape) // 3, shape_prior(len(shape))
    labels = np.arange(later + 1)
    orders = np.array([np.roll(way, by) for way in (labels, labels[::-1]) for by in labels])
    full = jnp.pad(shape.reshape(3, later), ((0, 0), (1, 0)))[:, orders]
    odds, centres, widths = full[..., 1:] - full[..., :1]
    shapes = jnp.concatenate([odds, centres * jnp.exp(-full[2, :, :1]), widths], axis=1)
    logs = -jnp.sum(((shapes - prior_mean) / prior_sd) ** 2, axis=1) / 2 - later * full[2, :, 0]
    return shapes[jnp.sum(jnp.cumsum(jax.nn.softmax(logs))[:-1] < uniform)]


def _log_uniform(first: Array, second: Array) -> Array:
    """From two standard normals, since each further generator is slow to compile."""
    return -(first**2 + second**2) / 2
