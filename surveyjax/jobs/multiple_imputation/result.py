"""What `multiple_impute` returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from estimators.design import SurveyDesign
from estimators.pooling import Rubin
from surveyjax.data.design import Design, DesignArgument, DesignColumn
from surveyjax.data.equations import split_at_tilde
from surveyjax.data.formulas import Nonpositive
from surveyjax.data.sampling_units import warn_of_few_effective
from surveyjax.data.survey import KeptSurvey, Survey
from surveyjax.errors import DataError, suggest
from surveyjax.io.origin import anchored
from surveyjax.jobs.multiple_imputation.columns import Column
from surveyjax.jobs.multiple_imputation.completed import Completed
from surveyjax.jobs.multiple_imputation.regression import regress_each
from surveyjax.log import Log, Silent
from surveyjax.options import Errors, is_robust
from surveyjax.results.base import Result
from surveyjax.results.pooling import Pooled, pooled_fields, read_fit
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

    def regress(
        self,
        formula: str,
        *,
        design: DesignArgument = None,
        weights: DesignColumn = None,
        cluster: DesignColumn = None,
        subpopulation: str | None = None,
        errors: Errors | None = None,
        nonpositive: Nonpositive = "error",
    ) -> Pooled:
        """Least squares on each completed table, pooled by Rubin's rules.

        Args:
            formula: Such as `"log(wage) ~ educ + C(region)"`.
            design, weights, cluster: By default those given to `multiple_impute`; False for none.
            subpopulation: A condition on the rows to fit, such as `"age >= 65"`. If it holds an
                imputed column, each table has its own rows.
            errors: `"classical"`, or `"robust"`, which is the default under a design.
                `"model"` and `"sandwich"` mean the same.
            nonpositive: `"error"` or `"drop"`, for rows where a logarithm is undefined.

        Returns:
            The pooled coefficients, with the fractions of missing information.
        """
        design = self._completed.design.overridden(design, weights, cluster)
        robust = is_robust(errors, design.is_complex)
        if design.is_complex and not robust:
            raise DataError('With a design, such as weights or clusters, errors must be "robust".')
        log = Log.after(self._report)
        fits = regress_each(
            self._completed,
            formula,
            design=design,
            subpopulation=subpopulation,
            robust=robust,
            nonpositive=nonpositive,
            log=log,
        )
        facts = {
            "Data": design.describe(fits[0].nobs, refitted=True),
            "Errors": "robust" if robust else "classical",
        }
        title = f"Pooled regression of {str(split_at_tilde(formula)[0]).strip()}"
        return Pooled(**pooled_fields(fits, title, facts, log))

    def analyse(
        self, function: Callable[[pd.DataFrame], Any], *, df: float | None = None
    ) -> Pooled:
        """Call `function` on each completed table, and pool what it returns as `pool` does.

        Args:
            function: Takes a DataFrame, and returns anything that `pool` accepts.
            df: The complete-data degrees of freedom; by default, those that the fits report.

        Returns:
            The estimates, pooled by Rubin's rules.
        """
        if not callable(function):
            raise DataError("analyse needs a function that takes a DataFrame and returns a fit.")
        fits = [
            read_fit(function(table), f"The function's value for imputation {number}")
            for number, table in enumerate(map(self._completed.without_codes, range(self.m)), 1)
        ]
        title, log = "Analysis pooled by Rubin's rules", Log.after(self._report)
        return Pooled(**pooled_fields(fits, title, {}, log, df=df))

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
        if kind == "estimates" or not self._traces:
            return super().plot()
        if columns is None:
            columns = list(
                self._methods.loc[list(self._traces), "holes"].nlargest(MOST_PLOTTED).index
            )
        panels = {}
        for name in [columns] if isinstance(columns, str) else columns:
            if name not in self._traces:
                raise DataError(f"{name!r} was not imputed. {suggest(name, self._traces)}")
            holes = self._completed.fillings[name].holes
            each = [self._completed.column(name, number) for number in range(self.m)]
            imputed = pd.concat([column.iloc[holes] for column in each])
            panels[name] = each[0].drop(holes).dropna(), imputed, self._traces[name]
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


def pooled_rows(survey: Survey, columns: Design) -> tuple[Survey, SurveyDesign]:
    """The rows in the pooled means, and their design. The others are imputed all the same."""
    pooled = Survey(survey.frame, "data", Silent(), survey.codes, columns)
    pooled.drop_by_design()
    for reason, rows in pooled.log.dropped.items():
        survey.log.note(f"{rows:,} rows are imputed, but not in the pooled means ({reason}).")
    if (name := columns.weights) is not None:
        survey.screen_for_codes([name])
        warn_of_few_effective(pooled.weights(), f"data: the weight {name!r}", survey.log)
    if not columns.is_plain:
        pooled.log = survey.log
    return pooled, pooled.design()


def pooled_means(
    completed: Completed, columns: list[Column], survey: Survey, sampling: SurveyDesign
) -> dict[str, Any]:
    """The estimates of a `MultipleImputation`, under the survey's design."""
    weights = sampling.weights
    columns = [column for column in columns if column.method != "constant"]
    names, blocks, domains = [], [], [np.zeros((len(completed.frame), 0))]
    for column in columns:
        names += column.labels
        blocks.append(column.values if column.levels else survey.numbers(column.name))
        domains += [column.applies[:, None]] * len(column.labels)
    shares = np.hstack(domains)[survey.kept] * weights[:, None]  # none for rows with .a to .z
    shares /= shares.sum(axis=0)

    estimates, covariances = [], []
    for imputation in range(len(completed)):
        parts = [np.zeros((len(completed.frame), 0))]
        for column, block in zip(columns, blocks, strict=True):
            holes, drawn = completed.fillings[column.name]
            values = block.copy()
            values[holes] = (
                block[drawn[imputation]] if drawn.dtype.kind == "i" else drawn[imputation]
            )
            parts.append(column.encode(values) if column.levels else values[:, None])
        table = np.where(shares > 0, np.hstack(parts)[survey.kept], 0.0)
        estimates.append((shares * table).sum(axis=0))
        influence = (table - estimates[-1]) * shares
        covariances.append(sampling.covariance(influence, fitted=1) if names else np.zeros((0, 0)))
    rubin = Rubin.of(np.array(estimates), np.array(covariances))
    return {
        "_names": tuple(names),
        "_estimates": rubin.estimate,
        "_covariance": rubin.total,
        "_df": rubin.degrees_of_freedom(sampling.df or sampling.units - 1),
    }
