"""`life_cycle_economy`: calibrating the economy, its true φ and ψ, and panels drawn from it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import jax
import numpy as np
import pandas as pd

from estimators.sandwich import sandwich
from jaxmodels.income import life_cycle
from jaxmodels.income.life_cycle import Economy, Lives, Quadrature
from surveyjax.errors import ConvergenceWarning, DataError
from surveyjax.jobs.income.simulate import long_table, require_variances
from surveyjax.log import Log, Report
from surveyjax.options import on_device
from surveyjax.results.base import Result
from surveyjax.validate import require_choice, require_count, require_number

AGES, WORKING_YEARS = np.arange(26, 91), 40
PANEL_AGES = 30, 65
# Ages in the first year that give the PSID's mean ages: 36.5 then, and 42.5 fourteen years on.
AGE_CENTRE, AGE_SPREAD = 25.0, 10.5
HOUSEHOLDS, CHECKED_HOUSEHOLDS = 20_000, 200
Z_POINTS, NODES, CHECKING_NODES = 13, 7, 15
BETAS = 0.5, 1.2
MOST_EULER_ERROR = 0.02


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LifeCycleEconomy(Result):
    """`params` holds the true φ and ψ over working life; `bse` is their simulation error."""

    beta: float
    wealth_to_income: float
    mean_euler_error: float
    largest_euler_error: float
    _var_fixed: float
    _economy: Economy
    _policies: np.ndarray
    _by_age: pd.DataFrame

    @property
    def phi(self) -> float:
        return float(self.params["phi"])

    @property
    def psi(self) -> float:
        return float(self.params["psi"])

    @property
    def by_age(self) -> pd.DataFrame:
        """Mean income, consumption and wealth at each age, and φ and ψ at each working age."""
        return self._by_age.copy()

    def simulate(
        self,
        *,
        households: int = 1000,
        years: int = 15,
        first_year: int = 1978,
        cohorts: str = "psid",
        var_measurement: float = 0.04,
        seed: int = 0,
        device: str | None = None,
    ) -> pd.DataFrame:
        """A long table of `id`, `year`, `age`, `income` and `consumption`, measured with error.

        With `cohorts="psid"`, households of many ages are seen while aged 30 to 65, as in the
        paper. With `"single"`, all are followed from age 26.
        """
        require_choice("cohorts", cohorts, ("psid", "single"))
        require_variances(var_measurement=var_measurement)
        count, rng = require_count("households", households, 1), _generator(seed, stream=1)
        calendar = require_count("first_year", first_year, 0) + np.arange(
            require_count("years", years, 1)
        )
        if years > WORKING_YEARS:
            raise DataError(f"years cannot exceed the {WORKING_YEARS} of a working life.")
        youngest, first_ages = AGES[0], np.full(count, AGES[0])
        if cohorts == "psid":
            youngest = PANEL_AGES[0]
            choices = np.arange(youngest - years + 1, PANEL_AGES[1] + 1)
            density = np.exp(-(((choices - AGE_CENTRE) / AGE_SPREAD) ** 2) / 2)
            first_ages = rng.choice(choices, count, p=density / density.sum())
        ages = first_ages[:, None] + np.arange(years)
        with on_device(device):
            shocks = rng.standard_normal((WORKING_YEARS, 2, count))
            lives = jax.device_get(life_cycle.live(self._policies, self._economy, shocks))
        cells = (ages - AGES[0]).clip(0, WORKING_YEARS - 1), np.arange(count)[:, None]
        unit = np.exp(lives.log_unit[cells] + rng.normal(0, self._var_fixed**0.5, (count, 1)))
        noise = np.exp(rng.normal(0, var_measurement**0.5, ages.shape))
        return long_table(
            (ages >= youngest) & (ages <= PANEL_AGES[1]),
            calendar,
            age=ages,
            income=unit * lives.income[cells],
            consumption=unit * lives.consumption[cells] * noise,
        )

    def plot(self) -> Any:
        """Mean income, consumption and wealth, and φ and ψ, by age."""
        from surveyjax.results.plots import new_figure

        figure = new_figure(9, 3.4)
        panels = {"Means": ["income", "consumption", "wealth"], "Pass-through": ["phi", "psi"]}
        for axes, (title, names) in zip(figure.subplots(1, 2), panels.items(), strict=True):
            self._by_age[names].dropna().plot(ax=axes, title=title, ylim=(0, None))
        return figure

    def _exports(self) -> dict[str, pd.DataFrame]:
        return super()._exports() | {"by_age": self.by_age}


def life_cycle_economy(
    *,
    rho: float = 0.9,
    var_fixed: float = 0.10,
    var_persistent: float = 0.01,
    var_transitory: float = 0.04,
    risk_aversion: float = 2.0,
    interest: float = 0.04,
    replacement_rate: float = 0.7,
    wealth_to_income: float | None = None,
    beta: float | None = None,
    income_profile: Sequence[float] | None = None,
    survival: Sequence[float] | None = None,
    seed: int = 0,
    device: str | None = None,
) -> LifeCycleEconomy:
    """Solve the economy of Chiparawasha and Hryshko: work at 26-65, a pension, death by 90.

    Args:
        replacement_rate: The pension, as a share of income at 65 without its transitory part.
        wealth_to_income, beta: The ratio that β is calibrated to (by default 3), or β itself.
        income_profile: Typical income at each of the 40 working ages, in levels. By default it
            doubles by age 46, then falls by a fifth.
        survival: The chance of reaching each of the 25 ages from 66 to 90 from the one before. By
            default the risk of death is 1.5% and grows by 9% a year.
    """
    require_variances(var_fixed=var_fixed)
    if beta is not None and wealth_to_income is not None:
        raise DataError("Give beta, or the wealth_to_income that it is calibrated to, not both.")
    target = require_number(
        "wealth_to_income", 3 if wealth_to_income is None else wealth_to_income, 0
    )
    if not 0 <= require_number("rho", rho) <= 1:
        raise DataError(f"rho must lie between 0 and 1, not {rho!r}.")
    sds = [
        require_number(name, value, 0) ** 0.5
        for name, value in (("var_persistent", var_persistent), ("var_transitory", var_transitory))
    ]
    log_profile, alive = _by_age(income_profile, survival, replacement_rate)
    spread = sds[0] * np.sum(float(rho) ** (2 * np.arange(WORKING_YEARS))) ** 0.5
    values = [
        np.nan,
        require_number("risk_aversion", risk_aversion, 0),
        require_number("interest", interest, -0.5, 0.5),
        rho,
        *sds,
        np.diff(log_profile, prepend=0.0),
        alive,
        np.arange(len(AGES)) < WORKING_YEARS,
        4 * spread * np.linspace(-1, 1, Z_POINTS),
    ]
    economy: Any = Economy._make(np.asarray(value, float) for value in values)
    half = _generator(seed, stream=0).standard_normal((len(AGES), 2, HOUSEHOLDS // 2))
    shocks = np.concatenate([half, -half], axis=2)

    with on_device(device):

        def solved(beta: float) -> tuple[Any, Any, Any]:
            patient = economy._replace(beta=np.asarray(beta, float))
            policies = life_cycle.solve(patient, quadrature(NODES))
            return patient, *jax.device_get((policies, life_cycle.live(policies, patient, shocks)))

        def ratio(lives: Lives) -> float:
            totals = alive.cumprod() @ _means(lives, interest)[["wealth", "income"]]
            return float(totals["wealth"] / totals["income"])

        if beta is None:
            beta = _calibrate(lambda beta: ratio(solved(beta)[2]), target, 1 / (1 + interest))
        economy, policies, lives = solved(require_number("beta", beta, 0, 2))
        few = Lives(*(field[:, :CHECKED_HOUSEHOLDS] for field in lives))
        errors = np.asarray(
            life_cycle.euler_errors(policies, economy, quadrature(CHECKING_NODES), few)
        )

    errors = errors[~np.isnan(errors)] if not np.isnan(errors).all() else np.zeros(1)
    log = Log()
    if not errors.max() < MOST_EULER_ERROR:
        log.warn(
            ConvergenceWarning,
            f"Consumption misses the Euler equation by up to {errors.max():.1%}: the grids "
            "are too coarse for so much risk or risk aversion, and phi and psi are inexact.",
        )
    by_age = _means(lives, interest) * np.exp(var_fixed / 2)
    slopes, influence = _pass_through(lives, shocks, np.array(sds))
    facts = {
        "Income": f"rho {rho:g}; variances {var_persistent:g} (persistent), {var_transitory:g} "
        f"(transitory), {var_fixed:g} (fixed)",
        "Discount factor": f"{beta:.4f}, for a wealth-to-income ratio of {ratio(lives):.3f}",
        "Euler errors": f"mean {errors.mean():.1e}, largest {errors.max():.1e} of consumption",
        "True values": f"over ages 27-65, from {HOUSEHOLDS:,} simulated lives",
    }
    return LifeCycleEconomy(
        nobs=HOUSEHOLDS,
        beta=float(beta),
        wealth_to_income=ratio(lives),
        mean_euler_error=float(errors.mean()),
        largest_euler_error=float(errors.max()),
        _names=("phi", "psi"),
        _estimates=slopes.mean(axis=0),
        _covariance=sandwich(influence),
        _report=Report.of("Life-cycle economy", facts, log),
        _var_fixed=float(var_fixed),
        _economy=economy,
        _policies=policies,
        _by_age=by_age.join(pd.DataFrame(slopes, AGES[1:WORKING_YEARS], ["phi", "psi"])),
    )


def quadrature(count: int) -> Quadrature:
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    joint = np.outer(weights, weights).ravel() / weights.sum() ** 2
    return Quadrature._make([nodes.repeat(count), np.tile(nodes, count), joint])


def _generator(seed: int, stream: int) -> np.random.Generator:
    return np.random.default_rng([require_count("seed", seed, 0), stream])


def _by_age(profile: Any, survival: Any, replacement_rate: float) -> tuple[np.ndarray, np.ndarray]:
    """The log profile, pension included, and the chance of surviving to each age."""
    retired, peak = len(AGES) - WORKING_YEARS, AGES[:WORKING_YEARS] - 46
    if profile is None:
        profile = 2 * np.where(peak < 0, 0.5 ** (peak / 20) ** 2, 0.8 ** (peak / 19) ** 2)
    if survival is None:
        survival = 1 - 0.015 * 1.09 ** np.arange(retired)
    inputs = {"income_profile": (profile, WORKING_YEARS), "survival": (survival, retired)}
    for name, (given, count) in inputs.items():
        if not pd.api.types.is_list_like(given) or len(given) != count:
            raise DataError(f"{name} must be a list of {count} numbers, one for each age.")
        for value in given:
            require_number(f"Each value of {name}", value, 0)
    if max(survival) > 1:
        raise DataError(f"survival holds probabilities, so it cannot reach {max(survival)}.")
    pension = require_number("replacement_rate", replacement_rate, 0) * list(profile)[-1]
    return np.log([*profile, *[pension] * retired]), np.append(np.ones(WORKING_YEARS), survival)


def _means(lives: Lives, interest: float) -> pd.DataFrame:
    """Wealth is what was saved the year before; income is earnings or the pension."""
    wealth = (lives.cash - lives.income) / (1 + interest)
    parts = {"income": lives.income, "consumption": lives.consumption, "wealth": wealth}
    unit = np.exp(lives.log_unit)
    means = {name: np.einsum("ah,ah->a", unit, x) / unit.shape[1] for name, x in parts.items()}
    return pd.DataFrame(means, pd.Index(AGES, name="age"))


def _calibrate(ratio: Any, target: float, guess: float) -> float:
    from scipy.optimize import brentq

    excess = cache(lambda beta: np.log((ratio(beta) + 1e-9) / target))
    for bracket in ((guess - 0.03, guess + 0.01), BETAS):
        if excess(bracket[0]) * excess(bracket[1]) < 0:
            return brentq(excess, *bracket, xtol=1e-6)
    raise DataError(
        f"No beta from {BETAS[0]} to {BETAS[1]} gives wealth_to_income={target:g}; the ratio runs "
        f"from {ratio(BETAS[0]):.3g} to {ratio(BETAS[1]):.3g}."
    )


def _pass_through(lives: Lives, shocks: np.ndarray, sds: np.ndarray) -> tuple[np.ndarray, ...]:
    """Slopes of consumption growth on the two shocks by age, and influences on their means."""
    logs = lives.log_unit + np.log(lives.consumption)
    growth, moves = np.diff(logs[:WORKING_YEARS], axis=0), shocks[1:WORKING_YEARS] * sds[:, None]
    growth -= growth.mean(axis=1, keepdims=True)
    bread = np.linalg.inv(moves @ moves.mT)
    slopes = bread @ moves @ growth[..., None]
    influence = (bread @ moves * (growth[:, None] - slopes.mT @ moves)).mean(axis=0)
    # A life and its mirror image are one draw.
    return slopes[..., 0], influence.reshape(2, 2, -1).sum(axis=1).T
