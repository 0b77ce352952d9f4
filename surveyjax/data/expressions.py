"""The Python inside a formula term: what it may call, and which columns it reads.

Only functions that work row by row, or that learn their state once, are allowed. `x - x.mean()`
would quietly mean something different in each survey.
"""

import ast
import functools
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from surveyjax.trouble import DataError, suggest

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
TYPES = {"int", "float", "bool", "str"}
SYNTAX = (
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.Constant, ast.List, ast.Tuple, ast.keyword),
    *(ast.operator, ast.unaryop, ast.cmpop, ast.expr_context),
)


def _categories(values: Any, *arguments: Any, **options: Any) -> Any:
    """`C`, with whole numbers named alike whether they are stored as integers or floats."""
    if np.asarray(values).dtype.kind == "f" and np.all(np.abs(values) < 2**53):
        values = values.astype("int64") if np.all(values == np.floor(values)) else values
    return TRANSFORMS["C"](values, *arguments, **options)


# The other survey may reach a little beyond the range that a spline was learnt on.
_spline = functools.update_wrapper(
    functools.partial(TRANSFORMS["bs"], extrapolation="extend"), TRANSFORMS["bs"]
)
CONTEXT: dict[str, Any] = {
    **{name: getattr(np, name) for name in NUMPY_FUNCTIONS},
    "C": _categories,
    "bs": _spline,
}


class Expression:
    """One checked factor of a formula, such as `log(food / size)`."""

    def __init__(self, source: str, is_column: bool = False) -> None:
        self.source = source
        self._quoted: dict[str, str] = {}
        code = re.sub(r"`([^`]*)`", self._alias, f"`{source}`" if is_column else source)
        try:
            self.tree = ast.parse(code.strip(), mode="eval").body
        except SyntaxError as error:
            raise DataError(f"The term {source} cannot be read: {error.msg}.") from None
        self.columns = tuple(dict.fromkeys(self._columns_in(self.tree)))

    @property
    def function(self) -> str | None:
        """The outermost function's name."""
        return _function_name(self.tree)

    def logarithms(self) -> list[tuple[str, "Expression"]]:
        """Each logarithm's name and argument, inner ones first."""
        return [
            (name, Expression(self._unparse(node.args[0])))
            for node in reversed(list(ast.walk(self.tree)))
            if isinstance(node, ast.Call) and node.args and (name := _function_name(node)) in LOGS
        ]

    def evaluate(self, frame: pd.DataFrame, state: dict[str, Any]) -> Any:
        from formulaic.utils.layered_mapping import LayeredMapping
        from formulaic.utils.stateful_transforms import stateful_eval

        if isinstance(self.tree, ast.Name):
            return frame[self.columns[0]]
        data = LayeredMapping({name: frame[name] for name in self.columns}, name="data")
        with np.errstate(all="ignore"):
            scope = LayeredMapping(data, CONTEXT, TRANSFORMS)
            return stateful_eval(self.source, scope, {}, state, None)

    def _alias(self, match: re.Match[str]) -> str:
        alias = f"_quoted_{len(self._quoted)}_"
        self._quoted[alias] = match[1]
        return alias

    def _unparse(self, node: ast.AST) -> str:
        return re.sub(r"_quoted_\d+_", lambda m: f"`{self._quoted[m[0]]}`", ast.unparse(node))

    def _columns_in(self, node: ast.AST) -> Iterator[str]:
        match node:
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
                yield name
            case ast.Call():
                if isinstance(node.func, ast.Name):
                    self._require_known(node.func.id, FUNCTIONS - {"Q"})
                elif isinstance(node.func, ast.Attribute):
                    yield from self._columns_in(node.func)
                else:
                    raise self._refusal(node.func)
                for argument in (*node.args, *node.keywords):
                    yield from self._columns_in(argument)
            case ast.Attribute(value=ast.Name(id=module)) if module in MODULES:
                self._require_known(node.attr, MODULES[module])
            case ast.Attribute():
                self._require_known(node.attr, METHODS)
                yield from self._columns_in(node.value)
            case ast.Name():
                if node.id not in CONTRASTS | TYPES:
                    yield self._quoted.get(node.id, node.id)
            case _ if isinstance(node, SYNTAX):
                for child in ast.iter_child_nodes(node):
                    yield from self._columns_in(child)
            case _:
                raise self._refusal(node)

    def _require_known(self, name: str, known: set[str]) -> None:
        if name not in known:
            raise DataError(
                f"The term {self.source} uses {name!r}, which formulas do not offer. "
                f"{suggest(name, sorted(known))} For anything else, make the column first."
            )

    def _refusal(self, node: ast.AST) -> DataError:
        return DataError(
            f"The term {self.source} holds {self._unparse(node)}, which formulas do not allow. "
            "Use & and | for 'and' and 'or'; for anything else, make the column first."
        )


def _function_name(node: ast.AST) -> str | None:
    match node:
        case ast.Call(func=ast.Name(id=name) | ast.Attribute(attr=name)):
            return name
    return None
