"""What the inequality of every result shares: the rows counted, and the clusters among them."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import surveyjax as sj
from tests.surveyjax.jobs.scales.budgets import fit_small, small_survey

SAVED = Path(__file__).parents[2] / "saved"


def test_groups_that_lie_in_few_clusters_are_warned_of_or_refused():
    fit = sj.load(SAVED / "measures-imputation-format-1.nc")
    table = fit._recipient.table
    for name, clusters in (("few", 20), ("one", 1)):
        table[name] = np.where(table["psu"] < clusters, "inner", None)
    with pytest.warns(sj.InferenceWarning, match="'psu' has only 20 clusters"):
        fit.inequality("few", draws=20)
    with pytest.warns(sj.InferenceWarning), pytest.raises(sj.DataError, match="a single value"):
        fit.inequality("one", draws=20)


def test_clusters_without_a_count_of_persons_add_nothing_to_the_errors():
    data = small_survey()
    data["size"] = (2 + data["kids"]).where(data["town"] < 35)
    options = {"persons": "size", "scale": "per-capita", "adults": 1, "children": 0}
    found = fit_small(data, method="ml", cluster="town").inequality(**options).loc["mean"]
    data = data.dropna()
    shares = data["size"] / data["size"].sum()
    mean = shares @ data["income"]
    totals = (shares * (data["income"] - mean)).groupby(data["town"]).sum()
    margin = stats.t.ppf(0.975, 34) * np.sqrt(35 / 34 * totals @ totals)
    np.testing.assert_allclose(
        found[["estimate", "lower", "upper"]], [mean, mean - margin, mean + margin], rtol=1e-9
    )
