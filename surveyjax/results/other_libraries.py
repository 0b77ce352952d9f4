"""What the fits of statsmodels, linearmodels and pyfixest say, each in its own way.

They are known by their attributes and their classes' names, so that none has to be imported.
Parameters are on the scale that the fit's own summary prints.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from surveyjax.compat import panel_clusters, pyfixest_inference
from surveyjax.errors import listing

ForeignFit = Any
SPREADS = ("cov_params", "cov", "bse", "std_errors")
STEP = 1e-5  # of a numerical derivative, in standard errors
WITHOUT_PENALTY = "Choose the terms once, and fit them to every data set without a penalty."


def is_foreign_fit(value: object) -> bool:
    """Whether this has estimates and their errors, in the manner of one of these libraries."""
    if isinstance(value, pd.DataFrame | pd.Series):  # whose labels pass for attributes
        return False
    has_errors = hasattr(value, "params") and any(hasattr(value, name) for name in SPREADS)
    return has_errors or is_a(value, "Feols")


def why_unreadable(value: object) -> str | None:
    """What is wrong with a library's result that is not a fit with errors, if that is known."""
    if is_a(getattr(value, "_results", value), "RegularizedResults"):
        return f"is a regularised fit, which has no standard errors. {WITHOUT_PENALTY}"
    if is_a(value, "FixestMulti"):
        return "holds several of pyfixest's models. Choose one with its fetch_model method."
    return None


def parameters(fit: ForeignFit) -> tuple[ArrayLike, ArrayLike | None]:
    """The estimates, and their covariance matrix or else their variances, if it has either."""
    if is_a(fit, "Feols"):
        return fit.coef(), pyfixest_inference(fit).covariance
    estimates, covariance = fit.params, _covariance(fit)
    names = getattr(model_of(fit), "exog_names", None) or ()
    if isinstance(estimates, np.ndarray) and estimates.shape == (len(names),):
        estimates = pd.Series(estimates, names)
    if np.ndim(estimates) == 2:  # one column for each equation, as from MNLogit
        estimates = pd.Series(np.ravel(estimates, order="F"), getattr(covariance, "index", None))
    if is_a(model_of(fit), "MixedLM"):
        return _with_variance_components(fit, pd.Series(estimates), np.asarray(covariance))
    return estimates, covariance


def intervals(
    fit: ForeignFit, estimates: np.ndarray, covariance: np.ndarray
) -> Callable[[float], ArrayLike] | None:
    """The fit's own intervals, as a function of alpha."""

    def normal(alpha: float) -> ArrayLike:
        from scipy.special import ndtri

        with np.errstate(invalid="ignore"):
            margin = ndtri(1 - alpha / 2) * np.sqrt(np.diag(covariance))
        return np.column_stack([estimates - margin, estimates + margin])

    if is_a(fit, "Feols"):
        return fit.confint
    if is_a(model_of(fit), "MixedLM"):  # whose own are for the ratios of variances
        return normal
    if not hasattr(fit, "conf_int"):
        return None
    takes_level = hasattr(fit, "std_errors")  # linearmodels
    return (lambda alpha: fit.conf_int(1 - alpha)) if takes_level else fit.conf_int


def degrees_of_freedom(fit: ForeignFit) -> float:
    """The residual ones or, if that is fewer, the number of clusters less one."""
    if is_a(fit, "Feols"):
        return pyfixest_inference(fit).df
    fit = searched(fit)
    df = getattr(fit, "df_resid_inference", None) or getattr(fit, "df_resid", np.inf)
    return float(min([df, *(count - 1 for count in _cluster_counts(fit))]))


def row_count(fit: ForeignFit) -> int:
    """0 if the fit does not say."""
    if is_a(fit, "Feols"):
        return pyfixest_inference(fit).rows
    if is_a(model_of(fit), "OrdinalGEE", "NominalGEE"):  # which repeat a row for each level
        return len(fit.model.endog_orig)
    return int(getattr(fit, "nobs", 0))


def searched(fit: ForeignFit) -> ForeignFit:
    """The fit that did the work. Around a constrained one, statsmodels puts a fit of no steps."""
    return getattr(fit, "results_constrained", fit)


def obstacle_to_pooling(fit: ForeignFit, names: tuple[str, ...], values: np.ndarray) -> str | None:
    """Why Rubin's rules cannot be applied to this fit, if so."""
    if not (_is_penalised(fit) or getattr(fit, "regularized", False)) or values.all():
        return None
    zeros = [name for name, value in zip(names, values, strict=True) if value == 0]
    return (
        f"is a regularised fit that set {listing(zeros)} to 0, and its standard errors ignore "
        f"that selection. {WITHOUT_PENALTY}"
    )


def pooling_warnings(fit: ForeignFit) -> tuple[str, ...]:
    """The reasons to distrust Rubin's rules for this fit, of which its library gives no sign."""
    model, warnings = model_of(fit), []
    if _is_penalised(fit):
        warnings.append(
            "The fits are regularised. Their estimates are shrunk, and their standard errors "
            f"ignore that, so the pooled intervals miss their stated level. {WITHOUT_PENALTY}"
        )
    if is_a(model, "RegressionModel", "GLM") and searched(fit) is fit:
        rank = model.df_model + (model.k_constant if is_a(model, "RegressionModel") else 1)
        if rank < len(fit.params):
            warnings.append(
                "A fit has collinear or empty terms, whose coefficients statsmodels chooses "
                "arbitrarily, so their pooled values mean nothing. Drop one, or merge rare levels."
            )
    if is_a(model, "MixedLM") and model.endog is None:
        warnings.append(
            "The variance components' errors are approximate, since the fits' data were removed. "
            "Pool the fits without calling remove_data."
        )
    return tuple(warnings)


def scale_note(fit: ForeignFit) -> str | None:
    """What a reader of the pooled table must know of its parameters' scales."""
    if is_a(model_of(fit), "MixedLM"):
        return (
            "Variance components are in the outcome's squared units, as in statsmodels' summary, "
            "and not over the residual variance, as in its params."
        )
    if is_a(model_of(fit), "OrderedModel") and fit.model.k_levels > 2:
        return (
            "As in statsmodels, each threshold after the first is the logarithm of its step from "
            "the one before. The model's transform_threshold_params gives the cut points."
        )
    return None


def is_a(value: object, *class_names: str) -> bool:
    return any(kind.__name__ in class_names for kind in type(value).__mro__)


def model_of(fit: ForeignFit) -> Any:
    return getattr(fit, "model", None)


def _covariance(fit: ForeignFit) -> ArrayLike | None:
    """The variances alone if there is no more, as when statsmodels cannot invert a Hessian."""
    with suppress(AttributeError, ValueError):
        return fit.cov_params() if hasattr(fit, "cov_params") else fit.cov
    with suppress(AttributeError, ValueError):
        return np.square(fit.bse if hasattr(fit, "bse") else fit.std_errors)
    return None


def _is_penalised(fit: ForeignFit) -> bool:
    if is_a(model_of(fit), "MixedLM"):  # only its fit_regularized leaves out `reml`
        return fit.model.fe_pen is not None or not hasattr(fit, "reml")
    settings = getattr(fit, "mle_settings", None) or {}
    is_lasso = str(settings.get("optimizer")).startswith("l1")
    weight = settings.get("alpha") if is_lasso else getattr(model_of(fit), "pen_weight", 0)
    return bool(np.any(weight))


def _cluster_counts(fit: ForeignFit) -> list[int]:
    """How many independent units the errors rest on, in each way that they are clustered."""
    model = model_of(fit)
    if is_a(model, "GEE"):
        return [model.num_group]
    if is_a(model, "MixedLM"):
        if model.n_groups > 1:
            return [model.n_groups]
        return [len(levels[0]) for levels in model.exog_vc.colnames]  # crossed effects
    if is_a(model, "PHReg"):
        clusters = model.groups
    elif is_a(fit, "PanelResults"):
        clusters = panel_clusters(fit)
    elif hasattr(fit, "cov_config"):  # the rest of linearmodels
        clusters = fit.cov_config.get("clusters")
    else:
        over_periods = str(getattr(fit, "cov_type", "")).lower() in ("hac-groupsum", "nw-groupsum")
        clusters = (getattr(fit, "cov_kwds", None) or {}).get("time" if over_periods else "groups")
    return [] if clusters is None else pd.DataFrame(np.asarray(clusters)).nunique().tolist()


def _with_variance_components(
    fit: ForeignFit, estimates: pd.Series, covariance: np.ndarray
) -> tuple[pd.Series, np.ndarray]:
    """MixedLM's parameters, with each ratio to the residual variance turned into a variance.

    The residual variance is profiled out of the likelihood. So it moves with the ratios, and given
    them has the variance of a scaled chi-square. The delta method takes in both.
    """
    model, scale, values = fit.model, fit.scale, estimates.to_numpy()
    is_ratio = np.arange(len(values)) >= model.k_fe
    lower = np.tril_indices(model.k_re)

    def scale_at(point: np.ndarray) -> float:
        fixed, effects, components = np.split(point, [model.k_fe, model.k_fe + model.k_re2])
        matrix = np.zeros((model.k_re, model.k_re))
        matrix[lower] = matrix.T[lower] = effects
        return model.get_scale(fixed, matrix, components)

    slopes, steps = np.zeros(len(values)), STEP * np.sqrt(np.abs(np.diag(covariance)))
    if model.endog is not None:
        for place in np.flatnonzero(is_ratio & (steps > 0)):
            moved = values + steps * (np.arange(len(values)) == place)
            slopes[place] = (scale_at(moved) - scale_at(values)) / steps[place]
    ratios, factors = values * is_ratio, np.where(is_ratio, scale, 1.0)
    jacobian = np.diag(factors) + np.outer(ratios, slopes)
    scale_variance = 2 * scale**2 / (model.n_totobs - (model.k_fe if model.reml else 0))
    rescaled = jacobian @ np.nan_to_num(covariance) @ jacobian.T
    rescaled += scale_variance * np.outer(ratios, ratios)
    return estimates * factors, np.where(np.isnan(covariance), np.nan, rescaled)
