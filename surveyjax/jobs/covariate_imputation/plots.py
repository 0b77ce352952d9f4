"""Figures of an imputation from covariates."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from surveyjax.jobs.covariate_imputation.pairing import FittedPair
from surveyjax.log import Silent
from surveyjax.results.plots import new_figure, plain

MOST_SHIFTS = 12
DRAWN_VALUES = 100_000


def plot_fit(
    fitted: FittedPair, outcome: int, kind: str, areas: pd.DataFrame | None, label: str
) -> Figure:
    """One `kind` of panel, or all. The table of `areas` holds the figure that is so labelled."""
    top = [own for own in ("distribution", "shifts") if kind in (own, "all")]
    mosaic = [row for row in (top, ["areas"] * max(len(top), 1) * (areas is not None)) if row]
    figure = new_figure(11 if kind == "all" else 8, 3.9 * len(mosaic))
    panels = figure.subplot_mosaic(mosaic)  # type: ignore[arg-type]
    if "distribution" in panels:
        _draw_distribution(panels["distribution"], fitted, outcome)
    if "shifts" in panels:
        _draw_shifts(panels["shifts"], fitted.training.covariates.shifts)
    if areas is not None:
        _draw_areas(panels["areas"], areas, label)
    return figure


def _draw_distribution(axes: Axes, fitted: FittedPair, outcome: int) -> None:
    training, form = fitted.training, fitted.training.forms[outcome]
    numbers = np.arange(min(-(-DRAWN_VALUES // fitted.predictor.rows), 100))
    weights = np.tile(fitted.recipient.reopen(Silent()).weights(), len(numbers))
    series = {
        "Donor, observed": (training.values[outcome], training.weights),
        "Recipient, imputed": (
            fitted.predictor.simulate(outcome, numbers, numbers).ravel(),
            weights,
        ),
    }
    ends = np.quantile(np.concatenate([values for values, _ in series.values()]), [0.002, 0.998])
    for place, (name, (values, own)) in enumerate(series.items()):
        if form.is_discrete:
            shares = np.bincount(values.astype(int), own, len(form.codes)) / own.sum()
            axes.bar(np.arange(len(shares)) + 0.4 * place - 0.2, shares, 0.4, label=name)
            axes.set_xticks(range(len(shares)), map(plain, form.categories))
        elif form.kind == "amount":
            levels = np.linspace(0.005, 0.995, 199)
            axes.plot(
                np.quantile(values, levels, weights=own, method="inverted_cdf"), levels, label=name
            )
            axes.set_xscale("symlog", linthresh=10 ** np.floor(max(form.centres) / np.log(10)))
        else:
            axes.hist(
                values,
                40,
                range=tuple(ends),
                density=True,
                weights=own,
                histtype="step",
                label=name,
            )
    height = "Share" if form.is_discrete else "Share below" if form.kind == "amount" else "Density"
    axes.set(xlabel=plain(form.name), ylabel=height, title="The outcome in both surveys")
    axes.legend(fontsize="small")


def _draw_shifts(axes: Axes, shifts: pd.DataFrame) -> None:
    shown = shifts["difference"].iloc[:MOST_SHIFTS]
    axes.barh(range(len(shown)), shown, color="0.5")
    axes.set_yticks(range(len(shown)), map(plain, shown.index))
    axes.axvline(0, color="0.2", linewidth=0.8)
    reach = max(1.1 * shown.abs().max(), 0.25)
    axes.set(xlim=(-reach, reach), ylim=(len(shown) - 0.5, -0.5))
    axes.set(xlabel="Recipient less donor, in SDs", title="Covariates that differ most")


def _draw_areas(axes: Axes, areas: pd.DataFrame, label: str) -> None:
    areas, ranks = areas.sort_values("estimate"), np.arange(1, len(areas) + 1)
    size = 4 if len(areas) <= 100 else 1.5
    axes.vlines(ranks, areas["lower"], areas["upper"], color="C0", alpha=0.4, linewidth=size / 3)
    axes.plot(
        ranks, areas["direct"], "x", color="C1", markersize=size, label="Direct, from the donor"
    )
    axes.plot(
        ranks, areas["estimate"], "o", color="C0", markersize=size, label="Model, with 95% interval"
    )
    if len(areas) <= 40:
        axes.set_xticks(ranks, map(plain, areas.index), rotation=90, fontsize="small")
    axes.set(xlabel="Areas, in order of the estimate", ylabel=plain(label), title="Each area")
    axes.legend(fontsize="small")
