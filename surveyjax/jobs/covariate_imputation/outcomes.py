"""An outcome's form: continuous, an amount with a sign, binary or categorical."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from estimators.covariate_imputation.conditional import Classes
from estimators.covariate_imputation.mixtures import Link
from surveyjax.data.formulas import Terms
from surveyjax.data.groups import as_written
from surveyjax.data.survey import Survey
from surveyjax.errors import MisfitWarning, listing

OutcomeType = Literal["continuous", "amount", "binary", "categorical"]
ANTILOGS = {
    None: Link(),
    "log": Link(rate=1.0),
    "log2": Link(rate=float(np.log(2))),
    "log10": Link(rate=float(np.log(10))),
    "log1p": Link(rate=1.0, offset=1.0),
}
SIGNS = {-1.0: "negative", 0.0: "zero", 1.0: "positive"}
HEAP = 0.02  # of the rows, on one value
SKEWED = 2.0
CEILING = 2.0  # times the donor's largest amount
FEW_VALUES, MOST_CATEGORIES = 10, 30


@dataclass(frozen=True, eq=False)
class OutcomeForm:
    """An outcome's classes, the commonest first, by their `labels` and the `codes` of their values.

    A code is a sign, 0 or 1, or a category's place in order. Of a class that has sizes, `centres`,
    `scales` and `largest` have the mean, SD and maximum of those in the donor; of any other, 0.
    """

    name: str
    kind: OutcomeType
    logarithm: str | None
    labels: tuple[str | int | float, ...]
    codes: tuple[float, ...]
    centres: tuple[float, ...]
    scales: tuple[float, ...]
    largest: tuple[float, ...]

    @property
    def is_discrete(self) -> bool:
        return self.kind in ("binary", "categorical")

    @property
    def sized(self) -> list[int]:
        """The places of the classes that have an equation of size."""
        return [place for place, scale in enumerate(self.scales) if scale]

    @property
    def categories(self) -> list[str | int | float]:
        """The labels in the order of their codes."""
        return [self.labels[place] for place in np.argsort(self.codes)]

    def logarithm_if(self, logged: bool | None) -> str | None:
        """The one that its values are in, unless the user says that they are `logged`, or not."""
        return None if logged is False else self.logarithm or ("log" if logged else None)

    def classes(self, logarithm: str | None = None, code: float | None = None) -> Classes:
        """On the term's scale, or in levels if it is that `logarithm`, or as 1 in one class."""
        if self.kind == "continuous":
            return (self.link(0, ANTILOGS[logarithm]),)
        if code is not None:
            return tuple(float(own == code) for own in self.codes)
        return tuple(
            self.link(place, Link(sign, 1.0)) if place in self.sized else sign
            for place, sign in enumerate(self.codes)
        )

    def link(self, place: int, free: Link) -> Link:
        """With the ceiling of a class's amounts."""
        if not free.rate:
            return free
        return free._replace(ceiling=self.largest[place] + float(np.log(CEILING)) / free.rate)

    def is_in(self, place: int, values: np.ndarray) -> np.ndarray:
        if self.kind == "continuous":
            return np.ones(values.shape, bool)
        return (np.sign(values) if self.kind == "amount" else values) == self.codes[place]

    def size(self, values: np.ndarray) -> np.ndarray:
        """What an equation of size explains."""
        return _size(self.kind, values)

    def columns(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """Those that its values add to the equations of later outcomes."""
        found = {
            f"{self.name}[{label}]": 1.0 * self.is_in(place, values)
            for place, label in list(enumerate(self.labels))[1:]
        }
        for place in self.sized:
            size = (self.size(values) - self.centres[place]) / self.scales[place]
            found[self.size_name(place)] = self.is_in(place, values) * size
        return found

    def size_name(self, place: int) -> str:
        return (
            self.name
            if self.kind == "continuous"
            else f"log size of {self.labels[place]} {self.name}"
        )

    def describe(self) -> str:
        if self.kind == "amount":
            return f"{self.name} (an amount, {listing(self.categories)}, with sizes in logs)"
        if self.kind == "categorical":
            return f"{self.name} ({len(self.labels)} categories)"
        return self.name if self.kind == "continuous" else f"{self.name} (binary)"


def read_outcome(
    terms: Terms, donor: Survey, kind: OutcomeType | None, is_flexible: bool
) -> tuple[OutcomeForm, np.ndarray]:
    """The form that suits the donor's values, unless its `kind` is given, and those values."""
    name, factors = terms.labels[0], list(terms.factor_values(donor, donor.kept, {}).values())
    is_text = len(factors) == 1 and isinstance(factors[0], pd.Series)
    if kind == "categorical" or (is_text and kind is None):
        return _categorical(name, factors[0] if is_text else terms.encode_variable(donor), donor)
    values = terms.encode_variable(donor)
    if np.ptp(values) == 0:
        raise donor.error(f"{name} is {values[0]:g} in every row, so there is nothing to impute.")
    is_binary = bool(np.isin(values, [0, 1]).all())
    if kind == "binary" and not is_binary:
        raise donor.error(
            f"{name} is not 0 or 1, so it cannot be binary. Compare it inside I(...)."
        )
    if kind == "amount" and terms.logarithm:
        raise donor.error(f"{name} is a logarithm. Give an amount in levels, without it.")
    if kind is None:
        is_amount = not terms.logarithm and _is_amount(values, is_flexible)
        kind = "binary" if is_binary else "amount" if is_amount else "continuous"
        _warn_of_heaps(name, values, kind, donor)
    found = np.ones(len(values)) if kind == "continuous" else np.sign(values) + 0.0
    codes = _commonest_first(found)
    sizes = [_size(kind, values[found == code]) for code in codes]
    has_size = [kind != "binary" and code != 0 for code in codes]
    pairs = list(zip(sizes, has_size, strict=True))
    return OutcomeForm(
        name,
        kind,
        terms.logarithm,
        tuple(int(code) if kind == "binary" else SIGNS[code] for code in codes),
        codes,
        tuple(float(own.mean()) * has for own, has in pairs),
        tuple(max(float(own.std()), 1e-9) * has for own, has in pairs),
        tuple(float(own.max()) * has for own, has in pairs),
    ), values


def _categorical(
    name: str, values: pd.Series | np.ndarray, donor: Survey
) -> tuple[OutcomeForm, np.ndarray]:
    found, levels = pd.factorize(pd.Series(values), sort=True)
    if not 2 <= len(levels) <= MOST_CATEGORIES:
        raise donor.error(
            f"{name} has {len(levels):,} categories, and an outcome needs 2 to {MOST_CATEGORIES}. "
            "If it is a number, leave C() off."
        )
    codes = _commonest_first(found)
    labels, zeros = tuple(as_written(levels[int(code)]) for code in codes), (0.0,) * len(codes)
    form = OutcomeForm(name, "categorical", None, labels, codes, zeros, zeros, zeros)  # type: ignore[arg-type]
    return form, 1.0 * found


def _commonest_first(values: np.ndarray) -> tuple[float, ...]:
    """So that each later probit has the fewest rows."""
    codes, counts = np.unique(values, return_counts=True)
    return tuple(map(float, codes[np.argsort(-counts, kind="stable")]))


def _size(kind: OutcomeType, values: np.ndarray) -> np.ndarray:
    return values if kind == "continuous" else np.log(np.where(values == 0, 1, np.abs(values)))


def _is_amount(values: np.ndarray, is_flexible: bool) -> bool:
    skewness = np.mean((values - values.mean()) ** 3) / values.std() ** 3
    return bool(np.mean(values == 0) > HEAP or (is_flexible and abs(skewness) > SKEWED))


def _warn_of_heaps(name: str, values: np.ndarray, kind: OutcomeType, donor: Survey) -> None:
    distinct, counts = np.unique(values, return_counts=True)
    if kind != "binary" and len(distinct) <= FEW_VALUES:
        donor.log.warn(
            MisfitWarning,
            f"{name} has only {len(distinct)} values, and its draws will lie between them. To "
            'keep to them, pass outcome_type="categorical".',
        )
    elif kind == "continuous" and counts[0] > max(HEAP * len(values), FEW_VALUES):
        donor.log.warn(
            MisfitWarning,
            f"{counts[0] / len(values):.0%} of the donor's {name} is {distinct[0]:g}, which a "
            "continuous outcome cannot imitate. If those are zeros, give the amount in levels, "
            "without a logarithm: it then gets an equation for being zero.",
        )
    elif kind != "binary" and distinct[-1] and counts[-1] > max(HEAP * len(values), FEW_VALUES):
        donor.log.warn(
            MisfitWarning,
            f"{counts[-1] / len(values):.0%} of the donor's {name} is its largest value, "
            f"{distinct[-1]:g}. The model does not know of top codes, so its means and inequality "
            "are those of neither the coded values nor the true ones.",
        )
