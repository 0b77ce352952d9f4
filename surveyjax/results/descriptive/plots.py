"""The plot of a description. Import this module lazily: pyplot is slow to load."""

import pandas as pd
from matplotlib.figure import Figure

from surveyjax.data.groups import as_written
from surveyjax.results.plots import new_figure, plain

MOST_INCHES = 100


def plot_description(table: pd.DataFrame, title: str, is_difference: bool) -> Figure:
    """A panel for each variable, since their units differ. Without groups, shares have one."""
    rows: dict[str, dict[str, int]] = {}
    for place, key in enumerate(table.index):
        if table.index.nlevels > 1:
            panel, label = key[-1], ", ".join(str(as_written(value)) for value in key[:-1])
        elif key.endswith("]"):
            panel, _, label = key[:-1].partition("[")
        else:
            panel, label = key, ""
        rows.setdefault(panel, {})[label] = place
    heights = [0.22 * len(own) + 0.7 for own in rows.values()]
    figure = new_figure(7.5, min(0.7 + sum(heights), MOST_INCHES))
    grid = figure.subplots(len(rows), squeeze=False, height_ratios=list(map(len, rows.values())))
    for axes, (panel, places) in zip(grid[:, 0], rows.items(), strict=True):
        own, lines = table.iloc[list(places.values())], range(len(places))
        axes.hlines(lines, own["lower"], own["upper"])
        axes.plot(own["estimate"].to_numpy(), lines, "o", markersize=4)
        if is_difference:
            axes.axvline(0, color="0.6", linewidth=0.8)
        axes.set_yticks(lines, map(plain, places))
        axes.set_ylim(len(places) - 0.5, -0.5)
        axes.set_title(plain(panel), fontsize="medium", loc="left")
    grid[-1, 0].set_xlabel("Estimate and 95% interval")
    figure.suptitle(plain(title))
    return figure
