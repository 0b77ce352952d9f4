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
from estimators.imputation.latent import (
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
from samplers.devices import takes_gpu_route
from samplers.hardware import LOOP_COMPILE, compute_on
from samplers.routes import Routed, batch_size, batches, to_device
from surveyjax.errors import DataError

MOMENT_DRAWS = 1000
COPIES = 16  # of a draw, while it is made

Drawer = Callable[[np.ndarray], tuple[AnyArray, AnyArray]]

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

    def drawer(self) -> Drawer:
        """A function that makes the numbered draws on the device in use, and leaves them there."""
        raise NotImplementedError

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
        shape = self.layout.latent_shape
        places = self.layout.to_rows(np.arange(self.cells).reshape(shape))
        households, places, moments = to_device((self._households, places, self._moments))
        choose = draw_chooser(self.seed, len(self.free[NOISE_SD.key]))

        def draw(numbers: np.ndarray) -> tuple[AnyArray, AnyArray]:
            normals, chosen = _normals(self.seed, numbers, shape), choose(numbers)
            return _with_scores(self._grids(chosen, households, normals), places, moments)

        return draw

    def _grids(self, chosen: np.ndarray, households: Households, normals: AnyArray) -> AnyArray:
        """The filter is in JAX. A CPU takes a draw at a time, so that one program serves."""
        with compute_on():
            if takes_gpu_route():
                free = _take(self.free, chosen)
                return _draw_latents("recipient", self.model, free, households, normals)
            grids = [
                _draw_latent("recipient", self.model, _take(self.free, at), households, each)
                for at, each in zip(chosen, normals, strict=True)
            ]
            return np.stack(jax.device_get(grids))

    @cached_property
    def _households(self) -> Households:
        return self.layout.households()


@dataclass(frozen=True, eq=False)
class SampledOutcome(_ByRow):
    """A posterior held as some of the joint chains' draws, standardised: (draw, row)."""

    stored: np.ndarray

    @property
    def most_draws(self) -> int:
        return len(self.stored)

    def drawer(self) -> Drawer:
        moments = to_device(self._moments)

        def draw(numbers: np.ndarray) -> tuple[AnyArray, AnyArray]:
            if numbers.max() >= self.most_draws:
                raise DataError(
                    f"This model's imputed values come from the chains, and {len(self.stored):,} "
                    "draws of them are kept. Ask for no more than that."
                )
            return _with_scores(self.stored[numbers], None, moments)

        return draw


def filtered_moments(
    survey: str, model: Model, free: dict[str, np.ndarray], layout: SurveyLayout
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's standardised mean and SD, over evenly spaced draws of the globals."""
    spaced = np.linspace(0, len(free[NOISE_SD.key]) - 1, MOMENT_DRAWS).round().astype(int)
    moments = _average_moments(survey, model, _take(free, spaced), layout.households())
    mean, variance = layout.to_rows(jax.device_get(moments))
    return mean, np.sqrt(variance.clip(0))


def _take(free: dict[str, np.ndarray], draws: np.ndarray) -> dict[str, np.ndarray]:
    return {name: values[draws] for name, values in free.items()}


def _normals(seed: int, numbers: np.ndarray, shape: tuple[int, ...]) -> AnyArray:
    return _standard_normals(normal_streams(seed, numbers), shape)
