"""One reading of one file: its options, and the notes gathered on the way."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from surveyjax.errors import DataError
from surveyjax.io.limits import require_room
from surveyjax.io.names import listed, match_name, plain, require_name

WIDE = 100  # columns, beyond which a job reads only those that it names


@dataclass
class ReadRequest:
    """The options are those of `read`.

    `needs` holds a job's words, made `plain`, and `job_codes` its own `missing`, which may name
    another survey's columns. `shows_commas` comes to say that the file has decimal commas.
    """

    path: Path
    columns: Sequence[str] | None = None
    sheet: str | int | None = None
    header: int | None = None
    first_row: int | None = None
    footer: int | None = None
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    missing: Mapping[str, list[Any]] | list[Any] | None = None
    text: Sequence[str] = ()
    labels: bool | None = None
    needs: frozenset[str] | None = None
    job_codes: Mapping[Any, Any] = field(default_factory=dict)
    shows_commas: bool = False
    names: list[str] = field(default_factory=list)
    notes: dict[str, list[str]] = field(default_factory=dict)

    def choose(self, names: Sequence[str]) -> list[int]:
        """The places of the columns to read, once the options' names are found in the file."""
        self.names = list(names)
        self.text = [require_name("text", name, names) for name in self.text]
        if isinstance(self.missing, Mapping):
            given = self.missing.items()
            self.missing = {require_name("missing", name, names): codes for name, codes in given}
        if self.columns is not None:
            wanted = dict.fromkeys(require_name("columns", name, names) for name in self.columns)
            return [place for name in wanted for place, own in enumerate(names) if own == name]
        if self.needs is None or len(names) <= WIDE:
            return list(range(len(names)))
        return [place for place, name in enumerate(names) if plain(name) in self.needs] or [0]

    def codes(self, column: str) -> list[Any]:
        """The declared spellings of a missing value."""
        own = self.missing.get(column) if isinstance(self.missing, Mapping) else self.missing
        # Only words can stand in the way of reading numbers. The job applies the rest itself.
        declared = (codes for name, codes in self.job_codes.items() if self._is(name, column))
        words = [code for codes in declared for code in listed(codes) if isinstance(code, str)]
        return [*(own or []), *words]

    def _is(self, name: Any, column: str) -> bool:
        return match_name(name, self.names) == column

    def require_room(self, rows: int, columns: int) -> None:
        remedy = "Choose fewer with sj.read(path, columns=[...]), or split the file."
        require_room(rows, columns, str(self.path), remedy)

    def note(self, message: str, column: str = "") -> None:
        self.notes.setdefault(column, []).append(f"{self.path.name}: {message}")

    def error(self, message: str) -> DataError:
        return DataError(f"{self.path}: {message}")
