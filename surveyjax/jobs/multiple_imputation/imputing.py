"""From modelled columns to what fills them, by the simplest sweep that does all that is asked."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from jaxmodels.multiple_imputation.monitor import STATISTICS
from samplers.settling import Settling
from surveyjax.data.survey import Survey
from surveyjax.errors import DataError, listing
from surveyjax.jobs.multiple_imputation.checks import check_rules, note_undefined
from surveyjax.jobs.multiple_imputation.columns import Column, ColumnOptions
from surveyjax.jobs.multiple_imputation.design import SharedDesign
from surveyjax.jobs.multiple_imputation.dispersion import check_dispersion
from surveyjax.jobs.multiple_imputation.filling import (
    Filling,
    copies_of_levels,
    determined_values,
    doubt_far_draws,
    note_extrapolation,
    note_rounding,
    plain_filling,
)
from surveyjax.jobs.multiple_imputation.grouping import Grouping
from surveyjax.jobs.multiple_imputation.items import Item
from surveyjax.jobs.multiple_imputation.lettered import without_zeros
from surveyjax.jobs.multiple_imputation.logic import Logic, settle
from surveyjax.jobs.multiple_imputation.predictors import WIDE
from surveyjax.jobs.multiple_imputation.questionnaire import RuledEquations
from surveyjax.jobs.multiple_imputation.rules import Rules
from surveyjax.jobs.multiple_imputation.sampling import DrawnValues, SweepOptions, run_imputations
from surveyjax.jobs.multiple_imputation.schemes import ChainedEquations, DataAugmentation, Scheme
from surveyjax.jobs.multiple_imputation.shifts import describe_shift, doubt_units, require_effect
from surveyjax.validate import require_count

USUAL_DONORS = 5


@dataclass
class Imputer:
    """What `fill` finds, by column: its `fillings`, `traces`, and row of the table of `methods`."""

    survey: Survey
    options: ColumnOptions
    rules: Rules
    groups: Grouping
    settings: SweepOptions
    donors: int | None
    fillings: dict[str, Filling] = field(default_factory=dict)
    traces: dict[str, np.ndarray] = field(default_factory=dict)
    methods: dict[str, dict[str, object]] = field(default_factory=dict)
    facts: dict[str, str] = field(default_factory=dict)
    checks: pd.DataFrame = field(
        default_factory=lambda: pd.DataFrame(columns=["autocorrelation", "drift"], dtype=float)
    )

    def fill(self, columns: list[Column]) -> None:
        holed = [column for column in columns if column.is_imputed.any()]
        asked = self.rules.options + ["bounds from columns"] * bool(self.options.brackets)
        refused = asked + ["shift"] * bool(self.rules.shifts)
        if self.options.default == "mvn" and refused:
            raise DataError(f'method="mvn" cannot honour {listing(refused)}. Use method="normal".')
        if self.donors is not None:
            require_count("donors", self.donors, 1)
            if all(column.method not in ("pmm", "two_part") for column in holed):
                raise DataError(
                    'donors is an option of the method "pmm", which no column with holes uses.'
                )
        if asked:
            self._under_rules(columns, {})
        else:
            self._undeclared(columns)
        for name, filling in self.fillings.items():
            if wider := filling.wider_type(dtype := self.survey.frame[name].dtype):
                kind = "64-bit" if "int" in wider.lower() else wider
                self.survey.log.note(
                    f"{name!r} became {kind}, as {dtype} cannot hold its imputations."
                )
        if not self.fillings:
            self.survey.log.note(
                "No modelled column has holes, so every data set is the table as it was given."
            )

    def _undeclared(self, columns: list[Column]) -> None:
        """Without rules, a search for identities and for what the data cannot say comes first."""
        varying = [column for column in columns if column.method != "constant"]
        shifted = {
            each.name: self._item(each) for each in columns if each.name in self.rules.shifts
        }
        for item in shifted.values():  # refused before the search raises any doubt
            require_effect(item)
        if targets := [column for column in varying if column.is_imputed.any()]:
            width = sum(len(column.labels) for column in varying)
            fewest = min((~column.is_missing).sum() for column in targets)
            if self.options.automatic and width > max(WIDE, fewest - 2):
                return self._under_rules(columns, {})
            design = SharedDesign(varying, self.options.default == "mvn", self.survey.log)
            exact = {
                t.name: determined_values(t, design.determined.get(t.name), self.survey)
                for t in targets
            }
            if self.groups.matters or any(map(self._needs_more_than_a_line, targets)):
                return self._under_rules(columns, exact)
            for name in design.determined:
                if name in shifted:
                    require_effect(shifted[name], is_determined=True)
            self._describe_shifts(shifted)
            self._plainly(design, exact)
        for column in columns:
            if column.method == "constant" and column.is_imputed.any():
                codes = np.zeros((self.settings.m, column.is_missing.sum()))
                self._record(column, copies_of_levels(column, codes))
        return None

    def _describe_shifts(self, items: Mapping[str, Item]) -> None:
        if shifts := [describe_shift(items[name], by) for name, by in self.rules.shifts.items()]:
            self.facts["Shifted"] = "; ".join(shifts)

    def _needs_more_than_a_line(self, column: Column) -> bool:
        return column.method == "two_part" or self._item(column).scale.is_chosen

    def _item(self, column: Column) -> Item:
        item = Item.of(column, self.survey, self.options, self.groups)
        is_two_part = self.options.automatic and column.method == "two_part"
        if is_two_part or (column.method == "pmm" and self.options.chooses(column.name)):
            item.choose_scale()
            # A product is largest in a few rows, which are often beyond all that was observed.
            item.extrapolates = self.rules.names_products(column.name)
        return item

    def _plainly(self, design: SharedDesign, exact: dict[str, np.ndarray]) -> None:
        survey, options = self.survey, self.options
        for place, target in enumerate(design.targets):
            if target.method == "poisson":
                rows = design.observed[place]
                matrix = design.matrix[rows][:, design.predictors[place]]
                check_dispersion(repr(target.name), target.values[rows], matrix, survey.log)
            is_chosen = options.default != "chained" or target.name in options.methods
            if target.name in design.determined and target.method == "pmm" and not is_chosen:
                design.targets[place] = dataclasses.replace(target, method="normal")
        scheme: Scheme = (
            DataAugmentation(design)
            if design.is_joint
            else ChainedEquations(design, self.donors or USUAL_DONORS, self.rules.shifts)
        )
        imputed = self._run(scheme, [column.name for column in scheme.targets])
        for place, (column, drawn) in enumerate(zip(scheme.targets, imputed.drawn, strict=True)):
            shift = self.rules.shifts.get(column.name, 0.0)
            self._record(column, plain_filling(column, drawn, exact[column.name], shift, survey))
            trace = imputed.trace[:, :, place]
            if column.lettered is not None and not design.is_joint:
                trace = without_zeros(trace, column.is_imputed.sum() / column.is_missing.sum())
            units = (0.0, 1.0) if column.levels else column.units
            self.traces[column.name] = _in_units(trace, *units)

    def _under_rules(self, columns: list[Column], exact: dict[str, np.ndarray]) -> None:
        survey, rules, groups = self.survey, self.rules, self.groups
        items = {column.name: self._item(column) for column in columns}
        for name, values in exact.items():
            if not np.isnan(values).all() and items[name].column.method != "two_part":
                items[name].known[items[name].column.is_missing] = values
        logic = Logic(items, rules, settle(items, rules, groups, survey), survey)
        check_rules(items, rules, survey)
        for name, shift in rules.shifts.items():
            require_effect(items[name])
            doubt_units(items[name], shift, survey)
        self._describe_shifts(items)
        scheme = RuledEquations(logic, groups, survey, self.donors or USUAL_DONORS)
        if scheme.plans:
            imputed = self._run(scheme, [plan.task.label for plan in scheme.plans])
            drawn = imputed.drawn
            for place, plan in enumerate(scheme.plans):
                own = plan.step.settings
                trace = _in_units(imputed.trace[:, :, place], own.centre, own.spread)
                if plan.task.label in items:
                    self.traces.setdefault(plan.task.label, trace)
            owners = {plan.task.label: plan.task.names[0] for plan in scheme.plans}
            self.checks = self.checks.groupby(owners, sort=False).max()
        else:
            settled = scheme.read({}, np.random.default_rng(0))
            drawn = [np.tile(own, (self.settings.m, 1)) for own in settled]
        for column, values in zip(scheme.targets, drawn, strict=True):
            if formula := rules.derived.get(column.name):
                note_undefined(items[column.name], formula, items, values, survey)
            self._record_ruled(items[column.name], values)
        for name, count in scheme.selected.items():
            self.methods[name]["predictors"] = f"best {count}"
        self._note_choices(list(items.values()), bool(scheme.selected))

    def _record_ruled(self, item: Item, values: np.ndarray) -> None:
        column, name, holes = item.column, item.name, np.flatnonzero(item.column.is_missing)
        # A cell that never applies is left alone, unless it holds a code, which must go.
        has_code = self.survey.frame[name].notna().to_numpy()
        rows = column.is_imputed & (item.possible | has_code)
        if not rows.any():
            return
        if np.isinf(values).any():
            raise DataError(f"Some imputed values of {name!r} overflow. Give it bounds.")
        filling = copies_of_levels(column, values) if column.levels else Filling(holes, values)
        is_drawn = column.method == "normal" or (item.is_bracketed & item.is_open).any()
        if item.extrapolates and not is_drawn and not self.rules.shifts.get(name):
            note_extrapolation(name, values, item.points, self.survey)
        if (is_drawn or item.extrapolates) and item.is_open.any():
            note_rounding(name, values, self.survey)
            is_censored = bool(np.isinf(item.upper - item.lower)[item.is_bracketed].any())
            drawn = values[:, ~item.summed[holes]]
            doubt_far_draws(name, drawn, item.points, self.survey, is_censored)
        self._record(column, filling.where(rows))
        formula, terms = self.rules.conditions.get(name), self.rules.predictors.get(name)
        self.methods[name] |= {
            "holes": int((column.is_imputed & item.possible).sum()),
            "transform": str(item.scale),
            "applies_if": str(formula or ""),
            "derived": str(self.rules.derived.get(name, "")),
            "level": self.groups.levels[item.level].name if item.level else "",
            "predictors": "" if terms is None else terms.text or "none",
        }
        if ends := self.options.brackets.get(name):
            shown = (end or f"{limit:g}" for end, limit in zip(ends, column.bounds, strict=True))
            self.methods[name]["bounds"] = f"[{', '.join(shown)}]"

    def _note_choices(self, items: list[Item], has_selected: bool) -> None:
        def note(words: str, chosen: list[Item]) -> None:
            if names := [repr(item.name) for item in chosen if item.name in self.fillings]:
                self.survey.log.note(words.format(listing(names, most=8)))

        for words in self.groups.describe():
            self.survey.log.note(words)
        note(
            "For the pile at zero in {}, one model says whether, and another how much.",
            [i for i in items if i.column.method == "two_part" and self.options.chooses(i.name)],
        )
        note(
            "For the skew in {}, the models use the transform in the table of methods.",
            [item for item in items if item.scale.is_chosen],
        )
        note(
            "Within their brackets, values of {} are drawn from an interval regression.",
            [item for item in items if (item.is_bracketed & item.is_open).any()],
        )
        for number, level in list(enumerate(self.groups.levels))[1:]:
            note(
                f"Being constant within each {level.name}, {{}} is imputed once for each, or "
                "copied from a row that has it.",
                [item for item in items if item.level == number],
            )
        if has_selected:
            self.survey.log.note(
                "Some models keep only their best predictors, so weak relations with the others "
                "are biased toward zero. Name an analysis' variables in predictors= to keep them."
            )

    def _record(self, column: Column, filling: Filling) -> None:
        self.fillings[column.name] = filling.where(column.applies)
        bounds = "[{:g}, {:g}]".format(*column.bounds) if np.isfinite(column.bounds).any() else ""
        self.methods[column.name] = {
            "holes": int(column.is_imputed.sum()),
            "method": column.method,
            "transform": column.transform or "",
            "bounds": bounds,
        }

    def table_of_methods(self, names: list[str]) -> pd.DataFrame:
        usual = ["holes", "method", "transform", "bounds"]
        used = dict.fromkeys(key for own in self.methods.values() for key in own if own[key])
        headings = usual + [key for key in used if key not in usual]
        return pd.DataFrame([self.methods[name] for name in names], names, headings)

    def _run(self, scheme: Scheme, names: list[str]) -> DrawnValues:
        imputed, (m, _, spacing, *_) = run_imputations(scheme, self.settings), self.settings
        self.checks = _judge(imputed, names, spacing, self.survey)
        self.facts["Method"] = scheme.description
        self.facts["Imputations"] = (
            f"{m}, from one chain: after {imputed.burn_in} sweeps, then every {spacing}"
            if spacing
            else f"{m}, each from its own chain after {imputed.burn_in} sweeps"
        )
        return imputed


def _in_units(trace: np.ndarray, centre: float, spread: float) -> np.ndarray:
    """The (…, statistic) of standardised draws, on the column's modelling scale."""
    return np.asarray(trace * [spread, spread, 1] + [centre, 0, 0])


def _judge(
    imputed: DrawnValues, names: list[str], spacing: int | None, survey: Survey
) -> pd.DataFrame:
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
        survey.log.fail(listing(problems, most=3), remedy, "imputations")
    figures = {"autocorrelation": found.autocorrelation, "drift": np.abs(found.drift)}
    return pd.DataFrame({key: value.max(axis=1) for key, value in figures.items()}, names)
