"""The recipient as a panel: which rows can be used, and how they are linked."""

import numpy as np
import pandas as pd

from estimators.two_sample.surveys import PanelTransform
from surveyjax.data.panel_index import PanelIndex
from surveyjax.data.survey import Survey
from surveyjax.jobs.two_sample.options import TwoSampleOptions

ONE_CLUSTER = (
    "A household cannot be in more than one cluster: give it its first, or leave "
    "recipient_cluster out."
)


def screen_panel(survey: Survey, options: TwoSampleOptions) -> None:
    """Refuse a malformed panel, and drop the rows that its transform would wipe out."""
    if options.id is None:
        return
    index, cluster = PanelIndex.of(survey, options.id, options.time), survey.design_columns.cluster
    if cluster is None and options.panel:
        raise survey.error(
            "a household's waves are transformed together, so the errors must be clustered. Leave "
            "recipient_cluster out, or name a column that is fixed within households."
        )
    if cluster is not None and cluster != options.id:
        index.groups(survey, cluster, ONE_CLUSTER)
    if (panel := link_rows(survey, options, slice(None))) is not None:
        reasons = {
            "fixed-effects": "household seen only once",
            "first-differences": "no adjacent wave to difference with",
        }
        survey.drop(survey.widen(panel.unlinked()), reasons[str(options.panel)])


def link_rows(
    survey: Survey, options: TwoSampleOptions, order: np.ndarray | slice
) -> PanelTransform | None:
    """The panel of the kept rows, taken in the given order."""
    if options.panel is None or options.id is None:
        return None
    households = PanelIndex.of(survey, options.id, None).household[order]
    if options.panel == "fixed-effects":
        return PanelTransform.of_fixed_effects(households)
    time = str(options.time)
    gap = _wave_gap(survey, time)
    return PanelTransform.of_differences(households, survey.numbers(time)[survey.kept][order], gap)


def describe_panel(
    survey: Survey, panel: PanelTransform | None, options: TwoSampleOptions
) -> tuple[int, dict[str, str]]:
    """The number of observations in the regression, and the summary's fact about any panel."""
    if panel is None:
        return len(survey), {}
    if panel.units is not None:
        return len(survey), {"Panel": f"fixed effects for {panel.units.count:,} households"}
    differences, gap = int(panel.changes()), _wave_gap(survey, str(options.time))
    fact = f"{differences:,} first differences, {gap:g} apart in {options.time!r}"
    return differences, {"Panel": fact}


def _wave_gap(survey: Survey, time: str) -> float:
    """The shortest gap between the survey's waves, counting rows that were dropped."""
    if pd.api.types.is_datetime64_any_dtype(survey.column(time)):
        raise survey.error(f"{time!r} holds dates. Give the year or the wave's number.")
    times = survey.numbers(time)
    waves = np.unique(times[np.isfinite(times)])
    if len(waves) < 2:
        raise survey.error(f"{time!r} has a single value, so there is nothing to difference.")
    return float(np.diff(waves).min())
