"""The life-cycle economy solved and lived in: its calibration, its true φ and ψ, its panels."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import jax
import numpy as np

from estimators.sandwich import sandwich
from jaxmodels.income import life_cycle
from jaxmodels.income.life_cycle import Economy, Lives, Quadrature

AGES, WORKING_YEARS = np.arange(26, 91), 40
PANEL_AGES = 30, 65
# Ages in the first year that give the PSID's mean ages: 36.5 then, and 42.5 fourteen years on.
AGE_CENTRE, AGE_SPREAD = 25.0, 10.5
HOUSEHOLDS, CHECKED_HOUSEHOLDS = 20_000, 200
Z_POINTS, NODES, CHECKING_NODES = 13, 7, 15
BETAS = 0.5, 1.2
RETIRED_YEARS = len(AGES) - WORKING_YEARS


def usual_profile() -> np.ndarray:
    """Income at each working age: it doubles by 46, then falls by a fifth."""
    peak = AGES[:WORKING_YEARS] - 46
    return 2 * np.where(peak < 0, 0.5 ** (peak / 20) ** 2, 0.8 ** (peak / 19) ** 2)


def usual_survival() -> np.ndarray:
    """The chance of reaching each retired age: a risk of 1.5% that grows by 9% a year."""
    return 1 - 0.015 * 1.09 ** np.arange(RETIRED_YEARS)


def build_economy(
    *,
    risk_aversion: float,
    interest: float,
    rho: float,
    var_persistent: float,
    var_transitory: float,
    profile: np.ndarray,
    replacement_rate: float,
    survival: np.ndarray,
) -> Economy:
    """The economy without its β, from income at working ages and survival at retired ones."""
    pension = np.full(RETIRED_YEARS, replacement_rate * profile[-1])
    spread = var_persistent**0.5 * np.sum(rho ** (2 * np.arange(WORKING_YEARS))) ** 0.5
    values = [
        np.nan,
        risk_aversion,
        interest,
        rho,
        var_persistent**0.5,
        var_transitory**0.5,
        np.diff(np.log(np.append(profile, pension)), prepend=0.0),
        np.append(np.ones(WORKING_YEARS), survival),
        np.arange(len(AGES)) < WORKING_YEARS,
        4 * spread * np.linspace(-1, 1, Z_POINTS),
    ]
    return Economy._make(np.asarray(value, float) for value in values)


def mirrored_shocks(rng: np.random.Generator) -> np.ndarray:
    """Standard normal shocks by (age, shock, household). The second half mirrors the first."""
    half = rng.standard_normal((len(AGES), 2, HOUSEHOLDS // 2))
    return np.concatenate([half, -half], axis=2)


class SolvedEconomy(NamedTuple):
    """An economy, its consumption policies, and the lives that follow from `mirrored_shocks`."""

    economy: Economy
    policies: np.ndarray
    lives: Lives
    shocks: np.ndarray

    @classmethod
    def of(cls, economy: Economy, beta: float, shocks: np.ndarray) -> "SolvedEconomy":
        economy = Economy._make([np.asarray(beta, float), *economy[1:]])
        policies = life_cycle.solve(economy, quadrature(NODES))
        lives = life_cycle.live(policies, economy, shocks)
        return cls(economy, np.asarray(policies), jax.device_get(lives), shocks)

    def means(self) -> dict[str, np.ndarray]:
        """By age. Wealth is what was saved the year before; income is earnings or the pension."""
        lives, unit = self.lives, np.exp(self.lives.log_unit)
        wealth = (lives.cash - lives.income) / (1 + self.economy.interest)
        parts = {"income": lives.income, "consumption": lives.consumption, "wealth": wealth}
        return {name: np.einsum("ah,ah->a", unit, x) / unit.shape[1] for name, x in parts.items()}

    def wealth_to_income(self) -> float:
        alive, means = self.economy.survival.cumprod(), self.means()
        return float(alive @ means["wealth"] / (alive @ means["income"]))

    def euler_errors(self) -> np.ndarray:
        """The relative errors in consumption along some lives, where the constraint is slack."""
        few = Lives(*(field[:, :CHECKED_HOUSEHOLDS] for field in self.lives))
        nodes = quadrature(CHECKING_NODES)
        errors = np.asarray(life_cycle.euler_errors(self.policies, self.economy, nodes, few))
        return np.zeros(1) if np.isnan(errors).all() else errors[~np.isnan(errors)]

    def pass_through(self) -> tuple[np.ndarray, np.ndarray]:
        """Slopes of consumption growth on the two shocks by age, and their means' covariance."""
        sds = np.array([self.economy.sd_persistent, self.economy.sd_transitory])
        logs = self.lives.log_unit + np.log(self.lives.consumption)
        growth = np.diff(logs[:WORKING_YEARS], axis=0)
        growth -= growth.mean(axis=1, keepdims=True)
        moves = self.shocks[1:WORKING_YEARS] * sds[:, None]
        bread = np.linalg.inv(moves @ moves.mT)
        slopes = bread @ moves @ growth[..., None]
        influence = (bread @ moves * (growth[:, None] - slopes.mT @ moves)).mean(axis=0)
        # A life and its mirror image are one draw.
        return slopes[..., 0], sandwich(influence.reshape(2, 2, -1).sum(axis=1).T)


def calibrate(ratio: Callable[[float], float], target: float, guess: float) -> float | None:
    """The β at which the `ratio` of wealth to income is the target; None if none in `BETAS` is."""
    from scipy.optimize import brentq

    excess = cache(lambda beta: np.log((ratio(beta) + 1e-9) / target))
    for bracket in ((guess - 0.03, guess + 0.01), BETAS):
        if excess(bracket[0]) * excess(bracket[1]) < 0:
            return brentq(excess, *bracket, xtol=1e-6)
    return None


def psid_first_ages(rng: np.random.Generator, households: int, years: int) -> np.ndarray:
    """Ages in the first year, of households that are within `PANEL_AGES` in some year."""
    choices = np.arange(PANEL_AGES[0] - years + 1, PANEL_AGES[1] + 1)
    density = np.exp(-(((choices - AGE_CENTRE) / AGE_SPREAD) ** 2) / 2)
    return rng.choice(choices, households, p=density / density.sum())


def observe_lives(
    rng: np.random.Generator,
    economy: Economy,
    policies: np.ndarray,
    ages: np.ndarray,
    var_fixed: float,
    var_measurement: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Income and mismeasured consumption at working `ages`, all by (household, year)."""
    count = len(ages)
    shocks = rng.standard_normal((WORKING_YEARS, 2, count))
    lives = jax.device_get(life_cycle.live(policies, economy, shocks))
    cells = (ages - AGES[0]).clip(0, WORKING_YEARS - 1), np.arange(count)[:, None]
    unit = np.exp(lives.log_unit[cells] + rng.normal(0, var_fixed**0.5, (count, 1)))
    noise = np.exp(rng.normal(0, var_measurement**0.5, ages.shape))
    return unit * lives.income[cells], unit * lives.consumption[cells] * noise


def quadrature(count: int) -> Quadrature:
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    joint = np.outer(weights, weights).ravel() / weights.sum() ** 2
    return Quadrature._make([nodes.repeat(count), np.tile(nodes, count), joint])
