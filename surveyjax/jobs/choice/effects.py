"""A probit's predictions and average marginal effects, draw by draw."""

import ast
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from estimators.choice import probit_effects
from samplers.routes import Routed, batch_size, to_device
from surveyjax.data.expressions import Expression
from surveyjax.data.formulas import Terms
from surveyjax.data.survey import KeptSurvey, Survey
from surveyjax.errors import DataError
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

    effects = {}
    for name in encoder.terms.columns:
        column = encoder.column(name)
        factors = [factor for factor in encoder.terms.factors.values() if name in factor.columns]
        if levels := _levels(column, factors):
            designs = (
                encoder.with_column(name, column.take([row] * len(column)).array) for row in levels
            )
            base, *others = map(mean_chance, designs)
            for row, chance in zip(levels[1:], others, strict=True):
                effects[_contrast_name(name, column[levels[0]], column[row])] = chance - base
            continue
        values = encoder.survey.numbers(name)[encoder.rows.survey.kept]
        try:
            if any(map(_has_steps, factors)):
                raised = mean_chance(encoder.with_column(name, values + 1))
                effects[f"{name} + 1"] = raised - mean_chance(fitted)
            else:
                effects[name] = mean_slope(_derivative(encoder, name, values))
        except DataError as error:
            log.note(f"{name} has no effect here, as it cannot be moved: {error}")
    for name in [name for name, draws in effects.items() if not draws.any()]:
        log.note(f"{name} has no effect here, as its coefficient was dropped.")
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


def _levels(column: pd.Series, factors: list[Expression]) -> list[int]:
    """A row that holds each level, in order, if the column is a category or a dummy."""
    is_number = pd.api.types.is_numeric_dtype(column) or (
        pd.to_numeric(column.astype(object), errors="coerce").notna().all()
        and not isinstance(column.dtype, pd.CategoricalDtype)
    )
    in_c = any(
        factor.function == "C" and isinstance(factor.tree.args[0], ast.Name)  # type: ignore[attr-defined]
        for factor in factors
    )
    if is_number and not in_c and not column.astype(object).isin([0, 1]).all():
        return []
    return list(column.drop_duplicates().sort_values().index)


def _contrast_name(name: str, base: Any, level: Any) -> str:
    def shown(value: Any) -> str:
        return f"{value:g}" if isinstance(value, float | np.floating) else str(value)

    return name if (base, level) == (0, 1) else f"{name}[{shown(level)} vs {shown(base)}]"


def _has_steps(factor: Expression) -> bool:
    names = {getattr(node, "id", getattr(node, "attr", "")) for node in ast.walk(factor.tree)}
    jumps = any(
        isinstance(node, ast.Compare | ast.FloorDiv | ast.Mod) for node in ast.walk(factor.tree)
    )
    return jumps or factor.function == "C" or bool(names & STEP_FUNCTIONS)
