"""The three figures of Smith and Tonetti (2014). Import this module lazily."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from surveyjax.results.plots import plain

PANELS = {
    "Mean": ["mean"],
    "Standard deviation": ["sd"],
    "10th, 50th and 90th percentiles": ["p10", "p50", "p90"],
}


def draw_inequality(figure: Any, table: pd.DataFrame, outcome: str) -> None:
    """Lines over a numeric group such as the year, and points with bars over any other."""
    if table.index.nlevels == 1:
        table = pd.concat({"all households": table})
    by = table.index.names[0]
    for axes, (title, statistics) in zip(figure.subplots(1, 3), PANELS.items(), strict=True):
        for statistic in statistics:
            rows = table.xs(statistic, level="statistic")
            ordered = pd.api.types.is_numeric_dtype(rows.index) and len(rows) > 2
            places = rows.index.to_numpy(float) if ordered else np.arange(len(rows))
            band = axes.fill_between if ordered else axes.vlines
            band(places, rows["lower"], rows["upper"], color="C0", alpha=0.3, label="95% interval")
            axes.plot(places, rows["estimate"], "C0-" if ordered else "C0o", label="Full posterior")
            axes.plot(places, rows["point"], "C1--" if ordered else "C1x", label="Point estimates")
        if ordered:
            axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        else:
            axes.set_xticks(places, map(plain, rows.index), rotation=30 * (len(rows) > 4))
            axes.set_xlim(-0.5, len(rows) - 0.5)
        axes.set(title=title, xlabel=plain(by or ""))
    figure.axes[0].set_ylabel(plain(outcome))
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
