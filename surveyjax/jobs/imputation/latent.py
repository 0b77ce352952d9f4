"""The posterior of one survey's latent outcomes, in the data's own units.

There is one class for each way of holding it. All have `rows`, `mean`, `sd` and `conditional_sd`,
and give numbered draws, (draw, row), with the same in conditional SDs from the conditional mean. A
draw depends on the seed and its number alone, and on the device only by rounding.
"""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import jax
import numpy as np

from estimators.arrays import AnyArray
from estimators.design import SurveyDesign
from estimators.imputation.conditionals import by_mean_and_sd
from estimators.imputation.latent import (
    STORED_DRAWS,
    PatternedRows,
    RowMoments,
    draw_by_pattern,
    draw_chooser,
    mean_by_pattern,
    normal_streams,
    sd_by_pattern,
    with_scores,
)
from estimators.imputation.layout import SurveyLayout
from estimators.imputation.rows import rows_by_pattern
from estimators.normals import standard_normals
from jaxmodels.imputation import posterior
from jaxmodels.imputation.factor import Rows
from jaxmodels.imputation.households import Households
from jaxmodels.imputation.models import NOISE_SD, Model
from jaxmodels.imputation.quadrature import ByQuadrature, Proposer
from samplers.devices import takes_gpu_route
from samplers.hardware import LOOP_COMPILE, compute_on
from samplers.routes import Routed, batch_size, batches, to_device
from surveyjax.errors import DataError
from surveyjax.jobs.imputation.demand import Demand, function_of
from surveyjax.jobs.imputation.quadrature import Integrands

MOMENT_DRAWS, QUADRATURE_DRAWS = 1000, 100
# For each draw. Laws that need more than a few nodes are those that move more with the parameters.
PROPOSALS, FEW_NODES = (4, 8), 7
COPIES = 16  # of a draw, while it is made

Drawer = Callable[[np.ndarray], tuple[AnyArray, AnyArray]]
Given = Households | Proposer
ShapeMoments = tuple[np.ndarray, np.ndarray]  # by row, the skewness and the kurtosis

_compiled = partial(jax.jit, static_argnums=0, compiler_options=LOOP_COMPILE)
_average_moments = _compiled(posterior.average_moments)
_draw_latent = _compiled(posterior.draw_latent)
_draw_latents = _compiled(jax.vmap(posterior.draw_latent, (None, None, 0, None, 0)))
_standard_normals = Routed(standard_normals, static_argnums=1)
_draw_by_pattern = Routed(draw_by_pattern)
_with_scores = Routed(with_scores)


class Outcomes:
    """What the ways of holding the posterior share."""

    @property
    def cells(self) -> int:
        """How many numbers make up one draw."""
        raise NotImplementedError

    @property
    def conditional_sd(self) -> np.ndarray:
        raise NotImplementedError

    @property
    def shape_moments(self) -> ShapeMoments | None:
        """None where the conditional laws are normal, or are taken to be."""
        return None

    def drawer(self) -> Drawer:
        """A function that makes the numbered draws on the device in use, and leaves them there."""
        raise NotImplementedError

    def by_mean_and_sd(
        self, rows: np.ndarray, on_score: np.ndarray, on_square: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Derivatives by those rows' means and SDs, from projections on z and on z² − 1."""
        if (moments := self.shape_moments) is not None:
            skewness, kurtosis = (each[rows, None] for each in moments)
            on_score, on_square = by_mean_and_sd(on_score, on_square, skewness, kurtosis)
        sd = self.conditional_sd[rows, None]
        sd = np.where(sd > 0, sd, np.inf)
        return on_score / sd, on_square / sd

    def draw(self, numbers: range) -> tuple[np.ndarray, np.ndarray]:
        """The same in NumPy."""
        size = batch_size(len(numbers), self.cells, copies=COPIES, on_cpu=sys.maxsize)
        draw = self.drawer()
        parts = [jax.device_get(draw(batch)) for batch, _ in batches(numbers, size)]
        if len(parts) == 1:
            return parts[0]
        return jax.tree.map(lambda *pieces: np.concatenate(pieces)[: len(numbers)], *parts)


@dataclass(frozen=True, eq=False)
class LatentOutcome(Outcomes):
    """The posterior of a survey's outcomes, held by pattern.

    Given draw d of the globals, a row's outcome is normal with mean
    `centre + scale · values @ means[d, pattern]` and SD `scale · sds[d, pattern]`.
    """

    rows: Rows
    design: SurveyDesign
    means: np.ndarray  # (draw, pattern, row)
    sds: np.ndarray  # (draw, pattern)
    centre: float
    scale: float
    seed: int
    most_draws = sys.maxsize

    @cached_property
    def mean(self) -> np.ndarray:
        return self.centre + self.scale * mean_by_pattern(self._patterned, self.means)

    @cached_property
    def sd(self) -> np.ndarray:
        sd = sd_by_pattern(self._patterned, self.means, self.sds)
        return self.scale * sd * (self.conditional_sd > 0)

    @cached_property
    def conditional_sd(self) -> np.ndarray:
        return self.scale * self.sds.mean(axis=0)[self.rows.pattern]

    @property
    def cells(self) -> int:
        return len(self.rows.values)

    def drawer(self) -> Drawer:
        rows = self._patterned
        rows = to_device(rows._replace(blocks=[]) if takes_gpu_route() else rows)
        choose = draw_chooser(self.seed, len(self.means))

        def draw(numbers: np.ndarray) -> tuple[AnyArray, AnyArray]:
            normals, chosen = _normals(self.seed, numbers, (self.cells,)), choose(numbers)
            given = self.means[chosen], self.sds[chosen], normals, self.centre, self.scale
            return _draw_by_pattern(rows, *given), normals

        return draw

    @cached_property
    def _patterned(self) -> PatternedRows:
        return PatternedRows(self.rows.values, self.rows.pattern, rows_by_pattern(self.rows))


@dataclass(frozen=True, eq=False)
class _ByRow(Outcomes):
    """The posterior of a survey's outcomes, with its moments held row by row."""

    layout: SurveyLayout
    mean: np.ndarray
    sd: np.ndarray
    centre: float
    scale: float

    @property
    def rows(self) -> Rows:
        return self.layout.rows

    @property
    def design(self) -> SurveyDesign:
        return self.layout.design

    @property
    def conditional_sd(self) -> np.ndarray:
        return self.sd

    @property
    def cells(self) -> int:
        return math.prod(self.layout.latent_shape)

    @property
    def _moments(self) -> RowMoments:
        return RowMoments(self.mean, self.sd, self.centre, self.scale)


@dataclass(frozen=True, eq=False)
class FilteredOutcome(_ByRow):
    """A Gaussian model's posterior, whose draws are made on demand by backward sampling."""

    model: Model
    free: dict[str, np.ndarray]  # each with a leading axis of draws
    seed: int
    most_draws = sys.maxsize

    def drawer(self) -> Drawer:
        shape = self._normals_shape
        places = self.layout.to_rows(np.arange(math.prod(shape)).reshape(shape))
        places, moments = to_device((places, self._moments))
        with compute_on():
            households = jax.device_put(self._given)
        choose = draw_chooser(self.seed, len(self.free[NOISE_SD.key]))

        def draw(numbers: np.ndarray) -> tuple[AnyArray, AnyArray]:
            normals, chosen = _normals(self.seed, numbers, shape), choose(numbers)
            return _with_scores(self._grids(chosen, households, normals), places, moments)

        return draw

    def _grids(self, chosen: np.ndarray, households: Given, normals: AnyArray) -> AnyArray:
        """The model is in JAX. A CPU takes a draw at a time, so that one program serves."""
        with compute_on():
            if takes_gpu_route():
                free = _take(self.free, chosen)
                return _draw_latents("recipient", self.model, free, households, normals)
            grids = [
                _draw_latent("recipient", self.model, _take(self.free, at), households, each)
                for at, each in zip(chosen, normals, strict=True)
            ]
            return np.stack(jax.device_get(grids))

    @property
    def _normals_shape(self) -> tuple[int, int]:
        return self.layout.latent_shape

    @cached_property
    def _given(self) -> Given:
        return self.layout.households()


@dataclass(frozen=True, eq=False)
class IntegratedOutcome(FilteredOutcome):
    """Any other cross-section's, whose draws come on demand from each household's own law.

    A row's moments take so many `nodes`, and its proposals are from the parameters `near`.
    """

    near: dict[str, np.ndarray]
    nodes: int
    demand: Demand | None

    @property
    def cells(self) -> int:
        return math.prod(self._normals_shape)

    @property
    def shape_moments(self) -> ShapeMoments | None:
        return self._laws[1]

    def integrands(self, survey: str, layout: SurveyLayout) -> Integrands:
        return Integrands.of(survey, self.model, layout, self.demand)

    def sampled(self) -> "SampledOutcome":
        """Its first draws, which need no demand function."""
        stored = np.empty((STORED_DRAWS, len(self.mean)), np.float32)
        for numbers in np.array_split(np.arange(STORED_DRAWS), 10):
            values, _ = self.draw(range(numbers[0], numbers[-1] + 1))
            stored[numbers] = (values - self.centre) / self.scale
        return SampledOutcome(self.layout, *self._moments, stored, self._laws[1])

    @property
    def _normals_shape(self) -> tuple[int, int]:
        return 1 + PROPOSALS[self.nodes > FEW_NODES], len(self.mean)

    @cached_property
    def _given(self) -> Given:
        function = function_of(self.demand)
        return Proposer(self.layout.by_quadrature(function), self._laws[0])

    @cached_property
    def _laws(self) -> tuple[np.ndarray, ShapeMoments]:
        """Each row's quantiles, and its skewness and kurtosis."""
        laws = self.integrands("recipient", self.layout).conditionals(self.near)
        return laws.quantiles(), laws.skewness_and_kurtosis()


@dataclass(frozen=True, eq=False)
class SampledOutcome(_ByRow):
    """A posterior held as some draws, standardised: (draw, row).

    They are the joint chains', or those of a saved fit that would need the user's code for more.
    """

    stored: np.ndarray
    skewness_and_kurtosis: ShapeMoments | None = None

    @property
    def shape_moments(self) -> ShapeMoments | None:
        return self.skewness_and_kurtosis

    @property
    def most_draws(self) -> int:
        return len(self.stored)

    def drawer(self) -> Drawer:
        moments = to_device(self._moments)

        def draw(numbers: np.ndarray) -> tuple[AnyArray, AnyArray]:
            if numbers.max() >= self.most_draws:
                raise DataError(
                    f"This fit cannot make new imputed values, and {len(self.stored):,} draws of "
                    "them are kept. Ask for no more than that."
                )
            return _with_scores(self.stored[numbers], None, moments)

        return draw


def averaged_moments(
    survey: str,
    model: Model,
    free: dict[str, np.ndarray],
    layout: SurveyLayout,
    rows: Households | ByQuadrature,
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's standardised mean and SD, over evenly spaced draws of the globals."""
    count = QUADRATURE_DRAWS if isinstance(rows, ByQuadrature) else MOMENT_DRAWS
    spaced = _take(free, np.linspace(0, len(free[NOISE_SD.key]) - 1, count).round().astype(int))
    if count < MOMENT_DRAWS:  # given the mean of all draws, a few leave an error of second order
        spaced = {
            key: own - own.mean(axis=0) + free[key].mean(axis=0) for key, own in spaced.items()
        }
    moments = _average_moments(survey, model, spaced, rows)
    mean, variance = layout.to_rows(jax.device_get(moments))
    return mean, np.sqrt(variance.clip(0))


def _take(free: dict[str, np.ndarray], draws: np.ndarray) -> dict[str, np.ndarray]:
    return {name: values[draws] for name, values in free.items()}


def _normals(seed: int, numbers: np.ndarray, shape: tuple[int, ...]) -> AnyArray:
    return _standard_normals(normal_streams(seed, numbers), shape)
