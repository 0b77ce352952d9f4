"""Workarounds for the versions of libraries that we support, and uses of their private parts."""

import sys

import pandas as pd

# Always true once pandas 3 is required.
PANDAS_COPIES_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3

# Python 3.14 gives this name to the functions that it adds for a class's or module's annotations.
ANNOTATION_FUNCTIONS = "__annotate"


def has_jax_started() -> bool:
    """Whether JAX has taken its devices, without importing it. It has no public way to ask."""
    bridge = sys.modules.get("jax._src.xla_bridge")
    return bool(bridge and bridge.backends_are_initialized())


def stata_writer() -> type:
    """pandas' writer, kept from renaming Mata's keywords such as `union`, which Stata allows."""
    from pandas.io.stata import StataWriterUTF8

    class Writer(StataWriterUTF8):
        RESERVED_WORDS: frozenset[str] = frozenset()

    return Writer
