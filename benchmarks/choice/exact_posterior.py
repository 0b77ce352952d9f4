"""A multinomial probit small enough for quadrature, to see which samplers find its posterior.

    python -m benchmarks.choice.exact_posterior

Eighty choosers face three alternatives with one attribute and no intercepts, so the parameters are
a coefficient and two entries of Σ. The priors are the defaults of both programs.
"""

from benchmarks.choice.peer_mnp import run_mnp
from benchmarks.harness import QUICK, markdown
from tests.studies.choice.exact_posterior import exact_means, fit, purchases

if __name__ == "__main__":
    ours = fit(target_ess=400 if QUICK else 10_000).table()[["estimate", "mcse"]]
    table = ours.add_prefix("surveyjax ").assign(quadrature=exact_means(32 if QUICK else 64))
    if theirs := run_mnp(purchases(), 2000 if QUICK else 100_000, 1000):
        table = table.join(theirs.table[["estimate", "mcse"]].add_prefix("MNP "))
    print(markdown(table.rename_axis("Parameter").reset_index()))
