"""What every Bayesian fit adds: draws, diagnostics and the way to ArviZ."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

import samplers
from samplers.reports import to_arviz
from samplers.result import problems_of
from surveyjax.errors import DataError, sampler_errors_as_data_errors, suggest
from surveyjax.log import Log, Report
from surveyjax.results.base import Result
from surveyjax.results.estimates import share_outside

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DIAGNOSTICS = ("r_hat", "ess_bulk", "ess_tail", "mcse", "efficiency")
DIVERGENCE_REMEDY = (
    'Part of the posterior may be missed. If sampler="auto" diverges too, the data say little '
    "about some parameter: simplify the model, or give it a firmer prior."
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BayesianResult(Result):
    """A posterior. `params` and `bse` are its means and SDs, and intervals are equal-tailed.

    Attributes:
        acceptance_rate: The mean over the chains.
    """

    acceptance_rate: float
    _draws: np.ndarray  # (chain, draw, parameter)
    _diagnostics: np.ndarray  # (parameter, DIAGNOSTICS)

    @property
    def diagnostics(self) -> pd.DataFrame:
        """Each term's `r_hat`, `ess_bulk`, `ess_tail`, `mcse` and `efficiency`."""
        return pd.DataFrame(self._diagnostics, self._names, DIAGNOSTICS, copy=True)

    @property
    def posterior(self) -> pd.DataFrame:
        """The parameters' draws, indexed by chain and draw."""
        chains, draws, width = self._draws.shape
        index = pd.MultiIndex.from_product([range(chains), range(draws)], names=["chain", "draw"])
        return pd.DataFrame(self._draws.reshape(-1, width), index, self._names, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        tail = share_outside(alpha, self._df) / 2
        bounds = np.quantile(self._draws, [tail, 1 - tail], axis=(0, 1))
        return pd.DataFrame(bounds.T, self._names, ["lower", "upper"])

    def table(self, alpha: float = 0.05) -> pd.DataFrame:
        checks = self.diagnostics[["r_hat", "ess_bulk"]]
        return pd.concat([self.params, self.bse.rename("sd"), self.conf_int(alpha), checks], axis=1)

    def to_arviz(self) -> Any:
        """The draws as ArviZ's data.

        Returns:
            One variable, `params`, along the dimension `term`.
        """
        return self._in_arviz()

    def _in_arviz(self, **groups: dict[str, np.ndarray]) -> Any:
        labels = {"coords": {"term": list(self._names)}, "dims": {"params": ["term"]}}
        with sampler_errors_as_data_errors():
            return to_arviz({"posterior": {"params": self._draws.copy()}, **groups}, **labels)

    def plot_chains(self, terms: str | Sequence[str] | None = None) -> "Figure":
        """Autocorrelation, first draws, trace and density by halves, one row for each term.

        Args:
            terms: By default, the three with the fewest effective draws.

        Returns:
            A matplotlib figure.
        """
        from surveyjax.results import plots

        chosen = self._chains_of(terms)
        figure = plots.new_figure(12, 0.4 + 2.1 * len(chosen))
        plots.draw_chains(figure, chosen)
        return figure

    def _chains_of(self, terms: str | Sequence[str] | None) -> dict[str, np.ndarray]:
        if terms is None:
            terms = list(self.diagnostics["ess_bulk"].nsmallest(3).index)
        terms = [terms] if isinstance(terms, str) else terms
        for term in terms:
            if term not in self._names:
                raise DataError(f"There is no parameter {term!r}. {suggest(term, self._names)}")
        return {term: self._draws[..., self._names.index(term)] for term in terms}

    def _exports(self) -> dict[str, pd.DataFrame]:
        return super()._exports() | {"diagnostics": self.diagnostics.rename_axis("term")}


def posterior_fields(
    run: samplers.Run,
    draws: dict[str, np.ndarray],
    *,
    title: str,
    facts: dict[str, str],
    method: str,
    log: Log,
    remedy: str = "Raise max_draws or thin.",
    df: float | None = None,
) -> dict[str, Any]:
    """The fields of a `BayesianResult`, from a run that watched exactly these named draws.

    `df` are those of a design, to whose covariance the draws were stretched.
    """
    found = run.diagnostics
    stacked = np.stack(list(draws.values()), axis=-1)
    chains, kept, _ = stacked.shape
    if causes := [problem.cause for problem in problems_of(run)]:
        remedy = DIVERGENCE_REMEDY if run.divergent.any() else remedy
        log.fail("; ".join(causes), remedy)
    if invalid := run.invalid.sum():
        log.note(f"{invalid:,} proposals had an undefined density and were rejected.")
    for reason in run.abandoned:
        log.note(f"Gave up {reason}. Its draws are not used.")
    if df is not None:
        log.note(f"Intervals are as wide as Student's t makes them, on {df:,g} degrees of freedom.")
    nested = "" if run._diagnose.groups is None else "nested "
    facts = facts | {
        "Sampler": f"{method}; {chains} chains of {run.iterations:,} iterations, {kept:,} kept "
        f"from each; acceptance {run.acceptance_rate.mean():.2f}",
        "Convergence": f"largest {nested}R-hat {found.r_hat.max():.3f}, smallest bulk ESS "
        f"{found.ess_bulk.min():,.0f}, smallest efficiency {found.efficiency.min():.2f}",
    }
    return {
        "acceptance_rate": float(run.acceptance_rate.mean()),
        "_report": Report.of(title, facts, log),
        "_df": df,
        **fields_of_draws(tuple(draws), stacked, found),
    }


def fields_of_draws(
    names: tuple[str, ...], draws: np.ndarray, diagnostics: samplers.Diagnostics
) -> dict[str, Any]:
    """The fields that follow from draws by (chain, draw, term), and from their diagnostics."""
    flat, order = draws.reshape(-1, len(names)), [diagnostics.names.index(name) for name in names]
    return {
        "_names": names,
        "_estimates": flat.mean(axis=0),
        "_covariance": np.atleast_2d(np.cov(flat.T)),
        "_draws": draws,
        "_diagnostics": np.column_stack(
            [getattr(diagnostics, name)[order] for name in DIAGNOSTICS]
        ),
    }
