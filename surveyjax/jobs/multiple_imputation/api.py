"""`multiple_impute`, from arguments to result."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxmodels.multiple_imputation.monitor import STATISTICS
from samplers.devices import DeviceKind
from samplers.settling import LEAST_SWEEPS, Settling
from surveyjax.data.design import Design, DesignArgument, DesignColumn
from surveyjax.data.missing_codes import Missing
from surveyjax.data.survey import Survey
from surveyjax.errors import DataError, listing
from surveyjax.io.read import Data, as_frame
from surveyjax.io.read.frames import with_levels
from surveyjax.jobs.execution import Checkpoint, fitting_job
from surveyjax.jobs.multiple_imputation.columns import (
    Column,
    ColumnOptions,
    MethodName,
    read_column,
)
from surveyjax.jobs.multiple_imputation.completed import Completed
from surveyjax.jobs.multiple_imputation.design import SharedDesign
from surveyjax.jobs.multiple_imputation.dispersion import check_dispersion
from surveyjax.jobs.multiple_imputation.filling import Filling, copies_of_levels, new_values
from surveyjax.jobs.multiple_imputation.lettered import lettered_cells, without_zeros
from surveyjax.jobs.multiple_imputation.patterns import named_columns, whole_table
from surveyjax.jobs.multiple_imputation.result import (
    MultipleImputation,
    pooled_means,
    pooled_rows,
)
from surveyjax.jobs.multiple_imputation.sampling import DrawnValues, SweepOptions, run_imputations
from surveyjax.jobs.multiple_imputation.sampling_columns import (
    declared_columns,
    undeclared_replicates,
)
from surveyjax.jobs.multiple_imputation.schemes import ChainedEquations, DataAugmentation, Scheme
from surveyjax.jobs.multiple_imputation.tipping import repeatable
from surveyjax.log import Log, Report
from surveyjax.validate import either, require_count

Names = str | Sequence[str] | None
USUAL_DONORS = 5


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
    bounds: Mapping[str, Sequence[float | None]] | None = None,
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
        method: `"chained"` chooses by each column's type among `"pmm"`, `"binary"`, `"ordered"`
            and `"unordered"`. One of those, `"normal"` or `"poisson"` may be given for all columns,
            or by column in a mapping. `"mvn"` is multivariate normal data augmentation.
        exclude: Columns that are neither imputed nor used as predictors.
        categorical: Numeric columns whose values are codes of categories.
        transforms: By column, `"log"`, `"log1p"`, `"sqrt"` or `"asinh"`. Every model sees the
            column on that scale.
        bounds: By column, (lower, upper) for its imputed values; None leaves a side open.
        donors: How many nearest rows `"pmm"` chooses among; 5 by default.
        burn_in: Sweeps before an imputation is taken. By default it starts at 10 (100 or more for
            `"mvn"`, or with `spacing`). Without `spacing`, it doubles until the chains settle.
        spacing: Take all imputations from one chain, this many sweeps apart, as Stata's
            `burnbetween` does. By default each has a chain of its own.
        warmup, thin: The other jobs' names for `burn_in` and `spacing`.
        design: An `sj.Design`, which `params` and `regress` use. Its weight is a predictor, as are
            strata named in `categorical`. Its other columns are not, and none is imputed.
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
    frame, log = as_frame(data, "data", missing=missing), Log()
    survey = whole_table(with_levels(frame), missing, log)
    options = ColumnOptions.of(survey, method, transforms, bounds)
    levels = list(survey.frame.columns[frame.shape[1] :])
    columns = _read_columns(survey, options, exclude, categorical, design_columns, levels)
    pooled, sampling = pooled_rows(survey, design_columns)
    fillings = {
        column.name: copies_of_levels(column, np.zeros((m, column.is_missing.sum()))).where(
            column.applies
        )
        for column in columns
        if column.method == "constant" and column.is_imputed.any()
    }
    varying = [column for column in columns if column.method != "constant"]
    facts = {"Data": design_columns.describe(len(frame))}
    traces: dict[str, np.ndarray] = {}
    checks = pd.DataFrame(columns=["autocorrelation", "drift"], dtype=float)
    if any(column.is_imputed.any() for column in varying):
        models = SharedDesign(varying, options.default == "mvn", log)
        scheme = _choose_scheme(models, options, donors, log)
        imputed = run_imputations(scheme, settings)
        for place, (column, drawn) in enumerate(zip(scheme.targets, imputed.drawn, strict=True)):
            filling = _filling(column, drawn, survey, models.determined.get(column.name))
            fillings[column.name] = filling = filling.where(column.applies)
            if filling.outgrows(dtype := survey.frame[column.name].dtype):
                log.note(f"{column.name!r} became 64-bit, as {dtype} cannot hold its imputations.")
            trace = imputed.trace[:, :, place]
            if column.lettered is not None and not models.is_joint:
                trace = without_zeros(trace, len(filling.holes) / column.is_missing.sum())
            centre, scale = (0.0, 1.0) if column.levels else column.units
            traces[column.name] = trace * [scale, scale, 1] + [centre, 0, 0]
        columns = [next((t for t in scheme.targets if t.name == c.name), c) for c in columns]
        checks = _judge(imputed, list(traces), spacing, log)
        facts["Method"] = scheme.description
        facts["Imputations"] = (
            f"{m}, from one chain: after {imputed.burn_in} sweeps, then every {spacing}"
            if spacing
            else f"{m}, each from its own chain after {imputed.burn_in} sweeps"
        )
    elif not fillings:
        log.note("No modelled column has holes, so every data set is the table as it was given.")
    facts["Predictors"] = listing([column.name for column in varying], most=40) or "none"
    facts["Assumption"] = "values are missing at random, given what is observed"
    modelled = tuple(column.name for column in columns)
    scales = {column.name: "C" if column.levels else column.transform for column in columns}
    completed = Completed(frame.copy(), fillings, m, modelled, survey.codes, design_columns, scales)
    if coded := [repr(name) for name in completed.codes_left]:
        log.note(f"In datasets, {listing(coded)} keeps its missing codes; analyses leave them out.")
    holed = [column for column in columns if column.name in fillings]
    return MultipleImputation(
        **pooled_means(completed, holed, pooled, sampling),
        nobs=len(frame),
        m=m,
        _report=Report.of("Multiple imputation", facts, log),
        _completed=completed,
        _methods=_describe(holed),
        _checks=checks,
        _traces=traces,
    )


def _read_columns(
    survey: Survey,
    options: ColumnOptions,
    exclude: Names,
    categorical: Names,
    design: Design,
    levels: list[str],
) -> list[Column]:
    """The index's `levels` are predictors only as the weight, or if named in `categorical`."""
    categories = named_columns("categorical", categorical, survey)
    weights = named_columns("weights", design.weights, survey)
    left_out = named_columns("exclude", exclude, survey)
    left_out += declared_columns(survey, design, categories)
    predicting = [*categories, *weights]
    for name in levels:
        if options.mention(name) or (name in categories and survey.column(name).hasnans):
            raise DataError(f"{name!r} is in the index, which is not imputed. Use reset_index().")
    for name in left_out:
        if options.mention(name) or name in categories:
            raise DataError(f"{name!r} is left out of the models, so it can take no other option.")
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
    wanted = [name for name in names if options.mention(name) or name in categories]
    replicates = undeclared_replicates(survey, names, weights, wanted)
    names = [name for name in names if name in weights or name not in replicates]
    lettered = lettered_cells(survey, names)
    survey.screen_for_codes(names)
    found = (
        read_column(survey, name, options, name in categories, lettered.get(name)) for name in names
    )
    return [column for column in found if column is not None]


def _choose_scheme(
    design: SharedDesign, options: ColumnOptions, donors: int | None, log: Log
) -> Scheme:
    if donors is not None and all(target.method != "pmm" for target in design.targets):
        raise DataError('donors is an option of the method "pmm", which no column with holes uses.')
    check_dispersion(design, log)
    if design.is_joint:
        return DataAugmentation(design)
    for place, target in enumerate(design.targets):
        is_chosen = options.default != "chained" or target.name in options.methods
        if target.name in design.determined and target.method == "pmm" and not is_chosen:
            design.targets[place] = dataclasses.replace(target, method="normal")
    return ChainedEquations(
        design, USUAL_DONORS if donors is None else require_count("donors", donors, 1)
    )


def _filling(
    column: Column, drawn: np.ndarray, survey: Survey, exact: np.ndarray | None
) -> Filling:
    """`exact` holds, by (hole, column of the design), what complete columns determine."""
    if exact is not None and np.isnan(exact).any():
        exact = None
    if column.levels:
        if exact is not None:  # a logit's prior would leave room for other levels
            dummies = exact.round()
            fits = np.isclose(exact, dummies.clip(0, 1), atol=1e-4).all(1) & (dummies.sum(1) <= 1)
            drawn = np.where(fits, dummies @ np.arange(1, len(column.levels)), drawn)
        return copies_of_levels(column, drawn)
    if column.method == "pmm":
        return Filling(np.flatnonzero(column.is_missing), drawn.astype(int))
    dtype = survey.frame[column.name].dtype
    if column.method == "poisson":
        return new_values(column, drawn, dtype)
    is_whole = not (survey.numbers(column.name) % 1 > 0).any()
    if exact is not None:
        values = np.broadcast_to(column.natural(exact[:, 0]), drawn.shape)
        is_near = is_whole & np.isclose(values, values.round(), rtol=1e-9, atol=1e-6)
        return new_values(column, np.where(is_near, values.round(), values), dtype)
    if pd.api.types.is_integer_dtype(dtype):
        survey.log.note(f"{column.name!r} has an integer type, so its imputed values were rounded.")
    elif is_whole:
        survey.log.note(
            f"{column.name!r} is observed in whole numbers, but is imputed in fractions."
        )
    return new_values(column, column.natural(drawn), dtype)


def _judge(imputed: DrawnValues, names: list[str], spacing: int | None, log: Log) -> pd.DataFrame:
    """Each column's worst figures. The log is told of any failure."""
    found = Settling.of(imputed.trace)
    gap = min(imputed.burn_in, spacing or imputed.burn_in)
    remembers, drifts = found.faults(gap, benefit_of_doubt=True)
    problems = [
        f"the {STATISTICS[which]} of {names[column]!r} {words.format(figures[column, which])}"
        for hits, figures, words in (
            (drifts, found.drift, "still drifts (t = {:.1f})"),
            (remembers, found.autocorrelation, "has autocorrelation {:.2f}"),
        )
        for column, which in np.argwhere(hits)
    ]
    if problems:
        longer = "burn_in and spacing" if spacing else "burn_in"
        remedy = f"Raise {longer}, or exclude a column that nearly duplicates others."
        log.fail(listing(problems, most=3), remedy, "imputations")
    figures = {"autocorrelation": found.autocorrelation, "drift": np.abs(found.drift)}
    return pd.DataFrame({key: value.max(axis=1) for key, value in figures.items()}, names)


def _describe(columns: list[Column]) -> pd.DataFrame:
    def cells(column: Column) -> dict[str, Any]:
        bounds = "[{:g}, {:g}]".format(*column.bounds) if np.isfinite(column.bounds).any() else ""
        return {
            "holes": int(column.is_imputed.sum()),
            "method": column.method,
            "transform": column.transform or "",
            "bounds": bounds,
        }

    names = [column.name for column in columns]
    return pd.DataFrame(map(cells, columns), names, ["holes", "method", "transform", "bounds"])
