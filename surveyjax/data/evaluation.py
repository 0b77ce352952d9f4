"""Running a checked expression so that it means what it would in Stata and R.

There a condition counts as 0 or 1, any number but 0 is true, & and | bind more loosely than a
comparison, and ^ is a power. So the expression is rewritten as calls of the functions below, over
plain aliases for its columns, before formulaic runs it.
"""

import ast
import functools
import keyword
import operator
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.parser.algos import tokenize
from formulaic.transforms import TRANSFORMS

from surveyjax.data.expressions import (
    CONTRASTS,
    NUMPY_FUNCTIONS,
    TYPES,
    Expression,
    function_name,
    is_condition,
    is_module,
)
from surveyjax.data.variables import Variable
from surveyjax.errors import DataError, FormulaWarning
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

    A name that Python reserves, which backticks do not protect there, goes into Q().

    >>> in_python_syntax("a + I(age > 40 & size^2 > 3)")
    'a + I((age > 40) & (size ** 2 > 3))'
    """
    if not re.search("[&|^`]", formula):
        return formula
    try:
        calls = [token.token for token in tokenize(formula) if token.kind.value == "python"]
    except FormulaicError:
        return formula  # the parser then says why
    for call in sorted(calls, key=len, reverse=True):
        formula = formula.replace(call, _bracketed(re.sub(QUOTED, _unreserved, call)))
    return formula


def _unreserved(quoted: re.Match[str]) -> str:
    name = quoted[0].strip("`")
    return f"Q({name!r})" if keyword.iskeyword(name) else quoted[0]


def _bracketed(code: str) -> str:
    quoted: list[str] = []

    def hide(match: re.Match[str]) -> str:
        quoted.append(match[0])
        return f"_quoted_{len(quoted) - 1}_"

    bare = re.sub(QUOTED, hide, code)
    if not re.search("[&|^]", bare) or re.search(r"\b(and|or)\b", bare):
        return code
    try:
        if "^" in bare and _joins_only_conditions(ast.parse(bare.strip(), mode="eval")):
            return code
        loose = bare.replace("&", " and ").replace("|", " or ").replace("^", "** _caret_ **")
        tree = _Tightened().visit(ast.parse(loose.strip(), mode="eval"))
        return re.sub(r"_quoted_(\d+)_", lambda match: quoted[int(match[1])], ast.unparse(tree))
    except (SyntaxError, RecursionError):
        return code


def _joins_only_conditions(tree: ast.AST) -> bool:
    joins = (n for n in ast.walk(tree) if isinstance(n, ast.BinOp) and type(n.op) in LOGICAL)
    return all(is_condition(join.left) and is_condition(join.right) for join in joins)


class _Tightened(ast.NodeTransformer):
    """`and` and `or` as & and | again. After a condition, ^ stays an exclusive or."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        sign = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        parts: list[ast.expr] = list(map(self.visit, node.values))
        return functools.reduce(lambda left, right: ast.BinOp(left, sign, right), parts)

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        match node.right:
            case ast.BinOp(ast.Name(id="_caret_"), ast.Pow(), right):
                is_power = not is_condition(node.left) or isinstance(right, ast.Constant)
                return ast.BinOp(node.left, ast.Pow() if is_power else ast.BitXor(), right)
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

    def _labelled(self, node: ast.expr) -> str:
        """Where labels are wanted, also from within `I` and `where`."""
        match node:
            case ast.Call(args=[inner]) if function_name(node) == "I":
                return self._labelled(inner)
            case ast.Call(args=[condition, yes, no]) if function_name(node) == "where":
                outcomes = _outcomes(node)
                if any(map(_is_word, outcomes)) or all(map(self._expression.column_of, outcomes)):
                    choices = f"{self._labelled(yes)}, {self._labelled(no)}"
                    return f"where({self._truth(condition)}, {choices})"
        return self._whole(node)

    def _number(self, node: ast.expr) -> str:
        if (name := self._expression.column_of(node)) is not None:
            self.as_numbers.add(name)
            return f"{self._aliases[name]}.numbers"
        is_setting = not self._expression.part(node).columns
        return f"({self._computed(node)})" if is_setting else f"_number({self._computed(node)})"

    def _amount(self, node: ast.expr) -> str:
        """An operand that Python would otherwise repeat as text, or raise to its last digit."""
        has_name = any(isinstance(part, ast.Name) for part in ast.walk(node))
        is_checked = not has_name or self._expression.column_of(node) is not None
        return self._number(node) if is_checked else f"_amount({self._number(node)})"

    def _operand(self, node: ast.expr, beside: ast.expr | None = None) -> str:
        if (name := self._expression.column_of(node)) is not None:
            return self._aliases[name]
        return self._labelled(node) if beside and _is_word(beside) else self._computed(node)

    def _literal(self, node: ast.expr) -> str:
        """A setting as written. A column's name there would be looked up among Python's own."""
        is_known = isinstance(node, ast.Name) and node.id in CONTRASTS | TYPES
        if not is_known and self._expression.part(node).columns:
            raise self._expression.refusal(node)
        return ast.unparse(node)

    def _computed(self, node: ast.expr) -> str:
        match node:
            case ast.Compare(left, [sign], [right]) if type(sign).__name__ in COMPARISONS:
                operands = f"{self._operand(left, right)}, {self._operand(right, left)}"
                return f"_{type(sign).__name__}({operands})"
            case ast.Compare():
                raise self._expression.unclear_comparison(node)
            case ast.BinOp(left, sign, right) if is_condition(node):
                function = LOGICAL.get(type(sign), "logical_and")
                return f"np.{function}({self._truth(left)}, {self._truth(right)})"
            case ast.BinOp(left, sign, right):
                side = self._number if isinstance(sign, ast.Add) else self._amount
                sides = ast.Name(side(left)), ast.Name(side(right))
                return f"({ast.unparse(ast.BinOp(sides[0], sign, sides[1]))})"
            case ast.UnaryOp(ast.Invert() | ast.Not(), operand):
                return f"np.logical_not({self._truth(operand)})"
            case ast.UnaryOp(sign, operand):
                return ast.unparse(ast.UnaryOp(sign, ast.Name(self._number(operand))))
            case ast.List(parts) | ast.Tuple(parts):
                return f"[{', '.join(map(self._whole, parts))}]"
            case ast.Call():
                return self._call(node)
        return self._literal(node)

    def _truth(self, node: ast.expr) -> str:
        return self._computed(node) if is_condition(node) else f"_truth({self._operand(node)})"

    def _call(self, call: ast.Call) -> str:
        name, function = function_name(call), ast.unparse(call.func)
        translate: Callable[[ast.expr], str] = self._number
        arguments, first = list(call.args), list[str]()
        if isinstance(call.func, ast.Attribute) and not is_module(call.func.value):
            subject = call.func.value
            if name in ("isin", "between"):
                function, translate = f"_{name}", self._operand
                first = [
                    self._operand(subject, next(filter(_is_word, _constants(arguments)), None))
                ]
            elif name == "astype" and re.search(
                r"(str|string|category|object)\W*$", ast.unparse(call)
            ):
                function = f"{self._labelled(subject)}.astype"
            else:
                function = f"_number({self._number(subject)}).{name}"
            if name == "astype":
                translate = self._literal
        elif name == "C" and arguments:
            subject = arguments.pop(0)
            settings = self._settings(call, self._expression.column_of(subject), arguments)
            return f"C({', '.join([self._labelled(subject), *settings])})"
        elif name in ("maximum", "minimum") and all(map(is_condition, arguments)):
            translate = self._computed
        elif name == "I" and len(arguments) == 1:
            return f"I(_number_or_text({self._operand(arguments[0])}))"
        elif name == "where" and arguments:
            if len(arguments) == 3 and any(map(_is_word, _outcomes(call))):
                return self._labelled(call)
            first, translate = [self._truth(arguments.pop(0))], self._outcome
        keywords = [f"{each.arg}={translate(each.value)}" for each in call.keywords]
        return f"{function}({', '.join([*first, *map(translate, arguments), *keywords])})"

    def _outcome(self, node: ast.expr) -> str:
        return f"_number_or_text({self._operand(node)})"

    def _settings(self, call: ast.Call, column: str | None, arguments: list[ast.expr]) -> list[str]:
        """The arguments of `C` or a contrast. A base and `levels` are each a code or a label."""
        has_base = function_name(call) in ("Treatment", "treatment", "SAS")

        def translate(node: ast.expr, names_levels: bool) -> str:
            match node:
                case ast.Call(function, inner) if isinstance(function, ast.Name) or is_module(
                    getattr(function, "value", node)
                ):
                    parts = self._settings(node, column, inner)
                    return f"{ast.unparse(function)}({', '.join(parts)})"
                case ast.List(items) | ast.Tuple(items) if names_levels:
                    return f"[{', '.join(translate(item, True) for item in items)}]"
                case ast.Constant() | ast.UnaryOp() if names_levels and column is not None:
                    return f"{self._aliases[column]}.level({self._literal(node)})"
            return self._literal(node)

        return [translate(each, has_base) for each in arguments] + [
            f"{each.arg}={translate(each.value, has_base or each.arg == 'levels')}"
            for each in call.keywords
        ]


def _outcomes(node: ast.expr) -> list[ast.expr]:
    """What a `where`, and those nested in it, choose among."""
    if isinstance(node, ast.Call) and function_name(node) == "where":
        return [outcome for branch in node.args[1:] for outcome in _outcomes(branch)]
    return [node]


def _constants(nodes: list[ast.expr]) -> list[ast.expr]:
    return [part for node in nodes for part in ast.walk(node) if isinstance(part, ast.Constant)]


def _is_word(node: ast.expr) -> bool:
    return isinstance(node, ast.Constant) and isinstance(node.value, str)


def _number(values: Operand) -> Operand:
    """Conditions and small integers as floats, which neither saturate nor overflow."""
    kind = getattr(getattr(values, "dtype", None), "kind", "f")
    is_narrow = kind == "b" or (kind in "iu" and np.abs(values).max() <= EXACT)
    values = values.astype(float) if is_narrow else values
    return pd.Series(values) if isinstance(values, np.ndarray) and values.ndim == 1 else values


def _amount(values: Operand) -> Operand:
    if isinstance(values, list | bytes) or _is_text(values):
        raise TypeError("it computes with text or a list")
    return np.float64(values) if isinstance(values, int) else values


def _number_or_text(operand: Operand) -> Operand:
    if not isinstance(operand, Variable):
        return operand
    return operand.numbers if operand.coding.labels else operand.values


def _truth(operand: Operand) -> Operand:
    if not isinstance(operand, Variable):
        return operand != 0
    if (
        not operand.coding.is_condition
        and (operand.numbers != 0).all()
        and operand.numbers.nunique() == 2
    ):
        low, high = sorted(operand.numbers.unique())
        raise operand.survey.error(
            f"{operand.name!r} stands as a condition, but is {low:g} or {high:g} and never 0, so "
            f"it is always true. Compare it, as in ({operand.name} == {low:g})."
        )
    operand.coding.is_condition = True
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
    return isinstance(np.ravel(values)[0], str | bytes)


def _isin(subject: Operand, values: Sequence[Operand]) -> Operand:
    """One value that the column cannot hold is only a doubt, if it can hold another."""
    if not isinstance(values, list) or not values:
        raise TypeError("isin takes a list of values")
    matches, refusals = [], []
    for value in values:
        try:
            matches.append(_compare("Eq", subject, value))
        except DataError as refusal:
            refusals.append(refusal)
    if refusals and not (matches and isinstance(subject, Variable)):
        raise refusals[0]
    for each in refusals:
        subject.survey.log.warn_once(FormulaWarning, str(each))
    return functools.reduce(np.logical_or, matches)


def _between(subject: Operand, left: Operand, right: Operand, inclusive: str = "both") -> Operand:
    require_choice("inclusive", inclusive, ("both", "neither", "left", "right"))
    above = _compare("GtE" if inclusive in ("both", "left") else "Gt", subject, left)
    return above & _compare("LtE" if inclusive in ("both", "right") else "Lt", subject, right)


def _factor(place: int, values: Operand) -> Operand:
    """A factor's values, with text as categories. `place` keeps two spellings of one apart."""
    is_text = type(values) is np.ndarray and values.dtype.kind in "OU"
    return pd.Series(pd.Categorical(values)) if is_text else values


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
    **{each.__name__: each for each in (_number, _amount, _number_or_text, _truth)},
    **{each.__name__: each for each in (_isin, _between, _factor)},
    **{f"_{name}": functools.partial(_compare, name) for name in COMPARISONS},
    "C": _categories,
    "bs": _spline,
}
