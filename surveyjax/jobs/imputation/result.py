"""What `impute` returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from estimators.inequality_draws import OutcomeScale
from surveyjax.data.design import DesignColumn
from surveyjax.data.formulas import Formulas
from surveyjax.data.groups import By, group_columns
from surveyjax.data.placing import on_all_rows, on_index
from surveyjax.data.survey import KeptSurvey, Survey
from surveyjax.errors import DataError
from surveyjax.io.write.summary import noted
from surveyjax.jobs.imputation.inequality import ImputedRecipient
from surveyjax.jobs.imputation.inputs import Origin
from surveyjax.jobs.imputation.regression import regress_imputed
from surveyjax.jobs.imputation.standard_errors import FittedImputation
from surveyjax.log import Log
from surveyjax.results.base import Regression
from surveyjax.results.bayesian import BayesianResult
from surveyjax.results.inequality import InequalityOptions, InferenceTarget, Line
from surveyjax.validate import require_choice, require_count

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Imputation(BayesianResult):
    """The posterior of the model's parameters, and of the outcome in each household.

    Imputed values are in the units of the outcome term: logs for `log(ndur)`. Tables of them are
    on the survey's own index, and empty in rows that were dropped.
    """

    outcome: str
    _logarithm: str | None
    _fitted: FittedImputation
    _recipient: KeptSurvey
    _donor_imputed: pd.DataFrame
    _first_stage: dict[str, float]
    _gap: pd.DataFrame
    _exclusion: pd.DataFrame
    overlap: float
    _origin: Origin | None = None

    @property
    def imputed(self) -> pd.DataFrame:
        """Each recipient's posterior `mean` and `sd`. The means alone understate inequality."""
        latent = self._fitted.recipient
        return self._on_index(np.column_stack([latent.mean, latent.sd]), ["mean", "sd"])

    @property
    def donor_imputed(self) -> pd.DataFrame:
        """Each donor's true outcome: the measured one, with `sd` 0, unless it has error."""
        return self._donor_imputed.copy()

    @property
    def first_stage(self) -> pd.Series:
        """The proxies' partial `r_squared` and robust `f` in the donor."""
        return pd.Series(self._first_stage)

    @property
    def gap(self) -> pd.DataFrame:
        """By proxy, the recipient's mean less that of donors with the same controls."""
        return self._gap.copy()

    @property
    def exclusion(self) -> pd.DataFrame:
        """The tests of the exclusion restriction that these data allow; there may be none."""
        return self._exclusion.copy()

    def draws(self, m: int = 20) -> pd.DataFrame:
        """`m` draws of every recipient's outcome. A larger `m` extends a smaller one."""
        m = require_count("m", m, 1)
        values, _ = self._fitted.recipient.draw(range(m))
        return self._on_index(values.T, [f"draw_{number + 1}" for number in range(m)])

    def regress(
        self,
        formula: Formulas,
        *,
        weights: DesignColumn = None,
        cluster: DesignColumn = None,
        nonpositive: str | None = None,
    ) -> Regression:
        """Regress the imputed outcome on the terms of `formula`.

        `"y ~ log(ndur) + age"` has the imputed outcome as a regressor instead, which is valid only
        if y was among `regressors`. Errors come from a sandwich stacked over both surveys.
        `weights`, `cluster` and `nonpositive` default to those given to `impute`; False turns the
        first two off.
        """
        return regress_imputed(
            self._fitted,
            self._analyse(weights, cluster, self._inherited_log()),
            formula,
            outcome=self.outcome,
            regressors=self._origin.regressors if self._origin else (),
            nonpositive=nonpositive or self._recipient.nonpositive,
            failure=self._report.failure,
        )

    def inequality(
        self,
        by: By = None,
        *,
        line: float | None = None,
        target: InferenceTarget = "population",
        levels: bool = False,
        logged: bool | None = None,
        weights: DesignColumn = None,
        cluster: DesignColumn = None,
        alpha: float = 0.05,
        draws: int | None = None,
    ) -> pd.DataFrame:
        """Mean, SD, quantiles, 90/10, Gini, Theil and the share below `line`, by group.

        Args:
            by: One or more columns of the recipient.
            line: A poverty line, in levels.
            target: `"population"` adds the sampling error of both surveys; `"sample"` gives the
                posterior interval for the sampled households.
            levels: For a logged outcome, give the mean, SD and quantiles in levels too. The other
                statistics always are, and the column `scale` says which is which.
            logged: True if the outcome's column holds natural logs already.
            weights, cluster: As in `regress`.
            alpha: Intervals are at level 1 − `alpha`.
            draws: How many posterior draws to average over: 400, or all if the fit kept fewer.

        Returns:
            A row for each group and statistic, with `estimate`, `lower`, `upper`, the `point` that
            the posterior means alone would give, and its `scale`.
        """
        require_choice("levels", levels, (True, False))
        if target == "sample" and cluster:
            raise DataError('cluster has no effect on target="sample". Leave one of them out.')
        draws = min(400, self._fitted.recipient.most_draws) if draws is None else draws
        options = InequalityOptions(by, Line.of(line, None, above=-np.inf), target, alpha, draws)
        log = Log.after(self._report)
        outcome = ImputedRecipient(
            self._fitted, OutcomeScale(self._logarithm_if(logged, log), levels)
        )
        return outcome.table(self._analyse(weights, cluster, log), options)

    def validate(
        self, folds: int = 5, *, level: float = 0.9, logged: bool | None = None, seed: int = 0
    ) -> pd.DataFrame:
        """Hide the outcome in each fold of the donor in turn, impute it, and compare.

        The rows are the RMSE, the coverage of intervals at `level`, and measures of inequality.
        The columns are their true values, and those of this model, regression prediction and BPP.
        `logged` is as in `inequality`.
        """
        from surveyjax.jobs.imputation.validation import validate

        return validate(self, folds, level, logged, seed)

    def check_proxies(self, replications: int = 200, *, seed: int = 0) -> pd.DataFrame:
        """A posterior predictive check: the proxies' residuals, against replicated surveys'."""
        from surveyjax.jobs.imputation.predictive import check_proxies

        count = require_count("replications", replications, 40)
        table = check_proxies(self._fitted, self._made_from(), count, seed)
        return noted(table, [*self._report.caveats, *table.notes])

    def sensitivity(
        self,
        regressor: str | None = None,
        direct: float | Sequence[float] | None = None,
        *,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """A regressor's slope, were it to move the first proxy directly by each of `direct`."""
        from surveyjax.jobs.imputation.direct_effect import slope_by_direct_effect

        return slope_by_direct_effect(self, regressor, direct, alpha)

    def plot(
        self, kind: str = "all", *, by: str | None = None, terms: str | Sequence[str] | None = None
    ) -> "Figure":
        """The mean, SD and quantiles by group (`"inequality"`), the `"chains"`, or `"all"`.

        `"proxies"` draws the predictive check, and `"priors"` each prior against its posterior.
        `by` defaults to the recipient's column `year`, if it has one; `terms` names parameters.
        """
        from surveyjax.jobs.imputation import plots as figures
        from surveyjax.jobs.imputation.plots import draw_inequality
        from surveyjax.results import plots

        require_choice("kind", kind, ("all", "inequality", "chains", "proxies", "priors"))
        if len(group_columns(by)) > (kind in ("all", "inequality")):
            raise DataError("by takes one column, and applies to the inequality figures only.")
        if terms is not None and kind in ("inequality", "proxies"):
            raise DataError("terms applies to the figures of chains and of priors only.")
        if kind == "proxies":
            return figures.plot_proxies(self._fitted, self._made_from())
        if kind == "priors":
            naming = self._made_from().naming
            return figures.plot_priors(
                naming, self._chains_of(terms or naming.leading(self._names))
            )
        terms = terms or list(dict.fromkeys([self._names[0], *self._chains_of(None)]))[:3]
        if kind == "chains":
            return self.plot_chains(terms)
        years = [name for name in self._recipient.table if str(name).lower() == "year"]
        table = self.inequality(by or years[:1])
        figure = plots.new_figure(12, 4 if kind == "inequality" else 10.5)
        if kind == "inequality":
            draw_inequality(figure, table, self.outcome)
        else:
            top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=[4, 6.5]).flat
            draw_inequality(top, table, self.outcome)
            plots.draw_chains(bottom, self._chains_of(terms))
        return figure

    def _inverted_proxy(self) -> tuple[np.ndarray, np.ndarray]:
        """The series whose error is classical, and independent one-SE perturbations of it."""
        from surveyjax.jobs.imputation.inversion import invert_proxies

        values, perturbations = invert_proxies(self._fitted, self._made_from())
        kept = self._recipient.kept
        return on_all_rows(values, kept), on_all_rows(perturbations, kept)

    def _describe_inverted_proxy(self) -> tuple[str, list[str]]:
        """The series in words, and the warnings that bear on it."""
        words = f"{self.outcome} by inverting the imputation's demand equation"
        return f"{words}, not its means or draws", list(self._report.warnings)

    def _logarithm_if(self, logged: bool | None, log: Log) -> str | None:
        require_choice("logged", logged, (None, True, False))
        name = self._logarithm if logged is None else (self._logarithm or "log") if logged else None
        if name is None:
            log.note(f"{self.outcome} is taken to be in levels; if it is a log, pass logged=True.")
        return name

    def _made_from(self) -> Origin:
        if self._origin is None:
            raise DataError("This fit was saved without its donor and options. Run impute again.")
        return self._origin

    def _analyse(self, weights: DesignColumn, cluster: DesignColumn, log: Log) -> Survey:
        analysis = self._recipient.reopen(log, weights, cluster)
        if cluster is not None and (waves := self._fitted.layouts[1].waves) is not None:
            clusters = analysis.fitted_design().clusters
            first = waves.first_rows[waves.household]
            if clusters is None or (clusters.codes != clusters.codes[first]).any():
                raise DataError(
                    "A household's waves were imputed together, so each cluster must hold whole "
                    "households. Leave cluster out, or name a column that is fixed within them."
                )
        return analysis

    def _inherited_log(self) -> Log:
        """An analysis lacks the rows that the imputation dropped, and shares its doubts."""
        return Log(dict(self._report.dropped), [], list(self._report.warnings))

    def _on_index(self, values: np.ndarray, columns: list[str]) -> pd.DataFrame:
        return on_index(values, self._recipient.kept, self._recipient.table.index, columns)

    def _source_table(self) -> tuple[pd.DataFrame, dict[str, list[Any]]]:
        return self._recipient.table, self._recipient.codes

    def _exports(self) -> dict[str, pd.DataFrame]:
        tables = {"imputed": self.imputed, "donor_imputed": self.donor_imputed}
        return super()._exports() | tables | {"draws": self.draws()}
