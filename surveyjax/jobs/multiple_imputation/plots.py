"""Plots of holes and of their imputations. Import this module lazily: pyplot is slow to load."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxmodels.multiple_imputation.monitor import STATISTICS
from surveyjax.results.plots import new_figure, plain

MOST_CATEGORIES = 12


def plot_patterns(patterns: pd.DataFrame, shares: pd.Series, title: str) -> Figure:
    if not len(patterns.columns):
        patterns = pd.DataFrame(False, patterns.index, shares.index)
    count, width = patterns.shape
    figure = new_figure(4.5 + 0.45 * width, 2.2 + 0.22 * count)
    grid, bars = figure.subplots(1, 2, sharey=True, width_ratios=[1.5 + 0.45 * width, 2.5])
    edges = np.arange(width + 1) - 0.5, np.arange(count + 1) - 0.5
    colours = ListedColormap(["0.88", "C3"])
    grid.pcolormesh(*edges, patterns.to_numpy(int), cmap=colours, vmin=0, vmax=1, edgecolors="w")
    labels = [f"{plain(name)} ({shares[name]:.0%})" for name in patterns]
    grid.set_xticks(range(width), labels, rotation=45, ha="right")
    grid.set(yticks=[], ylim=(count - 0.5, -0.5), ylabel="Patterns, commonest first")
    grid.set_title("Missing in red", fontsize="medium")
    drawn = bars.barh(range(count), patterns.index, color="C0")
    bars.bar_label(drawn, fmt="{:,.0f}", padding=2, fontsize="small")
    bars.set(xlim=(0, 1.25 * patterns.index.max()))
    bars.set_title("Rows", fontsize="medium")
    figure.suptitle(title)
    return figure


def plot_imputations(
    columns: Mapping[str, tuple[pd.Series, pd.Series, np.ndarray | None]],
) -> Figure:
    """For each column: its observed values, all imputed ones, and its (chain, sweep, statistic)."""
    width = 1 + len(STATISTICS) * any(trace is not None for *_, trace in columns.values())
    figure = new_figure(4 + 2 * width, 0.5 + 2.0 * len(columns))
    grid = figure.subplots(len(columns), width, squeeze=False)
    for (name, (observed, imputed, trace)), (values, *traces) in zip(
        columns.items(), grid, strict=True
    ):
        both = {"observed": observed, "imputed": imputed}
        both = {key: part for key, part in both.items() if len(part)}  # a derived column is new
        together = pd.concat(both.values())
        if pd.api.types.is_numeric_dtype(together) and together.nunique() > MOST_CATEGORIES:
            edges = np.histogram_bin_edges(together.to_numpy(float), min(30, together.nunique()))
            for label, part in both.items():
                values.hist(part.to_numpy(float), edges, density=True, histtype="step", label=label)
        else:
            shares = pd.DataFrame(
                {key: part.value_counts(normalize=True) for key, part in both.items()}
            )
            shares.sort_index().rename(index=plain).plot.bar(ax=values, legend=False, rot=0)
        values.set(xlabel="", ylabel=plain(name), yticks=[])
        if trace is None:
            continue
        for axes, series in zip(traces, np.moveaxis(trace, -1, 0), strict=True):
            axes.plot(np.arange(1, series.shape[1] + 1), series.T, linewidth=0.6, alpha=0.7)
            axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    titles = (
        "Values",
        "Mean of imputed, by sweep",
        "SD of imputed, by sweep",
        "−log(1 − R²), by sweep",
    )
    for axes, title in zip(grid[0], titles, strict=False):
        axes.set_title(title, fontsize="medium")
    grid[0, 0].legend(fontsize="x-small")
    return figure


def plot_tipping(
    table: pd.DataFrame, points: pd.Series, null: float, column: str, term: str
) -> Figure:
    figure = new_figure(7, 4.2)
    axes = figure.subplots()
    axes.fill_between(table["shift"], table["lower"], table["upper"], alpha=0.2, linewidth=0)
    axes.plot(table["shift"], table["estimate"], "o-", markersize=4)
    axes.axhline(null, color="0.4", linewidth=0.8)
    for shift in points:
        axes.axvline(shift, color="C3", linestyle="--", label=f"Tipping point, {shift:.3g}")
    axes.set(
        xlabel=f"Shift of the imputed {plain(column)} (0 is missing at random)",
        ylabel=f"{plain(term)}, with its 95% interval",
    )
    if len(points):
        axes.legend()
    return figure
