"""Plots of a fitted income process, and of the life-cycle economy. Import this module lazily."""

from collections.abc import Sequence

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import MaxNLocator

from surveyjax.results.plots import new_figure, plain

WORDS = {
    "y": "income",
    "dy": "income growth",
    "qy": "quasidifferences",
    "dc": "consumption growth",
}
SHOCKS = {"phi": "φ: persistent shocks", "psi": "ψ: transitory shocks"}
MOST_LABELLED = 8
BY_AGE = {
    "means": ("Means", ["income", "consumption", "wealth"]),
    "pass_through": ("Pass-through", ["phi", "psi"]),
}


def plot_fit(
    shares: pd.DataFrame, frames: dict[str, pd.DataFrame], rows: Sequence[str], title: str
) -> Figure:
    """Any `shares` of shocks that reach consumption; then panels for each group and of `rows`."""
    fitted = frames["fitted"]
    groups = list(fitted["group"].unique()) if "group" in fitted else [None]
    panels = [(group, row) for group in groups for row in rows]
    count = len(panels) + (not shares.empty)
    figure = new_figure(12 if panels and "dc" in set(fitted["series_b"]) else 9, 0.4 + 2.9 * count)
    strips = list(figure.subfigures(count, squeeze=False)[:, 0])
    if not shares.empty:
        _pass_through(strips.pop(0), shares)
    for strip, (group, row) in zip(strips, panels, strict=True):
        if group is None:
            ROWS[row](strip, frames)
        else:
            ROWS[row](strip, {name: x[x["group"] == group] for name, x in frames.items()})
            strip.supylabel(plain(group))
    figure.suptitle(plain(title))
    return figure


def plot_economy(by_age: pd.DataFrame, kinds: Sequence[str]) -> Figure:
    """A panel for each of `kinds`, by age."""
    figure = new_figure(4.5 * len(kinds), 3.4)
    for axes, kind in zip(figure.subplots(1, len(kinds), squeeze=False)[0], kinds, strict=True):
        title, names = BY_AGE[kind]
        by_age[names].dropna().plot(ax=axes, title=title, ylim=(0, None))
    return figure


def _pass_through(strip: SubFigure, shares: pd.DataFrame) -> None:
    """Groups lie along the axis, with a colour for each period. Without groups, periods do."""
    along, coloured = ("group", "period") if shares["group"].any() else ("period", "group")
    for axes, (name, own) in zip(
        strip.subplots(1, 2, sharey=True), shares.groupby("name"), strict=True
    ):
        places, series = pd.Index(own[along].unique()), own.groupby(coloured, sort=False)
        for number, (label, rows) in enumerate(series):
            x = places.get_indexer(rows[along]) + 0.5 * ((number + 0.5) / len(series) - 0.5)
            axes.vlines(x, rows["lower"], rows["upper"], color=f"C{number}")
            axes.plot(x, rows["estimate"], "o", color=f"C{number}", label=plain(label))
            if len(series) == 1 and len(own) <= MOST_LABELLED:
                for point in zip(x, rows["estimate"], strict=True):
                    axes.annotate(f"{point[1]:.2f}", point, (7, -3), textcoords="offset points")
        for level in (0, 1):  # full insurance, and none
            axes.axhline(level, color="0.6", linewidth=0.8, linestyle=":")
        axes.set_xticks(range(len(places)), map(plain, places), rotation=45 * (len(places) > 6))
        axes.set(xlim=(-0.5, len(places) - 0.5))
        axes.tick_params(bottom=False, labelleft=True)
        axes.set_title(f"{SHOCKS[name]}, 95% interval", fontsize="medium")
        if len(series) > 1:
            axes.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    strip.axes[0].set_ylabel("Share that reaches consumption")


def _autocovariances(strip: SubFigure, frames: dict[str, pd.DataFrame]) -> None:
    moments = frames["fitted"].assign(lag=lambda table: table["year_b"] - table["year_a"])
    blocks = list(moments.groupby(["series_a", "series_b"], sort=False))
    *by_lag, by_year = strip.subplots(1, len(blocks) + 1)
    for colour, (axes, ((one, other), block)) in enumerate(zip(by_lag, blocks, strict=True)):
        axes.plot(block["lag"], block["moment"], ".", color="0.75", markersize=3, label="Each year")
        _compare(axes, block.groupby("lag")[["moment", "fitted"]].mean(), f"C{colour}")
        name = WORDS[one] if one == other else f"{WORDS[one]} with\n{WORDS[other]}"
        _label(
            axes, f"Covariance of {name}", "Years apart" if one == other else "Years after income"
        )
        if one == other:
            variances = block[block["lag"] == 0].set_index("year_a")
            _compare(by_year, variances, f"C{colour}")
    by_lag[0].legend(fontsize="small")
    _label(by_year, "Variance by year", "Year")


def _compare(axes: Axes, table: pd.DataFrame, colour: str) -> None:
    axes.plot(table.index, table["moment"], "o", color=colour, markersize=4, label="Observed")
    axes.plot(table.index, table["fitted"], "-", color=colour, label="Fitted")


def _variances(strip: SubFigure, frames: dict[str, pd.DataFrame]) -> None:
    shocks = list(frames["variances"].groupby("variance", sort=False))
    for axes, (name, rows) in zip(strip.subplots(1, len(shocks)), shocks, strict=True):
        axes.fill_between(rows["year"], rows["lower"].clip(0), rows["upper"], alpha=0.25)
        axes.plot(rows["year"], rows["estimate"], "o-", markersize=3)
        axes.set_ylim(0, 1.1 * rows[["estimate", "upper"]].max(axis=None) or 1)
        _label(axes, f"{name}, 95% interval", "Year")


def _profile(strip: SubFigure, frames: dict[str, pd.DataFrame]) -> None:
    axes, profile, minima = strip.subplots(), frames["profile"], frames["minima"]
    axes.plot(profile["rho"], profile["objective"], ".-", markersize=3)
    axes.plot(minima["rho"], minima["objective"], "C3o", label="Minima")
    axes.set(xlabel="rho", yscale="log")
    axes.set_title("The objective over the grid", fontsize="medium")
    axes.legend(fontsize="small")


def _label(axes: Axes, title: str, across: str) -> None:
    axes.set_title(title, fontsize="medium")
    axes.set_xlabel(across)
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))


ROWS = {"autocovariances": _autocovariances, "variances": _variances, "profile": _profile}
