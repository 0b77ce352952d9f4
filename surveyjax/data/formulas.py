"""The one formula layer: terms are learnt on one sample and applied unchanged to another."""

import ast
import copy
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec, SimpleFormula
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Factor, Term
from formulaic.utils.stateful_transforms import stateful_eval

from surveyjax.data.evaluation import CONTEXT, Translation, in_python_syntax
from surveyjax.data.expressions import LOGS, Expression
from surveyjax.data.groups import as_written
from surveyjax.data.operators import doubts_of_operators, refuse_arithmetic
from surveyjax.data.placing import on_all_rows
from surveyjax.data.survey import Survey
from surveyjax.data.variables import Coding, Variable
from surveyjax.errors import DataError, FormulaWarning, listing
from surveyjax.io.limits import MOST_DESIGN_COLUMNS, MOST_LEVELS, require_room
from surveyjax.validate import require_choice

Formulas = str | Sequence[str] | None
Nonpositive = Literal["error", "drop"]  # what to do with rows where a logarithm is undefined


class DesignMatrix(NamedTuple):
    """One row for each kept row of a survey, and one named column for each coefficient."""

    matrix: np.ndarray
    names: tuple[str, ...]


class Terms:
    """The terms of one argument, such as `controls`. A list means its items joined by +.

    The first call of `encode` learns categories, spline knots and centres; later calls reuse them.
    With `all_levels`, no category loses a base level.
    """

    def __init__(self, formula: Formulas, role: str, all_levels: bool = False) -> None:
        self.role, self.text, self._all_levels = role, _as_text(formula, role), all_levels
        if "`1`" in self.text:
            raise DataError(f"{role}: a column named 1 would be read as the intercept. Rename it.")
        try:
            parsed = Formula(in_python_syntax(self.text) or "1")
        except (FormulaicError, SyntaxError) as error:
            reason = str(error).splitlines()[0].rstrip(".")
            raise DataError(
                f"{role}={self.text!r} cannot be read: {reason}. Join terms with +, put arithmetic "
                "inside I(...), and put a name with spaces in backticks."
            ) from None
        if not isinstance(parsed, SimpleFormula):
            raise DataError(f"{role}={self.text!r} must be terms joined by +, without ~ or |.")
        self._formula = parsed
        self.labels = tuple(str(term) for term in parsed if str(term) != "1")
        self.has_intercept = len(self.labels) < len(parsed)
        self.factors = {
            factor.expr: Expression(factor.expr, factor.eval_method.value == "lookup")
            for term in parsed
            for factor in term.factors
            if factor.eval_method.value != "literal"
        }
        names = (name for factor in self.factors.values() for name in factor.columns)
        self.columns = tuple(dict.fromkeys(names))
        self._aliases = {name: f"_column_{place}" for place, name in enumerate(self.columns)}
        self._translations = {
            source: Translation(factor, self._aliases) for source, factor in self.factors.items()
        }
        # Beside arithmetic on it, as in `age + I(age**2)`, a labelled column alone is a number too.
        self._computed = {name for each in self._translations.values() for name in each.as_numbers}
        self._codes = {
            source: f"_factor({place}, {self._code_of(source)})"
            for place, source in enumerate(self.factors)
        }
        self._codings = {
            name: Coding.of(
                word
                for each in self.factors.values()
                if name in each.columns
                for word in each.words
            )
            for name in self.columns
        }
        self._spec: Any = None
        refuse_arithmetic(self.text, role)

    def _code_of(self, source: str) -> str:
        name = self.factors[source].column_of(self.factors[source].tree)
        if name in self._computed:
            return f"_number_or_text({self._aliases[name]})"
        return self._translations[source].code

    def each(self) -> list["Terms"]:
        """The terms one by one, for arguments in which each is a variable of its own."""
        quoted = {
            expr: f"`{expr}`" if expr in factor.columns else f"{{{expr}}}"
            for expr, factor in self.factors.items()
        }
        return [
            Terms(":".join(quoted.get(part.expr, part.expr) for part in term.factors), self.role)
            for term in self._formula
            if str(term) != "1"
        ]

    @property
    def logarithm(self) -> str | None:
        """The name of the logarithm, if the terms are a single logged variable."""
        functions = [factor.function for factor in self.factors.values()]
        return functions[0] if len(functions) == 1 and functions[0] in LOGS else None

    @property
    def has_products(self) -> bool:
        """Whether some term is an interaction or holds a power."""
        sizes = (sum(part.expr in self.factors for part in term.factors) for term in self._formula)
        return any(size > 1 for size in sizes) or any(x.has_product for x in self.factors.values())

    def filled(self, survey: Survey) -> np.ndarray:
        """A mask over the whole table of kept rows in which no needed cell is empty."""
        masks = [survey.column(name).notna().to_numpy() for name in self.columns]
        return np.logical_and.reduce([survey.kept, *masks])

    def screen(self, survey: Survey, nonpositive: str = "error", allow_empty: bool = False) -> None:
        """Drop the rows on which the terms cannot be computed, or refuse them."""
        require_choice("nonpositive", nonpositive, ("error", "drop"))
        if not allow_empty:
            survey.drop_empty(self.columns)
        whole = (
            each.as_levels
            for source, each in self._translations.items()
            if self.factors[source].function == "C"
        )
        survey.screen_for_codes(self.columns, categories=set().union(*whole))
        for factor in self.factors.values():
            for function, argument in factor.logarithms():
                rows, floor = self.filled(survey), LOGS[function][0]
                if not rows.any():
                    break  # `encode` says that the term is empty
                outside = np.zeros_like(rows)
                with _explained(survey, factor.source):
                    values = self.evaluate(Expression(f"({argument.source}) + 0"), survey, rows)
                    outside[rows] = np.asarray(values, float) <= floor
                fault = "zero or negative" if floor == 0 else f"{floor:g} or less"
                if outside.any() and nonpositive == "error":
                    raise survey.error(
                        f"{factor.source} needs {'positive' if floor == 0 else 'larger'} values, "
                        f"but {argument.source!r} is {fault} in {survey.where(outside)}. Pass "
                        'nonpositive="drop" to leave them out, or use another transform.'
                    )
                survey.drop(outside, f"{argument.source!r} {fault}")
        if self._spec is None:
            self._warn_of_idle_comparisons(survey)

    def encode(self, survey: Survey, intercept: bool = True) -> DesignMatrix:
        """The design on the kept rows, NaN in those with an empty cell.

        `intercept=False` removes that column but still leaves out each category's base level.
        """
        rows = self.filled(survey)
        if not rows.any():
            raise survey.error(f"{self.text} is empty in every row.")
        count, scope = int(rows.sum()), self._scope(survey, rows)
        levels = self._levels(survey, count, scope)
        if self._spec is not None:
            self._require_known_levels(survey, rows, levels)
        with _explained(survey, self.text), np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore", DataMismatchWarning)  # refused with a fuller message
            spec = self._spec or ModelSpec(
                self._translated(),
                output="numpy",
                na_action="ignore",
                ensure_full_rank=not self._all_levels,
            )
            encoded = spec.get_model_matrix(pd.DataFrame(index=range(count)), context=scope)
        if self._spec is None:
            self._spec = encoded.model_spec
            self._warn_of_idle_terms(survey, levels)
            self._require_known_levels(survey, rows, levels)
        first = int(self.has_intercept and not intercept)
        matrix = np.asarray(encoded.__wrapped__, dtype=float)[:, first:]
        names = tuple(map(self._as_written, self._spec.column_names))[first:]
        if not (finite := np.isfinite(matrix)).all():
            column, broken = int(finite.all(axis=0).argmin()), np.zeros_like(rows)
            broken[rows] = ~finite[:, column]
            raise survey.error(
                f"{names[column]} is infinite or undefined in {survey.where(broken)}. Correct "
                "those rows, declare their values with missing=, or use another transform."
            )
        if rows.sum() == len(survey):
            return DesignMatrix(matrix, names)
        return DesignMatrix(on_all_rows(matrix, rows[survey.kept]), names)

    def encode_variable(self, survey: Survey) -> np.ndarray:
        """The values of terms that must be one numeric variable."""
        for name, factor in self.factors.items():
            if name in factor.columns:
                survey.numbers(name)
                self._codes[name] = f"_factor(-1, {self._aliases[name]}.numbers)"
        design = self.encode(survey, intercept=False)
        if len(design.names) != 1 or self._learnt_levels():
            raise survey.error(
                f"{self.role} needs one numeric variable for each term, but {self.text} gives "
                f"{listing(design.names) or 'none'}. Put arithmetic inside I(...)."
            )
        return design.matrix[:, 0]

    def evaluate(self, part: Expression, survey: Survey, rows: np.ndarray) -> np.ndarray:
        """The values of a factor, or of a part of one, in the rows that a mask marks."""
        code, scope = Translation(part, self._aliases).code, self._scope(survey, rows)
        return self._run(code, part.source, survey, scope, self._learnt_state())

    def warn_if_idle(self, comparison: Expression, survey: Survey, rows: np.ndarray) -> None:
        """Of a comparison whose value none of the marked rows has, as when a label is misspelt."""
        if not rows.any():
            return
        met, tree = np.asarray(self.evaluate(comparison, survey, rows)), comparison.tree
        is_unequal = isinstance(tree, ast.Compare) and isinstance(tree.ops[0], ast.NotEq)
        if met.all() if is_unequal else not met.any():
            column = comparison.columns[0]
            values = self.variable(survey, column, rows).values.drop_duplicates()
            shown = [repr(as_written(value)) for value in values.sort_values()]
            survey.log.warn(
                FormulaWarning,
                f"{survey.label}: {comparison.source} is {'true' if is_unequal else 'false'} in "
                f"every row, so it does nothing in {self.role}. {column!r} is {listing(shown)}. "
                "Check the value, or leave the comparison out.",
            )

    def factor_values(
        self, survey: Survey, rows: np.ndarray, state: dict[str, Any]
    ) -> dict[str, pd.Series | np.ndarray]:
        """Each factor in the rows that a mask marks: categories, or numbers by (row, column).

        Unlike `encode` it takes any level. What a transform learns is kept in `state`.
        """
        scope, found = self._scope(survey, rows), dict[str, pd.Series | np.ndarray]()
        for source, factor in self.factors.items():
            values: Any = self._run(self._codes[source], source, survey, scope, state)
            kind = getattr(getattr(values, "dtype", None), "kind", "f")
            if factor.function == "C" or kind in "OUT":
                found[source] = pd.Series(values)
            else:
                columns = list(values.values()) if isinstance(values, dict) else [values]
                found[source] = np.column_stack(columns).astype(float)
        return found

    def is_categorical(self, survey: Survey, name: str) -> bool:
        """Whether a column's own values are categories in some term."""
        variable = self.variable(survey, name, self.filled(survey))
        return any(
            name in self._translations[source].as_levels
            and (factor.function == "C" or (variable.is_categorical and name not in self._computed))
            for source, factor in self.factors.items()
        )

    def variable(self, survey: Survey, name: str, rows: np.ndarray) -> Variable:
        in_c = any(each.function == "C" and name in each.columns for each in self.factors.values())
        return Variable(survey, name, rows, self._codings[name], in_c)

    def _scope(self, survey: Survey, rows: np.ndarray) -> dict[str, Any]:
        variables = {
            alias: self.variable(survey, name, rows) for name, alias in self._aliases.items()
        }
        return CONTEXT | variables

    def _learnt_state(self) -> dict[str, Any]:
        return copy.deepcopy(self._spec.transform_state) if self._spec else {}

    def _run(
        self, code: str, source: str, survey: Survey, scope: dict[str, Any], state: dict[str, Any]
    ) -> np.ndarray:
        with _explained(survey, source), np.errstate(all="ignore"):
            values = stateful_eval(code, scope, {}, state, None)
        return getattr(values, "__wrapped__", values)

    def _translated(self) -> SimpleFormula:
        def factor(each: Factor) -> Factor:
            return (
                Factor(self._codes[each.expr], eval_method="python")
                if each.expr in self._codes and each.eval_method.value != "literal"
                else each
            )

        terms = [Term(map(factor, term.factors)) for term in self._formula]
        return SimpleFormula(terms, _ordering="none")

    def _as_written(self, name: str) -> str:
        for source, code in self._codes.items():
            name = name.replace(code, source)
        return name

    def _warn_of_idle_comparisons(self, survey: Survey) -> None:
        rows = self.filled(survey)
        parts = {part.source: part for each in self.factors.values() for part in each.comparisons()}
        for part in parts.values():
            self.warn_if_idle(part, survey, rows)

    def _warn_of_idle_terms(self, survey: Survey, levels: dict[str, pd.Series]) -> None:
        """Of what formulas do, without a word, to arithmetic and to a single category."""
        numeric = self.factors.keys() - levels.keys()
        for doubt in doubts_of_operators(in_python_syntax(self.text), self._formula, numeric):
            survey.log.warn(FormulaWarning, f"{self.role}={self.text!r}: {doubt}")
        for source, values in levels.items():
            if self.has_intercept and not self._all_levels and (values == values.iloc[0]).all():
                survey.log.note(
                    f"{source} is {as_written(values.iloc[0])!r} in every row of the "
                    f"{survey.label}, so it has no coefficient."
                )

    def _levels(self, survey: Survey, rows: int, scope: dict[str, Any]) -> dict[str, pd.Series]:
        """The values of each categorical factor, if the design is within the limits."""
        state, levels, widths = self._learnt_state(), {}, {}
        for source, factor in self.factors.items():
            values = self._run(self._codes[source], source, survey, scope, state)
            kind = getattr(getattr(values, "dtype", None), "kind", "f")
            widths[source] = (
                len(values) if isinstance(values, dict) else math.prod(np.shape(values)[1:])
            )
            if factor.function == "C" or kind in "OUT":
                levels[source] = pd.Series(values)
                if (count := levels[source].nunique()) > MOST_LEVELS:
                    raise survey.error(
                        f"{source} has {count:,} categories, and the limit is {MOST_LEVELS:,}. "
                        "If it is a continuous variable, leave C() off; if an id, leave it out."
                    )
                widths[source] = count
        self._require_narrow(survey, rows, widths)
        return levels

    def _require_narrow(self, survey: Survey, rows: int, widths: dict[str, int]) -> None:
        sizes = {
            str(term): math.prod(widths.get(factor.expr, 1) for factor in term.factors)
            for term in self._formula
        }
        if not sizes:
            return
        width, widest = sum(sizes.values()), max(sizes, key=sizes.__getitem__)
        remedy = (
            f"The widest term is {widest}, with {sizes[widest]:,}; a continuous variable inside "
            "C() is the usual cause."
        )
        if width > MOST_DESIGN_COLUMNS:
            raise survey.error(
                f"{self.role} would have {width:,} columns, and the limit is "
                f"{MOST_DESIGN_COLUMNS:,}. {remedy}"
            )
        require_room(rows, width, f"{survey.label}: the design of {self.role}", remedy)

    def _learnt_levels(self) -> dict[str, list[Any]]:
        states = self._spec.encoder_state.items()
        return {
            self._as_written(code): state["categories"]
            for code, (_, state) in states
            if "categories" in state
        }

    def _require_known_levels(
        self, survey: Survey, rows: np.ndarray, levels: dict[str, pd.Series]
    ) -> None:
        learnt = self._learnt_levels()
        for source in self.factors:
            if (source in learnt) != (source in levels) and self._codes[
                source
            ] in self._spec.encoder_state:
                raise survey.error(
                    f"{source} holds {'text' if source in levels else 'numbers'} here, but not in "
                    "the other survey. Code it the same way in both."
                )
            if source in learnt and not (known := levels[source].isin(learnt[source])).all():
                strays = np.zeros_like(rows)
                strays[rows] = ~known
                unseen = [repr(level) for level in levels[source][~known].unique().tolist()]
                raise survey.error(
                    f"{source} is {listing(unseen)} in {survey.where(strays)}, but was learnt with "
                    f"only {listing([repr(level) for level in learnt[source]], most=15)}. Recode "
                    "or merge the categories, or leave those rows out."
                )


def read_terms(
    formula: Formulas, role: str, frame: pd.DataFrame, all_levels: bool = False
) -> Terms:
    """Terms, of which any that is a column's whole name needs no backticks."""
    parts: Sequence[Any] = formula if isinstance(formula, list | tuple) else [formula]
    is_name = [isinstance(part, str) and part in frame.columns for part in parts]
    quoted = [f"`{part}`" if bare else part for part, bare in zip(parts, is_name, strict=True)]
    return Terms(quoted, role, all_levels)


def _as_text(formula: Any, role: str) -> str:
    parts = [] if formula is None else [formula] if isinstance(formula, str) else formula
    if not isinstance(parts, Sequence) or not all(isinstance(part, str) for part in parts):
        raise DataError(f'{role} must be formula terms, such as "log(food) + size".')
    return " + ".join(parts).strip()


@contextmanager
def _explained(survey: Survey, source: str) -> Iterator[None]:
    try:
        yield
    except DataError:
        raise
    except (
        FormulaicError,
        TypeError,
        ValueError,
        AttributeError,
        ArithmeticError,
        IndexError,
    ) as error:
        raise survey.error(
            f"{source} cannot be computed ({error}). Check that its columns hold numbers where "
            "it needs them."
        ) from None
