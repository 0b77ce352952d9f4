"""Fitting one model to a prepared survey."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

import samplers
from estimators.design import df_unless_plain
from estimators.scales.cells import PooledCells
from estimators.scales.equivalence import Curves, system_scales
from estimators.scales.expenditure_system import Maximum, maximise, robust_covariance
from estimators.scales.stretch import find_adjustment, find_restriction
from surveyjax.errors import DataError
from surveyjax.jobs.scales.cells import pool
from surveyjax.jobs.scales.checks import check_errors, check_restriction, check_scales
from surveyjax.jobs.scales.data import BudgetSurvey
from surveyjax.jobs.scales.fitted import FittedCurves
from surveyjax.jobs.scales.sampling import LENGTHS, run_chains
from surveyjax.log import Log, Silent
from surveyjax.options import ChainOptions
from surveyjax.validate import require_choice

MODELS = {"m1": "zeros at face value", "m2": "infrequent purchases"}
NORMAL_DRAWS = 2000


@dataclass(frozen=True)
class ScalesOptions:
    """The options of `equivalence_scales` that concern the fit, checked."""

    model: str
    method: str
    restricted: bool
    errors: str
    reference_income: float | None
    sampler: str
    chains: ChainOptions
    device: str | None

    def __post_init__(self) -> None:
        require_choice("model", self.model, MODELS)
        require_choice("method", self.method, ("bayes", "ml"))
        require_choice("restricted", self.restricted, (True, False))
        require_choice("sampler", self.sampler, LENGTHS)
        if self.method == "ml" and (self.restricted or self.device not in (None, "cpu")):
            given = "restricted" if self.restricted else f'device="{self.device}"'
            raise DataError(f'{given} is an option of method="bayes", not of method="ml".')

    @property
    def face_value(self) -> bool:
        return self.model == "m1"


class ScalesEstimate(NamedTuple):
    """A Bayesian fit has its `run`, and the `chains` of the curves: (chain, draw, ...)."""

    fitted: FittedCurves
    options: ScalesOptions
    run: samplers.Run | None = None
    chains: Curves | None = None


def estimate(survey: BudgetSurvey, options: ScalesOptions, log: Log) -> ScalesEstimate:
    design = survey.source.reopen(log).design()
    pooled = pool(survey, design.weights, options.face_value, log)
    income = options.reference_income or survey.reference_median()
    if income <= 0:
        raise DataError(
            f"The reference type's median {survey.income_name!r} is {income:g}. Pass a positive "
            'reference_income, or nonpositive="drop".'
        )
    maximum = maximise(pooled.cells, options.face_value)
    robust = robust_covariance(maximum, pooled.scores(maximum), design)
    normals = {
        "model": pooled.normal(maximum, maximum.covariance, design.df),
        "robust": pooled.normal(maximum, robust, design.df),
    }
    if options.errors == "model":
        check_errors(normals["model"], normals["robust"], survey, income, log)
    normal = normals[options.errors]
    rng = np.random.default_rng(options.chains.seed)
    draws = normal.at(rng.normal(size=(NORMAL_DRAWS, len(robust))))
    by_likelihood = FittedCurves(survey, income, draws, normal)

    if options.method == "bayes":
        if options.restricted:
            check_restriction(by_likelihood, log)
        sandwich = robust if options.errors == "robust" else None
        found = _sample(by_likelihood, options, pooled, maximum, sandwich, df_unless_plain(design))
    else:
        found = ScalesEstimate(by_likelihood, options)
        if not maximum.converged:
            remedy = 'Merge small types or rarely bought goods, or use method="bayes".'
            log.fail("the likelihood was still rising", remedy)
    check_scales(found.fitted, log)
    return found


def general_influence(fitted: FittedCurves, face_value: bool, income: float) -> np.ndarray:
    """Each fitted row's on the general scales, (row, type). A fit does not keep this."""
    survey = fitted.survey
    pooled = pool(survey, survey.source.reopen(Silent()).weights(), face_value, Silent())
    return pooled.influence(
        maximise(pooled.cells, face_value),
        lambda curves: fitted.scales(curves, income).continued[..., -1],
    )


def name_parameters(
    survey: BudgetSurvey, curves: Curves, scales: np.ndarray, face_value: bool
) -> dict[str, np.ndarray]:
    """The scales, then the curves' own parameters. Leading axes are kept."""

    def by_type(block: str, values: np.ndarray, skip: int | None = None) -> dict[str, np.ndarray]:
        goods = [*survey.goods, "general"][: values.shape[-1]]
        return {
            f"{block}:{good}[{label}]": values[..., row, column]
            for column, good in enumerate(goods)
            for row, label in enumerate(survey.types)
            if row != skip
        }

    named = by_type("scale", scales, skip=survey.reference)
    named |= {f"slope:{good}": curves.slopes[..., i] for i, good in enumerate(survey.goods)}
    named |= by_type("intercept", curves.intercepts)
    return named if face_value else named | by_type("purchase", curves.purchase)


def _sample(
    by_likelihood: FittedCurves,
    options: ScalesOptions,
    pooled: PooledCells,
    maximum: Maximum,
    robust: np.ndarray | None,
    df: float | None,
) -> ScalesEstimate:
    survey, income = by_likelihood.survey, by_likelihood.reference_income
    adjustment = find_adjustment(pooled, maximum, robust)

    def reported(draws: dict[str, np.ndarray]) -> Curves:
        level, slope = adjustment.curves(draws["level"], draws["slope"])
        if options.face_value:
            return pooled.in_money(level, slope, np.ones_like(level))
        return pooled.in_money(level, slope, adjustment.purchase(draws["log_odds"]))

    def watch(draws: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        curves = reported(draws)
        scales = system_scales(curves, survey.reference, income).continued
        return name_parameters(survey, curves, scales, options.face_value)

    run = run_chains(
        pooled,
        maximum,
        find_restriction(pooled, maximum, adjustment.curves) if options.restricted else None,
        options.sampler,
        options.chains,
        face_value=options.face_value,
        watch=watch,
    )
    chains = reported(run.draws)
    draws = Curves._make(part.reshape(-1, *part.shape[2:]) for part in chains)
    return ScalesEstimate(FittedCurves(survey, income, draws, None, df), options, run, chains)
