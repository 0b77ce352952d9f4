"""Chained equations under rules, as arrays for a chain and a way back from its position."""

from collections import defaultdict
from collections.abc import Callable
from multiprocessing import cpu_count
from typing import Any, NamedTuple

import numpy as np

from estimators.arrays import rounded_up
from jaxmodels.multiple_imputation.answers import Features, Settings, amounts, categories, counts
from jaxmodels.multiple_imputation.discrete import Ordered, Poisson, Unordered
from jaxmodels.multiple_imputation.monitor import STATISTICS
from jaxmodels.multiple_imputation.program import Line
from jaxmodels.multiple_imputation.questionnaire import Questionnaire, QuestionnaireSweep, Step
from samplers.devices import takes_gpu_route
from samplers.sweep_batches import BATCH_NUMBERS, Position
from surveyjax.data.survey import Survey
from surveyjax.errors import DataError, InferenceWarning, listing
from surveyjax.jobs.multiple_imputation import predictors
from surveyjax.jobs.multiple_imputation.dispersion import check_dispersion
from surveyjax.jobs.multiple_imputation.grouping import Grouping, merged
from surveyjax.jobs.multiple_imputation.logic import Logic
from surveyjax.jobs.multiple_imputation.program import constant, lines_in, renumbered, stacked
from surveyjax.jobs.multiple_imputation.scales import STEPS_BEYOND, with_tails
from surveyjax.jobs.multiple_imputation.starts import Starts
from surveyjax.jobs.multiple_imputation.tasks import Task, list_tasks

TRIES = 8
FIRST_CORRELATION = 0.2
FEWEST_ANSWERS, FEWEST_DOUBTED = 3, 20
METHODS = {"pmm": amounts, "normal": amounts, "poisson": counts}


class Planned(NamedTuple):
    """A task in one block, before its arrays are padded. `model` is None for an amount."""

    task: Task
    step: Step
    model: Ordered | Unordered | Poisson | None
    responses: np.ndarray


class RuledEquations:
    """A `Scheme` whose `targets` are the columns with missing cells, and `plans` its steps."""

    burn_in, description = 10, "chained equations"
    sweep: Callable[..., object]

    def __init__(self, logic: Logic, groups: Grouping, survey: Survey, donors: int) -> None:
        self.logic, self.groups, self.survey, self.donors = logic, groups, survey, donors
        self.targets = [
            item.column for item in logic.items.values() if item.column.is_missing.any()
        ]
        do, tasks = logic.program, list_tasks(logic, groups, survey)
        offers = predictors.Offers(logic, groups, survey)
        offers.check_terms()
        offered = [offers.for_targets(task.names, task.barred) for task in tasks]
        self.broken = do.reduce("maximum", logic.violations.values())
        self.starts = Starts(logic, tasks, groups, survey)
        self.free = self.starts.draw(np.random.default_rng(0))

        lines = [*offers.of_design, *(line for own, _ in offered for line in own)]
        lines = list(dict.fromkeys(lines + [line for task in tasks for line in task.always]))
        first = zip(lines, do.evaluate(lines, self.free), strict=True)
        standard = {line: predictors.standardised(line, values) for line, values in first}
        lines = list(dict.fromkeys(standard.values()))
        self._design = {
            line: np.where(np.isfinite(values), values, 0.0)
            for line, values in zip(lines, do.evaluate(lines, self.free), strict=True)
        }
        self.plans: list[Planned] = []
        self.selected: dict[str, int] = defaultdict(int)
        for task, (own, is_named) in zip(tasks, offered, strict=True):
            always = list(dict.fromkeys(standard[x] for x in (*task.always, *offers.of_design)))
            every = list(dict.fromkeys([*always, *(standard[line] for line in own)]))
            self.plans += self._plan(task, every, len(every) if is_named else len(always), is_named)
        del self._design
        if self.plans:
            self._pack()

    def _plan(self, task: Task, lines: list[Line], always: int, is_named: bool) -> list[Planned]:
        do, groups, level = self.logic.program, self.groups, self.groups.levels[task.level]
        values, fitted = do.evaluate([task.lines.values, task.lines.fitted], self.free)
        design = np.array([self._design[line] for line in lines]).reshape(len(lines), do.rows)
        if task.level:
            sizes = np.bincount(level.codes)
            for line in design:
                line[:] = (np.bincount(level.codes, line) / sizes)[level.codes]
        plans = []
        for block in range(groups.blocks.count):
            inside = groups.blocks.codes == block
            holes, rows = task.holes & level.is_leader & inside, (fitted > 0) & inside
            examples = np.sort(task.examples[inside & level.is_leader & ~np.isnan(task.examples)])
            if not holes.any() or self._needs_no_model(task, block, examples, rows):
                continue
            settings, model, responses = self._model(task, examples, values[rows])
            answers = (
                responses[None]
                if model is None or task.method == "poisson"
                else (responses == np.arange(settings.levels)[:, None])
            )
            chosen = self._choose(task, design, rows, holes, answers, always, is_named, block)
            if task.method == "poisson":
                matrix = np.column_stack([np.ones(rows.sum()), *design[chosen][:, rows]])
                subject = repr(task.label) + groups.where(block)
                check_dispersion(subject, responses, matrix, self.survey.log)
            if task.method == "pmm" and groups.classes.any():
                classes = merged(groups.classes, rows & ~np.isnan(task.examples))
                own = task.lines._replace(classes=do.fixed(classes))
            else:
                own = task.lines
            is_checked = task.lines.output.place in do.sources[self.broken.place]
            within = groups.within(task.level)
            step = Step(
                *(0, block, task.level, within, np.flatnonzero(holes[inside])),
                predictors=[constant(1), *(lines[place] for place in chosen)],  # type: ignore[arg-type]
                used=None,
                lines=own,
                settings=settings._replace(is_grouped=within > 0, tries=TRIES if is_checked else 1),
                updates=None,
                count=0,
            )
            plans.append(Planned(task, step, model, responses))
        return plans

    def _needs_no_model(
        self, task: Task, block: int, examples: np.ndarray, rows: np.ndarray
    ) -> bool:
        """Whether the starting values are the only ones possible. Too few examples are refused."""
        name, where = task.names[0], self.groups.where(block)
        item, inside = self.logic.items[name], self.groups.blocks.codes == block
        if task.method not in METHODS and len(np.unique(examples)) == 1:
            if task.label == name and item.column.method != "constant":
                self.survey.log.note(
                    f"{name!r} has one observed value{where}, which fills its holes."
                )
            return True
        if not len(examples) and len(task.names) == 1 and (item.known[inside] == 0).any():
            return True  # a two-part amount that is always zero
        if len(task.names) > 1:
            both = self.logic.program.evaluate(
                [self.logic.applies[n] for n in task.names], self.free
            )
            if not (both[0] * both[1])[inside].any():
                return True  # parts that exclude each other, so their filter shares the total out
        least = max(self.donors, FEWEST_ANSWERS) if task.method == "pmm" else FEWEST_ANSWERS
        if min(len(examples), rows.sum()) < least:
            if len(task.names) > 1:
                raise DataError(
                    f"{name!r} and {task.names[1]!r} are known together in {rows.sum()} rows{where}"
                    f", and sharing a total between them needs {least}. Merge groups, lower "
                    "donors, or empty the total where both are missing."
                )
            raise DataError(
                f"{name!r} has {len(examples)} observed values{where}, too few for a model, which "
                f"needs {least}. Merge groups, lower donors, or pass exclude=[{name!r}]."
            )
        return False

    def _model(
        self, task: Task, examples: np.ndarray, values: np.ndarray
    ) -> tuple[Settings, Any, np.ndarray]:
        settings = Settings(shift=task.shift, rising=examples, is_whole=task.is_whole)
        if task.method == "poisson":
            return settings, Poisson(), values
        if task.method in METHODS:
            scores = task.scale.forward(values)
            units = {
                "unit": task.scale.unit,
                "centre": scores.mean(),
                "spread": scores.std() or 1.0,
            }
            if len(task.names) == 1 and self.logic.items[task.label].extrapolates:
                settings = settings._replace(rising=with_tails(examples, task.scale))
            return settings._replace(matches=task.method == "pmm", **units), None, scores
        codes = np.unique(examples)
        is_ordered = task.method == "ordered" and len(codes) > 2
        settings = settings._replace(rising=codes, levels=len(codes), is_unordered=not is_ordered)
        model = (Ordered if is_ordered else Unordered)(len(codes))
        return settings, model, np.searchsorted(codes, values)

    def _choose(
        self,
        task: Task,
        design: np.ndarray,
        rows: np.ndarray,
        holes: np.ndarray,
        answers: np.ndarray,
        always: int,
        is_named: bool,
        block: int,
    ) -> list[int]:
        """Which lines of the design predict. The first `always` are kept if they add anything."""
        count, rules, name = int(rows.sum()), self.logic.rules, task.names[0]
        seen = design[:, rows]
        means = seen.mean(axis=1, keepdims=True)
        seen -= means
        covariance = seen @ seen.T / count
        kept = predictors.independent(covariance, range(len(design)), len(design))
        if is_named and count < len(kept) + FEWEST_ANSWERS:
            raise DataError(
                f"{name!r} has {count:,} observed values{self.groups.where(block)}, too few for "
                f"a model with {len(kept) + 1:,} coefficients. Give it fewer predictors."
            )
        self._doubt_unseen(task, design, np.diag(covariance) < 1e-12, means, holes, block)
        is_asked = kept and (rules.selects or name in rules.predictors)
        if is_named or not (is_asked or len(kept) > min(predictors.WIDE, count / 2)):
            return kept
        scores = answers / answers.std(axis=1, keepdims=True).clip(1e-12)
        silence = design[:, holes].mean(axis=1, keepdims=True) - means
        is_long = count >= 10 * len(kept)
        offered = kept if is_long else np.flatnonzero(np.diag(covariance) > 1e-12).tolist()
        ranked = predictors.best_first(
            covariance, offered, seen @ scores.T / count, silence, is_long
        )
        own = [line for line in kept if line < always][: count // 4]
        most = min(len(own) + predictors.MOST_CHOSEN, count // 3)
        chosen = predictors.independent(covariance, own + [k for k in ranked if k >= always], most)
        if len(chosen) < len(kept):
            self.selected[name] = max(self.selected[name], len(chosen))
        return sorted(chosen)

    def _doubt_unseen(
        self,
        task: Task,
        design: np.ndarray,
        is_constant: np.ndarray,
        means: np.ndarray,
        holes: np.ndarray,
        block: int,
    ) -> None:
        """Of a predictor that has one value among the answers, and another in most holes."""
        item = self.logic.items[task.names[0]]
        holes = holes & item.sure
        differs = np.abs(design[is_constant][:, holes] - means[is_constant]) > 1e-6
        is_plain = task.label == item.name and item.column.method != "two_part"
        is_unchecked = is_plain and self.logic.rules.options and holes.sum() >= FEWEST_DOUBTED
        if is_unchecked and (differs.mean(axis=1) > 0.5).any():
            self.survey.log.warn(
                InferenceWarning,
                f"Most holes of {item.name!r}{self.groups.where(block)} are in a kind of row in "
                "which it is never observed, so the data cannot say what it is like there. If the "
                "question did not apply, say so with applies_if.",
            )

    def _pack(self) -> None:
        do, groups, plans = self.logic.program, self.groups, self.plans
        needed = lines_in([self.broken, [plan.step for plan in plans]])
        places = do.needed([*(line.place for line in needed), *self.free])
        table, instructions, operations = do.packed(places)
        computed = [place for place in places if place in do.instructions]
        features, methods = self._features()

        members = [np.flatnonzero(groups.blocks.codes == b) for b in range(groups.blocks.count)]
        rows = max(map(len, members))
        holes = rounded_up(max(len(plan.step.holes) for plan in plans))
        width = -(-max(len(plan.step.predictors) for plan in plans) // 4) * 4
        longest = rows + 2 * STEPS_BEYOND
        steps, estimates, slots = [], [], 0
        for task, step, model, responses in plans:
            written = {
                line.place for line in (step.lines.output, step.lines.partner, step.lines.mass)
            }
            updates = [k for k, place in enumerate(computed) if do.sources[place] & written]
            settings = step.settings._replace(
                scale=features.scales.index(task.scale.name),
                logit=features.logits.index(model) if model in features.logits else 0,
                rising=_padded(1.0 * step.settings.rising, longest, step.settings.rising[-1]),
                slot=slots,
            )
            if model in features.logits and step.within:
                slots += settings.levels - 1 if settings.is_unordered else 1
            spare = [constant(0)] * (width - len(step.predictors))
            step = step._replace(
                method=methods.index(METHODS.get(task.method, categories)),
                holes=_padded(step.holes, holes, rows),
                predictors=stacked([*step.predictors, *spare]),
                used=1.0 * (np.arange(width) < len(step.predictors)),
                settings=settings,
                updates=_padded(np.array(updates, int), max(len(computed), 1), 0),
                count=len(updates),
            )
            steps.append(renumbered(step, places))
            if model in features.logits:  # every level, though a start may leave one out
                responses = np.append(responses, np.arange(settings.levels))
            estimates.append(model.start(responses, width) if model else [FIRST_CORRELATION])

        self._cells = {place: np.flatnonzero(line[0]) for place, line in self.starts.lines.items()}
        cells = np.concatenate([places.index(p) * do.rows + own for p, own in self._cells.items()])
        self.data = Questionnaire(
            table,
            _padded(cells, rounded_up(len(cells)), table.size),
            instructions,
            renumbered(self.broken, places),
            np.array([_padded(own, rows, do.rows) for own in members]),
            np.array([level.codes for level in groups.levels]),
            np.array([level.leaders for level in groups.levels]),
            stacked(steps),
        )
        shared = self._most_groups([plan.step.level for plan in plans])
        outputs = [(p.step.lines.output, p.step.lines.partner, p.step.lines.mass) for p in plans]
        lines = max(k + 1 for own in outputs for k, line in enumerate(own) if line.place)
        self.sweep = QuestionnaireSweep(methods, features, operations, shared, lines)
        # A CPU's core takes its chains in turn, so a large table need not leave the others idle.
        for_each_core = max(BATCH_NUMBERS["cpu"] // cpu_count(), 1)
        self.numbers = table.size if takes_gpu_route() else min(table.size, for_each_core)
        self._first = {
            "estimates": np.array([_padded(e, max(map(len, estimates)), 0.0) for e in estimates]),
            "correlations": np.full(max(slots, 1), FIRST_CORRELATION),
            "intercepts": np.zeros((max(slots, 1), max(features.category_groups, 1))),
            "statistics": np.zeros((len(plans), len(STATISTICS))),
        }

    def _most_groups(self, levels: list[int]) -> int:
        most = max((self.groups.levels[level].count for level in levels if level), default=0)
        return most and rounded_up(most)

    def _features(self) -> tuple[Features, tuple[Any, ...]]:
        plans = self.plans
        of_amounts = [plan for plan in plans if plan.model is None]
        logits = {plan.model for plan in plans if isinstance(plan.model, Ordered | Unordered)}
        of_logits = [plan for plan in plans if plan.model in logits]
        features = Features(
            scales=(None, *sorted({name for p in plans if (name := p.task.scale.name)})),
            logits=tuple(sorted(logits, key=repr)),
            donors=self.donors * any(plan.task.method == "pmm" for plan in plans),
            draws_normals=any(
                p.task.method == "normal" or p.step.lines.is_bracketed != constant(0)
                for p in of_amounts
            ),
            amount_groups=self._most_groups([plan.step.within for plan in of_amounts]),
            category_groups=self._most_groups([plan.step.within for plan in of_logits]),
            tries=max(plan.step.settings.tries for plan in plans),
        )
        used = {METHODS.get(plan.task.method, categories) for plan in plans}
        if flat := [
            repr(p.task.label) for p in plans if p.task.method == "poisson" and p.step.within
        ]:
            self.survey.log.note(
                f'The method "poisson" has no random intercept, so {listing(sorted({*flat}))} may '
                'be too little alike within groups. "pmm" has one.'
            )
        return features, tuple(each for each in (amounts, categories, counts) if each in used)

    def start(self, rng: np.random.Generator) -> Position:
        free = self.starts.draw(rng)
        cells = np.concatenate([free[place][rows] for place, rows in self._cells.items()])
        return self._first | {"cells": _padded(cells, len(self.data.cells), 0.0)}

    def read(self, position: Position, rng: np.random.Generator) -> list[np.ndarray]:
        """For each target, the numbers or codes of its missing cells; NaN if they do not apply."""
        free, first = {place: values.copy() for place, values in self.free.items()}, 0
        for place, rows in self._cells.items() if self.plans else ():
            free[place][rows], first = (
                position["cells"][first : first + len(rows)],
                first + len(rows),
            )
        lines = [self.logic.values[column.name] for column in self.targets]
        found = zip(self.logic.program.evaluate(lines, free), self.targets, strict=True)
        return [values[column.is_missing] for values, column in found]


def _padded(values: Any, length: int, filler: float) -> np.ndarray:
    return np.pad(values, (0, length - len(values)), constant_values=filler)
