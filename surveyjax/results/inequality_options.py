"""The options of `inequality`, which mean the same for observed data and for every result."""

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np

from estimators.inequality import STATISTICS, Statistic
from surveyjax.data.baselines import Against, read_against
from surveyjax.data.groups import By, group_columns
from surveyjax.errors import DataError, listing, suggest
from surveyjax.validate import require_choice, require_count, require_number

InferenceTarget = Literal["population", "sample"]
Names = str | Sequence[str] | None
Lines = float | str | Sequence[float | str] | None
RelativeLines = float | Sequence[float] | None

LEAST_DRAWS = 20
POVERTY = ("share_below", "poverty_gap", "poverty_severity")  # by the shortfall's power
USUAL = (*STATISTICS, "poverty_gap")
LORENZ = tuple(f"bottom{percent}" for percent in (*range(5, 100, 5), 99))
KNOWN = (
    *("mean", "sd", "p25", "p90/p10", "gini", "theil", "mld", "atkinson", "atkinson2"),
    *("top1", "bottom40", "lorenz", *POVERTY),
)
NUMBER = r"(\d+(?:\.\d+)?)"


@dataclass(frozen=True)
class InequalityOptions:
    """The options of `sj.inequality` and of every result's `inequality`, checked by `of`.

    `statistics` are by their rows' names. `lines` are amounts and terms or, if they are
    `relative`, shares of the median.
    """

    by: tuple[str, ...]
    against: Mapping[str, Hashable]
    statistics: Mapping[str, Statistic]
    lines: tuple[float | str, ...]
    relative: bool
    line_by: tuple[str, ...]
    persons: str | None
    counted: str | None
    subpopulation: str | None
    alpha: float
    target: InferenceTarget
    draws: int

    @classmethod
    def of(
        cls,
        *,
        by: By = None,
        against: Against = None,
        statistics: Names = None,
        line: Lines = None,
        relative_line: RelativeLines = None,
        line_by: By = None,
        persons: str | None = None,
        counted: str | None = None,
        subpopulation: str | None = None,
        alpha: float = 0.05,
        target: InferenceTarget = "population",
        draws: int = LEAST_DRAWS,
        usual: Sequence[str] = USUAL,
        usual_share: float | None = None,
    ) -> "InequalityOptions":
        """From a user's arguments.

        A job has its `usual` statistics, of which those of poverty need a line, and it may have a
        `usual_share` of the median for that.
        """
        require_choice("target", target, get_args(InferenceTarget))
        if "statistic" in group_columns(by):
            raise DataError("by names 'statistic', as the table's own rows do. Rename that column.")
        if line is not None and relative_line is not None:
            raise DataError("Pass line or relative_line, not both.")
        has_line = line is not None or relative_line is not None
        if statistics is None:
            statistics = [name for name in usual if has_line or usual_share or name not in POVERTY]
        names = _names(statistics)
        if not (poverty := [name for name in names if name in POVERTY]):
            idle = {"line": line, "relative_line": relative_line, "counted": counted}
            if given := [option for option, value in idle.items() if value is not None]:
                raise DataError(
                    f"{given[0]} applies to {listing(POVERTY)}, and none is measured. Name one in "
                    "statistics, and give it a line or a relative_line."
                )
        elif not has_line and (relative_line := usual_share) is None:
            raise DataError(f"{poverty[0]} needs a poverty line. Pass line= or relative_line=.")
        relative = relative_line is not None
        if group_columns(line_by) and not relative:
            raise DataError("line_by says whose median a relative_line is a share of. Pass one.")
        floor = -np.inf if poverty == ["share_below"] else 0  # a shortfall is a share of the line
        lines = _lines(relative_line if relative else line, relative, floor)
        measured = {}
        for name in names:
            if name not in POVERTY:
                measured[name] = read_statistic(name)
            for place, suffix in enumerate(lines if name in POVERTY else ()):
                measured[name + suffix] = Statistic("poverty", (POVERTY.index(name), place))
        return cls(
            tuple(group_columns(by)),
            read_against(against, group_columns(by)),
            measured,
            tuple(lines.values()),
            relative,
            tuple(group_columns(line_by)),
            persons,
            counted,
            subpopulation,
            require_number("alpha", alpha, 0, 1),
            target,
            require_count("draws", draws, LEAST_DRAWS),
        )


def read_statistic(name: str) -> Statistic:
    """A statistic that needs no line, from its name.

    >>> read_statistic("top0.1")
    Statistic(kind='top', arguments=(0.001,))
    """
    if name in ("mean", "sd", "gini", "theil", "mld"):
        return Statistic(name)
    if found := re.fullmatch(f"atkinson{NUMBER}?", name):
        aversion = require_number(f"The aversion in {name}", float(found[1] or 1), 0, 20)
        return Statistic("atkinson", (aversion,))
    forms = {"quantile": "p#", "ratio": "p#/p#", "top": "top#", "bottom": "bottom#"}
    for kind, form in forms.items():
        if found := re.fullmatch(form.replace("#", NUMBER), name):
            subject = f"The percentage in {name}"
            percents = (require_number(subject, float(each), 0, 100) for each in found.groups())
            return Statistic(kind, tuple(percent / 100 for percent in percents))
    raise DataError(f"statistics has no {name!r}. {suggest(name, KNOWN)}")


def _is_list(value: object) -> bool:
    return isinstance(value, list | tuple | range) or np.ndim(value) == 1  # type: ignore[arg-type]


def _names(statistics: Any) -> list[str]:
    names = list(statistics) if _is_list(statistics) else [statistics]
    if not names or not all(isinstance(name, str) for name in names):
        raise DataError(f'statistics must be names, such as ["gini", "p25"], not {statistics!r}.')
    whole = (each for name in names for each in (LORENZ if name == "lorenz" else [name]))
    return list(dict.fromkeys(whole))


def _lines(given: Any, relative: bool, floor: float) -> dict[str, float | str]:
    """Each line, by what its statistics' names end in: nothing, unless lines are listed."""
    option, lines = "relative_line" if relative else "line", dict[str, float | str]()
    if given is None:
        return lines
    for line in given if _is_list(given) else [given]:
        if relative:
            line = require_number(option, line, 0, 2)
            label = f"{100 * line:g}%"
        elif isinstance(line, str):
            label = line
        else:
            line = require_number(option, line, floor)
            label = f"{line:.12g}"
        lines[f"[{label}]" if _is_list(given) else ""] = line
    if not lines:
        raise DataError(f"{option} is an empty list. Give a line, or leave it out.")
    return lines
