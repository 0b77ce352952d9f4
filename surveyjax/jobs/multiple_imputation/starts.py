"""Random starting values that break no rule."""

import numpy as np

from jaxmodels.multiple_imputation.program import Line
from surveyjax.data.survey import Survey
from surveyjax.jobs.multiple_imputation.grouping import Grouping
from surveyjax.jobs.multiple_imputation.logic import Logic
from surveyjax.jobs.multiple_imputation.tasks import Task

MOST_ROUNDS, PLAIN_ROUNDS = 500, 5


class Starts:
    """Each hole copies a random example. Rows that break a rule redraw what that rule reads."""

    def __init__(self, logic: Logic, tasks: list[Task], groups: Grouping, survey: Survey) -> None:
        self.logic, self.groups, self.survey = logic, groups, survey
        do, blocks = logic.program, groups.blocks
        # For each free line: its holes, its level, its bounds, and examples in each block.
        self.lines = {}
        for task in (task for task in tasks if len(task.names) == 1):
            bounds = do.evaluate([task.lines.lower, task.lines.upper])
            pools = [_pool(task.examples, blocks.codes == block) for block in range(blocks.count)]
            self.lines[task.lines.output.place] = task.holes, task.level, bounds, pools
        for name, line in logic.portions.items():
            item = logic.items[name]
            pools = [_pool(item.points, item.points != 0)] * blocks.count
            holes = groups.levels[item.level].largest(item.summed)
            self.lines[line.place] = holes, item.level, [item.lower, item.upper], pools

    def draw(self, rng: np.random.Generator) -> dict[int, np.ndarray]:
        """The free lines, by place."""
        do, violations = self.logic.program, self.logic.violations
        free = {place: do.values[place].copy() for place in self.lines}
        active = np.ones(do.rows, bool)
        pending = dict.fromkeys(free, active)
        for turn in range(MOST_ROUNDS):
            for place, rows in pending.items():
                self._redraw(free[place], place, rows, rng, turn >= PLAIN_ROUNDS)
            rows = np.flatnonzero(active)
            self._share_out(free, rows)
            faults = np.zeros((len(violations), do.rows), bool)
            for fault, found in zip(
                faults, do.evaluate([*violations.values()], free, rows), strict=True
            ):
                fault[rows] = found > 0
            if not faults.any():
                return free
            pending, active = {}, np.asarray(faults.any(axis=0))
            for line, fault in zip(violations.values(), faults, strict=True):
                for place in sorted(do.sources[line.place] & free.keys()) if fault.any() else ():
                    pending[place] = pending.get(place, False) | fault
            for place, rows in pending.items():
                active |= self.groups.levels[self.lines[place][1]].largest(rows)
        worst = int(faults.sum(axis=1).argmax())
        raise self.survey.error(
            f"No values were found for {self.survey.where(faults[worst])} such that "
            f"{list(violations)[worst]}, given the other answers and rules. Correct or empty "
            "the answers that contradict each other."
        )

    def _redraw(
        self,
        values: np.ndarray,
        place: int,
        rows: np.ndarray,
        rng: np.random.Generator,
        seeks_rare: bool,
    ) -> None:
        holes, level, (lower, upper), pools = self.lines[place]
        rows = np.flatnonzero(self.groups.levels[level].largest(rows) & holes)
        blocks = self.groups.blocks.codes[rows]
        for block in np.unique(blocks):
            own, pool = rows[blocks == block], pools[block]
            pool = np.unique(pool) if seeks_rare else pool
            drawn = rng.choice(pool, len(own))
            if seeks_rare and Line(place) in self.logic.portions.values():
                drawn = drawn * np.exp(rng.normal(0, 4, len(own)))  # one part may need nearly all
            values[own] = drawn.clip(lower[own], upper[own])
        values[rows] = values[self.groups.levels[level].leaders[rows]]

    def _share_out(self, free: dict[int, np.ndarray], rows: np.ndarray) -> None:
        logic = self.logic
        for total, lines in logic.live.items():
            own = rows[total.counts[rows] > 0]
            live = np.array(logic.program.evaluate(list(lines.values()), free, own))
            portions = [free[logic.portions[part].place] for part in lines]
            moved = total.fitted_in(logic.items, np.array([p[own] for p in portions]), live, own)
            for portion, values, is_live in zip(portions, moved, live > 0, strict=True):
                portion[own[is_live]] = values[is_live]


def _pool(examples: np.ndarray, rows: np.ndarray) -> np.ndarray:
    pool = examples[rows & ~np.isnan(examples)]
    return pool if len(pool) else np.ones(1)
