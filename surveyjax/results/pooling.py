"""`pool`: one result from the analyses of several imputed data sets."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from estimators.pooling import Rubin, error_of_se, joint_test
from surveyjax.errors import ConvergenceWarning, DataError, InferenceWarning, listing
from surveyjax.log import Log, Report
from surveyjax.results.base import Result
from surveyjax.results.estimates import Estimates
from surveyjax.results.inequality_table import InequalityTable
from surveyjax.results.restrictions import Restrictions
from surveyjax.validate import require_number

# Also that of one equation among several, as other libraries name it.
INTERCEPT = re.compile(r"(^|:|^inflate_)(Intercept|const)(\[[^]]*\])?$|_Intercept$")
# An unnamed estimate, a parameter of the errors, or a threshold of an ordinal GEE.
NOT_A_SLOPE = re.compile(
    r"\d+|(.*:)?((var|cov)[\[_].*|sigma2?|alpha)|sd:.*|.* (Var|Cov)"
    r"|precision(-.*)?|I\(y>-?\d+\.\d+\)"
)
BRACKETED = re.compile(r"[(\[].*?[)\]]")
LARGE_MONTE_CARLO_ERROR = 0.1  # of a standard error (White, Royston and Wood 2011)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Pooled(Result):
    """Estimates pooled by Rubin's rules. `nobs` is 0 if the fits did not give theirs.

    Attributes:
        m: The number of imputations.
    """

    m: int
    _each: np.ndarray  # (imputation, term)
    _variances: np.ndarray
    _rubin: Rubin
    _complete_df: float
    _is_joint: bool

    @property
    def _is_regression(self) -> bool:
        return True

    @property
    def df(self) -> pd.Series:
        """Barnard and Rubin's degrees of freedom."""
        return self.variance_table()["df"]

    @property
    def fmi(self) -> pd.Series:
        """The fraction of missing information."""
        return self.variance_table()["fmi"]

    @property
    def mcse(self) -> pd.Series:
        """Each estimate's Monte Carlo error, which is due to m being finite."""
        return self.variance_table()["mcse"]

    def variance_table(self) -> pd.DataFrame:
        """The parts of each variance, and what follows from them.

        Returns:
            A row for each term, with the variances `within`, `between` and `total`; `riv`, the
            relative increase due to missing values; `fmi`, `df` and `mcse`; and `mcse_se`, the
            Monte Carlo error of the standard error.
        """
        rubin, share, df = self._rubin, self._rubin.missing_share, np.asarray(self._df)
        with np.errstate(divide="ignore"):
            columns = {
                "within": np.diag(rubin.within),
                "between": np.diag(rubin.between),
                "total": np.diag(rubin.total),
                "riv": share / (1 - share),
                "fmi": rubin.missing_information(df),
                "df": df,
                "mcse": np.sqrt(np.diag(rubin.between) / self.m),
                "mcse_se": error_of_se(self._each, self._variances),
            }
        return pd.DataFrame(columns, self._names, copy=True)

    def table(self, alpha: float = 0.05) -> pd.DataFrame:
        """The summary's main table, as numbers.

        Args:
            alpha: Intervals are at level 1 − `alpha`.

        Returns:
            A row for each term, with the columns of any result's, and `df`, `fmi` and `mcse`.
        """
        return super().table(alpha).join(self.variance_table()[["df", "fmi", "mcse"]])

    def wald_test(self, terms: str | Sequence[str] | None = None) -> pd.Series:
        """The F test of linear restrictions.

        Args:
            terms: Terms that are all zero, or equations such as `"a = 2 * b"`; by default, all
                terms but the intercept. The name of a category, such as `"C(region)"`, stands for
                all its levels.

        Returns:
            The statistic `F`, its degrees of freedom `df1` and `df2`, and the p-value `p`.
        """
        from scipy.special import chdtrc, fdtrc

        tested = Restrictions.of(self._slopes() if terms is None else terms, self._names)
        places, rubin = np.flatnonzero(tested.matrix.any(axis=0)), self._rubin
        if len(places) > 1 and not self._is_joint:
            raise DataError(
                "A joint test needs covariance matrices, but only variances were given."
            )
        tested = tested.testable(rubin.estimate, rubin.within)
        within, between = map(tested.spread, (rubin.within, rubin.between))
        part = Rubin(tested.apply(rubin.estimate), within, between, self.m)
        statistic, df1, df2 = joint_test(part, self._complete_df)
        if df1 == 1:  # so that the test agrees with the table's
            df2 = float(self._df_of(part)[0])
        p = chdtrc(df1, df1 * statistic) if np.isinf(df2) else fdtrc(df1, df2, statistic)
        return pd.Series({"F": statistic, "df1": df1, "df2": df2, "p": p}, name="wald")

    def _df_of(self, part: Rubin) -> np.ndarray:
        return part.degrees_of_freedom(self._complete_df)

    def _slopes(self) -> list[str]:
        if (ambiguous := _not_a_slope(self._names)) and len(self._names) > 1:
            raise DataError(f"{ambiguous!r} need not be a slope, so name the terms to test.")
        return [name for name in self._names if not INTERCEPT.search(name)]

    def _exports(self) -> dict[str, pd.DataFrame]:
        return super()._exports() | {"variances": self.variance_table().rename_axis("term")}


def _not_a_slope(names: Sequence[str]) -> str | None:
    """A name that need not be a slope's or an intercept's, if there is one."""
    # An ordered model has no intercept, and ends with thresholds such as "low/high".
    if "/" in BRACKETED.sub("", names[-1]) and not any(map(INTERCEPT.search, names)):
        return names[-1]
    return next(filter(NOT_A_SLOPE.fullmatch, names), None)


def pool(
    fits: Iterable[object], *, variances: Iterable[object] | None = None, df: float | None = None
) -> Pooled:
    """Combine the analyses of m imputed data sets by Rubin's rules. Terms are matched by name.

    Args:
        fits: One for each imputation: results of surveyjax, statsmodels, linearmodels or pyfixest,
            or pairs (estimates, variances). With `variances`, the estimates alone.
        variances: For each imputation a variance, a vector of them or a covariance matrix.
        df: The degrees of freedom that complete data would have. By default the fits' own, at
            most their clusters less one, and infinite for plain numbers.

    Returns:
        A `Pooled`, with Barnard and Rubin's degrees of freedom.

    >>> pooled = pool([1, 2, 3], variances=[1, 1, 1])
    >>> pooled.variance_table()[["total", "df"]].round(4).to_numpy().tolist()
    [[2.3333, 6.125]]
    """
    fits = _one_for_each(fits, "fits")
    if variances is not None:
        variances = _one_for_each(variances, "variances")
        if len(variances) != len(fits):
            raise DataError(
                f"There are {len(fits)} sets of estimates but {len(variances)} of variances."
            )
        fits = list(zip(fits, variances, strict=True))
    read, log = [read_fit(fit, f"fit {number}") for number, fit in enumerate(fits, 1)], Log()
    fields = pooled_fields(read, "Estimates pooled by Rubin's rules", {}, log, df=df)
    return Pooled(**fields)


def read_fit(fit: object, label: str) -> Estimates:
    """One imputation's estimates, if they can be pooled."""
    if isinstance(fit, InequalityTable):
        raise DataError(
            f"{label} is a table of inequality, whose intervals need a pooling of their own. Use "
            "mi.inequality, or give sj.inequality the completed tables, as in list(mi.datasets)."
        )
    estimates = Estimates.of(fit, label)
    names, values, variances = estimates.names, estimates.values, np.diag(estimates.covariance)
    if estimates.obstacle:
        raise DataError(f"{label} {estimates.obstacle}")
    if not names:
        raise DataError(f"{label} has no estimates.")
    if (is_repeat := pd.Index(names).duplicated()).any():
        raise DataError(f"{label} has two terms named {names[is_repeat.argmax()]!r}.")
    if (is_bad := ~np.isfinite(values + variances) | (variances < 0)).any():
        place = is_bad.argmax()
        raise DataError(
            f"{label}: {names[place]} has estimate {values[place]:g} and variance "
            f"{variances[place]:g}. Both must be finite, and the variance not negative."
        )
    return replace(estimates, conf_int=None)  # which would keep each fit's data in memory


def _one_for_each(given: object, option: str) -> list[object]:
    if isinstance(given, pd.DataFrame):
        return [row for _, row in given.iterrows()]
    if not isinstance(given, Iterable) or isinstance(given, str | Mapping):
        raise DataError(f"{option} must be a list with one entry for each imputation.")
    return list(given)


def pooled_fields(
    fits: Sequence[Estimates],
    title: str,
    facts: dict[str, str],
    log: Log,
    *,
    df: float | None = None,
    is_subpopulation: bool = False,
) -> dict[str, Any]:
    """The fields of a `Pooled`. Fits to a subpopulation of one sample may differ in their rows."""
    if (m := len(fits)) < 2:
        raise DataError(f"Pooling needs at least 2 imputations, not {m}.")
    names = tuple(dict.fromkeys(name for fit in fits for name in fit.names))
    estimates, covariances = [], []
    for number, fit in enumerate(fits, 1):
        if lacking := [name for name in names if name not in fit.names]:
            raise DataError(
                f"Fit {number} lacks the term {listing(lacking)}, which others have. Fit the same "
                "model to every data set; a rare category may need merging."
            )
        order = [fit.names.index(name) for name in names]
        estimates.append(fit.values[order])
        covariances.append(fit.covariance[np.ix_(order, order)])
    if df is None:
        df = min(fit.df for fit in fits)
        if df <= 0:
            raise DataError(
                "A fit has no degrees of freedom: it has a single cluster, or no more rows than "
                "terms. Fit another model, or pass df if its standard errors hold all the same."
            )
    if df != np.inf:
        df = require_number("df", df, above=0)

    rubin = Rubin.of(np.array(estimates), np.array(covariances))
    if (certain := (np.diag(rubin.within) == 0) & (np.diag(rubin.between) > 0)).any():
        raise DataError(
            f"{names[certain.argmax()]} has variance 0 in every fit, though its estimates differ."
        )
    _review(fits, rubin, names, log, is_subpopulation)
    is_joint = all(fit.is_joint for fit in fits)
    total = rubin.total if is_joint else np.where(np.eye(len(names)), rubin.total, np.nan)
    complete = "infinite" if np.isinf(df) else f"{df:,.0f}"
    facts = facts | {"Pooling": f"{m} imputations; complete-data degrees of freedom {complete}"}
    return {
        "nobs": min(fit.nobs for fit in fits),
        "m": m,
        "_names": names,
        "_estimates": rubin.estimate,
        "_covariance": total,
        "_df": rubin.degrees_of_freedom(df),
        "_report": Report.of(title, facts, log),
        "_each": np.array(estimates),
        "_variances": np.array([np.diag(covariance) for covariance in covariances]),
        "_rubin": rubin,
        "_complete_df": df,
        "_is_joint": is_joint,
    }


def note_sizes(sizes: set[int], log: Log) -> None:
    if len(sizes) > 1:
        log.note(
            f"The fits use between {min(sizes):,} and {max(sizes):,} rows, since imputed values "
            "decide which are dropped. The least is given, with the most dropped for each reason."
        )


def _review(
    fits: Sequence[Estimates], rubin: Rubin, names: Sequence[str], log: Log, is_subpopulation: bool
) -> None:
    """Carry over the fits' warnings, losses and any failure, and add ours."""
    # The other fits repeat these warnings in other figures.
    longest = max((fit.warnings for fit in fits), key=len)
    log.warnings += [warning for warning in longest if warning not in log.warnings]
    for warning in dict.fromkeys(warning for fit in fits for warning in fit.pooling_warnings):
        log.warn(InferenceWarning, warning)
    if note := fits[0].scale_note:
        log.note(note)
    for reason, rows in (item for fit in fits for item in fit.dropped):
        log.dropped[reason] = max(rows, log.dropped.get(reason, 0))
    sizes = {fit.nobs for fit in fits}
    if is_subpopulation:
        note_sizes(sizes, log)
    elif len(sizes) > 1:
        log.warn(
            InferenceWarning,
            f"The fits use between {min(sizes):,} and {max(sizes):,} rows. Rubin's rules are for "
            "one sample; selecting rows by an imputed value can bias them.",
        )
    errors = np.sqrt(rubin.missing_share / (rubin.m + 1))  # in standard errors
    if errors.max() > LARGE_MONTE_CARLO_ERROR:
        needed = int(np.ceil(rubin.missing_share.max() / LARGE_MONTE_CARLO_ERROR**2))
        log.note(
            f"With another seed, {names[errors.argmax()]} would move by about {errors.max():.0%} "
            f"of its standard error. About {needed} imputations would bring that to 10%."
        )
    if failed := [number for number, fit in enumerate(fits, 1) if fit.failure]:
        first = failed[0]
        log.failure = f"{fits[first - 1].failure} (Fit {first}; {len(failed)} failed in all.)"
        log.warn(ConvergenceWarning, log.failure)
