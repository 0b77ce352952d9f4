"""The result of `probit`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

import samplers
from samplers.groups import usual_groups
from surveyjax.data.placing import on_index
from surveyjax.errors import DataError
from surveyjax.io.read import Data, as_frame
from surveyjax.io.read.frames import with_levels
from surveyjax.jobs.choice.effects import Encoder, FittedRows, average_effects, predictions
from surveyjax.log import Log, Report
from surveyjax.results.bayesian import BayesianResult, fields_of_draws
from surveyjax.results.estimates import critical_value, share_outside
from surveyjax.validate import require_choice

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_DRAWS = 4000  # for quantities that cost a pass over the rows at each draw
MOST_POINTWISE = 50_000_000  # log-likelihoods that `to_arviz` holds unasked: 400 MB


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ChoiceFit(BayesianResult):
    """A Bayesian fit whose table also shows the Monte Carlo error, as Stata's `bayesmh` does."""

    def table(self, alpha: float = 0.05) -> pd.DataFrame:
        return super().table(alpha).join(self.diagnostics[["mcse", "efficiency"]])


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ProbitFit(ChoiceFit):
    """A fitted probit.

    Attributes:
        loglik: The log-likelihood's maximum, or NaN under separation.
    """

    loglik: float
    _mle: pd.DataFrame
    _rows: FittedRows
    _outcome: np.ndarray | None = None  # of the fitted rows, if they are independent

    @property
    def _is_regression(self) -> bool:
        return True

    @property
    def mle(self) -> pd.DataFrame:
        """The maximum-likelihood fit, in columns `estimate` and `se`."""
        return self._mle.copy()

    def predict(self, data: Data | None = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """Each row's probability of a 1.

        Args:
            data: A DataFrame or a path; by default, the fitted rows.
            alpha: Intervals are at level 1 − `alpha`.

        Returns:
            The posterior `mean`, `sd`, `lower` and `upper`, empty in a row that lacks a regressor.
        """
        encoder = Encoder(self._rows, self._names)
        frame = (
            self._rows.survey.table
            if data is None
            else with_levels(as_frame(data, "data", missing=self._rows.survey.codes))
        )
        design, kept = (
            (encoder.design, self._rows.survey.kept) if data is None else encoder.encode(frame)
        )
        draws = self._thinned().reshape(-1, len(self._names))
        values = predictions(design, draws, share_outside(alpha, self._df))
        return on_index(values, kept, frame.index, ["mean", "sd", "lower", "upper"])

    def marginal_effects(self) -> ChoiceFit:
        """Each variable's effect on the probability, averaged over the fitted rows.

        It is a derivative for a continuous variable, through every term that holds it, and a
        change from the first level for a dummy or a category.

        Returns:
            The effects' posterior, with a term for each.
        """
        log, draws = Log.after(self._report), self._thinned()
        log.notes += self._report.notes
        encoder = Encoder(self._rows, self._names)
        effects = average_effects(encoder, draws.reshape(-1, len(self._names)), log)
        if not effects:
            raise DataError("The model has no variable whose effect could be computed.")
        stacked = np.column_stack(list(effects.values())).reshape(*draws.shape[:2], -1)
        diagnostics = samplers.diagnose(stacked, list(effects), groups=usual_groups(len(stacked)))
        facts = {
            "Data": dict(self._report.facts)["Data"],
            "Effects": "derivatives; for dummies and categories, changes from the first level",
        }
        title = f"Average marginal effects in the {self._report.title}"
        return ChoiceFit(
            nobs=self.nobs,
            _df=self._df,
            acceptance_rate=self.acceptance_rate,
            _report=Report.of(title, facts, log),
            **fields_of_draws(tuple(effects), stacked, diagnostics),
        )

    def to_arviz(self, *, log_likelihood: bool | None = None) -> Any:
        """The draws as ArviZ's data, with each row's log-likelihood for `arviz.loo`.

        Args:
            log_likelihood: Whether to include those. By default they are left out if they would
                take over 400 MB, or if the fit has a design.

        Returns:
            The variable `params` along the dimension `term`, and the log-likelihoods `y`.
        """
        from scipy.special import log_ndtr

        require_choice("log_likelihood", log_likelihood, (None, True, False))
        if log_likelihood is None:
            fits = self._draws[..., 0].size * self.nobs <= MOST_POINTWISE
            log_likelihood = fits and self._outcome is not None
        if not log_likelihood:
            return self._in_arviz()
        if self._outcome is None:
            raise DataError(
                "This fit keeps no outcomes: it has a design, such as weights or clusters, under "
                "which leaving one row out is no fair test, or it was saved in format 1. Fit it "
                "again without them."
            )
        signed = Encoder(self._rows, self._names).design * np.where(self._outcome, 1, -1)[:, None]
        return self._in_arviz(log_likelihood={"y": log_ndtr(self._draws @ signed.T)})

    def plot(self, kind: Literal["estimates", "chains"] = "estimates") -> "Figure":
        """The posterior means and 95% intervals beside maximum likelihood's, or the `"chains"`.

        Returns:
            A matplotlib figure.
        """
        from surveyjax.results.plots import plot_coefficients

        require_choice("kind", kind, ("estimates", "chains"))
        if kind == "chains":
            return self.plot_chains()
        estimate, margin = self._mle["estimate"], critical_value(0.05, self._df) * self._mle["se"]
        mle = self._mle.assign(lower=estimate - margin, upper=estimate + margin)
        tables = {"posterior": self.table(), "maximum likelihood": mle}
        return plot_coefficients(tables, self._report.title)

    def _thinned(self) -> np.ndarray:
        chains, draws, _ = self._draws.shape
        return self._draws[:, :: min(-(-chains * draws // MOST_DRAWS), max(draws // 8, 1))]

    def _tables(self, alpha: float) -> dict[str, pd.DataFrame]:
        table, checks = self.table(alpha), ["mcse", "efficiency", "ess_bulk", "r_hat"]
        mle = self._mle.set_axis(["mle", "mle_se"], axis=1)
        caption = f"Posterior with {100 * (1 - alpha):g}% intervals, and maximum likelihood"
        return {caption: table.drop(columns=checks).join(mle), "Chains": table[checks]}

    def _exports(self) -> dict[str, pd.DataFrame]:
        return super()._exports() | {"mle": self.mle.rename_axis("term")}
