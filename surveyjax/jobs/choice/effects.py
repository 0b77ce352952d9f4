"""A probit's predictions and average marginal effects, draw by draw."""

import ast
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from estimators.choice import probit_effects
from samplers.routes import Routed, batch_size, to_device
from surveyjax.data.expressions import Expression, function_name, is_comparison, taken_as_conditions
from surveyjax.data.formulas import Terms
from surveyjax.data.groups import Groups
from surveyjax.data.survey import KeptSurvey, Survey
from surveyjax.data.variables import Variable
from surveyjax.errors import DataError, listing
from surveyjax.log import Log, Silent

BLOCK_NUMBERS = 2**20
COPIES = 6  # of a row's probabilities, while they are sorted
STEP_FUNCTIONS = {"between", "ceil", "digitize", "floor", "isin", "round", "sign", "astype"}

_summarise_chances = Routed(probit_effects.summarise_chances, static_argnums=0)
_mean_chance = Routed(probit_effects.mean_chance, static_argnums=0)
_mean_slope = Routed(probit_effects.mean_slope, static_argnums=0)


@dataclass(frozen=True, eq=False)
class FittedRows:
    """The regressors' columns as they were given, and which rows were `kept`."""

    formula: str
    survey: KeptSurvey
    weights: np.ndarray


class Encoder:
    """The fitted terms, learnt again, giving the columns `names` for any rows."""

    def __init__(self, rows: FittedRows, names: Sequence[str]) -> None:
        self.rows, self.terms = rows, Terms(rows.formula, "regressors")
        self.survey = rows.survey.reopen(Silent())
        design = self.terms.encode(self.survey)
        self.columns = [design.names.index(name) for name in names]
        self.design = design.matrix[:, self.columns]

    def encode(self, frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """The design of the rows that have every regressor, and a mask of those rows."""
        survey = Survey(frame, "data", Log(), self.rows.survey.codes)
        self.terms.screen(survey, self.rows.survey.nonpositive)
        return self.terms.encode(survey).matrix[:, self.columns], survey.kept

    def with_column(self, name: str, values: Any) -> np.ndarray:
        """The fitted rows' design, had one column held other values."""
        columns = {other: self.column(other) for other in self.terms.columns} | {name: values}
        survey = Survey(pd.DataFrame(columns), "data", Silent())
        return self.terms.encode(survey).matrix[:, self.columns]

    def variable(self, name: str) -> Variable:
        return self.terms.variable(self.survey, name, self.survey.kept)

    def column(self, name: str) -> pd.Series:
        return self.survey.column(name)[self.rows.survey.kept].reset_index(drop=True)


def predictions(design: np.ndarray, draws: np.ndarray, alpha: float) -> np.ndarray:
    """Each row's probability: its posterior mean, SD, and lower and upper bounds."""
    return np.asarray(_summarise_chances(_rows_at_once(design, draws), design, draws, alpha))


def average_effects(encoder: Encoder, draws: np.ndarray, log: Log) -> dict[str, np.ndarray]:
    """For each variable, its effect through every term that holds it, at each draw."""
    size, weights = _rows_at_once(encoder.design, draws), encoder.rows.weights
    fitted, shares, draws = to_device((encoder.design, weights / weights.sum(), draws))

    def mean_chance(design: np.ndarray) -> np.ndarray:
        return np.asarray(_mean_chance(size, design, shares, draws))

    def mean_slope(change: np.ndarray) -> np.ndarray:
        return np.asarray(_mean_slope(size, fitted, shares, draws, change))

    effects: dict[str, np.ndarray] = {}
    for name in encoder.terms.columns:
        factors = [factor for factor in encoder.terms.factors.values() if name in factor.columns]
        if contrasts := _contrasts(encoder, name, factors):
            column = encoder.column(name)
            base, *others = (
                mean_chance(encoder.with_column(name, column.take([row] * len(column)).array))
                for row in contrasts.rows
            )
            effects |= {
                key: chance - base for key, chance in zip(contrasts.names, others, strict=True)
            }
            if not contrasts.are_ranges:
                continue
        values = encoder.variable(name).numbers.to_numpy(float)
        try:
            if any(_has_steps(factor, name) for factor in factors):
                raised = mean_chance(encoder.with_column(name, values + 1))
                effects[f"{name} + 1"] = raised - mean_chance(fitted)
            else:
                effects[name] = mean_slope(_derivative(encoder, name, values))
        except DataError as error:
            log.note(f"{name} has no effect here, as it cannot be moved: {error}")
    for name in [name for name, draws in effects.items() if not draws.any()]:
        log.note(f"{name} has no effect here, as no coefficient tells those values apart.")
        del effects[name]
    return effects


def _rows_at_once(design: np.ndarray, draws: np.ndarray) -> int:
    return batch_size(len(design), len(draws), copies=COPIES, on_cpu=BLOCK_NUMBERS)


def _derivative(encoder: Encoder, name: str, values: np.ndarray) -> np.ndarray:
    # Steps relative to each value keep a logarithm's argument positive.
    spread = values.std() or 1.0
    step = 1e-5 * np.where(values == 0, spread, np.abs(values).clip(1e-6 * spread, spread))
    above, below = (encoder.with_column(name, values + move) for move in (step, -step))
    return (above - below) / (2 * step[:, None])


class Contrasts(NamedTuple):
    """A row that holds each of a variable's states, and the name of each change from the first.

    If the states `are_ranges` between thresholds, one unit more of the variable has a meaning too.
    """

    rows: list[int]
    names: list[str]
    are_ranges: bool = False

    @classmethod
    def of(cls, name: str, states: dict[str, int]) -> "Contrasts":
        base, *others = states
        return cls(list(states.values()), [f"{name}[{other} vs {base}]" for other in others])


def _contrasts(encoder: Encoder, name: str, factors: list[Expression]) -> Contrasts | None:
    """Those of a category, a two-valued variable or one seen only through conditions; else None."""
    variable, parts = encoder.variable(name), [_steps(each, each.tree, name) for each in factors]
    only_steps = all(each is not None for each in parts)
    values = encoder.column(name) if variable.is_categorical else variable.values
    levels = values.drop_duplicates().sort_values()
    if (
        len(levels) <= 2
        or encoder.terms.is_categorical(encoder.survey, name)
        or (variable.is_categorical and only_steps)
    ):
        contrasts = Contrasts.of(name, {_shown(level): row for row, level in levels.items()})
        is_unit = len(levels) == 2 and not variable.is_categorical and np.ptp(levels) == 1
        is_smooth = not any(_has_steps(factor, name) for factor in factors)
        is_dummy = list(levels) == [0, 1] or (is_unit and is_smooth)
        return contrasts._replace(names=[name]) if is_dummy else contrasts
    if not only_steps:
        return None
    kept = encoder.survey.kept
    steps = [part for each in parts for part in each or ()]
    seen = {
        part.source: pd.Series(encoder.terms.evaluate(part, encoder.survey, kept)) for part in steps
    }
    states = Groups.of_columns(seen).members().values()
    contrasts = Contrasts.of(name, {_described(values, rows): rows[0] for rows in states})
    return contrasts._replace(
        are_ranges=not any(re.search("[=!]=|isin", source) for source in seen)
    )


def _steps(factor: Expression, node: ast.AST, name: str) -> list[Expression] | None:
    """The conditions and categories by which a variable enters; None if it enters otherwise."""
    if is_comparison(node) and factor.part(node).columns == (name,):
        return [factor.part(node)]
    if isinstance(node, ast.Call) and function_name(node) == "C":
        return (
            [part]
            if (part := factor.part(node.args[0])).columns == (name,)
            else _steps(factor, node.args[0], name)
        )
    if (column := factor.column_of(node)) is not None:
        return None if column == name else []
    switches = [each for each in taken_as_conditions(node) if factor.column_of(each) == name]
    below = [
        [Expression(f"`{name}` != 0")] if child in switches else _steps(factor, child, name)
        for child in ast.iter_child_nodes(node)
    ]
    return None if None in below else [part for each in below for part in each or ()]


def _described(values: pd.Series, rows: np.ndarray) -> str:
    """The values that some rows hold: one, a range that is theirs alone, or a list."""
    own = np.unique(values.iloc[rows])
    if len(own) > 1 and values.between(own[0], own[-1]).sum() == len(rows):
        return f"{_shown(own[0])} to {_shown(own[-1])}"
    return listing(list(map(_shown, own)), most=3)


def _shown(value: object) -> str:
    if not isinstance(value, float | np.floating):
        return str(value)
    is_single = not value.is_integer() and float(np.float32(value)) == value
    return f"{value:.7g}" if is_single else f"{value:.10g}"


def _has_steps(factor: Expression, name: str) -> bool:
    names = {getattr(node, "id", getattr(node, "attr", "")) for node in ast.walk(factor.tree)}
    jumps = any(
        isinstance(node, ast.Compare | ast.FloorDiv | ast.Mod) for node in ast.walk(factor.tree)
    )
    switches = (each for node in ast.walk(factor.tree) for each in taken_as_conditions(node))
    jumps = jumps or any(name in factor.part(each).columns for each in switches)
    return jumps or factor.function == "C" or bool(names & STEP_FUNCTIONS)
