"""`life_cycle_economy`: calibrating the economy, its true φ and ψ, and panels drawn from it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, get_args

import numpy as np
import pandas as pd

from estimators.income import life_cycle
from estimators.income.life_cycle import (
    AGES,
    BETAS,
    HOUSEHOLDS,
    PANEL_AGES,
    WORKING_YEARS,
    SolvedEconomy,
)
from jaxmodels.income.life_cycle import Economy
from samplers.devices import DeviceKind
from surveyjax.errors import ConvergenceWarning, DataError
from surveyjax.jobs.income.simulate import long_table, require_variance
from surveyjax.log import Log, Report
from surveyjax.options import on_device
from surveyjax.results.base import Result
from surveyjax.validate import require_choice, require_count, require_number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Cohorts = Literal["psid", "single"]
EconomyPlot = Literal["all", "means", "pass_through", "estimates"]
MOST_EULER_ERROR = 0.02


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LifeCycleEconomy(Result):
    """A solved economy. `params` holds its true φ and ψ, and `bse` their simulation error.

    Attributes:
        beta: The discount factor.
        wealth_to_income: Total wealth over total earnings and pensions.
        mean_euler_error: The mean error in the Euler equation, as a share of consumption.
        largest_euler_error: The largest such error.
    """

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
        """The share of a persistent shock that reaches consumption, over working life."""
        return float(self.params["phi"])

    @property
    def psi(self) -> float:
        """The share of a transitory shock that reaches consumption, over working life."""
        return float(self.params["psi"])

    @property
    def pvalues(self) -> pd.Series:
        """Raises `DataError`: true values are no estimates, so there is nothing to test."""
        raise DataError(
            "This result (LifeCycleEconomy) holds true values, not estimates from a sample, so it "
            "has no pvalues. bse is their simulation error."
        )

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
        cohorts: Cohorts = "psid",
        var_measurement: float = 0.04,
        seed: int = 0,
        device: DeviceKind | None = None,
    ) -> pd.DataFrame:
        """Draw a panel of working households from the economy.

        Args:
            households: The number of households.
            years: The number of yearly waves, at most 40.
            first_year: The year of the first wave.
            cohorts: With `"psid"`, households of many ages are seen while aged 30 to 65, as in the
                paper. With `"single"`, all are followed from age 26.
            var_measurement: The variance of the error in log consumption.
            seed: Of the draws.
            device: `"cpu"` or `"gpu"`; by default, a GPU if JAX sees one.

        Returns:
            A long table of `id`, `year`, `age`, `income` and `consumption`.
        """
        require_choice("cohorts", cohorts, get_args(Cohorts))
        require_variance("var_measurement", var_measurement)
        count, rng = require_count("households", households, 1), _generator(seed, stream=1)
        waves = np.arange(require_count("years", years, 1))
        calendar = require_count("first_year", first_year, 0) + waves
        if years > WORKING_YEARS:
            raise DataError(f"years cannot exceed the {WORKING_YEARS} of a working life.")
        youngest, first_ages = AGES[0], np.full(count, AGES[0])
        if cohorts == "psid":
            youngest, first_ages = PANEL_AGES[0], life_cycle.psid_first_ages(rng, count, years)
        ages = first_ages[:, None] + waves
        with on_device(device):
            income, consumption = life_cycle.observe_lives(
                rng, self._economy, self._policies, ages, self._var_fixed, var_measurement
            )
        seen = (ages >= youngest) & (ages <= PANEL_AGES[1])
        return long_table(seen, calendar, age=ages, income=income, consumption=consumption)

    def plot(self, kind: EconomyPlot = "all") -> "Figure":
        """The economy by age.

        Args:
            kind: The `"means"` of income, consumption and wealth; the `"pass_through"` φ and ψ;
                `"all"` for both; or the `"estimates"` over working life.

        Returns:
            A matplotlib figure.
        """
        from surveyjax.jobs.income.plots import BY_AGE, plot_economy

        require_choice("kind", kind, get_args(EconomyPlot))
        if kind == "estimates":
            return super().plot()
        return plot_economy(self._by_age, list(BY_AGE) if kind == "all" else [kind])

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
    device: DeviceKind | None = None,
) -> LifeCycleEconomy:
    """Solve the economy of Chiparawasha and Hryshko: work at 26-65, a pension, death by 90.

    Args:
        rho: The persistence of income, from 0 to 1.
        var_fixed: The variance of the fixed effect in log income.
        var_persistent: The variance of its persistent shock.
        var_transitory: The variance of its transitory shock.
        risk_aversion: The coefficient of relative risk aversion.
        interest: The real rate of interest.
        replacement_rate: The pension, as a share of income at 65 without its transitory part.
        wealth_to_income: The ratio that β is calibrated to; by default 3.
        beta: The discount factor β itself, in place of that ratio.
        income_profile: Typical income at each of the 40 working ages, in levels. By default it
            doubles by age 46, then falls by a fifth.
        survival: The chance of reaching each of the 25 ages from 66 to 90 from the one before. By
            default the risk of death is 1.5% and grows by 9% a year.
        seed: Of the simulated lives.
        device: `"cpu"` or `"gpu"`; by default, a GPU if JAX sees one.

    Returns:
        The economy, with its true `phi` and `psi`, and `simulate` to draw panels from it.

    >>> economy = life_cycle_economy(beta=0.96)
    >>> economy.psi < economy.phi < 1
    True
    """
    require_variance("var_fixed", var_fixed)
    if beta is not None and wealth_to_income is not None:
        raise DataError("Give beta, or the wealth_to_income that it is calibrated to, not both.")
    target = require_number(
        "wealth_to_income", 3 if wealth_to_income is None else wealth_to_income, 0
    )
    if not 0 <= require_number("rho", rho) <= 1:
        raise DataError(f"rho must lie between 0 and 1, not {rho!r}.")
    profile = _by_age("income_profile", income_profile, life_cycle.usual_profile())
    alive = _by_age("survival", survival, life_cycle.usual_survival())
    if alive.max() > 1:
        raise DataError(f"survival holds probabilities, so it cannot reach {alive.max()}.")
    economy = life_cycle.build_economy(
        risk_aversion=require_number("risk_aversion", risk_aversion, 0),
        interest=require_number("interest", interest, -0.5, 0.5),
        rho=float(rho),
        var_persistent=require_number("var_persistent", var_persistent, 0),
        var_transitory=require_number("var_transitory", var_transitory, 0),
        profile=profile,
        replacement_rate=require_number("replacement_rate", replacement_rate, 0),
        survival=alive,
    )
    shocks = life_cycle.mirrored_shocks(_generator(seed, stream=0))
    with on_device(device):
        if beta is None:
            beta = _calibrated(economy, shocks, target)
        solved = SolvedEconomy.of(economy, require_number("beta", beta, 0, 2), shocks)
        errors = solved.euler_errors()

    log = Log()
    if not errors.max() < MOST_EULER_ERROR:
        log.warn(
            ConvergenceWarning,
            f"Consumption misses the Euler equation by up to {errors.max():.1%}: the grids "
            "are too coarse for so much risk or risk aversion, and phi and psi are inexact.",
        )
    by_age = pd.DataFrame(solved.means(), pd.Index(AGES, name="age")) * np.exp(var_fixed / 2)
    (slopes, covariance), ratio = solved.pass_through(), solved.wealth_to_income()
    facts = {
        "Income": f"rho {rho:g}; variances {var_persistent:g} (persistent), {var_transitory:g} "
        f"(transitory), {var_fixed:g} (fixed)",
        "Discount factor": f"{beta:.4f}, for a wealth-to-income ratio of {ratio:.3f}",
        "Euler errors": f"mean {errors.mean():.1e}, largest {errors.max():.1e} of consumption",
        "True values": f"over ages 27-65, from {HOUSEHOLDS:,} simulated lives",
    }
    return LifeCycleEconomy(
        nobs=HOUSEHOLDS,
        beta=float(beta),
        wealth_to_income=ratio,
        mean_euler_error=float(errors.mean()),
        largest_euler_error=float(errors.max()),
        _names=("phi", "psi"),
        _estimates=slopes.mean(axis=0),
        _covariance=covariance,
        _report=Report.of("Life-cycle economy", facts, log),
        _var_fixed=float(var_fixed),
        _economy=solved.economy,
        _policies=solved.policies,
        _by_age=by_age.join(pd.DataFrame(slopes, AGES[1:WORKING_YEARS], ["phi", "psi"])),
    )


def _generator(seed: int, stream: int) -> np.random.Generator:
    return np.random.default_rng([require_count("seed", seed, 0), stream])


def _by_age(name: str, given: Sequence[float] | None, usual: np.ndarray) -> np.ndarray:
    """An option with a positive number for each age."""
    if given is None:
        return usual
    if not pd.api.types.is_list_like(given) or len(given) != len(usual):
        raise DataError(f"{name} must be a list of {len(usual)} numbers, one for each age.")
    return np.array([require_number(f"Each value of {name}", value, 0) for value in given])


def _calibrated(economy: Economy, shocks: np.ndarray, target: float) -> float:
    """The discount factor that gives the target ratio of wealth to income."""

    def ratio(beta: float) -> float:
        return SolvedEconomy.of(economy, beta, shocks).wealth_to_income()

    if (beta := life_cycle.calibrate(ratio, target, 1 / (1 + float(economy.interest)))) is None:
        raise DataError(
            f"No beta from {BETAS[0]} to {BETAS[1]} gives wealth_to_income={target:g}; the ratio "
            f"runs from {ratio(BETAS[0]):.3g} to {ratio(BETAS[1]):.3g}."
        )
    return beta
