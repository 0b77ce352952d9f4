"""What `equivalence_scales` returns."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from estimators.scales.equivalence import subsistence_with_total
from estimators.scales.normal import Quantity
from surveyjax.data.formulas import Formulas
from surveyjax.errors import DataError
from surveyjax.io.write.summary import noted
from surveyjax.jobs.scales import comparison, reporting
from surveyjax.jobs.scales.applied import AppliedScales
from surveyjax.jobs.scales.checks import check_income
from surveyjax.jobs.scales.conventions import Count
from surveyjax.jobs.scales.fitted import FIGURES
from surveyjax.jobs.scales.fitting import MODELS, ScalesEstimate, estimate
from surveyjax.log import Log
from surveyjax.options import on_device
from surveyjax.results.bayesian import BayesianResult
from surveyjax.validate import require_choice, require_number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

QuantityName = Literal["scales", "purchase_probabilities", "subsistence"]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EquivalenceScales(AppliedScales):
    """Fitted equivalence scales, as `equivalence_scales` returns them.

    Tables have a row for each household type. Amounts are in the money of the data.
    """

    @property
    def reference_income(self) -> float:
        """The reference type's income at which `scales` gives the general scale."""
        return self._fitted.reference_income

    @property
    def scales(self) -> pd.DataFrame:
        """Each good's scale and the `general` one: posterior means, or maximum likelihood."""
        return self._wide("scales")

    @property
    def purchase_probabilities(self) -> pd.DataFrame:
        """The chance that a household of each type buys each good during the survey."""
        return self._wide("purchase_probabilities")

    @property
    def subsistence(self) -> pd.DataFrame:
        """Subsistence spending on each good, and its `total`."""
        return self._wide("subsistence")

    @property
    def undefined(self) -> pd.DataFrame:
        """The number of draws in which each scale does not exist."""
        counts = (~self._fitted.scales(self._fitted.draws).exists).sum(axis=0)
        return pd.DataFrame(counts, self._fitted.survey.index, self._quantity("scales")[1])

    @property
    def zero_patterns(self) -> pd.DataFrame:
        """Households by the goods that they did not buy and by type, commonest pattern first."""
        return reporting.zero_patterns(self._fitted.survey)

    def intervals(self, of: QuantityName = "scales", *, alpha: float = 0.05) -> pd.DataFrame:
        """`"scales"`, `"purchase_probabilities"` or `"subsistence"`, by type and good.

        Returns:
            `estimate`, `sd`, `lower` and `upper` at level 1 − `alpha`, and the share of draws in
            which the quantity is `undefined`.
        """
        quantity, columns = self._quantity(of)
        figures, types = self._fitted.summarise(quantity, alpha), self._fitted.survey.index
        if of == "purchase_probabilities":
            figures = figures.clip(0, 1)
        index = pd.MultiIndex.from_product([types, columns], names=[types.name, "good"])
        return pd.DataFrame(figures.reshape(-1, len(FIGURES)), index, FIGURES)

    def general_scale(
        self, reference_income: float | Sequence[float] | None = None, *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The general scale by type, at one income of the reference type or at several.

        Returns:
            The columns of `intervals`, with a row for each type, under each income if several.
        """
        fitted = self._fitted
        incomes: Any = reference_income
        if np.ndim(incomes) == 1 and len(incomes):
            tables = {income: self.general_scale(income, alpha=alpha) for income in incomes}
            notes = [note for table in tables.values() for note in table.notes]
            return noted(pd.concat(tables, names=["reference_income"]), list(dict.fromkeys(notes)))
        income = self.reference_income if reference_income is None else reference_income
        income, log = require_number("reference_income", income, 0), Log.after(self._report)
        if income != self.reference_income:
            check_income(fitted, income, log)
        figures = fitted.summarise(lambda c: fitted.scales(c, income).values[..., -1], alpha)
        return noted(pd.DataFrame(figures, fitted.survey.index, FIGURES), log.footnotes)

    def compare_models(self) -> pd.DataFrame:
        """The scales of m1 beside those of m2. This fits the other model, with the same options.

        Returns:
            A row for each type and good, with `m1`, `m1_sd`, `m2` and `m2_sd`.
        """
        (other,) = set(MODELS) - {self._options.model}
        log, options = Log(), dataclasses.replace(self._options, model=other)
        fits = {self._options.model: self}
        with on_device(options.device):
            fits[other] = as_result(estimate(self._fitted.survey, options, log), log)
        tables = {name: fits[name].intervals()[["estimate", "sd"]] for name in MODELS}
        table = pd.concat(tables, axis=1)
        table.columns = ["m1", "m1_sd", "m2", "m2_sd"]
        notes = [f"{name}: {meaning}." for name, meaning in MODELS.items()]
        for name in MODELS:
            notes += [f"Warning ({name}): {caveat}" for caveat in fits[name]._report.caveats]
        return noted(table, notes)

    def compare_scales(
        self,
        *,
        food: Formulas = None,
        adult_goods: Formulas = None,
        budget: Formulas = None,
        adults: Count = None,
        children: Count = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """The general scale beside the other scales that the arguments allow.

        Args:
            food: Goods or columns whose budget share shows welfare, for Engel's scales.
            adult_goods: Those that only adults use, for Rothbarth's.
            budget: What those two scales rescale; by default, total spending on the goods.
            adults, children: Columns, terms or numbers, for the OECD, modified OECD, square-root
                and per-capita scales.
            alpha: Intervals are at level 1 − `alpha`.

        Returns:
            A row for each scale and type, with `estimate`, `se`, `lower` and `upper`.
        """
        return comparison.compare_scales(
            self._fitted,
            Log.after(self._report),
            food=food,
            adult_goods=adult_goods,
            budget=budget,
            adults=adults,
            children=children,
            alpha=alpha,
        )

    def plot(
        self, kind: QuantityName = "scales", *, by: Literal["good", "type"] = "good"
    ) -> "Figure":
        """Densities of the `"scales"`, `"purchase_probabilities"` or `"subsistence"`.

        Returns:
            A figure with a panel for each `"good"`, or with `by="type"` for each household type.
        """
        from surveyjax.jobs.scales.plots import plot_densities

        require_choice("by", by, ("good", "type"))
        quantity, goods = self._quantity(kind)
        draws, survey = quantity(self._fitted.draws), self._fitted.survey
        source = "Posterior" if self._fitted.normal is None else "Approximate sampling"
        title = f"{source} densities of {kind.replace('_', ' ')}"
        most = 1.0 if kind == "purchase_probabilities" else np.inf
        if by == "type":
            return plot_densities(draws, survey.types, goods, title=title, legend="", most=most)
        return plot_densities(
            draws.mT, goods, survey.types, title=title, legend=survey.type_name, most=most
        )

    def table(self, alpha: float = 0.05) -> pd.DataFrame:
        # A test that a scale or a probability is zero would mean nothing.
        return super().table(alpha).drop(columns="p", errors="ignore")

    def _quantity(self, name: str) -> tuple[Quantity, list[str]]:
        goods = list(self._fitted.survey.goods)
        quantities: dict[str, tuple[Quantity, list[str]]] = {
            "scales": (lambda curves: self._fitted.scales(curves).values, [*goods, "general"]),
            "purchase_probabilities": (lambda curves: curves.purchase, goods),
            "subsistence": (subsistence_with_total, [*goods, "total"]),
        }
        require_choice("The quantity", name, quantities)
        return quantities[name]

    def _wide(self, name: str, figure: str = "estimate") -> pd.DataFrame:
        quantity, columns = self._quantity(name)
        values = self._fitted.summarise(quantity)[..., FIGURES.index(figure)]
        return pd.DataFrame(values, self._fitted.survey.index, columns)

    def _tables(self, alpha: float) -> dict[str, pd.DataFrame]:
        table = self.table(alpha)
        shown = [name for name in table.index if name.startswith(("scale:general[", "slope:"))]
        tables = {
            "Scales": self.scales,
            "Their standard deviations": self._wide("scales", "sd"),
            f"General scales and slopes, with {100 * (1 - alpha):g}% intervals": table.loc[shown],
        }
        if not self._options.face_value:
            tables["Purchase probabilities"] = self.purchase_probabilities
        return tables

    def _exports(self) -> dict[str, pd.DataFrame]:
        return super()._exports() | {
            "scales": self.scales,
            "scale_intervals": self.intervals(),
            "purchase_probabilities": self.intervals("purchase_probabilities"),
            "subsistence": self.intervals("subsistence"),
            "zero_patterns": self.zero_patterns,
            "equivalised_income": self.equivalised_income(),
        }


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BayesianScales(EquivalenceScales, BayesianResult):
    """Equivalence scales with their posterior, where a scale is NaN if it does not exist."""

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        figures = self._fitted.summarise(reporting.parameters(self._fitted, self._options), alpha)
        return pd.DataFrame(figures[:, 2:4], self._names, ["lower", "upper"])

    def _chains_of(self, terms: str | Sequence[str] | None) -> dict[str, np.ndarray]:
        is_whole = np.isfinite(self._draws).all(axis=(0, 1))
        if terms is None:
            terms = list(self.diagnostics["ess_bulk"][is_whole].nsmallest(3).index)
        chains = super()._chains_of(terms)
        for term, draws in chains.items():
            if np.isnan(draws).any():
                raise DataError(f"{term} does not exist in some draws. Plot its intercept instead.")
        return chains


def as_result(found: ScalesEstimate, log: Log) -> EquivalenceScales:
    kind = EquivalenceScales if found.run is None else BayesianScales
    return kind(
        **reporting.result_fields(found, log),
        nobs=len(found.fitted.survey.income),
        _fitted=found.fitted,
        _options=found.options,
    )
