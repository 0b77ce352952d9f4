"""`income_process`, from arguments to result."""

from collections.abc import Mapping, Sequence
from typing import Any

from surveyjax.data.formulas import Formulas
from surveyjax.data.missing_codes import Missing
from surveyjax.io.read import Data
from surveyjax.jobs.execution import Checkpoint, fitting_job
from surveyjax.jobs.income.data import PanelColumns
from surveyjax.jobs.income.reporting import METHODS
from surveyjax.jobs.income.request import make_request, run
from surveyjax.jobs.income.result import IncomeFit
from surveyjax.jobs.income.sampling import PosteriorOptions
from surveyjax.jobs.income.specification import specify
from surveyjax.options import ChainOptions
from surveyjax.validate import require_choice


@fitting_job(former_sampler="nuts", method="bayes")
def income_process(
    data: Data | None = None,
    *,
    income: str | None = None,
    id: str | None = None,
    time: str | None = None,
    method: str = "qml",
    persistent: str = "ar1",
    transitory: str = "white-noise",
    by_year: bool | str | Sequence[str] = False,
    ties: Mapping[str, Any] | None = None,
    without: str | Sequence[str] = (),
    age: str | None = None,
    entry_age: int | None = None,
    controls: Formulas = None,
    first_stage: str = "pooled",
    weights: str | None = None,
    cluster: str | None = None,
    missing: Missing = None,
    nonpositive: str = "error",
    moments: Data | None = None,
    covariance: Any = None,
    weighting: str | None = None,
    errors: str = "sandwich",
    replications: int | None = None,
    grid: Sequence[float] | None = None,
    refine: bool = False,
    sampler: str = "auto",
    chains: int | None = None,
    warmup: int | None = None,
    thin: int | None = None,
    target_r_hat: float = 1.01,
    target_ess: float = 1000,
    max_draws: int = 10_000,
    progress: bool | None = None,
    seed: int = 0,
    device: str | None = None,
    checkpoint: Checkpoint = None,
) -> IncomeFit:
    """Split income into a fixed effect, a persistent part and a transitory one.

        y[t] = α + z[t] + ε[t] + θ·ε[t−1],        z[t] = ρ·z[t−1] + η[t]

    Args:
        data: A long panel, with at most one row for each `id` and `time`, the calendar year.
        income: One formula term, such as `"log(earnings)"`.
        method: `"qml"`, `"levels"`, `"differences"`, `"quasidifferences"` or `"bayes"`.
        persistent: `"ar1"` or `"random-walk"`.
        transitory: `"white-noise"` or `"ma1"`.
        by_year: The shocks' variances that vary by year, or True for both.
        ties: Years that share a variance, as `{"var_persistent": ["1979-1981"]}`.
        without: `"var_fixed"` or `"var_initial"`, to hold at zero.
        age, entry_age: The column of ages, and the age of the first persistent shock (by default
            the youngest seen). Without `age`, everyone starts in the first wave.
        controls, first_stage: Terms to remove beside year effects, `"pooled"` or `"by-year"`.
        weights, cluster: Column names. Errors are always clustered by household at least.
        missing: Codes that stand for a missing answer, by column.
        nonpositive: `"error"` or `"drop"`, for rows where a logarithm is undefined.
        moments, covariance: In place of data, a result's `moments` and `moment_covariance`.
        weighting: For minimum distance: `"equal"` (the default), `"diagonal"`,
            `"diagonal-of-inverse"` or `"optimal"`.
        errors, replications: `"sandwich"`, or `"bootstrap"` with so many samples (200).
        grid, refine: For quasidifferences: the values of ρ to try (by default the paper's 100),
            and whether to search between them.
        sampler, chains, warmup, thin, target_r_hat, target_ess, max_draws, progress: For
            `"bayes"`, as in `impute`.
        checkpoint: For `"bayes"`, a folder in which the chains are saved, and from which the same
            call resumes.

    >>> import surveyjax as sj
    >>> panel = sj.simulate_panel(households=4000, years=8, rho=0.9, var_initial=0.05)
    >>> fit = sj.income_process(panel, income="log(income)", id="id", time="year")
    >>> fit.params[["var_persistent", "var_transitory"]].round(2).tolist()
    [0.01, 0.04]
    """
    require_choice("method", method, METHODS)
    columns = PanelColumns(
        {"income": income},
        id,
        time,
        controls,
        first_stage,
        age,
        entry_age,
        weights,
        cluster,
        missing,
        nonpositive,
    )
    sampling = None
    if method == "bayes":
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
        sampling = PosteriorOptions(sampler, options)
    request = make_request(
        specify(persistent, transitory, by_year, ties, without),
        method,
        columns,
        has_data=moments is None,
        weighting=weighting,
        errors=errors,
        replications=replications,
        grid=grid,
        refine=refine,
        seed=seed,
        sampling=sampling,
    )
    return run(request, data, moments, covariance, None)
