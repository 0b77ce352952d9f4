"""From a job's options and its series to named parameters and the arrays of the model."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxmodels.income.process import CONSTANTS, YEARLY, PooledProcess, Process
from surveyjax.errors import DataError, listing
from surveyjax.jobs.income.moment_tables import MomentTable, Series
from surveyjax.validate import require_choice

LASTING = "var_fixed + var_initial"
ORDER = ("rho", "theta", "phi", "psi", *YEARLY, "var_fixed", "var_initial")
BOUNDS = {
    "rho": (0.01, 2.0),
    "theta": (-1.0, 1.0),
    "phi": (-np.inf, np.inf),
    "psi": (-np.inf, np.inf),
}
STARTS = {"rho": 0.8, "theta": 0.1, "phi": 0.5, "psi": 0.1}
# As shares of the variance of the observed series.
VARIANCE_STARTS = {"var_persistent": 0.1, "var_taste": 0.1, "var_initial": 0.1}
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

    def describe(self) -> str:
        parts = [
            "random walk" if self.random_walk else "AR(1)",
            "MA(1)" if self.moving_average else "white noise",
        ]
        words = " plus ".join(parts) + (", summed over each year" if self.aggregation else "")
        return words + (f"; without {listing(self.without)}" if self.without else "")


def specify(
    persistent: str = "ar1",
    transitory: str = "white-noise",
    by_year: bool | str | Sequence[str] = False,
    ties: Mapping[str, Any] | None = None,
    without: str | Sequence[str] = (),
    *,
    consumption: bool = False,
    aggregation: bool = False,
) -> ProcessSpecification:
    require_choice("persistent", persistent, ("ar1", "random-walk"))
    require_choice("transitory", transitory, ("white-noise", "ma1"))
    require_choice("time_aggregation", aggregation, (False, True))
    if aggregation and persistent != "random-walk":
        raise DataError('time_aggregation is derived for persistent="random-walk" only.')
    yearly = YEARLY if consumption else YEARLY[:2]
    without = _names("without", without, ("var_fixed", "var_initial", *yearly[2:]))
    yearly = tuple(name for name in yearly if name not in without)  # type: ignore[assignment]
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
        {name: list(map(_tie, _as_list(given))) for name, given in (ties or {}).items()},
        without,
    )


def _as_list(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple | set) else [given]


def _names(option: str, given: Any, known: Sequence[str]) -> tuple[str, ...]:
    for name in _as_list(given):
        require_choice(f"Each name in {option}", name, known)
    return tuple(name for name in known if name in _as_list(given))


def _tie(text: Any) -> Tie:
    if not isinstance(text, str) or not (found := TIE.fullmatch(text)):
        raise DataError(f'A tie is written "1979-1981" or "1986-1989=mean", not {text!r}.')
    return Tie(int(found[1]), int(found[2]), bool(found[3]))


class Parameters(NamedTuple):
    """The free parameters, and the model that maps them to a table's moments.

    `yearly[name][year]` holds the weights on the parameters that give a variance in a wave.
    """

    names: tuple[str, ...]
    start: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    pooled: PooledProcess
    calendar: np.ndarray
    yearly: dict[str, dict[int, np.ndarray]]


def parameterise(spec: ProcessSpecification, table: MomentTable) -> Parameters:
    income = [series for series in table.series if series.kind != "dc"]
    spending = [series for series in table.series if series.kind == "dc"]
    seen = _years(table.series)
    entries = np.array(table.entries or seen[:1])
    calendar = np.arange(min(entries.min(), seen[0]) - 1, seen[-1] + 1)
    waves = {
        # The first wave's shock cannot be told from the initial variance.
        "var_persistent": seen[1:] or seen,
        "var_transitory": _years(income),
        "var_taste": sorted(series.year for series in spending),
        "var_measurement": _years(spending),
    }
    constants = _free_constants(spec, table.kinds)
    names: list[str] = []
    shares: dict[str, dict[int, dict[str, float]]] = {}
    for name in ORDER:
        if name in constants:
            names.append(constants[name])
        elif waves.get(name) and name not in spec.without:
            shares[name] = _yearly_shares(name, waves[name], spec, table)
            names += sorted({label for year in shares[name].values() for label in year})

    picks = np.array([[constants.get(name) == label for label in names] for name in CONSTANTS])
    defaults = np.array([name == "rho" and spec.random_walk for name in CONSTANTS])
    ties = np.zeros((len(YEARLY), len(calendar), len(names)))
    yearly = {}
    for name, by_wave in shares.items():
        rows = np.array([[share.get(label, 0.0) for label in names] for share in by_wave.values()])
        # Years between waves go with the next wave, and those outside with the nearest.
        ties[YEARLY.index(name)] = rows[
            np.searchsorted(waves[name], calendar).clip(max=len(rows) - 1)
        ]
        yearly[name] = dict(zip(by_wave, rows, strict=True))

    kinds, years, spans = map(np.array, zip(*table.series, strict=True))
    now, before = (1.0 * (calendar == dates[:, None]) for dates in (years, years - spans))
    is_income = (kinds != "dc")[:, None]
    arrays = (
        1.0 * defaults,
        1.0 * picks,
        ties,
        now * is_income,
        before * is_income * (kinds != "y")[:, None],
        1.0 * spans * (kinds == "qy"),
        (now - before) * ~is_income if spending else None,
        entries - calendar[0],
        spec.aggregation or None,
    )
    stems = [name.partition("[")[0] for name in names]
    lower, upper = np.array([BOUNDS.get(stem, (0.0, np.inf)) for stem in stems]).T
    pooled = PooledProcess._make([Process._make(arrays), table.first, table.second, table.shares])
    return Parameters(tuple(names), _starts(stems, table), lower, upper, pooled, calendar, yearly)


def _years(series: Sequence[Series]) -> list[int]:
    return sorted({year for one in series for year in (one.year - one.span, one.year)})


def _free_constants(spec: ProcessSpecification, kinds: set[str]) -> dict[str, str]:
    """The constants that these series depend on, each with the name it is reported under."""
    free = {
        "rho": not spec.random_walk,
        "theta": spec.moving_average,
        "phi": spec.consumption,
        "psi": spec.consumption,
        "var_fixed": bool(kinds & {"y", "qy"}),
        "var_initial": "y" in kinds or ("dy" in kinds and not spec.random_walk),
    }
    names = {name: name for name in CONSTANTS if free[name] and name not in spec.without}
    if spec.random_walk and {"var_fixed", "var_initial"} <= set(names):
        names["var_fixed"] = LASTING
        del names["var_initial"]
    return names


def _yearly_shares(
    name: str, waves: list[int], spec: ProcessSpecification, table: MomentTable
) -> dict[int, dict[str, float]]:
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


def _starts(stems: list[str], table: MomentTable) -> np.ndarray:
    squares = table.first == table.second
    variances = table.moments.means[squares]
    is_income = np.array([table.series[k].kind != "dc" for k in table.first[squares]], dtype=bool)
    parts = [variances[is_income], variances[~is_income]][: 1 + ("dc" in table.kinds)]
    if not all(part.size and (part > 0).all() for part in parts):
        raise DataError(
            "Each series needs a positive variance among the moments, that is, a mean square "
            "above zero. Check that the variables change from one wave to the next."
        )
    income, spending = parts[0].mean(), parts[-1].mean()
    units = {"var_taste": spending, "var_measurement": spending, "rho": 1.0, "theta": 1.0}
    units |= dict.fromkeys(("phi", "psi"), (spending / income) ** 0.5)
    shares = STARTS | VARIANCE_STARTS
    return np.array([shares.get(stem, 0.3) * units.get(stem, income) for stem in stems])
