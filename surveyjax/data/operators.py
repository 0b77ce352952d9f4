"""The operators between a formula's terms, which look like arithmetic and are not."""

import re
from collections.abc import Collection, Iterator
from contextlib import suppress

from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.algos import tokenize

from surveyjax.data.evaluation import QUOTED
from surveyjax.errors import DataError


def refuse_arithmetic(text: str, role: str) -> None:
    """In a formula, `age**2` and `age^2` are age, and `y - tax` is y."""
    closed_a_call, calls = False, list[bool]()
    bare = re.sub(QUOTED, lambda found: "x" * len(found[0]), text)
    for token in re.finditer(r"\w\(|\{|\(|\)|\}|\*\*|\^|-(?!\s*[01]\s*(?:[-+]|$))", bare):
        before = bare[: token.start()].rstrip()
        if token[0] == "-":
            if not any(calls) and (calls or not _removes_a_term(text, token.start())):
                raise DataError(
                    f"{role}={text!r}: outside I(...), - does not subtract, and the "
                    "term after it would be ignored. Write it as I(income - tax)."
                )
            continue
        if token[0] in ("**", "^"):
            if not any(calls) and (not before.endswith(")") or closed_a_call):
                raise DataError(
                    f"{role}={text!r}: outside I(...), {token[0]} is not a power and "
                    "would be ignored. Write it as I(age**2)."
                )
        elif token[0] in ")}":
            closed_a_call = calls.pop() if calls else False
        else:
            calls.append(token[0] != "(")


def _removes_a_term(text: str, minus: int) -> bool:
    """As in `a * b - a:b`: whether what follows this minus is among the terms before it."""
    before, rest = text[:minus], text[minus + 1 :]
    for end in (*(sign.start() for sign in re.finditer("[-+]", rest)), len(rest)):
        with suppress(FormulaicError, SyntaxError):  # that sign is inside brackets or quotes
            return set(Formula(f"0 + {rest[:end]}")) <= set(Formula(before.strip() or "1"))
    return False


def doubts_of_operators(
    text: str, formula: SimpleFormula, numeric: Collection[str]
) -> Iterator[str]:
    """Where / or * between the `numeric` factors was probably meant as arithmetic."""
    if not re.search("[/*:]", text):
        return
    tokens = list(tokenize(text))
    if slashes := [token.source_start for token in tokens if token.token == "/"]:
        summed = "".join("+" if place in slashes else sign for place, sign in enumerate(text))
        for term in formula:
            if all(factor.expr in numeric for factor in term.factors) and term not in Formula(
                summed
            ):
                yield (
                    f"outside I(...), / does not divide. It nests, and here adds the product {term}"
                    ". For a ratio, write it as I(income / size)."
                )
                break
    for left, sign, right in zip(tokens, tokens[1:], tokens[2:], strict=False):
        if sign.token in ("*", ":") and left.token == right.token:
            yield (
                f"outside I(...), {left.token}{sign.token}{right.token} is just {left.token}. For "
                "its square, write it as I(age**2)."
            )
        elif sign.token == "*" and "0" in (left.token, right.token):
            yield "outside I(...), 0 removes the intercept, and a term that it multiplies vanishes."
