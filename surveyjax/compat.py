"""Workarounds for the versions of libraries that we support, and uses of their private parts."""

import functools
import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

# Always true once pandas 3 is required.
PANDAS_COPIES_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3

# Python 3.14 gives this name to the functions that it adds for a class's or module's annotations.
ANNOTATION_FUNCTIONS = "__annotate"


def has_jax_started() -> bool:
    """Whether JAX has taken its devices, without importing it. It has no public way to ask."""
    bridge = sys.modules.get("jax._src.xla_bridge")
    return bool(bridge and bridge.backends_are_initialized())


@functools.cache  # once in a process
def replace_damaged_compilations() -> None:
    """Have JAX take an unreadable entry of its compilation cache for an absent one.

    It writes entries in place, so a kill or a full disk truncates one. It never writes over an
    entry, and would warn and compile that program again in every later run.
    """
    import jax
    from jax._src import compilation_cache

    read = getattr(compilation_cache, "get_executable_and_time", None)
    if read is None:
        return

    def read_or_remove(cache_key: str, *arguments: Any, **options: Any) -> Any:
        try:
            return read(cache_key, *arguments, **options)
        except Exception as error:  # each decompressor, and XLA, has its own
            entry = Path(jax.config.values["jax_compilation_cache_dir"], f"{cache_key}-cache")
            try:
                entry.unlink()
            except OSError:
                raise error from None
            return None, None

    compilation_cache.get_executable_and_time = read_or_remove


def panel_clusters(fit: Any) -> np.ndarray | None:
    """Each row's clusters in a panel fit of linearmodels; for Driscoll-Kraay errors, its period."""
    if fit._cov_type == "Clustered":
        return fit._deferred_cov.__self__._clusters
    return fit.model.dependent.time_ids if fit._cov_type == "Driscoll-Kraay" else None


class PyfixestInference(NamedTuple):
    """What a fit of pyfixest keeps private. `df` allows for its clusters."""

    covariance: np.ndarray
    df: float
    rows: int


def pyfixest_inference(fit: Any) -> PyfixestInference:
    return PyfixestInference(fit._vcov, float(fit._df_t), int(fit._N))


def pyfixest_statistics(fit: Any) -> tuple[str, list[str], float, float]:
    """Its method, its absorbed effects, its R² within those, and its first-stage F or NaN."""
    absorbed = [name.strip() for name in (fit._fixef or "").split("+") if name.strip()]
    is_linear = fit._method == "feols"
    r_squared = (fit._r2_within if absorbed else fit._r2) if is_linear else None
    f = getattr(fit, "_f_stat_1st_stage", None)
    figures = (float(x) if isinstance(x, float) else np.nan for x in (r_squared, f))
    return fit._method, absorbed, next(figures), next(figures)


def pyfixest_first_stage_differs(fit: Any) -> bool:
    """Whether its F has other errors than the fit: after `vcov`, or with two ways of clustering."""
    both = fit, getattr(fit, "_model_1st_stage", fit)
    kinds = [(each._vcov_type_detail, each._is_clustered and each._clustervar) for each in both]
    return bool(kinds[0] != kinds[1])


class PyfixestRows(NamedTuple):
    """An IV fit's outcome, regressors and instruments, weighted and net of its `effects`."""

    sides: tuple[np.ndarray, np.ndarray, np.ndarray]
    effects: pd.DataFrame
    errors: str
    clusters: pd.DataFrame


def pyfixest_rows(fit: Any) -> PyfixestRows | None:
    """None if it kept no rows, or if they stand for several each."""
    if not hasattr(fit, "_Z") or len(fit._Z) != fit._N:
        return None
    clusters = fit._cluster_df if fit._is_clustered else None
    sides = np.ravel(fit._Y), fit._X, fit._Z
    return PyfixestRows(sides, pd.DataFrame(fit._fe), fit._vcov_type, pd.DataFrame(clusters))


def absorbed_by_linearmodels(fit: Any) -> list[str]:
    """The columns whose effects a `PanelOLS` or an `AbsorbingLS` took out."""
    model = fit.model
    if not hasattr(model, "entity_effects"):
        return list(map(str, getattr(model._absorb, "columns", ["unnamed"])))
    pairs = zip(
        model.dependent.index.names, (model.entity_effects, model.time_effects), strict=True
    )
    others = model._other_effect_cats.vars if model.other_effects else []
    return list(map(str, [*(name for name, is_absorbed in pairs if is_absorbed), *others]))


def stata_writer() -> type:
    """pandas' writer, kept from renaming Mata's keywords such as `union`, which Stata allows."""
    from pandas.io.stata import StataWriterUTF8

    class Writer(StataWriterUTF8):
        RESERVED_WORDS: frozenset[str] = frozenset()

    return Writer
