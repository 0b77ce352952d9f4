"""`insurance`, from arguments to result."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

from surveyjax.data.formulas import Formulas
from surveyjax.data.missing_codes import Missing
from surveyjax.io.read import Data
from surveyjax.jobs.execution import fitting_job
from surveyjax.jobs.income.data import PanelColumns
from surveyjax.jobs.income.imputed import ImputedPanel
from surveyjax.jobs.income.request import make_request, run
from surveyjax.jobs.income.result import IncomeFit
from surveyjax.jobs.income.specification import specify
from surveyjax.results.base import Result
from surveyjax.validate import require_choice


@fitting_job()
def insurance(
    data: Data | None = None,
    *,
    income: str | None = None,
    consumption: str | Result | None = None,
    id: str | None = None,
    time: str | None = None,
    by: str | None = None,
    method: str = "qml",
    persistent: str | None = None,
    transitory: str = "white-noise",
    time_aggregation: bool = False,
    by_year: bool | str | Sequence[str] = False,
    ties: Mapping[str, Any] | None = None,
    without: str | Sequence[str] = (),
    age: str | None = None,
    entry_age: int | None = None,
    controls: Formulas = None,
    first_stage: str = "pooled",
    weights: str | Literal[False] | None = None,
    cluster: str | Literal[False] | None = None,
    missing: Missing = None,
    nonpositive: str = "error",
    moments: Data | None = None,
    covariance: Any = None,
    weighting: str | None = None,
    errors: str = "sandwich",
    replications: int | None = None,
    grid: Sequence[float] | None = None,
    refine: bool = False,
    seed: int = 0,
    device: str | None = None,
) -> IncomeFit:
    """How much of persistent (φ) and transitory (ψ) income shocks reaches consumption.

        c[t] − c[t−1] = φ·η[t] + ψ·ε[t] + ξ[t] + u[t] − u[t−1]

    Here ξ is a taste shock and u is measurement error. Income follows `income_process`, whose
    arguments these are, but for the following.

    Args:
        consumption: One formula term, which may be empty in any rows or in whole years. Or the
            result of `impute` or `two_sample`, whose inverted proxy is used, and whose
            uncertainty enters the errors. `data`, `weights`, `cluster` and `missing` then
            default to its recipient's; False turns weights or clusters off.
        by: A column, constant within a household, whose groups are fitted one by one.
        method: `"qml"`, `"levels"`, `"differences"` or `"quasidifferences"`. The first fits
            income alone, and then consumption given that; the others fit all moments at once.
        persistent: `"random-walk"`, or `"ar1"` for a free ρ, which quasidifferences imply.
        time_aggregation: Treat income as the sum over a year in which shocks arrive at any date,
            and consumption as its rate at the year's end (Crawley 2020).
        by_year: Also takes `"var_taste"` and `"var_measurement"`; True is all but `"var_taste"`.
        without: Also takes those two.

    >>> import surveyjax as sj
    >>> panel = sj.simulate_panel(households=20_000, years=8, rho=1, phi=0.6, psi=0.1)
    >>> fit = sj.insurance(panel, income="log(income)", consumption="log(consumption)",
    ...                    id="id", time="year")
    >>> fit.params[["phi", "psi"]].round(1).tolist()
    [0.6, 0.1]
    """
    require_choice("method", method, ("qml", "levels", "differences", "quasidifferences"))
    if persistent is None:
        persistent = "ar1" if method == "quasidifferences" else "random-walk"
    spec = specify(
        persistent,
        transitory,
        by_year,
        ties,
        without,
        consumption=True,
        aggregation=time_aggregation,
    )
    columns = PanelColumns(
        variables={"income": income, "consumption": consumption},
        id=id,
        time=time,
        controls=controls,
        first_stage=first_stage,
        age=age,
        entry_age=entry_age,
        weights=weights or None,
        cluster=cluster or None,
        missing=missing,
        nonpositive=nonpositive,
    )
    imputed = None
    if isinstance(consumption, Result) and moments is None:
        imputed = ImputedPanel.of(consumption, data, columns, (weights, cluster))
        columns = imputed.columns
    request = make_request(
        spec,
        method,
        columns,
        has_data=moments is None,
        weighting=weighting,
        errors=errors,
        replications=replications,
        grid=grid,
        refine=refine,
        seed=seed,
    )
    if imputed is None:
        return run(request, data, moments, covariance, by)
    return imputed.credit(run(request, imputed.frame, None, covariance, by, imputed.shifts))
