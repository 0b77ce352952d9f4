"""What a case found, and whether two devices found the same."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

MOST_ERRORS = 5.0
# Without random error, two answers may differ by this share of a standard error: a search's slack.
SLACK = 1e-3


class Answer(NamedTuple):
    """`figures` has, by name, a `value`, its Monte Carlo `error`, and the `draws` behind that."""

    figures: pd.DataFrame
    converged: bool = True
    ess: float | None = None


def figures(values: pd.Series, errors: Any, draws: Any = np.inf) -> pd.DataFrame:
    return pd.DataFrame({"value": values, "error": errors, "draws": draws})


def of_chains(draws: np.ndarray, names: Sequence[str], converged: bool) -> Answer:
    """The posterior means and variances, from draws that are (chain, draw, parameter)."""
    import samplers

    terms = np.concatenate([draws, (draws - draws.mean(axis=(0, 1))) ** 2], axis=-1)
    found = samplers.diagnose(terms)
    values = pd.Series(terms.mean(axis=(0, 1)), [*names, *(f"var({name})" for name in names)])
    ess = float(found.ess_bulk[: len(names)].min())
    return Answer(figures(values, found.mcse, found.ess_bulk), converged, ess)


def of_posterior(fit: Any) -> Answer:
    draws = fit.posterior
    by_chain = draws.to_numpy().reshape(*draws.index.levshape, -1)
    return of_chains(by_chain, list(draws.columns), fit.converged)


def of_estimates(fit: Any, replications: int = 0) -> Answer:
    """The estimates and their standard errors, which may come from a bootstrap."""
    slack = SLACK * fit.bse / MOST_ERRORS
    noise = fit.bse / np.sqrt(2 * replications) if replications else slack
    errors = figures(fit.bse, noise, replications or np.inf).rename("se({})".format)
    return Answer(pd.concat([figures(fit.params, slack), errors]), fit.converged)


def of_imputations(fit: Any) -> Answer:
    """The variance between imputations is at most the whole variance."""
    return Answer(figures(fit.params, fit.bse / np.sqrt(fit.m), fit.m), fit.converged)


def of_intervals(table: pd.DataFrame) -> Answer:
    """A table made from one fit's draws, with the same seed."""
    slack = SLACK * (table["upper"] - table["lower"]) / 4 / MOST_ERRORS
    columns = {name: figures(table[name], slack) for name in ("estimate", "lower", "upper")}
    return Answer(pd.concat(columns))


def distance(found: Answer, reference: Answer) -> tuple[float, str]:
    """The largest gap in Monte Carlo errors, and where. A figure lacking in either is far off.

    Errors from few draws are themselves uncertain, so each gap is the normal score of its t.
    """
    ours, theirs = found.figures, reference.figures.reindex(found.figures.index)
    gaps = (ours["value"] - theirs["value"]).abs()
    errors = np.hypot(ours["error"], theirs["error"]).where(np.isfinite, 0.0)
    ratios = gaps / (errors + 1e-9 * theirs["value"].abs() + 1e-12)
    freedom = np.fmax(np.fmin(ours["draws"], theirs["draws"]) - 1, 2)
    scores = pd.Series(-special.ndtri(special.stdtr(freedom, -ratios)), ours.index).fillna(np.inf)
    return abs(float(scores.max())), str(scores.idxmax())
