"""`inequality`, from arguments to result."""

from surveyjax.data.baselines import Against
from surveyjax.data.design import Design, DesignArgument, DesignColumn
from surveyjax.data.formulas import Nonpositive
from surveyjax.data.groups import By
from surveyjax.data.missing_codes import Missing
from surveyjax.data.survey import Survey
from surveyjax.io.read import Data
from surveyjax.jobs.execution import fitting_job
from surveyjax.log import Log
from surveyjax.results.descriptive.inequality import inequality_of_survey
from surveyjax.results.inequality_options import (
    InequalityOptions,
    Lines,
    Names,
    RelativeLines,
)
from surveyjax.results.inequality_table import InequalityTable


@fitting_job()
def inequality(
    data: Data,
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
    missing: Missing = None,
    nonpositive: Nonpositive = "error",
    device: str | None = None,
) -> InequalityTable:
    """Inequality and poverty of one variable, by group, with the errors of the survey's design.

    Args:
        data: A DataFrame, or the path of a file.
        variable: A column or a term, such as `"I(income / size)"`. Of a logged one, the mean, SD
            and quantiles are in logs, and all else is in levels.
        by: One or more columns that make groups.
        against: Give each other group's difference from this one: a value of `by`, or a list with
            one for each of its columns. `{"year": 1980}` compares within the other columns.
        statistics: Any of `mean`, `sd`, quantiles such as `p25` and their ratios such as `p90/p10`,
            `gini`, `theil`, `mld`, `atkinson` (of aversion 1, or as in `atkinson0.5`), shares such
            as `top1` and `bottom40`, `lorenz`, `share_below`, `poverty_gap` and `poverty_severity`.
        line: A poverty line: a number, a column or term such as regional lines, or a list of them.
        relative_line: Or a share of the median, such as 0.6, or a list of shares.
        line_by: Columns whose groups each have their own median, such as `"year"`. Without it the
            median is the whole sample's, whatever `by` and `subpopulation` say.
        persons: A column or term of household sizes, to count people and not households.
        counted: Whom the poverty figures count, if others: a count such as `"children"`.
        subpopulation: A condition, such as `"age >= 65"`. Other rows stay in the design.
        design: The survey's `Design`.
        weights: The column of sampling weights, as a shorthand for `design`.
        cluster: The column of clusters, likewise.
        alpha: Intervals are at level 1 − `alpha`.
        missing: Codes that mean a missing answer, by column.
        nonpositive: `"drop"` leaves out zero and negative values. Otherwise they count, and a
            logarithm of them in `variable` is refused.
        device: Where replicate weights are refitted: `"cpu"`, `"gpu"`, or the default device.

    Returns:
        A row for each group and statistic, with `estimate`, `se`, `lower` and `upper`. By default
        these are the mean, SD, three quantiles, 90/10, Gini, Theil and any line's rate and gap.

    >>> import pandas as pd, surveyjax as sj
    >>> data = pd.DataFrame({"income": range(1, 101)})
    >>> sj.inequality(data, "income", line=20.5).loc["share_below"].round(3).to_dict()
    {'estimate': 0.2, 'se': 0.04, 'lower': 0.132, 'upper': 0.292}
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
    terms = [each for each in options.lines if isinstance(each, str)]
    needs = variable, options.by, terms, options.line_by, persons, counted, subpopulation
    whole = Design.of(design, weights, cluster)
    survey = Survey.open(data, needs, log=Log(), missing=missing, design=whole)
    return inequality_of_survey(survey, variable, options, nonpositive)
