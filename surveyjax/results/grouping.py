"""Estimates by group, and their division into a table's columns."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import pandas as pd

from surveyjax.data import groups
from surveyjax.errors import DataError, listing
from surveyjax.io.names import listed
from surveyjax.results.footers import Footer

Across = bool | str | Sequence[str]
FIRST_YEAR = 1000


class Grouping(NamedTuple):
    """The `layout` has a row for each estimate: its group's columns, and last its plain name."""

    layout: pd.DataFrame
    footers: Mapping[groups.Key, Footer] = {}

    @classmethod
    def of_prefixes(
        cls, names: Sequence[str], by: str, footers: Mapping[str, Footer]
    ) -> "Grouping":
        """Of estimates named `group:name`, given a footer for each group."""
        rows = []
        for name in names:
            label = max((label for label in footers if name.startswith(f"{label}:")), key=len)
            rows.append((label, name[len(label) + 1 :]))
        layout = pd.DataFrame(rows, columns=[by, "term_" if by == "term" else "term"])
        return cls(layout, {(label,): footer for label, footer in footers.items()})

    @property
    def is_grouped(self) -> bool:
        return self.layout.shape[1] > 1

    def split(self, table: pd.DataFrame, across: Across) -> dict[str, tuple[pd.DataFrame, Footer]]:
        """Each column's estimates and footer, by its title.

        What is not taken across names the rows, as in `gini[1980]`.
        """
        known = list(map(str, self.layout.columns))
        chosen = known[:-1] if across is True else list(listed(across or ()))
        if strays := [name for name in chosen if name not in known]:
            raise DataError(f"across names {listing(strays)}, but there is only {listing(known)}.")
        columns: dict[groups.Key, dict[str, int]] = {}
        for place, values in enumerate(self.layout.itertuples(index=False)):
            row = dict(zip(known, values, strict=True))
            key = tuple(value for name, value in row.items() if name in chosen)
            within = groups.label(tuple(row[name] for name in known[:-1] if name not in chosen))
            term = "" if known[-1] in chosen else str(values[-1])
            label = f"{term}[{within}]" if term and within else term or within
            columns.setdefault(key, {})[label] = place
        names = [name for name in known if name in chosen]
        parts = {
            ", ".join(map(_title, names, key)): (
                table.iloc[list(rows.values())].set_axis(list(rows)),
                dict(self.footers.get(key, {})) if names == known[:-1] else {},
            )
            for key, rows in columns.items()
        }
        if sum(len(part) for part, _ in parts.values()) < len(table):
            raise DataError("Two groups or rows are written alike. Recode one.")
        return parts


def _title(name: str, value: object) -> str:
    """A word or a year speaks for itself, but a code does not."""
    text = groups.label((value,))
    is_code = text in ("True", "False") or abs(pd.to_numeric(text, errors="coerce")) < FIRST_YEAR
    return f"{name} = {text}" if is_code else text
