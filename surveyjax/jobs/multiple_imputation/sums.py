"""Observed totals, whose missing parts must share out what the others leave."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np

from jaxmodels.multiple_imputation.program import Line
from surveyjax.data.survey import Survey
from surveyjax.jobs.multiple_imputation.items import Item
from surveyjax.jobs.multiple_imputation.program import Program, constant
from surveyjax.jobs.multiple_imputation.rules import Rules

SINGLE_PRECISION, ROUNDING = 1e-6, 1e-10  # relative to the sizes of a total and its parts
ALL_PAIRS_UP_TO = 4


@dataclass(eq=False)
class Total:
    """Where `name` is observed, the `open` cells times their `coefficients` add up to `rest`.

    A part that is itself a sum, and is missing, stands for its own parts. `size` is by row.
    """

    name: str
    rest: np.ndarray
    size: np.ndarray
    coefficients: dict[str, float] = field(default_factory=dict)
    open: dict[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(cls, name: str, rules: Rules, items: Mapping[str, Item], survey: Survey) -> "Total":
        observed = items[name].answered
        rest = np.where(observed, items[name].known, 0.0)
        total = cls(name, rest, np.abs(rest))

        def take(part: str, coefficient: float, rows: np.ndarray) -> None:
            item = items.get(part)
            values = np.ones(len(rows)) if not part else _numbers(item, part, survey)
            term = np.where(rows & ~np.isnan(values), coefficient * values, 0.0)
            if item is not None:
                if (loose := rows & (term != 0) & item.possible & ~item.sure).any():
                    raise survey.error(
                        f"{name!r} is observed in {survey.where(loose)} where its part {part!r} "
                        f"has a value that may not apply. Empty {name!r} in those rows."
                    )
                term, rows = term * item.possible, rows & item.is_open
            total.rest, total.size = total.rest - term, total.size + np.abs(term)
            if item is None or not rows.any() or not coefficient:
                return
            formula = None if part in rules.conditions else rules.derived.get(part)
            if formula and (inner := formula.coefficients()):
                for own, factor in inner.items():
                    take(own, coefficient * factor, rows)
            elif part in rules.derived or part in total.open or item.column.levels:
                raise survey.error(
                    f"{name!r} is observed in {survey.where(rows)} where its part {part!r} is "
                    "missing, which must then be a plain amount that enters once. Pass "
                    f'method={{{part!r}: "pmm"}} if it is one, or empty {name!r} in those rows.'
                )
            else:
                total.coefficients[part], total.open[part] = coefficient, rows

        for part, coefficient in (rules.derived[name].coefficients() or {}).items():
            take(part, coefficient, observed)
        total.rest[np.abs(total.rest) <= SINGLE_PRECISION * total.size] = 0.0
        return total

    @property
    def counts(self) -> np.ndarray:
        return sum(self.open.values(), np.zeros(len(self.rest), int))

    def limits(self, item: Item) -> tuple[np.ndarray, np.ndarray]:
        return item.lower.clip(0 if item.is_non_negative else -np.inf), item.upper

    def require_room(self, items: Mapping[str, Item], survey: Survey) -> None:
        least, most = np.zeros((2, len(self.rest)))
        for part, rows in self.open.items():
            ends = np.sort(self.coefficients[part] * np.array(self.limits(items[part])), axis=0)
            sure = items[part].sure
            least += np.where(rows, np.where(sure, ends[0], ends[0].clip(max=0)), 0.0)
            most += np.where(rows, np.where(sure, ends[1], ends[1].clip(0)), 0.0)
        slack = SINGLE_PRECISION * self.size
        if (wrong := (self.rest < least - slack) | (self.rest > most + slack)).any():
            raise survey.error(
                f"{self.name!r} cannot be the sum of its parts in {survey.where(wrong)}: the "
                f"observed ones leave {self.rest[wrong][0]:g} of it, which no missing part can "
                "take within its bounds. A part that is never negative stays so, unless bounds "
                "says otherwise. Correct or empty one of the values."
            )

    def deduce(self, items: Mapping[str, Item]) -> bool:
        """Give the rest to each part that is the only one missing. Whether there was any."""
        found = False
        for part, rows in self.open.items():
            item = items[part]
            if (alone := rows & item.sure & (self.counts == 1)).any():
                values = (self.rest / self.coefficients[part]).clip(*self.limits(item)) + 0.0
                item.known, found = np.where(alone, values, item.known), True
        return found

    def is_shared(self, items: Mapping[str, Item]) -> bool:
        """Whether the parts are shares of the rest, which none can then exceed."""
        return all(items[p].is_non_negative and c > 0 for p, c in self.coefficients.items())

    def pairs(self, items: Mapping[str, Item]) -> list[tuple[str, str]]:
        """Enough pairs to link the parts that are missing together. The less varied is first."""
        names, pairs = list(self.open), []
        for (first, a), (second, b) in combinations(enumerate(names), 2):
            rows = self.open[a] & self.open[b]
            for between in names[first + 1 : second] if len(names) > ALL_PAIRS_UP_TO else ():
                rows = rows & ~(self.open[between] & items[between].sure)
            if rows.any():
                spread = [
                    np.nanstd(items[part].points) * self.coefficients[part] for part in (a, b)
                ]
                pairs.append((a, b) if abs(spread[0]) <= abs(spread[1]) else (b, a))
        return pairs

    def undecided(self, items: Mapping[str, Item], follow_ups: set[str]) -> list[str]:
        """Those of a filter's `follow_ups` that are parts, if the shares hang on that filter."""
        own = [part for part in self.open if part in follow_ups]
        return own if any((self.open[part] & ~items[part].sure).any() for part in own) else []

    def clues(
        self, items: Mapping[str, Item], rivals: list[str], has_branches: bool
    ) -> list[np.ndarray]:
        """What the observed cells say of such a filter: above all, how much the `rivals` leave.

        Those are the other parts, whose imputed shares would only echo the filter's last draw.
        Where no rival is missing, the rest settles whether any follow-up applies, and is left out.
        But if the filter `has_branches`, such as to a wage or a profit, its size tells which.
        """
        rest, clues, is_loose = self.rest.copy(), [], np.zeros(len(self.rest), bool)
        observed = items[self.name].answered
        for part, coefficient in self.coefficients.items():
            item = items[part]
            is_unseen = item.column.is_missing | (part not in rivals)
            rest += coefficient * np.nan_to_num(item.known) * is_unseen * item.possible
            if part in rivals:
                seen = np.where(is_unseen, np.nan, item.known)
                clues += [is_unseen, _compressed(seen), seen == 0]
                is_loose |= is_unseen & item.possible & observed

        def sizes(rows: np.ndarray) -> list[np.ndarray]:
            compressed = _compressed(np.where(rows, rest, np.nan))
            return [rows, compressed, compressed**2]

        if has_branches:
            is_zero = observed & (np.abs(rest) <= SINGLE_PRECISION * self.size)
            clues += [is_zero, *sizes(observed & ~is_loose & ~is_zero)]
        return [*sizes(is_loose), *clues] if rivals else clues

    def shared_out(
        self,
        do: Program,
        items: Mapping[str, Item],
        portions: Mapping[str, Line],
        live: Mapping[str, Line],
    ) -> dict[str, Line]:
        """The parts' values: their `portions`, moved so that those which are `live` add up."""
        weights = {p: do("multiply", live[p], c) for p, c in self.coefficients.items()}
        filled = {p: do("otherwise", portions[p], 0) for p in weights}
        held = do.reduce("add", (do("multiply", weights[p], filled[p]) for p in weights))
        if self.is_shared(items):
            # If a filter leaves only parts that were zero, they must take the rest.
            filled = {p: do("maximum", filled[p], do("equal", held, 0)) for p in weights}
            held = do.reduce("add", (do("multiply", weights[p], filled[p]) for p in weights))
            factor = do("otherwise", do("divide", self.rest, held), 0)
            values = {p: do("multiply", filled[p], factor) for p in weights}
        else:
            gap = do("divide", do("subtract", self.rest, held), do.reduce("add", live.values()))
            gap, values = do("otherwise", gap, 0), {}
            for part, coefficient in self.coefficients.items():
                moved = do("add", filled[part], do("divide", gap, coefficient))
                is_zero = do("less", do("abs", moved), ROUNDING * self.size)
                values[part] = do("where", is_zero, 0, moved)
        if self._is_whole(items):  # rounding the running sum keeps the total
            running = before = constant(0)
            for part, coefficient in self.coefficients.items():
                running = do("add", running, do("multiply", weights[part], values[part]))
                after = do("round", running)
                values[part] = do("divide", do("subtract", after, before), coefficient)
                before = after
        limits = {part: self.limits(items[part]) for part in values}
        return {
            part: do("minimum", do("maximum", value, limits[part][0]), limits[part][1])
            for part, value in values.items()
        }

    def broken(self, do: Program, items: Mapping[str, Item], values: Mapping[str, Line]) -> Line:
        """Where the parts' final `values` miss the total, or make an always positive one zero."""
        terms, faults = [], []
        for part, rows in self.open.items():
            item, coefficient = items[part], self.coefficients[part]
            terms.append(do("multiply", do("otherwise", values[part], 0), coefficient * rows))
            if not (item.known[item.answered] <= 0).any():
                is_zero = do("otherwise", do("equal", values[part], 0), 0)
                faults.append(do("multiply", is_zero, rows & ~item.sure & ~item.answered))
        gap = do("abs", do("subtract", do.reduce("add", terms), self.rest * (self.counts > 0)))
        return do.reduce("maximum", [do("greater", gap, 10 * ROUNDING * self.size), *faults])

    def fitted_in(
        self,
        items: Mapping[str, Item],
        portions: np.ndarray,
        live: np.ndarray,
        rows: np.ndarray,
    ) -> np.ndarray:
        """Starting (part, row) `portions`, each moved toward the total as far as it has room."""
        coefficients = np.array(list(self.coefficients.values()))[:, None]
        limits = np.array([self.limits(items[part]) for part in self.open])[..., rows]
        portions = np.nan_to_num(portions).clip(limits[:, 0], limits[:, 1])
        gap = self.rest[rows] - (coefficients * portions * live).sum(axis=0)
        end = np.where(gap * coefficients > 0, limits[:, 1], limits[:, 0])
        room = np.minimum(np.abs((end - portions) * coefficients), np.abs(gap)) * live
        moved = portions + gap * room / room.sum(axis=0).clip(1e-300) / coefficients
        return moved.clip(limits[:, 0], limits[:, 1])

    def _is_whole(self, items: Mapping[str, Item]) -> bool:
        numbers = [self.rest, *(items[part].known for part in self.open)]
        numbers += [end[np.isfinite(end)] for p in self.open for end in self.limits(items[p])]
        is_plain = all(abs(coefficient) == 1 for coefficient in self.coefficients.values())
        return is_plain and not any((values % 1 > 0).any() for values in numbers)


def _compressed(values: np.ndarray) -> np.ndarray:
    sizes = np.abs(values[np.abs(values) > 0])
    return np.arcsinh(values / (np.median(sizes) / 5 if len(sizes) else 1))


def _numbers(item: Item | None, name: str, survey: Survey) -> np.ndarray:
    return survey.numbers(name) if item is None or item.column.levels else item.known
