"""The recipient as a panel: which rows can be used, and how they are linked."""

import numpy as np
import pandas as pd

from estimators.sandwich import Clusters
from estimators.two_sample.surveys import PanelTransform
from surveyjax.data.survey import Survey
from surveyjax.jobs.two_sample.options import TwoSampleOptions


def screen_panel(sample: Survey, options: TwoSampleOptions, cluster: str | None) -> None:
    """Refuse a malformed panel, and drop the rows that its transform would wipe out."""
    if options.id is None:
        return
    sample.drop_empty([options.id, options.time])
    units = _units(sample, options.id)
    if options.time is not None:
        ids, times = sample.column(options.id), sample.column(options.time)
        repeats = pd.DataFrame({"id": units, "time": times[sample.kept].array}).duplicated()
        if repeats.any():
            hits = sample.widen(repeats.to_numpy())
            raise sample.error(
                f"{options.id} {ids[hits].iloc[0]} appears more than once with {options.time} "
                f"{times[hits].iloc[0]}; pairs repeat in {sample.where(hits)}. Keep one row "
                "for each."
            )
    if cluster is not None and cluster != options.id:
        clusters, example = _units(sample, cluster), np.zeros(units.max() + 1, dtype=int)
        example[units] = clusters
        if (movers := clusters != example[units]).any():
            raise sample.error(
                f"{options.id} {sample.column(options.id)[sample.widen(movers)].iloc[0]} is in "
                f"more than one cluster of {cluster!r}. Give each household one cluster, such as "
                "its first, or leave recipient_cluster out."
            )
    if options.panel == "fixed-effects":
        sample.drop(sample.widen(np.bincount(units)[units] == 1), "household seen only once")
    elif options.panel == "first-differences":
        previous = _previous(sample, options, np.arange(len(sample)))
        linked = previous != np.arange(len(sample))
        linked[previous[linked]] = True
        sample.drop(sample.widen(~linked), "no adjacent wave to difference with")


def link_rows(
    sample: Survey, options: TwoSampleOptions, order: np.ndarray
) -> PanelTransform | None:
    """The panel of the kept rows, taken in the given order."""
    if options.panel is None or options.id is None:
        return None
    if options.panel == "first-differences":
        return PanelTransform(previous=_previous(sample, options, order))
    units = _units(sample, options.id)[order]
    return PanelTransform(units=Clusters(units, int(units.max()) + 1))


def wave_gap(sample: Survey, time: str) -> float:
    """The shortest gap between the survey's waves, counting rows that were dropped."""
    times = sample.numbers(time)
    waves = np.unique(times[np.isfinite(times)])
    if len(waves) < 2:
        raise sample.error(f"{time!r} has a single value, so there is nothing to difference.")
    return float(np.diff(waves).min())


def _units(sample: Survey, name: str) -> np.ndarray:
    return pd.factorize(sample.column(name)[sample.kept])[0]


def _previous(sample: Survey, options: TwoSampleOptions, order: np.ndarray) -> np.ndarray:
    """Time is the calendar: a row follows another only if it is one wave later."""
    assert options.id is not None
    assert options.time is not None
    column = sample.column(options.time)
    if pd.api.types.is_datetime64_any_dtype(column):
        raise sample.error(f"{options.time!r} holds dates. Give the year or the wave's number.")
    units = _units(sample, options.id)[order]
    times = sample.numbers(options.time)[sample.kept][order]
    ranked = np.lexsort((times, units))
    follows = np.isclose(np.diff(times[ranked]), wave_gap(sample, options.time), rtol=0.01, atol=0)
    follows &= np.diff(units[ranked]) == 0
    previous = np.arange(len(units))
    previous[ranked[1:][follows]] = ranked[:-1][follows]
    return previous
