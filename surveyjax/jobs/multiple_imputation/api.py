"""`multiple_impute`, from arguments to result."""

from collections.abc import Mapping, Sequence
from typing import Literal

from samplers.devices import DeviceKind
from samplers.settling import LEAST_SWEEPS
from surveyjax.data.design import NO_DESIGN, Design, DesignArgument, DesignColumn
from surveyjax.data.formulas import Formulas
from surveyjax.data.missing_codes import Missing
from surveyjax.errors import listing
from surveyjax.io.read import Data, as_frame
from surveyjax.io.read.frames import with_levels
from surveyjax.jobs.execution import Checkpoint, fitting_job
from surveyjax.jobs.multiple_imputation.columns import ColumnOptions, MethodName
from surveyjax.jobs.multiple_imputation.completed import Completed
from surveyjax.jobs.multiple_imputation.grouping import Grouping
from surveyjax.jobs.multiple_imputation.imputing import Imputer
from surveyjax.jobs.multiple_imputation.means import pooled_means, pooled_rows
from surveyjax.jobs.multiple_imputation.patterns import named_columns, whole_table
from surveyjax.jobs.multiple_imputation.result import MultipleImputation
from surveyjax.jobs.multiple_imputation.roles import read_columns
from surveyjax.jobs.multiple_imputation.rules import Rules, with_derived
from surveyjax.jobs.multiple_imputation.sampling import SweepOptions
from surveyjax.jobs.multiple_imputation.tipping import repeatable
from surveyjax.log import Log, Report
from surveyjax.validate import either, require_count

Names = str | Sequence[str] | None


@repeatable
@fitting_job()
def multiple_impute(
    data: Data,
    *,
    m: int = 20,
    method: Literal["chained", "mvn"] | MethodName | Mapping[str, MethodName] = "chained",
    exclude: Names = None,
    categorical: Names = None,
    transforms: Mapping[str, Literal["log", "log1p", "sqrt", "asinh"]] | None = None,
    bounds: Mapping[str, Sequence[float | str | None]] | None = None,
    applies_if: Mapping[str, str] | None = None,
    derived: Mapping[str, str] | None = None,
    predictors: Literal["auto"] | Mapping[str, Formulas] | None = None,
    by: Names = None,
    household: Names = None,
    shift: Mapping[str, float] | None = None,
    automatic: bool = True,
    donors: int | None = None,
    burn_in: int | None = None,
    spacing: int | None = None,
    warmup: int | None = None,
    thin: int | None = None,
    design: DesignArgument = None,
    weights: DesignColumn = None,
    cluster: DesignColumn = None,
    missing: Missing = None,
    seed: int = 0,
    progress: bool | None = None,
    device: DeviceKind | None = None,
    checkpoint: Checkpoint = None,
) -> MultipleImputation:
    """Fill a table's missing cells `m` times, each column from all the others.

    This assumes that values are missing at random: whether one is missing may depend on what is
    observed in its row, but not, beyond that, on the value itself.

    Args:
        data: A DataFrame or a path. It should hold every variable of the later analyses.
        m: The number of imputations.
        method: `"chained"` chooses by each column's type among `"pmm"`, `"two_part"`, `"binary"`,
            `"ordered"` and `"unordered"`. One of those, `"normal"` or `"poisson"` may be given for
            all columns, or by column in a mapping. `"mvn"` is multivariate normal data
            augmentation.
        exclude: Columns that are neither imputed nor used as predictors.
        categorical: Numeric columns whose values are codes of categories.
        transforms: By column, `"log"`, `"log1p"`, `"sqrt"` or `"asinh"`. Every model sees the
            column on that scale.
        bounds: By column, (lower, upper) for its imputed values. An end is a number, or a column
            that holds each row's bracket or top code. None or an empty cell leaves it open.
        applies_if: By column, the condition under which it was asked, such as `"works == 1"`.
            Elsewhere it stays empty.
        derived: By column, its formula, such as `"food + rent"`, which holds in every imputation.
            An observed sum is shared out among its missing parts. A new name adds a column.
        predictors: By column, terms such as `["educ", "I(age**2)", "educ:age"]`. `"auto"`, for a
            column or for all, keeps the best 30, as is done by default in a wide table.
        by: Columns whose groups are imputed apart.
        household: The columns that name a household. What is constant within households is imputed
            once for each, and the other columns get a random intercept.
        shift: By column, what to add to its imputed values on its modelling scale, which the
            summary names, to see how much the assumption matters.
        automatic: False leaves out what the default does unasked: two parts for a pile at zero, a
            scale for a skewed amount, the use of strata, clusters and classes of weight, and
            leaving out ids.
        donors: How many nearest rows `"pmm"` chooses among; 5 by default.
        burn_in: Sweeps before an imputation is taken. By default it starts at 10 (100 or more for
            `"mvn"`, or with `spacing`). Without `spacing`, it doubles until the chains settle.
        spacing: Take all imputations from one chain, this many sweeps apart, as Stata's
            `burnbetween` does. By default each has a chain of its own.
        warmup, thin: The other jobs' names for `burn_in` and `spacing`.
        design: An `sj.Design`, which `params` and the analyses use. The models use its weights
            and strata, and treat its clusters as they do households. None of it is imputed.
        weights, cluster: Shorthands for a design with only those columns.
        missing: Codes that stand for a missing answer, by column. Stata's `.a` to `.z` are imputed
            only if they are listed here.
        seed: Of the chains.
        progress: Whether to show a progress bar; by default, only in a terminal or a notebook.
        device: `"cpu"` or `"gpu"`; by default, a GPU if JAX sees one.
        checkpoint: A folder in which the chains are saved, and from which the same call resumes.

    Returns:
        The completed tables, with `regress` and `analyse` to pool estimates over them.

    >>> import surveyjax as sj
    >>> workers = sj.simulate_workers(holes=True)[["wage", "age", "educ"]]
    >>> mi = sj.multiple_impute(workers, transforms={"wage": "log"})
    >>> fit = mi.regress("log(wage) ~ educ + age")
    >>> len(mi.datasets), mi.methods["method"].to_dict(), fit.nobs
    (20, {'educ': 'pmm'}, 1000)
    """
    burn_in = either("burn_in", burn_in, "warmup", warmup)
    spacing = either("spacing", spacing, "thin", thin)
    design_columns = Design.of(design, weights, cluster)
    settings = SweepOptions(
        require_count("m", m, 2),
        None if burn_in is None else require_count("burn_in", burn_in, LEAST_SWEEPS),
        None if spacing is None else require_count("spacing", spacing, 1),
        require_count("seed", seed, 0),
        progress,
    )
    frame, log = with_derived(as_frame(data, "data", missing=missing), derived), Log()
    survey = whole_table(with_levels(frame), missing, log)
    options = ColumnOptions.of(survey, method, transforms, bounds, automatic)
    rules = Rules.of(survey, applies_if, derived, predictors, shift, by, household)
    levels = list(survey.frame.columns[frame.shape[1] :])
    columns = read_columns(survey, options, rules, exclude, categorical, design_columns, levels)
    pooled, sampling = pooled_rows(survey, design_columns)
    used = design_columns if options.automatic else NO_DESIGN
    answers = {each.name: options.answers(each, survey) for each in columns if each.is_drawn}
    groups = Grouping(survey, used, rules.by, rules.household, exclude, answers)
    imputer = Imputer(survey, options, rules, groups, settings, donors)
    imputer.fill(columns)

    varying = [column.name for column in columns if column.method != "constant"]
    assumption = "values are missing at random, given what is observed"
    facts = {
        "Data": design_columns.describe(len(frame)),
        **imputer.facts,
        "Predictors": listing(varying, most=40) or "none",
        "Assumption": assumption + ", but for the shifts" * any(rules.shifts.values()),
    }
    modelled, fillings = tuple(column.name for column in columns), imputer.fillings
    scales = {column.name: "C" if column.levels else column.transform for column in columns}
    completed = Completed(
        frame.copy(),
        fillings,
        m,
        modelled,
        survey.codes,
        design_columns,
        scales,
        predictors={name: own.text for name, own in rules.predictors.items() if own is not None},
        transforms={name: str(own["transform"]) for name, own in imputer.methods.items()},
        by=tuple(rules.by),
        intercepts=tuple(named_columns("strata", groups.strata and design_columns.strata, survey)),
    )
    if coded := [repr(name) for name in completed.codes_left]:
        log.note(f"In datasets, {listing(coded)} keeps its missing codes; analyses leave them out.")
    holed = [column for column in columns if column.name in fillings]
    return MultipleImputation(
        **pooled_means(completed, holed, pooled, sampling),
        nobs=len(frame),
        m=m,
        _report=Report.of("Multiple imputation", facts, log),
        _completed=completed,
        _methods=imputer.table_of_methods([column.name for column in holed]),
        _checks=imputer.checks,
        _traces=imputer.traces,
    )
