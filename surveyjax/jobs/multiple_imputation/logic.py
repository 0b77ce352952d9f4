"""The questionnaire's logic: first what it settles in the observed table, then as a program."""

from collections.abc import Mapping

import numpy as np

from jaxmodels.multiple_imputation.program import Line
from surveyjax.data.survey import Survey
from surveyjax.jobs.multiple_imputation.grouping import Grouping
from surveyjax.jobs.multiple_imputation.items import Item
from surveyjax.jobs.multiple_imputation.program import Program, constant
from surveyjax.jobs.multiple_imputation.rules import Rules
from surveyjax.jobs.multiple_imputation.sums import SINGLE_PRECISION, Total
from surveyjax.jobs.multiple_imputation.translation import Formula, Translator

MOST_DECIMALS = 6


def settle(
    items: Mapping[str, Item], rules: Rules, groups: Grouping, survey: Survey
) -> list[Total]:
    """Find where each question applies, deduce what can be, and refuse what breaks a rule.

    Returns the totals that are left with parts to share out.
    """
    while True:
        _find_applicable(items, rules, survey)
        sums = [name for name, formula in rules.derived.items() if formula.coefficients()]
        totals = []
        for name in sums:
            totals.append(total := Total.of(name, rules, items, survey))
            total.require_room(items, survey)
            if total.deduce(items):
                break
        else:
            break
        for item in items.values():
            level = groups.levels[item.level]
            shared = level.largest(item.known)
            if (differs := np.abs(item.known - shared) > SINGLE_PRECISION * np.abs(shared)).any():
                raise survey.error(
                    f"{item.name!r} is constant within a {level.name}, but {name!r} implies "
                    f"otherwise in {survey.where(differs)}. Correct or empty one of the values."
                )
            item.known = np.where(np.isnan(item.known), shared, item.known)
    for total in totals:
        for part, rows in total.open.items():
            item = items[part]
            level = groups.levels[item.level]
            is_split = rows & level.largest(~rows & item.is_open)
            is_mixed = any(items[other].level != item.level for other in total.open)
            if (
                clash := (rows & item.summed) | is_split | (rows & is_mixed & bool(item.level))
            ).any():
                raise survey.error(
                    f"{part!r} is missing in {survey.where(clash)}, where {total.name!r} is not "
                    "all that ties it: so does another observed total, or its group. Only one can "
                    f"be shared out, so empty {total.name!r} in those rows."
                )
            item.summed = item.summed | rows
    return [total for total in totals if total.open]


def _changing(items: Mapping[str, Item]) -> list[str]:
    return [name for name, item in items.items() if item.column.is_missing.any()]


def _find_applicable(items: Mapping[str, Item], rules: Rules, survey: Survey) -> None:
    do, lines = Program(len(survey.frame)), dict[str, Line]()
    translator = Translator(do, survey, {name: items[name].column for name in items}, lines)
    changing = _changing(items)

    def is_undecided(formula: Formula) -> np.ndarray:
        undecided = np.zeros(do.rows, bool)
        for name in formula.columns:
            if name in items:
                undecided |= items[name].is_open | (items[name].possible & ~items[name].sure)
            elif (empty := survey.column(name).isna().to_numpy()).any():
                raise survey.error(
                    f"{formula.role} reads {name!r}, which is left out of the models and is empty "
                    f"in {survey.where(empty)}. Let it be imputed, or fill it first."
                )
        return undecided

    for name in rules.in_order(list(items)):
        item = items[name]
        if formula := rules.conditions.get(name):
            (truth,) = do.evaluate([translator.checked(formula, is_truth=True)])
            met = (truth == 1) | (np.isnan(truth) & is_undecided(formula))
            if (wrong := item.answered & ~met).any():
                raise survey.error(
                    f"{name!r} applies only if {formula}, but has a value in "
                    f"{survey.where(wrong)} where that is not so. Empty those cells, as with "
                    "missing= for a code, or widen the condition."
                )
            item.possible = met & item.column.applies
            item.answered = item.answered | _answered_by_bracket(item, formula, truth, met, survey)
            item.sure = item.possible & ((truth == 1) | item.answered)
        if formula := rules.derived.get(name):
            _derive(item, formula, translator, is_undecided(formula), survey)
        if name in changing:
            lines[name] = do.fixed(np.where(item.sure, item.known, np.nan))


def _answered_by_bracket(
    item: Item, formula: Formula, truth: np.ndarray, met: np.ndarray, survey: Survey
) -> np.ndarray:
    """The rows whose bracket implies the condition; none, if even the unasked have bounds."""
    given = item.is_bracketed & item.has_ends
    if not (stray := given & ~met).any():
        return given & item.possible
    if (item.has_ends & ~met).sum() < (~met).sum() / 2:
        raise survey.error(
            f"{item.name!r} applies only if {formula}, but has a bracket in {survey.where(stray)} "
            "where that is not so. Empty those bounds, or widen the condition. If they are limits "
            "and not answers, give one in every row, which may be infinite."
        )
    if (given & item.possible & np.isnan(truth)).any():
        survey.log.note_once(
            f"{item.name!r} has bounds even where it does not apply, so they count as limits, and "
            f"do not imply that {formula}. If they are answers, empty them in those rows."
        )
    return np.zeros_like(given)


def _derive(
    item: Item, formula: Formula, translator: Translator, undecided: np.ndarray, survey: Survey
) -> None:
    """Fill a derived column where its sources are settled. `Total` checks an observed sum."""
    translator.checked(formula)
    (values,) = translator.program.evaluate([derivation(formula, translator)])
    observed = ~item.column.is_missing
    if not formula.coefficients():
        if (loose := observed & undecided & np.isnan(values)).any():
            raise survey.error(
                f"{item.name!r} is observed in {survey.where(loose)} where a source of {formula} "
                "is missing, and only a sum can be shared out. Compute that source first, or "
                f"empty {item.name!r} in those rows."
            )
        given = item.known[observed]
        units = [10.0**-digits for digits in range(MOST_DECIMALS)]
        unit = next((u for u in units if np.allclose(given / u, (given / u).round(), 1e-6, 0)), 0)
        slack = 0.99 * unit + SINGLE_PRECISION * np.abs(item.known)
        if (wrong := observed & ~(np.abs(item.known - values) <= slack)).any():
            raise survey.error(
                f"{item.name!r} differs from {formula}, by more than rounding, in "
                f"{survey.where(wrong)}. Correct or empty those cells."
            )
    item.known = np.where(observed | undecided, item.known, values)
    item.possible = item.possible & (undecided | ~np.isnan(item.known))


def derivation(formula: Formula, translator: Translator) -> Line:
    """In a sum, a part that does not apply is zero. Any other formula of it is empty."""
    do = translator.program
    if not (coefficients := formula.coefficients()):
        return do("otherwise", translator.value(formula), np.nan)
    terms = [constant(coefficients.pop("", 0.0))]
    for name, coefficient in coefficients.items():
        part = translator.value(Formula.of(formula.role, name, translator.survey))
        terms.append(do("multiply", do("otherwise", part, 0), coefficient))
    return do.reduce("add", terms)


class Logic:
    """By column, the lines of a program in which steps write the `drawn` ones.

    `unmasked` has each value as if its question applied. `values` is NaN where it does not, and
    `latent` only where the cell holds `.a` to `.z`.
    A two-part column also draws `nonzero`, and a part of an observed total its `portions`.
    `violations` mark the rows that break each rule.
    """

    def __init__(
        self, items: Mapping[str, Item], rules: Rules, totals: list[Total], survey: Survey
    ) -> None:
        self.items, self.rules, self.totals = items, rules, totals
        self.program = do = Program(len(survey.frame))
        self.drawn, self.nonzero, self.portions = (
            dict[str, Line](),
            dict[str, Line](),
            dict[str, Line](),
        )
        self.latent, self.values = dict[str, Line](), dict[str, Line]()
        self.unmasked = dict[str, Line]()
        self.met, self.applies = dict[str, Line](), dict[str, Line]()
        self.live: dict[Total, dict[str, Line]] = {}
        self.violations: dict[str, Line] = {}
        self._changing, self._lines = _changing(items), dict[str, Line]()
        self._shares: dict[Total, dict[str, Line]] = {}
        self.translator = Translator(do, survey, {n: items[n].column for n in items}, self._lines)
        for name in items:
            self._write(name)
        for total in totals:
            words = f"the parts of {total.name!r} add up to it"
            self.violations[words] = total.broken(do, items, self.values)

    def _write_condition(self, name: str) -> Line:
        do, item = self.program, self.items[name]
        if name not in self.applies:
            self.met[name] = constant(1)
            if formula := self.rules.conditions.get(name):
                for parent in formula.columns:
                    self._write(parent)
                self.met[name] = do("otherwise", self.translator.truth(formula), 0)
                broken = do("less", self.met[name], item.answered)
                self.violations[f"{name!r} has an answer only if {formula}"] = broken
            self.applies[name] = do("multiply", self.met[name], item.column.applies)
        return self.applies[name]

    def _write(self, name: str) -> None:
        if name in self.values or name not in self.items:
            return
        do, item = self.program, self.items[name]
        applies = self._write_condition(name)
        if formula := self.rules.derived.get(name):
            for parent in formula.columns:
                self._write(parent)
            given = np.where(item.column.is_missing, np.nan, item.known)
            value = do("otherwise", given, derivation(formula, self.translator))
        elif not (item.is_open & ~item.summed).any():
            value = do.fixed(item.known)
        else:
            value = self.drawn[name] = do.free(item.known)
            if item.column.method == "two_part":
                self.nonzero[name] = do.free(np.abs(np.sign(item.known)))
                value = do("where", self.nonzero[name], value, 0)
        for total in self.totals:
            if name in total.open:
                value = do("where", total.open[name], self._share_out(total)[name], value)
        self.unmasked[name] = value
        self.latent[name] = do.masked(value, do.fixed(item.column.applies))
        self.values[name] = do.masked(value, applies)
        if name in self._changing:
            self._lines[name] = self.values[name]

    def _share_out(self, total: Total) -> dict[str, Line]:
        if total not in self._shares:
            do, live = self.program, {}
            summed = [part for each in self.totals for part in each.open]
            for part, rows in total.open.items():
                if part not in self.portions:
                    self.portions[part] = do.free(np.full(do.rows, np.nan))
                is_decided = not (undecided := rows & ~self.items[part].sure).any()
                for other in () if is_decided else summed:
                    if other != part and part in self.rules.descendants(other):
                        raise self.translator.survey.error(
                            f"Whether {part!r} applies depends on {other!r}, and both wait for a "
                            f"share of a total, in {self.translator.survey.where(undecided)}. Base "
                            f"the condition on a filter, or empty {total.name!r} in those rows."
                        )
                live[part] = do("multiply", rows, 1 if is_decided else self._write_condition(part))
            self.live[total] = live
            self._shares[total] = total.shared_out(do, self.items, self.portions, live)
        return self._shares[total]
