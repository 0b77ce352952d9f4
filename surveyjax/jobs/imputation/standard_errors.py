"""A fitted model, which compiles the derivatives that `estimators.imputation.stacking` needs."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import jax
import numpy as np

from estimators.design import SurveyDesign
from estimators.imputation.layout import SurveyLayout
from estimators.imputation.stacking import (
    ModelDerivatives,
    RowInfluence,
    StackedInfluence,
    StackedSandwich,
)
from jaxmodels.imputation import derivatives
from jaxmodels.imputation.demand import DemandFunction
from jaxmodels.imputation.models import NOISE_SD, Model
from samplers.hardware import LOOP_COMPILE, QUICK_COMPILE, compute_on
from surveyjax.data.two_surveys import Pair
from surveyjax.jobs.imputation.latent import (
    FilteredOutcome,
    IntegratedOutcome,
    LatentOutcome,
    SampledOutcome,
)

_linearise = jax.jit(derivatives.linearise, compiler_options=QUICK_COMPILE)
_prior_precision = jax.jit(derivatives.prior_precision, compiler_options=QUICK_COMPILE)
_row_effects = jax.jit(derivatives.row_effects, compiler_options=LOOP_COMPILE)


@dataclass(frozen=True, eq=False)
class FittedImputation:
    """The model at its mode, where `bread` is the inverse of minus the Hessian."""

    model: Model
    mode: dict[str, np.ndarray]
    bread: np.ndarray
    donor: LatentOutcome | SurveyLayout
    recipient: LatentOutcome | FilteredOutcome | SampledOutcome

    @property
    def layouts(self) -> Pair[SurveyLayout]:
        raise NotImplementedError

    @property
    def donor_design(self) -> SurveyDesign:
        return self.donor.design

    @property
    def recipient_design(self) -> SurveyDesign:
        return self.recipient.design

    def covariance(
        self,
        rows: np.ndarray,
        direct: np.ndarray,
        by_mean: np.ndarray,
        by_sd: np.ndarray | None,
        design: SurveyDesign,
    ) -> np.ndarray:
        """The covariance of statistics with this `RowInfluence`, under the recipient's `design`."""
        influence = self.influence(RowInfluence(rows, direct, by_mean, by_sd))
        return self.sandwich.covariance(influence, design)

    def influence(self, of_rows: RowInfluence) -> StackedInfluence:
        """That of every row in both surveys, through the model too."""
        outcome = self.recipient
        return self.sandwich.on_statistics(of_rows, outcome.scale, outcome.conditional_sd > 0)

    def parameter_covariance(self) -> np.ndarray:
        """The covariance of the free parameters, allowing for the survey designs."""
        return self.sandwich.covariance(self.sandwich.on_parameters(), self.recipient_design)

    @cached_property
    def sandwich(self) -> StackedSandwich:
        return StackedSandwich(self.mode, self.bread, self._differentiate(), *self.layouts)

    def _differentiate(self) -> ModelDerivatives:
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class FittedModel(FittedImputation):
    """A model of patterns, whose derivatives are linear maps of the rows."""

    donor: LatentOutcome
    recipient: LatentOutcome

    @property
    def layouts(self) -> Pair[SurveyLayout]:
        n_proxy = len(self.mode[NOISE_SD.key])
        return Pair(self.donor, self.recipient).map(
            lambda each: SurveyLayout(each.rows, n_proxy, each.design, each.conditional_sd == 0)
        )

    def _differentiate(self) -> ModelDerivatives:
        donor, recipient = self.donor.rows, self.recipient.rows
        with compute_on():
            linear = _linearise(self.model, self.mode, (donor.patterns, recipient.patterns))
        uncertain = self.recipient.sds[0] > 0
        return ModelDerivatives.by_pattern(jax.device_get(linear), donor, recipient, uncertain)


@dataclass(frozen=True, eq=False)
class FittedByRow(FittedImputation):
    """Any other model. `effects` are given if they need a function that cannot be saved."""

    donor: SurveyLayout
    recipient: FilteredOutcome | SampledOutcome
    seed: int
    effects: derivatives.RowEffects | None

    @property
    def layouts(self) -> Pair[SurveyLayout]:
        return Pair(self.donor, self.recipient.layout)

    def _differentiate(self) -> ModelDerivatives:
        with compute_on():
            precision = np.asarray(_prior_precision(self.model, self.mode))
        return ModelDerivatives.by_row(self._effects, *self.layouts, precision)

    @cached_property
    def _effects(self) -> derivatives.RowEffects:
        if self.effects is not None:
            return self.effects
        if not isinstance(outcome := self.recipient, IntegratedOutcome):
            return tabulate_effects(self.model, self.mode, self.layouts, None, self.seed)
        donor, recipient = map(outcome.integrands, Pair._fields, self.layouts)
        nodes = outcome.nodes
        surveys = Pair(
            donor.rows if self.donor.all_exact else donor.with_rule(self.mode, nodes),
            recipient.with_rule(self.mode, nodes),
        )
        return _tabulate(self.model, self.mode, surveys, outcome.layout)

    def as_saved(self) -> "FittedByRow":
        """A file holds no code, so it gets what a user's demand function would be needed for."""
        outcome = self.recipient
        if (
            isinstance(outcome, IntegratedOutcome)
            and outcome.demand
            and not outcome.demand.built_in
        ):
            return replace(self, recipient=outcome.sampled(), effects=self._effects)
        return self


def tabulate_effects(
    model: Model,
    mode: dict[str, np.ndarray],
    layouts: Pair[SurveyLayout],
    demand: DemandFunction | None,
    seed: int,
) -> derivatives.RowEffects:
    """The derivatives of each household's likelihood, and of each recipient row's mean and SD."""
    surveys = layouts.map(lambda layout: layout.row_by_row(demand, seed))
    return _tabulate(model, mode, surveys, layouts.recipient)


def _tabulate(
    model: Model,
    mode: dict[str, np.ndarray],
    surveys: Iterable[derivatives.ByHouseholds],
    recipient: SurveyLayout,
) -> derivatives.RowEffects:
    with compute_on():
        effects: derivatives.RowEffects = jax.device_get(_row_effects(model, mode, *surveys))
    return effects._replace(mean=recipient.to_rows(effects.mean), sd=recipient.to_rows(effects.sd))
