"""How often 95% intervals hold the truth, in surveys of the chapter's size.

python -m benchmarks.scales.coverage [SURVEYS] [default] [weighted] [ml]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import optimize, stats

import surveyjax as sj
from benchmarks.harness import markdown
from estimators.scales.equivalence import Curves, system_scales
from surveyjax.jobs.scales.simulate import INCOME_SPREAD, SLOPES, TYPES

SHORT = {"target_ess": 400, "target_r_hat": 1.02}  # enough to place an interval's ends
FITS = {"default": SHORT, "weighted": SHORT | {"weights": "weight"}, "ml": {"method": "ml"}}
OPTIONS = {
    "income": "income",
    "household_type": "type",
    "reference": "couple",
    "reference_income": 600,
}


def true_values(survey):
    """The scales, and each type's share below 60% of the population's median."""
    needs = survey.subsistence.to_numpy()
    curves = Curves(needs - SLOPES * needs.sum(axis=1, keepdims=True), SLOPES, 0 * needs)
    scales = survey.scales.assign(general=system_scales(curves, 0, 600).values[:, -1])
    _, _, counts, medians = np.array(list(TYPES.values())).T
    below = stats.lognorm(INCOME_SPREAD, scale=medians / scales["general"]).cdf
    median = optimize.brentq(lambda x: np.average(below(x), weights=counts) - 0.5, 1, 1e4)
    return scales[1:].stack(), pd.Series(below(0.6 * median), scales.index)


def covered(table, truth):
    table = table.loc[truth.index]
    return (table["lower"] <= truth) & (truth <= table["upper"])


def study(name, surveys):
    scales, poverty, converged = [], [], 0
    for seed in range(surveys):
        survey = sj.simulate_budget_survey(seed=seed)
        fit = sj.equivalence_scales(
            survey.data, goods=survey.goods, seed=seed, **OPTIONS, **FITS[name]
        )
        true_scales, true_poverty = true_values(survey)
        scales.append(covered(fit.intervals(), true_scales))
        rates = fit.inequality("type", draws=50).xs("share_below", level="statistic")
        poverty.append(covered(rates, true_poverty))
        converged += fit.converged
        if (seed + 1) % 10 == 0:
            print(summarise(name, scales, poverty, converged), file=sys.stderr, flush=True)
    return summarise(name, scales, poverty, converged)


def summarise(name, scales, poverty, converged):
    each = pd.concat(scales, axis=1).mean(axis=1)
    by_good, by_type = (each.groupby(level=level).mean() for level in (1, 0))
    return {
        "Fit": name,
        "Surveys": len(scales),
        "Converged": converged,
        "All 35 scales": each.mean(),
        "General": by_good["general"],
        "By good": f"{by_good.min():.3f}–{by_good.max():.3f}",
        "By type": f"{by_type.min():.3f}–{by_type.max():.3f}",
        "Single scales": f"{each.min():.3f}–{each.max():.3f}",
        "Poverty rates": np.mean(poverty),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", sj.SurveyWarning)
    surveys, *names = sys.argv[1:] or ["300"]
    print(markdown(pd.DataFrame(study(name, int(surveys)) for name in names or FITS)))
