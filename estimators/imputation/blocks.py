"""A cross-section's rows cut into the equal blocks that its log-likelihood takes."""

import jax
import numpy as np

from jaxmodels.imputation.non_gaussian import Block
from jaxmodels.imputation.quadrature import ByQuadrature

MOST_ROWS = 512
CENSORED_STEP = 32  # the censored rows are padded to a multiple, so that like tables share programs


def split(values: np.ndarray, padding: float | None = None) -> np.ndarray:
    """From (..., household) to (block, ..., household). By default the last household pads."""
    count = -(-values.shape[-1] // MOST_ROWS)
    widths = [(0, 0)] * (values.ndim - 1) + [(0, -values.shape[-1] % count)]
    if padding is None:
        values = np.pad(values, widths, "edge")
    else:
        values = np.pad(values, widths, constant_values=padding)
    return np.ascontiguousarray(np.moveaxis(values.reshape(*values.shape[:-1], count, -1), -2, 0))


def in_blocks(survey: ByQuadrature, weights: np.ndarray) -> ByQuadrature:
    """With those `weights`, and a leading axis of blocks on every array."""
    weights = split(weights, padding=0.0)

    def cut(values: np.ndarray) -> np.ndarray:
        return split(values) if np.ndim(values) else np.full(len(weights), values)

    bare = tuple(block._replace(censored=None) for block in survey.blocks)
    households, blocks, rule = jax.tree.map(cut, survey._replace(blocks=bare))
    households = households._replace(weights=weights)
    return ByQuadrature(households, tuple(map(_with_censored, blocks)), rule)


def _with_censored(proxies: Block) -> Block:
    """Each block's censored rows, then its first again past the end."""
    if proxies.side is None:
        return proxies
    is_censored = np.any(proxies.side, axis=0)[:, 0]
    counts, width = is_censored.sum(axis=1, keepdims=True), is_censored.shape[1]
    most = min(width, -(-counts.max() // CENSORED_STEP) * CENSORED_STEP)
    places = np.argsort(~is_censored, axis=1, kind="stable")[:, :most]
    return proxies._replace(
        censored=np.where(np.arange(most) < counts, places, width + places[:, :1])
    )
