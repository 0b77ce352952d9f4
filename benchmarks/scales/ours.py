"""Our fits in `speed`: python -m benchmarks.scales.ours SAMPLER GOODS HOUSEHOLDS [COPIES ...]"""

import sys
import time

import pandas as pd

import surveyjax as sj
from benchmarks.harness import report
from samplers.runner import Chains

OPTIONS = {"income": "income", "household_type": "type", "reference": "couple"}


def seconds_an_iteration(data, goods):
    """Time in the chains alone, once they are compiled."""
    run, spent = Chains._run_chunk, []

    def timed(chains, count, length, recording):
        began = time.perf_counter()
        kept = run(chains, count, length, recording)
        spent.append((time.perf_counter() - began, count * length))
        return kept

    Chains._run_chunk = timed
    sj.equivalence_scales(data, goods=goods, **OPTIONS)
    Chains._run_chunk = run
    seconds, iterations = map(sum, zip(*spent, strict=True))
    return seconds / iterations


if __name__ == "__main__":
    sampler, goods, households, *copies = sys.argv[1:]
    survey = sj.simulate_budget_survey(goods=int(goods), households=int(households))
    fit = sj.equivalence_scales(survey.data, goods=survey.goods, sampler=sampler, **OPTIONS)
    # Copies of the survey have the same patterns of zeros.
    by_size = {
        len(survey.data) * count: seconds_an_iteration(
            pd.concat([survey.data] * count), survey.goods
        )
        for count in map(int, copies)
    }
    report(
        converged=fit.converged,
        ess=fit.diagnostics["ess_bulk"].min(),
        general=fit.scales.loc["couple+1", "general"],
        patterns=len(fit.zero_patterns),
        by_size=by_size,
    )
