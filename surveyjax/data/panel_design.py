"""The design of a panel, in which a household's waves are sampled together."""

from dataclasses import replace

from estimators.design import SurveyDesign
from estimators.households import first_rows, samples_whole_households
from surveyjax.data.design import Design, as_names
from surveyjax.data.panel_index import PanelIndex
from surveyjax.data.survey import Survey


def by_household(design: Design, id: str | None) -> Design:
    """The design with households as its clusters, unless it says what they are."""
    if design.cluster is not None or design.replicates is not None:
        return design
    return replace(design, cluster=id)


def require_constant_units(
    survey: Survey, index: PanelIndex, remedy: str = "Use its value in the first year."
) -> None:
    """Refuse a household that is in two clusters or strata."""
    design = survey.design_columns
    for name in (*as_names(design.cluster), *as_names(design.strata)):
        index.groups(survey, name, remedy)


def require_constant_replicates(survey: Survey, index: PanelIndex, design: SurveyDesign) -> None:
    """Refuse replicates that treat a household's waves as if they had been sampled apart."""
    if design.replicates is None:
        return
    first = first_rows(index.household, index.wave, len(index.ids))
    if not samples_whole_households(design, first[index.household]):
        raise survey.error(
            "the replicate weights raise a household in some waves and lower it in others, so "
            "they do not describe a panel. Use the survey's longitudinal weights and replicates, "
            "or give every wave of a household those of its first."
        )
