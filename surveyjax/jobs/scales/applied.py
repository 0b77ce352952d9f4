"""Applying a fit's scales, or others, to a variable: by household, and in its distribution."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from surveyjax.data.design import NO_DESIGN, DesignArgument, DesignColumn
from surveyjax.data.formulas import Formulas, Nonpositive
from surveyjax.data.groups import By
from surveyjax.data.missing_codes import Missing
from surveyjax.data.placing import on_index
from surveyjax.data.subpopulation import restrict
from surveyjax.errors import ConvergenceWarning, DataError, InferenceWarning
from surveyjax.io.read import Data
from surveyjax.io.write.summary import noted_data
from surveyjax.jobs.scales.conventions import Count
from surveyjax.jobs.scales.equivalence import Divisor, Equivalence, Scale
from surveyjax.jobs.scales.fitted import FittedCurves
from surveyjax.jobs.scales.fitting import ScalesOptions
from surveyjax.jobs.scales.households import Households
from surveyjax.jobs.scales.poverty import EquivalisedVariable
from surveyjax.log import Log
from surveyjax.results.base import Result
from surveyjax.results.inequality import inequality
from surveyjax.results.inequality_options import (
    Against,
    InequalityOptions,
    InferenceTarget,
    Lines,
    Names,
    RelativeLines,
)
from surveyjax.results.inequality_table import InequalityTable
from surveyjax.validate import require_choice, require_number

USUAL_SHARE = 0.6  # of the median, for the poverty line


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AppliedScales(Result):
    """What a fit of equivalence scales can do with income, or with any other amount of money."""

    _fitted: FittedCurves
    _options: ScalesOptions

    def equivalise(
        self,
        variable: str | None = None,
        *,
        scale: Scale = "general",
        reference_income: float | None = None,
        adults: Count = None,
        children: Count = None,
        food: Formulas = None,
        adult_goods: Formulas = None,
        budget: Formulas = None,
        data: Data | None = None,
        missing: Missing = None,
    ) -> pd.Series:
        """A variable over a scale, in every household of the table, whether fitted or not.

        Args:
            variable: A column or a term, in money; by default, the fit's income.
            scale: `"general"`, `"engel"`, `"rothbarth"`, `"oecd"`, `"modified-oecd"`,
                `"square-root"` or `"per-capita"`, which are one for the reference type. Or your
                own, used as it is: a dict by household type, a column or term such as
                `"size ** 0.6"`, or a function of the table.
            reference_income: Where the general scale is taken; by default, as in the fit.
            adults, children: Columns, terms or numbers. Conventional scales need both, and
                Rothbarth's needs `adults`.
            food, adult_goods, budget: For Engel's and Rothbarth's scales, as in `compare_scales`.
            data: Another table, with the fit's columns of types.
            missing: Codes for a missing answer, by column, beside those given to the fit. They
                come too late for the fit and its goods, so fit again if those hold such codes.

        Returns:
            A column on the table's index. It is empty where a cell that it needs is, and, with a
            warning, where a type has no scale.

        >>> import surveyjax as sj
        >>> survey = sj.simulate_budget_survey()
        >>> fit = sj.equivalence_scales(survey.data, goods=survey.goods, income="income",
        ...                             household_type="type", reference="couple", method="ml")
        >>> data = survey.data.assign(welfare=fit.equivalise("income", scale="engel", food="food"))
        >>> float((data["income"] / data["welfare"])[data["type"] == "couple+2"].mean().round(1))
        1.5
        """
        chosen = Equivalence(scale, reference_income, adults, children, food, adult_goods, budget)
        budgets, log = self._fitted.survey, Log.after(self._report)
        table = budgets.source.table if data is None else data
        needs = chosen.needs(variable)
        households = Households.read(budgets, table, needs, log, NO_DESIGN, missing)
        if log.failure and chosen.name == "general":  # a column cannot print it as a note
            log.warn(ConvergenceWarning, log.failure)
        name = f"equivalised_{budgets.income_name if variable is None else variable}"
        return self._by_household(households, variable, chosen, 0.05)["estimate"].rename(name)

    def equivalised_income(
        self,
        *,
        scale: Scale = "general",
        reference_income: float | None = None,
        adults: Count = None,
        children: Count = None,
        food: Formulas = None,
        adult_goods: Formulas = None,
        budget: Formulas = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Each fitted household's income over the scale, with the scale's uncertainty.

        Args:
            scale, reference_income, adults, children, food, adult_goods, budget: As in
                `equivalise`.
            alpha: Intervals are at level 1 − `alpha`.

        Returns:
            `estimate`, `sd`, `lower` and `upper` on the data's index, empty in rows that were
            dropped.
        """
        chosen = Equivalence(scale, reference_income, adults, children, food, adult_goods, budget)
        households = Households.fitted(self._fitted.survey, Log.after(self._report))
        table = self._by_household(households, None, chosen, require_number("alpha", alpha, 0, 1))
        return noted_data(table, households.survey.log.footnotes)

    def inequality(
        self,
        by: By = None,
        *,
        variable: str | None = None,
        against: Against = None,
        statistics: Names = None,
        line: Lines = None,
        relative_line: RelativeLines = None,
        line_by: By = None,
        persons: str | None = None,
        counted: str | None = None,
        subpopulation: str | None = None,
        target: InferenceTarget = "population",
        scale: Scale = "general",
        reference_income: float | None = None,
        adults: Count = None,
        children: Count = None,
        food: Formulas = None,
        adult_goods: Formulas = None,
        budget: Formulas = None,
        data: Data | None = None,
        design: DesignArgument = None,
        weights: DesignColumn = None,
        cluster: DesignColumn = None,
        missing: Missing = None,
        nonpositive: Nonpositive = "error",
        alpha: float = 0.05,
        draws: int = 400,
    ) -> InequalityTable:
        """Inequality and poverty of an equivalised variable, with the scale's own uncertainty.

        Args:
            by: One or more columns that make groups.
            variable, scale, reference_income, adults, children, food, adult_goods, budget, missing:
                As in `equivalise`.
            line: A poverty line, for a household whose scale is one: a number, a column or a list.
            relative_line: Or a share of the median, or a list of them; 0.6 by default.
            persons: A column or term of household sizes, to count people and not households.
            counted: Whom the poverty figures count, if not those who set the line: `"children"`.
            against, statistics, line_by, subpopulation, nonpositive: As in `surveyjax.inequality`.
            target: `"population"` adds sampling error to the scales' uncertainty; `"sample"`
                gives the latter alone.
            data: The households to measure, if not just those fitted: the fit's whole table, or
                another survey with the same columns of types.
            design, weights, cluster: Those of the households measured; by default, the fit's.
            alpha: Intervals are at level 1 − `alpha`.
            draws: How many draws of the scales to use, if the fit has that many.

        Returns:
            A row for each group and statistic, with `estimate`, `se`, `lower`, `upper`, and the
            `point` that the estimated scales alone would give.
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
            target=target,
            alpha=alpha,
            draws=draws,
            usual_share=USUAL_SHARE,
        )
        require_choice("nonpositive", nonpositive, ("error", "drop"))
        chosen = Equivalence(scale, reference_income, adults, children, food, adult_goods, budget)
        budgets, log = self._fitted.survey, Log.after(self._report)
        whole = budgets.source.design.overridden(design, weights, cluster)
        if target == "sample" and (cluster or (design and whole.given.keys() - {"weights"})):
            idle = "cluster" if cluster else "design, but for its weights=,"
            raise DataError(f'{idle} has no effect on target="sample". Leave one of them out.')
        if data is None:
            households = Households.fitted(budgets, log, whole, missing)
            households.tell_of_unfitted(variable)
        else:
            named = options.by, options.lines, options.line_by, persons, counted, subpopulation
            needs = chosen.needs(variable, *named)
            households = Households.read(budgets, data, needs, log, whole, missing)
        survey = households.survey
        if not options.relative:  # the variable and the scale are then needed there only
            restrict(survey, subpopulation)
            options = replace(options, subpopulation=None)
        amounts = households.amounts(variable)
        name = budgets.income_name if variable is None else variable
        if nonpositive == "drop":
            survey.drop(amounts <= 0, f"{name!r} zero or negative")
        divisor = self._divisor(households, chosen, options.alpha, options.draws)
        return inequality(EquivalisedVariable(name, households, amounts, divisor), survey, options)

    def _divisor(
        self, households: Households, chosen: Equivalence, alpha: float, draws: int = 1
    ) -> Divisor:
        return chosen.divisor(self._fitted, self._options.face_value, households, alpha, draws)

    def _by_household(
        self, households: Households, variable: str | None, chosen: Equivalence, alpha: float
    ) -> pd.DataFrame:
        amounts, survey = households.amounts(variable), households.survey
        divisor = self._divisor(households, chosen, alpha)
        kinds = divisor.kinds[survey.kept]
        if lack := divisor.lacking(households, np.bincount(kinds, None, len(divisor.point)) > 0):
            survey.log.warn(InferenceWarning, f"{lack} Until then their values are empty.")
        values = (amounts / divisor.known)[survey.kept, None] * divisor.inverse[kinds]
        values[:, 1], values[:, 2:] = np.abs(values[:, 1]), np.sort(values[:, 2:], axis=1)
        columns = ["estimate", "sd", "lower", "upper"]
        return on_index(values, survey.kept, survey.frame.index, columns)
