"""Engel's and Rothbarth's scales and the conventional ones, beside the fitted general scale."""

import numpy as np
import pandas as pd

from surveyjax.data.formulas import Formulas
from surveyjax.errors import DataError
from surveyjax.io.write.summary import NotedTable, noted
from surveyjax.jobs.scales.conventions import CONVENTIONS, Count, People
from surveyjax.jobs.scales.fitted import FittedCurves
from surveyjax.jobs.scales.households import Households
from surveyjax.jobs.scales.proxies import fit_proxies, other_adults
from surveyjax.log import Log


def compare_scales(
    fitted: FittedCurves,
    log: Log,
    *,
    food: Formulas,
    adult_goods: Formulas,
    budget: Formulas,
    adults: Count,
    children: Count,
    alpha: float,
) -> NotedTable:
    budgets, households = fitted.survey, Households.fitted(fitted.survey, log)
    if budget is not None and food is None and adult_goods is None:
        raise DataError(
            "budget applies to Engel's and Rothbarth's scales: pass food= or adult_goods=."
        )
    has_counts = adults is not None or children is not None
    people = People.of(households.survey, adults, children) if has_counts else None
    if people is None and food is None and adult_goods is None:
        raise DataError(
            "Name something to compare with: food= for Engel's scales, adult_goods= for "
            "Rothbarth's, or adults= and children= for the OECD and square-root scales."
        )
    figures = {
        "general": fitted.summarise(lambda c: fitted.scales(c).values[..., -1], alpha)[:, :4]
    }
    if food is not None or adult_goods is not None:
        proxies = fit_proxies(households, food, adult_goods, budget)
        figures |= {name: proxies.figures(name, alpha) for name in proxies.found}
    if people is not None:
        households.require_types(range(len(budgets.types)))
        for name, convention in CONVENTIONS.items():
            means = households.by_type(convention(*people))
            figures[name] = np.outer(means / means[budgets.reference], [1, 0, 1, 1])
        if "rothbarth" in figures and (other := other_adults(households, people.adults)).any():
            figures["rothbarth"][other] = np.nan
            log.note(
                "Rothbarth's scale is empty where the number of adults is not the reference's."
            )
    elif "rothbarth" in figures:
        log.note("Rothbarth's scale applies only to types with as many adults as the reference.")

    index = pd.MultiIndex.from_product([figures, budgets.types], names=["scale", budgets.type_name])
    table = pd.DataFrame(
        np.vstack(list(figures.values())), index, ["estimate", "se", "lower", "upper"]
    )
    return noted(table, log.footnotes)
