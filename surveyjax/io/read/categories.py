"""Columns of text: stray spaces are removed, and a category's spellings are made one."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection
from typing import TypeAlias

import pyarrow
from pyarrow import compute

from surveyjax.errors import listing
from surveyjax.io.limits import MOST_LEVELS
from surveyjax.io.names import plain
from surveyjax.io.read.request import ReadRequest

SPACES = " \t\r\n\0\xa0\u2009\u202f\u3000\u200b\ufeff"
FEW_LEVELS = 12

Cells: TypeAlias = pyarrow.Array | pyarrow.ChunkedArray


def emptied(cells: Cells, spellings: Collection[str]) -> Cells:
    hits = compute.is_in(cells, pyarrow.array(list(spellings), cells.type))
    return compute.if_else(hits, None, cells) if compute.any(hits).as_py() else cells


def tidy_text(
    cells: Cells, name: str, request: ReadRequest, missing: Collection[str] = ()
) -> Cells:
    """Arrow text in which each category has its commonest spelling. Ids keep their case."""

    if name in request.text:
        return emptied(cells, [""])
    if missing:
        cells = emptied(compute.utf8_trim(cells, SPACES), missing)
    if len(cells[: 5 * MOST_LEVELS].unique()) > 2 * MOST_LEVELS:
        return cells
    counts = cells.drop_null().value_counts()
    if len(counts) > 2 * MOST_LEVELS:
        return cells
    rows = dict(zip(*(part.to_pylist() for part in counts.flatten()), strict=True))
    spellings = defaultdict(list)
    for level in sorted(rows, key=lambda level: (-rows[level], level)):
        spellings[plain(re.sub(r"(?<=[^\W\d]{2})\.$", "", level))].append(level)
    changes = {
        other: usual
        for usual, *others in spellings.values()
        for other in others
        if _are_words([usual, other], few=len(spellings) <= FEW_LEVELS)
    }
    if changes:
        merged = listing([f"{old!r} was read as {new!r}" for old, new in changes.items()])
        request.note(f"in {name!r}, {merged}. To keep them apart, give text=[{name!r}].", name)
    composed = {level: unicodedata.normalize("NFC", changes.get(level) or level) for level in rows}
    if not (changes := {old: new for old, new in composed.items() if old != new}):
        return cells
    places = compute.index_in(cells, pyarrow.array(list(changes), cells.type))
    return compute.coalesce(pyarrow.array(list(changes.values()), cells.type).take(places), cells)


def _are_words(spellings: list[str], few: bool) -> bool:
    """Whether a typist could have made the difference. In ids such as aB3 and Ab3, case counts."""
    if few and not any(map(str.isdigit, spellings[0])):
        return not any(re.search("[a-z][A-Z]", text) and len(text) < 4 for text in spellings)
    return all(
        re.search(r"[^\W\d]{4}", text) and not re.search(r"[a-z\d][A-Z]|[A-Z]{2}[a-z]", text)
        for text in spellings
    )
