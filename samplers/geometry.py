"""Choosing the preconditioner and the chains' starts."""

from collections.abc import Callable
from typing import Literal, NamedTuple, get_args

import numpy as np

from samplers.aliases import PyTree, UserFunction
from samplers.centre import recentred
from samplers.curvature import Surface, positive_scales
from samplers.errors import SamplerError
from samplers.latent import LatentMode, find_latent_mode, find_marginal_mode, standardised_values
from samplers.mode import MOST_COUPLED, MOST_DENSE, Mode, find_mode, is_usable
from samplers.preconditioners import Arrowhead, Linear, Preconditioner, Standardised
from samplers.target import Layout, Target

PreconditionerName = Literal[
    "auto", "identity", "diagonal", "dense", "arrowhead", "standardised", "learnt"
]
PRECONDITIONERS = get_args(PreconditionerName)

DISPERSION = 1.5  # starts are wider than the posterior, so that R-hat can detect slow mixing
MOST_LEARNT_DENSE = 100


class Geometry(NamedTuple):
    """A named preconditioner, whitened starts (chain, size), and the globals' mode if used."""

    name: str
    preconditioner: Preconditioner
    starts: np.ndarray
    mode: Mode | None


def find_geometry(
    target: Target,
    data: PyTree,
    start: np.ndarray,
    name: str,
    *,
    chains: int,
    seed: int,
    marginal: UserFunction | None = None,
) -> Geometry:
    layout = target.layout
    has_latent = layout.n_global < layout.size
    _require_possible(name, has_latent, layout.size)
    surface = Surface(target, data, layout.size)
    if marginal is None:
        surface.require_finite(start)
    normals = np.stack([_stream(seed, 1, chain).normal(size=len(start)) for chain in range(chains)])

    if name == "learnt":
        return _without_mode(name, surface, start, normals)
    if has_latent:
        if marginal is None:
            found = find_latent_mode(target, data, start)
        else:
            found = find_marginal_mode(target, marginal, data, start)
        if not found.globals.found and name in ("auto", "identity"):
            return _without_mode("learnt" if name == "auto" else name, surface, start, normals)
        _require_found(found.globals, name)
        normals[:, : layout.n_global] *= DISPERSION
        if marginal is not None and name in ("auto", "standardised"):
            return _standardised_by_user(target, data, found, normals)
        return _with_latent(name, surface, found, normals, seed)

    mode = find_mode(surface, start, dense=name == "dense")
    normal = recentred(surface, mode, _stream(seed, 3))
    if name in ("auto", "identity") and not is_usable(surface, normal, _stream(seed, 2)):
        return _without_mode("learnt" if name == "auto" else name, surface, start, normals)
    _require_found(mode, name)
    if name == "auto":
        name = "dense" if mode.root.ndim == 2 else "diagonal"
    root = normal.root
    if name == "identity":
        root = np.ones(layout.size)
    elif name == "diagonal" and root.ndim == 2:
        root = positive_scales(surface.precision_diagonal(normal.position, layout.size))
    linear = Linear(normal.position, root)
    offsets = _pull_inside(lambda z: surface.values(normal.displace(z)), DISPERSION * normals)
    return Geometry(name, linear, linear.whiten(normal.displace(offsets)), mode)


def likely_preconditioner(layout: Layout, name: str) -> Preconditioner | None:
    """A blank of the shapes that `find_geometry` will probably give, or None."""
    cut = layout.n_global
    if cut > MOST_DENSE or name not in ("auto", "dense" if cut == layout.size else "standardised"):
        return None
    linear = Linear(np.zeros(cut), np.eye(cut))
    return linear if cut == layout.size else Standardised(linear, np.zeros(layout.size - cut))


def _standardised_by_user(
    target: Target, data: PyTree, found: LatentMode, normals: np.ndarray
) -> Geometry:
    mode, cut = found.globals, target.layout.n_global

    def logdensity(z: np.ndarray) -> np.ndarray:
        return standardised_values(target, mode.displace(z[:, :cut]), z[:, cut:], found.mean, data)

    standardised = Standardised(Linear(mode.position, mode.root), found.mean)
    return Geometry("standardised", standardised, _pull_inside(logdensity, normals), mode)


def _with_latent(
    name: str, surface: Surface, found: LatentMode, normals: np.ndarray, seed: int
) -> Geometry:
    mode, mean, sd = found
    n_global = len(mode.position)
    centre = np.concatenate([mode.position, mean])
    coupling = -surface.precision_rows(centre, n_global)[:, n_global:] * sd**2
    arrowhead = Arrowhead(Linear(mode.position, mode.root), Linear(mean, sd), coupling)

    def displace(z: np.ndarray) -> np.ndarray:
        head = mode.displace(z[..., :n_global])
        tail = mean + (head - mode.position) @ coupling + sd * z[..., n_global:]
        return np.concatenate([head, tail], axis=-1)

    offsets = _pull_inside(lambda z: surface.values(displace(z)), normals)
    if name == "arrowhead":
        return Geometry(name, arrowhead, offsets, mode)
    if name in ("auto", "standardised"):
        standardised = Standardised(arrowhead.globals, mean)
        return Geometry("standardised", standardised, offsets, mode)

    scales = np.ones(surface.size)
    if name == "diagonal":
        # With every latent value on its mean, residuals are too small to show the variances' true
        # curvature. A typical point has them scattered.
        scatter = np.concatenate([np.zeros(n_global), _stream(seed, 2).normal(size=len(mean))])
        scales = positive_scales(surface.precision_diagonal(displace(scatter), n_global))
    linear = Linear(centre, scales)
    return Geometry(name, linear, linear.whiten(displace(offsets)), mode)


def _without_mode(name: str, surface: Surface, start: np.ndarray, normals: np.ndarray) -> Geometry:
    dense = name == "learnt" and surface.size <= MOST_LEARNT_DENSE
    linear = Linear(start, np.eye(surface.size) if dense else np.ones(surface.size))
    return Geometry(name, linear, _pull_inside(lambda z: surface.values(start + z), normals), None)


def _pull_inside(logdensity: Callable[[np.ndarray], np.ndarray], offsets: np.ndarray) -> np.ndarray:
    """Halve each chain's offset until its start is in the support and not far down a cliff."""
    points = np.vstack([0 * offsets[0], offsets])
    for _ in range(60):
        heights = logdensity(points)
        is_low = ~(heights[1:] > heights[0] - 5 * (offsets.shape[1] + 10))
        if not is_low.any():
            break
        points[1:][is_low] /= 2
    return points[1:]


def _stream(seed: int, *purpose: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=purpose))


def _require_possible(name: str, has_latent: bool, size: int) -> None:
    if name not in PRECONDITIONERS:
        raise SamplerError(
            f"preconditioner must be one of {', '.join(PRECONDITIONERS)}, not {name!r}."
        )
    if name in ("arrowhead", "standardised") and not has_latent:
        raise SamplerError(
            f'preconditioner="{name}" is for models with latent values: name them with latent=, '
            'or use "dense".'
        )
    if name == "dense" and has_latent:
        raise SamplerError(
            'preconditioner="dense" would form a matrix over all latent values. Use "arrowhead", '
            'which holds the same information, or "standardised".'
        )
    if name == "dense" and size > MOST_COUPLED:
        raise SamplerError(
            f'preconditioner="dense" takes at most {MOST_COUPLED:,} dimensions, not {size:,}. Use '
            '"diagonal", or name the latent values with latent=.'
        )


def _require_found(mode: Mode, name: str) -> None:
    if not mode.found:
        raise SamplerError(
            f'preconditioner="{name}" needs a mode, and the search found none. Use "learnt" or '
            '"auto", or start nearer the mode.'
        )
