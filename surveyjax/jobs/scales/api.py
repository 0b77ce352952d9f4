"""`equivalence_scales`, from arguments to result."""

from collections.abc import Sequence
from typing import Literal

from samplers.devices import DeviceKind
from surveyjax.data.design import Design, DesignArgument, DesignColumn
from surveyjax.data.missing_codes import Missing
from surveyjax.errors import DataError
from surveyjax.io.read import Data
from surveyjax.jobs.execution import Checkpoint, fitting_job
from surveyjax.jobs.scales.data import Goods, read_budgets
from surveyjax.jobs.scales.fitting import ScalesOptions, estimate
from surveyjax.jobs.scales.result import EquivalenceScales, as_result
from surveyjax.log import Log
from surveyjax.options import ChainOptions, Errors, is_robust
from surveyjax.validate import require_number


@fitting_job(former_sampler="hmc", method="bayes")
def equivalence_scales(
    data: Data,
    *,
    goods: Goods,
    income: str,
    household_type: str | Sequence[str],
    reference: object,
    reference_income: float | None = None,
    design: DesignArgument = None,
    weights: DesignColumn = None,
    cluster: DesignColumn = None,
    subpopulation: str | None = None,
    missing: Missing = None,
    negative: Literal["error", "drop"] = "error",
    nonpositive: Literal["keep", "drop", "error"] = "keep",
    model: Literal["m1", "m2"] = "m2",
    method: Literal["bayes", "ml"] = "bayes",
    restricted: bool = False,
    errors: Errors | None = None,
    sampler: Literal["auto", "hmc", "nuts", "gimala", "mala", "gibbs"] = "auto",
    chains: int | None = None,
    warmup: int | None = None,
    thin: int | None = None,
    target_r_hat: float = 1.01,
    target_ess: float = 1000,
    max_draws: int = 10_000,
    seed: int = 0,
    progress: bool | None = None,
    device: DeviceKind | None = None,
    checkpoint: Checkpoint = None,
) -> EquivalenceScales:
    """How much each type of household needs, relative to a reference type (Valenzuela, ch. 7).

    Type h buys good i during the survey with probability P_ih. If it does, it spends y, where

        P_ih · y = a_ih + b_i · (income − Σ_j a_jh) + u,   u ~ N(0, Ω_h)

    Args:
        data: A DataFrame or a path.
        goods: Columns or terms of spending, or a dict that names them, such as
            `{"food": "food", "other": "I(ndur - food)"}`.
        income: Income for the same period and in the same money. Not total spending.
        household_type, reference: A column or several, and the type whose scales are one.
        reference_income: Where the general scale is taken; by default, at that type's median.
        design: A `Design`, with strata, clusters or replicate weights. Later analyses use it too.
        weights, cluster: Column names, as shorthands for a design.
        subpopulation: A condition on the households to fit, such as `"age < 65"`.
        missing: Codes that stand for a missing answer, by column.
        negative: `"error"` or `"drop"`, for rows with negative spending.
        nonpositive: `"keep"`, `"drop"` or `"error"`, for rows whose income is zero or negative.
        model: `"m2"` reads zeros as infrequent purchases; `"m1"` takes them at face value.
        method: `"bayes"`, or `"ml"` for maximum likelihood.
        restricted: Let the prior keep every a_ih positive and Σb below one, so that scales exist.
        errors: `"model"` trusts the likelihood. `"robust"` gives the spread of a sandwich, and is
            the default with a design or weights. `"classical"` and `"sandwich"` mean the same.
        sampler: `"auto"`, `"hmc"`, `"nuts"`, `"gimala"` or `"mala"` on the likelihood's
            cross-products, or `"gibbs"` for the chapter's sampler with data augmentation.
        chains: By default 4 on a CPU and 256 on a GPU.
        warmup, thin: As in `samplers.sample`.
        target_r_hat, target_ess, max_draws: Chains run until every scale and parameter meets both
            targets, or each has kept `max_draws` draws.
        seed: Of the chains.
        progress: Whether to show a progress bar; by default, only in a terminal or a notebook.
        device: `"cpu"` or `"gpu"`; by default, a GPU if JAX sees one.
        checkpoint: A folder in which the chains are saved, and from which the same call resumes.

    Returns:
        The scales, with the Engel curves behind them; a `BayesianScales` for `method="bayes"`.

    >>> import surveyjax as sj
    >>> survey = sj.simulate_budget_survey()
    >>> fit = sj.equivalence_scales(survey.data, goods=survey.goods, income="income",
    ...                             household_type="type", reference="couple", method="ml")
    >>> fit.scales.loc["couple+1"].round(1).to_dict()
    {'food': 1.2, 'clothing': 1.2, 'housing': 1.5, 'other': 1.1, 'general': 1.2}
    """
    design = Design.of(design, weights, cluster)
    options = ScalesOptions(
        model,
        method,
        restricted,
        "robust" if is_robust(errors, design.is_complex) else "model",
        None
        if reference_income is None
        else require_number("reference_income", reference_income, 0),
        sampler,
        ChainOptions.checked(
            chains=chains,
            warmup=warmup,
            thin=thin,
            target_r_hat=target_r_hat,
            target_ess=target_ess,
            max_draws=max_draws,
            seed=seed,
            progress=progress,
        ),
        device,
    )
    idle = [name for name in ("cluster", "strata", "fpc", "replicates") if name in design.given]
    if idle and options.errors == "model":
        raise DataError(f'{idle[0]} has no effect on errors="model". Leave one of them out.')
    log = Log()
    survey = read_budgets(
        data,
        goods=goods,
        income=income,
        household_type=household_type,
        reference=reference,
        design=design,
        subpopulation=subpopulation,
        missing=missing,
        negative=negative,
        nonpositive=nonpositive,
        log=log,
    )
    return as_result(estimate(survey, options, log), log)
