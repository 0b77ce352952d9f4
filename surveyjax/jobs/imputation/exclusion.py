"""Tests that the regressors move the proxies only through the outcome."""

from estimators.design import df_unless_plain
from estimators.imputation.exclusion import direct_effects, disagreements
from estimators.imputation.proxy_regressions import ProxyRegressions
from estimators.imputation.rows import StandardisedSurveys
from estimators.sandwich import Contrast
from surveyjax.data.strength import ExclusionTests
from surveyjax.data.survey import Survey
from surveyjax.data.two_surveys import TwoSurveys
from surveyjax.errors import DataError, ExclusionWarning
from surveyjax.io.write.summary import format_number
from surveyjax.log import REJECT_BELOW, Log


def exclusion_tests(
    surveys: TwoSurveys,
    data: StandardisedSurveys,
    regressions: ProxyRegressions,
    log: Log,
    is_measured: bool = True,
) -> ExclusionTests:
    """Each test that the data allow. The first needs the outcome without error."""
    tests = ExclusionTests(df_unless_plain(surveys.donor.design, surveys.recipient.design))
    if len(data.recipient_names) == data.n_shared:
        return tests
    direct = _effects_in_donor(surveys, data, regressions, log) if is_measured else None
    gaps = disagreements(data, regressions, surveys.donor.design, surveys.recipient.design)
    for name, contrast in (("regressors in the donor", direct), ("agreement of the proxies", gaps)):
        if contrast is not None and (p := tests.add_contrast(name, contrast, log)) < REJECT_BELOW:
            log.warn(
                ExclusionWarning,
                f"The exclusion test by {name} rejects (p = {p:.2g}): the regressors move a proxy "
                "directly, or the outcome is measured with error. Slopes on the regressors are "
                "biased.",
            )
    return tests


def _effects_in_donor(
    surveys: TwoSurveys, data: StandardisedSurveys, regressions: ProxyRegressions, log: Log
) -> Contrast | None:
    """The regressors' direct effects on the proxies, if the donor has those regressors too."""
    donor, terms = surveys.donor.survey, surveys.roles.regressors
    if not set(terms.columns) <= set(donor.frame.columns):
        return None
    complete = Survey(donor.frame, "donor", Log(), donor.codes)
    complete.kept = donor.kept.copy()
    try:
        terms.screen(complete, "drop")
        regressors, names = terms.encode(complete, intercept=False)
    except DataError as error:
        log.note(f"The donor's regressors could not be used for the exclusion test ({error})")
        return None
    usable = complete.kept[donor.kept]
    if not usable.all():
        log.note(f"The exclusion test leaves out {(~usable).sum():,} donors without regressors.")
    effects = direct_effects(data, regressions, regressors, usable, surveys.donor.design)
    if effects is not None and len(names) == len(regressions.donor) == 1:
        log.note(
            f"Given the outcome, {names[0]} has a coefficient of "
            f"{format_number(effects.values[0])} in the donor's proxy equation, where the model "
            "has zero."
        )
    return effects
