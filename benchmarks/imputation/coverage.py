"""How often the 95% intervals of `regress` and `inequality` hold the population's values.

python -m benchmarks.imputation.coverage [replications]
"""

import sys

import pandas as pd

from benchmarks.harness import markdown
from tests.studies.imputation import designs
from tests.studies.imputation.coverage import replicate

if __name__ == "__main__":
    replications = int(sys.argv[1]) if sys.argv[1:] else 1000
    rows = []
    for number, design in enumerate(designs.DESIGNS):
        seeds = range(number * replications, (number + 1) * replications)
        covered = pd.DataFrame([replicate(seed, design) for seed in seeds])
        rows.append({"Design": design, **covered.mean()})
        print(rows[-1], file=sys.stderr, flush=True)
    print(markdown(pd.DataFrame(rows)))
