"""The chapter's density plots (its Figures 7.2 to 7.5)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from surveyjax.results.plots import new_figure, plain

MOST_COLUMNS = 3
LINE_STYLES = ("-", "--", ":", "-.")
BINS = 256


def plot_densities(
    draws: np.ndarray,
    panels: Sequence[Any],
    curves: Sequence[Any],
    *,
    title: str,
    legend: str,
    most: float = np.inf,
) -> Figure:
    """Densities of `draws` (draw, panel, curve), which may hold NaN and do not exceed `most`."""
    columns = min(len(panels), MOST_COLUMNS) if len(panels) != 4 else 2
    rows = -(-len(panels) // columns)
    figure = new_figure(max(7.5, 1.5 + 3.6 * columns), 1 + 2.6 * rows)
    grid = figure.subplots(rows, columns, squeeze=False).ravel()
    lines = {}
    for axes, panel, values in zip(grid, panels, draws.transpose(1, 2, 0), strict=False):
        for number, (label, series) in enumerate(zip(curves, values, strict=True)):
            style = {"color": f"C{number % 10}", "linestyle": LINE_STYLES[number // 10 % 4]}
            defined = series[np.isfinite(series)]
            if len(defined) < len(series) / 2:
                continue
            if np.ptp(defined) == 0:
                lines[label] = axes.axvline(defined[0], linewidth=1, **style)
            else:
                (lines[label],) = axes.plot(*_density(defined, most), linewidth=1.3, **style)
        axes.set(title=plain(panel), yticks=[])
        axes.set_ylim(bottom=0)
        axes.locator_params(axis="x", nbins=5)
    for axes in grid[len(panels) :]:
        axes.set_visible(False)
    labels = [plain(label) for label in lines]
    figure.legend(lines.values(), labels, title=plain(legend), loc="outside right center")
    figure.suptitle(plain(title))
    return figure


def _density(values: np.ndarray, most: float) -> tuple[np.ndarray, np.ndarray]:
    """A histogram smoothed at Silverman's bandwidth, and reflected at an upper bound."""
    from scipy.ndimage import gaussian_filter1d

    low, first, third, high = np.quantile(values, [0.002, 0.25, 0.75, 0.998])
    bandwidth = 0.8 * (third - first) * len(values) ** -0.2
    counts, edges = np.histogram(
        values, BINS, (low - 3 * bandwidth, min(high + 3 * bandwidth, most))
    )
    width = edges[1] - edges[0]
    smooth = gaussian_filter1d(counts / (len(values) * width), bandwidth / width, mode="reflect")
    return edges[:-1] + width / 2, smooth
