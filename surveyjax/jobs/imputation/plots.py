"""The figures of Smith and Tonetti (2014), and of the checks. Import this module lazily."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import MaxNLocator

from surveyjax.data.two_surveys import Pair
from surveyjax.jobs.imputation.group_models import Fitted, models_of
from surveyjax.jobs.imputation.inputs import Origin
from surveyjax.jobs.imputation.predictive import replicated_residuals
from surveyjax.jobs.imputation.prior_checks import width
from surveyjax.results.plots import draw_chains, new_figure, plain

REPLICAS, PRIOR_DRAWS, MOST_PANELS = 20, 40_000, 24
PANELS = {
    "Mean": ["mean"],
    "Standard deviation": ["sd"],
    "10th, 50th and 90th percentiles": ["p10", "p50", "p90"],
}


def plot_inequality(
    table: pd.DataFrame, outcome: str, chains: dict[str, np.ndarray] | None
) -> Figure:
    """The table's figures, above any chains."""
    figure = new_figure(12, 4 if chains is None else 10.5)
    if chains is None:
        _draw_inequality(figure, table, outcome)
    else:
        top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=[4, 6.5]).flat
        _draw_inequality(top, table, outcome)
        draw_chains(bottom, chains)
    return figure


def _draw_inequality(figure: Figure | SubFigure, table: pd.DataFrame, outcome: str) -> None:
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
            axes.set_xticks(places, map(plain, rows.index), rotation=30 if len(rows) > 4 else 0)
            axes.set_xlim(-0.5, len(rows) - 0.5)
        axes.set(title=title, xlabel=plain(by or ""))
    figure.axes[0].set_ylabel(plain(outcome))
    _legend(figure)


def plot_proxies(fitted: Fitted, origin: Origin) -> Figure:
    """Each proxy's residuals among replicated surveys', on a log scale to show the tails."""
    series: dict[tuple[str, str], list[np.ndarray]] = {}
    models = models_of(fitted)
    for model, own in zip(models, origin.each, strict=True):
        for (survey, proxy), residuals, _ in replicated_residuals(model.fitted, own, REPLICAS, 0):
            series.setdefault((survey, model.named(proxy)), []).append(residuals)
    proxies = [model.named(proxy) for model in models for proxy in origin.naming.proxies]
    figure = new_figure(10, 0.7 + 3 * len(proxies))
    grid = figure.subplots(len(proxies), 2, squeeze=False)
    for (survey, proxy), (observed, *replicas) in series.items():
        axes = grid[proxies.index(proxy), Pair._fields.index(survey)]
        edges = np.histogram_bin_edges(observed, 40)
        for values in replicas:
            axes.stairs(
                np.histogram(values, edges)[0], edges, color="C0", alpha=0.25, label="Replicated"
            )
        axes.stairs(np.histogram(observed, edges)[0], edges, color="k", label="Observed")
        axes.set(yscale="log", title=survey.capitalize(), ylabel="Rows")
        axes.set_xlabel(f"Residual of {plain(proxy)}")
    _legend(figure)
    return figure


def plot_priors(fitted: Fitted, origin: Origin, posterior: dict[str, np.ndarray]) -> Figure:
    """Each posterior's histogram, and its prior's density over a range around it."""
    prior, names = dict[str, np.ndarray](), list(posterior)[:MOST_PANELS]
    for model, own in zip(models_of(fitted), origin.each, strict=True):
        if any(model.named(name) in names for name in own.naming.names):
            draws_by_name = own.naming.from_prior(PRIOR_DRAWS).items()
            prior |= {model.named(name): draws for name, draws in draws_by_name}
    columns = min(4, len(names))
    rows = -(-len(names) // columns)
    figure = new_figure(3 * columns, 0.6 + 2.3 * rows)
    for place, name in enumerate(names, 1):
        axes, draws = figure.add_subplot(rows, columns, place), posterior[name].ravel()
        axes.hist(draws, 30, density=True, color="C0", label="Posterior")
        span = draws.min() - width(draws), draws.max() + width(draws)
        # Bins no narrower than the prior's draws can fill, which makes a wide prior look flat.
        step = max(np.ptp(span) / 30, width(prior[name]) / 30)
        centres = np.linspace(*span, 60)
        ranks = np.searchsorted(np.sort(prior[name]), [centres - step / 2, centres + step / 2])
        axes.plot(centres, (ranks[1] - ranks[0]) / (PRIOR_DRAWS * step), "C1", label="Prior")
        share = width(draws) / width(prior[name])
        axes.set_title(f"{plain(name)}\n{share:.1%} as wide as its prior", fontsize="medium")
        axes.set_yticks([])
        axes.locator_params(axis="x", nbins=4)
    if len(posterior) > MOST_PANELS:
        figure.suptitle(f"The first {MOST_PANELS} of {len(posterior)}; choose others with terms=")
    _legend(figure)
    return figure


def _legend(figure: Figure | SubFigure) -> None:
    handles, labels = figure.axes[0].get_legend_handles_labels()
    distinct = dict(zip(labels, handles, strict=True))
    figure.legend(distinct.values(), distinct.keys(), loc="outside lower center", ncols=3)
