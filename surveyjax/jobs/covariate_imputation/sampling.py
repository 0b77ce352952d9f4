"""Sampling one equation of the covariate model."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

import samplers
from estimators.choice.multinomial_sandwich import effective_weights
from estimators.covariate_imputation.start import GroupedColumns, Start, approximate, weigh_levels
from jaxmodels.covariate_imputation import moves, posterior
from jaxmodels.covariate_imputation.mixture import mixture_of
from samplers.gibbs_orbit import Orbit
from surveyjax.jobs.covariate_imputation.equation import EquationData, EquationDraws, EquationModel
from surveyjax.log import Log
from surveyjax.options import ChainOptions, Lengths

TARGET_R_HAT, TARGET_ESS, MAX_DRAWS = 1.02, 400, 5000  # a job's defaults
MOST_DRAWS = 400
# With many rows a sweep is dear, and the start is close to the posterior.
MANY_ROWS, LENGTHS, LARGE_LENGTHS = 5000, Lengths(150, 1, 250), Lengths(25, 1, 170)
FEW_DIVERGENCES = 0.005  # for each draw; more count against convergence
WATCHED_ROWS, WATCHED_AREAS, WATCHED_ERRORS = 4, 2, (-1.5, 0.0, 1.5)
METHOD = "split HMC within Gibbs"
SWEEP = (
    Orbit("whitened", posterior.logposterior, step_size=0.6, target_acceptance=0.8),
    samplers.Exact(moves.refresh),
)


@dataclass(frozen=True, eq=False)
class SampledEquation:
    """An equation's draws, with the `run`, `watched` draws and `method` for `posterior_fields`."""

    draws: EquationDraws
    run: samplers.Run
    watched: dict[str, np.ndarray]
    method: str


def sample_equation(
    data: EquationData, model: EquationModel, chains: ChainOptions, log: Log
) -> SampledEquation:
    """Run an equation's chains. The caller judges them, through `posterior_fields`."""
    setup = EquationSetup.of(data, model, log)
    lengths = LENGTHS if len(data.outcome) < MANY_ROWS else LARGE_LENGTHS
    run = chains.gibbs(
        SWEEP, setup.disperse, lengths, data=setup.start.equation, keep=_keep, watch=setup.watch
    )
    count, each = run.draws["shape"].shape[:2]
    if 0 < (diverged := run.divergent.sum()) <= FEW_DIVERGENCES * count * each:
        log.note(f"Trajectories that diverged, and were rejected: {diverged:,}.")
        run = replace(run, divergent=0 * run.divergent)
    chosen = np.linspace(0, count * each - 1, min(count * each, MOST_DRAWS)).round().astype(int)
    draws = setup.natural({name: kept[np.divmod(chosen, each)] for name, kept in run.draws.items()})
    return SampledEquation(draws, run, setup.watch(run.draws), METHOD)


def _keep(position: dict[str, np.ndarray], equation: posterior.Equation) -> dict[str, np.ndarray]:
    return {name: position[name] for name in ("parameters", "shape")}


@dataclass(frozen=True, eq=False)
class EquationSetup:
    """An equation as the sampler has it, and the way back to the caller's columns and groups.

    `levels` names those with effects, the finest first. `mean_order` and `spread_order` are the
    columns of β and κ in the sampler's order, and `centre` is the covariates' weighted mean.
    """

    data: EquationData
    start: Start
    levels: tuple[str, ...]
    mean_order: np.ndarray
    spread_order: np.ndarray
    centre: np.ndarray

    @classmethod
    def of(cls, data: EquationData, model: EquationModel, log: Log) -> "EquationSetup":
        binary = model.family == "binary"
        weights = np.ones(len(data.outcome)) if data.weights is None else data.weights
        rows = np.flatnonzero(weights > 0)
        weights, covariates = effective_weights(weights[rows]), data.covariates[rows]
        centre = weights @ covariates / weights.sum()

        def arrange(chosen: np.ndarray, shift: np.ndarray) -> tuple[np.ndarray, GroupedColumns]:
            # Wiggles come first: the less is known of a scale, the less should follow from it.
            order = np.flatnonzero(chosen)[np.argsort(-data.prior_group[chosen], kind="stable")]
            sizes = np.unique(-data.prior_group[order], return_counts=True)[1].tolist()
            return order, GroupedColumns(np.take(covariates - shift, order, axis=1), sizes)

        mean_order, mean = arrange(np.ones(len(centre), bool), 0 * centre)
        spread_order, spread = arrange(data.in_spread & model.varying_spread & (not binary), centre)
        groupings = _groupings(data, rows, log)
        start = approximate(
            data.outcome[rows].astype(float),
            weights,
            mean,
            spread,
            weigh_levels(weights, list(groupings.values())),
            binary=binary,
            components=1 if binary else model.components,
            shrinkage=model.shrinkage,
        )
        return cls(data, start, tuple(groupings), mean_order, spread_order, centre)

    @property
    def sizes(self) -> list[int]:
        """Of the parts of a draw's `parameters`."""
        equation = self.start.equation
        effects = [len(level.weights) for level in equation.levels]
        columns = len(self.mean_order), len(self.spread_order)
        return [1, 1, *columns, len(equation.scales.units), *effects]

    def disperse(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """A chain's start: a draw from the normal approximation."""
        equation, sizes = self.start.equation, self.sizes
        whitened = 1 + len(equation.scales.centre) + sum(sizes[2:4]) + sum(sizes[6:])
        jump = rng.normal(size=len(equation.shape)) / np.sqrt(equation.shape_information + 25)
        return {
            "whitened": rng.normal(size=whitened),
            "finest": rng.normal(size=sum(sizes[5:6])),
            "shape": equation.shape + equation.shape_axes @ jump,
            "parameters": np.zeros(sum(sizes)),
        }

    def natural(self, kept: dict[str, np.ndarray]) -> EquationDraws:
        """Stored draws, along one leading axis, in the caller's terms."""
        parts = np.split(kept["parameters"], np.cumsum(self.sizes)[:-1], axis=1)
        intercept, log_spread, of_mean, of_spread, scales, *effects = parts
        beta, kappa = np.zeros((2, len(intercept), len(self.centre)))
        beta[:, self.mean_order] = of_mean @ self.start.mean_rotation.T
        kappa[:, self.spread_order] = of_spread @ self.start.spread_rotation.T
        fields: dict[str, np.ndarray] = {}
        for name, codes in (("area", self.data.area), ("cluster", self.data.cluster)):
            sd = np.zeros(len(beta))
            own = np.zeros((len(beta), 0 if codes is None else codes.max() + 1))
            if name in self.levels:
                sd, own = scales[:, self.levels.index(name)], effects[self.levels.index(name)]
            fields |= {f"{name}_sd": sd, f"{name}_effects": own}
        mixture = mixture_of(kept["shape"], np)
        return EquationDraws(
            intercept[:, 0],
            beta,
            log_spread[:, 0] - kappa @ self.centre,
            kappa,
            *mixture._replace(centres=mixture.centres - mixture.mean[:, None]),
            **fields,
        )

    def watch(self, kept: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """What predictions depend on, by chain and draw, free of the components' labels."""
        chains, each = kept["shape"].shape[:2]
        flat = {name: own.reshape(chains * each, own.shape[-1]) for name, own in kept.items()}
        draws, data = self.natural(flat), self.data
        average = draws.intercept + draws.coefficients @ self.centre
        found, by_area = {"mean": average}, {}
        if "area" in self.levels and data.area is not None:
            sizes = np.bincount(data.area, data.weights)
            areas = np.argsort(-sizes, kind="stable")[_spaced(len(sizes[sizes > 0]), WATCHED_AREAS)]
            for label, area in zip(("largest", "smallest"), areas, strict=False):
                by_area[f"mean:{label} area"] = average + draws.area_effects[:, area]
            found["mean"] = average + draws.area_effects @ sizes / sizes.sum()
        found |= by_area | {f"sd:{name}": getattr(draws, f"{name}_sd") for name in self.levels}
        if self.start.equation.outcome is not None:
            spread = np.exp(draws.log_spread + draws.spread_coefficients @ self.centre)[:, None]
            centres, widths = spread * draws.centres, spread * draws.widths
            below = special.ndtr(-centres / widths)
            sizes = centres * (1 - 2 * below) + widths * np.sqrt(2 / np.pi) * np.exp(
                -((centres / widths) ** 2) / 2
            )
            found["log spread"] = np.log((draws.shares * sizes).sum(axis=1))  # of the mean |error|
            usual = np.exp(self.start.equation.scales.centre[-1])
            for error in WATCHED_ERRORS if len(self.start.equation.shape) else ():
                below = special.ndtr((error * usual - centres) / widths)
                found[f"errors below {error:g} spreads"] = (draws.shares * below).sum(axis=1)
        for row in _spaced(len(data.outcome), WATCHED_ROWS):
            gap = data.covariates[row] - self.centre
            if gap.any():
                found[f"mean:row {row}"] = found["mean"] + draws.coefficients @ gap
            if gap[self.spread_order].any():
                found[f"log spread:row {row}"] = (
                    found["log spread"] + draws.spread_coefficients @ gap
                )
        return {name: own.reshape(chains, each) for name, own in found.items()}


def _groupings(data: EquationData, rows: np.ndarray, log: Log) -> dict[str, tuple[np.ndarray, int]]:
    """The codes and counts of the levels that have effects, the finest first."""
    given = {"cluster": data.cluster, "area": data.area}
    found = {name: (own[rows], own.max() + 1) for name, own in given.items() if own is not None}
    counts = {name: len(np.unique(codes)) for name, (codes, _) in found.items()}
    if counts.get("cluster") == len(rows):
        log.note_once("Each cluster has one row, so the errors take in the cluster effects.")
        del found["cluster"]
    return dict(sorted(found.items(), key=lambda item: -counts[item[0]]))


def _spaced(count: int, most: int) -> np.ndarray:
    return np.linspace(0, count - 1, min(count, most)).astype(int)
