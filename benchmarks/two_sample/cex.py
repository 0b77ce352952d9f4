"""The split test on the Consumer Expenditure Survey, and its authors' demand equation.

python -m benchmarks.two_sample.cex [--splits 30]
"""

import argparse

from benchmarks.harness import SHARED_DATA, markdown
from tests.studies.two_sample.cex import authors_demand, households, split_slopes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--splits", type=int, default=30)
    data, methods = households(SHARED_DATA), ["rrp", "bpp", "nlgmm", "rp", "rp-residual", "hotdeck"]
    slopes = split_slopes(data, methods, parser.parse_args().splits).groupby("method", sort=False)
    table = slopes.agg(mean=("slope", "mean"), sd=("slope", "std"), mean_se=("se", "mean"))
    print(markdown(table.reset_index(), 4))
    fit = authors_demand(data)
    print(fit.demand.loc[["log(ndur)", "log(pfood)"]], fit.exclusion, fit.first_stage, sep="\n\n")


if __name__ == "__main__":
    main()
