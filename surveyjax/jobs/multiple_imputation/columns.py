"""Each column's kind and method, and its values as the models see them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
import pandas as pd
from pandas.api import types

from jaxmodels.multiple_imputation.transforms import TRANSFORMS
from surveyjax.data.survey import Survey
from surveyjax.data.variables import LOOKS_NUMERIC
from surveyjax.errors import DataError
from surveyjax.jobs.multiple_imputation.patterns import named_columns
from surveyjax.jobs.multiple_imputation.scales import has_pile_at_zero
from surveyjax.validate import require_choice, require_number

FOR_CATEGORIES = ("binary", "ordered", "unordered")
MethodName = Literal["pmm", "two_part", "normal", "poisson", "binary", "ordered", "unordered"]
METHODS = get_args(MethodName)
MOST_PREDICTING_LEVELS, MOST_IMPUTED_LEVELS = 100, 50


@dataclass(frozen=True, eq=False)
class Column:
    """`values` are transformed numbers, or codes of the `levels`; they are NaN where missing.

    `lettered` marks the missing cells that hold `.a` to `.z`, if any do. Those are not imputed.
    """

    name: str
    method: str
    values: np.ndarray
    levels: tuple[Any, ...] = ()
    transform: str | None = None
    bounds: tuple[float, float] = (-np.inf, np.inf)
    lettered: np.ndarray | None = None

    @property
    def is_missing(self) -> np.ndarray:
        return np.isnan(self.values)

    @property
    def applies(self) -> np.ndarray:
        """The rows that have a value, or will be given one."""
        return np.ones(len(self.values), bool) if self.lettered is None else ~self.lettered

    @property
    def is_imputed(self) -> np.ndarray:
        return self.is_missing & self.applies

    @property
    def is_drawn(self) -> bool:
        """Whether it has holes that no formula fills."""
        return bool(self.is_imputed.any()) and self.method != "derived"

    @property
    def units(self) -> tuple[float, float]:
        return float(np.nanmean(self.values)), float(np.nanstd(self.values))

    @property
    def labels(self) -> list[str]:
        """The names of its columns in the design."""
        if list(self.levels) == [0, 1]:
            return [self.name]
        return [f"{self.name}[{level}]" for level in self.levels[1:]] or [self.name]

    def encode(self, values: np.ndarray) -> np.ndarray:
        """Values of this column as dummies, or standardised."""
        if self.levels:
            return 1.0 * (values[:, None] == np.arange(1, len(self.levels)))
        centre, scale = self.units
        return (values[:, None] - centre) / scale

    def in_design(self, values: np.ndarray) -> np.ndarray:
        """All rows encoded, with zeros in the lettered ones, which have a dummy of their own."""
        return np.where(self.applies[:, None], self.encode(values), 0.0)

    def scaled_bounds(self) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.asarray(TRANSFORMS[self.transform].forward(np.array(self.bounds, float)))

    def standardised_bounds(self) -> np.ndarray:
        centre, scale = self.units
        return (self.scaled_bounds() - centre) / scale

    def off_scale(self, transformed: np.ndarray) -> np.ndarray:
        return np.asarray(TRANSFORMS[self.transform].back(transformed).clip(*self.bounds))

    def natural(self, standardised: np.ndarray) -> np.ndarray:
        centre, scale = self.units
        return self.off_scale(centre + scale * standardised)


class ColumnOptions(NamedTuple):
    """The options that go column by column. `default` is the method of the unnamed ones.

    `bounds` has the ends that are numbers, and `brackets` those that are columns.
    """

    default: str
    automatic: bool
    methods: dict[str, str]
    transforms: dict[str, str]
    bounds: dict[str, tuple[float, float]]
    brackets: dict[str, tuple[str | None, str | None]]

    @classmethod
    def of(
        cls, survey: Survey, method: Any, transforms: Any, bounds: Any, automatic: bool
    ) -> "ColumnOptions":
        require_choice("automatic", automatic, (True, False))
        if not isinstance(method, Mapping):
            require_choice("method", method, ("chained", "mvn", *METHODS))
        default = "chained" if isinstance(method, Mapping) else method
        methods = by_column("method", method if isinstance(method, Mapping) else None, survey)
        for name, value in methods.items():
            require_choice(f"method[{name!r}]", value, METHODS)
        for name, value in (transforms := by_column("transforms", transforms, survey)).items():
            require_choice(f"transforms[{name!r}]", value, list(TRANSFORMS)[1:])
        pairs, brackets = {}, {}
        for name, given in by_column("bounds", bounds, survey).items():
            pairs[name] = _pair(name, given)
            low, high = (
                named_columns(f"bounds[{name!r}]", end, survey)[0] if isinstance(end, str) else None
                for end in given
            )
            if low or high:
                brackets[name] = low, high
        return cls(default, automatic and default != "mvn", methods, transforms, pairs, brackets)

    def mention(self, name: str) -> bool:
        return name in self.methods or name in self.transforms or name in self.bounds

    def answers(self, column: Column, survey: Survey) -> np.ndarray:
        """Numbers that are equal where the answers are. With no exact one, those are brackets."""
        if column.name not in self.brackets or not column.is_missing.all():
            return column.values if column.levels else survey.numbers(column.name)
        ends = np.array([survey.numbers(end) for end in self.brackets[column.name] if end])
        codes = np.unique(np.where(np.isnan(ends), np.inf, ends), axis=1, return_inverse=True)[1]
        return np.where(np.isnan(ends).all(axis=0), np.nan, codes.ravel())

    def chooses(self, name: str) -> bool:
        """Whether a column's method, and so its scale, is left to be chosen."""
        return self.automatic and self.default == "chained" and name not in self.methods


def by_column(option: str, given: Any, survey: Survey) -> dict[str, Any]:
    if not isinstance(given, Mapping | None):
        raise DataError(f"{option} must map columns to their settings, not be {given!r}.")
    return dict(zip(named_columns(option, given, survey), (given or {}).values(), strict=True))


def _pair(name: str, given: Any) -> tuple[float, float]:
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise DataError(
            f'bounds[{name!r}] must be a pair, such as (0, None) or ("low", "high"), not {given!r}.'
        )
    lower, upper = (
        open_end
        if isinstance(value, str) or value in (None, open_end)
        else require_number(f"bounds[{name!r}]", value)
        for value, open_end in zip(given, (-np.inf, np.inf), strict=True)
    )
    if not lower < upper:
        raise DataError(f"bounds[{name!r}] must rise, but is {given!r}.")
    return lower, upper


def read_column(
    survey: Survey,
    name: str,
    options: ColumnOptions,
    is_category: bool,
    lettered: np.ndarray | None = None,
) -> Column | None:
    """The column as the models see it, or None if it can serve no model and has no holes."""
    is_imputed = survey.column(name).isna().to_numpy()
    if lettered is not None:
        if lettered.all():
            return None
        is_imputed = is_imputed & ~lettered
    column = _modelled(survey, name, options, is_category, bool(is_imputed.any()))
    return column and replace(column, lettered=lettered)


def _modelled(
    survey: Survey, name: str, options: ColumnOptions, is_category: bool, has_holes: bool
) -> Column | None:
    cells = survey.column(name)
    observed = cells.dropna()
    method = options.methods.get(name, options.default if has_holes else "chained")
    if name in options.brackets and not is_category and method not in FOR_CATEGORIES:
        return _numbers(survey, name, method, options, has_holes)
    if observed.empty:
        raise survey.error(
            f"{name!r} has no observed value, so nothing can be learnt about it. Pass "
            f"exclude=[{name!r}]."
        )
    distinct = observed.drop_duplicates()
    if len(distinct) == 1:
        if name in options.bounds:
            _numbers(survey, name, method, options, has_holes)  # refuses a value outside them
        if has_holes:
            survey.log.note(f"{name!r} has one observed value, which fills all its holes.")
        return Column(name, "constant", np.where(cells.isna(), np.nan, 0.0), (distinct.iloc[0],))

    kind = _kind(cells, distinct, len(observed))
    if kind not in ("number", "category"):
        if has_holes or is_category or options.mention(name):
            raise survey.error(
                f"{name!r} {kind}, so it cannot be modelled. Pass exclude=[{name!r}] to leave it "
                "as it is, or recode it."
            )
        survey.log.note(f"{name!r} {kind}, and was not used as a predictor.")
        return None
    is_shaped = name in options.transforms or name in options.bounds
    is_dummy = len(distinct) == 2 and method == "chained" and not is_shaped
    if kind == "number" and not (is_category or is_dummy or method in FOR_CATEGORIES):
        return _numbers(survey, name, method, options, has_holes)
    if is_shaped:
        raise survey.error(f"{name!r} holds categories, which take no transform or bounds.")
    is_number = kind == "number" and pd.to_numeric(distinct, errors="coerce").notna().all()
    return _categories(survey, name, method, distinct, is_number, has_holes)


def _kind(cells: pd.Series, distinct: pd.Series, observed: int) -> str:
    """`number`, `category`, or words for why the column is neither."""
    found = types.infer_dtype(distinct)
    if found in ("integer", "floating", "mixed-integer-float", "decimal"):
        return "number"
    if found not in ("string", "categorical", "boolean", "mixed", "mixed-integer"):
        return f"holds {found} values"
    is_many = len(distinct) > MOST_PREDICTING_LEVELS or len(distinct) > max(5, observed / 2)
    if found not in ("categorical", "boolean"):
        texts = distinct.head(200).astype(str)
        numeric = np.mean([bool(LOOKS_NUMERIC.fullmatch(text)) for text in texts]) > 0.5
        is_code = texts.str.fullmatch(r"0\d+|\d{16,}").any()
        if numeric and not is_code:
            return "number"
    return f"looks like an id, with {len(distinct):,} different values" if is_many else "category"


def derived_column(
    survey: Survey, name: str, options: ColumnOptions, lettered: np.ndarray | None
) -> Column:
    if name in options.methods or name in options.bounds:
        raise DataError(f"{name!r} is derived, so it takes no method or bounds. Its sources may.")
    if isinstance(survey.column(name).dtype, pd.CategoricalDtype):
        raise survey.error(f"{name!r} is derived, so it must hold numbers, not categories.")
    values, transform = survey.numbers(name), options.transforms.get(name)
    return Column(name, "derived", values, transform=transform, lettered=lettered)


def _numbers(
    survey: Survey, name: str, method: str, options: ColumnOptions, has_holes: bool
) -> Column:
    values, transform = survey.numbers(name), options.transforms.get(name)
    bounds = options.bounds.get(name, (-np.inf, np.inf))
    declare = "declare those values with missing="

    def refuse(hits: np.ndarray, fault: str, remedy: str) -> None:
        if hits.any():
            raise survey.error(
                f"{name!r} is {fault} in {survey.where(hits)}. {remedy}, or {declare}."
            )

    refuse(np.isinf(values), "infinite", "Correct it")
    refuse(
        (values < bounds[0]) | (values > bounds[1]), f"outside its bounds {bounds}", "Widen them"
    )
    if method == "chained":
        is_piled = has_holes and options.automatic and has_pile_at_zero(values[~np.isnan(values)])
        method = "two_part" if is_piled else "pmm"
    with np.errstate(all="ignore"):
        transformed = TRANSFORMS[transform].forward(values)
    undefined = ~TRANSFORMS[transform].takes(values) & ~np.isnan(values)
    if method == "two_part":
        transformed[values == 0], undefined[values == 0] = 0.0, False
    refuse(
        undefined, f"too small for {transform}", 'Use the transform "asinh", which takes any number'
    )
    if method == "poisson":
        if transform or name in options.bounds:
            raise survey.error(f'{name!r}: "poisson" takes no transform or bounds. Use "pmm".')
        refuse((values < 0) | (values % 1 > 0), "not a count", 'Use the method "pmm"')
    if name not in options.brackets and np.nanstd(transformed) == 0:
        return Column(
            name, "constant", np.where(np.isnan(values), np.nan, 0.0), (np.nanmax(values),)
        )
    return Column(name, method, transformed, (), transform, bounds)


def _categories(
    survey: Survey, name: str, method: str, distinct: pd.Series, is_number: bool, has_holes: bool
) -> Column:
    cells = survey.column(name)
    has_order = is_number or isinstance(cells.dtype, pd.CategoricalDtype)
    by_text = None if has_order and cells.dtype != object else lambda values: values.astype(str)
    key = (lambda values: pd.to_numeric(values)) if is_number else by_text
    levels = distinct.sort_values(key=key).tolist()
    most = MOST_IMPUTED_LEVELS if has_holes else MOST_PREDICTING_LEVELS
    if len(levels) > most:
        raise survey.error(
            f"{name!r} has {len(levels):,} categories, and the limit is {most}. Merge some, or "
            f"pass exclude=[{name!r}]."
        )
    if method == "chained":
        is_ordered = getattr(cells.dtype, "ordered", False)
        method = "binary" if len(levels) == 2 else "ordered" if is_ordered else "unordered"
    if method not in FOR_CATEGORIES or (method == "binary" and len(levels) > 2):
        raise survey.error(
            f"{name!r} has {len(levels)} categories, which the method {method!r} cannot impute. "
            f'Use method="chained", give methods by column, or pass exclude=[{name!r}].'
        )
    if method == "ordered" and not has_order:
        raise survey.error(
            f"{name!r} is text, whose order is unknown. Make it an ordered Categorical."
        )
    codes = pd.Index(levels, dtype=object).get_indexer(cells.astype(object))
    return Column(name, method, np.where(codes < 0, np.nan, codes), tuple(levels))
