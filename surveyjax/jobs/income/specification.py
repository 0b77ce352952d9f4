"""From a job's options and its series to the model's named parameters."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Literal, NamedTuple, get_args

import numpy as np

from estimators.income.moment_table import MomentTable
from estimators.income.parameters import ProcessParameters, Shares, mean_squares, waves_of_shocks
from jaxmodels.income.process import CONSTANTS, PASS_THROUGH, YEARLY
from surveyjax.errors import DataError, listing
from surveyjax.io.names import listed
from surveyjax.validate import require_choice, require_count

Persistent = Literal["ar1", "random-walk"]
Transitory = Literal["white-noise", "ma1"]
Names = str | Sequence[str]
Ties = Mapping[str, Names]
Breaks = int | Sequence[int] | Mapping[str, int | Sequence[int]]
LASTING = "var_fixed + var_initial"
TIE = re.compile(r"\s*(\d+)\s*[-–]\s*(\d+)\s*(=\s*mean\s*)?")


class Tie(NamedTuple):
    """Years that share a variance, or that take the mean of the variance's free values."""

    first: int
    last: int
    to_mean: bool = False


@dataclass(frozen=True)
class ProcessSpecification:
    """The checked options that say what the model is."""

    random_walk: bool
    moving_average: bool
    consumption: bool
    aggregation: bool
    by_year: tuple[str, ...]
    ties: dict[str, list[Tie]]
    without: tuple[str, ...]
    breaks: dict[str, list[int]]

    def describe(self) -> str:
        parts = [
            "random walk" if self.random_walk else "AR(1)",
            "MA(1)" if self.moving_average else "white noise",
        ]
        words = " plus ".join(parts) + (", summed over each year" if self.aggregation else "")
        for name, years in self.breaks.items():
            words += f"; {name} changes in {listing(years)}"
        return words + (f"; without {listing(self.without)}" if self.without else "")


def specify(
    persistent: Persistent = "ar1",
    transitory: Transitory = "white-noise",
    by_year: bool | Names = False,
    ties: Ties | None = None,
    without: Names = (),
    *,
    consumption: bool = False,
    aggregation: bool = False,
    breaks: Breaks | None = None,
) -> ProcessSpecification:
    require_choice("persistent", persistent, get_args(Persistent))
    require_choice("transitory", transitory, get_args(Transitory))
    require_choice("time_aggregation", aggregation, (False, True))
    if aggregation and persistent != "random-walk":
        raise DataError('time_aggregation is derived for persistent="random-walk" only.')
    yearly: Sequence[str] = YEARLY if consumption else YEARLY[:2]
    without = _names("without", without, ("var_fixed", "var_initial", *yearly[2:]))
    yearly = [name for name in yearly if name not in without]
    if isinstance(by_year, bool):
        by_year = [name for name in yearly if by_year and name != "var_taste"]
    by_year = _names("by_year", by_year, yearly)
    if not isinstance(ties, Mapping | None):
        raise DataError('ties must map variances to years, as {"var_persistent": ["1979-1981"]}.')
    if strays := [name for name in ties or {} if name not in by_year]:
        raise DataError(f"ties names {listing(strays)}, which by_year does not let vary.")
    return ProcessSpecification(
        persistent == "random-walk",
        transitory == "ma1",
        consumption,
        bool(aggregation),
        by_year,
        {name: list(map(_tie, listed(given))) for name, given in (ties or {}).items()},
        without,
        _breaks(breaks),
    )


def _breaks(breaks: Breaks | None) -> dict[str, list[int]]:
    if breaks is None:
        return {}
    by_name = breaks if isinstance(breaks, Mapping) else dict.fromkeys(PASS_THROUGH, breaks)
    years = {}
    for name in _names("breaks", list(by_name), PASS_THROUGH):
        given: Any = by_name[name]
        each = given if np.iterable(given) and not isinstance(given, str) else [given]
        years[name] = sorted({require_count("Each year in breaks", year, 0) for year in each})
    return {name: own for name, own in years.items() if own}


def _names(option: str, given: Names, known: Sequence[str]) -> tuple[str, ...]:
    for name in listed(given):
        require_choice(f"Each name in {option}", name, known)
    return tuple(name for name in known if name in listed(given))


def _tie(text: object) -> Tie:
    if not isinstance(text, str) or not (parts := TIE.fullmatch(text)):
        raise DataError(f'A tie is written "1979-1981" or "1986-1989=mean", not {text!r}.')
    return Tie(int(parts[1]), int(parts[2]), bool(parts[3]))


def parameterise(spec: ProcessSpecification, table: MomentTable) -> ProcessParameters:
    """The parameters of the model that bear on a table's moments."""
    shares = {
        name: _yearly_shares(name, waves, spec, table)
        for name, waves in waves_of_shocks(table).items()
        if waves and name not in spec.without
    }
    waves = waves_of_shocks(table)["var_taste"]
    shares |= {name: _period_shares(name, years, waves) for name, years in spec.breaks.items()}
    if not all(squares.size and (squares > 0).all() for squares in mean_squares(table)):
        raise DataError(
            "Each series needs a positive variance among the moments, that is, a mean square "
            "above zero. Check that the variables change from one wave to the next."
        )
    return ProcessParameters.of(table, _free_constants(spec, table.kinds), shares, spec.aggregation)


def _free_constants(spec: ProcessSpecification, kinds: set[str]) -> dict[str, str]:
    """The constants that these series depend on, each with the name it is reported under."""
    free = {
        "rho": not spec.random_walk,
        "theta": spec.moving_average,
        "phi": spec.consumption and "phi" not in spec.breaks,
        "psi": spec.consumption and "psi" not in spec.breaks,
        "var_fixed": bool(kinds & {"y", "qy"}),
        "var_initial": "y" in kinds or ("dy" in kinds and not spec.random_walk),
    }
    names = {name: name for name in CONSTANTS if free[name] and name not in spec.without}
    if spec.random_walk and {"var_fixed", "var_initial"} <= set(names):
        names["var_fixed"] = LASTING
        del names["var_initial"]
    return names


def _period_shares(name: str, breaks: list[int], waves: list[int]) -> Shares:
    """For each of the waves in which a change of consumption ends, its period's φ or ψ."""
    shares: Shares = {}
    for first, end in pairwise([-np.inf, *breaks, np.inf]):
        if not (own := [year for year in waves if first <= year < end]):
            raise DataError(
                f"With breaks in {listing(breaks)}, a period of {name} has no change of "
                f"consumption. Those end in {listing(waves, most=40)}. Move or drop a break."
            )
        label = f"{name}[{own[0]}-{own[-1]}]" if own[1:] else f"{name}[{own[0]}]"
        shares |= {year: {label: 1.0} for year in own}
    return shares


def _yearly_shares(
    name: str, waves: list[int], spec: ProcessSpecification, table: MomentTable
) -> Shares:
    """For each wave, the parameters whose weighted sum is the variance."""
    if name not in spec.by_year:
        return {year: {name: 1.0} for year in waves}
    groups, averaged = [[year] for year in waves], set[int]()
    for tie in spec.ties[name] if name in spec.ties else _needed_ties(name, waves, table):
        inside = {year for year in waves if tie.first <= year <= tie.last}
        if not inside:
            raise DataError(
                f"The tie {tie.first}-{tie.last} holds no year of {name}, whose years run from "
                f"{waves[0]} to {waves[-1]}."
            )
        merged = sorted(year for group in groups if inside & set(group) for year in group)
        groups = [group for group in groups if not inside & set(group)] + [merged]
        averaged |= inside if tie.to_mean else set()
    labels = {
        year: f"{name}[{group[0]}-{group[-1]}]" if group[1:] else f"{name}[{year}]"
        for group in groups
        if not averaged & set(group)
        for year in group
    }
    if not labels:
        raise DataError(f"The ties leave no free year of {name} to take the mean of.")
    mean = dict.fromkeys(labels.values(), 1 / len(set(labels.values())))
    return {year: {labels[year]: 1.0} if year in labels else mean for year in waves}


def _needed_ties(name: str, waves: list[int], table: MomentTable) -> list[Tie]:
    """At the end of a run of changes, a passing shock cannot be told from a lasting one."""
    if name == "var_transitory" and "y" in table.kinds:
        return [Tie(waves[-2:][0], waves[-1])]
    kinds = {"var_transitory": ("dy", "qy"), "var_measurement": ("dc",)}.get(name, ())
    spans = [Tie(one.year - one.span, one.year) for one in table.series if one.kind in kinds]
    firsts, lasts = {span.first for span in spans}, {span.last for span in spans}
    return [span for span in spans if span.first not in lasts or span.last not in firsts]
