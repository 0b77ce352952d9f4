"""Proposals for one question's missing answers: amounts, categories and counts."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxmodels.multiple_imputation.discrete import Ordered, Poisson, Unordered
from jaxmodels.multiple_imputation.intercepts import draw_latent_intercepts, draw_predictions
from jaxmodels.multiple_imputation.linear import match
from jaxmodels.multiple_imputation.step import IncompleteColumn, Regressors
from jaxmodels.multiple_imputation.transforms import TRANSFORMS
from jaxmodels.normal import truncated_normal, upper_tail

RETRY_REACH = 20  # rows on each side of the nearest donors


class Settings(NamedTuple):
    """How one question is modelled. `scale` and `logit` index those of the `Features`.

    An amount is modelled as (scale(value / `unit`) − `centre`) / `spread`. `rising` holds its
    observed values, or a category's codes. `slot` is where its latent intercepts are kept.
    """

    scale: Any = 0
    unit: Any = 1.0
    centre: Any = 0.0
    spread: Any = 1.0
    shift: Any = 0.0
    matches: Any = False
    is_whole: Any = False
    rising: Any = None
    logit: Any = 0
    is_unordered: Any = False
    levels: Any = 0
    slot: Any = 0
    is_grouped: Any = False
    tries: Any = 1


class Question(NamedTuple):
    """A question as it stands now, in the rows of one block. `holes` is padded with their number.

    Donors come from a hole's own class. `odds` multiplies those of a binary's second level.
    """

    design: Float[Array, "n p"]
    used: Float[Array, "p"]
    values: Float[Array, "n"]
    fitted: Bool[Array, "n"]
    group: Int[Array, "n"]
    classes: Float[Array, "n"]
    holes: Int[Array, "holes"]
    lower: Float[Array, "holes"]
    upper: Float[Array, "holes"]
    is_bracketed: Bool[Array, "holes"]
    odds: Float[Array, "holes"]


class Memory(NamedTuple):
    """What a question's next fit starts from, and all questions' latent intercepts."""

    estimates: Float[Array, "e"]
    correlations: Float[Array, "slots"]
    intercepts: Float[Array, "slots groups"]


class Proposals(NamedTuple):
    """`mass` is the chance of each hole's bracket, and `prediction` each row's."""

    values: Float[Array, "tries holes"]
    mass: Float[Array, "holes"]
    prediction: Float[Array, "n"]


@dataclass(frozen=True)
class Features:
    """What some question needs. Nothing else is compiled."""

    scales: tuple[str | None, ...]
    logits: tuple[Ordered | Unordered, ...]
    donors: int
    draws_normals: bool
    amount_groups: int
    category_groups: int
    tries: int

    def onto_scale(self, settings: Settings, values: Array) -> Array:
        ways = [partial(TRANSFORMS[name].forward, xp=jnp) for name in self.scales]
        scaled = jax.lax.switch(settings.scale, ways, values / settings.unit)
        return (scaled - settings.centre) / settings.spread

    def off_scale(self, settings: Settings, scores: Array) -> Array:
        ways = [partial(TRANSFORMS[name].back, xp=jnp) for name in self.scales]
        scaled = settings.centre + settings.spread * scores
        return settings.unit * jax.lax.switch(settings.scale, ways, scaled)

    def repeat(self, key: PRNGKeyArray, settings: Settings, draw: Any, holes: int) -> Array:
        """Each try's `draw`, which is given a key and the try's number; None if all have one."""
        if self.tries == 1:
            return draw(key, None)[None]
        return jax.lax.fori_loop(
            0,
            settings.tries,
            lambda turn, found: found.at[turn].set(draw(jax.random.fold_in(key, turn), turn)),
            jnp.zeros((self.tries, holes)),
        )


def amounts(
    features: Features, key: PRNGKeyArray, settings: Settings, asked: Question, memory: Memory
) -> tuple[Proposals, Memory]:
    """Matching, or normal draws. A bracket always gets a normal draw, truncated to it.

    Bracketed rows are among the `fitted` with their last draws, which makes this an interval
    regression by data augmentation, and lets them be donors.
    """
    keys = jax.random.split(key, 3)
    scores = features.onto_scale(settings, asked.values)
    correlation = settings.is_grouped * memory.estimates[0]
    regression = asked.design, asked.used, scores, asked.fitted
    predicted, sd, correlation = draw_predictions(
        keys[0], *regression, asked.group, features.amount_groups, correlation
    )
    shift = jnp.where(asked.is_bracketed, 0.0, settings.shift / settings.spread)
    mean = predicted[asked.holes] + shift
    ends = (features.onto_scale(settings, jnp.stack([asked.lower, asked.upper])) - mean) / sd

    def draw(key: PRNGKeyArray, turn: Array | None) -> Array:
        match_key, noise_key = jax.random.split(key)
        values = jnp.zeros_like(mean)
        if features.donors:
            matched = partial(_matched, features, settings, asked, predicted, scores, keys[1], turn)
            values = jax.lax.cond(
                settings.matches, matched, lambda _: jnp.zeros_like(mean), match_key
            )
            moved = features.off_scale(settings, features.onto_scale(settings, values) + shift)
            # Without a transform, add exactly: a condition such as kids > 0 may read the result.
            moved = jnp.where(settings.scale == 0, values + settings.shift, moved)
            values = jnp.where(shift == 0, values, moved)
        if features.draws_normals:
            normal = features.off_scale(settings, mean + sd * truncated_normal(noise_key, *ends))
            values = jnp.where(settings.matches & ~asked.is_bracketed, values, normal)
        return jnp.where(settings.is_whole, values.round(), values).clip(asked.lower, asked.upper)

    mass = jnp.ones_like(mean)
    if features.draws_normals:
        tails = upper_tail(jnp.where(ends[0] > 0, ends, -ends[::-1]))
        mass = jnp.where(asked.is_bracketed, (tails[0] - tails[1]).clip(1e-100), 1.0)
    values = features.repeat(keys[2], settings, draw, len(mean))
    estimates = memory.estimates.at[0].set(correlation)
    return Proposals(values, mass, predicted), memory._replace(estimates=estimates)


def _matched(
    features: Features,
    settings: Settings,
    asked: Question,
    predicted: Array,
    scores: Array,
    pool_key: PRNGKeyArray,
    turn: Array | None,
    key: PRNGKeyArray,
) -> Array:
    """As `linear.Matching`, but from each hole's own class, whose donors may be sparse.

    So every hole keeps its donor's residual, and not only those beyond the last donor. Later
    tries reach further, as the few nearest donors may all fall on one side of a condition.
    """
    rows, count = len(predicted), asked.fitted.sum()
    places = jnp.where(asked.fitted, jnp.cumsum(asked.fitted) - 1, rows)
    offered = jnp.zeros(rows, int).at[places].set(jnp.arange(rows), mode="drop")
    pool = offered[(jax.random.uniform(pool_key, (rows,)) * count).astype(int)]
    in_use = jnp.arange(rows) < count
    apart = predicted + asked.classes * 3 * (jnp.ptp(predicted) + 1)
    reach = None if turn is None else (RETRY_REACH * (turn > 0), jnp.ptp(predicted) + 1)
    donors = pool[match(key, apart[pool], in_use, apart[asked.holes], features.donors, reach)]

    moved = scores[donors] + predicted[asked.holes] - predicted[donors]
    rising = features.onto_scale(settings, settings.rising)
    both = jnp.stack([moved, scores[donors]])
    nearest, own = settings.rising[jnp.searchsorted((rising[:-1] + rising[1:]) / 2, both)]
    # A donor whose own value was drawn, as above a top code, may have no observed one near it.
    return jnp.where(own == asked.values[donors], nearest, asked.values[donors])


def _as_target(asked: Question, response: Array) -> IncompleteColumn:
    response = jnp.where(asked.fitted, response, 0.0)
    return IncompleteColumn(None, asked.used, response, asked.fitted, None, None, None, None)


def categories(
    features: Features, key: PRNGKeyArray, settings: Settings, asked: Question, memory: Memory
) -> tuple[Proposals, Memory]:
    """Draws from a logit, whose errors are correlated within groups through a Gaussian copula."""
    keys, most = jax.random.split(key, 3), max(logit.levels for logit in features.logits)
    codes = settings.rising[:most]
    level = jnp.sum(asked.values > codes[:, None], axis=0)
    target = _as_target(asked, level)

    def fit(logit: Ordered | Unordered, estimates: Array) -> tuple[Array, Array]:
        size, design = logit.size(len(asked.used)), asked.design
        at_least, found = logit.at_least(keys[0], target, design, design, estimates[:size])
        padding = (0, most - logit.levels + 1), (0, 0)
        return jnp.pad(at_least, padding), estimates.at[:size].set(found)

    fits = [partial(fit, logit) for logit in features.logits]
    above, estimates = jax.lax.switch(settings.logit, fits, memory.estimates)
    at_least = jnp.pad(above.clip(0, 1), ((1, 0), (0, 0)), constant_values=1.0)
    memory, chance = memory._replace(estimates=estimates), at_least[1:-1, asked.holes]
    if features.category_groups:
        alike = partial(_alike_in_groups, keys[1], settings, asked, level, at_least)
        chance, memory = jax.lax.cond(
            settings.is_grouped, alike, lambda *same: same, chance, memory
        )
    odds = asked.odds * jnp.exp(settings.shift)
    chance = chance.clip(1e-15, 1 - 1e-15)
    chance = 1 / (1 + (1 - chance) / (chance * odds))

    def draw(key: PRNGKeyArray, turn: Array | None) -> Array:
        drawn = jnp.sum(jax.random.uniform(key, odds.shape) < chance, axis=0)
        return codes[drawn.clip(0, settings.levels - 1)] + 0 * chance[0]

    values = features.repeat(keys[2], settings, draw, len(odds))
    return Proposals(values, jnp.ones_like(odds), above.sum(axis=0)), memory


def _alike_in_groups(
    key: PRNGKeyArray,
    settings: Settings,
    asked: Question,
    level: Array,
    at_least: Float[Array, "levels+1 n"],
    chance: Float[Array, "levels-1 holes"],
    memory: Memory,
) -> tuple[Array, Memory]:
    """The holes' chances of at least each level, given their groups' intercepts.

    Ordered levels share one intercept. Unordered ones have one for each level against later ones.
    """
    is_unordered, order = settings.is_unordered, jnp.arange(len(chance))[:, None]
    own = jnp.take_along_axis(at_least, jnp.stack([level + 1, level]), axis=0)

    def split(turn: Array, state: tuple[Array, Memory]) -> tuple[Array, Memory]:
        (found, memory), slot = state, settings.slot + turn
        onward = (at_least[turn + 1] / at_least[turn].clip(1e-300)).clip(0, 1)
        sides = jnp.stack([onward * (level == turn), jnp.where(level == turn, 1.0, onward)])
        correlation, intercepts = draw_latent_intercepts(
            jax.random.fold_in(key, turn),
            jnp.where(is_unordered, sides, own),
            asked.fitted & (level >= turn),
            asked.group,
            (memory.correlations[slot], memory.intercepts[slot]),
        )
        scores = ndtri(jnp.where(is_unordered, onward[asked.holes], chance))
        given = upper_tail(
            (intercepts[asked.group[asked.holes]] - scores) / jnp.sqrt(1 - correlation)
        )
        return found * jnp.where(order >= turn, given, 1.0), memory._replace(
            correlations=memory.correlations.at[slot].set(correlation),
            intercepts=memory.intercepts.at[slot].set(intercepts),
        )

    splits = jnp.where(is_unordered, settings.levels - 1, 1)
    return jax.lax.fori_loop(0, splits, split, (jnp.ones_like(chance), memory))


def counts(
    features: Features, key: PRNGKeyArray, settings: Settings, asked: Question, memory: Memory
) -> tuple[Proposals, Memory]:
    parameter_key, count_key = jax.random.split(key)
    size, design = len(asked.used), asked.design
    index, found = Poisson().log_rates(
        parameter_key,
        _as_target(asked, asked.values),
        Regressors(design, design, design),
        memory.estimates[:size],
    )
    rate = jnp.exp(index[asked.holes] + settings.shift)
    values = features.repeat(count_key, settings, lambda k, _: Poisson.counts(k, rate), len(rate))
    estimates = memory.estimates.at[:size].set(found)
    return Proposals(values, jnp.ones(len(asked.holes)), index), memory._replace(
        estimates=estimates
    )
