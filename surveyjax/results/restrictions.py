"""Linear restrictions on a result's estimates, as users write them for tests and contrasts."""

import ast
import itertools
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from estimators.sandwich import independent_estimates
from surveyjax.errors import DataError, listing, suggest

# Terms or expressions, which a mapping also labels.
Hypotheses = str | Sequence[str] | Mapping[str, str]
LEVELS = r"(\[((?!\]:).)*\])?"  # what follows a category's name, or a variable's in a group


class Restrictions(NamedTuple):
    """The hypothesis that `matrix` @ estimates + `constants` is zero, with a label for each row."""

    matrix: np.ndarray
    constants: np.ndarray
    labels: tuple[str, ...]

    @classmethod
    def of(cls, hypotheses: Hypotheses, names: Sequence[str]) -> "Restrictions":
        """A term stands for each of its estimates, and an equation for its left less its right.

        >>> Restrictions.of(["C(a)", "2 * x = C(a)[T.2] + 1"], ["x", "C(a)[T.2]", "C(a)[T.3]"])[:2]
        (array([[ 0.,  1.,  0.],
               [ 0.,  0.,  1.],
               [ 2., -1.,  0.]]), array([ 0.,  0., -1.]))
        """
        given = [hypotheses] if isinstance(hypotheses, str) else hypotheses
        if isinstance(given, Mapping):
            rows = {str(label): _combination(str(text), names) for label, text in given.items()}
        elif np.iterable(given):
            rows = {}
            for text in map(str, given):
                if places := _places(text, names):
                    rows |= {names[place]: _unit(place, names) for place in places}
                else:
                    rows[text] = _combination(text, names)
        else:
            raise DataError(
                f'Name terms, or write restrictions such as "a = b", not {given!r:.40}.'
            )
        if not rows:
            raise DataError("The test needs at least one term.")
        whole = np.array(list(rows.values()))
        return cls(whole[:, :-1], whole[:, -1], tuple(rows))

    def apply(self, estimates: np.ndarray) -> np.ndarray:
        return self.matrix @ estimates + self.constants

    def spread(self, covariance: np.ndarray) -> np.ndarray:
        """Their covariance. One that is certain, as a sum of shares is, has exactly none."""
        used = self.matrix.any(axis=0)
        matrix, covariance = self.matrix[:, used], covariance[np.ix_(used, used)]
        unknown, covariance = np.isnan(covariance), np.nan_to_num(covariance)
        own = matrix @ covariance @ matrix.T
        varies = own.diagonal() > 1e-14 * matrix**2 @ covariance.diagonal()
        is_unknown = unknown.any() and np.abs(matrix) @ unknown @ np.abs(matrix).T > 0
        return np.where(is_unknown, np.nan, own * np.outer(varies, varies))

    def testable(self, estimates: np.ndarray, covariance: np.ndarray) -> "Restrictions":
        """Without those that the others imply, as equality of all shares but one does the last."""
        if (unknown := np.isnan((spread := self.spread(covariance)).diagonal())).any():
            raise DataError(
                f"There is no standard error for {listing(np.array(self.labels)[unknown])}. Test "
                "the other estimates."
            )
        kept = independent_estimates(self.apply(estimates), spread)
        if kept is None:
            raise DataError("These estimates have a singular covariance. Test fewer of them.")
        labels = tuple(self.labels[place] for place in kept)
        return Restrictions(self.matrix[kept], self.constants[kept], labels)


def _unit(place: int, names: Sequence[str]) -> np.ndarray:
    """One estimate as a combination, whose last entry is its constant."""
    return 1.0 * (np.arange(len(names) + 1) == place)


def _spaced(name: str) -> str:
    """A pattern for a name, in which `age**2` may be printed as `age ** 2`."""
    return r"\s*".join(map(re.escape, re.findall(r"\w+|\S", name)))


def _places(term: str, names: Sequence[str]) -> list[int]:
    """The estimates of a term, in whichever order an interaction's factors are written."""
    if term in names and not any(name.startswith(f"{term}[") for name in names):
        return [names.index(term)]
    factors = term.split(":")
    orders = itertools.permutations(factors) if len(factors) <= 4 else [factors]
    pattern = "|".join(":".join(_spaced(factor) + LEVELS for factor in order) for order in orders)
    return [place for place, name in enumerate(names) if re.fullmatch(pattern, name)]


def _combination(text: str, names: Sequence[str]) -> np.ndarray:
    code = text.replace("`", "")
    # The longest first, since one name may hold another. A name that is a number needs backticks.
    for place in sorted(range(len(names)), key=lambda place: -len(names[place])):
        if not names[place].isdigit():
            code = re.sub(rf"(?<![\w.]){_spaced(names[place])}(?![\w.(\[])", f"_{place}_", code)
    left, *right = re.split("==?", code)
    try:
        if len(right) > 1:
            raise DataError(f"{text!r} has several signs =. Give a list, with one in each.")
        with np.errstate(all="ignore"):
            trees = (ast.parse(side.strip(), mode="eval").body for side in (left, *right))
            first, *second = (_evaluated(tree, names) for tree in trees)
            row = first - sum(second)
    except (SyntaxError, RecursionError, LookupError):
        stray = re.sub(r"\b_\d+_\b|\b[\d.]+\b|[-+*/=\s]", " ", code).strip()
        if re.search(r"\b_\d+_\b", code) and not stray.strip("() "):
            raise _not_linear(text) from None
        hint = suggest(stray or text, names)
        within = f"{text!r} names something that was not estimated."
        whole = f"There is no term {text!r}."
        raise DataError(f"{within if re.search('[-+=]', code) else whole} {hint}") from None
    if not np.isfinite(row).all() or not row[:-1].any():
        raise _not_linear(text)
    return row


def _evaluated(node: ast.expr, names: Sequence[str]) -> np.ndarray:
    match node:
        case ast.Name(id=alias) if re.fullmatch(r"_\d+_", alias) and int(alias[1:-1]) < len(names):
            return _unit(int(alias[1:-1]), names)
        case ast.Constant(value=int(number) | float(number)):
            return number * _unit(len(names), names)
        case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
            return _evaluated(operand, names) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(first, sign, second):
            left, right = _evaluated(first, names), _evaluated(second, names)
            if isinstance(sign, ast.Add | ast.Sub):
                return left + right if isinstance(sign, ast.Add) else left - right
            if isinstance(sign, ast.Mult | ast.Div) and not right[:-1].any():
                return left * right[-1] if isinstance(sign, ast.Mult) else left / right[-1]
            if isinstance(sign, ast.Mult) and not left[:-1].any():
                return left[-1] * right
    raise LookupError


def _not_linear(text: str) -> DataError:
    return DataError(f'{text!r} is no linear combination of the estimates, as "2 * a - b" is.')
