"""What the data say of a method's premises: strength, exclusion and the demand equation."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from estimators.design import df_unless_plain
from estimators.first_stage import f_statistic
from estimators.two_sample.demand import (
    demand_terms,
    fit_demand,
    robust_sargan,
    sargan,
    shifters_of,
    slopes_of,
)
from estimators.two_sample.methods import TwoSampleEstimate
from estimators.two_sample.strength import weakest_f
from surveyjax.data.strength import ExclusionTests, warn_if_weak
from surveyjax.errors import DataError, ExclusionWarning, InferenceWarning, WeakProxyWarning
from surveyjax.io.write.summary import format_number
from surveyjax.jobs.two_sample.data import PreparedArrays
from surveyjax.jobs.two_sample.first_stage import FirstStage
from surveyjax.jobs.two_sample.options import TwoSampleOptions
from surveyjax.log import REJECT_BELOW, WEAK_F, Log

# A row whose demand slope is this share of the typical one has ten times the imputation error.
SMALL_SLOPE = 0.1


@dataclass
class Evidence:
    """The checks of a fit: its `strength` overall and by group, tests, and demand equations."""

    strength: dict[str, float] = field(default_factory=dict)
    by_group: dict[str, dict[str, float]] = field(default_factory=dict)
    tests: ExclusionTests = field(default_factory=ExclusionTests)
    demand: dict[str, pd.DataFrame] = field(default_factory=dict)


def examine(
    prepared: PreparedArrays, fitted: TwoSampleEstimate, options: TwoSampleOptions, log: Log
) -> Evidence:
    arrays = prepared.arrays
    evidence = Evidence(tests=ExclusionTests(df_unless_plain(arrays.donor, arrays.recipient)))
    equation = arrays.equation
    if options.method == "ts2sls":
        equation = equation._replace(instruments=arrays.groups[0].recipient.proxies)
    else:
        _check_shared_columns(options, log)
        _examine_proxies(evidence, prepared, fitted, log)
        _examine_exclusion(evidence, fitted, options, log)
    if equation.instruments is not None:
        f = weakest_f(equation, prepared.coefficients.to_terms, arrays.recipient)
        role = "shared" if options.method == "ts2sls" else "regressor"
        _note_instruments(evidence, f"{role}_instruments", f, log)
    if options.method == "bpp":
        _examine_demand(evidence, prepared, options, log)
    return evidence


def _check_shared_columns(options: TwoSampleOptions, log: Log) -> None:
    """A term made from a proxy's columns shares its error, and one proxy could not show that."""
    for proxy in options.proxies.each():
        for terms in (
            options.regressors,
            options.regressor_instruments,
            options.outcome_instruments,
        ):
            for name, factor in terms.factors.items():
                if set(proxy.columns) <= set(factor.columns):
                    log.warn(
                        ExclusionWarning,
                        f"{name} in {terms.role} is made from the same columns as the proxy "
                        f"{proxy.labels[0]}, so it shares that proxy's error and the slopes are "
                        "biased. Use another variable.",
                    )


def _examine_proxies(
    evidence: Evidence, prepared: PreparedArrays, fitted: TwoSampleEstimate, log: Log
) -> None:
    for stage, (r_squared, slopes) in zip(prepared.stages, fitted.strength, strict=True):
        evidence.by_group[stage.label or "all"] = {
            "r_squared": float(r_squared),
            "f": f_statistic(slopes) if r_squared < 1 - 1e-12 else np.inf,
            "donors": len(stage.group.outcome),
            "recipients": len(stage.group.recipient.proxies),
        }
    table = pd.DataFrame(evidence.by_group).T
    r_squared = np.average(table["r_squared"], weights=table["recipients"])
    evidence.strength = {"r_squared": float(r_squared), "f": float(table["f"].min())}
    where, alternative = "", ", or report fieller() of method rrp"
    if len(table) > 1:
        where, alternative = f" where {table['f'].idxmin()}", ", or use coarser groups"
    warn_if_weak(evidence.strength["f"], log, where, alternative)


def _examine_exclusion(
    evidence: Evidence, fitted: TwoSampleEstimate, options: TwoSampleOptions, log: Log
) -> None:
    if fitted.hansen is not None and fitted.hansen.df > 0:
        evidence.tests.add("Hansen's J", fitted.hansen)
    if fitted.double_length is not None:
        evidence.tests.add_contrast("double-length", fitted.double_length, log)
    for name, test in evidence.tests.figures.items():
        if test["p"] < REJECT_BELOW:
            also = ", or an instrument is invalid" if options.regressor_instruments.labels else ""
            log.warn(
                ExclusionWarning,
                f"The exclusion test ({name}) rejects, with p = {test['p']:.2g}: a regressor moves "
                f"a proxy directly{also}, so the slopes are biased. Fit each proxy alone and "
                "compare.",
            )


def _note_instruments(evidence: Evidence, option: str, f: float, log: Log) -> None:
    evidence.strength[f"{option}_f"] = f
    if f < WEAK_F:
        log.warn(
            InferenceWarning,
            f"{option} are weak: their first-stage F is {f:.1f}, below {WEAK_F}. The estimates "
            "are biased and their intervals cannot be relied on.",
        )


def _examine_demand(
    evidence: Evidence, prepared: PreparedArrays, options: TwoSampleOptions, log: Log
) -> None:
    strengths = []
    for stage, (group, design) in zip(prepared.stages, prepared.arrays.each_group(), strict=True):
        demand, count = fit_demand(group, design.weights), group.donor.controls.shape[1]
        covariance = design.covariance(demand.influence, len(stage.names))
        errors = np.sqrt(np.diag(stage.to_terms @ covariance @ stage.to_terms.T))
        table = {"estimate": stage.to_terms @ demand.coefficients, "se": errors}
        evidence.demand[stage.label] = pd.DataFrame(table, stage.names)
        if options.slopes_by.labels or group.instruments is not None:
            slopes = slopes_of(demand, group.recipient)
            _check_slopes(stage, slopes, covariance[count:, count:], log)
        if group.instruments is None:
            continue
        strengths.append(weakest_f(demand_terms(group), stage.to_terms, design))
        if (classical := sargan(demand, design.weights)).df > 0:
            name = "the demand equation" + (f" where {stage.label}" if stage.label else "")
            if design.is_simple:
                evidence.tests.add(f"Sargan, {name}", classical)
            unmatched = robust_sargan(demand, design)
            p = evidence.tests.add_contrast(f"Hansen's J, {name}", unmatched, log)
            if p < REJECT_BELOW:
                log.warn(
                    ExclusionWarning,
                    f"Hansen's J rejects the outcome_instruments of {name} (p = {p:.2g}): they "
                    "move the proxy directly, so the demand slope is biased.",
                )
    if strengths:
        _note_instruments(evidence, "outcome_instruments", min(strengths), log)


def _check_slopes(stage: FirstStage, slopes: np.ndarray, covariance: np.ndarray, log: Log) -> None:
    shifters, typical = shifters_of(stage.group.recipient), np.median(slopes)
    among = f" where {stage.label}" if stage.label else ""
    natural = stage.group.donor.proxies.std() / stage.group.outcome.std()
    if (flat := abs(slopes) < 1e-7 * natural).any():
        raise DataError(
            f"The demand slope is zero for {flat.sum():,} recipient rows{among}, so the proxy says "
            "nothing about their outcome. Simplify slopes_by, or choose another proxy."
        )
    variances = ((shifters @ covariance) * shifters).sum(axis=1)
    small = slopes * typical < SMALL_SLOPE * typical**2
    doubtful = small | (slopes**2 < WEAK_F * variances)
    if not doubtful.any():
        return
    fault, example, size = "imprecise", "for one it is", slopes**2 / variances.clip(1e-300)
    if small.any():
        fault, example, size = "near zero, or of the other sign,", "as small as", abs(slopes)
        doubtful = small
    worst = np.flatnonzero(doubtful)[size[doubtful].argmin()]
    log.warn(
        WeakProxyWarning,
        f"The demand slope is {fault} for {doubtful.sum():,} of {len(slopes):,} recipient "
        f"rows{among}: {example} {format_number(slopes[worst])} (s.e. "
        f"{format_number(variances[worst] ** 0.5)}). Dividing by it makes their imputed values "
        "erratic. Simplify slopes_by, or use stronger instruments.",
    )
