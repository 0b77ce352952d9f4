"""What `impute_from_covariates` returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, get_args

import pandas as pd

from surveyjax.data.design import DesignArgument, DesignColumn
from surveyjax.data.equations import split_at_tilde
from surveyjax.data.formulas import Formulas, Nonpositive, Terms
from surveyjax.data.groups import By
from surveyjax.data.survey import Survey
from surveyjax.errors import DataError
from surveyjax.jobs.covariate_imputation import summary
from surveyjax.jobs.covariate_imputation.areas import Benchmark, area_table
from surveyjax.jobs.covariate_imputation.backtest import ONE_ROUND
from surveyjax.jobs.covariate_imputation.checks import _CheckedImputation
from surveyjax.jobs.covariate_imputation.question import Question
from surveyjax.jobs.covariate_imputation.regression import regress_predicted
from surveyjax.log import Log
from surveyjax.results.base import Regression
from surveyjax.results.inequality_options import (
    Against,
    InferenceTarget,
    Lines,
    Names,
    RelativeLines,
)
from surveyjax.results.inequality_table import InequalityTable
from surveyjax.validate import require_choice

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CovariatePlot = Literal["all", "distribution", "shifts", "areas", "chains"]
MOST_SHIFTS = 5  # in the summary


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CovariateImputation(_CheckedImputation):
    """The posterior of an outcome in each of the recipient's households, given their covariates.

    Imputed values are in the units of the outcome term: logs for `log(spending)`. Tables of them
    are on the recipient's own index. With several outcomes, their columns begin with the outcome's
    name, and an analysis takes one by `outcome=`; a category is named as in `"tenure[own]"`.
    `params` and `diagnostics` are of the figures by which the chains were judged, for a
    standardised outcome. The covariates' slopes are in `coefficients`.

    Attributes:
        outcome: The outcome's term, or the first's.
        census: Whether the recipient is the whole population.
    """

    census: bool

    @property
    def coefficients(self) -> pd.DataFrame:
        """Each column's slope, and its slope in the log of the spread, with their posterior SDs."""
        return summary.coefficient_table(self._fitted)

    def inequality(
        self,
        by: By = None,
        *,
        outcome: str | None = None,
        against: Against = None,
        statistics: Names = None,
        line: Lines = None,
        relative_line: RelativeLines = None,
        line_by: By = None,
        persons: str | None = None,
        counted: str | None = None,
        subpopulation: str | None = None,
        target: InferenceTarget = "population",
        levels: bool = False,
        logged: bool | None = None,
        design: DesignArgument = None,
        weights: DesignColumn = None,
        cluster: DesignColumn = None,
        alpha: float = 0.05,
        draws: int | None = None,
    ) -> InequalityTable:
        """Inequality and poverty of the imputed outcome, by group.

        The first outcome's mean, and its poverty at fixed lines, are averages of expectations, and
        are quick even in a census. Other statistics simulate every household.

        Args:
            by: One or more columns of the recipient.
            outcome: Which of several, or a category.
            statistics: As in `surveyjax.inequality`. By default the mean, SD, three quantiles,
                90/10, Gini, Theil and, given a line, the share below it.
            line: A poverty line, in levels: a number, a column, or a list of them.
            against, relative_line, line_by, persons, counted, subpopulation: As in
                `surveyjax.inequality`.
            target: `"population"`, for which a survey was drawn, or the `"sample"` of these
                households themselves. Of a census the two are the same.
            levels: For a logged outcome, give the mean, SD and quantiles in levels too.
            logged: True if the outcome's column holds natural logs already.
            design: The recipient's `Design`; by default the fit's, and False for none.
            weights, cluster: Shorthands for a part of one.
            alpha: Intervals are at level 1 − `alpha`.
            draws: How many posterior draws: 400, or 100 to simulate over 100,000 households.

        Returns:
            A row for each group and statistic, with `estimate`, `se`, `lower`, `upper` and `scale`.
        """
        log, whom = Log.after(self._report), self._whom(target)
        question = Question.of(
            self._rounds,
            outcome,
            log,
            by=by,
            against=against,
            statistics=statistics,
            line=line,
            relative_line=relative_line,
            line_by=line_by,
            persons=persons,
            counted=counted,
            subpopulation=subpopulation,
            target=whom,
            levels=levels,
            logged=logged,
            alpha=alpha,
            draws=draws,
        )
        return question.answer(self._analyse(log, whom, design, weights, cluster))[0]

    def areas(
        self,
        statistic: str | None = None,
        *,
        outcome: str | None = None,
        line: float | str | None = None,
        benchmark: Benchmark = None,
        persons: str | None = None,
        counted: str | None = None,
        subpopulation: str | None = None,
        target: InferenceTarget = "population",
        levels: bool = False,
        logged: bool | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """One statistic in each of the recipient's areas, beside the donor's direct estimate.

        Args:
            statistic: By default the share below a `line`, or else the mean.
            benchmark: A figure to which the areas must average, or `"direct"` for the donor's.
            outcome, line, persons, counted, subpopulation, target, levels, logged, alpha: As in
                `inequality`.

        Returns:
            By area: `estimate`, `se`, `lower` and `upper`; `direct` and `direct_se`, which are
            empty outside the donor; and its `donor_rows` and `rows`. `direct_se` is also empty
            where the donor's rows are all alike, or lie in one cluster.
        """
        if not self._fitted.area:
            raise DataError("This fit has no areas. Give impute_from_covariates an area=.")
        log, whom = Log.after(self._report), self._whom(target)
        question = Question.of(
            self._rounds,
            outcome,
            log,
            by=self._fitted.area,
            statistics=statistic or ("mean" if line is None else "share_below"),
            line=line,
            persons=persons,
            counted=counted,
            subpopulation=subpopulation,
            target=whom,
            levels=levels,
            logged=logged,
            alpha=alpha,
        )
        if len(question.options.statistics) > 1:
            raise DataError("areas takes one statistic and one line. For several, use inequality.")
        table, population = question.answer(self._analyse(log, whom))
        return area_table(
            table, self._fitted, question.target, population, question.options, benchmark
        )

    def regress(
        self,
        formula: Formulas,
        *,
        design: DesignArgument = None,
        weights: DesignColumn = None,
        cluster: DesignColumn = None,
        nonpositive: Nonpositive | None = None,
    ) -> Regression:
        """A regression of the imputed outcome. It warns of any variable that was no covariate.

        Args:
            formula: What the outcome is regressed on, `"x + z"`; or `"log(spending) ~ x + z"`,
                which also says which of several is meant.
            design, weights, cluster: As in `inequality`.
            nonpositive: `"error"` or `"drop"`, for rows where a logarithm is undefined; by default
                as in the fit.

        Returns:
            A `Regression`, whose coefficients are their averages over all posterior draws.
        """
        left, right = split_at_tilde(formula)
        name, terms = (left or "").strip() or None, Terms(right, "formula")
        is_regressor = set(self._outcomes) & terms.factors.keys()  # which is refused with a reason
        target = self._fitted.target(None if is_regressor and not self._outcomes[1:] else name)
        log, whom = Log.after(self._report), self._whom("population")
        log.note(ONE_ROUND.partition(" Across")[0])
        return regress_predicted(
            self._fitted,
            target,
            name or self.outcome,
            self._analyse(log, whom, design, weights, cluster),
            terms,
            is_realised=self.census,
            nonpositive=nonpositive or self._fitted.recipient.nonpositive,
        )

    def plot(
        self, kind: CovariatePlot = "all", *, outcome: str | None = None, line: float | None = None
    ) -> "Figure":
        """A figure of the fit.

        Args:
            kind: The outcome's `"distribution"` in both surveys, the covariates' `"shifts"`, the
                `"areas"` beside their direct estimates, `"all"` of those, or the `"chains"`.
            outcome: Which of several; by default the first.
            line: A poverty line in levels, for the areas, which otherwise show the mean.

        Returns:
            A Matplotlib figure.
        """
        from surveyjax.jobs.covariate_imputation.plots import plot_fit

        require_choice("kind", kind, get_args(CovariatePlot))
        has_areas = kind == "areas" or (kind == "all" and bool(self._fitted.area))
        if line is not None and not has_areas:
            raise DataError("line applies to the figure of areas only.")
        if outcome is not None and kind in ("shifts", "chains"):
            raise DataError(f"outcome does not apply to the figure of {kind}.")
        if kind == "chains":
            return self.plot_chains()
        name = outcome or next(iter(self._fitted.targets()))
        areas = self.areas(outcome=name, line=line) if has_areas else None
        label = f"Mean of {name}" if line is None else f"Share below {line:,g}"
        return plot_fit(self._fitted, self._fitted.target(name).outcome, kind, areas, label)

    def _whom(self, target: InferenceTarget) -> InferenceTarget:
        require_choice("target", target, get_args(InferenceTarget))
        return "sample" if self.census else target

    def _analyse(
        self,
        log: Log,
        whom: InferenceTarget,
        design: DesignArgument = None,
        weights: DesignColumn = None,
        cluster: DesignColumn = None,
    ) -> Survey:
        if whom == "sample" and (cluster is not None or design):
            raise DataError(
                'A census, or target="sample", has no sampling error, so only weights= applies '
                "here. Clusters that share an effect are those of the fit's recipient_design."
            )
        return self._fitted.recipient.reopen(log, design, weights, cluster)

    def _tables(self, alpha: float) -> dict[str, pd.DataFrame]:
        questions = summary.headline_questions(self._rounds, self._whom("population"), alpha)
        caption = f"The recipient's households, in levels, with {100 * (1 - alpha):g}% intervals"
        tables = {caption: pd.DataFrame(summary.headline(questions))}
        if len(self._rounds) > 1:
            misses = {name: question.backtest() for name, question in questions.items()}
            tables["Each round imputed from the one before"] = summary.stacked(misses)
        return tables | {
            "Standard deviations in the donor, by source": summary.variance_parts(self._fitted),
            "Covariates that differ most between the surveys (difference in SDs)": self.shifts.iloc[
                :MOST_SHIFTS, :3
            ],
        }

    def _means(self, alpha: float) -> pd.DataFrame:
        """Each outcome's, which is what the summary of several implicates pools."""
        whom, names = self._whom("population"), self._fitted.targets()
        asked = summary.headline_questions(self._rounds, whom, alpha, has_lines=False)
        table = summary.headline(asked)
        table.index = pd.Index(list(names))
        return table

    @property
    def _why_no_table(self) -> str:
        return (
            "The params of impute_from_covariates only show how its chains mixed, so they make no "
            "table. Use fit.inequality(...) or fit.areas(...) for poverty and inequality, "
            'fit.regress("x + z") for a regression, or fit.coefficients for the model\'s slopes.'
        )

    def _exports(self) -> dict[str, pd.DataFrame]:
        tables = {"coefficients": self.coefficients, "shifts": self.shifts.rename_axis("term")}
        return super()._exports() | tables | {"imputed": self.imputed}
