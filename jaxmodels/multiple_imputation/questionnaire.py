"""Chained equations under a questionnaire's rules: one compiled step, scanned over the questions.

All that a step reads is a line of one table. After it writes its draws, the instructions that
depend on them bring the skips, sums and terms up to date. A draw that would break a rule is
rejected; if all of a row's tries are, it keeps its last value, which broke none.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxmodels.multiple_imputation.answers import Features, Memory, Proposals, Question, Settings
from jaxmodels.multiple_imputation.intercepts import draw_from_grid
from jaxmodels.multiple_imputation.program import Instructions, Line, run

SILENCES = (np.arange(100) + 0.5) / 100
ZERO, ONE = Line(0, 0.0, 0.0), Line(0, 0.0, 1.0)


class Lines(NamedTuple):
    """Where a step finds its question in the table, and where its draws go.

    `output` gets draw × `gain` + `base`, where the step `is_active`. In a pair of parts, `partner`
    gets what is left of `pool`, times its slope. `mass` gets the chance of each bracket. `opens`
    marks the rows whose answer leads to a blank follow-up, and `followed` counts those answered.
    """

    values: Line
    fitted: Line
    output: Line
    lower: Line = Line(0, 0.0, -np.inf)
    upper: Line = Line(0, 0.0, np.inf)
    is_bracketed: Line = ZERO
    odds: Line = ONE
    mass: Line = ZERO
    classes: Line = ZERO
    opens: Line = ZERO
    followed: Line = ZERO
    gain: Line = ONE
    base: Line = ZERO
    pool: Line = ZERO
    partner: Line = ZERO
    is_active: Line = ONE


class Step(NamedTuple):
    """One question in one `block` of rows, which `holes` index.

    It is answered once for each group of its `level`, and has intercepts for those of `within`;
    level 0 is the rows themselves. The first `count` of its `updates` are instructions to rerun.
    """

    method: Any
    block: Any
    level: Any
    within: Any
    holes: Any
    predictors: Line
    used: Any
    lines: Lines
    settings: Settings
    updates: Any
    count: Any


class Questionnaire(NamedTuple):
    """`cells` are the table's imputed places, flattened. `blocks` lists rows, padded with n.

    By (level, row), `groups` numbers the groups and `leaders` gives each one's first row.
    """

    table: Any
    cells: Any
    instructions: Instructions
    broken: Line
    blocks: Any
    groups: Any
    leaders: Any
    steps: Step


@dataclass(frozen=True)
class QuestionnaireSweep:
    """The position has the `cells`, `statistics`, and the fields of a `Memory`."""

    methods: tuple[Callable[..., tuple[Proposals, Memory]], ...]
    features: Features
    operations: tuple[str, ...]
    shared_groups: int  # how many there are, if some question is answered once for each
    written: int  # how many of `output`, `partner` and `mass` some step writes

    def __call__(
        self, key: PRNGKeyArray, position: dict[str, Array], data: Questionnaire
    ) -> dict[str, Array]:
        table = data.table.ravel().at[data.cells].set(position["cells"], mode="drop")
        table = table.reshape(data.table.shape)
        everything = jnp.arange(len(data.instructions.output))
        table = run(self.operations, data.instructions, table, everything, len(everything))
        state = table, position["correlations"], position["intercepts"]
        steps = jax.random.split(key, len(data.steps.method)), data.steps, position["estimates"]
        visit: Any = partial(self._visit, data)
        state, (estimates, statistics) = jax.lax.scan(visit, state, steps)
        memory = Memory(estimates, *state[1:])._asdict()
        cells = state[0].ravel().at[data.cells].get(mode="fill", fill_value=0.0)
        return memory | {"cells": cells, "statistics": statistics}

    def _visit(
        self,
        data: Questionnaire,
        state: tuple[Array, Array, Array],
        turn: tuple[PRNGKeyArray, Step, Array],
    ) -> tuple[tuple[Array, Array, Array], tuple[Array, Array]]:
        (table, *latent), (key, step, estimates) = state, turn
        size, lines, leaders = table.shape[1], step.lines, data.leaders[step.level]
        holes = data.blocks[step.block].at[step.holes].get(mode="fill", fill_value=size)
        asked, (draw_key, choice_key) = (
            self._question(data, table, step, holes),
            jax.random.split(key),
        )
        methods = [partial(method, self.features) for method in self.methods]
        proposals, memory = jax.lax.switch(
            step.method, methods, draw_key, step.settings, asked, Memory(estimates, *latent)
        )
        gain, base, pool = (
            line.read(table)[holes] for line in (lines.gain, lines.base, lines.pool)
        )
        places = [lines.output.place, lines.partner.place, lines.mass.place]
        before, is_active = table[jnp.stack(places)], lines.is_active.read(table)[holes]

        def write(table: Array, values: Array, is_new: Array) -> Array:
            own, rows = values * gain + base, jnp.where(is_new & (is_active > 0), holes, size)
            news = own, (pool - own) * lines.partner.slope, proposals.mass
            for place, old, new in zip(places[: self.written], before, news, strict=False):
                line = old.at[rows].set(new, mode="drop")
                if self.shared_groups:
                    is_drawn = jnp.zeros(size, bool).at[rows].set(True, mode="drop")
                    line = jnp.where(is_drawn[leaders], line[leaders], old)
                table = table.at[place].set(jnp.where(place > 0, line, old))
            return run(self.operations, data.instructions, table, step.updates, step.count)

        chosen, is_new = proposals.values[0], jnp.ones(len(holes), bool)
        if self.features.tries > 1:

            def marked(table: Array) -> Bool[Array, "holes 2"]:
                marks = [line.read(table) for line in (data.broken, lines.opens)]
                if self.shared_groups:
                    marks = [mark.at[leaders].max(mark) for mark in marks]
                return jnp.stack([mark[holes] > 0 for mark in marks], 1)

            def attempt(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
                table = write(state[0], proposals.values[number], jnp.ones(len(holes), bool))
                return table, state[1].at[number].set(marked(table))

            tries = jnp.where(step.settings.tries > 1, step.settings.tries, 0)
            marks, was_open = jnp.zeros((*proposals.values.shape, 2), bool), marked(table)[:, 1]
            table, marks = jax.lax.fori_loop(0, tries, attempt, (table, marks))
            followed, is_hole = lines.followed.read(table)[holes], holes < size
            accepted = _accepted(
                choice_key, marks[..., 0], marks[..., 1], was_open, followed, is_hole
            )
            chosen = jnp.take_along_axis(proposals.values, accepted.argmax(axis=0)[None], 0)[0]
            is_new = accepted.any(axis=0)
        table = write(table, chosen, is_new)
        scores = self.features.onto_scale(step.settings, asked.values.at[step.holes].set(chosen))
        statistics = _monitored(scores, proposals.prediction, asked)
        return (table, memory.correlations, memory.intercepts), (memory.estimates, statistics)

    def _question(self, data: Questionnaire, table: Array, step: Step, holes: Array) -> Question:
        rows, lines = data.blocks[step.block], step.lines

        def in_block(values: Array) -> Array:
            return values if len(data.blocks) == 1 else values[rows]

        design = jax.vmap(Line.read, (0, None))(step.predictors, table)
        # The barrier transposes once, and not in every step of a fit.
        flat = jax.lax.optimization_barrier(jnp.where(jnp.isfinite(design), design, 0.0).T.ravel())
        design = flat.reshape(design.shape[::-1])
        if self.shared_groups:
            group = data.groups[step.level]

            def averaged(design: Array) -> Array:
                totals = jax.ops.segment_sum(design, group, self.shared_groups)
                return (totals / totals[:, :1].clip(1))[group]

            design = jax.lax.cond(step.level > 0, averaged, lambda same: same, design)
        return Question(
            design=in_block(design),
            used=step.used,
            values=in_block(lines.values.read(table)),
            fitted=(in_block(lines.fitted.read(table)) > 0) & (rows < table.shape[1]),
            group=in_block(data.groups[step.within]),
            classes=in_block(lines.classes.read(table)),
            holes=step.holes,
            lower=lines.lower.read(table)[holes],
            upper=lines.upper.read(table)[holes],
            is_bracketed=lines.is_bracketed.read(table)[holes] > 0,
            odds=lines.odds.read(table)[holes],
        )


def _accepted(
    key: PRNGKeyArray,
    breaks: Bool[Array, "tries holes"],
    opens: Bool[Array, "tries holes"],
    was_open: Bool[Array, "holes"],
    followed: Float[Array, "holes"],
    is_hole: Bool[Array, "holes"],
) -> Bool[Array, "tries holes"]:
    """The tries that break no rule, thinned by the chance that a follow-up which applies is blank.

    If some who skipped a filter answered its follow-ups, the rest are less likely to have had any
    to answer. Ignoring that would count those who did twice. If none answered, blanks say nothing.

    The last value stands beside the tries, both in drawing that chance and in choosing whether a
    follow-up applies. That makes the step exact for any number of tries; without it, a row whose
    few tries all open one would pass for proof that follow-ups are left blank.
    """
    silence_key, key = jax.random.split(key)
    answered = (followed * is_hole).sum()
    opened = (opens & ~breaks).sum(axis=0) + was_open
    closed = (~opens & ~breaks).sum(axis=0) + ~was_open
    sizes = np.arange(len(opens) + 2)
    counts = jnp.zeros((len(sizes), len(sizes))).at[opened, closed].add(1.0 * is_hole)
    chances = np.log((SILENCES[:, None, None] * sizes[:, None] + sizes).clip(1e-12))
    loglik = answered * np.log1p(-SILENCES) + chances.reshape(len(SILENCES), -1) @ counts.ravel()
    weight = opened * draw_from_grid(silence_key, SILENCES, loglik)
    is_open = jax.random.uniform(key, opened.shape) * (weight + closed) < weight
    return ~breaks & ((opens == is_open) | (answered == 0))


def _monitored(scores: Array, index: Array, asked: Question) -> Float[Array, "3"]:
    """As `monitor.monitored`, with the R² of the completed column on its own predictions."""
    is_hole = jnp.zeros(len(scores), bool).at[asked.holes].set(True, mode="drop")
    masks = jnp.stack([is_hole, is_hole | asked.fitted])
    pair = jnp.where(masks[1], jnp.stack([scores.clip(-1e6, 1e6), index]), 0.0)
    terms = jnp.concatenate([pair, pair**2, pair[:1] * pair[1:]])
    own, (y, x, yy, xx, xy) = (masks / masks.sum(axis=1, keepdims=True)) @ terms.T
    explained = (xy - x * y) ** 2 / ((xx - x**2) * (yy - y**2)).clip(1e-12)
    sd = jnp.sqrt((own[2] - own[0] ** 2).clip(0))
    return jnp.stack([own[0], sd, -jnp.log1p(-explained.clip(0, 1 - 1e-6))])
