"""`income_process` and `insurance`, from arguments to result."""

from collections.abc import Sequence
from dataclasses import replace
from typing import get_args

from estimators.minimum_distance import Weighting
from samplers.devices import DeviceKind
from samplers.kernels import SAMPLERS, SamplerName
from surveyjax.data.design import Design, DesignArgument, DesignColumn
from surveyjax.data.formulas import Formulas, Nonpositive
from surveyjax.data.missing_codes import Missing
from surveyjax.io.read import Data
from surveyjax.jobs.execution import Checkpoint, fitting_job
from surveyjax.jobs.income.checks import require_plain_posterior
from surveyjax.jobs.income.data import PanelColumns, Pooling
from surveyjax.jobs.income.fitting import fit_groups
from surveyjax.jobs.income.imputed import IMPUTED_COLUMN, ImputedPanel
from surveyjax.jobs.income.moment_tables import Covariance
from surveyjax.jobs.income.options import DistanceErrors, FitRequest, InsuranceMethod, ProcessMethod
from surveyjax.jobs.income.result import IncomeFit
from surveyjax.jobs.income.specification import Breaks, Names, Persistent, Ties, Transitory, specify
from surveyjax.options import ChainOptions
from surveyjax.results.base import Result
from surveyjax.validate import require_choice


@fitting_job(former_sampler="nuts", method="bayes")
def income_process(
    data: Data | None = None,
    *,
    income: str | None = None,
    id: str | None = None,
    time: str | None = None,
    by: str | None = None,
    method: ProcessMethod = "qml",
    persistent: Persistent = "ar1",
    transitory: Transitory = "white-noise",
    by_year: bool | Names = False,
    ties: Ties | None = None,
    without: Names = (),
    age: str | None = None,
    entry_age: int | None = None,
    controls: Formulas = None,
    first_stage: Pooling = "pooled",
    design: DesignArgument = None,
    weights: DesignColumn = None,
    cluster: DesignColumn = None,
    subpopulation: str | None = None,
    missing: Missing = None,
    nonpositive: Nonpositive = "error",
    moments: Data | None = None,
    covariance: Covariance | None = None,
    weighting: Weighting | None = None,
    errors: DistanceErrors = "sandwich",
    replications: int | None = None,
    grid: Sequence[float] | None = None,
    refine: bool = False,
    sampler: SamplerName = "auto",
    chains: int | None = None,
    warmup: int | None = None,
    thin: int | None = None,
    target_r_hat: float = 1.01,
    target_ess: float = 1000,
    max_draws: int = 10_000,
    progress: bool | None = None,
    seed: int = 0,
    device: DeviceKind | None = None,
    checkpoint: Checkpoint = None,
) -> IncomeFit:
    """Split income into a fixed effect, a persistent part and a transitory one.

        y[t] = α + z[t] + ε[t] + θ·ε[t−1],        z[t] = ρ·z[t−1] + η[t]

    Args:
        data: A long panel, with at most one row for each `id` and `time`.
        income: One formula term, such as `"log(earnings)"`.
        id: The column of households.
        time: The column of calendar years.
        by: A column, constant within a household, whose groups are fitted one by one. Parameters
            are then named `group:name`.
        method: `"qml"`; minimum distance in `"levels"`, `"differences"` or `"quasidifferences"`;
            or `"bayes"`, which takes no `by`, and of a design only weights.
        persistent: `"ar1"` or `"random-walk"`.
        transitory: `"white-noise"` or `"ma1"`.
        by_year: The shocks' variances that vary by year, or True for both.
        ties: Years that share a variance, as `{"var_persistent": ["1979-1981"]}`.
        without: `"var_fixed"` or `"var_initial"`, to hold at zero.
        age: The column of ages. Without it, everyone's shocks start in the first wave.
        entry_age: The age of the first persistent shock; by default the youngest seen.
        controls: Terms that a first stage removes, beside year effects.
        first_stage: `"pooled"`, or `"by-year"` for other coefficients in each year.
        design: The survey's `Design`, which samples whole households. The next two are shorthands.
        weights: The column of survey weights, averaged in a household; None or False for none.
        cluster: The column of clusters, which hold whole households; None or False for none.
        subpopulation: A condition on the rows to fit, such as `"age <= 60"`.
        missing: Codes that stand for a missing answer, by column.
        nonpositive: `"error"` or `"drop"`, for rows where a logarithm is undefined.
        moments: In place of data, a table like a result's `moments`.
        covariance: The covariance of those moments, like a result's `moment_covariance`.
        weighting: For minimum distance: `"equal"` (the default), `"diagonal"`,
            `"diagonal-of-inverse"` or `"optimal"`.
        errors: `"sandwich"`, also called `"robust"`, or `"bootstrap"`.
        replications: The number of bootstrap samples; by default 200.
        grid: For quasidifferences, the values of ρ to try; by default the paper's 100.
        refine: Whether to search between those values.
        sampler: For `"bayes"`, as are the next seven: `"auto"`, or a kernel of `samplers.sample`.
        chains: By default 4 on a CPU and 256 on a GPU.
        warmup: The iterations that tune each chain; by default 400.
        thin: The iterations for each draw kept; by default 1.
        target_r_hat: The R-hat that every parameter must reach before the chains stop.
        target_ess: The effective sample size that every parameter must reach.
        max_draws: The most draws that each chain keeps.
        progress: Whether to show a progress bar; by default, only in a terminal or a notebook.
        seed: Of the bootstrap or the chains.
        device: `"cpu"` or `"gpu"`; by default, a GPU if JAX sees one.
        checkpoint: For `"bayes"`, a folder in which the chains are saved, and from which the same
            call resumes.

    Returns:
        The fit, with its `variances` by year and its `moments`. `"bayes"` gives an
        `IncomePosterior`, which adds the draws.

    >>> import surveyjax as sj
    >>> panel = sj.simulate_panel(households=4000, years=8, rho=0.9, var_initial=0.05)
    >>> fit = sj.income_process(panel, income="log(income)", id="id", time="year")
    >>> fit.params[["var_persistent", "var_transitory"]].round(2).tolist()
    [0.01, 0.04]
    """
    require_choice("method", method, get_args(ProcessMethod))
    columns = PanelColumns(
        {"income": income},
        id=id,
        time=time,
        controls=controls,
        first_stage=first_stage,
        age=age,
        entry_age=entry_age,
        design=Design.of(design, weights, cluster),
        subpopulation=subpopulation,
        missing=missing,
        nonpositive=nonpositive,
    )
    request = FitRequest.checked(
        specify(persistent, transitory, by_year, ties, without),
        method,
        has_data=moments is None,
        weighting=weighting,
        errors=errors,
        replications=replications,
        grid=grid,
        refine=refine,
        seed=seed,
    )
    if method == "bayes":
        require_plain_posterior(columns.design, errors, by)
        require_choice("sampler", sampler, ("auto", *SAMPLERS))
        options = ChainOptions.checked(
            chains=chains,
            warmup=warmup,
            thin=thin,
            target_r_hat=target_r_hat,
            target_ess=target_ess,
            max_draws=max_draws,
            seed=seed,
            progress=progress,
        )
        request = replace(request, chains=options, sampler=sampler)
    return fit_groups(request, columns, data, moments, covariance, by)


@fitting_job()
def insurance(
    data: Data | None = None,
    *,
    income: str | None = None,
    consumption: str | Result | None = None,
    id: str | None = None,
    time: str | None = None,
    by: str | None = None,
    method: InsuranceMethod = "qml",
    persistent: Persistent | None = None,
    transitory: Transitory = "white-noise",
    time_aggregation: bool = False,
    breaks: Breaks | None = None,
    by_year: bool | Names = False,
    ties: Ties | None = None,
    without: Names = (),
    age: str | None = None,
    entry_age: int | None = None,
    controls: Formulas = None,
    first_stage: Pooling = "pooled",
    design: DesignArgument = None,
    weights: DesignColumn = None,
    cluster: DesignColumn = None,
    subpopulation: str | None = None,
    missing: Missing = None,
    nonpositive: Nonpositive = "error",
    moments: Data | None = None,
    covariance: Covariance | None = None,
    weighting: Weighting | None = None,
    errors: DistanceErrors = "sandwich",
    replications: int | None = None,
    grid: Sequence[float] | None = None,
    refine: bool = False,
    seed: int = 0,
    device: DeviceKind | None = None,
) -> IncomeFit:
    """How much of persistent (φ) and transitory (ψ) income shocks reaches consumption.

        c[t] − c[t−1] = φ·η[t] + ψ·ε[t] + ξ[t] + u[t] − u[t−1]

    Here ξ is a taste shock and u is measurement error. Income follows `income_process`.

    Args:
        data: A long panel, with at most one row for each `id` and `time`.
        income: One formula term, such as `"log(earnings)"`.
        consumption: One formula term, which may be empty in any rows or in whole years. Or the
            result of `impute` or `two_sample`, whose inverted proxy is used, and whose
            uncertainty enters the errors. `data`, `design` and `missing` then default to its
            recipient's; False turns the design, `weights` or `cluster` off.
        id: The column of households.
        time: The column of calendar years.
        by: A column, constant within a household, whose groups are fitted one by one. Parameters
            are then named `group:name`.
        method: `"qml"`, `"levels"`, `"differences"` or `"quasidifferences"`. The first fits
            income alone, and then consumption given that; the others fit all moments at once.
        persistent: `"random-walk"`, or `"ar1"` for a free ρ, which quasidifferences imply.
        transitory: `"white-noise"` or `"ma1"`.
        time_aggregation: Treat income as the sum over a year in which shocks arrive at any date,
            and consumption as its rate at the year's end (Crawley 2020).
        breaks: The year or years from which φ and ψ take new values, or a mapping such as
            `{"phi": 1985}`. They are then named like `phi[1985-1992]`, and `equality` tests them.
        by_year: Those of `"var_persistent"`, `"var_transitory"`, `"var_measurement"` and
            `"var_taste"` that vary by year, or True for all but the last.
        ties: Years that share a variance, as `{"var_persistent": ["1979-1981"]}`.
        without: Those of `"var_fixed"`, `"var_initial"`, `"var_taste"` and `"var_measurement"` to
            hold at zero.
        age: The column of ages. Without it, everyone's shocks start in the first wave.
        entry_age: The age of the first persistent shock; by default the youngest seen.
        controls: Terms that a first stage removes, beside year effects.
        first_stage: `"pooled"`, or `"by-year"` for other coefficients in each year.
        design: The survey's `Design`, which samples whole households. The next two are shorthands.
        weights: The column of survey weights, averaged in a household; None or False for none.
        cluster: The column of clusters, which hold whole households; None or False for none.
        subpopulation: A condition on the rows to fit, such as `"age <= 60"`.
        missing: Codes that stand for a missing answer, by column.
        nonpositive: `"error"` or `"drop"`, for rows where a logarithm is undefined.
        moments: In place of data, a table like a result's `moments`.
        covariance: The covariance of those moments, like a result's `moment_covariance`.
        weighting: For minimum distance: `"equal"` (the default), `"diagonal"`,
            `"diagonal-of-inverse"` or `"optimal"`.
        errors: `"sandwich"`, also called `"robust"`, or `"bootstrap"`.
        replications: The number of bootstrap samples; by default 200.
        grid: For quasidifferences, the values of ρ to try; by default the paper's 100.
        refine: Whether to search between those values.
        seed: Of the bootstrap.
        device: `"cpu"` or `"gpu"`; by default, a GPU if JAX sees one.

    Returns:
        The fit, whose parameters are `phi`, `psi` and those of the two processes.

    >>> import surveyjax as sj
    >>> panel = sj.simulate_panel(households=20_000, years=8, rho=1, phi=0.6, psi=0.1)
    >>> fit = sj.insurance(panel, income="log(income)", consumption="log(consumption)",
    ...                    id="id", time="year")
    >>> fit.params[["phi", "psi"]].round(1).tolist()
    [0.6, 0.1]
    """
    require_choice("method", method, get_args(InsuranceMethod))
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
        breaks=breaks,
    )
    request = FitRequest.checked(
        spec,
        method,
        has_data=moments is None,
        weighting=weighting,
        errors=errors,
        replications=replications,
        grid=grid,
        refine=refine,
        seed=seed,
    )
    term = IMPUTED_COLUMN if isinstance(consumption, Result) else consumption
    columns = PanelColumns(
        {"income": income, "consumption": term},
        id=id,
        time=time,
        controls=controls,
        first_stage=first_stage,
        age=age,
        entry_age=entry_age,
        design=Design.of(design, weights, cluster),
        subpopulation=subpopulation,
        missing=missing,
        nonpositive=nonpositive,
    )
    if not isinstance(consumption, Result) or moments is not None:
        return fit_groups(request, columns, data, moments, covariance, by)
    panel = ImputedPanel.of(consumption, data, columns, design, weights, cluster)
    fit = fit_groups(
        request, panel.columns, panel.frame, None, covariance, by, panel.shifts, panel.fit._donor_df
    )
    return panel.credit(fit)
