"""Plots of a table of inequality. Import this module lazily: pyplot is slow to load."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from surveyjax.data.groups import label
from surveyjax.errors import DataError, suggest
from surveyjax.io.names import listed
from surveyjax.results.inequality_options import LORENZ
from surveyjax.results.plots import new_figure, plain

MOST_PANELS = 24
MOST_LABELS = 12  # along the foot of a panel, or in a legend
MOST_POINTS = 60
TIMES = ("year", "wave", "period", "round", "quarter", "month", "date", "time", "age")


def plot_inequality(
    table: pd.DataFrame, statistics: str | Sequence[str] | None, alpha: float, against: str | None
) -> Figure:
    """A panel for each statistic, and one for all the points of the Lorenz curves."""
    if table.index.nlevels == 1:
        table = pd.concat({"all": table}, names=[""])
    names = _panels(list(table.index.unique("statistic")), statistics)
    groups = table.index.droplevel("statistic").unique()
    in_time = _time_column(groups)
    is_long = in_time is None and len(groups) > MOST_LABELS and names != ["lorenz"]
    if is_long and len(groups) > MOST_POINTS:
        raise DataError(f"A plot has room for {MOST_POINTS} groups, not {len(groups):,}.")
    across = min(len(names), 2 if len(names) == 4 else 3 if len(names) < 10 else 4)
    down, side = -(-len(names) // across), 5.2 if len(names) == 1 else 3.5
    height = 1 + 0.17 * len(groups) if is_long else 0.85 * side
    figure = new_figure(side * across + 1, height * down + 0.4)
    for place, name in enumerate(names):
        axes = figure.add_subplot(down, across, place + 1)
        if name == "lorenz":
            _draw_lorenz(axes, table, against)
            continue
        rows = table.xs(name, level="statistic")
        if in_time is None:
            _draw_points(axes, rows, is_long)
        else:
            _draw_series(axes, rows, in_time, legend=place == 0)
        if against:
            (axes.axvline if is_long else axes.axhline)(0, color="0.5", linewidth=0.8)
        in_logs = "scale" in rows and rows["scale"].iloc[0] == "logs"
        axes.set_title(plain(name) + " (logs)" * in_logs, fontsize="medium")
    subject = f"Differences from {plain(against)}" if against else "Estimates"
    figure.suptitle(f"{subject}, with {100 * (1 - alpha):g}% intervals")
    return figure


def _panels(known: list[str], statistics: str | Sequence[str] | None) -> list[str]:
    has_curve = set(LORENZ) <= set(known)
    usual = list(dict.fromkeys("lorenz" if has_curve and n in LORENZ else n for n in known))
    names = usual if statistics is None else list(listed(statistics))
    for name in names:
        if name == "lorenz" and not has_curve:
            raise DataError('The table has no Lorenz curve. Make it with statistics="lorenz".')
        if name not in (*known, "lorenz"):
            raise DataError(f"The table has no statistic {name!r}. {suggest(name, usual)}")
    if not 0 < len(names) <= MOST_PANELS:
        raise DataError(f"A plot takes 1 to {MOST_PANELS} statistics, not {len(names)}. Name some.")
    return names


def _time_column(groups: pd.Index) -> str | None:
    """The column along which points are joined. Numbers may be mere codes, so its name decides."""
    for name in groups.names:
        values = groups.unique(name)
        is_time = values.dtype.kind in "iuf" and str(name).lower().split("_")[-1] in TIMES
        series = groups.droplevel(name).nunique() if groups.nlevels > 1 else 1
        if (is_time or values.dtype.kind == "M") and len(values) > 2 and series <= MOST_LABELS:
            return str(name)
    return None


def _draw_points(axes: Axes, rows: pd.DataFrame, is_long: bool) -> None:
    places, labels = np.arange(len(rows)), [_words(key) for key in rows.index]
    title, ends = plain(", ".join(rows.index.names)), (-0.5, len(rows) - 0.5)
    if is_long:
        axes.hlines(places, rows["lower"], rows["upper"])
        axes.plot(rows["estimate"], places, "o", markersize=4)
        axes.set_yticks(places, labels, fontsize="small")
        axes.set(ylim=ends[::-1], ylabel=title)
        axes.locator_params(axis="x", nbins=5)
        return
    axes.vlines(places, rows["lower"], rows["upper"])
    axes.plot(places, rows["estimate"], "o", markersize=4)
    is_crowded = len(labels) * max(map(len, labels)) > 32
    axes.set_xticks(
        places, labels, rotation=40 * is_crowded, ha="right" if is_crowded else "center"
    )
    axes.set(xlim=ends, xlabel=title)


def _draw_series(axes: Axes, rows: pd.DataFrame, time: str, legend: bool) -> None:
    others = [name for name in rows.index.names if name != time]
    series = list(rows.reset_index().groupby(others, observed=True)) if others else None
    for key, own in series or [((), rows.reset_index())]:
        (line,) = axes.plot(own[time], own["estimate"], ".-", label=_words(key))
        axes.fill_between(own[time], own["lower"], own["upper"], fc=line.get_color(), alpha=0.2)
    if rows.index.unique(time).dtype.kind == "M":
        axes.tick_params(axis="x", rotation=40)
    else:
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.set_xlabel(plain(time))
    if others and legend:
        axes.legend(title=plain(", ".join(others)), fontsize="small")


def _draw_lorenz(axes: Axes, table: pd.DataFrame, against: str | None) -> None:
    """Differences between curves are drawn about zero, where the curves have their diagonal."""
    by, top = list(table.index.names[:-1]), 0.0 if against else 1.0
    points = table[table.index.get_level_values("statistic").isin(LORENZ)]
    curves = list(points.groupby(by, sort=False, observed=True))
    shares = [0, *(float(name.removeprefix("bottom")) / 100 for name in LORENZ), 1]
    axes.plot([0, 1], [0, top], color="0.5", linewidth=0.8)
    for place, (key, own) in enumerate(curves):
        rows = own.droplevel(by).loc[list(LORENZ)]
        estimate, lower, upper = ([0, *rows[name], top] for name in ("estimate", "lower", "upper"))
        colour = f"C{place}" if len(curves) <= 10 else colormaps["viridis"](place / len(curves))
        is_named = place % -(-len(curves) // MOST_LABELS) == 0
        axes.plot(shares, estimate, color=colour, linewidth=1.2, label=_words(key) * is_named)
        axes.fill_between(shares, lower, upper, facecolor=colour, alpha=0.2)
    axes.set(xlim=(0, 1), xlabel="Share of the population, from the poorest")
    axes.set_ylabel("Difference in the share held" if against else "Share held")
    axes.set_title("Lorenz curve", fontsize="medium")
    if by != [""]:
        axes.legend(title=plain(", ".join(by)), fontsize="small")


def _words(key: object) -> str:
    return plain(label(key if isinstance(key, tuple) else (key,)))
