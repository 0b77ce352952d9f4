"""Estimates and covariances, from whatever kind of fit they come in."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from surveyjax.errors import DataError
from surveyjax.log import not_converged
from surveyjax.results.base import Result, reported_convergence


class DatasetFit(NamedTuple):
    """`is_joint` is False if only variances were given. `failure` says why it did not converge."""

    names: tuple[str, ...]
    estimates: np.ndarray
    covariance: np.ndarray
    is_joint: bool = True
    df: float = np.inf
    nobs: int = 0
    failure: str | None = None
    warnings: tuple[str, ...] = ()
    dropped: tuple[tuple[str, int], ...] = ()


def read_fit(fit: Any, label: str) -> DatasetFit:
    """One of our results, statsmodels' or linearmodels', or a pair (estimates, variances)."""
    if isinstance(fit, Result):
        df = np.inf if fit._df is None else float(np.min(fit._df))
        report = fit._report
        plain = _plain(fit.params, fit.cov_params(), label)
        return plain._replace(
            df=df,
            nobs=fit.nobs,
            failure=report.failure,
            warnings=report.warnings,
            dropped=report.dropped,
        )
    if isinstance(fit, tuple | list) and len(fit) == 2:
        return _plain(fit[0], fit[1], label)
    if not hasattr(fit, "params") or not (hasattr(fit, "cov_params") or hasattr(fit, "cov")):
        raise DataError(
            f"{label} is a {type(fit).__name__}, not a fitted model. Give results of surveyjax, "
            "statsmodels or linearmodels; pairs (estimates, variances); or pass variances=."
        )
    estimates, covariance = fit.params, fit.cov_params() if hasattr(fit, "cov_params") else fit.cov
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
    return _plain(estimates, covariance, label)._replace(
        df=float(df),
        nobs=int(getattr(fit, "nobs", 0)),
        failure=None if reported_convergence(fit) else not_converged("its search stopped short"),
    )


def _plain(estimates: Any, variances: Any, label: str) -> DatasetFit:
    try:
        is_named = isinstance(estimates, pd.Series | Mapping)
        values = pd.Series(estimates if is_named else np.atleast_1d(estimates), dtype=float)
        if not values.index.is_unique:
            raise DataError(
                f"{label} has two terms named {values.index[values.index.duplicated()][0]!r}."
            )
        if is_named and isinstance(variances, pd.DataFrame):
            variances = variances.loc[values.index, values.index]
        elif is_named and isinstance(variances, pd.Series | Mapping):
            variances = pd.Series(variances).loc[values.index]
        spread = np.atleast_1d(np.asarray(variances, dtype=float))
    except DataError:
        raise
    except (KeyError, TypeError, ValueError) as error:
        raise DataError(f"{label}: its estimates and variances cannot be read ({error}).") from None
    size = len(values)
    if not size or spread.shape not in ((size,), (size, size)):
        raise DataError(
            f"{label} has {size} estimates but variances of shape {spread.shape}. Give a variance "
            "for each estimate, or their covariance matrix."
        )
    names = tuple(":".join(map(str, n)) if isinstance(n, tuple) else str(n) for n in values.index)
    covariance = np.diag(spread) if spread.ndim == 1 else spread
    bad = ~np.isfinite(values.to_numpy() + np.diag(covariance)) | (np.diag(covariance) < 0)
    if bad.any():
        place = int(bad.argmax())
        raise DataError(
            f"{label}: {names[place]} has estimate {values.iloc[place]:g} and variance "
            f"{covariance[place, place]:g}. Both must be finite, and the variance not negative."
        )
    return DatasetFit(names, values.to_numpy(), covariance, is_joint=spread.ndim == 2 or size == 1)
