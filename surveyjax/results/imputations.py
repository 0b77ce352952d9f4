"""Imputations in the layouts that Stata's `mi import` and R's `mice::as.mids` read.

Each layout starts from the original table, as imputation 0, with every imputed cell empty.
"""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, TypeAlias, get_args

import numpy as np
import pandas as pd

from surveyjax.errors import DataError
from surveyjax.io.codes import Codes, with_labels, without_codes
from surveyjax.io.limits import EXACT, require_room
from surveyjax.io.metadata import about, by_column, describe, unread_names
from surveyjax.io.names import listed, match_name, require_name
from surveyjax.io.origin import anchored, letters_of
from surveyjax.io.read import unread_columns
from surveyjax.io.write.data_files import missing_mark, only_counts, unused_name, with_index
from surveyjax.io.write.stata import identifier, stata_names, with_names
from surveyjax.log import not_converged
from surveyjax.results.declarations import Declaration
from surveyjax.results.protocols import (
    HasSampledTable,
    ImputationLayout,
    ImputesCells,
    ImputesImplicates,
    ImputesOutcome,
    ImputesOutcomes,
)
from surveyjax.validate import require_choice, require_count

USUAL_DRAWS = 20
FEWER = "Choose the columns to write with columns=[...], or lower m."

ColumnNames: TypeAlias = str | Sequence[str] | None


class Imputations(NamedTuple):
    """The original table, and in `filled` each imputed column, once for each imputation."""

    original: pd.DataFrame
    filled: dict[str, list[pd.Series]]
    m: int


def lay_out(
    result: ImputesOutcome | ImputesCells,
    path: Path,
    suffix: str,
    layout: ImputationLayout,
    m: int | None,
    variable: str | None,
    columns: ColumnNames,
) -> tuple[pd.DataFrame, str | None]:
    """The table to write, and the code that imports it."""
    require_choice("layout", layout, get_args(ImputationLayout))
    if layout == "mice" and suffix == ".dta":
        raise DataError('layout="mice" has names that Stata refuses. Write a .csv file.')
    if m is not None:
        m = require_count("m", m, 1)
    declaration = _declaration(result, columns)
    if declaration is not None and columns is not None:
        columns = [*listed(columns), *declaration.columns]
    if isinstance(result, ImputesCells):
        imputations = _of_cells(result, m, variable, columns)
    elif isinstance(result, ImputesImplicates):
        imputations = _of_implicates(result, m, variable, columns)
    else:
        imputations = _of_outcome(result, m or USUAL_DRAWS, variable, columns)
    remarks = (
        [] if result.converged else [not_converged("the chains fell short", product="imputations")]
    )
    if declaration is not None and any(
        match_name(x, imputations.filled) for x in declaration.columns
    ):
        remarks.append("The design varies by imputation: R takes the first's, and Stata refuses")
    if suffix == ".dta":  # Stata's own wide style calls x in imputation 20 _20_x
        changes = stata_names(
            imputations.original.columns, imputations.filled, len(f"_{imputations.m}_")
        )
        filled = {changes.get(name, name): each for name, each in imputations.filled.items()}
        imputations = Imputations(with_names(imputations.original, changes), filled, imputations.m)
        remarks += [f"{old!r} is named {new}" for old, new in changes.items()]
    frame, options = _wide(imputations) if layout == "wide" else _long(imputations, layout)
    if suffix == ".dta":
        lines = [f'use "{path.name}", clear', f"mi import {layout}, {options} clear"]
        if declaration is not None:
            before, svyset = declaration.in_stata(list(frame.columns), changes)
            lines = [lines[0], *before, lines[1], svyset]
        return frame, "\n".join([*(f"* {remark}" for remark in remarks), *lines])
    if layout == "mice" and suffix in (".csv", ".tsv"):
        frame = _for_r(frame)
        lines = _r_code(frame, path, suffix)
        if declaration is not None:
            before, after = declaration.in_r(list(frame.columns))
            lines = [*lines[:-2], *before, *lines[-2:], *after]
        return frame, "\n".join([*(f"# {remark}" for remark in remarks), *lines])
    return frame, None


def _declaration(result: object, columns: ColumnNames) -> Declaration | None:
    """The result's design. A plain one is left out if some of its columns are."""
    if isinstance(result, ImputesImplicates):
        result = result._imputations()[0][0]
    if not isinstance(result, HasSampledTable) or not (kept := result._sampled).design.is_complex:
        return None
    chosen = columns is None or all(match_name(name, listed(columns)) for name in kept.design.names)
    return Declaration.of(kept) if chosen or not kept.design.is_plain else None


def _of_outcome(
    fit: ImputesOutcome, m: int, variable: str | None, columns: ColumnNames
) -> Imputations:
    outcomes = fit._outcomes if isinstance(fit, ImputesOutcomes) else [fit.outcome]
    if variable is not None and len(outcomes) > 1:
        raise DataError("variable names one outcome, and this fit has several. Leave it out.")
    names = list(map(identifier, outcomes)) if variable is None else [variable]
    if not isinstance(names[0], str) or not names[0]:
        raise DataError(f'variable must be a name, such as "spending", not {names[0]!r}.')
    original = _survey(*fit._source_table(), columns, [])
    labels, filled = dict(about(original, "variable_labels")), {}
    for name in names:
        if name in original.columns or names.count(name) > 1:
            remedy = "Leave it out with columns=" if names[1:] else "Give another name as variable="
            raise DataError(f"The recipient has a column {name!r}. {remedy}.")
    require_room(len(original), m * len(names), "The table of draws", FEWER)
    draws = [column.reset_index(drop=True) for _, column in fit.draws(m).items()]
    for place, (name, outcome) in enumerate(zip(names, outcomes, strict=True)):
        filled[name], labels[name] = draws[place * m : (place + 1) * m], f"{outcome}, imputed"
        original[name] = filled[name][0].mask(np.ones(len(original), bool)).array
    return Imputations(describe(original, variable_labels=labels), filled, m)


def _of_implicates(
    pooled: ImputesImplicates, m: int | None, variable: str | None, columns: ColumnNames
) -> Imputations:
    """Each implicate with one draw of the outcome. Cells in which they differ count as imputed."""
    fits, matches = pooled._imputations()
    if m not in (None, len(fits)):
        raise DataError(
            f"One imputation is written for each of the {len(fits)} implicates, since more from "
            "one would not be independent. Leave m out."
        )
    each = [_of_outcome(fit, 1, variable, columns) for fit in fits]
    original, filled = each[0].original, {}
    places = [np.arange(len(original))] * len(fits) if matches is None else matches
    for name in list(original.columns):
        versions = [
            one.filled.get(name, [one.original[name]])[0].take(own).reset_index(drop=True)
            for one, own in zip(each, places, strict=True)
        ]
        codes = pd.factorize(pd.concat(versions))[0].reshape(len(fits), -1)
        differs = (codes != codes[0]).any(axis=0) | (name in each[0].filled)
        if differs.any():
            first = versions[0].convert_dtypes() if versions[0].dtype.kind in "biu" else versions[0]
            original[name], *filled[name] = _alike([first.mask(differs), *versions])
    return Imputations(original, filled, len(fits))


def _of_cells(
    mi: ImputesCells, m: int | None, variable: str | None, columns: ColumnNames
) -> Imputations:
    if variable is not None:
        raise DataError("variable names the outcome of impute. multiple_impute keeps its names.")
    if (m := m or mi.m) > mi.m:
        raise DataError(f"m must be at most the {mi.m} imputations that were made, not {m}.")
    if not (imputed := mi._imputed_columns(m)):
        raise DataError("No value was imputed, so there are no imputations to write.")
    original = _survey(*mi._source_table(), columns, list(imputed))
    filled, letters = {}, letters_of(original)
    for name, (missing, each) in imputed.items():
        emptied = each[0].astype("Int64") if each[0].dtype.kind in "iu" else each[0]
        emptied = emptied.mask(emptied.index.isin(missing))
        original[name], *filled[name] = _alike([emptied, *each])
        if name in letters:  # those declared with missing= were imputed
            letters[name][missing] = 0
    anchored(original, letters)
    return Imputations(original, {name: filled[name] for name in original if name in filled}, m)


def _alike(versions: list[pd.Series]) -> list[pd.Series]:
    """Imputed text as numbers if it is numbers, and else as categories with the same codes."""
    if versions[0].dtype.kind != "O" or isinstance(versions[0].dtype, pd.CategoricalDtype):
        return versions
    levels = pd.Series(pd.concat(versions).dropna().unique(), dtype=object)
    if pd.api.types.infer_dtype(levels) == "boolean":
        return [version.astype("boolean") for version in versions]
    is_code = levels.map(str).str.match(r"0\d").any()
    if not is_code and pd.to_numeric(levels, errors="coerce").notna().all():
        return [pd.to_numeric(version.astype(object)) for version in versions]
    return [version.astype(pd.CategoricalDtype(sorted(levels, key=str))) for version in versions]


def _survey(
    frame: pd.DataFrame, codes: dict[str, Codes], columns: ColumnNames, imputed: list[str]
) -> pd.DataFrame:
    """The index and the chosen columns of the user's table, with declared codes emptied."""
    survey, unread = with_index(frame), unread_names(frame)
    names = known = [*survey.columns, *unread]
    if columns is not None:
        ids = [] if only_counts(frame.index) else survey.columns[: frame.index.nlevels]
        chosen = [require_name("columns", name, known) for name in listed(columns)]
        names = [name for name in known if name in {*ids, *chosen, *imputed}]
    parts = [survey]
    if wanted := [name for name in names if name not in survey.columns]:
        parts.append(unread_columns(frame, wanted))
        # The reader leaves out a column with neither a name nor a value.
        names = [name for name in names if name not in wanted or name in parts[1]]
    entries = by_column(parts, {name: name for name in names})
    letters = {name: each for part in parts for name, each in letters_of(part).items()}
    survey = describe(pd.concat(parts, axis=1)[names].copy(), **entries, unread={})
    for declared, values in codes.items():
        if (name := match_name(declared, known)) in names:
            survey[name] = without_codes(survey[name], with_labels(values, survey, name))
    return anchored(survey, letters)


def _long(imputations: Imputations, layout: ImputationLayout) -> tuple[pd.DataFrame, str]:
    """Every row in each imputation; in `mlong`, only the rows with an imputed cell."""
    original, filled, m = imputations
    everyone = np.arange(len(original))
    letters = letters_of(original)
    is_imputed = np.any([original[n].isna() & (letters.get(n, 0) == 0) for n in filled], axis=0)
    rows = everyone[is_imputed] if layout == "mlong" else everyone
    require_room(len(original) + m * len(rows), original.shape[1], "The export", FEWER)
    keys = [".imp", ".id"] if layout == "mice" else ["mi_m", "mi_id"]
    number, row = (unused_name(key, original.columns) for key in keys)
    if layout == "mice" and [number, row] != keys:
        raise DataError("The table already has a column .imp or .id. Leave it out with columns=.")
    places = np.concatenate([everyone, np.tile(rows, m)])
    frame = original.take(places).reset_index(drop=True)
    for name, each in filled.items():
        frame[name] = pd.concat([original[name], *(one.take(rows) for one in each)]).array
    frame.insert(0, number, np.repeat(np.arange(m + 1), [len(original), *[len(rows)] * m]))
    frame.insert(1, row, places + 1)
    anchored(frame, {name: each[places] for name, each in letters.items()})
    return frame, f"m({number}) id({row}) imputed({' '.join(filled)})"


def _wide(imputations: Imputations) -> tuple[pd.DataFrame, str]:
    """One row for each of the original's, with `x_1`, `x_2` and so on after the last column."""
    original, filled, m = imputations
    require_room(len(original), original.shape[1] + m * len(filled), "The export", FEWER)
    columns = dict(original.items())
    sources = {name: name for name in columns}
    groups = []
    for name, each in filled.items():
        for joint in ("_", "_m", "m", "i", "__"):
            stem = name + joint
            if not any(f"{stem}{number}" in columns for number in range(1, m + 1)):
                break
        else:
            raise DataError(f"Names such as {name}_1 are taken. Leave those out with columns=.")
        for number, one in enumerate(each, 1):
            columns[f"{stem}{number}"] = one
            sources[f"{stem}{number}"] = name
        groups.append(f"{name} = {stem}1" + (f"-{stem}{m}" if m > 1 else ""))
    frame = describe(pd.DataFrame(columns), **by_column([original], sources))
    letters = letters_of(original)
    anchored(frame, {new: letters[old] for new, old in sources.items() if old in letters})
    return frame, f"imputed({'  '.join(groups)}) drop"


def _for_r(frame: pd.DataFrame) -> pd.DataFrame:
    """The table with each level spelt one way, and true and false known for what they are."""
    columns = {}
    for name, column in frame.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            columns[name] = column.cat.remove_unused_categories().cat.rename_categories(str)
        elif column.dtype == object and pd.api.types.infer_dtype(column) == "boolean":
            columns[name] = column.astype("boolean")
    return pd.DataFrame(dict(frame.items()) | columns)


def _r_code(frame: pd.DataFrame, path: Path, suffix: str) -> list[str]:
    """Ids stay text, booleans are logical, and categories become factors with levels in order."""

    def quoted(text: object) -> str:
        return json.dumps(str(text), ensure_ascii=False)

    classes, factors = [], []
    for name, column in frame.items():
        is_long = column.dtype.kind in "iu" and (column.dropna().abs() > EXACT).any()
        if column.dtype.kind == "b":
            classes.append(f'{quoted(name)} = "logical"')
        elif column.dtype.kind in "OU" or is_long:
            classes.append(f'{quoted(name)} = "character"')
        if isinstance(column.dtype, pd.CategoricalDtype):
            levels = ", ".join(map(quoted, column.cat.categories))
            ordered = ", ordered = TRUE" if column.cat.ordered else ""
            factor = f"long[[{quoted(name)}]]"
            factors.append(f"{factor} <- factor({factor}, c({levels}){ordered})")
    options = [quoted(path.name), 'encoding = "UTF-8"', "check.names = FALSE"]
    if (mark := missing_mark(frame, "NA")) != "NA":
        options.append(f"na.strings = {quoted(mark)}")
    if classes:
        options.append(f"colClasses = c({', '.join(classes)})")
    return [
        f"long <- {'read.delim' if suffix == '.tsv' else 'read.csv'}({', '.join(options)})",
        *factors,
        "names(long) <- make.names(names(long), unique = TRUE)",
        "imp <- mice::as.mids(long)",
    ]
