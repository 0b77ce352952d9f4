"""A survey's design, declared in Stata and in R for the imputations that they have imported."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from surveyjax.data.design import Design, as_names
from surveyjax.data.survey import KeptSurvey
from surveyjax.io.names import match_name
from surveyjax.io.write.data_files import unused_name
from surveyjax.log import Silent

SINGLE_UNIT = {
    "certainty": "certainty",
    "remove": "certainty",
    "adjust": "centered",
    "average": "scaled",
}


@dataclass(frozen=True, eq=False)
class Declaration:
    """A design, with its replicates' columns and what multiplies each one's squared deviation."""

    design: Design
    replicates: list[str]
    multiplicities: list[str]
    scales: np.ndarray

    @classmethod
    def of(cls, kept: KeptSurvey) -> "Declaration":
        design, scales = kept.design, np.zeros(0)
        if design.replicates is None:
            return cls(design, [], [], scales)
        survey = kept.reopen(Silent())
        columns = survey.replicate_columns()
        times = [name for name in columns.paired_multiplicities() if name is not None]
        return cls(design, columns.names, times, columns.replicates(survey.kept).scales)

    @property
    def columns(self) -> list[str]:
        return [*self.design.names, *self.replicates, *self.multiplicities]

    def in_stata(self, written: Sequence[str], renamed: Mapping[str, str]) -> tuple[list[str], str]:
        """The lines that go before `mi import`, and the `mi svyset` that follows it."""
        design, before, options = self.design, list[str](), list[str]()

        def spelt(name: str) -> str:
            own = match_name(name, [*renamed, *written])
            return str(renamed.get(own, own))

        def made(command: str, name: str, value: str) -> str:
            before.append(f"{command} {(name := unused_name(name, written))} = {value}")
            return name

        def joined(names: list[str], name: str) -> str:
            each = " ".join(map(spelt, names))
            return each if len(names) == 1 else made("egen long", name, f"group({each})")

        unit = joined(as_names(design.cluster), "svy_psu") if design.cluster else "_n"
        weights = f" [pweight={spelt(design.weights)}]" if design.weights else ""
        if design.strata is not None:
            options.append(f"strata({joined(as_names(design.strata), 'svy_stratum')})")
        if isinstance(design.fpc, str):
            options.append(f"fpc({spelt(design.fpc)})")
        elif design.fpc is not None:
            options.append(f"fpc({made('generate double', 'svy_fpc', repr(design.fpc))})")
        if design.lonely_psu != "fail":
            options.append(f"singleunit({SINGLE_UNIT[design.lonely_psu]})")
        if self.replicates:
            names = list(map(spelt, self.replicates))
            for place, name in enumerate(names):
                factors = [name, *map(spelt, self.multiplicities[place : place + 1])]
                factors += [] if design.combined_weights else [spelt(str(design.weights))]
                value = " * ".join(factors)
                value = f"cond(missing({value}), 0, {value})" if design.empty_as_zero else value
                if value != name:
                    names[place] = made("generate double", f"svy_replicate{place + 1}", value)
            options.append(self._stata_replicates(" ".join(names)) + " mse" * design.mse)
            before.append("* With replicate weights, run mi estimate with the option vceok")
        if design.df is not None:
            options.append(f"dof({design.df:g})")
        return before, f"mi svyset {unit}{weights}, {' '.join(options)}".removesuffix(", ")

    def _stata_replicates(self, names: str) -> str:
        design = self.design
        if design.rscales is None and design.method in ("brr", "fay"):
            return f"brrweight({names}){f' fay({design.fay!r})' if design.fay else ''} vce(brr)"
        if design.rscales is None and design.method == "sdr":
            return f"sdrweight({names}) vce(sdr)"
        # Only the jackknife's formula takes any multipliers.
        return f"jkrweight({names}, multiplier({self._scales(' ')})) vce(jackknife)"

    def in_r(self, written: Sequence[str]) -> tuple[list[str], list[str]]:
        """The lines that go before the names of `long` are changed, and those that follow `imp`."""
        design = self.design

        def listed(names: Sequence[str]) -> str:
            each = [json.dumps(match_name(name, written), ensure_ascii=False) for name in names]
            return each[0] if len(each) == 1 else f"c({', '.join(each)})"

        def one(columns: str | Sequence[str]) -> str:
            if len(names := as_names(columns)) == 1:
                return f"first[[{listed(names)}]]"
            return f"interaction(first[{listed(names)}], drop = TRUE)"

        before = [
            "first <- long[long$.imp == 1, ]",
            f"sampled <- complete.cases(first[{listed(design.names)}])",
            "first <- first[sampled, ]",
        ]
        after = ['tables <- lapply(mice::complete(imp, "all"), function(table) table[sampled, ])']
        options = {"weights": one(design.weights)} if design.weights else {}
        if self.replicates:
            after.append(f"replicates <- as.matrix(first[{listed(self.replicates)}])")
            if self.multiplicities:
                times = f"as.matrix(first[{listed(self.multiplicities)}])"
                after.append(f"replicates <- replicates * {times}")
            if design.empty_as_zero:
                after.append("replicates[is.na(replicates)] <- 0")
            options |= {
                "repweights": "replicates",
                "type": '"other"',
                "scale": "1",
                "rscales": f"rep_len(c({self._scales(', ')}), {len(self.replicates)})",
                "combined.weights": str(design.combined_weights).upper(),
                "mse": str(design.mse).upper(),
            }
        else:
            options["ids"] = one(design.cluster) if design.cluster else "~1"
            if design.strata is not None:
                options |= {"strata": one(design.strata), "nest": "TRUE"}
            if design.fpc is not None:
                fpc = design.fpc
                options["fpc"] = one(fpc) if isinstance(fpc, str) else f"rep({fpc!r}, nrow(first))"
            if design.lonely_psu != "fail":
                after.append(f'options(survey.lonely.psu = "{design.lonely_psu}")')
        given = "".join(f"{name} = {value}, " for name, value in options.items())
        function = "svrepdesign" if self.replicates else "svydesign"
        after.append(f"design <- survey::{function}({given}data = mitools::imputationList(tables))")
        if design.df is not None:
            after.append(f"# The design has {design.df:g} degrees of freedom")
        return before, after

    def _scales(self, separator: str) -> str:
        scales = self.scales if np.ptp(self.scales) else self.scales[:1]
        return separator.join(f"{scale:.15g}" for scale in scales)
