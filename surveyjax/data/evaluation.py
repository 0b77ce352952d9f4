"""Running a checked expression so that it means what it would in Stata and R.

There a condition counts as 0 or 1, any number but 0 is true, & and | bind more loosely than a
comparison, and ^ is a power. So the expression is rewritten as calls of the functions below, over
plain aliases for its columns, before formulaic runs it.
"""

import ast
import functools
import operator
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.parser.algos import tokenize
from formulaic.transforms import TRANSFORMS

from surveyjax.data.expressions import NUMPY_FUNCTIONS, Expression, function_name, is_condition
from surveyjax.data.variables import Variable
from surveyjax.io.limits import EXACT
from surveyjax.validate import require_choice

Operand = Any  # a `Variable`, a constant, or values by row
QUOTED = r"`[^`]*`|'[^']*'|\"[^\"]*\""
COMPARISONS = {
    **{"Eq": operator.eq, "NotEq": operator.ne, "Lt": operator.lt},
    **{"LtE": operator.le, "Gt": operator.gt, "GtE": operator.ge},
}
MIRRORED = {"Lt": "Gt", "LtE": "GtE", "Gt": "Lt", "GtE": "LtE"}
LOGICAL = {ast.BitAnd: "logical_and", ast.BitOr: "logical_or", ast.BitXor: "logical_xor"}


def in_python_syntax(formula: str) -> str:
    """The formula with the brackets that Python needs, and ** for ^, inside its calls.

    >>> in_python_syntax("a + I(age > 40 & size^2 > 3)")
    'a + I((age > 40) & (size ** 2 > 3))'
    """
    if not re.search("[&|^]", formula):
        return formula
    try:
        calls = [token.token for token in tokenize(formula) if token.kind.value == "python"]
    except FormulaicError:
        return formula  # the parser then says why
    for call in sorted(calls, key=len, reverse=True):
        formula = formula.replace(call, _bracketed(call))
    return formula


def _bracketed(code: str) -> str:
    quoted: list[str] = []

    def hide(match: re.Match[str]) -> str:
        quoted.append(match[0])
        return f"_quoted_{len(quoted) - 1}_"

    bare = re.sub(QUOTED, hide, code)
    if not re.search("[&|^]", bare) or re.search(r"\b(and|or)\b", bare):
        return code
    try:
        loose = bare.replace("&", " and ").replace("|", " or ").replace("^", "**")
        tree = _Tightened("**" not in bare).visit(ast.parse(loose.strip(), mode="eval"))
        return re.sub(r"_quoted_(\d+)_", lambda match: quoted[int(match[1])], ast.unparse(tree))
    except (SyntaxError, RecursionError):
        return code


class _Tightened(ast.NodeTransformer):
    """`and` and `or` as & and | again. Between two conditions, ^ stays an exclusive or."""

    def __init__(self, powers_were_carets: bool) -> None:
        self.powers_were_carets = powers_were_carets

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        sign = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        parts: list[ast.expr] = list(map(self.visit, node.values))
        return functools.reduce(lambda left, right: ast.BinOp(left, sign, right), parts)

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        is_caret = self.powers_were_carets and isinstance(node.op, ast.Pow)
        if is_caret and is_condition(node.left) and is_condition(node.right):
            node.op = ast.BitXor()
        return node


class Translation:
    """An expression's `code`, in which each column is a `Variable` named by its alias.

    `as_numbers` are the columns that it computes with, and `as_levels` those that it takes whole.
    """

    def __init__(self, expression: Expression, aliases: Mapping[str, str]) -> None:
        self._expression, self._aliases = expression, aliases
        self.as_numbers, self.as_levels = set[str](), set[str]()
        self.code = self._whole(expression.tree)

    def _whole(self, node: ast.expr) -> str:
        """Where categories may stand."""
        if (name := self._expression.column_of(node)) is None:
            return self._computed(node)
        self.as_levels.add(name)
        return f"{self._aliases[name]}.values"

    def _number(self, node: ast.expr) -> str:
        if (name := self._expression.column_of(node)) is not None:
            self.as_numbers.add(name)
            return f"{self._aliases[name]}.numbers"
        is_setting = not self._expression.part(node).columns
        return f"({self._computed(node)})" if is_setting else f"_number({self._computed(node)})"

    def _operand(self, node: ast.expr) -> str:
        name = self._expression.column_of(node)
        return self._computed(node) if name is None else self._aliases[name]

    def _computed(self, node: ast.expr) -> str:
        match node:
            case ast.Compare(left, [sign], [right]) if type(sign).__name__ in COMPARISONS:
                operands = f"{self._operand(left)}, {self._operand(right)}"
                return f"_{type(sign).__name__}({operands})"
            case ast.Compare():
                raise self._expression.unclear_comparison(node)
            case ast.BinOp(left, sign, right) if is_condition(node):
                function = LOGICAL.get(type(sign), "logical_and")
                return f"np.{function}({self._truth(left)}, {self._truth(right)})"
            case ast.BinOp(left, sign, right):
                sides = ast.Name(self._number(left)), ast.Name(self._number(right))
                return f"({ast.unparse(ast.BinOp(sides[0], sign, sides[1]))})"
            case ast.UnaryOp(ast.Invert() | ast.Not(), operand):
                return f"np.logical_not({self._truth(operand)})"
            case ast.UnaryOp(sign, operand):
                return ast.unparse(ast.UnaryOp(sign, ast.Name(self._number(operand))))
            case ast.List(parts) | ast.Tuple(parts):
                return f"[{', '.join(map(self._whole, parts))}]"
            case ast.Call():
                return self._call(node)
        return ast.unparse(node)

    def _truth(self, node: ast.expr) -> str:
        return self._computed(node) if is_condition(node) else f"_truth({self._operand(node)})"

    def _call(self, call: ast.Call) -> str:
        name, function = function_name(call), ast.unparse(call.func)
        translate: Callable[[ast.expr], str] = self._number
        arguments, first = list(call.args), list[str]()
        if isinstance(call.func, ast.Attribute) and self._expression.part(call.func.value).columns:
            subject = call.func.value
            if name in ("isin", "between"):
                function, first, translate = f"_{name}", [self._operand(subject)], self._operand
            elif name == "astype" and re.search(r"(str|category|object)\W*$", ast.unparse(call)):
                function = f"{self._whole(subject)}.astype"
            else:
                function = f"_number({self._number(subject)}).{name}"
            if name == "astype":
                translate = ast.unparse
        elif name == "C" and arguments:
            first, translate = [self._whole(arguments[0])], self._setting_of(arguments.pop(0))
        elif name == "I" and len(arguments) == 1:
            return f"I(_number_or_text({self._operand(arguments[0])}))"
        elif name == "where" and arguments:
            first = [self._truth(arguments.pop(0))]
            has_text = any(isinstance(getattr(each, "value", None), str) for each in arguments)
            translate = (
                self._whole if has_text else lambda node: f"_number_or_text({self._operand(node)})"
            )
        keywords = [f"{each.arg}={translate(each.value)}" for each in call.keywords]
        return f"{function}({', '.join([*first, *map(translate, arguments), *keywords])})"

    def _setting_of(self, subject: ast.expr) -> Callable[[ast.expr], str]:
        """For the contrasts and levels of `C`, which may name a category by its code or label."""
        column = self._expression.column_of(subject)

        def translate(node: ast.expr, names_levels: bool = False) -> str:
            match node:
                case ast.Call(function, arguments, keywords):
                    is_base = function_name(node) in ("Treatment", "treatment", "SAS")
                    parts = [translate(each, is_base) for each in arguments]
                    parts += [f"{each.arg}={translate(each.value, is_base)}" for each in keywords]
                    return f"{ast.unparse(function)}({', '.join(parts)})"
                case ast.List(parts) | ast.Tuple(parts):
                    is_flat = not any(isinstance(part, ast.List | ast.Tuple) for part in parts)
                    if is_flat:
                        return f"[{', '.join(translate(part, True) for part in parts)}]"
                case ast.Constant() | ast.UnaryOp() if names_levels and column is not None:
                    return f"{self._aliases[column]}.level({ast.unparse(node)})"
            return ast.unparse(node)

        return translate


def _number(values: Operand) -> Operand:
    """Conditions and small integers as floats, which neither saturate nor overflow."""
    kind = getattr(getattr(values, "dtype", None), "kind", "f")
    is_narrow = kind == "b" or (kind in "iu" and np.abs(values).max() <= EXACT)
    values = values.astype(float) if is_narrow else values
    return pd.Series(values) if isinstance(values, np.ndarray) and values.ndim == 1 else values


def _number_or_text(operand: Operand) -> Operand:
    if not isinstance(operand, Variable):
        return operand
    return operand.numbers if operand.coding.labels else operand.values


def _truth(operand: Operand) -> Operand:
    if not isinstance(operand, Variable):
        return operand != 0
    if (operand.numbers != 0).all() and operand.numbers.nunique() == 2:
        low, high = sorted(operand.numbers.unique())
        raise operand.survey.error(
            f"{operand.name!r} stands as a condition, but is {low:g} or {high:g} and never 0, so "
            f"it is always true. Compare it, as in ({operand.name} == {low:g})."
        )
    return operand.numbers != 0


def _compare(name: str, left: Operand, right: Operand) -> Operand:
    if isinstance(right, Variable) and not isinstance(left, Variable):
        name, left, right = MIRRORED.get(name, name), right, left
    ordered = name in MIRRORED
    if isinstance(left, Variable) and isinstance(right, Variable):
        if left.is_categorical and right.is_categorical and not ordered:
            left, right = left.values.astype(object), right.values.astype(object)
        elif all(each.is_categorical and each.values.cat.ordered for each in (left, right)):
            left, right = left.values, right.values
        else:
            left, right = left.numbers, right.numbers
    elif isinstance(left, Variable):
        left, right = left.beside(right, ordered) if np.ndim(right) == 0 else (left.numbers, right)
    elif _is_text(left) != _is_text(right):
        raise TypeError("it compares text with a number")
    return COMPARISONS[name](left, right)


def _is_text(values: Operand) -> bool:
    return isinstance(np.ravel(values)[0], str)


def _isin(subject: Operand, values: Sequence[Operand]) -> Operand:
    if isinstance(values, str):
        raise TypeError("isin takes a list")
    return functools.reduce(np.logical_or, (_compare("Eq", subject, value) for value in values))


def _between(subject: Operand, left: Operand, right: Operand, inclusive: str = "both") -> Operand:
    require_choice("inclusive", inclusive, ("both", "neither", "left", "right"))
    above = _compare("GtE" if inclusive in ("both", "left") else "Gt", subject, left)
    return above & _compare("LtE" if inclusive in ("both", "right") else "Lt", subject, right)


def _categories(values: Any, *arguments: Any, **options: Any) -> Any:
    """`C`, with whole numbers named alike whether they are stored as integers or floats."""
    if np.asarray(values).dtype.kind == "f" and np.all(np.abs(values) < EXACT):
        values = values.astype("int64") if np.all(values == np.floor(values)) else values
    return TRANSFORMS["C"](values, *arguments, **options)


# The other survey may reach a little beyond the range that a spline was learnt on.
_spline = functools.update_wrapper(
    functools.partial(TRANSFORMS["bs"], extrapolation="extend"), TRANSFORMS["bs"]
)
CONTEXT: dict[str, Any] = {
    **TRANSFORMS,
    **{name: getattr(np, name) for name in NUMPY_FUNCTIONS},
    **{each.__name__: each for each in (_number, _number_or_text, _truth, _isin, _between)},
    **{f"_{name}": functools.partial(_compare, name) for name in COMPARISONS},
    "_factor": lambda place, values: values,  # keeps two spellings of one factor apart
    "C": _categories,
    "bs": _spline,
}
