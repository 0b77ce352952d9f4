"""The one reader of fits: ours, other libraries', or plain numbers."""

import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from surveyjax.errors import DataError
from surveyjax.log import Report, not_converged
from surveyjax.results import other_libraries
from surveyjax.results.footers import Footer
from surveyjax.results.grouping import Grouping
from surveyjax.validate import require_number


def critical_value(alpha: float, df: float | np.ndarray | None = None) -> float | np.ndarray:
    """The two-sided critical value of Student's t, or of the normal if `df` is None."""
    from scipy import special

    tail = 1 - require_number("alpha", alpha, 0, 1) / 2
    return special.ndtri(tail) if df is None else special.stdtrit(df, tail)


def share_outside(alpha: float, df: float | np.ndarray | None) -> float:
    """The share of a posterior's draws outside an interval as wide as Student's t makes it.

    >>> share_outside(0.05, None), round(share_outside(0.05, 10), 3)
    (0.05, 0.026)
    """
    from scipy.special import ndtr

    if df is None:
        return require_number("alpha", alpha, 0, 1)
    return max(float(2 * ndtr(-critical_value(alpha, df))), 1e-300)


@dataclass(frozen=True, eq=False)
class Estimates:
    """Named estimates with their covariance, whatever made them.

    Attributes:
        is_joint: False if only the variances are known.
        df: The residual degrees of freedom, or the clusters less one; with several, the least.
        nobs: The number of rows, or 0 if the fit does not say.
        failure: Why the fit did not converge, if it did not.
        conf_int: The fit's own intervals at level 1 − alpha. Without it they are Student's.
        obstacle: Why another library's fit cannot be pooled, as the rest of a sentence about it.
        pooling_warnings: What to warn of if it is pooled.
        scale_note: What to say of its parameters' scales.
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
    obstacle: str | None = None
    pooling_warnings: tuple[str, ...] = ()
    scale_note: str | None = None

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
        if cause := other_libraries.why_unreadable(fit):
            raise DataError(f"{label} {cause}")
        raise DataError(
            f"{label} is a {type(fit).__name__}, not a fitted model. Give results of surveyjax, "
            "statsmodels, linearmodels or pyfixest; pairs (estimates, variances); or pass "
            "variances=."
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

    @property
    def _is_regression(self) -> bool: ...

    @property
    def _why_no_table(self) -> str | None: ...

    def _as_estimates(self) -> Estimates: ...

    def _footer(self) -> Footer: ...

    def _grouping(self) -> Grouping | None: ...

    def table(self) -> pd.DataFrame: ...


def is_fit(value: object) -> bool:
    """Whether this is a fitted model, of ours or of another library."""
    return isinstance(value, HasEstimates) or other_libraries.is_foreign_fit(value)


def has_converged(value: object) -> bool:
    """False if a fit, or a comparison of fits, says that it did not converge."""
    fit = other_libraries.searched(value)
    search = getattr(fit, "mle_retvals", None)
    verdict = getattr(fit, "converged", getattr(fit, "convergence", True))  # ours, or pyfixest's
    if isinstance(search, Mapping):
        verdict = search.get("converged", verdict)
    return not isinstance(verdict, numbers.Integral | np.bool_) or bool(verdict)


def term_name(label: object) -> str:
    """An index's label as text, with a colon between its levels."""
    return ":".join(map(str, label)) if isinstance(label, tuple) else str(label)


def _of_other_library(fit: object, label: str) -> Estimates:
    estimates, covariance = other_libraries.parameters(fit)
    if covariance is None:
        raise DataError(
            f"{label} is a {type(fit).__name__} that gives no standard errors. Give pairs "
            "(estimates, variances) in its place."
        )
    read = _of_numbers(estimates, covariance, label)
    return replace(
        read,
        df=other_libraries.degrees_of_freedom(fit),
        nobs=other_libraries.row_count(fit),
        failure=None if has_converged(fit) else not_converged("its search stopped short"),
        conf_int=other_libraries.intervals(fit, read.values, read.covariance),
        obstacle=other_libraries.obstacle_to_pooling(fit, read.names, read.values),
        pooling_warnings=other_libraries.pooling_warnings(fit),
        scale_note=other_libraries.scale_note(fit),
    )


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
