"""`regress`, from arguments to result."""

from typing import get_args

from estimators.regression import Family
from samplers.devices import DeviceKind
from surveyjax.data.design import Design, DesignArgument, DesignColumn
from surveyjax.data.equations import split_formula
from surveyjax.data.formulas import Nonpositive
from surveyjax.data.missing_codes import Missing
from surveyjax.data.subpopulation import restrict
from surveyjax.data.survey import Survey
from surveyjax.io.read import Data
from surveyjax.jobs.execution import fitting_job
from surveyjax.log import Log
from surveyjax.results.descriptive.regression import regress_survey
from surveyjax.results.descriptive.result import SurveyRegression
from surveyjax.validate import require_choice


@fitting_job()
def regress(
    formula: str,
    data: Data,
    *,
    family: Family = "linear",
    subpopulation: str | None = None,
    design: DesignArgument = None,
    weights: DesignColumn = None,
    cluster: DesignColumn = None,
    missing: Missing = None,
    nonpositive: Nonpositive = "error",
    device: DeviceKind | None = None,
) -> SurveyRegression:
    """Fit a linear, logit or probit regression, with the errors that the survey's design gives.

    Without a design the errors are robust. With replicate weights it is refitted on each.

    Args:
        formula: Such as `"log(spending) ~ log(income) + C(region)"`.
        data: A DataFrame or a path.
        family: `"linear"`, or for an outcome of 0 or 1, `"logit"` or `"probit"`.
        subpopulation: A condition such as `"age >= 65"`. Other rows keep their clusters in the
            design, which they would not if the table were filtered.
        design: The survey's `Design`.
        weights, cluster: Column names, as shorthands for a design.
        missing: Codes that stand for a missing answer, by column.
        nonpositive: `"error"` or `"drop"`, for rows where a logarithm is undefined.
        device: `"cpu"` or `"gpu"`; by default, a GPU if JAX sees one.

    Returns:
        The coefficients, with `rsquared`, `wald_test` and `contrast`.

    >>> import surveyjax as sj
    >>> fit = sj.regress("log(wage) ~ educ + age + region", sj.simulate_workers())
    >>> print(fit.params["educ"].round(2), fit.wald_test("region")["df1"])
    0.07 2.0
    """
    require_choice("family", family, get_args(Family))
    columns, log = Design.of(design, weights, cluster), Log()
    outcome, regressors = split_formula(formula)
    survey = Survey.open(data, (formula, subpopulation), log=log, missing=missing, design=columns)
    restrict(survey, subpopulation)
    for terms in (outcome, regressors):
        terms.screen(survey, nonpositive)
    return regress_survey(survey, outcome, regressors, family)
