"""From two encoded surveys to the baseline model's standardised rows."""

from estimators.basis import find_basis
from estimators.imputation.rows import (
    StandardisedSurveys,
    find_units,
    make_rows,
    standardised_measures,
)
from surveyjax.data.collinearity import redundancies
from surveyjax.data.two_surveys import TwoSurveys
from surveyjax.log import Log


def standardise(surveys: TwoSurveys, log: Log) -> StandardisedSurveys:
    donor, recipient, controls = surveys.donor, surveys.recipient, surveys.control_basis
    units = find_units(controls, donor.proxies.matrix, surveys.outcome, donor.weights)
    designs = [recipient.controls.matrix, surveys.regressors.matrix]
    names = recipient.controls.names + surveys.regressors.names
    basis = find_basis(designs, recipient.weights)
    for reason in redundancies(basis, names):
        log.note(
            f"In the recipient, {reason}, so it has no coefficient of its own in the recipient's "
            "equation for the outcome."
        )
    measures = standardised_measures(units, donor.proxies.matrix, surveys.outcome[:, None])
    no_outcome = recipient.proxies.matrix[:, :0]
    proxies = standardised_measures(units, recipient.proxies.matrix, no_outcome)
    return StandardisedSurveys(
        donor=make_rows([donor.controls.matrix], controls, measures, donor.weights),
        recipient=make_rows(designs, basis, proxies, recipient.weights),
        units=units,
        recipient_basis=basis,
        recipient_names=tuple(names[column] for column in basis.kept),
        n_shared=int((basis.kept < len(recipient.controls.names)).sum()),
    )
