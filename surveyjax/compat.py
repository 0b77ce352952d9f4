"""Workarounds for the versions of libraries that we support. Each says when it can go."""

import pandas as pd

# Always true once pandas 3 is required.
PANDAS_COPIES_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3
