"""The choice of a scale, and what it gives each household."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from estimators.scales.equivalence import Curves, proxy_draws
from surveyjax.data.formulas import Formulas
from surveyjax.data.persons import count_people
from surveyjax.errors import DataError
from surveyjax.jobs.scales import conventions
from surveyjax.jobs.scales.checks import check_income
from surveyjax.jobs.scales.conventions import CONVENTIONS, NAMES, Count
from surveyjax.jobs.scales.fitted import FittedCurves
from surveyjax.jobs.scales.fitting import general_influence
from surveyjax.jobs.scales.households import Households
from surveyjax.jobs.scales.proxies import fit_proxies, other_adults
from surveyjax.validate import require_number

# A name or a term, a scale for each type or for each row, or a function of the table.
Scale: TypeAlias = str | Mapping[Any, float] | pd.Series | Callable[[pd.DataFrame], Any]
# The scales that each option serves, and those in words.
SERVES = {
    "reference_income": (("general",), 'applies to scale="general" only'),
    "adults": (
        ("rothbarth", *CONVENTIONS),
        'and children apply to conventional scales, such as "oecd"',
    ),
    "children": (tuple(CONVENTIONS), 'and adults apply to conventional scales, such as "oecd"'),
    "food": (("engel",), 'applies to scale="engel" only'),
    "adult_goods": (("rothbarth",), 'applies to scale="rothbarth" only'),
    "budget": (("engel", "rothbarth"), 'applies to scale="engel" or "rothbarth" only'),
}
EXACT = (1.0, 0.0, 1.0, 1.0)  # the estimate, SD and bounds of a known one


class Divisor(NamedTuple):
    """A scale for each type, times a `known` factor for each table row. One is all ones.

    Attributes:
        words: What the scale is.
        kinds: Each table row's place along the axes of types.
        point: The scales; NaN for a type that has none, for which there is the `remedy`.
        inverse: One over the scales, with its SD and its bounds: (type, 4).
        draws: Of estimated scales, (draw, type); NaN where they do not exist.
        influence: Gives that on the fit's types' scales, of each row of the fit's table.
        given_income: Whether they are estimated conditionally on the fit's income.
    """

    words: str
    known: np.ndarray | float
    kinds: np.ndarray
    point: np.ndarray
    inverse: np.ndarray
    remedy: str = ""
    draws: np.ndarray | None = None
    influence: Callable[[], np.ndarray] | None = None
    is_posterior: bool = False
    given_income: bool = False

    def lacking(self, households: Households, needed: np.ndarray) -> str | None:
        """Words for those of the `needed` types that have no scale."""
        if not len(kinds := np.flatnonzero(needed & np.isnan(self.point))):
            return None
        remedy = self.remedy
        if self.draws is not None and (kinds >= len(households.budgets.types)).all():
            remedy = "The fit had no such type. Merge it with one that it had, or give a scale."
        return f"Households of type {households.named(kinds)} have no scale. {remedy}"


@dataclass(frozen=True, eq=False)
class Equivalence:
    """The options that choose a scale, checked."""

    scale: Scale = "general"
    reference_income: float | None = None
    adults: Count = None
    children: Count = None
    food: Formulas = None
    adult_goods: Formulas = None
    budget: Formulas = None

    def __post_init__(self) -> None:
        for option, (names, words) in SERVES.items():
            if getattr(self, option) is not None and self.name not in names:
                raise DataError(f"{option} {words}.")
        if self.reference_income is not None:
            require_number("reference_income", self.reference_income, 0)
        if self.name == "engel" and self.food is None:
            raise DataError("Engel's scale needs food=: the goods or columns that are food.")
        if self.name == "rothbarth" and (self.adult_goods is None or self.adults is None):
            raise DataError(
                "Rothbarth's scale needs adult_goods=, which only adults use, and adults=, a "
                "column or a number, since it holds only for types with as many as the reference."
            )

    @property
    def name(self) -> str | None:
        """None for the user's own scale."""
        return self.scale if isinstance(self.scale, str) and self.scale in NAMES else None

    def needs(self, *others: object) -> object:
        """What to read of a wide file: all of it for a function."""
        named = self.scale if isinstance(self.scale, str) else None
        return None if callable(self.scale) else (named, self.adults, self.children, *others)

    def divisor(
        self,
        fitted: FittedCurves,
        face_value: bool,
        households: Households,
        alpha: float,
        draws: int,
    ) -> Divisor:
        """Households without the cells that the scale needs are dropped, unless a whole type is."""
        scale, type_name = self.scale, households.budgets.type_name
        is_by_type = isinstance(scale, Mapping) or (
            isinstance(scale, pd.Series) and scale.index.name == type_name and scale.index.is_unique
        )
        if not is_by_type and self.name in (None, *CONVENTIONS):
            return self._by_household(households)
        households.drop_untyped()
        if isinstance(scale, Mapping | pd.Series):
            point = conventions.own_type_scales(households, scale)
            inverse, remedy = np.outer(1 / point, EXACT), "Give each type one in scale=."
            return Divisor("the scales given", 1.0, households.kinds, point, inverse, remedy)
        if self.name == "general":
            return self._general(fitted, face_value, households, alpha)
        return self._proxy(households, alpha, draws)

    def _by_household(self, households: Households) -> Divisor:
        present = households.present
        if self.name is None:
            words = self.scale if isinstance(self.scale, str) else "the scales given"
            known = conventions.own_household_scales(households.survey, self.scale)
        else:
            words = _relative(f"the {self.name} scale", households)
            known = conventions.conventional_scale(
                households, self.name, self.adults, self.children
            )
        households.require_types(present)
        return Divisor(words, known, 0 * households.kinds, np.ones(1), np.array([EXACT]))

    def _general(
        self, fitted: FittedCurves, face_value: bool, households: Households, alpha: float
    ) -> Divisor:
        income, rows = self.reference_income or fitted.reference_income, fitted.survey.source.kept
        if income != fitted.reference_income:
            check_income(fitted, income, households.survey.log)

        def general(curves: Curves) -> np.ndarray:
            return _for_all_types(fitted.scales(curves, income).values[..., -1], households)

        return Divisor(
            _relative("the general scale", households),
            1.0,
            households.kinds,
            fitted.summarise(general)[:, 0],
            fitted.summarise(lambda curves: 1 / general(curves), alpha)[:, :4],
            "Fit with restricted=True, or merge goods or types.",
            general(fitted.draws),
            lambda: _on_table(general_influence(fitted, face_value, income), rows),
            is_posterior=fitted.normal is None,
            given_income=True,
        )

    def _proxy(self, households: Households, alpha: float, draws: int) -> Divisor:
        name, own = str(self.name), Households.fitted(households.budgets, households.survey.log)
        # A row that this curve cannot use still takes its type's scale.
        own.survey.label = f"{name.title()}'s curve"
        remedy, other = "Choose other goods.", np.zeros(len(own.types), dtype=bool)
        if self.adults is not None:
            adults = count_people(own.survey, self.adults, "adults", 1)
            if (other := other_adults(own, adults)).any():
                remedy = "Rothbarth's needs as many adults as the reference has. Use another."
        proxies = fit_proxies(own, self.food, self.adult_goods, self.budget)
        found, figures = proxies.found[name], proxies.figures(name, alpha)
        figures[other | ~(found.scales > 0)] = np.nan
        point, errors, lower, upper = _for_all_types(figures.T, households)
        with np.errstate(divide="ignore"):
            inverse = [1 / point, errors / point**2, 1 / upper, 1 / lower.clip(0)]
        return Divisor(
            _relative(f"{name.title()}'s scale", households),
            1.0,
            households.kinds,
            point,
            np.column_stack(inverse),
            remedy,
            _for_all_types(proxy_draws(found, draws, in_logs=name == "engel"), households),
            lambda: _on_table(found.influence, own.survey.kept),
        )


def _relative(scale: str, households: Households) -> str:
    return f"{scale}, which is one for type {households.types[households.budgets.reference]!r}"


def _for_all_types(values: np.ndarray, households: Households) -> np.ndarray:
    """The last axis, with NaN for the types that the fit did not have."""
    more = np.full((*values.shape[:-1], len(households.types) - values.shape[-1]), np.nan)
    return np.concatenate([values, more], axis=-1)


def _on_table(influence: np.ndarray, rows: np.ndarray) -> np.ndarray:
    whole = np.zeros((len(rows), influence.shape[1]))
    whole[rows] = influence
    return whole
