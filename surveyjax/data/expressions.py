"""The Python inside a formula term: what it may call, and which columns it reads.

Only functions that work row by row, or that learn their state once, are allowed. `x - x.mean()`
would quietly mean something different in each survey.
"""

import ast
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from surveyjax.errors import DataError, suggest

# Logarithms: (what the argument must exceed, the inverse).
LOGS: dict[str, tuple[float, Any]] = {
    "log": (0.0, np.exp),
    "log2": (0.0, np.exp2),
    "log10": (0.0, lambda values: 10.0**values),
    "log1p": (-1.0, np.expm1),
}
NUMPY_FUNCTIONS = {
    *LOGS,
    *("abs", "arcsinh", "ceil", "clip", "cos", "digitize", "exp", "expm1", "floor", "maximum"),
    *("minimum", "power", "round", "sign", "sin", "sqrt", "square", "tanh", "where"),
}
LEARNT = {"bs", "cc", "center", "cr", "poly", "scale", "standardize"}
CONTRASTS = {"Treatment", "Sum", "Helmert", "Diff", "Poly"}
FUNCTIONS = {*NUMPY_FUNCTIONS, *LEARNT, *CONTRASTS, "C", "I", "Q"}
METHODS = {"abs", "astype", "between", "clip", "isin", "round"}
MODULES = {
    "np": {*NUMPY_FUNCTIONS, "pi", "inf"},
    "contr": {"treatment", "sum", "helmert", "diff", "poly", "SAS"},
}
MOST_DEGREES = 100
TYPES = {"int", "float", "bool", "str"}
SYNTAX = (
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.Constant, ast.List, ast.Tuple, ast.keyword),
    *(ast.operator, ast.unaryop, ast.cmpop, ast.expr_context),
)


class Expression:
    """One checked factor of a formula, such as `log(food / size)`."""

    def __init__(self, source: str, is_column: bool = False) -> None:
        self.source = source
        self._quoted: dict[str, str] = {}
        code = re.sub(
            r"`([^`]*)`|'[^']*'|\"[^\"]*\"", self._alias, f"`{source}`" if is_column else source
        )
        try:
            self.tree = ast.parse(code.strip(), mode="eval").body
            self.columns = tuple(dict.fromkeys(self._columns_in(self.tree)))
        except (SyntaxError, RecursionError) as error:
            reason = getattr(error, "msg", "it is nested too deeply")
            raise DataError(f"The term {source} cannot be read: {reason}.") from None

    @property
    def words(self) -> list[str]:
        """The text in quotes, such as a category's name."""
        return _words(self.tree)

    @property
    def function(self) -> str | None:
        """The outermost function's name."""
        return function_name(self.tree)

    @property
    def has_product(self) -> bool:
        """Whether it multiplies columns together, or holds a power of one."""

        def reads_column(node: ast.AST) -> bool:
            return any(True for _ in self._columns_in(node))

        def is_product(node: ast.AST) -> bool:
            match node:
                case ast.BinOp(left, ast.Mult(), right):
                    return reads_column(left) and reads_column(right)
                case ast.BinOp(op=ast.Pow()):
                    return reads_column(node)
            return function_name(node) in ("poly", "power", "square") and reads_column(node)

        return any(map(is_product, ast.walk(self.tree)))

    def column_of(self, node: ast.AST) -> str | None:
        """The column that a node is, if it is nothing more."""
        match node:
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
                return name
            case ast.Name():
                return self._quoted.get(node.id, node.id)
        return None

    def part(self, node: ast.AST) -> "Expression":
        """One of its nodes as an expression of its own."""
        return Expression(self._unparse(node))

    def comparisons(self) -> list["Expression"]:
        """Each comparison of columns in it."""
        parts = (self.part(node) for node in ast.walk(self.tree) if is_comparison(node))
        return [part for part in parts if part.columns]

    def unclear_comparison(self, node: ast.AST) -> DataError:
        return DataError(
            f"The term {self.source} holds {self._unparse(node)}, which formulas do not allow. "
            "Write one comparison at a time, joined by & or |, or use .isin([...])."
        )

    def logarithms(self) -> list[tuple[str, "Expression"]]:
        """Each logarithm's name and argument, inner ones first."""
        return [
            (name, self.part(node.args[0]))
            for node in reversed(list(ast.walk(self.tree)))
            if isinstance(node, ast.Call) and node.args and (name := function_name(node)) in LOGS
        ]

    def _alias(self, match: re.Match[str]) -> str:
        if match[1] is None:
            return match[0]
        alias = f"_quoted_{len(self._quoted)}_"
        self._quoted[alias] = match[1]
        return alias

    def _unparse(self, node: ast.AST) -> str:
        return re.sub(r"_quoted_\d+_", lambda m: f"`{self._quoted[m[0]]}`", ast.unparse(node))

    def _columns_in(self, node: ast.AST) -> Iterator[str]:
        self._require_tame(node)
        match node:
            case _ if (name := self.column_of(node)) is not None:
                yield name
            case ast.Call():
                if isinstance(node.func, ast.Name):
                    self._require_known(node.func.id, FUNCTIONS - {"Q"})
                elif isinstance(node.func, ast.Attribute):
                    yield from self._columns_in(node.func)
                else:
                    raise self.refusal(node.func)
                self._require_no_output(node)
                for argument in (*node.args, *node.keywords):
                    if not _is_setting(argument, node):
                        yield from self._columns_in(argument)
            case ast.Attribute(value=ast.Name(id=module)) if module in MODULES:
                self._require_known(node.attr, MODULES[module])
            case ast.Attribute():
                self._require_known(node.attr, METHODS)
                yield from self._columns_in(node.value)
            case _ if isinstance(node, SYNTAX):
                for child in ast.iter_child_nodes(node):
                    yield from self._columns_in(child)
            case _:
                raise self.refusal(node)

    def _require_no_output(self, call: ast.Call) -> None:
        """NumPy would take one argument too many as the place for its result."""
        owner = ast.unparse(call.func.value) if isinstance(call.func, ast.Attribute) else "np"
        name = str(function_name(call))
        count = getattr(vars(np).get(name), "nin", None) if owner == "np" else None
        if count is not None and (len(call.args) != count or call.keywords):
            nests = name in ("minimum", "maximum")
            hint = f" For more, nest it: {name}(a, {name}(b, c))." if nests else ""
            raise DataError(f"In the term {self.source}, {name} takes {count} argument(s).{hint}")

    def _require_tame(self, node: ast.AST) -> None:
        """Refuse allowed syntax that could run other code, or exhaust time or memory."""
        match node:
            case ast.keyword(arg=name) if name is None or name.startswith("_"):
                raise self.refusal(node)
            case ast.BinOp(left=left, right=right) if any(map(_is_sequence, (left, right))):
                raise self.refusal(node)
            case ast.BinOp(op=ast.Pow() | ast.LShift()) if _is_huge(node):
                raise self.refusal(node)
            case ast.Call() if function_name(node) in LEARNT:
                # formulaic pastes these calls into code of its own, without escaping them.
                if any(re.search(r"[\"'\\]", word) for word in _words(node)):
                    raise DataError(
                        f"The term {self.source} has a quote or a backslash in a text argument. "
                        "Put a column's name in backticks, or make the column first."
                    )
                sizes = [word.value for word in node.keywords if word.arg in ("df", "degree")]
                if not all(map(_is_modest, [*node.args[1:2], *sizes])):
                    raise DataError(
                        f"In {self.source}, a degree or df must be written as a number up to "
                        f"{MOST_DEGREES}."
                    )

    def _require_known(self, name: str, known: set[str]) -> None:
        if name not in known:
            raise DataError(
                f"The term {self.source} uses {name!r}, which formulas do not offer. "
                f"{suggest(name, sorted(known))} For anything else, make the column first."
            )

    def refusal(self, node: ast.AST) -> DataError:
        return DataError(
            f"The term {self.source} holds {self._unparse(node)}, which formulas do not allow. "
            "Use & and | for 'and' and 'or'; for anything else, make the column first."
        )


def function_name(node: ast.AST) -> str | None:
    match node:
        case ast.Call(func=ast.Name(id=name) | ast.Attribute(attr=name)):
            return name
    return None


def is_module(owner: ast.AST) -> bool:
    """Whether what stands before a dot is a module. Anywhere else, `np` is a column."""
    return isinstance(owner, ast.Name) and owner.id in MODULES


def taken_as_conditions(node: ast.AST) -> list[ast.expr]:
    """The operands of which a node sees only whether they are 0."""
    match node:
        case ast.BinOp(left, ast.BitAnd() | ast.BitOr() | ast.BitXor(), right):
            return [left, right]
        case ast.UnaryOp(ast.Invert() | ast.Not(), operand):
            return [operand]
        case ast.Call(args=arguments) if function_name(node) == "where":
            return arguments[:1]
    return []


def is_comparison(node: ast.AST) -> bool:
    return isinstance(node, ast.Compare) or function_name(node) in ("isin", "between")


def is_condition(node: ast.AST) -> bool:
    """Whether a node is true or false in each row."""
    match node:
        case ast.BinOp(op=ast.BitAnd() | ast.BitOr() | ast.BitXor()):
            return True
        case ast.BinOp(left, ast.Mult(), right):
            return is_condition(left) and is_condition(right)
        case ast.UnaryOp(op=ast.Invert() | ast.Not()):
            return True
    return is_comparison(node)


def _words(node: ast.AST) -> list[str]:
    constants = (part.value for part in ast.walk(node) if isinstance(part, ast.Constant))
    return [str(value) for value in constants if isinstance(value, str | bytes)]


def _is_sequence(node: ast.AST) -> bool:
    return isinstance(node, ast.List | ast.Tuple) or (
        isinstance(node, ast.Constant) and isinstance(node.value, str | bytes)
    )


def _is_modest(node: ast.AST) -> bool:
    if isinstance(node, ast.UnaryOp):
        return _is_modest(node.operand)
    value = node.value if isinstance(node, ast.Constant) else MOST_DEGREES + 1
    return not isinstance(value, int | float) or value <= MOST_DEGREES


def _is_huge(power: ast.BinOp) -> bool:
    """Python would compute a power of whole numbers, such as 9**9**9, to its last digit."""
    if any(isinstance(part, ast.Name) for part in ast.walk(power)):
        return False
    is_root = isinstance(power.right, ast.BinOp) and isinstance(power.right.op, ast.Div)
    is_nested = any(isinstance(part, ast.Pow | ast.LShift) for part in ast.walk(power.left))
    return is_nested or not (is_root or _is_modest(power.right))


def _is_setting(argument: ast.AST, call: ast.Call) -> bool:
    """Whether this is a contrast or a type. Anywhere else, those names are columns."""
    name = getattr(argument.value if isinstance(argument, ast.keyword) else argument, "id", None)
    if getattr(call.func, "attr", None) == "astype":
        return name in TYPES
    return function_name(call) == "C" and name in CONTRASTS and argument not in call.args[:1]
