import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import surveyjax as sj

ROWS, LOST = 200, 50
SHIFTS = [-1.0, 0.0, 0.5, 2.0]


@pytest.fixture(scope="module")
def mi():
    z, noise = np.random.default_rng(0).normal(size=(2, ROWS))
    data = pd.DataFrame({"z": z, "y": np.where(np.arange(ROWS) < LOST, np.nan, z + noise)})
    return sj.multiple_impute(data, m=8, method="normal", shift={"y": 0.5}, seed=3)


@pytest.fixture(scope="module")
def tipping(mi):
    return mi.tipping_point("y", SHIFTS[::-1], null=mi.params["y"] + 0.25)


def test_common_random_numbers_move_the_mean_by_the_shift_times_the_share_imputed(mi, tipping):
    expected = mi.params["y"] + (np.array(SHIFTS) - 0.5) * LOST / ROWS
    np.testing.assert_allclose(tipping.params, expected, atol=1e-10)


def test_at_the_tipping_point_the_interval_ends_at_the_null(mi, tipping):
    assert tipping.table()["excludes_null"].tolist() == [True, True, True, False]
    ((end, shift),) = tipping.points().items()
    again = mi.tipping_point("y", [shift, 9], null=-5)
    assert end == "upper"
    assert again.conf_int()[end].iloc[0] == pytest.approx(tipping.null, abs=0.015)
    assert again.points().empty
    assert "none of these shifts" in str(again)


def test_it_is_saved_and_plotted(tipping, tmp_path):
    tipping.save(tmp_path / "tipping.nc")
    loaded = sj.load(tmp_path / "tipping.nc")
    assert str(loaded) == str(tipping)
    figure = loaded.plot()
    assert figure.axes[0].lines[-1].get_xdata()[0] == tipping.points().item()
    pyplot.close(figure)


def test_an_inequality_table_keeps_its_own_intervals(mi):
    def spread(mi, alpha=0.05):
        return mi.inequality("y", statistics=["sd", "p50"], alpha=alpha)

    found = pickle.loads(pickle.dumps(mi)).tipping_point("y", [0.5, 1], spread, term="sd")
    own = spread(mi, 0.2).loc["sd", ["lower", "upper"]]
    np.testing.assert_allclose(found.conf_int(0.2).iloc[0], own)


def test_faults_are_refused(mi, tmp_path):
    for arguments, message in {
        ("z", (0, 1)): "'z' was not imputed",
        ("y", (0, 0)): "at least two",
        ("y", (0, 1), lambda mi: 1.0): "must return a result",
        ("y", (0, 1), lambda mi: mi.describe("y + z")): "Name one with term",
    }.items():
        with pytest.raises(sj.DataError, match=message):
            mi.tipping_point(*arguments)
    mi.save(tmp_path / "mi.nc")
    with pytest.raises(sj.DataError, match="Repeat that call"):
        sj.load(tmp_path / "mi.nc").tipping_point("y", SHIFTS)


def test_a_shift_changes_neither_the_models_nor_the_random_numbers():
    rng = np.random.default_rng(0)
    z, noise = rng.normal(size=(2, 2000))
    data = pd.DataFrame({"z": z, "y": np.exp(z + noise), "d": 1.0 * (rng.logistic(size=2000) < 0)})
    data.loc[:999, "y"] = data.loc[1000:1499, "d"] = np.nan
    options = {"m": 4, "burn_in": 3, "transforms": {"y": "log"}}
    with warnings.catch_warnings(action="ignore", category=sj.ConvergenceWarning):
        plain = sj.multiple_impute(data, **options)
        zero = sj.multiple_impute(data, shift={"y": 0}, **options)
        moved = sj.multiple_impute(data, shift={"y": 0.2, "d": 1}, **options)
    assert zero.long().equals(plain.long())
    before, after = (each.long().loc[(slice(None), slice(1499)), :] for each in (plain, moved))
    assert np.log(after["y"] / before["y"]).mean() == pytest.approx(0.2 * 2 / 3, abs=0.05)
    assert moved.params["d"] - plain.params["d"] == pytest.approx((0.731 - 0.5) / 4, abs=0.012)
