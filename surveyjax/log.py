"""The log that carries what a job dropped, repaired and warned of into its summary."""

import inspect
import warnings
from dataclasses import dataclass, field

from surveyjax.errors import ConvergenceWarning, SurveyWarning

# Where doubt begins: a first-stage F, and the p-value of a specification test.
WEAK_F = 10
REJECT_BELOW = 0.01
NOT_CONVERGED = "NOT CONVERGED"


def not_converged(cause: str, remedy: str = "", product: str = "numbers") -> str:
    """The words for a chain or a search that fell short."""
    return f"{NOT_CONVERGED}: {cause}. Do not use these {product}. {remedy}".rstrip()


@dataclass(frozen=True)
class Report:
    """The words of a summary. `failure` says that the fit did not converge, and why.

    A result that has no other record of them may name its `controls` here, and give the `footer`
    of its column in a table.
    """

    title: str
    facts: tuple[tuple[str, str], ...]
    dropped: tuple[tuple[str, int], ...]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    failure: str | None = None
    controls: tuple[str, ...] = ()
    footer: tuple[tuple[str, float | str], ...] = ()

    @property
    def caveats(self) -> list[str]:
        """The failure and the warnings, which whatever is computed from the fit must repeat."""
        return Log.after(self).caveats

    @classmethod
    def of(
        cls, title: str, facts: dict[str, str], log: "Log", failure: str | None = None
    ) -> "Report":
        failure = failure or log.failure
        voiced = tuple(warning for warning in log.warnings if warning != failure)
        dropped = tuple(log.dropped.items())
        return cls(title, tuple(facts.items()), dropped, tuple(log.notes), voiced, failure)


@dataclass
class Log:
    """What a job dropped, repaired and doubted, gathered as it works."""

    dropped: dict[str, int] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    failure: str | None = None

    @classmethod
    def after(cls, report: Report) -> "Log":
        """The log of something computed from a fit, with the fit's lost rows, warnings and failure.

        They are repeated in print, and not raised again. The fit's notes stay with the fit.
        """
        return cls(dict(report.dropped), [], list(report.warnings), report.failure)

    @property
    def caveats(self) -> list[str]:
        """Any failure, and then the warnings."""
        others = [warning for warning in self.warnings if warning != self.failure]
        return [self.failure, *others] if self.failure else others

    @property
    def footnotes(self) -> list[str]:
        """The lines under a table: the caveats, the notes and the rows dropped."""
        lost = [f"Rows dropped: {rows:,} ({reason})." for reason, rows in self.dropped.items()]
        return [*(f"Warning: {caveat}" for caveat in self.caveats), *self.notes, *lost]

    def drop(self, reason: str, rows: int) -> None:
        self.dropped[reason] = self.dropped.get(reason, 0) + rows

    def note(self, message: str) -> None:
        self.notes.append(message)

    def note_once(self, message: str) -> None:
        if message not in self.notes:
            self.note(message)

    def warn(self, kind: type[SurveyWarning], message: str) -> None:
        self.warnings.append(message)
        warnings.warn(message, kind, stacklevel=depth_of_user_code())

    def warn_once(self, kind: type[SurveyWarning], message: str) -> None:
        if message not in self.warnings:
            self.warn(kind, message)

    def fail(self, cause: str, remedy: str = "", product: str = "numbers") -> None:
        """Warn that the fit did not converge, and mark the result made from this log."""
        self.failure = not_converged(cause, remedy, product)
        self.warn(ConvergenceWarning, self.failure)


class Silent(Log):
    """For reading rows again whose doubts have been voiced."""

    def warn(self, kind: type[SurveyWarning], message: str) -> None:
        pass


def depth_of_user_code() -> int:
    frame, depth = inspect.currentframe(), 0
    while frame is not None and frame.f_globals.get("__name__", "").startswith("surveyjax."):
        frame, depth = frame.f_back, depth + 1
    return depth
