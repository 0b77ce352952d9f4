"""A donor and a recipient survey, encoded alike and checked against each other."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from estimators.sandwich import Clusters
from surveyjax.data.basis import Basis, find_basis
from surveyjax.data.formulas import DesignMatrix, Formulas, Terms
from surveyjax.data.missing_codes import Missing, declared_codes
from surveyjax.data.sample import Sample
from surveyjax.errors import DataError
from surveyjax.io.read import Data, as_frame
from surveyjax.log import Log


@dataclass(frozen=True, eq=False)
class Survey:
    """A survey's kept rows. `proxies` is NaN where one is missing; weights average one."""

    sample: Sample
    controls: DesignMatrix
    proxies: DesignMatrix
    weights: np.ndarray
    clusters: Clusters | None


@dataclass(frozen=True, eq=False)
class TwoSurveys:
    """The controls start with the intercept, and have full rank in the donor.

    `measures` are all the donor's measures of the outcome, and `outcome` each row's first.
    """

    donor: Survey
    recipient: Survey
    outcome: np.ndarray
    regressors: DesignMatrix
    control_basis: Basis
    outcome_terms: Terms
    proxy_terms: list[Terms]
    regressor_terms: Terms
    measures: DesignMatrix

    @property
    def outcome_name(self) -> str:
        return self.outcome_terms.labels[0]


def prepare_surveys(
    donor: Data,
    recipient: Data,
    *,
    outcome: str,
    proxies: Formulas,
    controls: Formulas,
    regressors: Formulas,
    weights: tuple[str | None, str | None],
    clusters: tuple[str | None, str | None],
    missing: Missing,
    nonpositive: str,
    log: Log,
    narrow: Callable[[Sample, Sample], None] | None = None,
    needs_proxy: bool = True,
    more_measures: Sequence[str] = (),
    more_controls: Callable[[Sample, Sample], tuple[DesignMatrix, DesignMatrix]] | None = None,
) -> TwoSurveys:
    """Rows with a missing proxy are kept; rows that lack anything else are dropped.

    `narrow` may drop more rows of the donor and the recipient, before anything is encoded. With
    `more_measures` of the outcome, a donor needs only one. `more_controls` adds columns to each.
    """
    outcome_terms, control_terms = Terms(outcome, "outcome"), Terms(controls, "controls")
    proxy_terms = Terms(proxies, "proxies").each()
    regressor_terms = Terms(regressors, "regressors")
    measure_terms = [outcome_terms, *(Terms(other, "outcome") for other in more_measures)]
    for terms in measure_terms:
        _check_roles(terms, proxy_terms, control_terms, regressor_terms)
    if needs_proxy and not proxy_terms:
        raise DataError('proxies needs at least one term, such as "log(food)".')
    needs = outcome, more_measures, proxies, controls, regressors, weights, clusters, missing
    frames = (
        as_frame(donor, "donor", needs, missing=missing),
        as_frame(recipient, "recipient", needs, missing=missing),
    )
    codes = declared_codes(missing, frames)

    samples = []
    for side, label in enumerate(("donor", "recipient")):
        sample = Sample(frames[side], label, log, codes)
        sample.drop_by_design(weights[side], clusters[side])
        control_terms.screen(sample, nonpositive)
        if label == "donor" and more_measures:
            for terms in measure_terms:
                terms.screen(sample, nonpositive, allow_empty=True)
            filled = [terms.filled(sample) for terms in measure_terms]
            sample.drop(~np.logical_or.reduce(filled), "no measure of the outcome")
        else:
            (outcome_terms, regressor_terms)[side].screen(sample, nonpositive)
        for terms in proxy_terms:
            terms.screen(sample, nonpositive, allow_empty=True)
        samples.append(sample)
    if narrow is not None:
        narrow(samples[0], samples[1])

    surveys = []
    for side, sample in enumerate(samples):
        proxy_design = _variables(proxy_terms, sample)
        design = control_terms.encode(sample)
        survey_design = sample.weights(weights[side]), sample.clusters(clusters[side])
        surveys.append(Survey(sample, design, proxy_design, *survey_design))
    if more_controls is not None:
        surveys = list(map(_with_controls, surveys, more_controls(samples[0], samples[1])))

    measures = _variables(measure_terms, samples[0])
    first_seen = np.isnan(measures.matrix).argmin(axis=1)
    donor_survey, recipient_survey, basis = _without_redundant_controls(surveys[0], surveys[1], log)
    return TwoSurveys(
        donor_survey,
        recipient_survey,
        measures.matrix[np.arange(len(first_seen)), first_seen],
        regressor_terms.encode(recipient_survey.sample, intercept=False),
        basis,
        outcome_terms,
        proxy_terms,
        regressor_terms,
        measures,
    )


def _variables(each: list[Terms], sample: Sample) -> DesignMatrix:
    columns = [terms.encode_variable(sample) for terms in each]
    return DesignMatrix(
        np.column_stack(columns) if columns else np.zeros((len(sample), 0)),
        tuple(terms.labels[0] for terms in each),
    )


def _with_controls(survey: Survey, more: DesignMatrix) -> Survey:
    matrix, names = survey.controls
    new = [place for place, name in enumerate(more.names) if name not in names]
    names += tuple(more.names[place] for place in new)
    return replace(survey, controls=DesignMatrix(np.hstack([matrix, more.matrix[:, new]]), names))


def _check_roles(outcome: Terms, proxies: list[Terms], controls: Terms, regressors: Terms) -> None:
    if len(outcome.labels) != 1:
        raise DataError(
            f"outcome must be one term, not {outcome.text!r}. Put arithmetic inside I(...)."
        )
    for terms in (controls, regressors):
        if not terms.has_intercept:
            raise DataError(f"The model always has an intercept: remove 0 or -1 from {terms.role}.")
    for variable in (outcome, *proxies):
        for terms in (controls, regressors, *proxies):
            if terms.role != variable.role and variable.labels[0] in terms.labels:
                raise DataError(
                    f"{variable.labels[0]} is in both {variable.role} and {terms.role}. A variable "
                    "can have only one of these roles."
                )


def _without_redundant_controls(
    donor: Survey, recipient: Survey, log: Log
) -> tuple[Survey, Survey, Basis]:
    """A control that the donor cannot estimate may go only if the recipient does not need it."""
    rows, width = donor.controls.matrix.shape
    if rows <= width + len(donor.proxies.names):
        raise donor.sample.error(
            f"{rows:,} rows are too few for {width:,} control columns and the proxies. Use fewer "
            "controls; a continuous variable inside C() is the usual cause."
        )
    basis, names = find_basis([donor.controls.matrix], donor.weights), donor.controls.names
    if not len(basis.redundant):
        return donor, recipient, basis
    require_same_redundancy(basis, recipient.controls, donor.sample)
    for column in basis.redundant:
        log.note(f"The control {basis.explain(column, names)} in both surveys, and was dropped.")

    def narrowed(survey: Survey) -> Survey:
        kept_names = tuple(names[column] for column in basis.kept)
        controls = DesignMatrix(survey.controls.matrix[:, basis.kept], kept_names)
        return Survey(survey.sample, controls, survey.proxies, survey.weights, survey.clusters)

    full_rank = Basis(np.arange(len(basis.kept)), basis.coordinates[:, basis.kept])
    return narrowed(donor), narrowed(recipient), full_rank


def require_same_redundancy(
    basis: Basis, recipient: DesignMatrix, donor: Sample, role: str = "controls", among: str = ""
) -> None:
    """Columns that are redundant in the donor's `basis` must be so in the recipient too."""
    others, noun = recipient.matrix, "control" if role == "controls" else "term"
    for column in basis.redundant:
        recipe = basis.recipe(column)
        size = np.abs(others[:, column]).max() + np.abs(others[:, basis.kept]).max(0) @ abs(recipe)
        if np.abs(others[:, column] - others[:, basis.kept] @ recipe).max() > 1e-5 * size:
            raise donor.error(
                f"{among}the {noun} {basis.explain(column, recipient.names)}, but not in the same "
                f"way in the recipient, so its effect there cannot be learnt. Remove it from {role}"
                ", or restrict the recipient to households like the donor's."
            )
