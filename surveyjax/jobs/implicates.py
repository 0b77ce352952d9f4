"""Running any job once on each implicate of its data, and pooling what it returns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from surveyjax.data.design import Design
from surveyjax.data.implicates import ImplicateRows, Implicates
from surveyjax.errors import DataError
from surveyjax.log import Log
from surveyjax.options import separate_seeds
from surveyjax.results.base import Result
from surveyjax.results.implicate_reports import for_each
from surveyjax.results.implicate_tables import pool_tables
from surveyjax.results.implicates import PooledImplicates, labels_of, pool_fits
from surveyjax.validate import require_count

# Each table argument, and what the names of its design's arguments begin with.
SIDES = {"data": "", "donor": "donor_", "recipient": "recipient_"}
NESTED = (
    "{job} cannot take implicates: imputations nested in them are not independent, as its "
    "pooling assumes. Complete each implicate once, with a seed of its own, as in "
    "[sj.{job}(table, seed=k).datasets[0] for k, table in enumerate(implicates)], and give that "
    "list to the analysis. If they are complete already, open them with sj.read_imputations."
)


@dataclass
class ImplicateRuns:
    """The arguments that differ between a job's runs, each with its value in every run."""

    given: Mapping[str, Any]
    log: Log = field(default_factory=Log)
    rows: dict[str, ImplicateRows] = field(default_factory=dict)
    each: dict[str, list[Any]] = field(default_factory=dict)
    designs: dict[str, Design | None] = field(default_factory=dict)

    @classmethod
    def of(
        cls, job: Callable[..., Any], given: Mapping[str, Any], every_column: bool
    ) -> "ImplicateRuns":
        """From all the job's arguments. `each` stays empty if none holds implicates."""
        runs = cls(given)
        for side, prefix in SIDES.items():
            if side in given and (design := _declared(job, given, side, prefix)) is not None:
                if hasattr(job.__annotations__.get("return"), "_imputed_columns"):
                    raise DataError(NESTED.format(job=job.__name__))
                runs._split(side, prefix, design, every_column)
        for name, value in given.items():
            if isinstance(value, PooledImplicates):
                runs._follow(name, value)
        if len({len(values) for values in runs.each.values()}) > 1:
            counts = " and ".join(f"{name} has {len(own)}" for name, own in runs.each.items())
            raise DataError(
                f"Implicates are paired in order, but {counts}. Give as many on each side."
            )
        return runs

    def _split(self, side: str, prefix: str, design: Design, every_column: bool) -> None:
        given = self.given
        if given[side] is None:
            if not any(isinstance(value, PooledImplicates) for value in given.values()):
                raise DataError(f"{prefix}design declares implicates, but no {side} is given.")
            (fit,) = (value for value in given.values() if isinstance(value, PooledImplicates))
            self.designs[f"{prefix}design"] = fit._within(design)
            return
        implicates = Implicates.of(
            given[side],
            design,
            label=side,
            needs=[value for name, value in given.items() if name not in SIDES],
            missing=given.get("missing"),
            log=self.log,
            every_column=every_column,
        )
        self.each[side], self.rows[side] = implicates.tables, implicates.rows
        if f"{prefix}design" in given:
            self.designs[f"{prefix}design"] = implicates.design
        weights = design.weights or given.get(f"{prefix}weights")
        if given.get("statistic") == "total" and isinstance(weights, str) and weights:
            implicates.doubt_totals(weights, side, self.log)

    def _follow(self, name: str, fit: PooledImplicates) -> None:
        """An earlier job's result as an argument, which gives each run its own implicate's fit."""
        if fit._rows_of(name) and self.given.get("data") is not None and "data" not in self.rows:
            raise DataError(
                f"{name} was fitted to implicates, so data must hold the same ones. Leave data "
                "out, or declare them here too, with Design(implicate=)."
            )
        self.each[name] = list(fit.fits)
        self.rows = fit._rows | self.rows

    def pooled(self, job: Callable[..., Any]) -> Any:
        labels = labels_of(self.rows)
        each = self.each | self._seeds(len(labels))
        shared = {**self.given, **self.designs}

        def run(place: int) -> Any:
            return job(**shared | {name: values[place] for name, values in each.items()})

        values = for_each(labels, run)
        if isinstance(values[0], Result):
            return pool_fits(values, self.rows, self.log)
        table = pool_tables(values, labels, self.given.get("alpha", 0.05))
        table.notes += tuple(line for line in self.log.footnotes if line not in table.notes)
        return table

    def _seeds(self, m: int) -> dict[str, list[Any]]:
        """With one seed, the runs' Monte Carlo errors would be alike, and not average out."""
        if "seed" not in self.given:
            return {}
        return {"seed": separate_seeds(require_count("seed", self.given["seed"], 0), m)}


def _declared(
    job: Callable[..., Any], given: Mapping[str, Any], side: str, prefix: str
) -> Design | None:
    """A table argument's design, if that argument holds implicates."""
    design = Design.of(given.get(f"{prefix}design"), None, None, prefix)
    # A list of donors is one of different surveys, to a job that can also take them by name.
    takes_several = "Mapping[" in str(job.__annotations__.get(side))
    is_list = isinstance(given[side], list | tuple) and not takes_several
    if is_list or design.implicate is not None:
        return design
    if design.id is not None:
        raise DataError(
            f"{prefix}design: id={design.id!r} matches rows across implicates, but none are "
            "declared. Add implicate=, or use cluster= for rows that belong together."
        )
    return None
