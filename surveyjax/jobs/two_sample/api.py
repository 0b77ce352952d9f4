"""`two_sample`, from arguments to result."""

from dataclasses import replace

import pandas as pd

from estimators.design import degrees_of_freedom
from estimators.two_sample.gmm import GmmUpdate
from estimators.two_sample.methods import MethodName
from estimators.two_sample.nlgmm import GmmForm
from samplers.devices import DeviceKind
from surveyjax.data.comparability import check_level, check_units, measure_overlap
from surveyjax.data.design import Design, DesignArgument, DesignColumn
from surveyjax.data.formulas import Formulas, Nonpositive, Terms
from surveyjax.data.groups import By, group_columns
from surveyjax.data.missing_codes import Missing
from surveyjax.data.panel_design import by_household
from surveyjax.data.two_surveys import Pair, Roles, TwoSurveys, open_surveys
from surveyjax.errors import AttenuationWarning
from surveyjax.io.read import Data
from surveyjax.jobs.execution import fitting_job
from surveyjax.jobs.two_sample.checks import examine
from surveyjax.jobs.two_sample.data import narrow, prepare
from surveyjax.jobs.two_sample.estimation import estimate
from surveyjax.jobs.two_sample.options import PanelKind, TwoSampleErrors, TwoSampleOptions
from surveyjax.jobs.two_sample.panels import describe_panel
from surveyjax.jobs.two_sample.result import TwoSampleRegression
from surveyjax.jobs.two_sample.wording import ATTENUATED, TITLES, describe_attenuation, describe_fit
from surveyjax.log import WEAK_F, Log, Report
from surveyjax.results.footers import ABSORBED
from surveyjax.validate import either, require_count


@fitting_job()
def two_sample(
    donor: Data,
    recipient: Data,
    *,
    outcome: str,
    proxies: Formulas = None,
    controls: Formulas = None,
    regressors: Formulas = None,
    method: MethodName = "rrp",
    errors: TwoSampleErrors = "sandwich",
    replications: int | None = None,
    by: By = None,
    panel: PanelKind | None = None,
    id: str | None = None,
    time: str | None = None,
    slopes_by: Formulas = None,
    slope_by: Formulas = None,
    outcome_instruments: Formulas = None,
    regressor_instruments: Formulas = None,
    shared_instruments: Formulas = None,
    gmm: GmmUpdate | None = None,
    gmm_form: GmmForm | None = None,
    donor_design: DesignArgument = None,
    recipient_design: DesignArgument = None,
    donor_weights: DesignColumn = None,
    recipient_weights: DesignColumn = None,
    donor_cluster: DesignColumn = None,
    recipient_cluster: DesignColumn = None,
    missing: Missing = None,
    nonpositive: Nonpositive = "error",
    seed: int = 0,
    device: DeviceKind | None = None,
) -> TwoSampleRegression:
    """Regress an outcome that only the donor records on regressors that only the recipient does.

        wanted   outcome = β'regressors + δ'controls + ε
        both     proxies = γ·outcome + B'controls + u,   u uncorrelated with the regressors

    Args:
        donor: The survey that has the outcome: a DataFrame or a path.
        recipient: The survey that has the regressors: a DataFrame or a path.
        outcome: One formula term of the donor, such as `"log(ndur)"`.
        proxies: Terms in both surveys that move with the outcome.
        controls: Terms in both surveys, which enter both stages.
        regressors: The recipient's terms. There may be more of them than proxies.
        method: `"rrp"`, `"bpp"`, `"nlgmm"` or `"ts2sls"`; or, for comparison, the attenuated
            `"rp"`, `"rp-residual"` and `"hotdeck"`.
        errors: `"sandwich"` (or `"robust"`, which is the same), `"proposition-6"`, `"naive"` or
            `"bootstrap"`.
        replications: How many samples the bootstrap draws; 999 by default.
        by: Columns in both surveys. Each of their groups has its own first stage.
        panel: `"fixed-effects"` or `"first-differences"` in the recipient. Those span the shortest
            gap between waves; `"wave-differences"` join consecutive waves at any spacing.
        id: The recipient's column that identifies a household.
        time: The recipient's column that holds the wave.
        slopes_by: For `"bpp"`, terms in both surveys that the demand slope varies with.
        slope_by: Another name for `slopes_by`.
        outcome_instruments: For `"bpp"`, the donor's instruments for the outcome. Each is
            multiplied by the terms of `slopes_by`.
        regressor_instruments: The recipient's instruments for all the regressors. List a
            regressor that needs none here too.
        shared_instruments: For `"ts2sls"`, instruments in both surveys, in place of `proxies`.
        gmm: For `"nlgmm"`: `"two-step"` (the default), `"iterated"` or `"continuously-updated"`.
        gmm_form: For `"nlgmm"`: `"joint"` (the default without `by`) or `"proxy-by-proxy"`.
        donor_design: The donor's `Design`. The four below are shorthands for a part of one.
        recipient_design: The recipient's. A household's waves must be sampled together.
        donor_weights: The donor's column of sampling weights; None or False for none.
        recipient_weights: The same for the recipient.
        donor_cluster: The donor's column of clusters; None or False for none.
        recipient_cluster: The same for the recipient, where it is `id` by default.
        missing: Codes that stand for a missing answer, by column.
        nonpositive: `"error"` or `"drop"`, for rows where a logarithm is undefined.
        seed: For the bootstrap, and the donors that `"rp-residual"` and `"hotdeck"` draw.
        device: `"cpu"` or `"gpu"` compiles the fit for that device. By default only the
            bootstrap is compiled.

    Returns:
        A `TwoSampleRegression`: the coefficients, the evidence on the method's premises, and the
        imputed outcome.

    >>> import surveyjax as sj
    >>> surveys = sj.simulate_surveys(donor_rows=2000, recipient_rows=3000)
    >>> fit = sj.two_sample(surveys.donor, surveys.recipient, outcome="log(ndur)",
    ...                     proxies="log(food)", controls=surveys.controls,
    ...                     regressors="log(income)")
    >>> lower, upper = fit.conf_int().loc["log(income)"]
    >>> lower < 0.35 < upper
    True
    """
    options = TwoSampleOptions(
        method=method,
        errors="sandwich" if errors == "robust" else errors,
        replications=replications,
        gmm=gmm,
        gmm_form=gmm_form,
        proxies=Terms(proxies, "proxies"),
        regressors=Terms(regressors, "regressors"),
        slopes_by=Terms(either("slopes_by", slopes_by, "slope_by", slope_by), "slopes_by"),
        outcome_instruments=Terms(outcome_instruments, "outcome_instruments"),
        regressor_instruments=Terms(regressor_instruments, "regressor_instruments"),
        shared_instruments=Terms(shared_instruments, "shared_instruments"),
        by=group_columns(by),
        panel=panel,
        id=id,
        time=time,
    )
    seed, log = require_count("seed", seed, 0), Log()
    roles = Roles.of([outcome], proxies, controls, regressors, needs_proxy=method != "ts2sls")
    designs = Pair(
        Design.of(donor_design, donor_weights, donor_cluster, "donor_"),
        Design.of(recipient_design, recipient_weights, recipient_cluster, "recipient_"),
    )
    if recipient_cluster is None:
        designs = designs._replace(recipient=by_household(designs.recipient, id))
    options.check_designs(designs)
    needs = outcome, proxies, controls, regressors
    opened = open_surveys(Pair(donor, recipient), needs, designs, missing, log)
    roles.screen(opened, nonpositive)
    narrow(opened, options, nonpositive)
    surveys = TwoSurveys.of(opened, roles)
    prepared = prepare(surveys, options)
    for proxy in range(len(surveys.roles.proxies)):
        check_units(surveys, proxy, log)
    measure_overlap(surveys, log)
    arrays = prepared.arrays
    fitted = estimate(arrays, options, seed, device, log)
    evidence = examine(prepared, fitted, options, log)
    if method in ATTENUATED:
        log.warn(AttenuationWarning, describe_attenuation(method, evidence.strength["r_squared"]))
    elif method != "ts2sls" and panel is None and evidence.strength["f"] >= WEAK_F:
        advice = " The level is in the intercept and in imputed, and not in the slopes."
        check_level(surveys, evidence.strength["r_squared"], log, advice)
    if not fitted.converged:
        remedy = 'Weak or conflicting proxies are the usual cause; method="rrp" needs no search.'
        log.fail("GMM stopped short of its optimum", remedy)

    nobs, panel_facts = describe_panel(opened.recipient, arrays.panel, options)
    facts = {
        "Donor": opened.donor.describe(options.refits),
        "Recipient": opened.recipient.describe(options.refits),
        **panel_facts,
        **describe_fit(options, evidence, designs),
    }
    names, slopes, to_terms = prepared.coefficients
    shown = sorted(
        range(len(names)), key=lambda k: (names[k] != "Intercept", names[k] not in slopes)
    )
    columns = [surveys.regressors.names.index(name) for name in slopes]
    title = f"Regression of {surveys.outcome_name} by {TITLES[method]}"
    absorbed = ((ABSORBED, str(id)),) if panel == "fixed-effects" else ()
    return TwoSampleRegression(
        nobs=nobs,
        _names=tuple(names[term] for term in shown),
        _estimates=to_terms[shown] @ fitted.coefficients,
        _covariance=to_terms[shown] @ fitted.covariance @ to_terms[shown].T,
        _df=degrees_of_freedom(arrays.donor, arrays.recipient),
        _report=replace(Report.of(title, facts, log), footer=absorbed),
        method=method,
        outcome=surveys.outcome_name,
        _arrays=arrays,
        _coefficients=prepared.coefficients,
        _order=prepared.order,
        _regressors=surveys.regressors.matrix[:, columns],
        _recipient=opened.recipient.keep(nonpositive),
        _imputed=fitted.imputed,
        _strength=evidence.strength,
        _by_group=pd.DataFrame.from_dict(evidence.by_group, orient="index"),
        _exclusion=evidence.tests.table(),
        _demand=evidence.demand,
    )
