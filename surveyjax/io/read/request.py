"""One reading of one file: its options, and the notes gathered on the way."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from surveyjax.errors import DataError
from surveyjax.io.codes import Codes
from surveyjax.io.letters import Letters
from surveyjax.io.limits import require_room
from surveyjax.io.names import listed, match_name, matches_pattern, plain, require_name

WIDE = 100  # columns, beyond which a job reads only those that it names


@dataclass
class ReadRequest:
    """One reading of one file, with the options of `read`.

    `needs` holds a job's words, made `plain`, and `job_codes` its own `missing`, which may name
    another survey's columns. `shows_commas` comes to say that the file has decimal commas, and
    `letters` to hold its columns' lettered missing values.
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
    missing: Mapping[str, Codes] | Codes | None = None
    text: Sequence[str] = ()
    labels: bool | None = None
    needs: frozenset[str] | None = None
    job_codes: Mapping[str, object] = field(default_factory=dict)
    shows_commas: bool = False
    is_comma_separated: bool = False  # and so unlikely to have decimal commas
    names: list[str] = field(default_factory=list)
    notes: dict[str, list[str]] = field(default_factory=dict)
    letters: dict[str, Letters] = field(default_factory=dict)

    def choose(self, names: Sequence[str]) -> list[int]:
        """The places of the columns to read, once the options' names are found in the file."""
        self.names = list(names)
        self.text = [require_name("text", name, names) for name in self.text]
        if isinstance(self.missing, Mapping):
            given = self.missing.items()
            self.missing = {require_name("missing", name, names): codes for name, codes in given}
        if self.columns is not None:
            wanted = dict.fromkeys(require_name("columns", name, names) for name in self.columns)
            return [place for name in wanted for place, other in enumerate(names) if other == name]
        if self.needs is None or len(names) <= WIDE:
            return list(range(len(names)))
        patterns = [word for word in self.needs if set(word) & set("*?[")]
        return [
            place
            for place, name in enumerate(names)
            if plain(name) in self.needs or any(matches_pattern(name, each) for each in patterns)
        ] or [0]

    def codes(self, column: str) -> Codes:
        """The declared spellings of a missing value."""
        declared = self.missing.get(column) if isinstance(self.missing, Mapping) else self.missing
        # Only words can stand in the way of reading numbers. The job applies the rest itself.
        words = [
            code
            for name, codes in self.job_codes.items()
            if match_name(name, self.names) == column
            for code in listed(codes)
            if isinstance(code, str)
        ]
        return [*(declared or []), *words]

    def require_room(self, rows: int, columns: int) -> None:
        remedy = "Choose fewer with sj.read(path, columns=[...]), or split the file."
        require_room(rows, columns, str(self.path), remedy)

    def note(self, message: str, column: str = "") -> None:
        self.notes.setdefault(column, []).append(f"{self.path.name}: {message}")

    def error(self, message: str) -> DataError:
        return DataError(f"{self.path}: {message}")
