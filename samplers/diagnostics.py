"""Convergence diagnostics of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).

They equal ArviZ's, except that stuck and duplicated chains fail. They are written here because
importing and running ArviZ's, or compiling BlackJAX's, takes longer than a default imputation
spends sampling.
"""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import jax
import numpy as np

from samplers.errors import SamplerError

LEAST_DRAWS = 8
BLOCK_NUMBERS = 2**15
THREADS = 2


@dataclass(frozen=True)
class Diagnostics:
    """One entry for each scalar quantity, in the order of `names`.

    `efficiency` is the mean's effective sample size over the number of kept draws. A quantity
    with a stuck or duplicated chain has an infinite `r_hat` and no effective draws.
    """

    names: tuple[str, ...]
    r_hat: np.ndarray
    ess_bulk: np.ndarray
    ess_tail: np.ndarray
    mcse: np.ndarray
    efficiency: np.ndarray
    failures: tuple[str, ...]


def diagnose(draws: Any, names: Sequence[str] | None = None) -> Diagnostics:
    """Diagnose a pytree of draws whose leaves have leading axes (chain, draw).

    >>> noise = np.random.default_rng(0).normal(size=(4, 1000))
    >>> bool(diagnose(noise).r_hat[0] < 1.01)
    True
    >>> diagnose(noise[[0, 0]]).failures
    ('chains 0 and 1 are copies of each other in x',)
    """
    labels, series = _as_series(draws)
    labels = tuple(names or labels)
    if series.shape[-1] < LEAST_DRAWS:
        raise SamplerError(f"Diagnostics need at least {LEAST_DRAWS} draws in each chain.")
    failed, failures = _find_failures(series, labels)
    figures = np.tile([[np.inf], [0.0], [0.0], [np.inf], [0.0]], len(series))
    sound = np.flatnonzero(~failed)
    size = max(1, BLOCK_NUMBERS // series[0].size)
    blocks = [sound[first : first + size] for first in range(0, len(sound), size)]
    with ThreadPoolExecutor(THREADS) as pool:
        for rows, found in zip(
            blocks, pool.map(lambda rows: _figures(series[rows]), blocks), strict=True
        ):
            figures[:, rows] = found
    r_hat, ess_bulk, ess_tail, mcse, efficiency = figures
    return Diagnostics(labels, r_hat, ess_bulk, ess_tail, mcse, efficiency, failures)


def _as_series(draws: Any) -> tuple[tuple[str, ...], np.ndarray]:
    """Names, and an array (quantity, chain, draw)."""
    names, parts = [], []
    for path, leaf in jax.tree.flatten_with_path(draws)[0]:
        leaf = np.asarray(leaf, dtype=float)
        stem = jax.tree_util.keystr(path, simple=True, separator=".") or "x"
        names += [f"{stem}{list(index) or ''}" for index in np.ndindex(leaf.shape[2:])]
        parts.append(np.moveaxis(leaf.reshape(*leaf.shape[:2], -1), -1, 0))
    return tuple(names), np.ascontiguousarray(np.concatenate(parts))


def _find_failures(series: np.ndarray, names: Sequence[str]) -> tuple[np.ndarray, tuple[str, ...]]:
    chains = range(series.shape[1])
    checks = {"draws are not finite": ~np.isfinite(series).all(axis=(1, 2))}
    stuck = (series == series[..., :1]).all(axis=-1)
    checks |= {f"chain {chain} never moves": stuck[:, chain] for chain in chains}
    for first, second in combinations(chains, 2):
        copies = (series[:, first] == series[:, second]).all(axis=-1) & ~stuck[:, first]
        checks[f"chains {first} and {second} are copies of each other"] = copies
    failures = tuple(
        f"{fault} in {names[hits.argmax()]}" + (f" and {more} more" if more else "")
        for fault, hits in checks.items()
        if (more := hits.sum() - 1) >= 0
    )
    return np.any(list(checks.values()), axis=0), failures


def _figures(series: np.ndarray) -> tuple[np.ndarray, ...]:
    half = series.shape[-1] // 2
    halves = np.concatenate([series[..., :half], series[..., -half:]], axis=1)
    low, high = np.quantile(series, [0.05, 0.95], axis=(1, 2), keepdims=True)
    scores = _normal_scores(halves)
    folded = _normal_scores(np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True)))
    with np.errstate(invalid="ignore", divide="ignore"):
        r_hat = np.fmax(_r_hat(scores), _r_hat(folded))
        ess_tail = np.fmin(_ess(1.0 * (halves <= low)), _ess(1.0 * (halves <= high)))
        ess_bulk, ess_mean = _ess(scores), _ess(halves)
    mcse = series.std(axis=(1, 2), ddof=1) / np.sqrt(ess_mean)
    return r_hat, ess_bulk, ess_tail, mcse, ess_mean / series[0].size


def _normal_scores(series: np.ndarray) -> np.ndarray:
    """Each draw's normal quantile by rank. Ties, which rejections cause, share a rank."""
    from scipy.special import ndtri

    flat = series.reshape(len(series), -1)
    count = flat.shape[1]
    order = np.argsort(flat, axis=1)
    ordered = np.take_along_axis(flat, order, axis=1)
    opens_run = np.ones(flat.shape, dtype=bool)
    opens_run[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    firsts = np.flatnonzero(opens_run)
    lengths = np.diff(firsts, append=flat.size)
    twice_rank = np.repeat(2 * (firsts % count) + lengths - 1, lengths).reshape(flat.shape)
    quantiles = ndtri((np.arange(2 * count - 1) / 2 + 5 / 8) / (count + 1 / 4))
    scores = np.empty_like(flat)
    np.put_along_axis(scores, order, quantiles[twice_rank], axis=1)
    return scores.reshape(series.shape)


def _r_hat(halves: np.ndarray) -> np.ndarray:
    length = halves.shape[-1]
    within = halves.var(axis=-1, ddof=1).mean(axis=-1)
    between = halves.mean(axis=-1).var(axis=-1, ddof=1)
    return np.sqrt((length - 1) / length + between / within)


def _ess(halves: np.ndarray) -> np.ndarray:
    """Effective sample size, by Geyer's initial monotone sequence. NaN for a constant."""
    length, total = halves.shape[-1], halves[0].size
    means = halves.mean(axis=-1, keepdims=True)
    padded = min(base << (2 * length // base).bit_length() for base in (2, 3, 5))
    spectrum = np.fft.rfft(halves - means, padded)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    autocovariance = np.fft.irfft(power, padded)[:, :length] / length
    within = autocovariance[:, :1] * length / (length - 1)
    pooled = autocovariance[:, :1] + means.var(axis=1, ddof=1)
    rho = 1 - (within - autocovariance) / pooled
    rho[:, 0] = 1.0

    n_pairs = (length - 1) // 2
    pairs = rho[:, 0 : 2 * n_pairs : 2] + rho[:, 1 : 2 * n_pairs : 2]
    used = np.cumprod(pairs[:, :-1] > 0, axis=1).astype(bool)
    monotone = np.where(used, np.minimum.accumulate(pairs[:, :-1], axis=1), 0.0)
    rows, cut = np.arange(len(rho)), used.sum(axis=1)
    last_even = rho[rows, 2 * cut]
    last_even = np.where(pairs[rows, cut] >= 0, last_even, np.maximum(last_even, 0.0))
    time = np.maximum(2 * monotone.sum(axis=1) - 1 + last_even, 1 / np.log10(total))
    return np.where(pooled[:, 0] > 0, total / time, np.nan)
