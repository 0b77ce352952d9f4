"""Rules that meet: each case has an answer that follows from how its table was made."""

import numpy as np
import pandas as pd
import pytest

import surveyjax as sj
from surveyjax.jobs.multiple_imputation.scales import Scale, with_tails

pytestmark = pytest.mark.usefixtures("brief_chains")


def test_matching_follows_a_product_beyond_the_observed_range():
    z, x, noise = np.random.default_rng(0).normal(size=(3, 300))
    y = x * z + 0.1 * noise
    table = pd.DataFrame({"z": z, "x": x, "y": np.where(x * z > np.sort(x * z)[-12], np.nan, y)})
    options = {"m": 2, "burn_in": 3, "predictors": {"y": ["x", "z", "x:z"]}}
    mi = sj.multiple_impute(table, **options)
    np.testing.assert_allclose(mi.datasets[0]["y"], y, atol=0.7)
    assert "beyond the observed range" in " ".join(mi.summary().split())
    assert sj.multiple_impute(table, method="pmm", **options).long()["y"].max() == table["y"].max()


def test_only_thin_tails_are_continued():
    rng = np.random.default_rng(0)
    percent, amount = np.sort(rng.uniform(0, 100, 500)), np.sort(rng.gamma(9, 50, 500).round())
    assert with_tails(percent, Scale()).tolist() == percent.tolist()
    longer = with_tails(amount, Scale())
    assert 0 < longer[0] < amount[0] < amount[-1] < longer[-1]
    assert not (longer % 1).any()
