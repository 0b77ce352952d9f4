"""`describe`, from arguments to result."""

from samplers.devices import DeviceKind
from surveyjax.data.baselines import Against
from surveyjax.data.design import Design, DesignArgument, DesignColumn
from surveyjax.data.formulas import Formulas, Nonpositive
from surveyjax.data.groups import By
from surveyjax.data.missing_codes import Missing
from surveyjax.data.survey import Survey
from surveyjax.io.read import Data
from surveyjax.jobs.execution import fitting_job
from surveyjax.log import Log
from surveyjax.results.descriptive.description import Summed, describe_survey
from surveyjax.results.descriptive.result import Description


@fitting_job()
def describe(
    data: Data,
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
    missing: Missing = None,
    nonpositive: Nonpositive = "error",
    device: DeviceKind | None = None,
) -> Description:
    """Estimate means, shares, totals or ratios, by group, with their joint covariance.

    A row with a gap in any of the variables is left out of them all, and counted.

    Args:
        data: A DataFrame or a path.
        variables: Terms such as `"spending + C(tenure)"`. A category gives every level's share.
        statistic: `"mean"` or `"total"`.
        over: A term by whose total each variable's is divided, for ratios.
        by: The column of groups, or several.
        against: A group, from which each other one's difference is given. With several columns, a
            value for each, or a mapping such as `{"year": 1980}` to compare within the others.
        subpopulation: A condition such as `"age >= 65"`. Other rows keep their clusters in the
            design, which they would not if the table were filtered.
        design: The survey's `Design`.
        weights, cluster: Column names, as shorthands for a design.
        missing: Codes that stand for a missing answer, by column.
        nonpositive: `"error"` or `"drop"`, for rows where a logarithm is undefined.
        device: `"cpu"` or `"gpu"`; by default, a GPU if JAX sees one.

    Returns:
        The estimates, with `deff`, `sizes`, `by_group`, `contrast` and `wald_test`.

    >>> import surveyjax as sj
    >>> sj.describe(sj.simulate_workers(), "wage", by="union").params.round(1).to_dict()
    {'wage[0]': 12.7, 'wage[1]': 14.5}
    """
    columns, needs = Design.of(design, weights, cluster), (variables, over, by, subpopulation)
    return describe_survey(
        Survey.open(data, needs, log=Log(), missing=missing, design=columns),
        variables,
        statistic=statistic,
        over=over,
        by=by,
        against=against,
        subpopulation=subpopulation,
        nonpositive=nonpositive,
    )
