"""Inequality and poverty of a variable that a survey observes."""

from dataclasses import replace

from estimators.inequality_draws import OutcomeScale
from surveyjax.data.formulas import Nonpositive, read_terms
from surveyjax.data.groups import label
from surveyjax.data.subpopulation import restrict
from surveyjax.data.survey import Survey
from surveyjax.errors import DataError, InferenceWarning, listing
from surveyjax.log import Log
from surveyjax.results.descriptive.inequality_errors import REFITS_QUANTILES, ObservedVariable
from surveyjax.results.inequality import tabulate, with_scale
from surveyjax.results.inequality_checks import has_no_error
from surveyjax.results.inequality_options import InequalityOptions
from surveyjax.results.inequality_population import Population
from surveyjax.results.inequality_table import InequalityTable


def inequality_of_survey(
    survey: Survey, variable: str, options: InequalityOptions, nonpositive: Nonpositive
) -> InequalityTable:
    """The table of `sj.inequality`."""
    if not isinstance(variable, str):
        raise DataError(f'variable must be one term, such as "income", not {variable!r:.40}.')
    if not options.relative:  # the variable need then be defined in the subpopulation only
        restrict(survey, options.subpopulation)
        options = replace(options, subpopulation=None)
    term = read_terms(variable, "variable", survey.frame)
    term.screen(survey, nonpositive)
    values, scale = term.encode_variable(survey), OutcomeScale(term.logarithm)
    if nonpositive == "drop":
        is_positive = scale.levels(values) > 0
        survey.drop(survey.widen(~is_positive), f"{variable!r} zero or negative")
        values = values[is_positive]
    survey.fitted = survey.kept
    is_read_once = survey.design_columns.method in REFITS_QUANTILES
    population = Population.of(survey, options, is_fitted=False, in_place=is_read_once)
    table = tabulate(ObservedVariable(variable, values, scale), population, options)
    _warn_of_no_error(table, survey.log)
    return with_scale(table, options, scale) if scale.logarithm else table


def _warn_of_no_error(table: InequalityTable, log: Log) -> None:
    if (fixed := has_no_error(table["estimate"].to_numpy(), table["se"].to_numpy())).any():
        rows = [label(key) if isinstance(key, tuple) else key for key in table.index[fixed]]
        log.warn(
            InferenceWarning,
            f"The standard error is zero for {listing(rows)}, as when values are tied or none is "
            "below the line. That is no sign of precision.",
        )
        table.notes = tuple(log.footnotes)
