"""A user's expression as instructions, so that it follows the imputed values that it reads."""

import ast
import functools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxmodels.multiple_imputation.program import OF_ONE, Line
from surveyjax.data.expressions import Expression, function_name, is_condition, is_module
from surveyjax.data.formulas import Terms
from surveyjax.data.survey import Survey
from surveyjax.errors import DataError
from surveyjax.io.names import require_name
from surveyjax.jobs.multiple_imputation.columns import Column
from surveyjax.jobs.multiple_imputation.program import Program, constant

SIGNS: dict[type, str] = {
    **{ast.Add: "add", ast.Sub: "subtract", ast.Mult: "multiply", ast.Div: "divide"},
    **{ast.FloorDiv: "floor_divide", ast.Mod: "mod", ast.Pow: "power"},
    **{ast.Eq: "equal", ast.NotEq: "not_equal", ast.Lt: "less", ast.LtE: "less_equal"},
    **{ast.Gt: "greater", ast.GtE: "greater_equal"},
    **{ast.BitAnd: "and", ast.BitOr: "or", ast.BitXor: "not_equal"},
}


class Formula(NamedTuple):
    """One factor of `terms`, for the argument `role`. `names` gives the table's spellings."""

    role: str
    terms: Terms
    expression: Expression
    names: dict[str, str]

    @classmethod
    def of(cls, role: str, text: object, survey: Survey) -> "Formula":
        if not isinstance(text, str) or not text.strip():
            raise DataError(f"{role} must be an expression in quotes, not {text!r:.40}.")
        terms = Terms(f"I(`{text}`)" if text in survey.frame.columns else f"I({text})", role)
        if len(terms.factors) != 1 or not terms.columns:
            raise DataError(f"{role}={text!r} must be one expression of the table's columns.")
        return cls.factors(terms, survey)[0]

    @classmethod
    def factors(cls, terms: Terms, survey: Survey) -> list["Formula"]:
        def names(factor: Expression) -> dict[str, str]:
            return {n: require_name(terms.role, n, survey.frame.columns) for n in factor.columns}

        return [cls(terms.role, terms, factor, names(factor)) for factor in terms.factors.values()]

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(self.names.values()))

    def __str__(self) -> str:
        source = self.expression.source
        return source[2:-1] if self.expression.function == "I" else source

    def column_of(self, node: ast.AST) -> str | None:
        return self.names.get(self.expression.column_of(node) or "")

    def coefficients(self, node: ast.AST | None = None) -> dict[str, float] | None:
        """By column, if it is linear in them. The key "" has its constant."""

        def scaled(terms: dict[str, float], factor: float) -> dict[str, float]:
            return {name: value * factor for name, value in terms.items()}

        match node := node or self.expression.tree:
            case _ if name := self.column_of(node):
                return {name: 1.0}
            case ast.Constant(value=int(value) | float(value)):
                return {"": float(value)}
            case ast.Call(func=ast.Name(id="I"), args=[inner]):
                return self.coefficients(inner)
            case ast.UnaryOp(ast.USub(), inner) if own := self.coefficients(inner):
                return scaled(own, -1)
            case ast.BinOp(left, sign, right) if (a := self.coefficients(left)) and (
                b := self.coefficients(right)
            ):
                if isinstance(sign, ast.Add | ast.Sub):
                    b = scaled(b, -1) if isinstance(sign, ast.Sub) else b
                    return {name: a.get(name, 0.0) + b.get(name, 0.0) for name in a | b}
                if isinstance(sign, ast.Mult) and [""] in (list(a), list(b)):
                    return scaled(a, b[""]) if list(b) == [""] else scaled(b, a[""])
                if isinstance(sign, ast.Div) and list(b) == [""] and b[""]:
                    return scaled(a, 1 / b[""])
        return None

    def as_given(self, node: ast.AST, survey: Survey) -> np.ndarray:
        """A part's values by the formula layer, in the table as it was given."""
        part, values = self.expression.part(node), np.full(len(survey.frame), np.nan)
        rows = np.logical_and.reduce([survey.column(name).notna() for name in part.columns])
        if rows.any():
            found = self.terms.evaluate(part, survey, rows)
            try:
                values[rows] = np.asarray(found, float)
            except (TypeError, ValueError):
                raise survey.error(
                    f"In {self.role}, {part.source} must be one number for each row."
                ) from None
        return values


class Translator:
    """`lines` has the columns that imputation changes: their numbers, or their `levels`' codes.

    The formula layer computes all else, and says what each level of a category stands for.
    """

    def __init__(
        self,
        program: Program,
        survey: Survey,
        columns: Mapping[str, Column],
        lines: Mapping[str, Line],
    ) -> None:
        self.program, self.survey, self.columns, self.lines = program, survey, columns, lines

    def value(self, formula: Formula, node: ast.AST | None = None) -> Line:
        node, do = node or formula.expression.tree, self.program
        names = {formula.names[name] for name in formula.expression.part(node).columns}
        match node:
            case ast.Call(func=ast.Name(id="I"), args=[inner]):
                return self.value(formula, inner)
            case ast.BinOp(left, ast.BitAnd() | ast.BitOr() | ast.BitXor() as sign, right):
                return do(SIGNS[type(sign)], self.truth(formula, left), self.truth(formula, right))
            case ast.UnaryOp(ast.Invert() | ast.Not(), inner):
                return do("equal", self.truth(formula, inner), 0)
            case _ if names and not names & self.lines.keys():
                return do.fixed(formula.as_given(node, self.survey))
            case _ if len(names) == 1 and self.columns[min(names)].levels:
                return self._by_level(self.columns[min(names)], formula.as_given(node, self.survey))
            case _ if name := formula.column_of(node):
                return self.lines[name]
        return self._computed(formula, node)

    def truth(self, formula: Formula, node: ast.AST | None = None) -> Line:
        line = self.value(formula, node)
        return line if node and is_condition(node) else self.program("not_equal", line, 0)

    def _by_level(self, column: Column, given: np.ndarray) -> Line:
        firsts = np.unique(column.values, return_index=True)[1][: len(column.levels)]
        do, codes, values = self.program, self.lines[column.name], given[firsts]
        line = do("where", do("equal", codes, 0), values[0], values[-1])
        for level in np.flatnonzero(values[1:] != values[-1]) + 1:
            line = do("where", do("equal", codes, float(level)), values[level], line)
        return line

    def _computed(self, formula: Formula, node: ast.AST) -> Line:
        do, value = self.program, functools.partial(self.value, formula)
        match node:
            case ast.Constant(value=int(number) | float(number)):
                return constant(number)
            case ast.Attribute(attr="pi" | "inf" as name):
                return constant(getattr(np, name))
            case ast.UnaryOp(sign, inner):
                return do("multiply", value(inner), -1 if isinstance(sign, ast.USub) else 1)
            case ast.Compare(left, [sign], [right]) if type(sign) in SIGNS:
                sides = self._beside(formula, left, right), self._beside(formula, right, left)
                return do(SIGNS[type(sign)], *sides)
            case ast.BinOp(left, sign, right) if type(sign) in SIGNS:
                return do(SIGNS[type(sign)], value(left), value(right))
            case ast.Call(function, arguments, []):
                if isinstance(function, ast.Attribute) and not is_module(function.value):
                    arguments = [function.value, *arguments]
                if (line := self._call(formula, str(function_name(node)), arguments)) is not None:
                    return line
        raise DataError(
            f"In {formula.role}, {formula.expression.part(node).source} cannot follow imputed "
            "values. Write it with arithmetic, comparisons, where() and functions such as log()."
        )

    def _call(self, formula: Formula, name: str, arguments: list[ast.expr]) -> Line | None:
        do, value = self.program, functools.partial(self.value, formula)
        match name, arguments:
            case _, [inner] if name in OF_ONE:
                return do(name, value(inner))
            case "minimum" | "maximum" | "power", [left, right]:
                return do(name, value(left), value(right))
            case "round", [inner, ast.Constant(value=int(digits))]:
                scale = 10.0**digits
                return do("divide", do("round", do("multiply", value(inner), scale)), scale)
            case "astype", [inner, ast.Name(id=kind)] if is_condition(inner) and kind != "str":
                return value(inner)
            case "where", [condition, yes, no]:
                return do("where", self.truth(formula, condition), value(yes), value(no))
            case "clip", [inner, low, high]:
                return do("minimum", do("maximum", value(inner), value(low)), value(high))
            case "between", [inner, low, high]:
                over = do("greater_equal", value(inner), self._beside(formula, low, inner))
                return do(
                    "and", over, do("less_equal", value(inner), self._beside(formula, high, inner))
                )
            case "isin", [inner, ast.List(items)] if items:
                each = (do("equal", value(inner), self._beside(formula, x, inner)) for x in items)
                return do.reduce("maximum", each)
        return None

    def _beside(self, formula: Formula, node: ast.expr, other: ast.expr) -> Line:
        """One side of a comparison, where a label stands for its code in the other's column."""
        if isinstance(node, ast.Constant) and (name := formula.column_of(other)):
            for code, label in self.survey.labels(name).items():
                if isinstance(node.value, str) and label == node.value:
                    return constant(code)
        return self.value(formula, node)

    def checked(self, formula: Formula, is_truth: bool = False) -> Line:
        """The line of a whole formula, which must agree with the formula layer where both speak."""
        given, line = formula.as_given(formula.expression.tree, self.survey), self.value(formula)
        (own,) = self.program.evaluate([line])
        if is_truth and (other := ~np.isin(own, (0, 1)) & ~np.isnan(own)).any():
            raise self.survey.error(
                f"{formula.role} must be true or false, but {formula} is {own[other][0]:g} in "
                f'{self.survey.where(other)}. Write a comparison, such as "works == 1".'
            )
        if (differs := np.isfinite(own) & np.isfinite(given) & ~np.isclose(own, given)).any():
            raise self.survey.error(
                f"In {formula.role}, {formula} is ambiguous in {self.survey.where(differs)}, as a "
                "column has both numbers and labels. Make it plain numbers, or name it in "
                "categorical."
            )
        return line
