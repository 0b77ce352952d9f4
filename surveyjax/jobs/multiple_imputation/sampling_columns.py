"""The columns that describe a survey's sampling, which are neither predictors nor imputed."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd

from surveyjax.data.design import Design, as_names
from surveyjax.data.survey import Survey
from surveyjax.errors import listing
from surveyjax.jobs.multiple_imputation.patterns import named_columns

NUMBERED = re.compile(r"(.*\D)\d+")
LIKE_A_WEIGHT = re.compile(
    r"weight|wgh?t|wt(?!h)|^w[rb]?_?$|^w_|rep(lic|_|$)|brr|jk|boot|bsw|^factor$|^peso|^pond",
    re.IGNORECASE,
)
LIKE_AN_ID = re.compile(
    r"(.*[_ .]|hh?|p|pers(on)?|household|fam|case|newi?)?id|id[_ .].*", re.IGNORECASE
)
FEWEST_REPLICATES, FEWEST_UNITS = 15, 20
PROBE_ROWS = 5000
MOST_SPREAD = 0.2  # of the replicates' totals, and of their mean about the full weight
MOST_PERSISTENCE = 0.3  # of a row's deviations, from one column to the next


def declared_columns(
    survey: Survey, design: Design, categories: Collection[str], is_used: bool
) -> list[str]:
    """The design's columns but for the weight, and for strata that are named among `categories`.

    Unless the design `is_used` by the models, the log is told what they leave out.
    """
    strata = named_columns("strata", design.strata, survey)
    strata = [name for name in strata if name not in categories]
    names = named_columns("cluster", design.cluster, survey) + strata
    names += named_columns("fpc", design.fpc if isinstance(design.fpc, str) else None, survey)
    if (clusters := as_names(design.cluster)) and not is_used:
        survey.log.note(
            "The imputation models do not use the clusters. regress clusters by "
            f"{' × '.join(map(repr, clusters))}, but its errors may be too small if imputed "
            "variables are alike within clusters."
        )
    if strata and not is_used:
        survey.log.note(
            f"The imputation models do not use the strata {listing(list(map(repr, strata)))}. If "
            f"imputed variables differ between them, pass categorical={strata} or add coarser ones."
        )
    if replicates := design.matching("replicates", survey.frame):
        survey.log.note(f"{_span(replicates)} are replicate weights, and so not predictors.")
    return names + replicates + design.matching("multiplicities", survey.frame)


def undeclared_ids(survey: Survey, names: list[str]) -> list[str]:
    """Those of the `names` that are named as ids are, and number many units."""
    found = []
    for name in filter(LIKE_AN_ID.fullmatch, names):
        cells = survey.column(name)
        is_whole = pd.api.types.is_numeric_dtype(cells) and (cells % 1 == 0).fillna(False).all()
        if is_whole and cells.nunique() > max(FEWEST_UNITS, len(cells) / FEWEST_UNITS):
            found.append(name)
            survey.log.note(f"{name!r} looks like an id, and was not used as a predictor.")
    return found


def undeclared_replicates(
    survey: Survey, names: list[str], weights: list[str], wanted: Collection[str]
) -> list[str]:
    """Those of the `names` that look like replicate weights, unless an option has `wanted` one."""
    rows = slice(None, None, max(len(survey.frame) // PROBE_ROWS, 1))
    numeric = [name for name in names if pd.api.types.is_numeric_dtype(survey.column(name))]
    weights = weights + [name for name in numeric if LIKE_A_WEIGHT.search(name)]
    families, found = defaultdict(list), []
    for name in numeric:
        if numbered := NUMBERED.fullmatch(name):
            families[numbered[1]].append(name)
    for stem, family in families.items():
        if len(family) < FEWEST_REPLICATES or any(name in wanted for name in family):
            continue
        values = np.array([survey.numbers(name)[rows] for name in family])
        is_complete, values = not np.isnan(values).any(), np.where(np.isnan(values), 0.0, values)
        if not _vary_like_replicates(values):
            continue
        others = (survey.numbers(name)[rows] for name in set(weights) - set(family))
        if (is_complete and LIKE_A_WEIGHT.search(stem)) or _average_one_of(values, others):
            found += family
            survey.log.note(
                f"{_span(family)} look like replicate weights, and were neither imputed nor used "
                "as predictors. For errors that use them, pass design=sj.Design(replicates="
                f'"{stem}*", ...) with the weights and method. If they are variables, rename them.'
            )
    return found


def _vary_like_replicates(values: np.ndarray) -> bool:
    """Their totals are alike, and unlike a panel's waves, neighbours share no deviation."""
    totals = values.sum(axis=1)
    if not np.isfinite(totals).all() or np.mean(values < 0) > 0.05:
        return False
    deviations = values - values.mean(axis=0)
    persistence = np.sum(deviations[1:] * deviations[:-1])
    are_alike = totals.std() < MOST_SPREAD * totals.mean()
    return bool(are_alike and persistence < MOST_PERSISTENCE * np.sum(deviations**2))


def _average_one_of(values: np.ndarray, others: Iterable[np.ndarray]) -> bool:
    """Whether one of the others is near their mean in most rows, as the full weight would be."""
    mean = values.mean(axis=0)
    return any(np.mean(np.abs(other - mean) <= MOST_SPREAD * mean) > 0.8 for other in others)


def _span(names: list[str]) -> str:
    return f"The {len(names):,} columns {names[0]!r} to {names[-1]!r}"
