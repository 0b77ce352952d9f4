"""Which of a table's columns the imputation models see."""

import numpy as np

from surveyjax.data.design import Design
from surveyjax.data.survey import Survey
from surveyjax.errors import DataError, listing
from surveyjax.jobs.multiple_imputation.columns import (
    Column,
    ColumnOptions,
    derived_column,
    read_column,
)
from surveyjax.jobs.multiple_imputation.lettered import lettered_cells
from surveyjax.jobs.multiple_imputation.patterns import named_columns
from surveyjax.jobs.multiple_imputation.rules import Rules
from surveyjax.jobs.multiple_imputation.sampling_columns import (
    declared_columns,
    undeclared_ids,
    undeclared_replicates,
)


def read_columns(
    survey: Survey,
    options: ColumnOptions,
    rules: Rules,
    exclude: object,
    categorical: object,
    design: Design,
    levels: list[str],
) -> list[Column]:
    """The index's `levels` are predictors only as the weight, or if named in `categorical`."""

    def is_subject(name: str) -> bool:
        return options.mention(name) or name in rules.subjects

    categories = named_columns("categorical", categorical, survey)
    weights = named_columns("weights", design.weights, survey)
    left_out = named_columns("exclude", exclude, survey)
    left_out += declared_columns(survey, design, categories, options.automatic)
    left_out += [*rules.by, *rules.household]
    ends = list(dict.fromkeys(end for pair in options.brackets.values() for end in pair if end))
    if unused := [repr(end) for end in ends if end not in left_out]:
        survey.log.note(
            f"The bounds in {listing(unused)} are neither imputed nor predictors. If a column "
            "should be both, give bounds a copy of it."
        )
    left_out += ends
    predicting = [*categories, *weights]
    for name in levels:
        if is_subject(name) or (name in categories and survey.column(name).hasnans):
            raise DataError(f"{name!r} is in the index, which is not imputed. Use reset_index().")
    for name in left_out:
        if is_subject(name) or (name in categories and name not in rules.by):
            raise DataError(f"{name!r} is left out of the models, so it can take no other option.")
    for name in filter(rules.derived.__contains__, categories):
        raise DataError(
            f"{name!r} is derived, so it predicts as a number and cannot be categorical. Derive "
            f'a dummy for each category instead, with a formula such as "{name} == 2".'
        )
    for name in weights:
        if name not in left_out and np.isnan(survey.numbers(name)).any():
            raise survey.error(
                f"the weight {name!r} is empty in {survey.where(np.isnan(survey.numbers(name)))}, "
                f"and weights are not imputed. Remove those rows, or pass exclude=[{name!r}]."
            )
    for name in named_columns("strata", design.strata, survey):
        if name not in left_out and (empty := survey.column(name).isna().to_numpy()).any():
            raise survey.error(
                f"the stratum {name!r} is empty in {survey.where(empty)}, and strata are not "
                "imputed. Remove those rows, or leave it out of categorical."
            )
    left_out += [name for name in levels if name not in predicting]
    names = [name for name in survey.frame.columns if name not in left_out]
    wanted = [name for name in names if is_subject(name) or name in categories]
    terms = (terms for terms in rules.predictors.values() if terms)
    wanted += named_columns("predictors", [name for each in terms for name in each.columns], survey)
    if options.automatic:
        ids = undeclared_ids(survey, [name for name in names if name not in wanted + weights])
        names = [name for name in names if name not in ids]
    replicates = undeclared_replicates(survey, names, weights, wanted)
    names = [name for name in names if name in weights or name not in replicates]
    lettered = lettered_cells(survey, names)
    survey.screen_for_codes(names)
    found = (
        derived_column(survey, name, options, lettered.get(name))
        if name in rules.derived
        else read_column(survey, name, options, name in categories, lettered.get(name))
        for name in names
    )
    columns = [column for column in found if column is not None]
    for name in sorted(rules.subjects - {column.name for column in columns}):
        raise DataError(
            f"{name!r} cannot be modelled, so it can take no rule, predictors or shift."
        )
    return columns
