"""The named parameters, facts and table of zeros that a fit reports."""

from typing import Any

import numpy as np
import pandas as pd

from estimators.scales import cells
from estimators.scales.equivalence import Curves
from estimators.scales.normal import Quantity
from surveyjax.io.write.summary import format_number
from surveyjax.jobs.scales.data import BudgetSurvey
from surveyjax.jobs.scales.fitted import FittedCurves
from surveyjax.jobs.scales.fitting import MODELS, ScalesEstimate, ScalesOptions, name_parameters
from surveyjax.log import Log, Report
from surveyjax.results.bayesian import posterior_fields


def parameters(fitted: FittedCurves, options: ScalesOptions) -> Quantity:
    """The function from curves to a vector in the order of `params`."""
    return lambda curves: np.stack(list(_named(fitted, options, curves).values()), axis=-1)


def result_fields(found: ScalesEstimate, log: Log) -> dict[str, Any]:
    fitted, options = found.fitted, found.options
    title = f"Equivalence scales with {MODELS[options.model]} ({options.model})"
    facts, quantity = _facts(fitted, options), parameters(fitted, options)
    if fitted.normal is not None:
        estimates, changes = fitted.normal.linearise(quantity)
        return {
            "_names": tuple(_named(fitted, options, fitted.draws)),
            "_estimates": estimates,
            "_covariance": changes.T @ changes,
            "_report": Report.of(title, facts, log),
            "_df": fitted.normal.df,
        }

    assert found.run is not None
    assert found.chains is not None
    is_gibbs = options.sampler == "gibbs"
    fields = posterior_fields(
        found.run,
        _named(fitted, options, found.chains),
        title=title,
        facts=facts,
        method="Metropolis within Gibbs" if is_gibbs else found.run.sampler,
        log=log,
        df=fitted.df,
        remedy="Raise max_draws or thin, merge small types, or try "
        + ('sampler="auto".' if is_gibbs else 'sampler="nuts" or "gibbs".'),
    )
    if np.isnan(fields["_estimates"]).any():
        estimates = fitted.summarise(quantity)[:, 0]
        draws = pd.DataFrame(quantity(fitted.draws) + 0 * estimates)
        fields |= {"_estimates": estimates, "_covariance": draws.cov().to_numpy()}
    return fields


def zero_patterns(survey: BudgetSurvey) -> pd.DataFrame:
    bought, counts = survey.spending > 0, {}
    for rows in sorted(cells.zero_patterns(bought), key=len, reverse=True):
        label = ", ".join(np.array(survey.goods)[~bought[rows[0]]]) or "(none)"
        counts[label] = np.bincount(survey.kinds[rows], minlength=len(survey.types))
    return pd.DataFrame(counts.values(), pd.Index(counts, name="not bought"), survey.index)


def _named(fitted: FittedCurves, options: ScalesOptions, curves: Curves) -> dict[str, np.ndarray]:
    return name_parameters(fitted.survey, curves, fitted.scales(curves).values, options.face_value)


def _facts(fitted: FittedCurves, options: ScalesOptions) -> dict[str, str]:
    survey = fitted.survey
    zeros = survey.spending == 0
    prior = "positive subsistence and saving" if options.restricted else "flat priors"
    return {
        "Households": survey.source.design.describe(
            f"{len(survey.income):,} in {len(survey.types)} types"
        ),
        "Zeros": f"{zeros.any(axis=1).mean():.1%} of households did not buy some good",
        "Reference": f"type {survey.types[survey.reference]!r} at {survey.income_name} "
        f"{format_number(fitted.reference_income)}"
        + (", its median" if options.reference_income is None else ""),
        "Method": ("maximum likelihood" if options.method == "ml" else f"Bayesian, with {prior}")
        + ("; robust errors" if options.errors == "robust" else "; the model's errors"),
    }
