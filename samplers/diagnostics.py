"""Convergence diagnostics of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).

They equal ArviZ's, except that stuck and duplicated chains fail. They are written here because
importing and running ArviZ's, or compiling BlackJAX's, takes longer than a default imputation
spends sampling. Many short chains get the nested R-hat of Margossian et al. (2024).
"""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import lru_cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from samplers.aliases import AnyArray, Namespace, PyTree
from samplers.devices import memory_budget, takes_gpu_route
from samplers.errors import SamplerError
from samplers.hardware import thread_settings

LEAST_DRAWS = 8
TAILS = (0.05, 0.95)
BLOCK_NUMBERS = 2**15
THREADS = 2
FEW_LAGS = 24
MOST_IN_PRODUCT = 10_000  # numbers; BLAS wakes its threads for a longer inner product
WORKING_COPIES = 16  # of a block of draws on a GPU
# Among many sound chains this short, a few reject every proposal.
SHORT_CHAIN, IDLE_SHARE = 50, 0.01
MOST_NAMED = 4  # chains with one fault


@dataclass(frozen=True)
class Diagnostics:
    """Convergence diagnostics, with one entry for each scalar quantity.

    A quantity with a stuck or duplicated chain has an infinite `r_hat` and no effective draws.

    Attributes:
        names: The quantities, in the order of the arrays.
        r_hat: The larger of the rank-normalised split R-hat and its folded form.
        ess_bulk: The effective sample size of the ranks.
        ess_tail: The smaller of those of the 5% and 95% quantiles.
        mcse: The mean's Monte Carlo standard error.
        efficiency: The mean's effective sample size over the number of kept draws.
        failures: Each fault that leaves a quantity without diagnostics.
        nested_chains: The number of chains if R-hat is nested, and otherwise 0.
    """

    names: tuple[str, ...]
    r_hat: np.ndarray
    ess_bulk: np.ndarray
    ess_tail: np.ndarray
    mcse: np.ndarray
    efficiency: np.ndarray
    failures: tuple[str, ...]
    nested_chains: int = 0


def diagnose(
    draws: PyTree,
    names: Sequence[str] | None = None,
    *,
    groups: Sequence[int] | np.ndarray | None = None,
    allow_constants: bool = False,
) -> Diagnostics:
    """Diagnose a pytree of draws whose leaves have leading axes (chain, draw).

    Args:
        draws: The pytree.
        names: One for each scalar quantity, in place of those from the pytree's keys.
        groups: Each chain's group, where the chains of a group share a start. R-hat is then
            nested, and effective sizes come from the spread of the chains' means.
        allow_constants: Pass a constant, or a whole number that seldom changes, if others vary.

    Returns:
        The `Diagnostics`.

    >>> noise = np.random.default_rng(0).normal(size=(4, 1000))
    >>> bool(diagnose(noise).r_hat[0] < 1.01)
    True
    >>> diagnose(noise[[0, 0]]).failures
    ('chains 0 and 1 are copies of each other in x',)
    """
    labels, series = as_series(draws)
    labels = tuple(names or labels)
    if series.shape[-1] < LEAST_DRAWS:
        raise SamplerError(f"Diagnostics need at least {LEAST_DRAWS} draws in each chain.")
    lowest, highest = series.min(axis=-1), series.max(axis=-1)
    with np.errstate(invalid="ignore"):
        constant = np.ptp([lowest, highest], axis=(0, 2)) < 1e-300 + 2e-15 * abs(lowest[:, 0])
    constant &= allow_constants and not constant.all()
    must_move = ~constant
    if allow_constants:  # an indicator of something rare may stay put in a chain that moves
        idle = np.flatnonzero((lowest == highest).any(axis=1))
        is_whole = (series[idle] == series[idle].round()).all(axis=(1, 2))
        must_move[idle] &= ~is_whole | (len(idle) == len(series))
    failed, failures = _find_failures(series, labels, lowest, highest, must_move)
    figures = np.tile([[np.inf], [0.0], [0.0], [np.inf], [0.0]], len(series))
    figures[:, constant] = [[1.0], [series[0].size], [series[0].size], [0.0], [1.0]]
    sound = np.flatnonzero(~failed & ~constant)
    if sound.size:
        members = None if groups is None else _membership(groups, series.shape[1])
        figures[:, sound] = _in_blocks(series, sound, members)
    r_hat, ess_bulk, ess_tail, mcse, efficiency = figures
    nested = 0 if groups is None else series.shape[1]
    return Diagnostics(labels, r_hat, ess_bulk, ess_tail, mcse, efficiency, failures, nested)


def _in_blocks(series: np.ndarray, rows: np.ndarray, members: np.ndarray | None) -> np.ndarray:
    on_device = members is not None and takes_gpu_route()
    numbers = memory_budget() // (8 * WORKING_COPIES) if on_device else BLOCK_NUMBERS
    blocks = np.array_split(rows, min(len(rows), -(-len(rows) * series[0].size // numbers)))
    if on_device:
        with thread_settings():
            return np.hstack([_nested_on_device(series[block], members) for block in blocks])
    figures = _figures if members is None else partial(_nested_figures, np, members=members)
    with ThreadPoolExecutor(THREADS) as pool:
        return np.hstack(list(pool.map(lambda block: figures(series[block]), blocks)))


def _membership(groups: Sequence[int] | np.ndarray, chains: int) -> np.ndarray:
    """A matrix (chain, group) that averages over each group's chains."""
    _, codes, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    if np.shape(groups) != (chains,) or len(sizes) < 2 or sizes.min() < 2:
        raise SamplerError(
            f"groups needs a label for each of the {chains:,} chains, with at least two groups "
            "and two chains in each."
        )
    return np.eye(len(sizes))[codes] / sizes


def name_of(path: jax.tree_util.KeyPath, unnamed: str) -> str:
    """A leaf's name, from its keys in the pytree."""
    return jax.tree_util.keystr(path, simple=True, separator=".") or unnamed


def as_series(draws: PyTree) -> tuple[tuple[str, ...], np.ndarray]:
    """Names, and an array (quantity, chain, draw)."""
    names, parts = [], []
    for path, leaf in jax.tree.flatten_with_path(draws)[0]:
        leaf = np.asarray(leaf, dtype=float)
        stem = name_of(path, "x")
        names += [f"{stem}{list(index) or ''}" for index in np.ndindex(leaf.shape[2:])]
        parts.append(np.moveaxis(leaf.reshape(*leaf.shape[:2], -1), -1, 0))
    return tuple(names), np.ascontiguousarray(np.concatenate(parts))


def _find_failures(
    series: np.ndarray,
    names: Sequence[str],
    lowest: np.ndarray,
    highest: np.ndarray,
    counted: np.ndarray,
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Which quantities fail, and why. `lowest` and `highest` are by quantity and chain."""
    _, chains, length = series.shape
    checks = {"draws are not finite": ~np.isfinite([lowest, highest]).all(axis=(0, 2))}
    spared = int(IDLE_SHARE * chains) if length < SHORT_CHAIN else 0
    stuck = (lowest == highest) & counted[:, None]
    idle = stuck & (stuck.sum(axis=1, keepdims=True) > spared)
    named = np.flatnonzero(idle.any(axis=0))
    checks |= {f"chain {chain} never moves": idle[:, chain] for chain in named[:MOST_NAMED]}
    if len(others := named[MOST_NAMED:]):
        checks[f"{len(others):,} more never move"] = idle[:, others].any(axis=1)
    # Copies have the same random projection, so sorting by it puts them side by side.
    with np.errstate(invalid="ignore", over="ignore"):
        marks = np.einsum("qcd,d->qc", series, np.random.default_rng(0).random(length))
    order = np.argsort(marks, axis=1, kind="stable")
    ordered = np.take_along_axis(np.where(stuck | ~counted[:, None], np.nan, marks), order, axis=1)
    copies: dict[str, np.ndarray] = {}
    for quantity, place in np.argwhere(ordered[:, 1:] == ordered[:, :-1]):
        first, second = order[quantity, place : place + 2]
        fault = f"chains {first} and {second} are copies of each other"
        if fault not in copies and len(copies) >= MOST_NAMED:
            fault = "more chains are copies"
        # A few short chains of a discrete quantity can agree by chance.
        if np.array_equal(*series[quantity, [first, second]]) and (
            not spared or np.array_equal(series[:, first], series[:, second])
        ):
            copies.setdefault(fault, np.zeros(len(series), bool))[quantity] = True
    checks |= copies
    failures = tuple(
        f"{fault} in {names[int(hits.argmax())]}" + (f" and {more} more" if more else "")
        for fault, hits in checks.items()
        if (more := hits.sum() - 1) >= 0
    )
    return np.any(list(checks.values()), axis=0), failures


def _figures(series: np.ndarray) -> np.ndarray:
    halves = _split(np, series)
    order, ordered = _sort(halves)
    middle = ordered.shape[1] // 2
    distances = np.abs(halves - ordered[:, middle - 1 : middle + 1].mean(axis=1)[:, None, None])
    scores = _scores_in_order(order, ordered).reshape(halves.shape)
    folded = _normal_scores(distances)
    if halves.size < series.size:  # the tails count an odd chain's middle draw
        ordered = _sort(series)[1]
    # The same draws lie below a quantile as below the draw that it is interpolated from.
    low, high = (ordered[:, int(level * (series[0].size - 1)), None, None] for level in TAILS)
    with np.errstate(invalid="ignore", divide="ignore"):
        r_hat = np.fmax(_r_hat(scores), _r_hat(folded))
        sizes = _ess(np.concatenate([scores, halves, halves <= low, halves <= high]))
    ess_bulk, ess_mean, *ess_tails = sizes.reshape(4, -1)
    mcse = series.std(axis=(1, 2), ddof=1) / np.sqrt(ess_mean)
    return np.stack([r_hat, ess_bulk, np.fmin(*ess_tails), mcse, ess_mean / series[0].size])


def _nested_figures(xp: Namespace, series: AnyArray, members: AnyArray) -> AnyArray:
    """As `_figures`, in NumPy or JAX. Each half of a group's chains counts as a superchain.

    So many independent means give their own variance, where autocorrelations would be cut short.
    """

    def r_hat(values: AnyArray) -> AnyArray:
        halves = _split(xp, values).reshape(len(values), 2, len(members), -1)
        means = halves.mean(axis=-1)
        centres, shares = means @ members, members.max(axis=0)
        between_chains = (means - centres @ (members.T / shares[:, None])) ** 2 @ members
        within = between_chains / (1 - shares) + halves.var(axis=-1, ddof=1) @ members
        return xp.sqrt(1 + centres.var(axis=(1, 2), ddof=1) / within.mean(axis=(1, 2)))

    def ess(values: AnyArray) -> AnyArray:
        return len(members) * values.var(axis=(1, 2)) / values.mean(axis=-1).var(axis=1, ddof=1)

    to_scores = _normal_scores if xp is np else _normal_scores_on_device
    levels = xp.array([TAILS[0], 0.5, TAILS[1]])
    low, median, high = xp.quantile(series, levels, axis=(1, 2), keepdims=True)
    scores, folded = to_scores(series), to_scores(xp.abs(series - median))
    with np.errstate(invalid="ignore", divide="ignore"):
        ess_tail = xp.fmin(ess(1.0 * (series <= low)), ess(1.0 * (series <= high)))
        worst, ess_bulk, ess_mean = xp.fmax(r_hat(scores), r_hat(folded)), ess(scores), ess(series)
    mcse = series.std(axis=(1, 2), ddof=1) / xp.sqrt(ess_mean)
    return xp.stack([worst, ess_bulk, ess_tail, mcse, ess_mean / series[0].size])


_nested_on_device = jax.jit(partial(_nested_figures, jnp))


def _split(xp: Namespace, series: AnyArray) -> AnyArray:
    half = series.shape[-1] // 2
    return xp.concatenate([series[..., :half], series[..., -half:]], axis=1)


def _normal_scores_on_device(series: jax.Array) -> jax.Array:
    from jax.scipy.special import ndtri
    from jax.scipy.stats import rankdata

    ranks = jax.vmap(rankdata)(series.reshape(len(series), -1))
    return ndtri((ranks - 3 / 8) / (series[0].size + 1 / 4)).reshape(series.shape)


def _normal_scores(series: np.ndarray) -> np.ndarray:
    """Each draw's normal quantile by rank. Ties, which rejections cause, share a rank."""
    return _scores_in_order(*_sort(series)).reshape(series.shape)


def _sort(series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each quantity's draws in rising order: their places in the flat array, and their values."""
    order = np.argsort(series.reshape(len(series), -1), axis=1)
    order += order.shape[1] * np.arange(len(order))[:, None]
    return order, series.take(order)


def _scores_in_order(order: np.ndarray, ordered: np.ndarray) -> np.ndarray:
    """The flat `_normal_scores`, from what `_sort` gives."""
    count = ordered.shape[1]
    opens_run = np.ones(ordered.shape, dtype=bool)
    opens_run[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    bounds = np.append(np.flatnonzero(opens_run), ordered.size)
    firsts, lengths = bounds[:-1], bounds[1:] - bounds[:-1]
    twice_rank = 2 * (firsts - firsts // count * count) + lengths - 1  # far quicker than %
    scores = np.empty(ordered.size)
    scores[order.ravel()] = np.repeat(_rank_scores(count).take(twice_rank), lengths)
    return scores


@lru_cache(1)
def _rank_scores(count: int) -> np.ndarray:
    """The normal quantile of each whole and half rank among `count` draws."""
    from scipy.special import ndtri

    return ndtri((np.arange(2 * count - 1) / 2 + 5 / 8) / (count + 1 / 4))


def _r_hat(halves: np.ndarray) -> np.ndarray:
    length = halves.shape[-1]
    means = halves.mean(axis=-1)
    centred = halves - means[..., None]
    within = np.einsum("qcd,qcd->q", centred, centred) / (halves.shape[1] * (length - 1))
    between = means.var(axis=-1, ddof=1)
    return np.sqrt((length - 1) / length + between / within)


def _ess(halves: np.ndarray) -> np.ndarray:
    """Effective sample size, by Geyer's initial monotone sequence. NaN for a constant.

    The sequence mostly ends within a few lags, which cost far less than all of them.
    """
    _, chains, length = halves.shape
    means = halves.mean(axis=-1, keepdims=True)
    ess, needs_all = np.empty(len(halves)), np.ones(len(halves), dtype=bool)
    if length > 2 * FEW_LAGS and chains * (length + FEW_LAGS) <= MOST_IN_PRODUCT:
        ess, needs_all = _geyer(_first_autocovariances(halves, means), means, length)
    if needs_all.any():
        means = means[needs_all]
        ess[needs_all] = _geyer(_autocovariances(halves[needs_all] - means), means, length)[0]
    return ess


def _first_autocovariances(halves: np.ndarray, means: np.ndarray) -> np.ndarray:
    """The first of the `_autocovariances`, from the chains in one row with zeros between them."""
    count, chains, length = halves.shape
    padded = np.zeros((count, chains, length + FEW_LAGS))
    np.subtract(halves, means, out=padded[..., :length])
    rows = padded.reshape(count, -1)
    lagged = sliding_window_view(rows, rows.shape[1] - FEW_LAGS + 1, axis=1)
    return np.vecdot(lagged, lagged[:, :1]) / (chains * length)


def _autocovariances(centred: np.ndarray) -> np.ndarray:
    """By quantity and lag, averaged over the chains."""
    length = centred.shape[-1]
    padded = min(base << (2 * length // base).bit_length() for base in (2, 3, 5))
    spectrum = np.fft.rfft(centred, padded)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    return np.fft.irfft(power, padded)[:, :length] / length


def _geyer(
    autocovariance: np.ndarray, means: np.ndarray, length: int
) -> tuple[np.ndarray, np.ndarray]:
    """The effective sizes, and whether each sequence was still positive at the last lag."""
    total = means.shape[1] * length
    within = autocovariance[:, :1] * length / (length - 1)
    pooled = autocovariance[:, :1] + means.var(axis=1, ddof=1)
    rho = 1 - (within - autocovariance) / pooled
    rho[:, 0] = 1.0

    n_pairs = min(rho.shape[1], length - 1) // 2
    pairs = rho[:, 0 : 2 * n_pairs : 2] + rho[:, 1 : 2 * n_pairs : 2]
    used = np.cumprod(pairs[:, :-1] > 0, axis=1).astype(bool)
    monotone = np.where(used, np.minimum.accumulate(pairs[:, :-1], axis=1), 0.0)
    rows, cut = np.arange(len(rho)), used.sum(axis=1)
    last_even = rho[rows, 2 * cut]
    last_even = np.where(pairs[rows, cut] >= 0, last_even, np.maximum(last_even, 0.0))
    time = np.maximum(2 * monotone.sum(axis=1) - 1 + last_even, 1 / np.log10(total))
    return np.where(pooled[:, 0] > 0, total / time, np.nan), pairs[rows, cut] > 0
