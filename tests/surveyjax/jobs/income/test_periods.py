"""φ and ψ that differ between periods, and the tests that they do not."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import optimize, stats

import surveyjax as sj
from tests.surveyjax.jobs.income.panels import assert_recovers, fit, insure, panel
from tests.surveyjax.jobs.income.test_insurance import PSID_TIES
from tests.surveyjax.results.test_table_columns import cells

CHANGING = {"rho": 1, "phi": [0.9] * 3 + [0.4] * 3, "psi": [0.0] * 3 + [0.3] * 3}
TRUTH = {"phi[2002-2003]": 0.9, "phi[2004-2006]": 0.4, "psi[2002-2003]": 0, "psi[2004-2006]": 0.3}


@pytest.mark.parametrize("method", ["qml", "differences"])
def test_each_period_is_recovered(method):
    result = insure(panel(households=30_000, **CHANGING), method=method, breaks=2004)
    assert_recovers(result, TRUTH)
    assert result.bse[list(TRUTH)].max() < 0.04
    assert result.overidentification["p"].item() > 0.005
    assert (result.equality["p"] < 1e-6).tolist() == [True, True]


@pytest.mark.slow
def test_the_test_of_equality_holds_its_size():
    count, data = 100, panel(households=100 * 1000, rho=1)
    fits = (
        insure(own, method="differences", breaks=2004)
        for _, own in data.groupby(data["id"] % count)
    )
    for _, p in pd.DataFrame([each.equality["p"] for each in fits]).items():
        assert stats.kstest(p, "uniform").pvalue > 0.005


def test_groups_and_periods_in_a_table_and_a_plot(tmp_path):
    school, college = panel(**CHANGING), panel(rho=1, phi=0.4, psi=0.3, seed=1)
    data = pd.concat(
        [school.assign(educ="school"), college.assign(educ="college", id=-college["id"])[:9000]]
    )
    insure(data, by="educ", method="differences", breaks=2004).save(tmp_path / "fit.nc")
    result = sj.load(tmp_path / "fit.nc")
    one, other = (f"{group}:phi[2002-2003]" for group in ("college", "school"))
    z = (result.params[one] - result.params[other]) / np.hypot(*result.bse[[one, other]])
    tests = result.equality
    assert tests.loc["phi over groups, 2002-2003", "p"] == pytest.approx(2 * stats.norm.sf(abs(z)))
    assert tests.loc["phi over periods, educ = school", "p"] < 0.01
    assert len(tests) == 8

    found = cells(sj.table(result, across="educ", digits=3))
    assert found[""] == ["college", "school"]
    assert found["phi[2002-2003]"] == [f"{value:.3f}" for value in result.params[[one, other]]]
    assert (found["Observations"], found["Households"]) == (["9,000", "12,000"], ["1,500", "2,000"])
    assert found["Overidentification p"] == [f"{p:.3f}" for p in result.overidentification["p"]]
    assert result.summary().index("school:psi") < result.summary().index("college:var_taste")

    phi, _ = result.plot("pass_through").axes
    np.testing.assert_allclose(phi.lines[0].get_ydata(), result.params[[one, other]])
    assert result.plot().axes[0].get_title().startswith("φ")
    pyplot.close("all")


def test_what_is_refused():
    data = panel(rho=1)
    for breaks, message in [
        (2002, "a period of phi has no change"),
        ({"psi": [2004, 2010]}, "a period of psi has no change"),
        ({"rho": 2004}, "Each name in breaks"),
        ("2004", "Each year in breaks"),
    ]:
        with pytest.raises(sj.DataError, match=message):
            insure(data, breaks=breaks)
    with pytest.raises(sj.DataError, match="Only a fit of insurance"):
        fit(data).plot("pass_through")
    with pytest.raises(sj.DataError, match="2 values, for 6 years"):
        panel(phi=[0.5, 0.6])


def test_the_psid_against_the_equations_written_out(shared_data):
    """Equations of Blundell, Pistaferri and Preston (2008), with φ and ψ changing in 1985."""
    folder = shared_data / "psid-1979-1992-moments"
    options = {name: folder / f"{name}.csv" for name in ("moments", "covariance")}
    options |= {"method": "differences", "weighting": "diagonal", "transitory": "ma1"}
    result = sj.insurance(by_year=True, ties=PSID_TIES, breaks=1985, **options)
    moments, years = result.fitted, np.arange(1977, 1993)
    variances = result.variances.set_index(["variance", "year"])["estimate"]
    zeta, eps = (
        variances[name].reindex(years).bfill().to_numpy()
        for name in ("var_persistent", "var_transitory")
    )
    cross = moments.query("series_a == 'dy' and series_b == 'dc'")
    lag, at = (cross["year_a"] - cross["year_b"]).to_numpy(), cross["year_b"].to_numpy() - 1977
    theta, late = result.params["theta"], 1 * (cross["year_b"] >= 1985).to_numpy()

    def misfit(shares):
        lasting = (lag == 0) * shares[late] * zeta[at]
        passing = ((lag == 0) + (theta - 1) * (lag == 1) - theta * (lag == 2)) * eps[at]
        return (lasting + shares[2 + late] * passing - cross["moment"]) / cross["se"]

    # They enter the cross moments of income and the variances of consumption growth.
    own = moments.query("series_a == series_b == 'dc' and year_a == year_b")
    now, is_late = own["year_a"].to_numpy() - 1977, 1 * (own["year_a"] >= 1985).to_numpy()
    ours = result.params.iloc[1:5].to_numpy()

    def of_shocks(shares):
        return shares[is_late] ** 2 * zeta[now] + shares[2 + is_late] ** 2 * eps[now]

    def both(shares):
        variance = own["fitted"] + of_shocks(shares) - of_shocks(ours)
        return np.concatenate([misfit(shares), (variance - own["moment"]) / own["se"]])

    np.testing.assert_allclose(optimize.least_squares(both, [0.5] * 4).x, ours, atol=1e-4)
    assert result.objective < 314.9  # that of the model without a break
    assert (result.equality["p"] > 0.05).all()
    assert "Observations" not in cells(table := sj.table(result))
    assert "rejects too often" in table.to_markdown()
