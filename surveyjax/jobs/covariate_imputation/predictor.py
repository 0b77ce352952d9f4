"""The fitted equations applied to some households, in blocks of rows."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import jax
import numpy as np

from estimators.covariate_imputation.conditional import (
    Average,
    expected_terms,
    quantiles_of,
)
from estimators.covariate_imputation.encoding import design_of, totals_by_cell
from estimators.covariate_imputation.mixtures import Link, Mixture, Shifted
from estimators.covariate_imputation.prediction import (
    EquationParameters,
    Posterior,
    at_draws,
    cells_of,
    over_draws,
    realise,
)
from samplers.routes import Routed, batch_size, batches, to_device
from surveyjax.jobs.covariate_imputation.fitting import (
    DRAWS,
    CodedHouseholds,
    FittedEquation,
    Training,
)

BLOCK_NUMBERS = 2**17  # of a design, which then stays in a CPU's cache
SIMULATED_NUMBERS = 2**22  # (draw, row) at a time
LEAST_BATCH = 5  # draws of one equation, which share the making of the design
BINS = {1: 16, 2: 8}  # of each equation's location, by the number of equations; else 4
NO_LINE = np.ones(())


def _expected_at_draws(
    average: Average, parameters: Sequence[EquationParameters], line: np.ndarray, *rows: np.ndarray
) -> np.ndarray:
    return average.expected([at_draws(each, *rows) for each in parameters], line)  # type: ignore[arg-type]


_over_draws = Routed(over_draws)
_expected_terms = Routed(expected_terms, static_argnums=(0, 1))
_at_draws = Routed(_expected_at_draws, static_argnums=0)


def _blocks(count: int, numbers: int) -> Iterator[tuple[np.ndarray | slice, slice]]:
    """Each block's rows, which a GPU's route fills up to one size, and the part that is its own."""
    size = min(batch_size(count, numbers, copies=16, on_cpu=BLOCK_NUMBERS), count)
    for first in range(0, count, size):
        own = slice(first, min(first + size, count))
        is_last = first + size > count
        yield (next(batches(range(first, count), size))[0] if is_last else own), own


class Predictor:
    """The posterior of each outcome in some households.

    The first outcome's distribution is in closed form. Later ones depend on it, and are simulated.
    """

    def __init__(
        self,
        training: Training,
        equations: Sequence[Sequence[FittedEquation]],
        households: CodedHouseholds,
        seed: int,
    ) -> None:
        self.training, self.equations, self.households = training, equations, households
        self.seed, self.rows, self.forms = seed, len(households.area), training.forms
        self._encodings, shared = training.covariates.encodings, training.shared_clusters
        self.place, self.is_new = households.area, np.ones(self.rows, bool)
        self._places = np.arange(max(training.areas, 1)), np.zeros(max(training.areas, 1), int)
        if shared and households.cluster is not None:
            self.is_new = households.cluster >= shared
            known = np.where(self.is_new, 0, households.cluster + 1)
            pairs = households.area.astype(np.int64) * (shared + 1) + known
            places, self.place = np.unique(pairs, return_inverse=True)
            self._places = np.divmod(places, shared + 1)

    @cached_property
    def parameters(self) -> list[list[EquationParameters]]:
        """By outcome and equation."""
        return [list(map(self._parameters, own)) for own in self.equations]

    def _parameters(self, equation: FittedEquation) -> EquationParameters:
        draws, (area, cluster) = equation.draws, self._places
        effects = (
            draws.intercept[:, None] + np.pad(draws.cluster_effects, [(0, 0), (1, 0)])[:, cluster]
        )
        return EquationParameters(
            effects + draws.area_effects[:, area] if self.training.areas else effects,
            draws.coefficients,
            draws.log_spread,
            draws.spread_coefficients,
            equation.spread_range,
            draws.cluster_sd,
            Mixture(draws.shares.T, draws.centres.T, draws.widths.T),
        )

    @cached_property
    def marginal(self) -> list[Shifted]:
        """The first outcome's equations by row, with the parameters' uncertainty in the blur."""
        parameters, codes = self.parameters[0], self.households.codes
        posteriors = [Posterior.of(each) for each in parameters]
        shared = to_device((posteriors, self._encodings, self.training.interactions))
        found = np.empty((len(parameters), 3, self.rows))
        for rows, own in _blocks(self.rows, len(self.training.covariates.names) // 4 + 1):
            block = [each[rows] for each in codes], self.place[rows], self.is_new[rows]
            found[..., own] = jax.device_get(_over_draws(*shared, *block))[
                ..., : own.stop - own.start
            ]
        pairs = zip(found, parameters, strict=True)
        return [Shifted(*arrays, Mixture.pooled(each.mixture)) for arrays, each in pairs]  # type: ignore[call-arg]

    def terms(self, average: Average, line: np.ndarray, is_realised: bool = False) -> np.ndarray:
        """The first outcome's `expected_terms`, with slopes in SDs of a new cluster's effect."""
        found = np.empty((1 + is_realised * (1 + len(self.marginal)), self.rows))
        for rows, own in _blocks(self.rows, 8):
            block = [each.take(rows) for each in self.marginal], line[rows] if line.ndim else line
            terms = jax.device_get(_expected_terms(average, is_realised, *block))
            found[:, own] = terms[:, : own.stop - own.start]
        for slopes, each in zip(found[2:], self.parameters[0], strict=False):
            slopes *= np.sqrt(np.mean(each.cluster_sd**2)) * self.is_new
        return found

    def by_draw(
        self,
        averages: Sequence[tuple[Average, np.ndarray]],
        group: np.ndarray,
        weights: np.ndarray,
        draws: int,
    ) -> np.ndarray:
        """Weighted sums of the first outcome's expected terms, by (group, draw, average).

        Households of one group and place that are predicted alike count as one, with their mean
        covariates. That moves a sum with the parameters as they would, but shifts it a little, so
        only its variation over the draws is of use.
        """
        binned = [each.location for each in self.marginal]
        lines = list({id(line): line for _, line in averages if line.ndim}.values())
        binned += [np.nan_to_num(np.log(line)) for line in lines[:1]]
        cells = cells_of([group, self.place], binned, BINS.get(len(binned), 4))
        totals, member = np.bincount(cells, weights), np.empty(cells.max() + 1, int)
        member[cells] = np.arange(self.rows)
        shares = np.where(weights > 0, weights, 1e-300)
        shares /= np.bincount(cells, shares)[cells]
        design = totals_by_cell(self._encodings, self.households.codes, cells, shares)
        if self.training.interactions is not None:  # their index is nearly constant in a cell
            design = self.training.interactions.added_to(design)
        parameters = to_device([each.take(np.arange(draws) % DRAWS) for each in self.parameters[0]])
        found = np.zeros((len(averages), group.max() + 1, draws))
        for sums, (average, line) in zip(found, averages, strict=True):
            line = np.bincount(cells, shares * np.nan_to_num(line, nan=1)) if line.ndim else line
            for rows, own in _blocks(len(totals), draws * 4):
                block = design[:, rows], self.place[member[rows]], self.is_new[member[rows]]
                terms = _at_draws(average, parameters, line[rows] if line.ndim else line, *block)
                terms = jax.device_get(terms)[:, : own.stop - own.start] * totals[own]
                np.add.at(sums, group[member[own]], terms.T)
        return found.transpose(1, 2, 0)

    def simulate(
        self,
        outcome: int,
        draws: np.ndarray,
        noises: np.ndarray,
        average: Average | None = None,
        line: np.ndarray = NO_LINE,
    ) -> np.ndarray:
        """An outcome's values by (draw, row), at these draws of the parameters and of the noise.

        Outcomes that share both numbers belong together. Of an `average`, they are instead its
        expected terms given the earlier outcomes.
        """
        earlier = list[np.ndarray]()
        for place, form in enumerate(self.forms[: outcome + 1]):
            equations = self._at(
                [each.take(draws % DRAWS) for each in self.parameters[place]], earlier
            )
            if place == outcome and average is not None:
                return average.expected(equations, line)
            generators = [np.random.default_rng([self.seed, place, number]) for number in noises]
            found = [realise(each, self.households.cluster, generators) for each in equations]
            classes, choices = form.classes(), found[: len(form.codes) - 1]
            sizes = iter(found[len(choices) :])
            *others, values = (
                own(next(sizes)) if isinstance(own, Link) else own for own in classes
            )
            for choice, other in zip(choices[::-1], others[::-1], strict=True):
                values = np.where(choice > 0, other, values)
            if place < outcome:
                earlier.extend(form.columns(np.asarray(values)).values())
        return np.asarray(values)

    def _at(
        self, parameters: Sequence[EquationParameters], earlier: list[np.ndarray]
    ) -> list[Shifted]:
        draws, found = len(parameters[0].effects), list[Shifted]()
        arrays = np.empty((len(parameters), 3, draws, self.rows))
        size = 4 * BLOCK_NUMBERS // max(len(self.training.covariates.names), draws) + 1
        for first in range(0, self.rows, size):
            rows = slice(first, first + size)
            codes = [each[rows] for each in self.households.codes]
            design = design_of(self._encodings, codes, self.training.interactions)
            block = design, self.place[rows], self.is_new[rows], [x[:, rows] for x in earlier]
            found = [at_draws(each, *block) for each in parameters]
            for whole, each in zip(arrays, found, strict=True):
                whole[0, :, rows], whole[1, :, rows], whole[2, :, rows] = each[:3]
        pairs = zip(arrays, found, strict=True)
        return [Shifted(*whole, each.mixture) for whole, each in pairs]  # type: ignore[call-arg]

    def batches(self, count: int) -> list[np.ndarray]:
        """The numbers up to `count`, in batches whose simulations fit in memory."""
        width = max(map(len, self.equations))
        size = max(SIMULATED_NUMBERS // (self.rows * width), LEAST_BATCH // width, 1)
        return np.split(np.arange(count), range(size, count, size))

    def expected(self, outcome: int, average: Average, line: np.ndarray = NO_LINE) -> np.ndarray:
        """The posterior mean of each row's term in an average."""
        if outcome == 0:
            return self.terms(average, line)[0]
        every, found = np.arange(DRAWS), np.empty(self.rows)
        for rows, part in self._parts():
            own = line[rows] if line.ndim else line
            found[rows] = part.simulate(outcome, every, every, average, own).mean(axis=0)
        return found

    def moments(self, outcome: int) -> np.ndarray:
        """Each row's mean and SD, or its probability of each category, by (row, column)."""
        form, every = self.forms[outcome], np.arange(DRAWS)
        if form.kind == "categorical":
            each = (Average(form.classes(code=code)) for code in sorted(form.codes))
            return np.column_stack([self.expected(outcome, average) for average in each])
        mean = self.expected(outcome, average := Average(form.classes()))
        if form.kind == "binary":
            variance = mean * (1 - mean)
        elif outcome == 0:
            variance = average.expected(self.marginal, NO_LINE, 2) - mean**2
        else:
            parts = (part.simulate(outcome, every, every) for _, part in self._parts())
            variance = np.concatenate([values.var(axis=0, ddof=1) for values in parts])
        return np.column_stack([mean, np.sqrt(variance.clip(0))])

    def quantiles(self, outcome: int, levels: np.ndarray) -> np.ndarray:
        """By (row, probability)."""
        if outcome == 0:
            return quantiles_of(self.forms[0].classes(), self.marginal, levels)
        every = np.arange(DRAWS)
        parts = (part.simulate(outcome, every, every) for _, part in self._parts())
        return np.hstack([np.quantile(own, levels, 0, method="inverted_cdf") for own in parts]).T

    def _parts(self) -> Iterator[tuple[slice, "Predictor"]]:
        """Runs of rows that are few enough to hold every draw of."""
        size = SIMULATED_NUMBERS // (DRAWS * max(map(len, self.equations))) + 1
        for first in range(0, self.rows, size):
            rows = slice(first, first + size)
            own = self.households.take(rows)._replace(cluster=None)
            part = Predictor(self.training, self.equations, own, self.seed + first)
            part.parameters = self.parameters
            part.place, part.is_new = self.place[rows], self.is_new[rows]
            yield rows, part
