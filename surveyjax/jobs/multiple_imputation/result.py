"""What `multiple_impute` returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from surveyjax.data.survey import KeptSurvey
from surveyjax.errors import DataError, suggest
from surveyjax.io.names import match_name
from surveyjax.io.origin import anchored
from surveyjax.jobs.multiple_imputation import analyses
from surveyjax.jobs.multiple_imputation.completed import Completed
from surveyjax.jobs.multiple_imputation.shifts import shift_scale
from surveyjax.jobs.multiple_imputation.tipping import Analysed, TippingPoint, tipping_point
from surveyjax.results.base import Result
from surveyjax.results.protocols import ImputedColumn
from surveyjax.validate import require_choice

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_PLOTTED = 6


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MultipleImputation(Result):
    """`m` completed tables. `params` are the imputed columns' pooled means and category shares."""

    m: int
    _completed: Completed
    _methods: pd.DataFrame
    _checks: pd.DataFrame
    _traces: dict[str, np.ndarray]
    _again: "partial[MultipleImputation] | None" = None  # the call that made it, less the data

    describe = analyses.describe
    inequality = analyses.inequality
    regress = analyses.regress
    analyse = analyses.analyse

    @property
    def datasets(self) -> Sequence[pd.DataFrame]:
        """The completed tables. Each is built afresh when it is taken."""
        return self._completed

    @property
    def methods(self) -> pd.DataFrame:
        """For each imputed column: its number of `holes`, `method`, `transform` and `bounds`."""
        return self._methods.copy()

    @property
    def diagnostics(self) -> pd.DataFrame:
        """For each imputed column, the largest `autocorrelation` and `drift` of its statistics."""
        return self._checks.copy()

    def long(self) -> pd.DataFrame:
        """All completed tables, stacked.

        Returns:
            Their rows under an index level `imputation`, which counts from 1.
        """
        stacked = pd.concat(dict(enumerate(self._completed, 1)), names=["imputation"])
        letters = self._completed.letters
        return anchored(stacked, {name: np.tile(letters[name], self.m) for name in letters})

    def tipping_point(
        self,
        column: str,
        shifts: Sequence[float],
        analysis: Callable[["MultipleImputation"], Analysed] | None = None,
        *,
        term: str | None = None,
        null: float = 0.0,
    ) -> TippingPoint:
        """Impute again under each shift of a column, and find where a conclusion changes.

        All runs have the same random numbers and sweeps, so only the shift moves the estimates.

        Args:
            column: An imputed column. Any shifts of other columns stay as they were.
            shifts: The values to try, as in `multiple_impute`'s `shift`; 0 is missing at random.
            analysis: Takes an imputation and returns a result, as does
                `lambda mi: mi.regress("y ~ x")`. By default it is the column's mean.
            term: The estimate to follow, if the analysis has several.
            null: The value that its interval excludes, or does not.

        Returns:
            The estimate under each shift, with the tipping `points()` and a `plot()`.
        """
        if (again := self._again) is None:
            raise DataError(
                "tipping_point imputes again, but a saved result does not keep the call that made "
                "it. Repeat that call of multiple_impute: its seed gives the same imputations."
                if self._completed.modelled
                else "tipping_point imputes again, and these imputations were made elsewhere. "
                "Impute the original table with multiple_impute."
            )
        if (own := match_name(column, imputed := list(self._completed.fillings))) is None:
            raise DataError(f"{column!r} was not imputed. {suggest(column, imputed)}")
        column = own
        if analysis is not None and not callable(analysis):
            raise DataError('analysis must be a function, such as lambda mi: mi.regress("y ~ x").')
        given, sweeps = again.keywords, {}
        others = {
            name: shift
            for name, shift in (given.get("shift") or {}).items()
            if match_name(name, [column]) is None
        }
        if all(given.get(name) is None for name in ("burn_in", "warmup", "spacing", "thin")):
            lengths = (trace.shape[1] for trace in self._traces.values())
            sweeps["burn_in"] = max(lengths, default=None)  # else each run would choose its own
        return tipping_point(
            lambda shift: again(self._completed.frame, shift=others | {column: shift}, **sweeps),
            column,
            shifts,
            analysis or (lambda mi: mi.describe(f"`{column}`")),
            term,
            null,
            shift_scale(*self._methods.loc[column, ["method", "transform"]]),
        )

    def plot(
        self,
        columns: str | Sequence[str] | None = None,
        *,
        kind: Literal["imputations", "estimates"] = "imputations",
    ) -> "Figure":
        """Observed beside imputed values, and the chains' statistics by sweep.

        Args:
            columns: By default, the six with the most missing cells.
            kind: `"estimates"` draws the pooled means and shares instead.

        Returns:
            A matplotlib figure.
        """
        from surveyjax.jobs.multiple_imputation.plots import plot_imputations

        require_choice("kind", kind, ("imputations", "estimates"))
        if kind == "estimates" and columns is not None:
            raise DataError('columns applies to kind="imputations" only.')
        drawn = list(self._completed.fillings)
        if kind == "estimates" or not drawn:
            return super().plot()
        if columns is None:
            columns = list(self._methods.loc[drawn, "holes"].nlargest(MOST_PLOTTED).index)
        panels = {}
        for name in [columns] if isinstance(columns, str) else columns:
            if name not in drawn:
                raise DataError(f"{name!r} was not imputed. {suggest(name, drawn)}")
            holes = self._completed.fillings[name].holes
            each = [self._completed.column(name, number) for number in range(self.m)]
            imputed = pd.concat([column.iloc[holes] for column in each])
            panels[name] = each[0].drop(holes).dropna(), imputed.dropna(), self._traces.get(name)
        return plot_imputations(panels)

    def _tables(self, alpha: float) -> dict[str, pd.DataFrame]:
        if self._methods.empty:
            return {}
        used = self._methods.loc[:, (self._methods != "").any()]
        caption = f"Pooled means and shares with {100 * (1 - alpha):g}% intervals"
        return {
            "Imputed columns": used.join(self._checks),
            caption: self.table(alpha).drop(columns="p"),
        }

    @property
    def _sampled(self) -> KeptSurvey:
        frame, codes = self._source_table()
        everyone = np.ones(len(frame), bool)
        return KeptSurvey(frame, everyone, codes, self._completed.design, "error", "data")

    def _source_table(self) -> tuple[pd.DataFrame, dict[str, list[Any]]]:
        return self._completed.frame, self._completed.codes

    def _imputed_columns(self, m: int) -> dict[str, ImputedColumn]:
        return {
            name: ImputedColumn(filling.holes, [self._completed.column(name, n) for n in range(m)])
            for name, filling in self._completed.fillings.items()
        }

    def _exports(self) -> dict[str, pd.DataFrame]:
        methods = self._methods.join(self._checks).rename_axis("column")
        return super()._exports() | {"imputations": self.long(), "methods": methods}
