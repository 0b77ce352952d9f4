"""One group's first stage as well-conditioned arrays, or the reason that it has none."""

from dataclasses import dataclass

import numpy as np

from estimators.basis import Basis, find_basis
from estimators.design import Selection
from estimators.two_sample.linear import times
from estimators.two_sample.strength import PartialProducts
from estimators.two_sample.surveys import Group, GroupRows
from surveyjax.data.collinearity import redundancies
from surveyjax.data.formulas import DesignMatrix
from surveyjax.data.sampling_units import FEW_CLUSTERS
from surveyjax.data.strength import require_information
from surveyjax.data.two_surveys import Pair, TwoSurveys, require_same_redundancy
from surveyjax.errors import InferenceWarning
from surveyjax.jobs.two_sample.instruments import instrument_basis


@dataclass(frozen=True, eq=False)
class DemandTerms:
    """What BPP adds to a first stage, for all kept rows: shifters by survey, and instruments."""

    shifters: Pair[DesignMatrix] | None = None
    instruments: DesignMatrix | None = None


@dataclass(frozen=True, eq=False)
class FirstStage:
    """The demand equation's coefficients, named `names`, are `to_terms` times the arrays'."""

    label: str
    group: Group
    names: tuple[str, ...]
    to_terms: np.ndarray


def build_first_stage(
    surveys: TwoSurveys, demand: DemandTerms, label: str, rows: Pair[Selection]
) -> FirstStage:
    """`rows` selects the group's donors and recipients; `label` is empty for a whole survey."""
    from scipy.linalg import block_diag

    donor, among = surveys.donor, f"where {label}, " if label else ""
    weights, outcome = donor.weights[rows.donor], surveys.outcome[rows.donor]
    raw = _selected(surveys.both.map(lambda encoded: encoded.controls), rows)
    proxies = _selected(surveys.both.map(lambda encoded: encoded.proxies), rows)
    basis = surveys.control_basis
    if label:
        basis = find_basis([raw.donor.matrix], weights)
        _require_enough_donors(surveys, rows.donor, len(basis.kept), among)
        require_same_redundancy(basis, raw.recipient, donor.survey, "controls", among)
    controls = raw.map(lambda terms: times(terms.matrix, basis.from_design))
    products = PartialProducts.of(controls.donor, proxies.donor.matrix, outcome, weights)
    _require_estimable(surveys, products, raw.donor, rows.donor, among)

    shifters: Pair[np.ndarray | None] = Pair(None, None)
    slope_names, from_slopes = [surveys.outcome_name], np.eye(1)
    multipliers = np.ones((len(outcome), 1))
    if demand.shifters is not None:
        given = _selected(demand.shifters, rows)
        slopes = find_basis([given.donor.matrix], weights)
        require_same_redundancy(slopes, given.recipient, donor.survey, "slopes_by", among)
        shifters = given.map(lambda terms: terms.matrix @ slopes.from_design)
        multipliers, from_slopes = given.donor.matrix[:, slopes.kept], slopes.from_kept
        slope_names = [
            f"{surveys.outcome_name}:{given.donor.names[column]}".removesuffix(":Intercept")
            for column in slopes.kept
        ]
    names = [*(raw.donor.names[column] for column in basis.kept), *slope_names]

    instruments = None
    if demand.shifters is not None or demand.instruments is not None:
        endogenous = multipliers * outcome[:, None]
        whole = find_basis([raw.donor.matrix[:, basis.kept], endogenous], weights)
        advice = "Remove it from slopes_by, or merge levels."
        _refuse_redundant(surveys, whole, names, among, advice)
        if demand.instruments is not None:
            crossed = multipliers[:, :, None] * demand.instruments.matrix[rows.donor][:, None, :]
            instruments = instrument_basis(
                controls.donor,
                DesignMatrix(endogenous, tuple(slope_names)),
                crossed.reshape(len(outcome), -1),
                weights,
                f"donor: {among}outcome_instruments",
                "Add instruments that vary given the controls, or leave them out.",
            )
    group = Group(
        outcome,
        GroupRows(controls.donor, proxies.donor.matrix, shifters.donor),
        GroupRows(controls.recipient, proxies.recipient.matrix, shifters.recipient),
        instruments,
    )
    return FirstStage(label, group, tuple(names), block_diag(basis.from_kept, from_slopes))


def _selected(terms: Pair[DesignMatrix], rows: Pair[Selection]) -> Pair[DesignMatrix]:
    return Pair(
        DesignMatrix(terms.donor.matrix[rows.donor], terms.donor.names),
        DesignMatrix(terms.recipient.matrix[rows.recipient], terms.recipient.names),
    )


def _require_enough_donors(surveys: TwoSurveys, rows: Selection, width: int, among: str) -> None:
    donor, count = surveys.donor, len(surveys.outcome[rows])
    if count <= width + len(donor.proxies.names):
        raise donor.survey.error(
            f"{among}{count:,} rows are too few for the controls and the proxies. Use coarser "
            "groups, or fewer controls."
        )
    if donor.survey.design_columns.cluster is None and donor.design.replicates is None:
        return
    clusters = donor.design.take(rows).units_at_least
    whole = donor.design.effective_units if donor.design.replicates else donor.design.units
    if clusters < 2:
        raise donor.survey.error(
            f"{among}all rows are in one cluster, so that first stage would seem free of error. "
            "Use a finer donor_cluster, or coarser groups."
        )
    if clusters < FEW_CLUSTERS <= whole:
        donor.survey.log.warn(
            InferenceWarning,
            f"donor: {among}there are only {clusters} clusters, so errors are likely too small.",
        )


def _require_estimable(
    surveys: TwoSurveys,
    products: PartialProducts,
    controls: DesignMatrix,
    rows: Selection,
    among: str,
) -> None:
    """The cross-products screen cheaply; a QR then names the cause."""
    outcome = DesignMatrix(surveys.outcome[:, None], (surveys.outcome_name,))
    proxies = surveys.donor.proxies
    for is_suspect, suspects, advice in (
        (products.outcome_seems_redundant, outcome, "Nothing is left to impute."),
        (products.proxies_seem_redundant, proxies, "Remove it, or choose another proxy."),
    ):
        if is_suspect:
            weights = surveys.donor.weights[rows]
            basis = find_basis([controls.matrix, suspects.matrix[rows]], weights)
            names = [*controls.names, *suspects.names]
            _refuse_redundant(surveys, basis, names, among, advice, len(controls.names))
    alternative = ', or use method="ts2sls" with instruments that are in both surveys'
    require_information(surveys, products.r_squared, among, alternative)


def _refuse_redundant(
    surveys: TwoSurveys, basis: Basis, names: list[str], among: str, advice: str, first: int = 0
) -> None:
    if reasons := redundancies(basis, names, first):
        raise surveys.donor.survey.error(
            f"{among}{reasons[0]}, so the first stage cannot be estimated. {advice}"
        )
