"""The split test: hide spending in half of the CEX, impute it, and compare.

python -m benchmarks.imputation.cex_split [path to households.csv]
"""

import sys

import pandas as pd

from benchmarks.harness import SHARED_DATA, markdown
from tests.studies.imputation.cex_split import households, one_split, with_instrument

SPLITS = 30

if __name__ == "__main__":
    cex = households(sys.argv[1] if sys.argv[1:] else SHARED_DATA / "cex-1980-1992/households.csv")
    for study in (one_split, with_instrument):
        splits = pd.DataFrame([study(cex, seed) for seed in range(SPLITS)], dtype=float)
        table = pd.DataFrame({"Mean": splits.mean(), "SD over splits": splits.std()})
        print(markdown(table.reset_index(names=""), digits=4), end="\n\n")
