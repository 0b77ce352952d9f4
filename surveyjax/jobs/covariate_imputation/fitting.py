"""Fitting a chain of equations in the donor: for each outcome, its classes and then its sizes."""

from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from estimators.arrays import normal_cdf
from estimators.basis import find_basis
from estimators.covariate_imputation.encoding import Interactions, design_of
from estimators.design import SurveyDesign
from surveyjax.errors import InferenceWarning
from surveyjax.jobs.covariate_imputation.covariates import (
    DUMMY,
    INTERACTION,
    LINEAR,
    RARE,
    WIGGLE,
    Covariates,
)
from surveyjax.jobs.covariate_imputation.equation import EquationData, EquationDraws, EquationModel
from surveyjax.jobs.covariate_imputation.outcomes import OutcomeForm
from surveyjax.jobs.covariate_imputation.sampling import SampledEquation, sample_equation
from surveyjax.log import Log
from surveyjax.options import ChainOptions

CovariateModel = Literal["flexible", "nested_error"]
DRAWS = 400
ROWS_FOR_SHAPE = 200  # with fewer, an equation has normal errors of one spread


class CodedHouseholds(NamedTuple):
    """A survey's rows: their `codes` in each covariate, their areas, and any clusters.

    Areas and clusters are numbered over both surveys, the donor's first.
    """

    codes: tuple[np.ndarray, ...]
    area: np.ndarray
    cluster: np.ndarray | None

    def take(self, rows: np.ndarray | slice) -> "CodedHouseholds":
        cluster = None if self.cluster is None else self.cluster[rows]
        return CodedHouseholds(tuple(own[rows] for own in self.codes), self.area[rows], cluster)


@dataclass(frozen=True, eq=False)
class FittedEquation:
    """An equation's draws in its outcome's units, with a mixture of variance one.

    They have an effect for every area of both surveys, and for the clusters that may be shared.
    `spread_range` has the least and greatest x'κ in the donor, by draw.
    """

    name: str
    draws: EquationDraws
    spread_range: np.ndarray


@dataclass(frozen=True, eq=False)
class Training:
    """What the equations are fitted to: the donor's households, and each outcome's `values`.

    `areas` counts those of both surveys, or is 0. `shared_clusters` counts the donor's, if the
    recipient has the same ones.
    """

    covariates: Covariates
    households: CodedHouseholds
    forms: tuple[OutcomeForm, ...]
    values: np.ndarray  # (outcome, row)
    weights: np.ndarray
    areas: int
    shared_clusters: int
    model: CovariateModel
    interactions: Interactions | None = None

    def with_interactions(self) -> "Training":
        """Those of a flexible model, learnt from these rows' first outcome."""
        if self.model != "flexible":
            return self
        design = design_of(self.covariates.encodings, self.households.codes)
        is_linear = self.covariates.prior_group < WIGGLE
        return replace(self, interactions=Interactions.of(design, self.values[0], is_linear))

    @property
    def products(self) -> list[str]:
        """The names of the interactions' columns, which follow the covariates'."""
        count = 0 if self.interactions is None else len(self.interactions.loadings)
        return [f"index:component {k}" if k else "index:index" for k in range(count)]

    def take(self, rows: np.ndarray) -> "Training":
        own = self.households.take(rows), self.values[:, rows], self.weights[rows]
        return replace(self, households=own[0], values=own[1], weights=own[2])

    def design(self) -> np.ndarray:
        return design_of(self.covariates.encodings, self.households.codes, self.interactions).T

    def fit(
        self, chains: ChainOptions, log: Log, sampled: SurveyDesign | None = None
    ) -> tuple[tuple[tuple[FittedEquation, ...], ...], dict[str, SampledEquation]]:
        """Each outcome's equations, and by name the runs of those that were sampled.

        Where the donor was `sampled` with replicate weights, they widen each equation's level.
        """
        design, runs, extra = self.design(), dict[str, SampledEquation](), len(self.products)
        groups = np.append(self.covariates.prior_group, np.full(extra, INTERACTION))
        in_spread = np.append(self.covariates.in_spread, np.zeros(extra, bool))
        outcomes = list[tuple[FittedEquation, ...]]()
        for form, values in zip(self.forms, self.values, strict=True):
            equations = list[FittedEquation]()
            for name, family, rows, response in _responses(form, values):
                data = EquationData(response[rows], design[rows], groups, in_spread)
                own = replace(chains, seed=chains.seed + sum(map(len, outcomes)) + len(equations))
                equation, run = self._fit_equation(name, data, family, rows, own, log)
                if run and sampled is not None and sampled.replicates is not None:
                    equation = self._widened(equation, data, family, sampled, rows, own.seed)
                equations.append(equation)
                runs |= {name: run} if run else {}
            outcomes.append(tuple(equations))
            more = np.column_stack(list(form.columns(values).values()))
            design, dummies = np.hstack([design, more]), len(form.labels) - 1
            groups = np.append(groups, [DUMMY] * dummies + [LINEAR] * len(form.sized))
            in_spread = np.append(in_spread, np.count_nonzero(more, axis=0) >= RARE)
        return tuple(outcomes), runs

    def _fit_equation(
        self,
        name: str,
        data: EquationData,
        family: Any,
        rows: np.ndarray,
        chains: ChainOptions,
        log: Log,
    ) -> tuple[FittedEquation, SampledEquation | None]:
        rng, design = np.random.default_rng([chains.seed, 2**31]), data.covariates
        weights = self.weights[rows] / self.weights[rows].mean() if rows.any() else np.ones(0)
        if len(weights) < RARE or np.ptp(data.outcome) == 0:
            log.warn(
                InferenceWarning,
                f"The equation for {name} has only {len(weights)} rows of the donor, or they are "
                "all alike, so it uses no covariates.",
            )
            draws = _without_covariates(data.outcome, family, design.shape[1], rng)
            return self._placed(
                name, draws, np.zeros((DRAWS, 2)), [np.zeros(0, int)] * 2, rng
            ), None
        is_flexible, is_binary = self.model == "flexible", family == "binary"
        has_shape = is_flexible and not is_binary and len(weights) >= ROWS_FOR_SHAPE
        model = EquationModel(family, 3 if has_shape else 1, has_shape, is_flexible)
        centre, scale = (0.0, 1.0) if is_binary else (data.outcome.mean(), data.outcome.std())
        means, kept = design.mean(axis=0), np.arange(design.shape[1])
        if not is_flexible:  # a wide prior would leave what the donor cannot tell to explode
            kept = find_basis([np.ones((len(design), 1)), design], weights).kept[1:] - 1
        known, codes = [np.zeros(0, int)] * 2, list[Any]([None, None])
        given = self.households.area if self.areas else None, self.households.cluster
        for place, own in enumerate(given):
            if own is not None:
                known[place], codes[place] = np.unique(own[rows], return_inverse=True)
        standard = EquationData(
            (data.outcome - centre) / scale,
            (design - means)[:, kept],
            data.prior_group[kept],
            data.in_spread[kept] & has_shape,
            codes[0],
            codes[1],
            None if np.ptp(weights) == 0 else weights,
        )
        run = sample_equation(standard, model, chains, log)
        draws = _in_units(
            run.draws, rng.permutation(len(run.draws.intercept)), centre, scale, means, kept
        )
        index = draws.spread_coefficients @ design[:: len(design) // 20_000 + 1].T
        spread_range = np.column_stack([index.min(axis=1), index.max(axis=1)])
        return self._placed(name, draws, spread_range, known, rng), run

    def _widened(
        self,
        equation: FittedEquation,
        data: EquationData,
        family: str,
        sampled: SurveyDesign,
        rows: np.ndarray,
        seed: int,
    ) -> FittedEquation:
        """Replicates name no clusters, so the level's variance takes their design effect."""
        draws, design = equation.draws, sampled.take(rows)
        shares, area = design.weights / design.weights.sum(), self.households.area[rows]
        effects = draws.area_effects if self.areas else np.zeros((DRAWS, 1))
        level = draws.intercept + draws.coefficients @ (shares @ data.covariates)
        level += effects @ np.bincount(area, shares, effects.shape[1])
        index = draws.intercept.mean() + data.covariates @ draws.coefficients.mean(axis=0)
        index += effects.mean(axis=0)[area]
        residuals = data.outcome - (normal_cdf(index) if family == "binary" else index)
        influence = shares * (residuals - shares @ residuals)
        excess = design.covariance(influence[:, None]).item() / (influence @ influence) - 1
        normals = np.random.default_rng([seed, 2**30]).standard_normal(DRAWS)
        noise = (normals - normals.mean()) * np.sqrt(max(excess, 0) * level.var())
        return replace(equation, draws=replace(draws, intercept=draws.intercept + noise))

    def _placed(
        self,
        name: str,
        draws: EquationDraws,
        spread_range: np.ndarray,
        known: list[np.ndarray],
        rng: np.random.Generator,
    ) -> FittedEquation:
        """With a new effect for each area and cluster that the equation's rows lacked."""

        def completed(effects: np.ndarray, sd: np.ndarray, codes: np.ndarray, count: int) -> Any:
            normals = rng.standard_normal((DRAWS, count))
            whole = sd[:, None] * (normals - normals.mean(axis=0)) / normals.std(axis=0)
            if count:
                whole[:, codes] = effects
            return whole

        areas = completed(draws.area_effects, draws.area_sd, known[0], self.areas)
        clusters = completed(
            draws.cluster_effects, draws.cluster_sd, known[1], self.shared_clusters
        )
        return FittedEquation(
            name, replace(draws, area_effects=areas, cluster_effects=clusters), spread_range
        )


def _responses(
    form: OutcomeForm, values: np.ndarray
) -> list[tuple[str, str, np.ndarray, np.ndarray]]:
    """Each equation's name, family, mask of rows and response."""
    found, left = [], np.ones(len(values), bool)
    for place, label in enumerate(form.labels[:-1]):
        is_in = form.is_in(place, values)
        found.append((f"{form.name}[{label}]", "binary", left, 1.0 * is_in))
        left = left & ~is_in
    return found + [
        (form.size_name(place), "continuous", form.is_in(place, values), form.size(values))
        for place in form.sized
    ]


def _in_units(
    draws: EquationDraws,
    order: np.ndarray,
    centre: float,
    scale: float,
    means: np.ndarray,
    kept: np.ndarray,
) -> EquationDraws:
    """`DRAWS` of them in this order, for all the design's columns as they were before centring."""
    own = EquationDraws(**{k: v[np.resize(order, DRAWS)] for k, v in vars(draws).items()})
    slopes, of_spread = np.zeros((2, DRAWS, len(means)))
    slopes[:, kept], of_spread[:, kept] = scale * own.coefficients, own.spread_coefficients
    sd = np.sqrt(np.sum(own.shares * (own.centres**2 + own.widths**2), axis=1, keepdims=True))
    return EquationDraws(
        centre + scale * own.intercept - slopes @ means,
        slopes,
        own.log_spread + np.log(scale * sd[:, 0]) - of_spread @ means,
        of_spread,
        own.shares,
        own.centres / sd,
        own.widths / sd,
        scale * own.area_sd,
        scale * own.cluster_sd,
        scale * own.area_effects,
        scale * own.cluster_effects,
    )


def _without_covariates(
    response: np.ndarray, family: str, width: int, rng: np.random.Generator
) -> EquationDraws:
    """The posterior of a share, or of a mean at a known SD, which few rows cannot make explode."""
    from scipy.special import ndtri

    count, zero, one = len(response), np.zeros(DRAWS), np.ones((DRAWS, 1))
    if family == "binary":
        sd, ones = 1.0, response.sum()
        intercept = ndtri(rng.beta(ones + 0.5, count - ones + 0.5, DRAWS).clip(1e-12, 1 - 1e-12))
    else:
        mean, sd = (response.mean(), max(response.std(), 1e-9)) if count else (0.0, 1.0)
        intercept = rng.normal(mean, sd / max(count, 1) ** 0.5, DRAWS)
    slopes, none = np.zeros((DRAWS, width)), one[:, :0]
    return EquationDraws(
        intercept, slopes, zero + np.log(sd), slopes, one, 0 * one, one, zero, zero, none, none
    )
