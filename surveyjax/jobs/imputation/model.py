"""From checked options and prepared surveys to a model, its rows and a point to start from."""

from dataclasses import dataclass

import numpy as np

from estimators.basis import Basis, find_basis
from estimators.imputation.layout import SurveyLayout, Waves, Working
from estimators.imputation.rows import make_rows, standardised_measures, with_traits
from estimators.imputation.start import (
    FIRST_ERROR_SD,
    Start,
    default_start,
    donor_outcome_equation,
    paper_start,
)
from estimators.imputation.working import IMPLAUSIBLE_SDS, Guess
from jaxmodels.imputation.factor import Rows, Traits
from jaxmodels.imputation.models import (
    DONOR,
    NOISE_RATIO,
    OUTCOME_ERROR,
    TAILS,
    DefaultModel,
    Model,
    PaperModel,
)
from jaxmodels.imputation.parameters import Scaling
from jaxmodels.priors import InverseGamma
from surveyjax.data.two_surveys import Pair
from surveyjax.errors import DataError
from surveyjax.jobs.imputation.demand import Demand
from surveyjax.jobs.imputation.extensions.base import ESTIMATE
from surveyjax.jobs.imputation.parameters import Naming, baseline_names
from surveyjax.jobs.imputation.specification import Specification
from surveyjax.jobs.imputation.stages import Draft, Pilot, Prepared


@dataclass(frozen=True, eq=False)
class Built:
    """A model that is ready to sample, with each survey's rows and its parameters' names."""

    model: Model
    start: Start
    layouts: Pair[SurveyLayout]
    naming: Naming
    demand: Demand | None

    @property
    def is_gaussian(self) -> bool:
        return self.layouts.recipient.working is None


def build(spec: Specification, prepared: Prepared, pilot: Pilot) -> Built:
    surveys, basis = prepared.surveys, _donor_basis(prepared)
    rows = _rows(prepared, pilot, basis)
    draft = _baseline(spec, prepared, pilot, basis)
    baseline = dict(draft.start)
    if rows.donor is not pilot.data.donor:
        weighted = rows.donor.weights * pilot.data.donor.measures[:, -1]
        draft.start[DONOR.key] = weighted @ rows.donor.design / len(weighted)
    for extension in spec.extensions:
        extension.extend(draft, prepared, pilot)

    model: Model = draft.model
    start = draft.start
    if spec.is_paper:
        model = _paper_model(spec, draft)
        start = paper_start(pilot.data.units, pilot.regressions) | _outcome_error_start(spec, pilot)
    waves: Pair[Waves | None] = Pair(None, prepared.waves)
    working: Pair[Working | None] = Pair(None, None)
    if prepared.is_censored or not spec.assumptions.gaussian:
        working = Pair(*_working(draft, prepared, pilot, baseline, waves))
    n_proxy = len(surveys.donor.proxies.names)
    layouts = (
        SurveyLayout(with_traits(each, Traits(**traits)), n_proxy, survey.design, *rest)
        for each, traits, survey, *rest in zip(
            rows, draft.traits, surveys.both, draft.exact, waves, working, strict=True
        )
    )
    naming = Naming.of(model, start, draft.names, draft.scaling, surveys, pilot.data)
    return Built(model, start, Pair(*layouts), naming, draft.demand)


def _donor_basis(prepared: Prepared) -> Basis:
    (matrix, names), surveys = prepared.donor_design, prepared.surveys
    if len(names) == len(surveys.donor.controls.names):
        return surveys.control_basis
    return find_basis([matrix], surveys.donor.weights)


def _rows(prepared: Prepared, pilot: Pilot, donor_basis: Basis) -> Pair[Rows]:
    """The pilot's, unless the extensions have added to a design or to the measures."""
    surveys, data = prepared.surveys, pilot.data
    donor, recipient = data.donor, data.recipient
    if donor_basis is not surveys.control_basis or len(surveys.measures.names) > 1:
        values = surveys.donor.proxies.matrix, surveys.measures.matrix
        measures = standardised_measures(data.units, *values)
        donor = make_rows([prepared.donor_design.matrix], donor_basis, measures, donor.weights)
    if prepared.recipient_measure is not None:
        values = surveys.recipient.proxies.matrix, prepared.recipient_measure.matrix
        measures = standardised_measures(data.units, *values)
        designs = [surveys.recipient.controls.matrix, surveys.regressors.matrix]
        recipient = make_rows(designs, data.recipient_basis, measures, recipient.weights)
    return Pair(donor, recipient)


def _baseline(spec: Specification, prepared: Prepared, pilot: Pilot, donor_basis: Basis) -> Draft:
    surveys, data, ratio = prepared.surveys, pilot.data, spec.proxy_noise_ratio
    model = DefaultModel(
        data.embedding,
        np.float64(1.0 if ratio == ESTIMATE else ratio),
        _standardised_error(spec, pilot),
        spec.priors["coefficient_sd"],
        through_proxies=1.0,
    )
    has_gap, is_correlated = spec.survey_gap == "proxy", spec.assumptions.correlated_noise
    start = default_start(data, pilot.regressions, has_gap, is_correlated)
    start |= _outcome_error_start(spec, pilot)
    if ratio == ESTIMATE:
        start[NOISE_RATIO.key] = np.zeros(())
    donor_names = [prepared.donor_design.names[column] for column in donor_basis.kept]
    scaling = Scaling(
        data.units,
        from_controls=surveys.control_basis.from_kept,
        from_donor=donor_basis.from_kept,
        from_recipient=data.recipient_basis.from_kept,
        from_slopes=np.ones((1, 1)),
        slope_recipes=np.eye(len(surveys.donor.controls.names), 1),
        demand=None,
    )
    exact = ~np.isnan(surveys.measures.matrix[:, 0]) if spec.outcome_error == 0 else None
    names = baseline_names(surveys, data, donor_names, has_gap)
    return Draft(model, start, names, scaling, Pair(exact, None), Pair({}, {}))


def _outcome_error_start(spec: Specification, pilot: Pilot) -> Start:
    error, sd = spec.outcome_error, FIRST_ERROR_SD
    if isinstance(error, InverseGamma):
        sd = min(error.scale / (error.shape + 1) / pilot.data.units.outcome_scale, sd)
    elif error != ESTIMATE:
        return {}
    return {OUTCOME_ERROR.key: np.array(np.log(sd))}


def _standardised_error(spec: Specification, pilot: Pilot) -> float | InverseGamma:
    """The SD of the error in the donor's outcome, or its prior; zero if it is estimated."""
    error, scale = spec.outcome_error, pilot.data.units.outcome_scale
    if isinstance(error, InverseGamma):
        return error._replace(scale=error.scale / scale)
    if error is None or error == ESTIMATE:
        return np.float64(0)
    _, unexplained = donor_outcome_equation(pilot.data.donor)
    if error >= unexplained * scale:
        raise DataError(
            f"outcome_error is {error:g}, but given the controls the outcome's whole SD in the "
            f"donor is {unexplained * scale:.3g}. Give the error's SD in the outcome term's units."
        )
    return error / scale


def _paper_model(spec: Specification, baseline: Draft) -> PaperModel:
    model, units, priors = baseline.model, baseline.scaling.units, spec.priors
    if len(units.proxy_scale) > 1:
        raise DataError(
            'model="smith-tonetti" takes one proxy. For several, use the default model.'
        )
    shift = (priors["recipient_mean_ratio"] - 1) * units.outcome_centre / units.outcome_scale
    return PaperModel(
        model.embedding,
        model.noise_ratio,
        model.outcome_error,
        model.coefficient_sd,
        priors["proxy_error"],
        np.array([0.0, shift]),
        np.sqrt([1.0, priors["recipient_variance_ratio"]]),
        units,
    )


def _working(
    draft: Draft, prepared: Prepared, pilot: Pilot, baseline: Start, panels: Pair[Waves | None]
) -> list[Working]:
    guesses = Pair(Guess.in_donor(pilot.data, baseline), Guess.in_recipient(pilot.data, baseline))
    independent, both = not prepared.assumptions.correlated_noise, []
    for guess, survey, censored, waves in zip(
        guesses, prepared.surveys.both, prepared.sides, panels, strict=True
    ):
        sides = np.zeros(guess.seen.shape, np.int8) if censored is None else censored
        trusted, plausible = guess.seen & (sides == 0), None
        if TAILS.is_in(draft.start):
            plausible = guess.without_outliers(trusted, waves, IMPLAUSIBLE_SDS)
            trusted = guess.without_outliers(trusted, waves)
        matrix, names = survey.controls
        controls = {name: matrix[:, names.index(name)].copy() for name in draft.demand_controls}
        anchor = guess.anchor(trusted)
        both.append(Working(trusted, sides, independent, anchor, controls, plausible))
    return both
