"""The posterior of one survey's latent outcomes, in the data's own units.

There is one class for each way of holding it. All have `rows`, `mean`, `sd` and `conditional_sd`,
and give numbered draws, (draw, row), with the same in conditional SDs from the conditional mean. A
draw depends on the seed and its number alone, and on the device only by rounding.
"""

import math
import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np

from estimators.arrays import AnyArray
from estimators.design import SurveyDesign
from estimators.imputation.latent import PatternedRows, RowMoments, draw_by_pattern, with_scores
from estimators.imputation.layout import SurveyLayout
from estimators.imputation.rows import rows_by_pattern
from estimators.normals import Streams, standard_normals
from jaxmodels.imputation import posterior
from jaxmodels.imputation.factor import Rows
from jaxmodels.imputation.models import Model
from samplers.devices import takes_gpu_route
from samplers.hardware import LOOP_COMPILE, compute_on
from samplers.routes import Routed, batch_size, batches, to_device
from surveyjax.errors import DataError

MOMENT_DRAWS = 1000
STORED_DRAWS = 500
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
        return jax.tree.map(lambda *found: np.concatenate(found)[: len(numbers)], *parts)


@dataclass(frozen=True, eq=False)
class LatentOutcome(Outcomes):
    """By pattern. Given draw d of the globals, a row's outcome is normal with mean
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
        average, mean = self.means.mean(axis=0), np.empty(len(self.rows.values))
        for pattern, members in self._blocks:
            mean[members] = self.rows.values[members] @ average[pattern]
        return self.centre + self.scale * mean

    @cached_property
    def sd(self) -> np.ndarray:
        """By the law of total variance, so it holds the globals' uncertainty too."""
        variance = (self.sds**2).mean(axis=0)[self.rows.pattern]
        spreads = [np.cov(means.T) for means in self.means.swapaxes(0, 1)]
        for pattern, members in self._blocks:
            values = self.rows.values[members]
            variance[members] += np.einsum("nr,nr->n", values @ spreads[pattern], values)
        return self.scale * np.sqrt(np.maximum(variance, 0.0)) * (self.conditional_sd > 0)

    @cached_property
    def conditional_sd(self) -> np.ndarray:
        return self.scale * self.sds.mean(axis=0)[self.rows.pattern]

    @property
    def cells(self) -> int:
        return len(self.rows.values)

    def drawer(self) -> Drawer:
        blocks = [] if takes_gpu_route() else self._blocks
        rows = to_device(PatternedRows(self.rows.values, self.rows.pattern, blocks))
        choose = _chooser(self.seed, len(self.means))

        def draw(numbers: np.ndarray) -> tuple[AnyArray, AnyArray]:
            normals, chosen = _normals(self.seed, numbers, (self.cells,)), choose(numbers)
            given = self.means[chosen], self.sds[chosen], normals, self.centre, self.scale
            return _draw_by_pattern(rows, *given), normals

        return draw

    @cached_property
    def _blocks(self) -> list[tuple[int, np.ndarray]]:
        return rows_by_pattern(self.rows)


@dataclass(frozen=True, eq=False)
class _ByRow(Outcomes):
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
    """Row by row, for a Gaussian model: each draw is made on demand, by backward sampling."""

    model: Model
    free: dict[str, np.ndarray]  # each with a leading axis of draws
    seed: int
    most_draws = sys.maxsize

    def drawer(self) -> Drawer:
        shape = self.layout.latent_shape
        places = self.layout.to_rows(np.arange(self.cells).reshape(shape))
        households, places, moments = to_device((self._households, places, self._moments))
        choose = _chooser(self.seed, len(self.free["log_error_sd"]))

        def draw(numbers: np.ndarray) -> tuple[AnyArray, AnyArray]:
            normals, chosen = _normals(self.seed, numbers, shape), choose(numbers)
            return _with_scores(self._grids(chosen, households, normals), places, moments)

        return draw

    def _grids(self, chosen: np.ndarray, households: Any, normals: AnyArray) -> AnyArray:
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
    def _households(self) -> Any:
        return self.layout.households()


@dataclass(frozen=True, eq=False)
class SampledOutcome(_ByRow):
    """Some of the joint chains' own draws, standardised: (draw, row)."""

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
    spaced = np.linspace(0, len(free["log_error_sd"]) - 1, MOMENT_DRAWS).round().astype(int)
    found = _average_moments(survey, model, _take(free, spaced), layout.households())
    mean, variance = layout.to_rows(jax.device_get(found))
    return mean, np.sqrt(variance.clip(0))


def sampled_moments(draws: np.ndarray, layout: SurveyLayout) -> tuple[np.ndarray, np.ndarray]:
    """The same from the chains' draws, (draw, wave, household), without a copy of them."""
    mean = draws.mean(axis=0, dtype=float)
    variance = sum((draw - mean) ** 2 for draw in draws) / (len(draws) - 1)
    return layout.to_rows(mean), layout.to_rows(np.sqrt(variance))


def draws_to_store(draws: np.ndarray, layout: SurveyLayout, seed: int) -> np.ndarray:
    count = len(draws)
    return layout.to_rows(draws[_chooser(seed, count)(np.arange(min(count, STORED_DRAWS)))])


def _take(free: dict[str, np.ndarray], draws: Any) -> dict[str, np.ndarray]:
    return {name: values[draws] for name, values in free.items()}


def _chooser(seed: int, count: int) -> Callable[[np.ndarray], np.ndarray]:
    """Which draws of the globals the numbered draws use."""
    # NumPy promises never to change the streams of RandomState.
    order = np.random.RandomState(np.random.PCG64(_seed(seed, 0))).permutation(count)
    return lambda numbers: order[numbers % count]


def _normals(seed: int, numbers: Iterable[int], shape: tuple[int, ...]) -> AnyArray:
    return _standard_normals(Streams.of([_seed(seed, 1, int(each)) for each in numbers]), shape)


def _seed(seed: int, *purpose: int) -> np.random.SeedSequence:
    return np.random.SeedSequence(seed, spawn_key=(100, *purpose))
