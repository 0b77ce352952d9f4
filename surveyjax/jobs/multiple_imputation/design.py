"""The design that the imputation models share, and the columns of it that each may use."""

from itertools import combinations

import numpy as np

from estimators.basis import Basis, find_basis
from surveyjax.data.collinearity import explain, redundancies
from surveyjax.errors import DataError, InferenceWarning, listing
from surveyjax.jobs.multiple_imputation.columns import Column
from surveyjax.log import Log

SPARE_ROWS = 10  # beyond the number of columns, for an exact fit to be no accident


class SharedDesign:
    """An intercept, the complete columns, then the `targets`, with random values in their holes.

    A column with `.a` to `.z` is zero in those rows, and a dummy that marks them is among the
    complete columns, so that they say nothing of its slopes. In the joint model, a target's
    lettered cells are instead unknown values, whose draws are thrown away.

    `predictors` has a row for each target, marking the columns of `matrix` that predict it.
    `determined` has the targets that are exact combinations of complete columns, with those
    combinations by (hole, column of the target), and NaN in a column that is none.
    """

    def __init__(self, columns: list[Column], is_joint: bool, log: Log) -> None:
        self.log, self.is_joint = log, is_joint
        self.targets = [column for column in columns if column.is_imputed.any()]
        complete = [column for column in columns if not column.is_imputed.any()]
        rows = len(columns[0].values)
        known = np.hstack([np.ones((rows, 1)), *(c.in_design(c.values) for c in complete)])
        names = ["Intercept", *(label for column in complete for label in column.labels)]
        basis = find_basis([known], np.ones(rows))
        for reason in redundancies(basis, names):
            log.note(f"{reason}, and was not used as a predictor.")
        if marked := [c for c in (complete if is_joint else columns) if c.lettered is not None]:
            known = np.column_stack([known, *(~column.applies for column in marked)])
            names += [f"{column.name}[.a to .z]" for column in marked]
            basis = find_basis([known], np.ones(rows))

        self.known = len(basis.kept)
        self.names = [names[place] for place in basis.kept]
        self.names += [label for target in self.targets for label in target.labels]
        widths = [len(target.labels) for target in self.targets]
        self.firsts = self.known + np.cumsum([0, *widths[:-1]])
        self.owner = np.repeat(np.arange(-1, len(widths)), [self.known, *widths])
        rng = np.random.default_rng(0)
        encode = Column.encode if is_joint else Column.in_design
        blocks = [encode(t, t.values[random_donors(t, rng)]) for t in self.targets]
        self.matrix = np.hstack([known[:, basis.kept], *blocks])
        self.observed = np.array([~target.is_missing for target in self.targets])
        self.determined: dict[str, np.ndarray] = {}
        self._check_pairs()
        usable = self._without_identities()
        self.predictors = np.array([self._predictors(t, usable) for t in range(len(widths))])

    def _basis(self, rows: np.ndarray, columns: np.ndarray) -> Basis:
        part = self.matrix[rows][:, columns]
        gram = part.T @ part / len(part)
        if np.linalg.eigvalsh(gram)[0] > 1e-8:  # clearly of full rank, so spare the QR
            return Basis(np.arange(len(gram)), np.eye(len(gram)))
        return find_basis([part], np.ones(len(part)))

    def _check_pairs(self) -> None:
        together = (1.0 * self.observed) @ self.observed.T
        apart = [
            f"{self.targets[a].name!r} and {self.targets[b].name!r}"
            for a, b in combinations(range(len(together)), 2)
            if not together[a, b]
            and (self.is_joint or (self.targets[a].applies & self.targets[b].applies).any())
        ]
        if not apart:
            return
        message = (
            f"{listing(apart, most=3)} are never observed in the same row, so the data cannot say "
            "how they are related, and the imputed relation is arbitrary. Exclude one of them."
        )
        if self.is_joint:
            raise DataError(message)
        self.log.warn(InferenceWarning, message)

    def _without_identities(self) -> np.ndarray:
        """A mask of the design without targets that complete columns determine exactly.

        An identity is sought in the complete rows, and confirmed wherever its members are seen.
        """
        usable, complete = np.ones(len(self.names), bool), self.observed.all(axis=0)
        if complete.sum() < len(self.names) + SPARE_ROWS:
            return usable
        basis = self._basis(np.asarray(complete), usable)
        for place in basis.redundant[basis.redundant >= self.known]:
            members = np.union1d([0, place], basis.kept[np.abs(basis.recipe(place)) > 1e-5])
            owners = np.unique(self.owner[members])[1:]
            confirmed = self._basis(self.observed[owners].all(axis=0), members)
            if len(members) - 1 not in confirmed.redundant or len(members) < 3:
                continue
            identity = explain(confirmed, len(members) - 1, [self.names[m] for m in members])
            name = self.targets[self.owner[place]].name
            if len(owners) > 1 or self.is_joint:
                raise DataError(
                    f"Wherever they are observed, {identity}. Imputing each from the others would "
                    f"go in circles. Declare it in derived=, or pass exclude=[{name!r}] and "
                    "compute it afterwards."
                )
            self.log.note(f"{identity}, so it is imputed from that and predicts nothing else.")
            target, recipe = self.targets[self.owner[place]], confirmed.recipe(len(members) - 1)
            unknown = np.full((target.is_missing.sum(), len(target.labels)), np.nan)
            exact = self.determined.setdefault(name, unknown)
            if (self.owner[parts := members[confirmed.kept]] < 0).all():
                column = place - self.firsts[self.owner[place]]
                exact[:, column] = self.matrix[target.is_missing][:, parts] @ recipe
            usable[place] = False
        return usable

    def _predictors(self, target: int, usable: np.ndarray) -> np.ndarray:
        name, rows = self.targets[target].name, self.observed[target]
        offered = np.flatnonzero(usable & (self.owner != target))
        if self.targets[target].lettered is not None and not self.is_joint:
            # What is constant wherever the question applied is no loss to its model.
            offered = offered[self._basis(self.targets[target].applies, offered).kept]
        if rows.sum() < len(offered) + 2:
            raise DataError(
                f"{name!r} has {rows.sum():,} observed values, too few for a model with "
                f"{len(offered):,} coefficients. Leave it or some predictors out with exclude=."
            )
        basis = self._basis(rows, offered)
        for cause in redundancies(basis, [self.names[column] for column in offered]):
            message = (
                f"Where {name!r} is observed, {cause}, so the data cannot say what {name!r} is "
                "like in some of its holes. If the question did not apply there, exclude it or "
                "impute only the rows where it did."
            )
            if self.is_joint:
                raise DataError(message)
            self.log.warn(InferenceWarning, f"{message} That predictor was left out of its model.")
        return np.isin(np.arange(len(self.names)), offered[basis.kept])


def random_donors(column: Column, rng: np.random.Generator) -> np.ndarray:
    """Each row's own position, or for a hole that of a random observed row."""
    rows, holes = np.arange(len(column.values)), column.is_missing
    rows[holes] = rng.choice(rows[~holes], holes.sum())
    return rows
