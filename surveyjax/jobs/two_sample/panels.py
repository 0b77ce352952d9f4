"""The recipient as a panel: which rows can be used, and how they are linked."""

import numpy as np

from estimators.two_sample.surveys import PanelTransform
from surveyjax.data.panel_design import require_constant_replicates, require_constant_units
from surveyjax.data.panel_index import PanelIndex
from surveyjax.data.survey import Survey
from surveyjax.data.timeline import Timeline
from surveyjax.data.two_surveys import EncodedSurvey
from surveyjax.errors import InferenceWarning, listing
from surveyjax.jobs.two_sample.options import TwoSampleOptions

ONE_CLUSTER = (
    "A household cannot be in more than one cluster: give it its first, or leave "
    "recipient_cluster out."
)
ONE_UNIT = "A household cannot be in more than one cluster or stratum: give it its first."


def screen_panel(survey: Survey, options: TwoSampleOptions) -> None:
    """Refuse a malformed panel, and drop the rows that its transform would wipe out."""
    if options.id is None:
        return
    index, design = PanelIndex.of(survey, options.id, options.time), survey.design_columns
    if design.cluster is None and design.replicates is None and options.panel:
        raise survey.error(
            "a household's waves are transformed together, so the errors must be clustered. Leave "
            "recipient_cluster out, or name a column that is fixed within households."
        )
    if design.cluster != options.id or not design.is_plain:
        require_constant_units(survey, index, ONE_CLUSTER if design.is_plain else ONE_UNIT)
    if (panel := link_rows(survey, options, slice(None))) is None:
        return
    if options.panel == "first-differences":
        _tell_of_longer_gaps(survey, options, panel)
    reason = (
        "no adjacent wave to difference with" if panel.units is None else "household seen only once"
    )
    survey.drop(survey.widen(panel.unlinked()), reason)


def check_replicates(recipient: EncodedSurvey, options: TwoSampleOptions) -> None:
    if options.panel and options.id and recipient.design.replicates:
        index = PanelIndex.of(recipient.survey, options.id, options.time)
        require_constant_replicates(recipient.survey, index, recipient.design)


def link_rows(
    survey: Survey, options: TwoSampleOptions, order: np.ndarray | slice
) -> PanelTransform | None:
    """The panel of the kept rows, taken in the given order."""
    if options.panel is None or options.id is None:
        return None
    households = PanelIndex.of(survey, options.id, None).household[order]
    if options.panel == "fixed-effects":
        return PanelTransform.of_fixed_effects(households)
    timeline, waves = _read_waves(survey, options)
    times = timeline.steps[survey.kept][order]
    if options.panel == "wave-differences":
        return PanelTransform.of_differences(households, waves.searchsorted(times), 1)
    return PanelTransform.of_differences(households, times, np.diff(waves).min())


def describe_panel(
    survey: Survey, panel: PanelTransform | None, options: TwoSampleOptions
) -> tuple[int, dict[str, str]]:
    """The number of observations in the regression, and the summary's fact about any panel."""
    if panel is None:
        return len(survey), {}
    if panel.units is not None:
        return len(survey), {"Panel": f"fixed effects for {panel.units.count:,} households"}
    timeline, waves = _read_waves(survey, options)
    spans = f"{np.diff(waves).min():g}"
    if options.panel == "wave-differences":
        linked = link_rows(survey, options, slice(None))  # `panel` has the rows in another order
        assert linked is not None
        times = timeline.steps[survey.kept]
        gaps, counts = np.unique((times - times[linked.previous]).round(6), return_counts=True)
        spans = listing(
            [f"{gap:g} ({count:,})" for gap, count in zip(gaps, counts, strict=True) if gap]
        )
    unit = "" if timeline.unit is None else f" {timeline.unit}(s)"
    differences = int(panel.changes())
    fact = f"{differences:,} first differences, {spans}{unit} apart in {options.time!r}"
    return differences, {"Panel": fact}


def _read_waves(survey: Survey, options: TwoSampleOptions) -> tuple[Timeline, np.ndarray]:
    """The rows' times, and the survey's waves in order, counting rows that were dropped."""
    timeline = Timeline.of(survey, str(options.id), str(options.time))
    waves = np.unique(timeline.steps[np.isfinite(timeline.steps)])
    if len(waves) < 2:
        raise survey.error(
            f"{options.time!r} has a single value, so there is nothing to difference."
        )
    return timeline, waves


def _tell_of_longer_gaps(survey: Survey, options: TwoSampleOptions, panel: PanelTransform) -> None:
    """Note consecutive waves that are not differenced, and warn if whole waves are lost by it."""
    timeline, waves = _read_waves(survey, options)
    gaps = np.diff(waves)
    longer = np.flatnonzero(~np.isclose(gaps, gaps.min(), rtol=0.01, atol=0))
    if len(longer) == 0:
        return
    skipped = listing([f"{waves[k]:g} to {waves[k + 1]:g}" for k in longer])
    message = (
        f"{survey.label}: first differences span the shortest gap in {options.time!r}, "
        f"{gaps.min():g}, so none is taken from {skipped}."
    )
    remedy = 'Pass panel="wave-differences" to difference all consecutive waves.'
    times = timeline.steps[survey.kept]
    lost = np.intersect1d(
        np.setdiff1d(times, times[~panel.unlinked()]), waves[np.r_[longer, longer + 1]]
    )
    if len(lost):
        unused = listing([f"{wave:g}" for wave in lost])
        survey.log.warn(InferenceWarning, f"{message} No row of {unused} is used. {remedy}")
    else:
        survey.log.note(f"{message} {remedy}")
