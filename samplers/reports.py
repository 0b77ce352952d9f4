"""Draws as a printed table, and as ArviZ's data."""

import warnings
from collections.abc import Mapping

import jax
import numpy as np

from samplers.aliases import PyTree
from samplers.compat import ArvizData, arviz_from_dict
from samplers.diagnostics import as_series, name_of
from samplers.errors import SamplerError
from samplers.stopping import Check


def tabulate(check: Check, most_rows: int | None) -> str:
    """A line for each diagnosed quantity."""
    found, series = check.diagnostics, as_series(check.watched)[1][:most_rows]
    flat = series.reshape(len(series), -1)
    low, median, high = np.quantile(flat, [0.05, 0.5, 0.95], axis=1)
    columns = {
        "mean": (flat.mean(axis=1), "#.4g"),
        "sd": (flat.std(axis=1, ddof=1), "#.3g"),
        "5%": (low, "#.4g"),
        "50%": (median, "#.4g"),
        "95%": (high, "#.4g"),
        "mcse": (found.mcse, "#.2g"),
        "ess_bulk": (found.ess_bulk, ",.0f"),
        "ess_tail": (found.ess_tail, ",.0f"),
        "r_hat" if check.groups is None else "nested r_hat": (found.r_hat, ".3f"),
    }
    names = ["", *found.names[:most_rows]]
    lines = [name.ljust(max(map(len, names))) for name in names]
    for title, (values, style) in columns.items():
        cells = [title, *(format(value, style).rstrip(".") for value in values[:most_rows])]
        width = max(map(len, cells)) + 2
        lines = [line + cell.rjust(width) for line, cell in zip(lines, cells, strict=True)]
    if hidden := len(found.names) - len(series):
        lines.append(f"and {hidden:,} more, which rows=None shows")
    return "\n".join(lines)


def by_name(tree: PyTree, unnamed: str) -> dict[str, np.ndarray]:
    """Copies of a pytree's leaves, named by their keys."""
    leaves = jax.tree.flatten_with_path(tree)[0]
    return {name_of(path, unnamed): np.array(leaf) for path, leaf in leaves}


def to_arviz(groups: Mapping[str, Mapping[str, np.ndarray]], **labels: object) -> ArvizData:
    """ArviZ's data from groups of arrays with leading axes (chain, draw)."""
    try:
        import arviz
    except ImportError:
        raise SamplerError("to_arviz needs ArviZ: pip install arviz") from None
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "More chains")  # ArviZ suspects transposed axes
        return arviz_from_dict(arviz, groups, **labels)
