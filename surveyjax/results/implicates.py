"""One result from a job's fits to each implicate, and whatever is derived from them."""

import functools
import inspect
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from estimators.pooling import Rubin
from surveyjax.data.design import Design
from surveyjax.data.implicates import ImplicateRows, within_implicate
from surveyjax.errors import DataError
from surveyjax.io.codes import Codes
from surveyjax.io.names import listed, plain
from surveyjax.log import Log, Report
from surveyjax.results import footers
from surveyjax.results import implicate_tables as tables
from surveyjax.results.base import Result
from surveyjax.results.grouping import Grouping
from surveyjax.results.implicate_reports import Numbered, for_each, merged_facts, merged_log, noun
from surveyjax.results.pooling import Pooled, note_sizes
from surveyjax.results.protocols import HasPosterior, ImputesOutcome, ImputesOutcomes
from surveyjax.validate import require_count

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# How a fit's members are combined. Results, and tables of estimates with their errors, are pooled
# whatever their names. Any other member is given only if it is the same in every implicate.
BY_ROW = ("imputed", "donor_imputed", "predict", "equivalised_income", "equivalise", "quantiles")
AVERAGED = (
    *("scales", "purchase_probabilities", "subsistence", "reference_income", "error_covariance"),
    *("first_stage", "first_stage_by_group", "overlap", "acceptance_rate"),
    *("deff", "sizes", "rsquared"),
)
CHECKS = (  # which are of one fit, and so are listed for each
    *("diagnostics", "exclusion", "overidentification", "equality", "validate", "check_proxies"),
    *("undefined", "zero_patterns", "minima", "profile", "shifts", "backtest"),
)
OF_ONE_FIT = ("posterior", "to_arviz", "fieller", "compare_models", "sensitivity", "df_resid")
IMPUTED = "imputed"  # in place of a job's argument, for the tables of a multiple imputation


class Unpooled(DataError, AttributeError):
    """A member of each implicate's fit that Rubin's rules do not combine."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PooledImplicates(Pooled):
    """A job's fits to each implicate, pooled by Rubin's rules as R's mitools does.

    It also has the members of the job's own result. Estimates and tables of them are pooled,
    values by row line up with the rows given, and checks are listed by implicate. A member that
    cannot be combined raises `DataError`. `nobs` and `dropped` count the rows of one implicate.

    Attributes:
        fits: The fit to each implicate.
    """

    fits: tuple[Result, ...]
    _rows: dict[str, ImplicateRows]  # by the job's argument that held implicates

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "fits" or name not in dir(self.fits[0]):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        if name in OF_ONE_FIT or name.startswith("plot_"):
            raise _unpooled(name)
        if not inspect.isfunction(method := getattr(type(self.fits[0]), name, None)):
            return self._combined(name, self._each_fit(lambda fit: getattr(fit, name)), {})

        @functools.wraps(getattr(self.fits[0], name))
        def pooled(*positional: Any, **keywords: Any) -> Any:
            call = inspect.signature(method).bind(None, *positional, **keywords)
            given = dict(list(call.arguments.items())[1:])
            if given.get("design") and given.get("data") is None:  # else the method refuses it
                given["design"] = self._within(given["design"])
            values = self._each_fit(lambda fit: method(fit, **given))
            return self._combined(name, values, given)

        return pooled

    def __dir__(self) -> list[str]:
        shared = (name for name in dir(self.fits[0]) if not name.startswith(("_", "plot_")))
        return sorted({*super().__dir__(), *shared} - set(OF_ONE_FIT))

    def table(self, alpha: float = 0.05) -> pd.DataFrame:
        """The summary's main table, as numbers.

        Args:
            alpha: Intervals are at level 1 − `alpha`.

        Returns:
            A row for each term, with `estimate`, `se`, `lower`, `upper`, `p` if the job tests its
            terms, the degrees of freedom `df` and the fraction of missing information `fmi`.
        """
        untested = [] if "p" in self.fits[0].table() else ["p"]
        return super().table(alpha).drop(columns=["mcse", *untested])

    def plot(self, kind: str = "estimates", **options: Any) -> "Figure":
        """The pooled estimates with their 95% intervals.

        Args:
            kind: `"estimates"`. The job's other figures are those of one of the `fits`.
            options: None apply.

        Returns:
            A matplotlib figure.
        """
        if kind != "estimates" or options:
            raise DataError(
                "Of implicates, plot() draws the pooled estimates, and takes no options. Other "
                "figures are those of one fit, as in result.fits[0].plot(...)."
            )
        if "by_group" in dir(self):  # its figure needs nothing but the estimates
            fields = ("_estimates", "_covariance", "_df", "_report")
            return replace(self.fits[0], **{name: getattr(self, name) for name in fields}).plot()
        if isinstance(self.fits[0], ImputesOutcomes):  # whose params only show how the chains mixed
            from surveyjax.results.plots import plot_coefficients

            (means,) = self._tables(0.05).values()
            return plot_coefficients({"": means}, f"{self._report.title}: means, in levels")
        return super().plot()

    @property
    def _implicates(self) -> tuple[Hashable, ...]:
        return labels_of(self._rows)

    @property
    def _label(self) -> str | None:
        return self.fits[0]._label

    @property
    def _plotted_terms(self) -> tuple[str, ...]:
        return self.fits[0]._plotted_terms

    @property
    def _controls(self) -> tuple[str, ...]:
        return self.fits[0]._controls

    @property
    def _is_regression(self) -> bool:
        return self.fits[0]._is_regression

    @property
    def _why_no_table(self) -> str | None:
        return self.fits[0]._why_no_table

    def _footer(self) -> footers.Footer:
        return footers.over_implicates([fit._footer() for fit in self.fits])

    def _grouping(self) -> Grouping | None:
        each = [own for fit in self.fits if (own := fit._grouping()) is not None]
        if not each:
            return None
        pooled = {
            key: footers.over_implicates([own.footers[key] for own in each])
            for key in each[0].footers
        }
        return Grouping(each[0].layout, pooled)

    def _df_of(self, part: Rubin) -> np.ndarray:
        return part.mitools_df(self._complete_df)

    def _each_fit(self, function: Callable[[Any], Any]) -> list[Any]:
        return for_each(self._implicates, lambda number: function(self.fits[number]))

    def _rows_of(self, member: str) -> ImplicateRows | None:
        """The implicates of the survey whose rows a member has, if that one came as such."""
        sides = ["donor"] if member.startswith("donor") else ["recipient", "data"]
        return next((self._rows[side] for side in sides if side in self._rows), None)

    def _within(self, argument: Any) -> Design | None:
        """A later analysis' design, which may repeat the fit's implicates but not name others."""
        design, rows = Design.of(argument, None, None), self._rows_of("")
        if design.implicate is None and design.id is None:
            return design
        if rows is None or not _declares(design, rows):
            raise DataError(
                "The implicates are those of the fit. Leave implicate and id out of this design."
            )
        return within_implicate(design)

    def _combined(self, name: str, values: list[Any], given: dict[str, Any]) -> Any:
        first, labels = values[0], self._implicates
        if isinstance(first, Result):
            own = {reason for fit in self.fits for reason, _ in fit._report.dropped}
            lost = {reason: rows for reason, rows in self._report.dropped if reason not in own}
            return pool_fits(values, self._rows, Log(lost))
        if name in BY_ROW:
            rows = None if given.get("data") is not None else self._rows_of(name)
            return tables.by_row(values, labels, rows, given.get("alpha", 0.05), name == "predict")
        if name in CHECKS:
            return tables.listed_by_implicate(values, labels)
        if name in AVERAGED:
            return tables.averaged(values, labels)
        if tables.has_errors(first):
            is_share = "purchase_probabilities" in (name, given.get("of"))
            alpha = given.get("alpha", 0.05)
            return tables.pool_tables(values, labels, alpha, self._complete_df, is_share)
        if all(tables.is_same(first, value) for value in values[1:]):
            return first
        raise _unpooled(name)

    def _tables(self, alpha: float) -> dict[str, pd.DataFrame]:
        caption = (
            f"Pooled estimates with {100 * (1 - alpha):g}% intervals, and the fraction of missing "
            "information (fmi)"
        )
        if isinstance(self.fits[0], ImputesOutcomes):
            means = self._each_fit(lambda fit: fit._means(alpha))
            pooled = pd.DataFrame(tables.pool_tables(means, self._implicates, alpha))
            return {caption.replace("estimates", "means, in levels,"): pooled.round({"fmi": 4})}
        if "by_group" in dir(self):
            table = pd.DataFrame(self.by_group(alpha)).round({"fmi": 4})
            return {caption: table, "Sizes": self.sizes}
        scales = {"Scales": self.scales} if "scales" in dir(self) else {}
        return scales | {caption: self.table(alpha).round({"fmi": 4})}

    def _exports(self) -> dict[str, pd.DataFrame]:
        exports, each = super()._exports(), self._each_fit(lambda fit: fit._exports())
        exports["pooling"] = exports.pop("variances")  # an income process has variances of its own
        for name in each[0]:
            if name not in exports and all(name in own for own in each):
                try:
                    is_draws = name == "draws"
                    values = [own[name] for own in each]
                    exports[name] = self.draws() if is_draws else self._combined(name, values, {})
                except Unpooled:
                    continue
        return exports


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PooledImputation(PooledImplicates):
    """The imputations of an outcome in each implicate, pooled."""

    fits: tuple[Any, ...]

    @property
    def outcome(self) -> str:
        """The outcome's term, such as `"log(ndur)"`."""
        return self.fits[0].outcome

    def draws(self, m: int = 20, **options: Any) -> pd.DataFrame:
        """Posterior draws of every recipient's outcome.

        Args:
            m: How many draws. A larger `m` extends a smaller one.
            options: Any others that the job's own `draws` takes.

        Returns:
            The columns `draw_1` to `draw_m`. A recipient's rows are drawn from their own
            implicate's fit; if only the donor had implicates, the columns take those in turn.
        """
        m, rows = require_count("m", m, 1), self._rows_of("draws")
        count = m if rows else -(-m // self.m)
        each = self._each_fit(lambda fit: fit.draws(count, **options))
        if rows:
            return tables.with_notes(rows.joined(each), each, self._implicates)
        columns = {
            f"{stem}{k + 1}": each[k % self.m][f"{stem}{k // self.m + 1}"].array
            for stem in each[0].columns[::count].str.removesuffix("1")
            for k in range(m)
        }
        return tables.with_notes(pd.DataFrame(columns, each[0].index), each, self._implicates)

    def _source_table(self) -> tuple[pd.DataFrame, dict[str, Codes]]:
        return self.fits[0]._source_table()

    def _imputations(self) -> tuple[Sequence[ImputesOutcome], np.ndarray | None]:
        rows = self._rows_of("draws")
        return self.fits, rows.matches if rows else None


def labels_of(rows: dict[str, ImplicateRows]) -> tuple[Hashable, ...]:
    """The implicates' own labels, or their places if two surveys label them differently."""
    first, *others = (each.labels for each in rows.values())
    if IMPUTED in rows:
        return Numbered("imputation", first)
    return first if all(own == first for own in others) else tuple(range(1, len(first) + 1))


def pool_fits(fits: Sequence[Result], rows: dict[str, ImplicateRows], log: Log) -> PooledImplicates:
    """The pooled result. `log` has what was said in taking the implicates apart."""
    labels, reports = labels_of(rows), [fit._report for fit in fits]
    terms = [pd.Index(fit._names) for fit in fits]
    orders = tables.places_in_each(terms, labels, "term")
    pairs = list(zip(fits, orders, strict=True))
    estimates = np.array([fit._estimates[order] for fit, order in pairs])
    covariances = np.array([fit._covariance[np.ix_(order, order)] for fit, order in pairs])
    each_df = [
        np.broadcast_to(np.inf if fit._df is None else fit._df, len(order))[order]
        for fit, order in pairs
    ]
    df, rubin = np.min(each_df, axis=0), Rubin.of(estimates, covariances)
    log = merged_log(reports, labels, log)
    note_sizes(sizes := {fit.nobs for fit in fits}, log)
    if isinstance(fits[0], HasPosterior):
        log.note(
            "The posteriors are pooled by their means and covariances, so the intervals are "
            "symmetric. For a skewed term, see those of the single fits too."
        )
    least = float(df.min())
    facts = merged_facts(reports, labels) | {
        "Implicates" if side == "data" else f"{side.capitalize()}'s implicates": own.describe()
        for side, own in rows.items()
        if side != IMPUTED
    }
    complete = "infinite" if np.isinf(least) else f"{least:,.0f}"
    facts["Pooling"] = f"Rubin's rules; complete-data degrees of freedom {complete}"
    kind = PooledImputation if isinstance(fits[0], ImputesOutcome) else PooledImplicates
    return kind(
        nobs=min(sizes),
        m=len(fits),
        fits=tuple(fits),
        _rows=rows,
        _names=fits[0]._names,
        _estimates=rubin.estimate,
        _covariance=rubin.total,
        _df=rubin.mitools_df(df),
        _report=Report.of(f"{reports[0].title}, over {len(fits)} {noun(labels)}s", facts, log),
        _each=estimates,
        _variances=np.diagonal(covariances, axis1=1, axis2=2).copy(),
        _rubin=rubin,
        _complete_df=least,
        _is_joint=True,
    )


def _declares(design: Design, rows: ImplicateRows) -> bool:
    is_same_id = design.id is None or list(map(plain, listed(design.id))) == list(
        map(plain, rows.id)
    )
    own = True if rows.implicate is None else rows.implicate
    return is_same_id and (design.implicate is None or plain(design.implicate) == plain(own))


def _unpooled(name: str) -> Unpooled:
    return Unpooled(
        f"{name} is not pooled over implicates. Each one's fit has its own, as in "
        f"result.fits[0].{name}, and sj.pool combines any estimates that have variances."
    )
