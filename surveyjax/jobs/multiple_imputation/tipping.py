"""How far from missing at random the values could be before a conclusion changed."""

import copy
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar

import numpy as np
import pandas as pd

from surveyjax.errors import DataError, listing, suggest
from surveyjax.io.names import listed, match_name
from surveyjax.log import Log, Report
from surveyjax.results.base import Result
from surveyjax.results.estimates import term_name
from surveyjax.results.implicate_reports import Numbered, for_each, merged_log
from surveyjax.results.inequality import with_estimates
from surveyjax.results.inequality_table import InequalityTable
from surveyjax.validate import require_number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Arguments = ParamSpec("Arguments")
Fit = TypeVar("Fit", bound=Result)
Analysed = Result | InequalityTable


def repeatable(job: Callable[Arguments, Fit]) -> Callable[Arguments, Fit]:
    """Have the result keep, as `_again`, the same call without its data and checkpoint."""

    @functools.wraps(job)
    def run(*positional: Arguments.args, **keywords: Arguments.kwargs) -> Fit:
        fit: Any = job(*positional, **keywords)
        kept = {
            name: _kept(x) for name, x in keywords.items() if name not in ("data", "checkpoint")
        }
        return replace(fit, _again=functools.partial(run, **kept))

    return run


def _kept(option: Any) -> Any:
    """A copy that is safe from the user's later edits."""
    if isinstance(option, Mapping):
        return {name: _kept(value) for name, value in option.items()}
    return copy.copy(option) if isinstance(option, list | set | np.ndarray) else option


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TippingPoint(Result):
    """One estimate under each of several shifts, which name its terms.

    Attributes:
        column: The column whose imputed values were shifted.
        term: The estimate's name in the analysis.
        null: The value that the intervals are compared with.
        shifts: In increasing order.
        fits: The whole analysis under each.
    """

    column: str
    term: str
    null: float
    shifts: tuple[float, ...]
    fits: tuple[Analysed, ...]

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The analysis' own interval under each shift.

        Args:
            alpha: Intervals are at level 1 − `alpha`.

        Returns:
            A row for each shift, with the columns `lower` and `upper`.
        """
        rows = [_table(fit, alpha).loc[self.term, ["lower", "upper"]] for fit in self.fits]
        return pd.DataFrame(np.array(rows, float), self._names, ["lower", "upper"])

    def table(self, alpha: float = 0.05) -> pd.DataFrame:
        """The summary's main table, as numbers.

        Args:
            alpha: Intervals are at level 1 − `alpha`.

        Returns:
            A row for each `shift`, with `estimate`, `se`, `lower` and `upper`, and whether the
            interval `excludes_null`.
        """
        table = pd.concat([self.params, self.bse, self.conf_int(alpha)], axis=1)
        table.insert(0, "shift", self.shifts)
        return table.assign(
            excludes_null=(table["lower"] > self.null) | (table["upper"] < self.null)
        )

    def points(self, alpha: float = 0.05) -> pd.Series:
        """The tipping points: the shifts at which an end of the interval crosses `null`.

        Args:
            alpha: Intervals are at level 1 − `alpha`.

        Returns:
            The shifts, interpolated linearly, by the end that crosses and nearest to zero first.
            It is empty if the conclusion is the same over all the shifts that were tried.
        """
        shifts, found = np.array(self.shifts), []
        for end, gaps in (self.conf_int(alpha) - self.null).items():
            before, after = gaps.to_numpy()[:-1], gaps.to_numpy()[1:]
            at = ((before > 0) != (after > 0)) & np.isfinite(before + after)
            steps = np.diff(shifts)[at] * before[at] / (before - after)[at]
            found += [(end, shift) for shift in shifts[:-1][at] + steps]
        found.sort(key=lambda point: abs(point[1]))
        ends = pd.Index([end for end, _ in found], name="end")
        return pd.Series([shift for _, shift in found], ends, float, "shift")

    def plot(self) -> "Figure":
        """The estimate and its 95% interval against the shift, with the tipping points marked.

        Returns:
            A matplotlib figure.
        """
        from surveyjax.jobs.multiple_imputation.plots import plot_tipping

        return plot_tipping(self.table(), self.points(), self.null, self.column, self.term)

    def _tables(self, alpha: float) -> dict[str, pd.DataFrame]:
        points = [f"{shift:.3g}" for shift in self.points(alpha)]
        verdict = f"at a shift of about {listing(points)}" if points else "at none of these shifts"
        caption = f"The {100 * (1 - alpha):g}% interval has an end at {self.null:g} {verdict}"
        return {caption: self.table(alpha).drop(columns="shift")}


def tipping_point(
    again: Callable[[float], Any],
    column: str,
    shifts: Sequence[float],
    analysis: Callable[[Any], Analysed],
    term: str | None,
    null: float,
    scale: str,
) -> TippingPoint:
    """`again` gives the imputation under a shift, which `scale` words."""
    grid = sorted({float(require_number("shifts", shift)) for shift in listed(shifts)})
    if len(grid) < 2:
        raise DataError("shifts needs at least two different numbers, such as [-0.4, -0.2, 0].")
    null, labels = require_number("null", null), Numbered("shift", [f"{x:.10g}" for x in grid])

    def run(place: int) -> tuple[Analysed, str]:
        if not isinstance(fit := analysis(again(grid[place])), Result | InequalityTable):
            raise DataError(
                f"analysis must return a result, such as that of mi.describe, mi.inequality, "
                f"mi.regress or mi.analyse, not a {type(fit).__name__}."
            )
        return fit, _chosen(term, list(_table(fit).index))

    fits, (chosen, *others) = zip(*for_each(labels, run), strict=True)
    if set(others) != {chosen}:
        raise DataError("The analysis has other terms under some shifts. Name one with term=.")
    rows = [_table(fit).loc[chosen] for fit in fits]
    variances = np.array([row["se" if "se" in row else "sd"] for row in rows], float) ** 2
    log = merged_log(list(map(_report, fits)), labels, Log())
    facts = {
        "Imputations": f"made again with each shift of {column!r}, from the same random numbers",
        "Shifts": scale,
    }
    return TippingPoint(
        nobs=min(getattr(fit, "nobs", 0) for fit in fits),
        column=column,
        term=chosen,
        null=null,
        shifts=tuple(grid),
        fits=fits,
        _names=tuple(f"shift {label}" for label in labels),
        _estimates=np.array([row["estimate"] for row in rows], float),
        _covariance=np.where(np.eye(len(grid)), variances, np.nan),
        _report=Report.of(f"Sensitivity of {chosen} to values not missing at random", facts, log),
    )


def _table(fit: Analysed, alpha: float = 0.05) -> pd.DataFrame:
    """Estimates and intervals by the terms' names."""
    if isinstance(fit, Result):
        return fit.table(alpha)
    level = InequalityTable(fit, (), fit.df, alpha, fit.against, fit.unseen)
    table = pd.DataFrame(with_estimates(level, fit["estimate"], fit["se"], fit.df))
    return table.set_axis(list(map(term_name, table.index)))


def _report(fit: Analysed) -> Report:
    return fit._report if isinstance(fit, Result) else Report("", (), (), tuple(fit.notes), ())


def _chosen(term: str | None, names: list[str]) -> str:
    if term is None:
        if len(slopes := [name for name in names if name != "Intercept"] or names) > 1:
            raise DataError(f"The analysis estimates {listing(slopes)}. Name one with term=.")
        return slopes[0]
    if (own := match_name(term, names)) is None:
        raise DataError(f"The analysis has no term {term!r}. {suggest(term, names)}")
    return own
