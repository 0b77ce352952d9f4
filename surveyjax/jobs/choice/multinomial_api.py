"""`multinomial_probit`, from arguments to result."""

import math
from collections.abc import Hashable, Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import samplers
from estimators.basis import find_basis
from estimators.choice.multinomial_sandwich import effective_weights
from estimators.choice.probit import fit_probit
from estimators.choice.utilities import Utilities, dispersed_start
from jaxmodels.choice import multinomial
from jaxmodels.choice.ghk import margin_maps
from samplers.devices import DeviceKind
from surveyjax.data.collinearity import explain
from surveyjax.data.design import Design, DesignArgument, DesignColumn
from surveyjax.data.equations import independent_columns
from surveyjax.data.formulas import Formulas, Nonpositive
from surveyjax.data.missing_codes import Missing, declared_codes
from surveyjax.errors import DataError, listing
from surveyjax.io.names import select
from surveyjax.io.read import Data, as_frame
from surveyjax.jobs.choice.design import check_design, note_on_spread
from surveyjax.jobs.choice.multinomial_data import ChoiceColumns, ChoiceReader
from surveyjax.jobs.choice.multinomial_design import draws_under_design
from surveyjax.jobs.choice.multinomial_result import MultinomialFit
from surveyjax.jobs.choice.priors import (
    ByTerm,
    CoefficientPrior,
    maximum_likelihood,
    prior_settings,
)
from surveyjax.jobs.execution import Checkpoint, fitting_job
from surveyjax.log import Log
from surveyjax.options import ChainOptions, Lengths
from surveyjax.results.bayesian import posterior_fields
from surveyjax.validate import require_number

FIRST_CHECK = 500


@fitting_job()
def multinomial_probit(
    data: Data,
    *,
    choice: str,
    attributes: Mapping[str, Mapping[Any, str | float]] | Formulas = None,
    characteristics: Formulas = None,
    base: Hashable = None,
    id: str | None = None,
    alternative: str | None = None,
    prior_mean: ByTerm = None,
    prior_sd: ByTerm = None,
    prior_df: float | None = None,
    prior_scale: ArrayLike | None = None,
    priors: Mapping[str, ByTerm | ArrayLike] | None = None,
    design: DesignArgument = None,
    weights: DesignColumn = None,
    cluster: DesignColumn = None,
    subpopulation: str | None = None,
    missing: Missing = None,
    nonpositive: Nonpositive = "error",
    chains: int | None = None,
    warmup: int | None = None,
    thin: int | None = None,
    target_r_hat: float = 1.01,
    target_ess: float = 400,
    max_draws: int = 20_000,
    seed: int = 0,
    progress: bool | None = None,
    device: DeviceKind | None = None,
    checkpoint: Checkpoint = None,
) -> MultinomialFit:
    """Fit the Bayesian multinomial probit: each chooser takes the alternative of most utility.

        utility of j − utility of the base = δ'(attributes of j − of the base)
                                             + γ_j'characteristics + ε_j,      ε ~ N(0, Σ)

    The first alternative other than the base has variance 1, which fixes the scale.

    Args:
        data: A DataFrame or a path. Wide data have a row for each chooser; long data, one for each
            chooser and alternative.
        choice: Wide: the column that names the chosen alternative. Long: one that is 1 in its row.
        attributes: Wide: `{"price": {"bus": "bus_price", "walk": 0, ...}}`. Long: formula terms.
        characteristics: Terms of the chooser, with an intercept unless they include 0.
        base: The alternative that the others are compared with; by default, the first.
        id, alternative: The columns that identify a row of long data.
        prior_mean, prior_sd: As in `probit`; flat by default.
        prior_df, prior_scale: Σ is an inverse-Wishart matrix divided by its first entry. The
            defaults are the number of alternatives, and the identity.
        priors: The same in one mapping, with the keys `"mean"`, `"sd"`, `"df"` and `"scale"`.
        design: An `sj.Design`, whose columns must be the same in all of a chooser's rows. The
            draws are centred on the weighted likelihood, and spread to match the sandwich.
        weights, cluster: Shorthands for a design with only those columns.
        subpopulation: A condition on the choosers to fit, such as `"age >= 65"`.
        missing: Codes that stand for a missing answer, by column.
        nonpositive: `"error"` or `"drop"`, for rows where a logarithm is undefined.
        chains: By default 4 on a CPU and 256 on a GPU.
        warmup, thin: As in `samplers.sample`.
        target_r_hat, target_ess, max_draws: Chains run until every parameter meets both targets,
            or each has kept `max_draws` draws.
        seed: Of the chains.
        progress: Whether to show a progress bar; by default, only in a terminal or a notebook.
        device: `"cpu"` or `"gpu"`; by default, a GPU if JAX sees one.
        checkpoint: A folder in which the chains are saved, and from which the same call resumes.

    Returns:
        The posterior of the coefficients and of Σ, with `predict`.

    >>> import surveyjax as sj
    >>> cost = {mode: f"{mode}_cost" for mode in ("bus", "car", "train")}
    >>> rough = {"warmup": 200, "thin": 2, "target_ess": 50, "target_r_hat": 1.1}
    >>> fit = sj.multinomial_probit(sj.simulate_workers(), choice="mode", attributes={"cost": cost},
    ...                             characteristics="age", **rough)
    >>> list(fit.params.index[-3:])
    ['train:age', 'cov[car,train]', 'var[train]']
    """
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
    prior_mean, prior_sd, prior_df, prior_scale = prior_settings(
        priors, mean=prior_mean, sd=prior_sd, df=prior_df, scale=prior_scale
    )
    design = Design.of(design, weights, cluster)
    needs = (
        choice,
        attributes,
        characteristics,
        id,
        alternative,
        design.needs,
        subpopulation,
        missing,
    )
    frame, log = as_frame(data, "data", needs, missing=missing), Log()
    codes = declared_codes(missing, [frame])
    columns = ChoiceColumns(
        choice, attributes, characteristics, id, alternative, codes, nonpositive, design
    )
    reader = ChoiceReader(columns)
    choices, labels = reader.read(frame, log, subpopulation=subpopulation), reader.alternatives
    first = 0 if base is None else reader.position_of(base, "base")
    order = np.array([first, *np.delete(np.arange(len(labels)), first)])
    counts = np.bincount(choices.chosen, minlength=len(labels))
    if unchosen := [repr(labels[place]) for place in np.flatnonzero(counts == 0)]:
        raise DataError(
            f"Nobody chose {listing(unchosen)}, so the data cannot say how much it is liked. Check "
            "its spelling, or leave it out."
        )
    personal = independent_columns(choices.characteristics, np.ones(len(choices.chosen)), log)

    utilities = Utilities(order, personal.kept)
    others, chosen = [labels[place] for place in order[1:]], np.argsort(order)[choices.chosen]
    terms = [choices.characteristics.names[column] for column in personal.kept]
    names = [*choices.attribute_names, *(f"{other}:{term}" for other in others for term in terms)]
    features = utilities.features(choices.attributes, choices.characteristics.matrix)
    placement = utilities.placement(len(choices.attribute_names))
    margins = np.einsum(
        "njl,kln->njk", margin_maps(utilities.size)[chosen], placement @ features, optimize=True
    ).reshape(len(chosen) * utilities.size, -1)
    from_basis = _identified_basis(margins, names, len(choices.attribute_names))
    prior = CoefficientPrior.of(prior_mean, prior_sd, names)
    normal = prior.in_basis(from_basis)
    maximum_likelihood(margins, from_basis, np.ones(len(margins)), prior, repr(choice), log)
    sampling = choices.choosers.full_design() if design.is_complex else None
    if sampling:
        check_design(choices.choosers, sampling, len(names) + math.comb(len(labels), 2) - 1)
    shares = effective_weights(sampling.weights) if sampling else np.ones(len(chosen))
    is_weighted = np.ptp(shares) > 0
    df, scale = _covariance_prior(prior_df, prior_scale, utilities.size)
    model = multinomial.Multinomial(
        features,
        np.tensordot(from_basis.T, placement, 1),
        (features * shares if is_weighted else features) @ features.T,
        chosen,
        normal,
        df,
        scale,
        shares if is_weighted else None,
    )

    def watch(draws: tuple[np.ndarray, np.ndarray]) -> dict[str, np.ndarray]:
        coefficients, roots = draws
        named = dict(zip(names, np.moveaxis(coefficients @ from_basis.T, -1, 0), strict=True))
        covariance = roots @ roots.mT
        for row, column in list(zip(*np.triu_indices(utilities.size), strict=True))[1:]:
            pair = (
                f"var[{others[row]}]" if row == column else f"cov[{others[row]},{others[column]}]"
            )
            named[pair] = covariance[..., row, column]
        return named

    # Treating the comparisons of the choice with each rival as independent gives a fair start.
    start = fit_probit(margins @ from_basis, shares.repeat(utilities.size), normal).coefficients
    run = options.gibbs(
        (samplers.Exact(multinomial.marginal_augmentation),),
        partial(dispersed_start, model, start),
        Lengths(1000, 5, FIRST_CHECK),
        data=model,
        keep=multinomial.keep_parameters,
        watch=watch,
    )
    draws = run.draws
    if sampling:
        draws = draws_under_design(draws, model, sampling, log)
        note_on_spread(choices.choosers)
    if not choices.attribute_names:
        log.note(
            "Without attributes of the alternatives, the data say little about Σ (Keane 1992), and "
            "its prior matters."
        )
    facts = {
        "Data": design.describe(f"{len(chosen):,} choices")
        + ": "
        + ", ".join(f"{label} {count:,}" for label, count in zip(labels, counts, strict=True)),
        "Identification": f"utilities are differences from {labels[first]}; var[{others[0]}] is 1",
        "Prior": f"coefficients {prior.describe()}; Σ inverse Wishart, df {df:g}"
        + ("" if prior_scale is None else ", with the given scale"),
    }
    fields = posterior_fields(
        run,
        watch(draws),
        title=f"Bayesian multinomial probit of {choice}",
        facts=facts,
        method="overrelaxed Gibbs with marginal augmentation",
        log=log,
        df=sampling.df if sampling else None,
    )
    table = select(frame, [*reader.used(), *design.columns_in(frame)]).copy()
    if subpopulation is not None:  # `predict` learns the terms again, from the rows with a choice
        table[choice] = table[choice].where(choices.rows)
    return MultinomialFit(
        **fields,
        nobs=len(chosen),
        alternatives=tuple(labels),
        _columns=columns,
        _table=table,
        _utilities=utilities,
    )


def _identified_basis(margins: np.ndarray, names: list[str], attributes: int) -> np.ndarray:
    if not names:
        raise DataError("The model has no coefficient. Give attributes or characteristics.")
    basis = find_basis([margins], np.ones(len(margins)))
    for column in basis.redundant:
        if column < attributes and not margins[:, column].any():
            raise DataError(
                f"{names[column]} is the same for every alternative, so it cannot explain a choice "
                "as an attribute. If it describes the chooser, put it in characteristics."
            )
        raise DataError(
            f"In differences between alternatives, {explain(basis, column, names)}. Remove one of "
            "these; an attribute that never varies between choosers duplicates the intercepts."
        )
    return basis.from_kept


def _covariance_prior(
    df: float | None, scale: ArrayLike | None, size: int
) -> tuple[float, np.ndarray]:
    df = size + 1.0 if df is None else require_number("prior_df", df, above=size - 1)
    if scale is None:
        return df, np.eye(size)
    try:
        matrix = np.array(scale, dtype=float)
        if matrix.shape == (size, size) and np.allclose(matrix, matrix.T):
            return df, np.linalg.cholesky(matrix) @ np.linalg.cholesky(matrix).T
    except (ValueError, TypeError):
        pass
    raise DataError(
        f"prior_scale must be a positive definite {size} × {size} matrix over the alternatives "
        "other than the base. A number would cancel, since Σ is divided by its first entry."
    )
