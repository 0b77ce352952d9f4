"""The log that carries what a job dropped, repaired and warned of into its summary."""

import inspect
import warnings
from dataclasses import dataclass, field

from surveyjax.errors import SurveyWarning

# Where doubt begins: a first-stage F, and the p-value of a specification test.
WEAK_F = 10
REJECT_BELOW = 0.01


@dataclass
class Log:
    """What a job dropped, repaired and doubted, gathered as it works."""

    dropped: dict[str, int] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def drop(self, reason: str, rows: int) -> None:
        self.dropped[reason] = self.dropped.get(reason, 0) + rows

    def note(self, message: str) -> None:
        self.notes.append(message)

    def warn(self, kind: type[SurveyWarning], message: str) -> None:
        self.warnings.append(message)
        warnings.warn(message, kind, stacklevel=_depth_of_user_code())


class Silent(Log):
    """For reading rows again whose doubts have been voiced."""

    def warn(self, kind: type[SurveyWarning], message: str) -> None:
        pass


def _depth_of_user_code() -> int:
    frame, depth = inspect.currentframe(), 0
    while frame is not None and frame.f_globals.get("__name__", "").startswith("surveyjax."):
        frame, depth = frame.f_back, depth + 1
    return depth
