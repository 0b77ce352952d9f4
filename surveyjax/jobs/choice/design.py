"""What both choice models need of a survey's design."""

from estimators.design import SurveyDesign
from surveyjax.data.sampling_units import require_two_units
from surveyjax.data.survey import Survey
from surveyjax.errors import DataError, InferenceWarning


def check_design(survey: Survey, design: SurveyDesign, parameters: int) -> None:
    """That the design can give so many parameters a covariance."""
    columns = survey.design_columns
    if not columns.is_plain:
        require_two_units(design, survey.label)
    if columns.is_plain and columns.cluster and design.units_in_use <= parameters:
        raise DataError(
            f"{design.units_in_use} clusters are too few for the errors of {parameters} "
            "coefficients. Use a finer cluster, or fewer terms."
        )
    if design.strata is not None and not design.strata.factors.any():
        raise survey.error(
            f"by fpc={columns.fpc!r} the whole population was sampled, so the posterior would have "
            "no spread. Leave out fpc."
        )
    if not columns.is_plain and design.df is not None and design.df < parameters:
        survey.log.warn(
            InferenceWarning,
            f"The design has {design.df:g} degrees of freedom for {parameters} parameters. Each "
            "one's error holds, but their covariance is singular: do not test many together.",
        )


def note_on_spread(survey: Survey) -> None:
    allowed = "weights and clusters" if survey.design_columns.is_plain else "design"
    survey.log.note(
        "The draws are spread about their mean to match the sandwich covariance, so SDs and "
        f"intervals allow for the {allowed}."
    )
