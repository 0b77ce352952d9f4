"""The one formula layer: terms are learnt on one sample and applied unchanged to another."""

import copy
import math
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec, SimpleFormula
from formulaic.errors import DataMismatchWarning, FormulaicError

from surveyjax.data.expressions import CONTEXT, LOGS, Expression
from surveyjax.data.placing import on_all_rows
from surveyjax.data.survey import Survey
from surveyjax.errors import DataError, listing
from surveyjax.io.limits import EXACT, MOST_DESIGN_COLUMNS, MOST_LEVELS, require_room
from surveyjax.io.names import plain
from surveyjax.validate import require_choice

Formulas = str | Sequence[str] | None
Nonpositive = Literal["error", "drop"]  # what to do with rows where a logarithm is undefined
LOOKS_NUMERIC = re.compile(r"[-+−$€£(]*\s*[\d.,' ]*\d[\d.,]*(e[-+]?\d+)?\s*[%)€]?", re.IGNORECASE)


class DesignMatrix(NamedTuple):
    """One row for each kept row of a survey, and one named column for each coefficient."""

    matrix: np.ndarray
    names: tuple[str, ...]


class Terms:
    """The terms of one argument, such as `controls`. A list means its items joined by +.

    The first call of `encode` learns categories, spline knots and centres; later calls reuse them.
    """

    def __init__(self, formula: Formulas, role: str) -> None:
        self.role, self.text = role, _as_text(formula, role)
        if "`1`" in self.text:
            raise DataError(f"{role}: a column named 1 would be read as the intercept. Rename it.")
        try:
            parsed = Formula(self.text or "1")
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
        self._spec: Any = None
        self._spellings: dict[str, dict[str, str]] = {}
        self._refuse_arithmetic()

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

    def filled(self, survey: Survey) -> np.ndarray:
        """A mask over the whole table of kept rows in which no needed cell is empty."""
        masks = [survey.column(name).notna().to_numpy() for name in self.columns]
        return np.logical_and.reduce([survey.kept, *masks])

    def screen(self, survey: Survey, nonpositive: str = "error", allow_empty: bool = False) -> None:
        """Drop the rows on which the terms cannot be computed, or refuse them."""
        require_choice("nonpositive", nonpositive, ("error", "drop"))
        if not allow_empty:
            survey.drop_empty(self.columns)
        survey.screen_for_codes(self.columns)
        for factor in self.factors.values():
            for function, argument in factor.logarithms():
                rows, floor = self.filled(survey), LOGS[function][0]
                if not rows.any():
                    break  # `encode` says that the term is empty
                frame = self._frame(survey, rows, argument.columns)
                outside = np.zeros_like(rows)
                with _explained(survey, factor.source):
                    outside[rows] = np.asarray(argument.evaluate(frame, {}), float) <= floor
                fault = "zero or negative" if floor == 0 else f"{floor:g} or less"
                if outside.any() and nonpositive == "error":
                    raise survey.error(
                        f"{factor.source} needs {'positive' if floor == 0 else 'larger'} values, "
                        f"but {argument.source!r} is {fault} in {survey.where(outside)}. Pass "
                        'nonpositive="drop" to leave them out, or use another transform.'
                    )
                survey.drop(outside, f"{argument.source!r} {fault}")

    def encode(self, survey: Survey, intercept: bool = True) -> DesignMatrix:
        """The design on the kept rows, NaN in those with an empty cell.

        `intercept=False` removes that column but still leaves out each category's base level.
        """
        rows = self.filled(survey)
        if not rows.any():
            raise survey.error(f"{self.text} is empty in every row.")
        frame = self._frame(survey, rows, self.columns)
        levels = self._levels(survey, frame)
        if self._spec is not None:
            self._require_known_levels(survey, rows, levels)
        with _explained(survey, self.text), np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore", DataMismatchWarning)  # refused with a fuller message
            spec = self._spec or ModelSpec(self._formula, output="numpy", na_action="ignore")
            encoded = spec.get_model_matrix(frame, context=CONTEXT)
        if self._spec is None:
            self._spec = encoded.model_spec
            self._require_known_levels(survey, rows, levels)
        first = int(self.has_intercept and not intercept)
        matrix = np.asarray(encoded.__wrapped__, dtype=float)[:, first:]
        names = tuple(self._spec.column_names)[first:]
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
        design = self.encode(survey, intercept=False)
        if len(design.names) != 1 or self._learnt_levels():
            raise survey.error(
                f"{self.role} needs one numeric variable for each term, but {self.text} gives "
                f"{listing(design.names) or 'none'}. Put arithmetic inside I(...)."
            )
        return design.matrix[:, 0]

    def _refuse_arithmetic(self) -> None:
        """In a formula, `age**2` and `age^2` are age, and `y - tax` is y."""
        closed_a_call, calls = False, list[bool]()
        bare = re.sub(r"`[^`]*`|'[^']*'|\"[^\"]*\"", lambda found: "x" * len(found[0]), self.text)
        for token in re.finditer(r"\w\(|\{|\(|\)|\}|\*\*|\^|-(?!\s*[01]\s*(?:[-+]|$))", bare):
            before = bare[: token.start()].rstrip()
            if token[0] == "-":
                if not any(calls) and (calls or not self._removes_a_term(token.start())):
                    raise DataError(
                        f"{self.role}={self.text!r}: outside I(...), - does not subtract, and the "
                        "term after it would be ignored. Write it as I(income - tax)."
                    )
                continue
            if token[0] in ("**", "^"):
                if not any(calls) and (not before.endswith(")") or closed_a_call):
                    raise DataError(
                        f"{self.role}={self.text!r}: outside I(...), {token[0]} is not a power and "
                        "would be ignored. Write it as I(age**2)."
                    )
            elif token[0] in ")}":
                closed_a_call = calls.pop() if calls else False
            else:
                calls.append(token[0] != "(")

    def _removes_a_term(self, minus: int) -> bool:
        """As in `a * b - a:b`: whether what follows this minus is among the terms before it."""
        before, rest = self.text[:minus], self.text[minus + 1 :]
        for end in (*(sign.start() for sign in re.finditer("[-+]", rest)), len(rest)):
            with suppress(FormulaicError, SyntaxError):  # that sign is inside brackets or quotes
                return set(Formula(f"0 + {rest[:end]}")) <= set(Formula(before.strip() or "1"))
        return False

    def _frame(self, survey: Survey, rows: np.ndarray, names: Iterable[str]) -> pd.DataFrame:
        columns = {name: self._typed(survey, name, rows) for name in names}
        return pd.DataFrame(columns, index=pd.RangeIndex(int(rows.sum())), copy=False)

    def _typed(self, survey: Survey, name: str, rows: np.ndarray) -> Any:
        """Numbers as float64, since Stata's small integers overflow; the rest as categories."""
        column = survey.column(name) if rows.all() else survey.column(name)[rows]
        if isinstance(column.dtype, pd.CategoricalDtype):
            return self._spelt_as_learnt(name, column.array.remove_unused_categories())
        if pd.api.types.is_integer_dtype(column) and max(column.max(), -int(column.min())) > EXACT:
            return column.to_numpy("int64")
        if pd.api.types.is_numeric_dtype(column):
            return column.to_numpy(float)
        distinct = column.unique()
        in_c = any(f.function == "C" and name in f.columns for f in self.factors.values())
        numeric = [bool(LOOKS_NUMERIC.fullmatch(str(value))) for value in distinct[:200]]
        is_text = any(isinstance(value, str) for value in distinct)
        if pd.api.types.infer_dtype(column) == "boolean" or (
            numeric and np.mean(numeric) > 0.5 and not (in_c and is_text)
        ):
            return survey.numbers(name)[rows]
        categories, spellings = pd.Categorical(column.astype(str)), dict[str, str]()
        for level in categories.categories:
            if (other := spellings.setdefault(plain(level), level)) != level:
                raise survey.error(
                    f"{name!r} has both {other!r} and {level!r}. Spell them alike, or make the "
                    "column categorical if they really differ."
                )
        respelt = self._spelt_as_learnt(name, categories)
        return respelt.reorder_categories(sorted(respelt.categories, key=plain))

    def _spelt_as_learnt(self, name: str, values: pd.Categorical) -> pd.Categorical:
        """Categories in the letter case of the formula's own words, or else of the first survey."""
        levels = [level for level in values.categories if isinstance(level, str)]
        if not levels or len(set(map(plain, levels))) < len(levels):
            return values  # they differ on purpose
        factors = (factor for factor in self.factors.values() if name in factor.columns)
        words = {plain(word): word for factor in factors for word in factor.words}
        known = self._spellings.setdefault(name, words)
        return values.rename_categories(
            {level: known.setdefault(plain(level), level) for level in levels}
        )

    def _levels(self, survey: Survey, frame: pd.DataFrame) -> dict[str, pd.Series]:
        """The values of each categorical factor, if the design is within the limits."""
        state = copy.deepcopy(self._spec.transform_state) if self._spec else {}
        levels, widths = {}, {}
        for source, factor in self.factors.items():
            with _explained(survey, source):
                values = factor.evaluate(frame, state)
            values = getattr(values, "__wrapped__", values)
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
        self._require_narrow(survey, len(frame), widths)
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
        return {name: state["categories"] for name, (_, state) in states if "categories" in state}

    def _require_known_levels(
        self, survey: Survey, rows: np.ndarray, levels: dict[str, pd.Series]
    ) -> None:
        learnt = self._learnt_levels()
        for source in self.factors:
            if (source in learnt) != (source in levels) and source in self._spec.encoder_state:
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


def read_terms(formula: Formulas, role: str, frame: pd.DataFrame) -> Terms:
    """Terms, of which any that is a column's whole name needs no backticks."""
    parts: Sequence[Any] = formula if isinstance(formula, list | tuple) else [formula]
    is_name = [isinstance(part, str) and part in frame.columns for part in parts]
    return Terms([f"`{p}`" if bare else p for p, bare in zip(parts, is_name, strict=True)], role)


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
    except (FormulaicError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
        raise survey.error(
            f"{source} cannot be computed ({error}). Check that its columns hold numbers where "
            "it needs them."
        ) from None
