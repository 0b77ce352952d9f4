"""From checked options and prepared surveys to a model, its rows and a point to start from."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from estimators.basis import Basis, find_basis
from estimators.imputation.layout import SurveyLayout, Working
from estimators.imputation.proxy_regressions import ProxyRegressions
from estimators.imputation.rows import StandardisedSurveys, make_rows, with_traits
from jaxmodels.imputation.factor import Rows
from jaxmodels.imputation.models import DefaultModel, Model, PaperModel
from jaxmodels.priors import InverseGamma
from surveyjax.data.collinearity import explain
from surveyjax.data.formulas import DesignMatrix
from surveyjax.errors import DataError
from surveyjax.jobs.imputation import start as starting
from surveyjax.jobs.imputation.data import Prepared
from surveyjax.jobs.imputation.demand import Demand, DemandStart, fit_demand
from surveyjax.jobs.imputation.specification import ESTIMATE, Specification


@dataclass(frozen=True, eq=False)
class Built:
    """`slope_map` takes a proxy's standardised slope and interactions to the terms' own units."""

    model: Model
    start: starting.Start
    layouts: tuple[SurveyLayout, SurveyLayout]
    donor_design: tuple[str, ...]
    from_donor: np.ndarray
    slope_map: np.ndarray
    demand: Demand | None
    demand_names: tuple[str, ...]

    @property
    def is_gaussian(self) -> bool:
        return self.layouts[1].working is None


def build(
    spec: Specification,
    prepared: Prepared,
    pilot: StandardisedSurveys,
    regressions: ProxyRegressions,
) -> Built:
    """`pilot` is the baseline model's view of the data, which extensions start from."""
    options, surveys = spec.extensions, prepared.surveys
    demand = None if options.demand is None else Demand.of(options.demand)
    curve = None if demand is None else fit_demand(demand, options, surveys, pilot)
    design, basis = prepared.donor_design()
    slope_map = _slope_map(prepared, centred=demand is None)
    rows = _extended_rows(prepared, pilot, design, basis, slope_map)
    if spec.is_paper:
        model, start = _paper_model(spec, pilot), starting.paper_start(spec, pilot, regressions)
    else:
        start = starting.baseline_start(spec, pilot, regressions)
        model = _default_model(spec, prepared, pilot, curve)

    working: list[Working | None] = [None, None]
    if curve or prepared.is_censored or options.proxy_errors == "student":
        working = [
            starting.working_rows(spec, prepared, pilot, start, curve, side) for side in (0, 1)
        ]
    if not spec.is_paper:
        start = starting.extended_start(spec, prepared, pilot, rows, start, curve)
    exact, n_proxy = _exact_rows(spec, prepared), len(regressions.slopes)
    return Built(
        model,
        start,
        (
            SurveyLayout(rows[0], n_proxy, surveys.donor.design, exact[0], None, working[0]),
            SurveyLayout(
                rows[1],
                n_proxy,
                surveys.recipient.design,
                exact[1],
                prepared.waves,
                working[1],
            ),
        ),
        tuple(design.names[column] for column in basis.kept),
        basis.from_kept,
        slope_map,
        demand,
        curve.names if curve else (),
    )


def _slope_map(prepared: Prepared, centred: bool) -> np.ndarray:
    """A demand function stands for the slope where the terms are zero, so then they only scale."""
    (matrix, names), donor = prepared.slopes[0], prepared.surveys.donor
    if len(names) == 1:
        return np.ones((1, 1))
    basis = find_basis([matrix], donor.weights)
    for column in basis.redundant:
        raise donor.survey.error(f"in slopes_by, {explain(basis, column, names)}. Leave it out.")
    return basis.from_kept if centred else np.diag(np.r_[1, 1 / matrix[:, 1:].std(axis=0)])


def _extended_rows(
    prepared: Prepared,
    pilot: StandardisedSurveys,
    design: DesignMatrix,
    basis: Basis,
    slope_map: np.ndarray,
) -> tuple[Rows, Rows]:
    surveys, units = prepared.surveys, pilot.units
    donor, recipient = pilot.donor, pilot.recipient

    def measures(survey: Any, outcomes: DesignMatrix) -> np.ndarray:
        proxies = (survey.proxies.matrix - units.proxy_centre) / units.proxy_scale
        return np.hstack([proxies, (outcomes.matrix - units.outcome_centre) / units.outcome_scale])

    if basis is not surveys.control_basis or len(surveys.measures.names) > 1:
        donor = make_rows(
            [design.matrix], basis, measures(surveys.donor, surveys.measures), donor.weights
        )
    if prepared.recipient_measure.names:
        recipient = make_rows(
            [surveys.recipient.controls.matrix, surveys.regressors.matrix],
            pilot.recipient_basis,
            measures(surveys.recipient, prepared.recipient_measure),
            recipient.weights,
        )
    return (
        with_traits(donor, prepared.traits(0, slope_map)),
        with_traits(recipient, prepared.traits(1, slope_map)),
    )


def _exact_rows(spec: Specification, prepared: Prepared) -> list[np.ndarray | None]:
    own = spec.extensions.recipient_outcome_error
    errors = spec.outcome_error, spec.outcome_error if own is None else own
    return [
        ~np.isnan(measures.matrix[:, 0]) if measures.names and error == 0 else None
        for measures, error in zip(
            (prepared.surveys.measures, prepared.recipient_measure), errors, strict=True
        )
    ]


def _scaled_error(pilot: StandardisedSurveys, error: Any, option: str) -> Any:
    """An error's SD, or its prior, in standardised units. An estimated one is among the free."""
    scale = pilot.units.outcome_scale
    if isinstance(error, InverseGamma):
        return error._replace(scale=error.scale / scale)
    if error in (None, ESTIMATE):
        return np.float64(0)
    unexplained = starting.donor_outcome_equation(pilot.donor)[1] * scale
    if error >= unexplained and option == "outcome_error":
        raise DataError(
            f"{option} is {error:g}, but given the controls the outcome's whole SD in the donor "
            f"is {unexplained:.3g}. Give the error's SD in the outcome term's units."
        )
    return error / scale


def _default_model(
    spec: Specification, prepared: Prepared, pilot: StandardisedSurveys, curve: DemandStart | None
) -> DefaultModel:
    own, ratio = spec.extensions.recipient_outcome_error, spec.proxy_noise_ratio
    return DefaultModel(
        pilot.embedding,
        np.float64(1.0 if ratio == ESTIMATE else ratio),
        _scaled_error(pilot, spec.outcome_error, "outcome_error"),
        spec.priors["coefficient_sd"],
        _scaled_error(pilot, own, "recipient_outcome_error")
        if prepared.recipient_measure.names
        else None,
        curve.units if curve else None,
        None if curve or prepared.recipient_measure.names else 1.0,
    )


def _paper_model(spec: Specification, pilot: StandardisedSurveys) -> Model:
    units, priors = pilot.units, spec.priors
    if len(units.proxy_scale) > 1:
        raise DataError(
            'model="smith-tonetti" takes one proxy. For several, use the default model.'
        )
    shift = (priors["recipient_mean_ratio"] - 1) * units.outcome_centre / units.outcome_scale
    return PaperModel(
        pilot.embedding,
        np.float64(spec.proxy_noise_ratio),
        _scaled_error(pilot, spec.outcome_error, "outcome_error"),
        priors["coefficient_sd"],
        priors["proxy_error"],
        np.array([0.0, shift]),
        np.sqrt([1.0, priors["recipient_variance_ratio"]]),
        units,
    )
