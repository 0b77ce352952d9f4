"""A donor and a recipient survey, encoded alike and checked against each other."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from estimators.sandwich import Clusters
from surveyjax.data.basis import Basis, find_basis
from surveyjax.data.formulas import Design, Formulas, Terms
from surveyjax.data.missing_codes import Missing, declared_codes
from surveyjax.data.reading import Data, as_frame
from surveyjax.data.sample import Sample
from surveyjax.trouble import DataError, Log


@dataclass(frozen=True, eq=False)
class Survey:
    """A survey's kept rows. `proxies` is NaN where one is missing; weights average one."""

    sample: Sample
    controls: Design
    proxies: Design
    weights: np.ndarray
    clusters: Clusters | None


@dataclass(frozen=True, eq=False)
class TwoSurveys:
    """The controls start with the intercept, and have full rank in the donor."""

    donor: Survey
    recipient: Survey
    outcome: np.ndarray
    regressors: Design
    control_basis: Basis
    outcome_terms: Terms
    proxy_terms: list[Terms]
    regressor_terms: Terms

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
) -> TwoSurveys:
    """Rows with a missing proxy are kept; rows that lack anything else are dropped.

    `narrow` may drop more rows of the donor and the recipient, before anything is encoded.
    """
    outcome_terms, control_terms = Terms(outcome, "outcome"), Terms(controls, "controls")
    proxy_terms = Terms(proxies, "proxies").each()
    regressor_terms = Terms(regressors, "regressors")
    _check_roles(outcome_terms, proxy_terms, control_terms, regressor_terms)
    if needs_proxy and not proxy_terms:
        raise DataError('proxies needs at least one term, such as "log(food)".')
    frames = as_frame(donor, "donor"), as_frame(recipient, "recipient")
    codes = declared_codes(missing, frames)

    samples = []
    for side, label in enumerate(("donor", "recipient")):
        sample = Sample(frames[side], label, log, codes)
        sample.drop_by_design(weights[side], clusters[side])
        for terms in (control_terms, (outcome_terms, regressor_terms)[side]):
            terms.screen(sample, nonpositive)
        for terms in proxy_terms:
            terms.screen(sample, nonpositive, allow_empty=True)
        samples.append(sample)
    if narrow is not None:
        narrow(samples[0], samples[1])

    surveys = []
    for side, sample in enumerate(samples):
        columns = [terms.encode_variable(sample) for terms in proxy_terms]
        proxy_design = Design(
            np.column_stack(columns) if columns else np.zeros((len(sample), 0)),
            tuple(terms.labels[0] for terms in proxy_terms),
        )
        design = control_terms.encode(sample)
        survey_design = sample.weights(weights[side]), sample.clusters(clusters[side])
        surveys.append(Survey(sample, design, proxy_design, *survey_design))

    donor_survey, recipient_survey, basis = _without_redundant_controls(surveys[0], surveys[1], log)
    return TwoSurveys(
        donor_survey,
        recipient_survey,
        outcome_terms.encode_variable(donor_survey.sample),
        regressor_terms.encode(recipient_survey.sample, intercept=False),
        basis,
        outcome_terms,
        proxy_terms,
        regressor_terms,
    )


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
        log.tell(f"The control {basis.explain(column, names)} in both surveys, and was dropped.")

    def narrowed(survey: Survey) -> Survey:
        kept_names = tuple(names[column] for column in basis.kept)
        controls = Design(survey.controls.matrix[:, basis.kept], kept_names)
        return Survey(survey.sample, controls, survey.proxies, survey.weights, survey.clusters)

    full_rank = Basis(np.arange(len(basis.kept)), basis.coordinates[:, basis.kept])
    return narrowed(donor), narrowed(recipient), full_rank


def require_same_redundancy(
    basis: Basis, recipient: Design, donor: Sample, role: str = "controls", among: str = ""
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
