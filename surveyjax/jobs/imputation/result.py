"""What `impute` returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, get_args

import numpy as np
import pandas as pd

from estimators.design import df_unless_plain
from estimators.inequality import STATISTICS
from estimators.inequality_draws import OutcomeScale
from surveyjax.data.design import DesignArgument, DesignColumn
from surveyjax.data.formulas import Formulas, Nonpositive
from surveyjax.data.groups import By, group_columns
from surveyjax.data.placing import on_all_rows
from surveyjax.data.survey import KeptSurvey, Survey
from surveyjax.errors import DataError
from surveyjax.io.write.summary import noted, noted_data
from surveyjax.jobs.imputation.direct_effect import slope_by_direct_effect
from surveyjax.jobs.imputation.donor_check import DonorCheck
from surveyjax.jobs.imputation.fitting import ImputationParts
from surveyjax.jobs.imputation.group_models import (
    Fitted,
    GroupModel,
    models_of,
    require_whole_households,
)
from surveyjax.jobs.imputation.inequality import ImputedRecipient
from surveyjax.jobs.imputation.inputs import Origin
from surveyjax.jobs.imputation.inversion import invert_proxies
from surveyjax.jobs.imputation.model_checks import by_model
from surveyjax.jobs.imputation.predictive import check_proxies
from surveyjax.jobs.imputation.regression import regress_imputed
from surveyjax.jobs.imputation.validation import USUAL, validate
from surveyjax.log import Log
from surveyjax.results import footers
from surveyjax.results.base import Regression
from surveyjax.results.bayesian import BayesianResult
from surveyjax.results.grouping import Grouping
from surveyjax.results.inequality_options import (
    Against,
    InequalityOptions,
    InferenceTarget,
    Lines,
    Names,
    RelativeLines,
)
from surveyjax.results.inequality_table import InequalityTable
from surveyjax.validate import require_choice, require_count

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ImputationPlot = Literal["all", "inequality", "chains", "proxies", "priors"]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Imputation(BayesianResult):
    """The posterior of the model's parameters, and of the outcome in each household.

    Imputed values are in the units of the outcome term: logs for `log(ndur)`. Tables of them are
    on the survey's own index, and empty in rows that were dropped. Whatever is derived from the fit
    repeats its warnings, and any failure to converge. With `by`, the names of parameters and the
    rows of `gap` and `exclusion` begin with their group, as in `1980:sd:donor`.

    Attributes:
        outcome: The outcome's term, such as `"log(ndur)"`.
        overlap: The share of recipients within the donor's range on every control and proxy.
    """

    outcome: str
    _logarithm: str | None
    _fitted: Fitted
    _recipient: KeptSurvey
    _donor_imputed: pd.DataFrame
    _first_stage: dict[str, float]
    _gap: pd.DataFrame
    _exclusion: pd.DataFrame
    overlap: float
    _origin: Origin | None = None

    @classmethod
    def _of(cls, parts: ImputationParts) -> "Imputation":
        return cls(
            **parts.posterior,
            nobs=int(parts.recipient.kept.sum()),
            outcome=parts.origin.naming.measures[0],
            overlap=parts.findings.overlap,
            _logarithm=parts.logarithm,
            _fitted=parts.fitted,
            _recipient=parts.recipient,
            _donor_imputed=parts.donor_imputed,
            _first_stage=parts.findings.first_stage,
            _gap=parts.findings.gap,
            _exclusion=parts.findings.exclusion,
            _origin=parts.origin,
        )

    @property
    def imputed(self) -> pd.DataFrame:
        """The posterior of each recipient's outcome.

        Returns:
            Its `mean` and `sd`. The means alone understate inequality.
        """
        outcome = self._fitted.recipient
        return self._on_index(np.column_stack([outcome.mean, outcome.sd]), ["mean", "sd"])

    @property
    def donor_imputed(self) -> pd.DataFrame:
        """The posterior of each donor's true outcome.

        Returns:
            Its `mean` and `sd`, which are the measured outcome and 0 unless that has error.
        """
        return self._with_caveats(self._donor_imputed.copy())

    @property
    def first_stage(self) -> pd.Series:
        """How strong the proxies are in the donor.

        Returns:
            Their partial `r_squared` and robust `f`; with `by`, the average and the weakest.
        """
        return pd.Series(self._first_stage)

    @property
    def gap(self) -> pd.DataFrame:
        """How far the recipient's mean proxy exceeds that of donors with the same controls.

        Returns:
            By proxy, the `gap` and its `se`.
        """
        return self._gap.copy()

    @property
    def exclusion(self) -> pd.DataFrame:
        """The tests of the exclusion restriction that these data allow.

        Returns:
            By test, `chi2`, `df` and `p`. There may be no rows.
        """
        return self._exclusion.copy()

    def draws(self, m: int = 20) -> pd.DataFrame:
        """Posterior draws of every recipient's outcome.

        Args:
            m: How many draws. A larger `m` extends a smaller one.

        Returns:
            The columns `draw_1` to `draw_m`.
        """
        m = require_count("m", m, 1)
        values, _ = self._fitted.recipient.draw(range(m))
        return self._on_index(values.T, [f"draw_{number + 1}" for number in range(m)])

    def regress(
        self,
        formula: Formulas,
        *,
        design: DesignArgument = None,
        weights: DesignColumn = None,
        cluster: DesignColumn = None,
        nonpositive: Nonpositive | None = None,
    ) -> Regression:
        """A regression with the imputed outcome, with errors stacked over both surveys.

        Args:
            formula: What the outcome is regressed on: `"x + z"`, or `"log(ndur) ~ x + z"`.
                `"y ~ log(ndur) + z"` has the outcome as a regressor instead, which is valid only
                if y was among `regressors`.
            design: The recipient's `Design`; by default the fit's, and False for none.
            weights: A column of weights; by default the fit's, and False for none.
            cluster: A column of clusters; by default the fit's, and False for none.
            nonpositive: `"error"` or `"drop"`, for rows where a logarithm is undefined; by default
                as in the fit.

        Returns:
            A `Regression`, whose coefficients are their averages over all posterior draws.
        """
        return regress_imputed(
            self._fitted,
            self._analyse(weights, cluster, Log.after(self._report), design),
            formula,
            outcome=self.outcome,
            regressors=self._origin.regressors if self._origin else (),
            nonpositive=nonpositive or self._recipient.nonpositive,
            footer=self._footer(),
            controls=self._origin.naming.controls if self._origin else (),
        )

    def inequality(
        self,
        by: By = None,
        *,
        against: Against = None,
        statistics: Names = None,
        line: Lines = None,
        relative_line: RelativeLines = None,
        line_by: By = None,
        persons: str | None = None,
        counted: str | None = None,
        subpopulation: str | None = None,
        target: InferenceTarget = "population",
        levels: bool = False,
        logged: bool | None = None,
        design: DesignArgument = None,
        weights: DesignColumn = None,
        cluster: DesignColumn = None,
        alpha: float = 0.05,
        draws: int | None = None,
    ) -> InequalityTable:
        """Inequality and poverty of the imputed outcome, by group.

        It warns if the model misses the same figures in the donor, where they are measured.

        Args:
            by: One or more columns of the recipient.
            statistics: As in `surveyjax.inequality`. By default the mean, SD, three quantiles,
                90/10, Gini, Theil and, given a line, the share below it.
            line: A poverty line, in levels: a number, a column, or a list of them.
            against, relative_line, line_by, persons, counted, subpopulation: As in
                `surveyjax.inequality`.
            target: `"population"` adds the sampling error of both surveys; `"sample"` gives the
                posterior interval for the sampled households.
            levels: For a logged outcome, give the mean, SD and quantiles in levels too. The other
                statistics always are, and the column `scale` says which is which.
            logged: True if the outcome's column holds natural logs already.
            design, weights, cluster: As in `regress`.
            alpha: Intervals are at level 1 − `alpha`.
            draws: How many posterior draws to average over: 400, or all if the fit kept fewer.

        Returns:
            A row for each group and statistic, with `estimate`, `se`, `lower`, `upper`, the `point`
            that the posterior means alone would give, and its `scale`.
        """
        if target == "sample" and (cluster or design):
            idle = "cluster" if cluster else "design, but for its weights=,"
            raise DataError(f'{idle} has no effect on target="sample". Leave one of them out.')
        draws = min(400, self._fitted.recipient.most_draws) if draws is None else draws
        options = InequalityOptions.of(
            by=by,
            against=against,
            statistics=statistics,
            line=line,
            relative_line=relative_line,
            line_by=line_by,
            persons=persons,
            counted=counted,
            subpopulation=subpopulation,
            alpha=alpha,
            target=target,
            draws=draws,
            usual=list(STATISTICS),
        )
        log = Log.after(self._report)
        check = DonorCheck(self._fitted, self._origin, self._donor_kept) if self._origin else None
        outcome = ImputedRecipient(self._fitted, self._scale(logged, levels, log), check)
        return outcome.table(self._analyse(weights, cluster, log, design), options)

    def validate(
        self,
        folds: int = 5,
        *,
        by: By = None,
        against: Against = None,
        statistics: Names = None,
        line: Lines = None,
        relative_line: RelativeLines = None,
        line_by: By = None,
        persons: str | None = None,
        counted: str | None = None,
        subpopulation: str | None = None,
        levels: bool = False,
        level: float = 0.9,
        logged: bool | None = None,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Hide the outcome in each fold of the donor in turn, impute it, and compare.

        Args:
            folds: How many parts the donor is divided into, by the design given to the fit. A
                cluster stays in one, and a stratum is spread over them.
            by, against, line, relative_line, line_by, persons, counted, subpopulation: As in
                `inequality`, of the donor's columns that the fit used or the recipient has too.
            statistics: By default the mean, SD, 90/10, Gini and, given a line, the share below it.
            levels, logged: As in `inequality`.
            level: The level of the intervals whose coverage is measured.
            seed: For the division into folds, and for their chains.

        Returns:
            In each group, rows for the RMSE, the coverage, and the statistics with their errors.
            The columns are the `truth`, this model, regression prediction and BPP.
        """
        options = InequalityOptions.of(
            by=by,
            against=against,
            statistics=statistics,
            line=line,
            relative_line=relative_line,
            line_by=line_by,
            persons=persons,
            counted=counted,
            subpopulation=subpopulation,
            target="sample",
            usual=USUAL,
        )
        log = Log.after(self._report)
        given = self._fitted, self._made_from(), options, self._scale(logged, levels, log)
        table = validate(
            *given, donor_kept=self._donor_kept, folds=folds, level=level, seed=seed, log=log
        )
        return noted(table, log.footnotes)

    def check_proxies(self, replications: int = 200, *, seed: int = 0) -> pd.DataFrame:
        """A posterior predictive check: the proxies' residuals, against replicated surveys'.

        Args:
            replications: How many surveys to replicate from the posterior; at least 40.
            seed: For those surveys.

        Returns:
            By survey, proxy and statistic: the `observed` value, the `replicated` mean, the
            `lower` and `upper` ends of 95% of the replicas, and a two-sided `p`.
        """
        count = require_count("replications", replications, 40)
        return self._by_model(
            lambda model, origin, log: check_proxies(model.fitted, origin, count, seed, log)
        )

    def sensitivity(
        self,
        regressor: str | None = None,
        direct: float | Sequence[float] | None = None,
        *,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """A regressor's slope, were that regressor to move the first proxy directly.

        Args:
            regressor: One of the fit's regressors; needed only if there are several.
            direct: Its coefficients to try in the proxy's equation. By default they run from −30%
                to 30% of its whole effect on the proxy.
            alpha: One less the level of the intervals.

        Returns:
            By direct effect, the slope's `estimate`, `lower` and `upper`.
        """

        def check(model: GroupModel, origin: Origin, log: Log) -> pd.DataFrame:
            names = origin.naming.names
            return slope_by_direct_effect(
                model.fitted,
                origin,
                params=self.params[list(map(model.named, names))].set_axis(names),
                donor_imputed=self._donor_imputed[self._donor_kept].iloc[model.donor_rows],
                regressor=regressor,
                direct=direct,
                alpha=alpha,
                log=log,
            )

        return self._by_model(check)

    def plot(
        self,
        kind: ImputationPlot = "all",
        *,
        by: str | None = None,
        terms: str | Sequence[str] | None = None,
    ) -> "Figure":
        """A figure of the fit.

        Args:
            kind: The mean, SD and quantiles by group (`"inequality"`), the `"chains"`, or `"all"`
                for both. `"proxies"` draws the predictive check, and `"priors"` each prior against
                its posterior.
            by: The column that makes the groups; by default the recipient's `year`, if any, or
                else the fit's own one.
            terms: The parameters whose chains or priors are drawn.

        Returns:
            A Matplotlib figure.
        """
        from surveyjax.jobs.imputation import plots as figures

        require_choice("kind", kind, get_args(ImputationPlot))
        if len(group_columns(by)) > (kind in ("all", "inequality")):
            raise DataError("by takes one column, and applies to the inequality figures only.")
        if terms is not None and kind in ("inequality", "proxies"):
            raise DataError("terms applies to the figures of chains and of priors only.")
        if kind == "proxies":
            return figures.plot_proxies(self._fitted, self._made_from())
        if kind == "priors":
            origin, controls = self._made_from(), set(self._controls)
            leading = [name for name in self._names if name not in controls]
            return figures.plot_priors(self._fitted, origin, self._chains_of(terms or leading))
        terms = terms or list(dict.fromkeys([self._names[0], *self._chains_of(None)]))[:3]
        if kind == "chains":
            return self.plot_chains(terms)
        years = [name for name in self._recipient.table if str(name).lower() == "year"]
        own = group_columns(self._origin.spec.variables.by if self._origin else None)
        table = self.inequality(by or years[:1] or own[:1])
        chains = None if kind == "inequality" else self._chains_of(terms)
        return figures.plot_inequality(table, self.outcome, chains)

    @property
    def _controls(self) -> tuple[str, ...]:
        if self._origin is None:
            return ()
        pairs = zip(models_of(self._fitted), (own.naming for own in self._origin.each), strict=True)
        leading = {each.named(name) for each, own in pairs for name in own.leading(own.names)}
        return tuple(name for name in self._names if name not in leading)

    @property
    def _headline(self) -> tuple[str, ...]:
        return ("Imputed values",)

    def _footer(self) -> footers.Footer:
        donors, is_grouped = int(self._donor_kept.sum()), len(models_of(self._fitted)) > 1
        return footers.of_two_surveys(donors, self._first_stage, self._exclusion, is_grouped)

    def _grouping(self) -> Grouping | None:
        if self._origin is None or not (by := group_columns(self._origin.spec.variables.by)):
            return None
        sizes: dict[str, footers.Footer] = {
            own.label: {footers.ROWS: len(own.recipient_rows), footers.DONORS: len(own.donor_rows)}
            for own in models_of(self._fitted)
        }
        return Grouping.of_prefixes(self._names, ",".join(by), sizes)

    @property
    def _donor_df(self) -> float | None:
        return df_unless_plain(self._fitted.donor_design)

    def _inverted_proxy(self) -> tuple[np.ndarray, np.ndarray]:
        """The series whose error is classical, and independent one-SE perturbations of it."""
        values, perturbations = invert_proxies(self._fitted, self._made_from())
        kept = self._recipient.kept
        return on_all_rows(values, kept), on_all_rows(perturbations, kept)

    def _describe_inverted_proxy(self) -> tuple[str, list[str]]:
        """The series in words, and the warnings that bear on it."""
        words = f"{self.outcome} by inverting the imputation's demand equation"
        return f"{words}, not its means or draws", list(self._report.warnings)

    def _scale(self, logged: bool | None, levels: bool, log: Log) -> OutcomeScale:
        require_choice("logged", logged, (None, True, False))
        require_choice("levels", levels, (True, False))
        name = self._logarithm if logged is None else (self._logarithm or "log") if logged else None
        if name is None:
            log.note(f"{self.outcome} is taken to be in levels; if it is a log, pass logged=True.")
        return OutcomeScale(name, levels)

    def _by_model(self, check: Callable[[GroupModel, Origin, Log], pd.DataFrame]) -> pd.DataFrame:
        return by_model(self._fitted, self._made_from(), self._report, check)

    @property
    def _donor_kept(self) -> np.ndarray:
        return self._donor_imputed["mean"].notna().to_numpy()

    def _made_from(self) -> Origin:
        if self._origin is None:
            raise DataError("This fit was saved without its donor and options. Run impute again.")
        return self._origin

    def _analyse(
        self, weights: DesignColumn, cluster: DesignColumn, log: Log, design: DesignArgument = None
    ) -> Survey:
        survey = self._recipient.reopen(log, design, weights, cluster)
        if cluster is not None or design is not None:
            require_whole_households(self._fitted, survey, design is not None)
        return survey

    def _on_index(self, values: np.ndarray, columns: list[str]) -> pd.DataFrame:
        return self._with_caveats(self._recipient.on_index(values, columns))

    def _with_caveats(self, households: pd.DataFrame) -> pd.DataFrame:
        """These are data, so they stay a plain table unless the fit failed or warned."""
        log = Log.after(self._report)
        return noted_data(households, log.footnotes if log.caveats else ())

    @property
    def _sampled(self) -> KeptSurvey:
        return self._recipient

    def _source_table(self) -> tuple[pd.DataFrame, dict[str, list[Any]]]:
        return self._recipient.table, self._recipient.codes

    def _exports(self) -> dict[str, pd.DataFrame]:
        tables = {"imputed": self.imputed, "donor_imputed": self.donor_imputed}
        return super()._exports() | tables | {"draws": self.draws()}
