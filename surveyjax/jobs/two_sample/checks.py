"""What the data say of a method's premises: strength, exclusion and the demand equation."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from estimators.design import SurveyDesign
from estimators.first_stage import f_statistic
from estimators.sandwich import Contrast, Wald, wald
from estimators.two_sample.demand import fit_demand, robust_sargan, sargan, shifters_of, slopes_of
from estimators.two_sample.methods import TwoSampleEstimate
from estimators.two_sample.surveys import Group, RightHandSide
from surveyjax.errors import DataError, ExclusionWarning, InferenceWarning, WeakProxyWarning
from surveyjax.io.write.summary import format_number
from surveyjax.jobs.two_sample.data import PreparedArrays
from surveyjax.jobs.two_sample.first_stage import FirstStage
from surveyjax.jobs.two_sample.instruments import weakest_f
from surveyjax.jobs.two_sample.options import TwoSampleOptions
from surveyjax.log import REJECT_BELOW, WEAK_F, Log

# A row whose demand slope is this share of the typical one has ten times the imputation error.
SMALL_SLOPE = 0.1


@dataclass
class Evidence:
    """Gathered in turn: the overall `strength`, the same by group, tests, and demand equations."""

    strength: dict[str, float] = field(default_factory=dict)
    by_group: dict[str, dict[str, float]] = field(default_factory=dict)
    tests: dict[str, dict[str, float]] = field(default_factory=dict)
    demand: dict[str, pd.DataFrame] = field(default_factory=dict)

    def add_test(self, name: str, test: Wald) -> float:
        from scipy.special import chdtrc

        statistic, df = max(float(test.statistic), 0.0), int(test.df)
        self.tests[name] = {"chi2": statistic, "df": df, "p": float(chdtrc(df, statistic))}
        return self.tests[name]["p"]


def examine(
    prepared: PreparedArrays, fitted: TwoSampleEstimate, options: TwoSampleOptions, log: Log
) -> Evidence:
    evidence, arrays = Evidence(), prepared.arrays
    equation, sampling = arrays.equation, arrays.recipient
    if options.method == "ts2sls":
        equation = equation._replace(instruments=arrays.groups[0].recipient.proxies)
    else:
        _check_shared_columns(options, log)
        _examine_proxies(evidence, prepared, fitted, log)
        _examine_exclusion(evidence, fitted, options, log)
    if equation.instruments is not None:
        # Back to the user's regressors: each one's F depends on what the others are.
        count = equation.regressors.shape[1]
        to_terms = prepared.coefficients.to_terms[-count:, -count:]
        named = equation._replace(regressors=equation.regressors @ np.linalg.inv(to_terms))
        role = "shared" if options.method == "ts2sls" else "regressor"
        _note_instruments(evidence, f"{role}_instruments", weakest_f(named, sampling), log)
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
    if table["f"].min() < WEAK_F:
        grouped = len(table) > 1
        log.warn(
            WeakProxyWarning,
            f"The first-stage F is {table['f'].min():.1f}"
            + (f" where {table['f'].idxmin()}" if grouped else "")
            + f", below {WEAK_F}: the proxies say little about the outcome, and the intervals "
            "cannot be relied on. Add or change proxies"
            + (", or use coarser groups." if grouped else ", or report fieller() of method rrp."),
        )


def _examine_exclusion(
    evidence: Evidence, fitted: TwoSampleEstimate, options: TwoSampleOptions, log: Log
) -> None:
    if fitted.hansen is not None and fitted.hansen.df > 0:
        evidence.add_test("Hansen's J", fitted.hansen)
    if fitted.double_length is not None:
        _add_wald(evidence, "double-length", fitted.double_length, log)
    for name, test in evidence.tests.items():
        if test["p"] < REJECT_BELOW:
            also = ", or an instrument is invalid" if options.regressor_instruments.labels else ""
            log.warn(
                ExclusionWarning,
                f"The exclusion test ({name}) rejects, with p = {test['p']:.2g}: a regressor moves "
                f"a proxy directly{also}, so the slopes are biased. Fit each proxy alone and "
                "compare.",
            )


def _add_wald(evidence: Evidence, name: str, contrast: Contrast, log: Log) -> float:
    """The p-value; 1 if the covariance is singular, so that there is no test."""
    errors = np.sqrt(np.diag(contrast.covariance)).clip(1e-300)
    correlation = contrast.covariance / errors / errors[:, None]
    if np.linalg.eigvalsh(correlation)[0] < 1e-10:
        log.note(f"There are too few rows or clusters for the test {name!r}.")
        return 1.0
    return evidence.add_test(name, wald(contrast.values / errors, correlation))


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
    for stage, (group, sampling) in zip(prepared.stages, prepared.arrays.each_group(), strict=True):
        demand, count = fit_demand(group, sampling.weights), group.donor.controls.shape[1]
        covariance = sampling.covariance(demand.influence, len(stage.names))
        errors = np.sqrt(np.diag(stage.to_terms @ covariance @ stage.to_terms.T))
        table = {"estimate": stage.to_terms @ demand.coefficients, "se": errors}
        evidence.demand[stage.label] = pd.DataFrame(table, stage.names)
        if options.slope_by.labels or group.instruments is not None:
            slopes = slopes_of(demand, group.recipient)
            _check_slopes(stage, slopes, covariance[count:, count:], log)
        if group.instruments is None:
            continue
        strengths.append(_outcome_instruments_f(stage, group, sampling))
        if (classical := sargan(demand, sampling.weights)).df > 0:
            name = "the demand equation" + (f" where {stage.label}" if stage.label else "")
            if sampling.clusters is None and np.ptp(sampling.weights) == 0:
                evidence.add_test(f"Sargan, {name}", classical)
            p = _add_wald(evidence, f"Hansen's J, {name}", robust_sargan(demand, sampling), log)
            if p < REJECT_BELOW:
                log.warn(
                    ExclusionWarning,
                    f"Hansen's J rejects the outcome_instruments of {name} (p = {p:.2g}): they "
                    "move the proxy directly, so the demand slope is biased.",
                )
    if strengths:
        _note_instruments(evidence, "outcome_instruments", min(strengths), log)


def _outcome_instruments_f(stage: FirstStage, group: Group, sampling: SurveyDesign) -> float:
    count = group.donor.controls.shape[1]
    shifters = shifters_of(group.donor) @ np.linalg.inv(stage.to_terms[count:, count:])
    endogenous = shifters * group.outcome[:, None]
    return weakest_f(RightHandSide(group.donor.controls, endogenous, group.instruments), sampling)


def _check_slopes(stage: FirstStage, slopes: np.ndarray, covariance: np.ndarray, log: Log) -> None:
    shifters, typical = shifters_of(stage.group.recipient), np.median(slopes)
    among = f" where {stage.label}" if stage.label else ""
    natural = stage.group.donor.proxies.std() / stage.group.outcome.std()
    if (flat := abs(slopes) < 1e-7 * natural).any():
        raise DataError(
            f"The demand slope is zero for {flat.sum():,} recipient rows{among}, so the proxy says "
            "nothing about their outcome. Simplify slope_by, or choose another proxy."
        )
    variances = ((shifters @ covariance) * shifters).sum(axis=1)
    doubtful = (slopes**2 < WEAK_F * variances) | (slopes * typical < SMALL_SLOPE * typical**2)
    if doubtful.any():
        worst = np.flatnonzero(doubtful)[abs(slopes[doubtful]).argmin()]
        log.warn(
            WeakProxyWarning,
            f"The demand slope is near zero, or of the other sign, for {doubtful.sum():,} of "
            f"{len(slopes):,} recipient rows{among}: as small as {format_number(slopes[worst])} "
            f"(s.e. {format_number(variances[worst] ** 0.5)}). Dividing by it makes their imputed "
            "values erratic. Simplify slope_by, or use stronger instruments.",
        )
