"""Plots that serve every job. Import this module lazily: pyplot is slow to load."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib import pyplot
from matplotlib.figure import Figure, SubFigure

MOST_LAGS = 40
FIRST_DRAWS = 100


def new_figure(width: float, height: float) -> Figure:
    return pyplot.figure(figsize=(width, height), layout="constrained")


def plain(text: object) -> str:
    """A user's name, kept from being read as mathematics."""
    return str(text).replace("$", r"\$")


def plot_coefficients(tables: Mapping[str, pd.DataFrame], title: str) -> Figure:
    """Estimates and intervals from labelled tables with columns estimate, lower and upper."""
    terms = list(dict.fromkeys(term for table in tables.values() for term in table.index))
    terms = [term for term in terms if term != "Intercept"] or terms
    figure = new_figure(7.5, 1.4 + (0.16 + 0.1 * len(tables)) * len(terms))
    axes = figure.subplots()
    for position, (label, table) in enumerate(tables.items()):
        rows, colour = table.reindex(terms), f"C{position}"
        heights = np.arange(len(terms)) + 0.7 * ((position + 0.5) / len(tables) - 0.5)
        axes.hlines(heights, rows["lower"], rows["upper"], color=colour)
        axes.plot(rows["estimate"], heights, "o", color=colour, markersize=4, label=plain(label))
    axes.axvline(0, color="0.6", linewidth=0.8)
    axes.set_yticks(range(len(terms)), map(plain, terms))
    axes.set(ylim=(len(terms) - 0.5, -0.5), xlabel="Estimate and 95% interval")
    figure.suptitle(plain(title))
    if len(tables) > 1:
        axes.legend()
    return figure


def draw_chains(figure: Figure | SubFigure, series: Mapping[str, np.ndarray]) -> None:
    """Four panels for each named array of (chain, draw), as in Cameron (2021)."""
    grid = figure.subplots(len(series), 4, squeeze=False)
    for (name, draws), (lags, first, trace, halves) in zip(series.items(), grid, strict=True):
        centred, length = draws - draws.mean(), draws.shape[1]
        shifts = np.arange(1, min(MOST_LAGS, length // 2) + 1)
        products = [np.mean(centred[:, shift:] * centred[:, :-shift]) for shift in shifts]
        lags.bar(shifts, np.array(products) / (centred.var() or 1.0), color="C0")
        lags.set(ylim=(-0.25, 1), ylabel=plain(name))
        first.plot(draws[:, :FIRST_DRAWS].T, linewidth=0.7)
        trace.plot(draws.T, linewidth=0.3, alpha=0.7)
        edges = np.histogram_bin_edges(draws, bins=30)
        for label, half in zip(("first", "second"), np.array_split(draws, 2, 1), strict=True):
            halves.hist(half.ravel(), edges, density=True, histtype="step", label=f"{label} half")
        halves.set_yticks([])
        halves.locator_params(axis="x", nbins=4)
        halves.ticklabel_format(axis="x", scilimits=(-2, 4))  # else small values' labels overlap
    titles = "Autocorrelation by lag", "First draws", "Trace of each chain", "Density by halves"
    for axes, title in zip(grid[0], titles, strict=True):
        axes.set_title(title, fontsize="medium")
    grid[0, -1].legend(fontsize="x-small", loc="upper right")
