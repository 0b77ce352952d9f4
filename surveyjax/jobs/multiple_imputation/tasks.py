"""What a sweep must draw: each column's answers, whether an amount is zero, and pairs of parts."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from jaxmodels.multiple_imputation.program import Line
from jaxmodels.multiple_imputation.questionnaire import Lines
from jaxmodels.multiple_imputation.transforms import TRANSFORMS
from surveyjax.data.survey import Survey
from surveyjax.jobs.multiple_imputation.grouping import Grouping, Level
from surveyjax.jobs.multiple_imputation.items import Item
from surveyjax.jobs.multiple_imputation.logic import Logic
from surveyjax.jobs.multiple_imputation.program import constant
from surveyjax.jobs.multiple_imputation.scales import Scale
from surveyjax.jobs.multiple_imputation.sums import Total


@dataclass(eq=False)
class Task:
    """One model, for the `holes` of the columns `names`.

    `always` are predictors of its own, and the `barred` columns are none.
    The `examples`, by row and NaN where there is none, give starting values and the levels.
    """

    label: str
    names: list[str]
    method: str
    lines: Lines
    holes: np.ndarray
    examples: np.ndarray
    level: int
    scale: Scale = field(default_factory=Scale)
    shift: float = 0.0
    is_whole: bool = False
    always: list[Line] = field(default_factory=list)
    barred: set[str] = field(default_factory=set)


def list_tasks(logic: Logic, groups: Grouping, survey: Survey) -> list[Task]:
    """Filters come before their follow-ups, and totals are shared out last."""
    tasks = []
    for name in logic.rules.in_order(list(logic.drawn)):
        tasks += _of_column(logic, logic.items[name], groups, survey)
    for total in logic.totals:
        tasks += [_of_pair(logic, total, *pair, groups) for pair in total.pairs(logic.items)]
    return tasks


def _of_column(logic: Logic, item: Item, groups: Grouping, survey: Survey) -> list[Task]:
    do, name, level = logic.program, item.name, groups.levels[item.level]
    holes = level.largest(item.is_open & ~item.summed)
    # A group's value is read in its first row, where the question need not apply.
    value, is_tied = logic.unmasked[name], item.summed | (item.is_bracketed & item.is_open)
    tied = (
        do.fixed(level.largest(is_tied))
        if item.level
        else do("multiply", logic.applies[name], is_tied)
    )
    is_known = ~np.isnan(item.known) & level.largest(item.possible)
    fitted = do("multiply", do("maximum", is_known, tied), level.is_leader)
    follow_ups = logic.rules.follow_ups(name)
    lines = _with_follow_ups(
        Lines(value, fitted, logic.drawn[name]), logic, follow_ups, level, holes
    )
    examples, method = (
        np.where(level.largest(item.possible), item.points, np.nan),
        item.column.method,
    )
    shift = logic.rules.shifts.get(name, 0.0)
    task = Task(name, [name], method, lines, holes, examples, item.level, item.scale, shift)
    if len(groups.levels) > 2 and not item.level:
        task.always = [do.fixed(each) for each in _neighbours_means(item, groups)]
    for total in logic.totals:
        if own := total.undecided(logic.items, logic.rules.behind(follow_ups)):
            rivals = [part for part in total.open if part not in own]
            has_branches = len({logic.met[part] for part in own}) > 1
            task.always += map(do.fixed, total.clues(logic.items, rivals, has_branches))
            task.barred |= {each for rival in rivals for each in logic.rules.descendants(rival)}
    if item.column.levels or method == "poisson":
        return [task]

    is_integer = pd.api.types.is_integer_dtype(survey.column(name)) or (
        pd.api.types.is_integer_dtype(survey.frame[name])
    )
    lower, upper = item.lower, item.upper
    # A shift under a half would be rounded away from a copied value, but not from a normal draw.
    if is_integer and (method == "normal" or not shift) and (np.ceil(lower) <= upper).all():
        task.is_whole, lower, upper = True, np.ceil(lower), np.floor(upper)
    usable = do("not_equal", value, 0) if method == "two_part" else constant(1)
    if np.isfinite((transform := TRANSFORMS[item.scale.name]).floor):
        usable = do("multiply", usable, do(transform.above, value, transform.floor))
        task.examples = np.where(transform.takes(examples), examples, np.nan)
    task.lines = lines._replace(
        fitted=do("multiply", fitted, do("otherwise", usable, 0)),
        lower=do.fixed(lower),
        upper=do.fixed(upper),
        is_bracketed=do.fixed(item.is_bracketed),
    )
    if method != "two_part":
        return [task]
    mass = do.free(np.ones(do.rows))
    task.method, task.lines = "pmm", task.lines._replace(mass=mass)
    task.examples = np.where(examples == 0, np.nan, task.examples)
    whether = lines._replace(
        values=do("not_equal", value, 0),
        output=logic.nonzero[name],
        odds=do("divide", mass, (lower <= 0) & (upper >= 0)),
        lower=do.fixed((lower > 0) | (upper < 0)),
    )
    signs = np.abs(np.sign(examples))
    first = Task(f"{name} != 0", [name], "binary", whether, holes, signs, item.level)
    first.always, first.barred = task.always, task.barred
    return [task, first]


def _with_follow_ups(
    lines: Lines, logic: Logic, follow_ups: list[str], level: Level, holes: np.ndarray
) -> Lines:
    """The lines, with how many follow-ups each row answered, and whether a blank one applies.

    Questions behind one condition count as one. If none of the `holes` answered it, it is left out.
    """
    do, blanks, followed = logic.program, [], np.zeros(len(holes))
    for met in dict.fromkeys(logic.met[name] for name in follow_ups):
        own = [name for name in follow_ups if logic.met[name] == met]
        answers = [logic.items[name].answered for name in logic.rules.behind(own)]
        if ((answered := level.largest(np.any(answers, axis=0))) & holes).any():
            applies = do.reduce("maximum", dict.fromkeys(logic.applies[name] for name in own))
            blanks.append(do("multiply", applies, ~answered))
            followed += answered
    return lines._replace(opens=do.reduce("maximum", blanks), followed=do.fixed(followed))


def _neighbours_means(item: Item, groups: Grouping) -> list[np.ndarray]:
    """By row, the observed mean in the other households of its cluster, shrunk to the overall."""
    seen = ~np.isnan(item.known)
    if item.column.levels:
        columns = list(item.column.encode(item.known).T)
    else:
        columns = [pd.Series(item.known).rank(pct=True).to_numpy()]

    def others(values: np.ndarray) -> np.ndarray:
        own, wide = (np.bincount(each.codes, values)[each.codes] for each in groups.levels[1:])
        return np.asarray(wide - own)

    deviations = (np.where(seen, values - values[seen].mean(), 0.0) for values in columns)
    return [others(each) / (others(1.0 * seen).clip(0) + 5) for each in deviations if seen.any()]


def _of_pair(logic: Logic, total: Total, a: str, b: str, groups: Grouping) -> Task:
    """Two parts are redrawn given their sum, by matching on rows where both are known."""
    do, items, level = logic.program, logic.items, groups.levels[logic.items[a].level]
    ratio = total.coefficients[b] / total.coefficients[a]
    first, portion = logic.unmasked[a], logic.portions[a]
    both = do("add", first, do("multiply", logic.unmasked[b], ratio))
    pool = do("add", portion, do("multiply", logic.portions[b], ratio))
    sums = np.where(items[a].sure & items[b].sure, items[a].known + ratio * items[b].known, np.nan)
    examples, typical = (
        items[a].known + 0 * sums,
        np.nanmedian(np.abs(np.append(sums[sums != 0], 1))),
    )
    lines = Lines(
        first,
        constant(0),
        portion,
        pool=pool,
        partner=logic.portions[b]._replace(slope=1 / ratio),
        is_active=do("multiply", logic.live[total][a], logic.live[total][b]),
    )
    # The total is observed, so only the follow-ups of the parts themselves can open or close.
    direct = [c for c, formula in logic.rules.conditions.items() if {a, b} & {*formula.columns}]
    holes = level.largest(total.open[a] & total.open[b])
    lines = _with_follow_ups(lines, logic, direct, level, holes)
    if total.is_shared(items):
        examples = examples / np.where(sums > 0, sums, np.nan)
        lines = lines._replace(values=do("divide", first, both), gain=pool)
    else:
        lines = lines._replace(base=do("subtract", portion, first))
    examples = level.largest(examples)
    lines = lines._replace(fitted=do.fixed(~np.isnan(examples) & level.is_leader))
    always = [both, do("arcsinh", do("divide", both, typical / 10))]
    label = f"{a} against {b}"
    return Task(label, [a, b], "pmm", lines, holes, examples, items[a].level, always=always)
