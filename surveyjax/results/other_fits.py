"""A fit of statsmodels, linearmodels or pyfixest, made to stand beside ours in a table."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from estimators.overidentification import InstrumentedRows, sargan_or_hansen
from surveyjax.compat import (
    absorbed_by_linearmodels,
    pyfixest_first_stage_differs,
    pyfixest_rows,
    pyfixest_statistics,
)
from surveyjax.log import Report
from surveyjax.results import footers
from surveyjax.results.estimates import Estimates
from surveyjax.results.footers import Footer
from surveyjax.results.other_libraries import ForeignFit, is_a, model_of

WITHIN = "Within R²"
CLASSICAL = ("unadjusted", "homoskedastic")
WITH_OTHER_PARAMETERS = ("MixedLM", "OrderedModel", "MultinomialModel", "NominalGEE", "OrdinalGEE")
STALE_F = (
    "The first-stage F is left out, since pyfixest found it under other errors than the fit's. "
    "Give feols its vcov, with clusters of one kind."
)


@dataclass(frozen=True, eq=False)
class OtherFit:
    """What tables ask of a result. Its errors and intervals are the library's own."""

    _estimates: Estimates
    _label: str
    _report: Report
    _is_regression: bool
    _why_no_table = None

    @classmethod
    def of(cls, fit: ForeignFit, called: str) -> "OtherFit":
        """Errors refer to it as `called`."""
        read = Estimates.of(fit, called)
        if len(set(names := tuple(map(as_we_write, read.names)))) == len(names):
            read = replace(read, names=names)
        label, footer = _of_pyfixest(fit) if is_a(fit, "Feols") else _of_model(fit)
        title = f"{label} of {type(fit).__module__.partition('.')[0]}"
        errors = getattr(fit, "cov_type", None)
        facts = (("Errors", errors),) if isinstance(errors, str) else ()
        notes: tuple[str, ...] = (read.scale_note,) if read.scale_note else ()
        if is_a(fit, "Feols") and footers.F in footer and pyfixest_first_stage_differs(fit):
            del footer[footers.F]
            notes += (STALE_F,)
        report = Report(title, facts, (), notes, (), read.failure, footer=tuple(footer.items()))
        model = model_of(fit)
        has_more = is_a(model, *WITH_OTHER_PARAMETERS) or getattr(model, "k_extra", False)
        return cls(read, label, report, not has_more)

    @property
    def _plotted_terms(self) -> tuple[str, ...]:
        return ()

    def _as_estimates(self) -> Estimates:
        return self._estimates

    def _footer(self) -> Footer:
        return dict(self._report.footer)

    def _grouping(self) -> None:
        return None

    def table(self) -> pd.DataFrame:
        return self._estimates.table()


def as_we_write(term: str) -> str:
    """A term's name as our formulas give it, so that it shares their row.

    >>> as_we_write("const"), as_we_write("np.log(income):age")
    ('Intercept', 'log(income):age')
    """
    return "Intercept" if term == "const" else re.sub(r"\b(np|numpy)\.(?=\w+\()", "", term)


def _of_pyfixest(fit: ForeignFit) -> tuple[str, Footer]:
    method, absorbed, r_squared, f = pyfixest_statistics(fit)
    figures = {WITHIN if absorbed else "R²": r_squared, footers.F: f}
    footer = _absorbed(absorbed) | {k: x for k, x in figures.items() if not np.isnan(x)}
    return method, footer | (_test_of_pyfixest(fit) if is_a(fit, "Feiv") else {})


def _test_of_pyfixest(fit: ForeignFit) -> Footer:
    """It has none of its own. Effects that lie within the clusters cost no degrees of freedom."""
    rows = pyfixest_rows(fit)
    if rows is None or rows.errors not in ("iid", "hetero", "CRV") or rows.clusters.shape[1] > 1:
        return {}
    clusters = pd.factorize(rows.clusters.iloc[:, 0])[0] if rows.errors == "CRV" else None
    absorbed = sum(
        effect.nunique() - 1
        for _, effect in rows.effects.items()
        if clusters is None or pd.Series(clusters).groupby(effect.to_numpy()).nunique().max() > 1
    )
    return _test(InstrumentedRows(*rows.sides, absorbed), rows.errors != "iid", clusters)


def _of_model(fit: ForeignFit) -> tuple[str, Footer]:
    model = model_of(fit)
    label, footer = type(fit if model is None else model).__name__, Footer()
    if is_a(model, "PanelOLS", "AbsorbingLS") and (absorbed := absorbed_by_linearmodels(fit)):
        within = fit.rsquared if is_a(model, "PanelOLS") else fit.absorbed_rsquared
        footer = _absorbed(absorbed) | {WITHIN: float(within)}
    elif is_a(fit, "IVResults", "IVGMMResults") and model.endog.shape[1]:
        footer = _first_stages(fit) | _overidentification(fit)
    elif is_a(model, "WLS") and model.k_constant:  # OLS too; without a constant it is not centred
        footer = {"R²": float(fit.rsquared)}
    elif is_a(model, "BinaryModel") and model.endog is not None:
        footer = {"McFadden's R²": float(fit.prsquared)}
    return label, footer


def _absorbed(names: list[str]) -> Footer:
    return {footers.ABSORBED: ", ".join(names)} if names else {}


def _first_stages(fit: ForeignFit) -> Footer:
    """With robust errors, linearmodels' `f.stat` is a χ², which is F times its df."""
    footer, stages = Footer(), fit.first_stage.diagnostics
    for name, stage in stages.iterrows():
        which = f", {as_we_write(name)}" if len(stages) > 1 else ""
        chi2 = re.fullmatch(r"chi2\((\d+)\)", stage["f.dist"])
        footer[footers.R_SQUARED + which] = float(stage["partial.rsquared"])
        footer[footers.F + which] = float(stage["f.stat"]) / (int(chi2[1]) if chi2 else 1)
    return footer


def _overidentification(fit: ForeignFit) -> Footer:
    """The test that allows for what the fit's errors do, if there is one."""
    if fit.model.instruments.shape[1] == fit.model.endog.shape[1]:
        return {}
    is_gmm = is_a(fit, "IVGMMResults")
    # After one step the weights are not the moments' inverse covariance, so J is no χ².
    is_efficient = is_gmm and (fit.iterations > 1 or is_a(fit.model, "IVGMMCUE"))
    if is_efficient and fit.cov_type in (*CLASSICAL, fit.weight_type):
        name, test = "Sargan" if fit.weight_type in CLASSICAL else "Hansen's J", fit.j_stat
    elif fit.cov_type == "clustered":
        return _clustered_j(fit.model, fit.cov_config.get("clusters"))
    elif is_gmm:
        return {}
    elif fit.cov_type in CLASSICAL:
        name, test = "Sargan", fit.sargan
    elif fit.cov_type in ("robust", "heteroskedastic"):
        name, test = "Wooldridge's score", fit.wooldridge_overid
    else:
        return {}
    return footers.of_test(name, test.stat, test.df, test.pval)


def _clustered_j(model: ForeignFit, clusters: ArrayLike | None) -> Footer:
    if (labels := np.squeeze(np.asarray(clusters))).ndim != 1:
        return {}
    outcome, controls, endogenous, instruments = (
        side.ndarray * np.sqrt(model.weights.ndarray)
        for side in (model.dependent, model.exog, model.endog, model.instruments)
    )
    left, right = (np.hstack([controls, side]) for side in (endogenous, instruments))
    return _test(InstrumentedRows(outcome.ravel(), left, right), True, pd.factorize(labels)[0])


def _test(rows: InstrumentedRows, is_robust: bool, clusters: np.ndarray | None) -> Footer:
    if (test := sargan_or_hansen(rows, is_robust, clusters)) is None:
        return {}
    return footers.of_test("Hansen's J" if is_robust else "Sargan", **test.figures())
