"""Cross-validation in the donor, beside regression prediction and the inverted demand of BPP."""

import warnings
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from estimators.inequality import STATISTICS, measure_inequality
from estimators.least_squares import least_squares
from surveyjax.data.expressions import LOGS
from surveyjax.errors import ConvergenceWarning, DataError, SurveyWarning
from surveyjax.io.write.summary import noted
from surveyjax.log import Log
from surveyjax.results.base import critical_value
from surveyjax.validate import require_count, require_number

if TYPE_CHECKING:
    from surveyjax.jobs.imputation.result import Imputation

DRAWS = 50
MEASURES = ("mean", "sd", "p90/p10", "gini")
# Predictions need far fewer draws of the parameters than their own intervals do.
SHORT_CHAINS: dict[str, Any] = {"target_ess": 200, "target_r_hat": 1.05}


class Prediction(NamedTuple):
    """Of the measured outcome: by row, and the values that the method would give a user."""

    mean: np.ndarray
    bounds: np.ndarray  # (lower and upper, row)
    values: np.ndarray  # (draw, row)


def validate(
    fit: "Imputation", folds: int, level: float, logged: bool | None, seed: int
) -> pd.DataFrame:
    from surveyjax.jobs.imputation.api import impute

    origin, survey, log = fit._made_from(), fit._fitted.donor.rows, Log()
    naming, alpha = origin.naming, 1 - require_number("level", level, 0, 1)
    logarithm = fit._logarithm_if(logged, log)
    n_control, n_proxy = len(naming.controls), len(naming.proxies)
    rng = np.random.default_rng(require_count("seed", seed, 0))
    (name, frame), *others = origin.donors.items()
    kept = np.flatnonzero(fit._donor_imputed["mean"].notna().to_numpy()[: len(frame)])
    fold = _folds(fit, len(kept), require_count("folds", folds, 2), rng)
    arguments = origin.arguments_in_donor(frame.iloc[kept], log) | SHORT_CHAINS

    design, measures = np.split(survey.values[: len(kept)], [-survey.observed.shape[1]], axis=1)
    truth = naming.units.outcome_centre + naming.units.outcome_scale * measures[:, n_proxy]
    scored = survey.observed[survey.pattern[: len(kept)], : n_proxy + 1].all(axis=1)
    if not scored.any():
        raise DataError(
            "No row of the first donor has every proxy and the outcome's first measure."
        )
    columns = np.hstack([design[:, :n_control], measures[:, :n_proxy]])
    weights, parts, stalled = survey.weights[: len(kept)], list[dict[str, Prediction]](), 0
    for number in range(folds):
        hidden = fold == number
        donors: Any = frame.iloc[kept[~hidden]]
        try:
            with warnings.catch_warnings(action="ignore", category=SurveyWarning):
                refit = impute(
                    {name: donors, **dict(others)} if others else donors,
                    frame.iloc[kept[hidden]],
                    **arguments,
                    seed=seed + number,
                )
        except DataError as error:
            raise DataError(
                f"Fold {number + 1} cannot be imputed from the others, so use fewer folds or a "
                f"simpler model. With the fold as the recipient: {error}"
            ) from None
        stalled += not refit.converged
        ours = _predict(refit, scored[hidden], alpha, rng)
        rivals = _regressions(columns, n_control, truth, weights * scored * ~hidden, alpha)
        parts.append({"surveyjax": ours, **_in_rows(rivals, hidden & scored)})

    order = np.concatenate([np.flatnonzero((fold == number) & scored) for number in range(folds)])
    truth, weights = truth[order], weights[order]
    table = {"truth": [0.0, level, *_inequality(truth[None], weights, logarithm)]}
    for method in parts[0]:
        pieces = zip(*(part[method] for part in parts), strict=True)
        mean, (lower, upper), values = (np.concatenate(piece, axis=-1) for piece in pieces)
        table[method] = [
            np.average((mean - truth) ** 2, weights=weights) ** 0.5,
            np.average((lower <= truth) & (truth <= upper), weights=weights),
            *_inequality(values, weights, logarithm),
        ]
    found = pd.DataFrame(table, ["rmse", "coverage", *MEASURES])
    errors = found[2:].sub(found["truth"][2:], axis=0)
    if stalled:
        log.warn(ConvergenceWarning, f"The chains did not converge in {stalled} of {folds} folds.")
    summary = (
        f"{folds} folds of {len(truth):,} donors with every proxy and {fit.outcome}; coverage is "
        f"of {100 * level:g}% intervals. This tests the model within the donor, and cannot show "
        "whether the recipient's proxies are like the donor's."
    )
    found = pd.concat([found, errors.rename("error in {}".format)])
    return noted(found, [*log.warnings, summary, *log.notes])


def _folds(fit: "Imputation", rows: int, folds: int, rng: np.random.Generator) -> np.ndarray:
    """A cluster stays in one fold."""
    clusters = fit._fitted.donor.design.clusters
    units = np.arange(rows) if clusters is None else pd.factorize(clusters.codes[:rows])[0]
    if folds > units.max() + 1:
        raise DataError(f"folds is {folds}, but the donor has only {units.max() + 1} to divide.")
    return (rng.permutation(units.max() + 1) % folds)[units]


def _predict(
    refit: "Imputation", rows: np.ndarray, alpha: float, rng: np.random.Generator
) -> Prediction:
    """What is hidden is the measured outcome, so its error is added to the true one's draws."""
    given = refit._made_from().spec.outcome_error
    error = refit.params.get(f"sd:{refit.outcome}", given)
    mean, sd = refit.imputed.to_numpy()[rows].T
    is_gaussian = refit._fitted.layouts[1].working is None
    draws = refit.draws(DRAWS if is_gaussian else 400).to_numpy()[rows].T
    draws = draws + error * rng.standard_normal(draws.shape)
    if is_gaussian:
        return Prediction(mean, _normal_bounds(mean, np.hypot(sd, error), alpha), draws)
    return Prediction(mean, np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0), draws[:DRAWS])


def _regressions(
    columns: np.ndarray, n_control: int, truth: np.ndarray, weights: np.ndarray, alpha: float
) -> dict[str, Prediction]:
    """With one proxy, rescaling the prediction by the partial R² is BPP's inversion."""
    full = least_squares(columns, truth, weights).residuals
    base = least_squares(columns[:, :n_control], truth, weights).residuals
    r_squared = 1 - (weights @ full**2) / (weights @ base**2)
    means = {"regression": truth - full, "bpp": truth - base + (base - full) / r_squared}
    predictions = {}
    for method, mean in means.items():
        sd = np.average((truth - mean) ** 2, weights=weights) ** 0.5
        predictions[method] = Prediction(mean, _normal_bounds(mean, sd, alpha), mean[None])
    return predictions


def _in_rows(predictions: dict[str, Prediction], rows: np.ndarray) -> dict[str, Prediction]:
    return {
        method: Prediction(*(part[..., rows] for part in found))
        for method, found in predictions.items()
    }


def _normal_bounds(mean: np.ndarray, sd: Any, alpha: float) -> np.ndarray:
    margin = critical_value(alpha) * sd
    return np.stack([mean - margin, mean + margin])


def _inequality(values: np.ndarray, weights: np.ndarray, logarithm: str | None) -> np.ndarray:
    levels = LOGS[logarithm][1](values) if logarithm else values
    with np.errstate(invalid="ignore"):
        found = measure_inequality(values, levels, weights, influence=False).estimates
    return found.mean(axis=0)[[STATISTICS.index(name) for name in MEASURES]]
