"""The analyses of a multiple imputation: each runs on every completed table, and is pooled.

Rows in which a needed cell does not apply are left out and counted. They are a subpopulation, which
may differ from one completed table to the next.
"""

from collections.abc import Callable
from typing import Any, Protocol, TypeVar, get_args

import pandas as pd

from estimators.regression import Family
from surveyjax.data.baselines import Against
from surveyjax.data.design import Design, DesignArgument, DesignColumn
from surveyjax.data.equations import split_at_tilde
from surveyjax.data.formulas import Formulas, Nonpositive
from surveyjax.data.groups import By
from surveyjax.data.implicates import ImplicateRows
from surveyjax.data.survey import Survey
from surveyjax.errors import DataError
from surveyjax.jobs.multiple_imputation.completed import Completed
from surveyjax.jobs.multiple_imputation.regression import regress_each
from surveyjax.log import Log, Report
from surveyjax.options import Errors, is_robust
from surveyjax.results.descriptive.description import Summed, describe_survey
from surveyjax.results.descriptive.inequality import inequality_of_survey
from surveyjax.results.implicate_reports import for_each
from surveyjax.results.implicate_tables import pool_tables
from surveyjax.results.implicates import IMPUTED, PooledImplicates, pool_fits
from surveyjax.results.inequality_options import InequalityOptions, Lines, Names, RelativeLines
from surveyjax.results.inequality_table import InequalityTable
from surveyjax.results.pooling import Pooled, pooled_fields, read_fit
from surveyjax.validate import require_choice

Value = TypeVar("Value")


class Imputed(Protocol):
    """What the analyses need of the result whose methods they are."""

    @property
    def _completed(self) -> Completed: ...

    @property
    def _report(self) -> Report: ...


def describe(
    self: Imputed,
    variables: Formulas,
    *,
    statistic: Summed = "mean",
    over: str | None = None,
    by: By = None,
    against: Against = None,
    subpopulation: str | None = None,
    design: DesignArgument = None,
    weights: DesignColumn = None,
    cluster: DesignColumn = None,
    nonpositive: Nonpositive = "error",
) -> PooledImplicates:
    """Means, shares, totals or ratios in each completed table, pooled by Rubin's rules.

    Args:
        variables: Terms such as `"spending + C(tenure)"`. A category gives every level's share.
        statistic, over, by, against, subpopulation, nonpositive: As in `sj.describe`.
        design, weights, cluster: By default those of the imputation; False for none.

    Returns:
        The pooled estimates, with `fmi`, `deff`, `sizes`, `by_group` and `contrast`.

    >>> import surveyjax as sj
    >>> mi = sj.read_imputations([pd.DataFrame({"x": [1, 2, last]}) for last in (3, 9)])
    >>> mi.describe("x").params.to_dict()
    {'x': 3.0}
    """
    fits = _on_each(
        self,
        self._completed.design.overridden(design, weights, cluster),
        lambda survey: describe_survey(
            survey,
            variables,
            statistic=statistic,
            over=over,
            by=by,
            against=against,
            subpopulation=subpopulation,
            nonpositive=nonpositive,
        ),
    )
    labels, size = tuple(self._completed.labels), len(self._completed.frame)
    rows = ImplicateRows(labels, size, None, (), None, None, None)
    return pool_fits(fits, {IMPUTED: rows}, Log())


def inequality(
    self: Imputed,
    variable: str,
    *,
    by: By = None,
    against: Against = None,
    statistics: Names = None,
    line: Lines = None,
    relative_line: RelativeLines = None,
    line_by: By = None,
    persons: str | None = None,
    counted: str | None = None,
    subpopulation: str | None = None,
    design: DesignArgument = None,
    weights: DesignColumn = None,
    cluster: DesignColumn = None,
    alpha: float = 0.05,
    nonpositive: Nonpositive = "error",
) -> InequalityTable:
    """Inequality and poverty in each completed table, pooled by Rubin's rules.

    Args:
        variable: A column or a term, such as `"I(income / size)"`.
        by, against, statistics, subpopulation, alpha, nonpositive: As in `sj.inequality`.
        line, relative_line, line_by, persons, counted: Likewise. Each table has its own median.
        design, weights, cluster: By default those of the imputation; False for none.

    Returns:
        A row for each group and statistic, with `estimate`, `se`, `lower`, `upper` and `fmi`.

    >>> import surveyjax as sj
    >>> mi = sj.read_imputations([pd.DataFrame({"x": [1, 2, last]}) for last in (3, 9)])
    >>> print(mi.inequality("x", statistics="gini").loc["gini", "estimate"].round(3))
    0.333
    """
    options = InequalityOptions.of(
        by=by,
        against=against,
        statistics=statistics,
        line=line,
        relative_line=relative_line,
        line_by=line_by,
        persons=persons,
        counted=counted,
        subpopulation=subpopulation,
        alpha=alpha,
    )
    tables = _on_each(
        self,
        self._completed.design.overridden(design, weights, cluster),
        lambda survey: inequality_of_survey(survey, variable, options, nonpositive),
    )
    pooled = pool_tables(tables, self._completed.labels, alpha)
    assert isinstance(pooled, InequalityTable)
    return pooled


def regress(
    self: Imputed,
    formula: str,
    *,
    family: Family = "linear",
    design: DesignArgument = None,
    weights: DesignColumn = None,
    cluster: DesignColumn = None,
    subpopulation: str | None = None,
    errors: Errors | None = None,
    nonpositive: Nonpositive = "error",
) -> Pooled:
    """A linear, logit or probit regression on each completed table, pooled by Rubin's rules.

    Args:
        formula: Such as `"log(wage) ~ educ + C(region)"`.
        family: `"linear"`, or for an outcome of 0 or 1, `"logit"` or `"probit"`.
        design, weights, cluster: By default those of the imputation; False for none.
        subpopulation: A condition on the rows to fit, such as `"age >= 65"`. If it holds an
            imputed column, each table has its own rows.
        errors: `"classical"`, which is for least squares without a design and is its default,
            or `"robust"`. `"model"` and `"sandwich"` mean the same.
        nonpositive: `"error"` or `"drop"`, for rows where a logarithm is undefined.

    Returns:
        The pooled coefficients, with the fractions of missing information.
    """
    require_choice("family", family, get_args(Family))
    design = self._completed.design.overridden(design, weights, cluster)
    robust = is_robust(errors, design.is_complex or family != "linear")
    if design.is_complex and not robust:
        raise DataError('With a design, such as weights or clusters, errors must be "robust".')
    if family != "linear" and not robust:
        raise DataError(f'The errors of a {family} are "robust". Leave errors out.')
    fits, log = regress_each(
        self._completed,
        formula,
        family=family,
        design=design,
        subpopulation=subpopulation,
        robust=robust,
        nonpositive=nonpositive,
        before=Log.after(self._report),
    )
    facts = {
        "Data": design.describe(min(fit.nobs for fit in fits), refitted=True),
        "Errors": "robust" if robust else "classical",
    }
    kind = "regression" if family == "linear" else f"{family} regression"
    title = f"Pooled {kind} of {str(split_at_tilde(formula)[0]).strip()}"
    return Pooled(**pooled_fields(fits, title, facts, log, is_subpopulation=True))


def analyse(
    self: Imputed, function: Callable[[pd.DataFrame], Any], *, df: float | None = None
) -> Pooled:
    """Call `function` on each completed table, and pool what it returns as `pool` does.

    Args:
        function: Takes a DataFrame, and returns anything that `pool` accepts.
        df: The complete-data degrees of freedom; by default, those that the fits report.

    Returns:
        The estimates, pooled by Rubin's rules.
    """
    if not callable(function):
        raise DataError("analyse needs a function that takes a DataFrame and returns a fit.")
    tables = map(self._completed.without_codes, range(self._completed.m))
    fits = [
        read_fit(function(table), f"The function's value for imputation {number}")
        for number, table in enumerate(tables, 1)
    ]
    title, log = "Analysis pooled by Rubin's rules", Log.after(self._report)
    return Pooled(**pooled_fields(fits, title, {}, log, df=df))


def _on_each(mi: Imputed, design: Design, analysis: Callable[[Survey], Value]) -> list[Value]:
    def run(imputation: int) -> Value:
        survey = mi._completed.survey(imputation, design, Log.after(mi._report))
        survey.drop_by_design()
        return analysis(survey)

    return for_each(mi._completed.labels, run)
