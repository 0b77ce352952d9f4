"""The table that `sj.inequality`, and every result's `inequality`, returns."""

import os
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from surveyjax.io.write.summary import NotedTable

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class BesidePandas:
    """A `plot` method, beside which pandas' own `plot.bar()` and `plot(y=...)` still work."""

    def __init__(self, method: Callable[..., "Figure"]) -> None:
        self.method = method

    def __get__(self, table: pd.DataFrame | None, owner: type) -> Any:
        method = self.method

        class Plots(pd.plotting.PlotAccessor):
            __doc__ = method.__doc__

            def __call__(self, *given: Any, **options: Any) -> Any:
                if options.keys() - {"statistics"}:
                    return super().__call__(*given, **options)
                return method(table, *given, **options)

        return method if table is None else Plots(table)


class InequalityTable(NotedTable):
    """A DataFrame of inequality and poverty, with a row for each group and statistic.

    It prints its notes, and it can be plotted and saved. Operations on it give plain DataFrames.

    Attributes:
        notes: The warnings, what the figures rest on, and the rows dropped.
        df: The intervals' degrees of freedom: one number, one for each row, or None for the normal.
        alpha: Intervals are at level 1 − `alpha`.
        against: The group from which the figures are differences, in words, or None.
        unseen: Each interval's allowances, below and above, for the tail that the sample missed.
    """

    _metadata: ClassVar[list[str]] = ["notes", "df", "alpha", "against", "unseen"]
    df: float | np.ndarray | None = None
    alpha: float = 0.05
    against: str | None = None
    unseen: np.ndarray | float = 0.0

    def __init__(
        self,
        _frame: pd.DataFrame,
        notes: Sequence[str] = (),
        df: float | np.ndarray | None = None,
        alpha: float = 0.05,
        against: str | None = None,
        unseen: np.ndarray | float = 0.0,
    ) -> None:
        super().__init__(_frame)
        self.notes, self.df, self.alpha, self.against = tuple(notes), df, alpha, against
        self.unseen = unseen

    @property
    def _frame(self) -> pd.DataFrame:
        return pd.DataFrame(self)

    @BesidePandas
    def plot(self, statistics: str | Sequence[str] | None = None) -> "Figure":
        """Each statistic by group, with its intervals, in a panel of its own.

        Args:
            statistics: Which of the table's to draw; by default all. `"lorenz"` is one panel, with
                a curve for each group.

        Returns:
            A matplotlib figure.
        """
        from surveyjax.results.inequality_plots import plot_inequality

        return plot_inequality(self._frame, statistics, self.alpha, self.against)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the table and its notes to one NetCDF file, which `surveyjax.load` opens.

        Args:
            path: The file, usually ending in `.nc`.
            overwrite: Replace an existing file.
        """
        from surveyjax.io.saved import save

        save(self, path, overwrite=overwrite)


class FiguresTable(NotedTable):
    """Figures taken from a table of inequality, with what their pooling must know of it."""

    _metadata: ClassVar[list[str]] = ["notes", "df", "is_share"]
    df: float = np.inf
    is_share: bool = False

    @classmethod
    def of(
        cls, frame: pd.DataFrame, notes: Sequence[str], df: float, is_share: bool = False
    ) -> "FiguresTable":
        table = cls(frame)
        table.notes, table.df, table.is_share = tuple(notes), df, is_share
        return table


def least_df(table: pd.DataFrame, usual: float = np.inf) -> float:
    """The fewest degrees of freedom among a table's rows, or the `usual` if it does not say."""
    df = table.df if isinstance(table, InequalityTable | FiguresTable) else usual
    return np.inf if df is None else float(np.min(df))
