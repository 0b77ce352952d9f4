"""One group's first stage as well-conditioned arrays, or the reason that it has none."""

from dataclasses import dataclass

import numpy as np

from estimators.basis import Basis, find_basis
from estimators.two_sample.linear import times
from estimators.two_sample.surveys import Group, GroupRows
from surveyjax.data.collinearity import explain
from surveyjax.data.design import FEW_CLUSTERS
from surveyjax.data.formulas import DesignMatrix
from surveyjax.data.two_surveys import TwoSurveys, require_same_redundancy
from surveyjax.errors import DataError, InferenceWarning
from surveyjax.jobs.two_sample.instruments import instrument_basis

Selection = np.ndarray | slice
NO_INFORMATION = 1e-10


@dataclass(frozen=True, eq=False)
class DemandTerms:
    """What BPP adds to a first stage, for all kept rows: shifters by survey, and instruments."""

    shifters: tuple[DesignMatrix, DesignMatrix] | None = None
    instruments: DesignMatrix | None = None


@dataclass(frozen=True, eq=False)
class FirstStage:
    """The demand equation's coefficients, named `names`, are `to_terms` times the arrays'."""

    label: str
    group: Group
    names: tuple[str, ...]
    to_terms: np.ndarray


def build_first_stage(
    surveys: TwoSurveys, demand: DemandTerms, label: str, rows: tuple[Selection, Selection]
) -> FirstStage:
    """`rows` selects the group's donors and recipients; `label` is empty for a whole survey."""
    from scipy.linalg import block_diag

    donor, among = surveys.donor, f"where {label}, " if label else ""
    weights, outcome = donor.weights[rows[0]], surveys.outcome[rows[0]]
    sides = list(zip((donor, surveys.recipient), rows, strict=True))
    raw = [
        DesignMatrix(survey.controls.matrix[own], survey.controls.names) for survey, own in sides
    ]
    proxies = [survey.proxies.matrix[own] for survey, own in sides]
    basis = surveys.control_basis
    if label:
        basis = find_basis([raw[0].matrix], weights)
        _require_enough_donors(surveys, rows[0], len(basis.kept), among)
        require_same_redundancy(basis, raw[1], donor.survey, "controls", among)
    controls = [times(design.matrix, basis.from_design) for design in raw]
    _require_information(surveys, raw[0], controls[0], proxies[0], outcome, weights, among)
    names, to_terms = [raw[0].names[column] for column in basis.kept], basis.from_kept

    shifters: list[np.ndarray | None] = [None, None]
    slope_names, multipliers = ["Intercept"], np.ones((len(outcome), 1))
    if demand.shifters is not None:
        here, there = (
            DesignMatrix(design.matrix[own], design.names)
            for design, own in zip(demand.shifters, rows, strict=True)
        )
        slopes = find_basis([here.matrix], weights)
        require_same_redundancy(slopes, there, donor.survey, "slope_by", among)
        shifters = [design.matrix @ slopes.from_design for design in (here, there)]
        slope_names = [here.names[column] for column in slopes.kept]
        multipliers, to_terms = here.matrix[:, slopes.kept], block_diag(to_terms, slopes.from_kept)
    else:
        to_terms = block_diag(to_terms, 1.0)
    name = surveys.outcome_name
    names += [name if shifter == "Intercept" else f"{name}:{shifter}" for shifter in slope_names]

    instruments = None
    if demand.shifters is not None or demand.instruments is not None:
        endogenous = multipliers * outcome[:, None]
        whole = find_basis([raw[0].matrix[:, basis.kept], endogenous], weights)
        _refuse_redundant(surveys, whole, names, among, "Remove it from slope_by, or merge levels.")
        if demand.instruments is not None:
            products = multipliers[:, :, None] * demand.instruments.matrix[rows[0]][:, None, :]
            instruments = instrument_basis(
                controls[0],
                DesignMatrix(endogenous, tuple(names[len(basis.kept) :])),
                products.reshape(len(outcome), -1),
                weights,
                f"donor: {among}outcome_instruments",
                "Add instruments that vary given the controls, or leave them out.",
            )
    here_and_there = map(GroupRows, controls, proxies, shifters)
    group = Group(outcome, next(here_and_there), next(here_and_there), instruments)
    return FirstStage(label, group, tuple(names), to_terms)


def _require_enough_donors(surveys: TwoSurveys, rows: Selection, width: int, among: str) -> None:
    donor, count = surveys.donor, len(surveys.outcome[rows])
    if count <= width + len(donor.proxies.names):
        raise donor.survey.error(
            f"{among}{count:,} rows are too few for the controls and the proxies. Use coarser "
            "groups, or fewer controls."
        )
    if donor.design.clusters is None:
        return
    clusters = len(np.unique(donor.design.clusters.codes[rows]))
    if clusters < 2:
        raise donor.survey.error(
            f"{among}all rows are in one cluster, so that first stage would seem free of error. "
            "Use a finer donor_cluster, or coarser groups."
        )
    if clusters < FEW_CLUSTERS <= donor.design.clusters.count:
        donor.survey.log.warn(
            InferenceWarning,
            f"donor: {among}there are only {clusters} clusters, so errors are likely too small.",
        )


def _require_information(
    surveys: TwoSurveys,
    raw: DesignMatrix,
    controls: np.ndarray,
    proxies: np.ndarray,
    outcome: np.ndarray,
    weights: np.ndarray,
    among: str,
) -> None:
    """Cross-products with the orthonormal `controls` screen cheaply; a QR then names the cause."""
    shares, measures = weights / weights.sum(), np.vstack([outcome, proxies.T])
    measures -= (means := measures @ shares)[:, None]
    weighted = measures * shares
    products, explained = weighted @ measures.T, weighted @ controls
    scale = np.sqrt(np.diag(products) + 1e-14 * means**2 + 1e-300)
    partial = (products - explained @ explained.T) / np.outer(scale, scale)
    names = surveys.donor.proxies.names
    for block, columns, labels, advice in (
        (partial[:1, :1], outcome[:, None], (surveys.outcome_name,), "Nothing is left to impute."),
        (partial[1:, 1:], proxies, names, "Remove it, or choose another proxy."),
    ):
        if np.linalg.eigvalsh(block)[0] < 1e-8:
            basis = find_basis([raw.matrix, columns], weights)
            _refuse_redundant(surveys, basis, [*raw.names, *labels], among, advice, len(raw.names))
    r_squared = partial[0, 1:] @ np.linalg.solve(partial[1:, 1:], partial[0, 1:]) / partial[0, 0]
    if r_squared < NO_INFORMATION:
        raise surveys.donor.survey.error(
            f"{among}given the controls, {' + '.join(names)} says nothing about "
            f"{surveys.outcome_name} (partial R² = 0). Choose a proxy that moves with the outcome, "
            'or use method="ts2sls" with instruments that are in both surveys.'
        )


def _refuse_redundant(
    surveys: TwoSurveys, basis: Basis, names: list[str], among: str, advice: str, first: int = 0
) -> None:
    for column in basis.redundant[basis.redundant >= first]:
        raise DataError(
            f"{surveys.donor.survey.label}: {among}{explain(basis, column, names)}, so the first "
            f"stage cannot be estimated. {advice}"
        )
