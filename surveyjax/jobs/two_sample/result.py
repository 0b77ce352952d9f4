"""What `two_sample` returns."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from estimators.design import df_unless_plain
from estimators.two_sample.inversion import invert_proxies
from estimators.two_sample.moments import SeriesMoments
from estimators.two_sample.surveys import Surveys
from surveyjax.data.groups import By
from surveyjax.data.survey import KeptSurvey
from surveyjax.errors import DataError
from surveyjax.io.write.summary import noted
from surveyjax.jobs.two_sample.fieller import fieller_table, why_no_fieller
from surveyjax.jobs.two_sample.moments import PREMISES, moments_table
from surveyjax.jobs.two_sample.second_stage import Coefficients
from surveyjax.jobs.two_sample.wording import FIT_FOR, TITLES, describe_attenuation
from surveyjax.log import WEAK_F, Log
from surveyjax.results import footers
from surveyjax.results.base import Regression, critical_value


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TwoSampleRegression(Regression):
    """A regression across two surveys: its coefficients, its checks and the imputed outcome.

    Attributes:
        method: The estimator's name, as given to `two_sample`.
        outcome: The outcome's term, such as `"log(ndur)"`.
    """

    method: str
    outcome: str
    _arrays: Surveys
    _coefficients: Coefficients
    _order: np.ndarray  # row j of `_imputed` and `_arrays` is the recipient's kept row `_order[j]`
    _regressors: np.ndarray
    _recipient: KeptSurvey
    _imputed: np.ndarray | None
    _strength: dict[str, float]
    _by_group: pd.DataFrame
    _exclusion: pd.DataFrame
    _demand: dict[str, pd.DataFrame]

    @property
    def regressors(self) -> tuple[str, ...]:
        """The terms whose slopes were wanted.

        Returns:
            The names in `params` that are not controls.
        """
        return self._coefficients.regressors

    @property
    def imputed(self) -> pd.DataFrame:
        """The method's imputed outcome.

        Returns:
            The column `imputed`, on the recipient's index and empty in rows that were dropped.
            Its `notes` say what it is fit for, and repeat the fit's warnings.
        """
        if self.method not in FIT_FOR:
            raise DataError(
                f'method="{self.method}" estimates the coefficients without imputing the outcome. '
                'For a series, use method="rrp" or "bpp".'
            )
        assert self._imputed is not None
        index = self._recipient.table.index.copy()
        table = pd.DataFrame({"imputed": self._placed(self._imputed)}, index)
        notes = [f"{self.outcome} by {TITLES[self.method]}.", FIT_FOR[self.method]]
        return noted(table, [*notes, *Log.after(self._report).footnotes])

    @property
    def first_stage(self) -> pd.Series:
        """How strong the proxies and any instruments are.

        Returns:
            The proxies' partial `r_squared` and robust `f`, and the F of each set of instruments.
            With `by`, these are the mean R² and the least F.
        """
        return pd.Series(self._strength)

    @property
    def first_stage_by_group(self) -> pd.DataFrame:
        """How strong the proxies are in each group of `by`.

        Returns:
            By group, `r_squared`, `f`, and the numbers of `donors` and `recipients`.
        """
        return self._by_group.copy()

    @property
    def exclusion(self) -> pd.DataFrame:
        """The tests of overidentifying restrictions that this fit allows.

        Returns:
            By test, `chi2`, `df` and `p`. There may be no rows.
        """
        return self._exclusion.copy()

    @property
    def demand(self) -> pd.DataFrame:
        """The demand equation of `method="bpp"`.

        Returns:
            The `estimate` and its robust `se` by term, and by group if there are groups.
        """
        if not self._demand:
            raise DataError(f'Only method="bpp" has a demand equation, not "{self.method}".')
        return self._demand[""].copy() if "" in self._demand else pd.concat(self._demand)

    def fieller(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence sets for the regressors' slopes that hold however weak the proxies are.

        With several proxies a set is Anderson and Rubin's, and is empty if they disagree.

        Args:
            alpha: One less the level of confidence.

        Returns:
            A row for each regressor. `lower` and `upper` bound the set, and may be infinite;
            `set` spells it out.
        """
        if reason := why_no_fieller(self.method, self._arrays):
            raise DataError(reason)
        table = fieller_table(self.method, self._arrays, self._coefficients, alpha, self._df)
        caption = f"Fieller {100 * (1 - alpha):g}% sets for the slopes of {self.outcome}."
        return noted(table, [caption, *Log.after(self._report).footnotes])

    def moments(self, by: By = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """The outcome's mean, variance, SD and covariance with each regressor, by group.

        Args:
            by: One or more columns of the recipient.
            alpha: One less the level of the intervals.

        Returns:
            A row for each group and statistic. `estimate` is corrected by Proposition 5 of
            Crossley et al., and its `se`, `lower` and `upper` count both surveys' errors.
            `uncorrected` is the plain statistic of this method's imputed series.
        """
        if self._imputed is None:
            raise DataError('method="ts2sls" does not impute the outcome. Use method="rrp".')
        critical, log = critical_value(alpha, self._df), self._log_of_unbiased_series()
        regressors = self._regressors[self._order]
        moments = SeriesMoments.of(self._arrays, self.method == "bpp", self._imputed, regressors)
        survey = self._recipient.reopen(log)
        table = moments_table(moments, self.regressors, self._order, survey, by, float(critical))
        return noted(table, [f"Moments of {self.outcome}. {PREMISES}", *log.footnotes])

    @property
    def _donor_df(self) -> float | None:
        return df_unless_plain(self._arrays.donor)

    def _inverted_proxy(self) -> tuple[np.ndarray, np.ndarray]:
        """For `insurance`: the series by recipient row, and its errors by (row, shift)."""
        if self.method == "ts2sls":
            raise DataError(
                'A fit with method="ts2sls" has no proxy, so it says nothing of how each '
                'household\'s consumption changes. Use proxies with method="rrp" or "bpp".'
            )
        values, shifts = invert_proxies(self._arrays, by_demand=self.method == "bpp")
        return self._placed(values), self._placed(shifts)

    def _describe_inverted_proxy(self) -> tuple[str, list[str]]:
        """The series in words, and the warnings that bear on it."""
        words = f"{self.outcome} by {TITLES['bpp' if self.method == 'bpp' else 'rrp']}"
        if self.method not in ("bpp", "rrp"):
            flaw = "imputes none" if self.method == "nlgmm" else "would attenuate phi and psi"
            words += f', from the first stage of method="{self.method}", which {flaw}'
        return words, self._log_of_unbiased_series().warnings

    def _log_of_unbiased_series(self) -> Log:
        """What rests on RRP's or BPP's series is free of this method's attenuation."""
        log = Log.after(self._report)
        attenuation = describe_attenuation(self.method, self._strength["r_squared"])
        log.warnings = [warning for warning in log.warnings if warning != attenuation]
        return log

    def _placed(self, values: np.ndarray) -> np.ndarray:
        """Rows in the order of `_arrays`, put in the recipient's, with NaN in those dropped."""
        kept = self._recipient.kept
        placed = np.full((len(kept), *values.shape[1:]), np.nan)
        placed[np.flatnonzero(kept)[self._order]] = values
        return placed

    @property
    def _label(self) -> str:
        return self.method

    @property
    def _plotted_terms(self) -> tuple[str, ...]:
        return self.regressors

    @property
    def _controls(self) -> tuple[str, ...]:
        return tuple(name for name in self._names if name not in ("Intercept", *self.regressors))

    def _footer(self) -> footers.Footer:
        donors = sum(len(group.outcome) for group in self._arrays.groups)
        is_grouped, panel = len(self._by_group) > 1, self._arrays.panel
        footer = footers.of_two_surveys(donors, self._strength, self._exclusion, is_grouped)
        if panel is not None:
            footer["Panel"] = "differences" if panel.units is None else "fixed effects"
        return super()._footer() | footer

    def _tables(self, alpha: float) -> dict[str, pd.DataFrame]:
        tables = super()._tables(alpha)
        weak = self._strength.get("f", self._strength.get("shared_instruments_f", np.inf)) < WEAK_F
        if weak and not why_no_fieller(self.method, self._arrays):
            caption = f"Fieller {100 * (1 - alpha):g}% sets, which hold with a weak first stage"
            tables[caption] = self.fieller(alpha)[["set"]]
        if len(self._by_group) > 1:
            tables["First stages"] = self._by_group
        if "" in self._demand:
            slopes = self.demand.iloc[self._arrays.groups[0].donor.controls.shape[1] :]
            tables["Slopes of the demand equation"] = slopes
        return tables

    def _exports(self) -> dict[str, pd.DataFrame]:
        tables = super()._exports() | {"first_stage": self.first_stage.to_frame("value")}
        if self.method in FIT_FOR:
            tables["imputed"] = self.imputed
        if len(self._by_group) > 1:
            tables["first_stage_by_group"] = self._by_group
        if len(self._exclusion):
            tables["exclusion"] = self._exclusion.rename_axis("test")
        if self._demand:
            tables["demand"] = self.demand
        return tables
