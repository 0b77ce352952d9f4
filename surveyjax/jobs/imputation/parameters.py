"""The model's parameters in the data's own units, named `block:term`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from estimators.imputation.rows import StandardisedSurveys
from jaxmodels.imputation.models import TAILS_SCALE, Model, PaperModel, Units, recipient_prior_scale
from samplers.target import Layout
from surveyjax.data.formulas import DesignMatrix
from surveyjax.errors import DataError
from surveyjax.jobs.imputation.data import Prepared
from surveyjax.jobs.imputation.model import Built

Names = tuple[str, ...]
Free = dict[str, np.ndarray]
Block = tuple[Sequence[str], np.ndarray]  # names, and values along a last axis


@dataclass(frozen=True, eq=False)
class Naming:
    """What turns free parameters into named ones. Each `from_` undoes a standardisation."""

    model: Model
    start: Free
    units: Units
    proxies: Names
    measures: Names
    controls: Names
    donor: Names
    recipient: Names
    slopes: Names
    noise_groups: Names
    donor_groups: Names
    later_donors: Names
    recipient_groups: Names
    demand: Names
    from_controls: np.ndarray
    from_donor: np.ndarray
    from_recipient: np.ndarray
    from_slopes: np.ndarray
    slope_recipes: np.ndarray  # (controls, slopes): each term of the slopes among the controls

    @classmethod
    def of(cls, built: Built, prepared: Prepared, pilot: StandardisedSurveys) -> "Naming":
        surveys = prepared.surveys

        def labels(groups: Any) -> Names:
            return () if groups is None else groups.labels

        return cls(
            built.model,
            built.start,
            pilot.units,
            surveys.donor.proxies.names,
            surveys.measures.names,
            surveys.donor.controls.names,
            built.donor_design,
            pilot.recipient_names,
            prepared.slopes[0].names,
            labels(prepared.noise[0]),
            labels(prepared.spread[0]),
            tuple(prepared.donors)[1:],
            labels(prepared.spread[1]),
            built.demand_names,
            surveys.control_basis.from_kept,
            built.from_donor,
            pilot.recipient_basis.from_kept,
            built.slope_map,
            _recipes(prepared.slopes[0], pilot, surveys.control_basis.from_kept),
        )

    def __call__(self, flat: np.ndarray) -> dict[str, np.ndarray]:
        """Each parameter's draws, from flat free ones with any leading axes."""
        free, named = Layout.of(self.start).unflatten(flat), dict[str, np.ndarray]()
        blocks = self._paper(free) if isinstance(self.model, PaperModel) else self._default(free)
        for names, values in blocks:
            values = values.reshape(*flat.shape[:-1], -1)
            for name, draws in zip(names, np.moveaxis(values, -1, 0), strict=True):
                if name in named:
                    raise DataError(f"Two parameters would be named {name}. Rename the column.")
                named[name] = draws
        return named

    def from_prior(self, count: int, seed: int = 0) -> dict[str, np.ndarray]:
        rng, priors = np.random.default_rng(seed), self.model.priors(self.start)
        free = {
            name: priors[name].draw(rng, (count, np.size(self.start[name])))
            for name in sorted(self.start)
        }
        if (scale := recipient_prior_scale(self.model, free)) is not None:
            free["recipient"] /= scale[:, None]
        return self(np.hstack(list(free.values())))

    def leading(self, names: Sequence[str]) -> list[str]:
        """The parameters other than the controls' coefficients."""
        plain = tuple(f":{control}" for control in self.controls)
        varying = ("demand:", *(f"{proxy}:{self.measures[0]}:" for proxy in self.proxies))
        return [name for name in names if name.startswith(varying) or not name.endswith(plain)]

    def _paper(self, free: Free) -> Iterator[Block]:
        yield _prefixed(self.proxies[0], self.measures), free["slopes"]
        yield _prefixed(self.proxies[0], self.controls), free["intercepts"]
        yield _prefixed("sd", self.proxies), np.exp(free["log_error_sd"])
        yield from self._measures(free)

    def _default(self, free: Free) -> Iterator[Block]:
        yield from self._proxy_equations(free)
        yield from self._outcome_equations(free)
        yield from self._spreads(free)
        yield from self._noise(free)
        yield from self._measures(free)
        if "log_tails" in free:
            names = ["df:noise", "df:passing noise"][: free["log_tails"].shape[-1]]
            yield names, 2 + TAILS_SCALE * np.exp(free["log_tails"])

    def _proxy_equations(self, free: Free) -> Iterator[Block]:
        units, outcome = self.units, self.measures[0]
        terms = [outcome, *_prefixed(outcome, self.slopes[1:])]
        intercepts, first = free["intercepts"].copy(), 0
        if demand := getattr(self.model, "demand", None):
            intercepts[..., 0, :] -= demand.level + free["demand"] @ demand.level_slopes.T
            shapes = {name: np.size(demand.start.parameters[name]) for name in sorted(demand.roots)}
            roots = np.vstack([demand.roots[name].reshape(n, -1) for name, n in shapes.items()])
            start = np.concatenate([np.ravel(demand.start.parameters[name]) for name in shapes])
            yield _prefixed("demand", self.demand), start + free["demand"] @ roots.T
            first = 1  # the function stands for the plain slope
        slopes = free.get("slopes", 0 * free["log_error_sd"])[..., None, :]
        if "interactions" in free:
            slopes = np.concatenate([slopes, free["interactions"]], axis=-2)
        for place, (proxy, scale) in enumerate(zip(self.proxies, units.proxy_scale, strict=True)):
            slope = slopes[..., place] @ self.from_slopes.T * scale / units.outcome_scale
            natural = intercepts[..., place] @ self.from_controls.T * scale
            natural -= units.outcome_centre * slope @ self.slope_recipes.T
            natural[..., 0] += units.proxy_centre[place]
            if terms[first:]:
                yield _prefixed(proxy, terms[first:]), slope[..., first:]
            yield _prefixed(proxy, self.controls), natural

    def _outcome_equations(self, free: Free) -> Iterator[Block]:
        units, first = self.units, len(self.recipient) - free["recipient"].shape[-1]
        donor = free["donor"] @ self.from_donor.T * units.outcome_scale
        donor[..., 0] += units.outcome_centre
        yield self.donor, donor
        # The map is triangular, so the regressors' coefficients do not need the controls'.
        recipient = free["recipient"] @ self.from_recipient[first:, first:].T * units.outcome_scale
        if not first:
            recipient[..., 0] += units.outcome_centre
        if self.recipient[first:]:
            yield _prefixed("recipient", self.recipient[first:]), recipient
        for place, proxy in enumerate(self.proxies if first else ()):
            gap = free["gap"][..., place] @ self.from_recipient[:first, :first].T
            yield _prefixed(f"gap[{proxy}]", self.recipient[:first]), gap * units.proxy_scale[place]

    def _spreads(self, free: Free) -> Iterator[Block]:
        sds = np.exp(free["log_latent_sd"]) * self.units.outcome_scale
        donor = _by_group("sd:donor", self.donor_groups)
        donor += [f"sd:donor[{name}]" for name in self.later_donors]
        yield donor, _shifted(sds[..., 0], free.get("shift_donor"))
        recipient = _by_group("sd:recipient", self.recipient_groups)
        yield recipient, _shifted(sds[..., 1], free.get("shift_recipient"))
        if "log_step" in free:
            yield ["sd:shock"], sds[..., 1] * np.exp(free["log_step"])
        if "logit_persistence" in free:
            yield ["panel:rho"], _share(free["logit_persistence"])

    def _noise(self, free: Free) -> Iterator[Block]:
        count = len(self.proxies)
        root = np.exp(free["log_error_sd"])[..., None] * np.eye(count)
        if "error_mixing" in free:
            root[..., *np.tril_indices(count, -1)] = free["error_mixing"]
        sds = np.linalg.norm(root, axis=-1)
        for place, proxy in enumerate(self.proxies):
            shifts = free["shift_noise"][..., place] if "shift_noise" in free else None
            natural = sds[..., place] * self.units.proxy_scale[place]
            yield _by_group(f"sd:{proxy}", self.noise_groups), _shifted(natural, shifts)
        unit = root / sds[..., None]
        for one, other in combinations(range(count if "error_mixing" in free else 0), 2):
            name = f"corr:{self.proxies[one]},{self.proxies[other]}"
            yield [name], np.sum(unit[..., one, :] * unit[..., other, :], axis=-1)
        if "logit_tastes" in free:
            shares = np.sum(unit**2 * _share(free["logit_tastes"])[..., None, :], axis=-1)
            yield _prefixed("taste_share", self.proxies), shares
        if "log_noise_ratio" in free:
            yield ["recipient:noise ratio"], np.exp(free["log_noise_ratio"])

    def _measures(self, free: Free) -> Iterator[Block]:
        for key, names in {
            "log_outcome_error": _prefixed("sd", self.measures[:1]),
            "log_other_errors": _prefixed("sd", self.measures[1:]),
            "offsets": _prefixed("offset", self.measures[1:]),
            "log_recipient_error": ["sd:recipient_outcome"],
            "recipient_offset": ["offset:recipient_outcome"],
        }.items():
            if key in free:
                values = np.exp(free[key]) if key.startswith("log_") else free[key]
                yield names, values * self.units.outcome_scale


def _recipes(
    slopes: DesignMatrix, pilot: StandardisedSurveys, from_controls: np.ndarray
) -> np.ndarray:
    rows = pilot.donor
    basis = rows.values[:, : len(from_controls)]
    recipes = from_controls @ (basis.T @ (slopes.matrix * rows.weights[:, None])) / len(basis)
    recipes[:, 0] = np.eye(len(recipes))[0]
    return recipes


def _prefixed(block: str, terms: Sequence[str]) -> list[str]:
    return [f"{block}:{term}" for term in terms]


def _by_group(name: str, groups: Names) -> list[str]:
    return [f"{name}[{group}]" for group in groups] or [name]


def _shifted(base: np.ndarray, log_shifts: np.ndarray | None) -> np.ndarray:
    base = base[..., None]
    return base if log_shifts is None else np.concatenate([base, base * np.exp(log_shifts)], -1)


def _share(logit: np.ndarray) -> np.ndarray:
    return (1 + np.tanh(logit / 2)) / 2
