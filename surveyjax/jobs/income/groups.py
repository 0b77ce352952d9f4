"""Fits by group, joined into one result."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from estimators.blockwise import blockwise_sandwich
from estimators.design import SurveyDesign
from surveyjax.errors import DataError, SurveyWarning, listing
from surveyjax.jobs.income.moment_tables import SHARE
from surveyjax.jobs.income.result import IncomeFit
from surveyjax.log import Log, Report


class FittedGroup(NamedTuple):
    """A fit, and what ties it to the other groups.

    That is its `responses` to errors in an imputation, and either its households' `influence` or
    its estimates in each bootstrap sample.
    """

    result: IncomeFit
    responses: np.ndarray
    influence: np.ndarray | None
    resampled: np.ndarray | None


@dataclass
class _GroupLog(Log):
    group: str = ""

    def note(self, message: str) -> None:
        super().note(f"{self.group}: {message}")

    def warn(self, kind: type[SurveyWarning], message: str) -> None:
        super().warn(kind, f"{self.group}: {message}")


@contextmanager
def group_log(log: Log, by: str | None, label: str) -> Iterator[Log]:
    """The log of one group's fit. Its messages, and any refusal, begin with the group's name."""
    if by is None:
        yield log
        return
    try:
        yield _GroupLog(log.dropped, group=f"{by} = {label}")
    except DataError as error:
        raise DataError(f"{by} = {label}: {error}") from None


def side_by_side(
    fitted: dict[str, FittedGroup], by: str, shared: SurveyDesign | None, log: Log
) -> IncomeFit:
    """All groups as one fit. `shared` is the design of all their households, if it links them."""
    from scipy.linalg import block_diag

    fits = {label: group.result for label, group in fitted.items()}
    each = list(fits.values())
    covariance = block_diag(*(fit._covariance for fit in each))
    between = block_diag(*(np.ones_like(fit._covariance) for fit in each)) == 0
    responses = np.hstack([group.responses for group in fitted.values()])
    covariance[between] = (responses.T @ responses)[between]
    if shared is not None:
        covariance[between] += _joint_covariance(list(fitted.values()), shared, log)[between]
        loose = np.isnan(covariance.diagonal())
        covariance[loose[:, None] | loose] = np.nan
    facts = {"Groups": f"{by}: {listing(fits, most=12)}, each fitted on its own"}
    for name in dict.fromkeys(name for fit in each for name, _ in fit._report.facts):
        values = {label: dict(fit._report.facts).get(name, "") for label, fit in fits.items()}
        if len(set(values.values())) == 1:
            facts[name] = values.popitem()[1]
        else:
            facts |= {f"{name} ({label})": value for label, value in values.items() if value}
    for fit in each:
        log.notes += fit._report.notes
        log.warnings += fit._report.warnings
    log.failure = next((fit._report.failure for fit in each if not fit.converged), None)
    frames = {
        name: pd.concat({label: fit._frames[name] for label, fit in fits.items()}, names=["group"])
        .reset_index("group")
        .reset_index(drop=True)
        for name in each[0]._frames
    }
    sizes = [(label, fit.nobs, fit.households) for label, fit in fits.items()]
    frames["sizes"] = pd.DataFrame(sizes, columns=["group", "rows", "households"])
    shares = frames["moments"].filter(like=SHARE).columns
    frames["moments"][shares] = frames["moments"][shares].fillna(0.0)
    freedom = [np.full(len(fit._names), fit._df) for fit in each]
    return IncomeFit(
        nobs=sum(fit.nobs for fit in each),
        households=sum(fit.households for fit in each),
        objective=sum(fit.objective for fit in each),
        on_boundary=tuple(f"{label}:{x}" for label, fit in fits.items() for x in fit.on_boundary),
        _names=tuple(f"{label}:{name}" for label, fit in fits.items() for name in fit._names),
        _estimates=np.concatenate([fit._estimates for fit in each]),
        _covariance=covariance,
        _df=None if each[0]._df is None else np.concatenate(freedom),
        _report=Report.of(each[0]._report.title, facts, log),
        _moment_covariance=block_diag(*(fit._moment_covariance for fit in each)),
        _frames=frames,
    )


def _joint_covariance(groups: list[FittedGroup], design: SurveyDesign, log: Log) -> np.ndarray:
    """The sampling covariance of all the groups' estimates."""
    from scipy import sparse

    width, note = sum(len(group.result._names) for group in groups), "The design spans the groups"
    resampled = [group.resampled for group in groups if group.resampled is not None]
    if resampled and design.is_plain:  # each group redrew only the clusters that it has
        log.note(f'{note}, so covariances between groups need errors="sandwich".')
        return np.full((width, width), np.nan)
    log.note(f"{note}. cov_params has the covariances between them, but moment_covariance not.")
    if resampled:
        return np.cov(np.hstack(resampled).T)
    influence = sparse.block_diag([group.influence for group in groups], format="csr")
    return blockwise_sandwich(lambda rows: influence[rows].toarray(), width, design)
