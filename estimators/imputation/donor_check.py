"""A model's misses in the donor: statistics of the measured outcome, less those of replicas.

A replica redraws each household's measure given its own proxies and controls. The two share all
that those explain, so their difference is far less noisy than either.
"""

from collections.abc import Hashable, Iterable, Mapping
from typing import NamedTuple

import numpy as np

from estimators.imputation.rows import rows_by_pattern
from estimators.inequality_influence import Contrast, GroupInfluence
from jaxmodels.imputation.factor import Rows

# Each group's statistics, and the rows' influence on them.
Figures = tuple[Mapping[Hashable, np.ndarray], GroupInfluence]


class GroupMiss(NamedTuple):
    """A group's statistics, and the influence of some `rows` on their difference."""

    measured: np.ndarray
    imputed: np.ndarray
    rows: np.ndarray
    terms: np.ndarray


class Miss(NamedTuple):
    """The same for a contrast between groups, with `terms` by (donor, statistic)."""

    measured: np.ndarray
    imputed: np.ndarray
    terms: np.ndarray

    @classmethod
    def of(cls, groups: Mapping[Hashable, GroupMiss], contrast: Contrast, donors: int) -> "Miss":
        measured, imputed, _, _ = next(iter(groups.values()))
        total = cls(
            np.zeros_like(measured), np.zeros_like(imputed), np.zeros((donors, len(imputed)))
        )
        for key, share in contrast.items():
            measured, imputed, rows, terms = groups[key]
            total.measured[:] += share * measured
            total.imputed[:] += share * imputed
            total.terms[rows] += share * terms
        return total


def paired_misses(measured: Figures, replicas: Iterable[Figures]) -> dict[Hashable, GroupMiss]:
    """By group. The terms have at least the size that they would under the model.

    Otherwise a sample that lacks the very rich, or the very poor, would seem precisely wrong.
    """
    estimates, influence = measured
    own = {key: influence.of({key: 1.0}) for key in estimates}
    sums = {key: [np.zeros(())] * 3 for key in estimates}  # of estimates, terms and their squares
    count = 0
    for count, (found, influence) in enumerate(replicas, 1):  # noqa: B007
        for key, (rows, _) in own.items():
            others, (terms,) = influence.of({key: 1.0})
            if len(others) != len(rows):  # who sets a relative line matters only near it
                whole = np.zeros((len(influence.setter), terms.shape[1]))
                whole[others] = terms
                terms = whole[rows]
            parts = found[key], terms, np.einsum("ns,ns->s", terms, terms)
            sums[key] = [total + part for total, part in zip(sums[key], parts, strict=True)]
    misses = {}
    for key, (rows, (terms,)) in own.items():
        imputed, mean, squares = (total / count for total in sums[key])
        expected = (squares - (mean**2).sum(axis=0)) * (count + 1) / (count - 1)
        terms = terms - mean
        seen = (terms**2).sum(axis=0)
        scale = np.sqrt(np.maximum(expected, (expected + seen) / 2) / seen)
        misses[key] = GroupMiss(estimates[key], imputed, rows, np.nan_to_num(scale * terms))
    return misses


def law_of_measure(rows: Rows, innovations: np.ndarray, n_proxy: int) -> tuple[np.ndarray, ...]:
    """The mean and SD of the first measure given the proxies, in the rows that have it.

    A Gaussian model's `innovations`, (pattern, column, measure), take the proxies first.
    """
    mean, sd = rows.measures[:, n_proxy].copy(), np.zeros(len(rows.values))
    for pattern, members in rows_by_pattern(rows):
        form = innovations[pattern, :, n_proxy]
        if root := form[rows.n_design + n_proxy]:
            sd[members] = 1 / root
            mean[members] -= rows.values[members] @ form / root
    return mean, sd


def variation_left(rows: Rows, n_control: int, members: np.ndarray) -> np.ndarray:
    """Of a group's dummy: what the controls leave, and how much of that the regressors explain."""
    weights = rows.weights[members]
    squares = (weights @ rows.design[members]) ** 2 / len(rows.weights)
    return np.array([weights.sum() - squares[:n_control].sum(), squares[n_control:].sum()])
