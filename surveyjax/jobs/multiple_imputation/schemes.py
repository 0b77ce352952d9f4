"""The two ways to impute, each as arrays for a chain and a way back from its position."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any, Protocol

import numpy as np

from estimators.arrays import rounded_up
from estimators.em import fit_by_em
from estimators.patterns import Patterns
from jaxmodels.multiple_imputation import joint_normal
from jaxmodels.multiple_imputation.chained import Chained, ChainedSweep
from jaxmodels.multiple_imputation.discrete import Ordered, Poisson, Unordered
from jaxmodels.multiple_imputation.linear import Matching, Normal
from jaxmodels.multiple_imputation.monitor import STATISTICS
from jaxmodels.multiple_imputation.step import IncompleteColumn, Method
from samplers.sweep_batches import Position
from surveyjax.errors import DataError
from surveyjax.jobs.multiple_imputation.columns import Column
from surveyjax.jobs.multiple_imputation.design import SharedDesign, random_donors
from surveyjax.jobs.multiple_imputation.lettered import WhereApplicable


class Scheme(Protocol):
    """`targets` is in the order of the statistics. A chain works on about `numbers` values."""

    sweep: Callable[..., object]
    data: Any
    targets: list[Column]
    numbers: int
    burn_in: int
    description: str

    def start(self, rng: np.random.Generator) -> Position: ...

    def read(self, position: Position, rng: np.random.Generator) -> list[np.ndarray]:
        """For each target, its holes' standardised values, counts, codes or donors."""


class ChainedEquations:
    def __init__(self, design: SharedDesign, donors: int, shifts: Mapping[str, float]) -> None:
        members: dict[Method, list[int]] = defaultdict(list)
        for place in np.argsort(-design.observed.sum(axis=1), kind="stable"):
            target = design.targets[place]
            method = _method(target, donors)
            members[method if target.lettered is None else WhereApplicable(method)].append(place)
        self.groups = {method: [design.targets[p] for p in ps] for method, ps in members.items()}
        self.targets = [target for group in self.groups.values() for target in group]
        self.sweep: Callable[..., object] = ChainedSweep(tuple(members))
        groups = tuple(_stacked(design, places, shifts) for places in members.values())
        self.data = Chained(design.matrix, groups)
        self.numbers, self.burn_in = design.matrix.size, 10
        self.description = "chained equations"

    def start(self, rng: np.random.Generator) -> Position:
        position = {"statistics": np.zeros((len(self.targets), len(STATISTICS)))}
        for group, (method, columns) in enumerate(self.groups.items()):
            own, width = self.data.groups[group], self.data.design.shape[1]
            drawn = np.zeros(own.holes.shape)
            for row, column, response in zip(drawn, columns, own.response, strict=True):
                donors = random_donors(column, rng)[column.is_missing]
                row[: len(donors)] = donors if column.method == "pmm" else response[donors]
            estimates = [
                method.start(column.values[~column.is_missing], width) for column in columns
            ]
            position |= {f"drawn{group}": drawn, f"estimates{group}": np.array(estimates)}
        return position

    def read(self, position: Position, rng: np.random.Generator) -> list[np.ndarray]:
        rows = [row for group in range(len(self.groups)) for row in position[f"drawn{group}"]]
        return [
            row[: column.is_missing.sum()] for row, column in zip(rows, self.targets, strict=True)
        ]


def _method(column: Column, donors: int) -> Method:
    if column.method == "pmm":
        if (observed := (~column.is_missing).sum()) < donors:
            raise DataError(
                f"{column.name!r} has {observed} observed values, fewer than donors={donors}."
            )
        return Matching(donors)
    if column.method == "normal":
        return Normal(bool(np.isfinite(column.standardised_bounds()).any()))
    if column.method == "poisson":
        return Poisson()
    is_ordered = column.method == "ordered" and len(column.levels) > 2
    return (Ordered if is_ordered else Unordered)(len(column.levels))


def _stacked(
    design: SharedDesign, places: list[int], shifts: Mapping[str, float]
) -> IncompleteColumn:
    rows = len(design.matrix)
    length = rounded_up(int((~design.observed[places]).sum(axis=1).max()))
    targets = []
    for place in places:
        column, first = design.targets[place], design.firsts[place]
        is_standardised = column.method in ("pmm", "normal")
        response = design.matrix[:, first] if is_standardised else column.values
        holes = np.flatnonzero(column.is_missing)
        shift = shifts.get(column.name, 0.0) / (column.units[1] if is_standardised else 1)
        targets.append(
            IncompleteColumn(
                first=first,
                predictors=1.0 * design.predictors[place],
                response=np.where(column.is_missing, 1.0 * ~column.applies, response),
                observed=design.observed[place],
                by_value=np.argsort(column.values, kind="stable"),
                holes=np.pad(holes, (0, length - len(holes)), constant_values=rows),
                bounds=column.standardised_bounds(),
                units=column.units,
                shift=shift,
            )
        )
    # Released checkpoints know their data by a digest of these leaves, so none may be added,
    # dropped or reordered, even if a method ignores it. They had no shift, and None is no leaf.
    whole = IncompleteColumn(*map(np.array, zip(*targets, strict=True)))
    return whole if shifts else whole._replace(shift=None)


class DataAugmentation:
    def __init__(self, design: SharedDesign) -> None:
        self.targets, size = design.targets, len(design.targets)
        holed = ~design.observed.all(axis=0)
        rest, rows = design.matrix[~holed], design.matrix[holed]
        # The padding is rows of zeros with no hole, which add nothing to any sum.
        padding = (0, rounded_up(len(rows)) - len(rows)), (0, 0)
        rows, missing = np.pad(rows, padding), np.pad(~design.observed.T[holed], padding)
        pattern, examples, _ = Patterns.of(missing)
        patterns = missing[examples]
        holes = np.sort(np.where(patterns, np.arange(size), size), axis=1)
        self.sweep: Callable[..., object] = joint_normal.augment
        self.data = joint_normal.JointNormal(
            known=rows[:, : design.known],
            values=np.where(missing, 0.0, rows[:, design.known :]),
            missing=missing,
            pattern=pattern,
            holes=holes[:, : patterns.sum(axis=1).max()],
            gram=rest.T @ rest,
            bounds=np.column_stack([target.standardised_bounds() for target in self.targets]),
        )
        self.numbers = rows.size + len(rows) * self.data.holes.shape[1] ** 2
        try:
            self.em = fit_by_em(self.data)
            is_singular = np.linalg.eigvalsh(self.em.covariance)[0] < 1e-8
        except np.linalg.LinAlgError:
            is_singular = True
        if is_singular:
            raise DataError(
                "Some columns with holes predict each other exactly, or have too few rows in "
                'common, so their covariance is singular. Exclude one, or use method="chained".'
            )
        # Long enough for the slowest function of the parameters to keep 1% of its start.
        self.burn_in = int(
            np.clip(np.log(0.01) / np.log(np.clip(self.em.rate, 0.5, 0.999)), 100, 2000)
        )
        self.description = (
            f"multivariate normal data augmentation, started from EM ({self.em.steps} steps"
            f"{'' if self.em.converged else ', unfinished'}; largest fraction of missing "
            f"information about {min(self.em.rate, 1):.2f})"
        )

    def start(self, rng: np.random.Generator) -> Position:
        precision = np.linalg.inv(self.em.covariance)
        noise = rng.normal(size=(len(self.data.pattern), self.data.holes.shape[1]))
        filled, _ = joint_normal.fill(self.em.coefficients, precision, self.data, noise)
        return {
            "coefficients": self.em.coefficients,
            "precision": precision,
            "filled": filled,
            "gram": joint_normal.completed_gram(filled, self.data),
            "statistics": np.zeros((len(self.targets), len(STATISTICS))),
        }

    def read(self, position: Position, rng: np.random.Generator) -> list[np.ndarray]:
        filled = position["filled"]
        if np.isfinite(self.data.bounds).any():
            key = rng.integers(2**32, size=2, dtype=np.uint32)
            filled = np.asarray(joint_normal.within_bounds(key, position, self.data))
        return [values[holes] for values, holes in zip(filled.T, self.data.missing.T, strict=True)]
