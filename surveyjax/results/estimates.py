"""The one reader of fits: ours, statsmodels' and linearmodels', or plain numbers.

Other libraries are known by their attributes, so that none has to be installed or imported.
"""

import numbers
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from surveyjax.errors import DataError
from surveyjax.log import Report, not_converged
from surveyjax.validate import require_number


def critical_value(alpha: float, df: float | np.ndarray | None = None) -> float | np.ndarray:
    """The two-sided critical value of Student's t, or of the normal if `df` is None."""
    from scipy import special

    tail = 1 - require_number("alpha", alpha, 0, 1) / 2
    return special.ndtri(tail) if df is None else special.stdtrit(df, tail)


@dataclass(frozen=True, eq=False)
class Estimates:
    """Named estimates with their covariance, whatever made them.

    Attributes:
        is_joint: False if only the variances are known.
        df: The residual degrees of freedom; with several, the least.
        nobs: The number of rows, or 0 if the fit does not say.
        failure: Why the fit did not converge, if it did not.
        conf_int: The fit's own intervals at level 1 − alpha. Without it they are Student's.
    """

    names: tuple[str, ...]
    values: np.ndarray
    covariance: np.ndarray
    is_joint: bool = True
    df: float = np.inf
    nobs: int = 0
    failure: str | None = None
    warnings: tuple[str, ...] = ()
    dropped: tuple[tuple[str, int], ...] = ()
    conf_int: Callable[[float], ArrayLike] | None = None

    @classmethod
    def of(cls, fit: object, label: str = "The fit") -> "Estimates":
        """Read a fitted model, or a pair (estimates, variances). Errors call it `label`.

        >>> Estimates.of(({"slope": 0.5}, [0.01])).table().round(2).loc["slope"].tolist()
        [0.5, 0.1, 0.3, 0.7]
        """
        if isinstance(fit, HasEstimates):
            return fit._as_estimates()
        if isinstance(fit, tuple | list) and len(fit) == 2:
            return _of_numbers(fit[0], fit[1], label)
        if is_fit(fit):
            return _of_other_library(fit, label)
        raise DataError(
            f"{label} is a {type(fit).__name__}, not a fitted model. Give results of surveyjax, "
            "statsmodels or linearmodels; pairs (estimates, variances); or pass variances=."
        )

    def table(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each term, with `estimate`, `se`, `lower` and `upper`."""
        with np.errstate(invalid="ignore"):
            errors = np.sqrt(np.diag(self.covariance))
        if self.conf_int is None:
            margin = critical_value(alpha, None if np.isinf(self.df) else self.df) * errors
            lower, upper = self.values - margin, self.values + margin
        else:
            lower, upper = np.reshape(np.asarray(self.conf_int(alpha), float), (-1, 2)).T
        columns = {"estimate": self.values, "se": errors, "lower": lower, "upper": upper}
        return pd.DataFrame(columns, self.names)


@runtime_checkable
class HasEstimates(Protocol):
    """A `Result`, as the modules that lay it out and write it know it."""

    @property
    def _report(self) -> Report: ...

    @property
    def _label(self) -> str | None: ...

    @property
    def _plotted_terms(self) -> tuple[str, ...]: ...

    def _as_estimates(self) -> Estimates: ...

    def table(self) -> pd.DataFrame: ...


def is_fit(value: object) -> bool:
    """Whether this is a fitted model, of ours or of another library."""
    if isinstance(value, HasEstimates):
        return True
    spreads = ("cov_params", "cov", "bse", "std_errors")
    is_table = isinstance(value, pd.DataFrame | pd.Series)  # whose labels pass for attributes
    return not is_table and hasattr(value, "params") and any(hasattr(value, n) for n in spreads)


def has_converged(value: object) -> bool:
    """False if a fit, or a comparison of fits, says that it did not converge."""
    search = getattr(value, "mle_retvals", None)
    verdict = getattr(value, "converged", True)
    if isinstance(search, Mapping):
        verdict = search.get("converged", verdict)
    return not isinstance(verdict, numbers.Integral | np.bool_) or bool(verdict)


def term_name(label: object) -> str:
    """An index's label as text, with a colon between its levels."""
    return ":".join(map(str, label)) if isinstance(label, tuple) else str(label)


def _of_other_library(fit: Any, label: str) -> Estimates:
    estimates, covariance = fit.params, _covariance(fit)
    names = getattr(getattr(fit, "model", None), "exog_names", None) or ()
    if isinstance(estimates, np.ndarray) and estimates.shape == (len(names),):
        estimates = pd.Series(estimates, names)
    if np.ndim(estimates) == 2:  # one column for each equation, as from MNLogit
        estimates = pd.Series(np.ravel(estimates, order="F"), getattr(covariance, "index", None))
    # With clustered errors, statsmodels keeps their degrees of freedom under the first name.
    df = getattr(fit, "df_resid_inference", None) or getattr(fit, "df_resid", np.inf)
    clusters = getattr(fit, "cov_config", {}).get("clusters")
    if clusters is not None:
        df = min(df, pd.DataFrame(np.asarray(clusters)).nunique().min() - 1)

    def conf_int(alpha: float) -> ArrayLike:
        takes_level = hasattr(fit, "std_errors")  # linearmodels
        return fit.conf_int(1 - alpha if takes_level else alpha)

    return replace(
        _of_numbers(estimates, covariance, label),
        df=float(df),
        nobs=int(getattr(fit, "nobs", 0)),
        failure=None if has_converged(fit) else not_converged("its search stopped short"),
        conf_int=conf_int if hasattr(fit, "conf_int") else None,
    )


def _covariance(fit: Any) -> ArrayLike:
    """The variances alone if there is no more, as when statsmodels cannot invert a Hessian."""
    with suppress(AttributeError, ValueError):
        return fit.cov_params() if hasattr(fit, "cov_params") else fit.cov
    return np.square(fit.bse if hasattr(fit, "bse") else fit.std_errors)


def _of_numbers(estimates: Any, variances: Any, label: str) -> Estimates:
    try:
        is_named = isinstance(estimates, pd.Series | Mapping)
        values = pd.Series(estimates if is_named else np.atleast_1d(estimates), dtype=float)
        if is_named and values.index.is_unique:
            if isinstance(variances, pd.DataFrame):
                variances = variances.loc[values.index, values.index]
            elif isinstance(variances, pd.Series | Mapping):
                variances = pd.Series(variances).loc[values.index]
        spread = np.atleast_1d(np.asarray(variances, dtype=float))
    except (KeyError, TypeError, ValueError) as error:
        raise DataError(f"{label}: its estimates and variances cannot be read ({error}).") from None
    size = len(values)
    if not size or spread.shape not in ((size,), (size, size)):
        raise DataError(
            f"{label} has {size} estimates but variances of shape {spread.shape}. Give a variance "
            "for each estimate, or their covariance matrix."
        )
    return Estimates(
        tuple(map(term_name, values.index)),
        values.to_numpy(),
        np.diag(spread) if spread.ndim == 1 else spread,
        is_joint=spread.ndim == 2 or size == 1,
    )
