"""Fitting each household's quadrature rule at the mode, and checking it before the chains run."""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from estimators.imputation.blocks import in_blocks, split
from estimators.imputation.conditionals import Conditionals, LogDensities
from estimators.imputation.layout import SurveyLayout
from estimators.imputation.start import Start
from jaxmodels.imputation import posterior
from jaxmodels.imputation.blocks import InBlocks
from jaxmodels.imputation.models import SKEW, TAILS, Model
from jaxmodels.imputation.posterior import SURVEYS, ImputationData, Position
from jaxmodels.imputation.quadrature import ByQuadrature, Rule
from samplers.curvature import Surface
from samplers.devices import takes_gpu_route
from samplers.hardware import LOOP_COMPILE, compute_on
from samplers.mode import Mode, approach_mode
from samplers.target import Layout, Target
from surveyjax.errors import InferenceWarning
from surveyjax.jobs.imputation.demand import Demand, function_of
from surveyjax.jobs.imputation.model import Built
from surveyjax.log import Log

NODES = (3, 4, 6, 9, 15, 24)
FEW_ROWS = 4000  # in both surveys; the parameters then range further, and nodes cost little
# The SD of the log-posterior's error over the posterior, which bounds any bias in posterior SDs.
TOLERANCE, MOST_ERROR = 0.1, 0.25
PROBES, MOST_REFITS = 8, 30
FIRST_REACH = 0.4  # of a climb, in each free parameter, all of which are standardised
NEAR = 10.0  # the squared distance to the mode, in posterior SDs, that is not worth a refit
AT_ONCE = 6  # nodes, so that one program serves every rule and grid

_densities_at = jax.jit(posterior.densities_at, static_argnums=0, compiler_options=LOOP_COMPILE)


class Integrands(NamedTuple):
    """One survey's households, whose outcomes are to be integrated out."""

    survey: str
    model: Model
    rows: ByQuadrature

    @classmethod
    def of(
        cls, survey: str, model: Model, layout: SurveyLayout, demand: Demand | None
    ) -> "Integrands":
        with compute_on():
            rows = layout.by_quadrature(function_of(demand))
            return cls(survey, model, jax.device_put(rows))

    def at(self, free: Start) -> LogDensities:
        def log_densities(places: np.ndarray) -> np.ndarray:
            found = np.empty(places.shape)
            with compute_on():
                for first in range(0, len(places), AT_ONCE):
                    block = places.take(range(first, first + AT_ONCE), axis=0, mode="clip")
                    logs = _densities_at(self.survey, self.model, free, self.rows, block)
                    found[first : first + AT_ONCE] = np.asarray(logs)[: len(places) - first]
            return found

        return log_densities

    def conditionals(self, free: Start) -> Conditionals:
        return Conditionals.of(self.at(free), self.rows.households.design.shape[-1])

    def with_rule(self, free: Start, nodes: int) -> ByQuadrature:
        return self.rows._replace(rule=self.conditionals(free).rule(self.at(free), nodes))


class Quadrature:
    """A model's `problem` under rules of so many `nodes`, which suit the parameters `centre`.

    Until `fit` is called, the rules are blanks of the shapes that they will probably have.
    """

    def __init__(self, built: Built, seed: int, log: Log) -> None:
        function = function_of(built.demand)
        self._seed, self._log, self._layout = seed, log, Layout.of(built.start)
        self._target = Target(posterior.collapsed_logposterior, Layout.of({"globals": built.start}))
        self._integrands, self._weights, blocks = dict[str, Integrands](), {}, []
        for name, layout in zip(SURVEYS, built.layouts, strict=True):
            rows, weights = layout.by_quadrature(function), layout.rows.weights
            blocks.append(InBlocks(jax.device_put(in_blocks(rows, weights)), takes_gpu_route()))
            if name == "recipient" or not layout.all_exact:
                self._integrands[name] = Integrands(name, built.model, jax.device_put(rows))
                self._weights[name] = weights
        donor, recipient = blocks
        is_small = sum(len(layout.rows.weights) for layout in built.layouts) < FEW_ROWS
        has_tails = TAILS.is_in(built.start) or SKEW.is_in(built.start)
        self.centre, self.nodes = built.start, NODES[is_small + has_tails]
        self.problem = ImputationData(
            built.model, donor, recipient, tilt=np.zeros(self._layout.size)
        )
        self._laws, self._rooted = dict[str, Conditionals](), np.zeros(self._layout.size)
        self._mode: Mode | None = None  # its root is of the curvature at `_rooted`
        zeros = {name: np.zeros((self.nodes, len(own))) for name, own in self._weights.items()}
        self._rules = {name: Rule(each, each) for name, each in zeros.items()}
        self.problem = self._under(self._rules, self._weights)

    def fit(self) -> tuple[Position, ImputationData]:
        """Find the mode, with the fewest `NODES` that give the log-posterior of a fine grid."""
        rng = np.random.default_rng(np.random.SeedSequence(self._seed, spawn_key=(102,)))
        normals = rng.standard_normal((PROBES, self._layout.size))
        mode = self._search(self._layout.flatten(self.centre))
        while self._adds_nodes(self._error(mode.displace(normals)), TOLERANCE):
            mode = self._search(mode.position)
        return {"globals": self._layout.unflatten(mode.position)}, self.problem

    def suffices(self, draws: np.ndarray) -> bool:
        """Check it again where the chains went. False asks for new ones, under more nodes."""
        draws = draws.reshape(-1, draws.shape[-1])
        error = self._error(draws[np.linspace(0, len(draws) - 1, PROBES).astype(int)])
        if self._adds_nodes(error, MOST_ERROR):
            return False
        if error < MOST_ERROR:
            return True
        self._log.warn(
            InferenceWarning,
            f"With {self.nodes} nodes for each household, quadrature still misses the "
            f"log-posterior by {error:.2g}, so the parameters may be off by that many posterior "
            "SDs. The data may say too little about the model: simplify it.",
        )
        return True

    def _adds_nodes(self, error: float, tolerance: float) -> bool:
        """Each count needs its own programs, so one that would clearly fail is passed over."""
        more = [count for count in NODES if count > self.nodes]
        if error < tolerance or not more:
            return False
        self.nodes = more[:2][-1] if error > 6 * tolerance else more[0]
        self._mode = None  # since its curvature was poor too
        return True

    def _search(self, point: np.ndarray) -> Mode:
        """A rule holds only near its centre, so it is refitted after each bounded climb."""
        reach, height, before = FIRST_REACH, -np.inf, point
        for _ in range(MOST_REFITS):
            reached = self._fit_rules(point)
            if not reached > height - 1 and before is not point:  # the last rule misled
                reach, point = abs(point - before).max() / 2, (before + point) / 2
                continue
            if self._mode is None or abs(point - self._rooted).max() > FIRST_REACH / 2:
                self._mode, self._rooted = None, point
            surface, root = self._surface(self.problem), self._mode and self._mode.root
            self._mode = approach_mode(surface, point, root, reach)
            if self._mode.found and self._mode.squared_distance(point) < NEAR:
                break
            before, point, height = point, self._mode.position, reached
            reach = min(1.5 * reach, 2 * FIRST_REACH)
        assert self._mode is not None
        return self._mode

    def _fit_rules(self, point: np.ndarray) -> float:
        """Give the log-posterior at the point, where they and the tilt make it exact."""
        self.centre, laws = self._layout.unflatten(point), self._laws
        self.problem = self.problem._replace(tilt=0 * point)
        for name, integrands in self._integrands.items():
            laws[name] = integrands.conditionals(self.centre)
            self._rules[name] = laws[name].rule(integrands.at(self.centre), self.nodes)

        def gradient(rules: dict[str, Rule], weights: dict[str, np.ndarray]) -> np.ndarray:
            return self._surface(self._under(rules, weights)).value_and_gradient(point)[1]

        # A grid's gradient is the average of its parts', so it needs no program of its own.
        nothing = {name: 0 * weights for name, weights in self._weights.items()}
        self.problem = self._under(self._rules, self._weights)
        height, coarse = self._surface(self.problem).value_and_gradient(point)
        base, tilt = gradient(self._rules, nothing), -coarse
        for name, weights in self._weights.items():
            for part, share in laws[name].parts(self.nodes):
                tilt += (
                    gradient(self._rules | {name: part}, nothing | {name: share * weights}) - base
                )
        self.problem = self.problem._replace(tilt=tilt + base)
        return height

    def _error(self, probes: np.ndarray) -> float:
        """The SD over those points of the log-posterior's error, beside that on the grids."""
        errors = probes @ self.problem.tilt
        for number, probe in enumerate(probes):
            for name, integrands in self._integrands.items():
                log_densities = integrands.at(self._layout.unflatten(probe))
                misses = self._laws[name].errors_of(self._rules[name], log_densities)
                errors[number] += self._weights[name] @ misses
        return float(errors.std(ddof=1))

    def _under(self, rules: dict[str, Rule], weights: dict[str, np.ndarray]) -> ImputationData:
        surveys = {name: getattr(self.problem, name) for name in rules}
        for name, survey in surveys.items():
            households = survey.rows.households._replace(weights=split(weights[name], padding=0.0))
            rows = survey.rows._replace(households=households, rule=Rule(*map(split, rules[name])))
            surveys[name] = replace(survey, rows=rows)
        return self.problem._replace(**surveys)

    def _surface(self, problem: ImputationData) -> Surface:
        return Surface(self._target, problem, self._layout.size)
