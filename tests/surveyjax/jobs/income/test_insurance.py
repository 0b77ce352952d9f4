"""`sj.insurance`, against simulations and the PSID's moments."""

import numpy as np
import pandas as pd
import pytest

import surveyjax as sj
from tests.surveyjax.jobs.income.panels import (
    TRUTH,
    assert_recovers,
    fit,
    insure,
    panel,
    quietly,
    residuals,
)

SPENDING = {"phi": 0.6, "psi": 0.15, "var_taste": 0.01, "var_measurement": 0.04}
PSID_TIES = {
    "var_persistent": ["1979-1981", "1990-1992"],
    "var_transitory": ["1977-1979", "1990-1992"],
    "var_measurement": ["1978-1979", "1991-1992", "1986-1989=mean"],
}


def without_years(data, *years):
    return data.assign(consumption=data["consumption"].mask(data["year"].isin(years)))


@pytest.mark.parametrize("method", ["qml", "quasidifferences"])
def test_a_free_rho_with_a_year_of_consumption_missing(method):
    truth = TRUTH | SPENDING | {"theta": 0.2}
    data = without_years(panel(households=40_000, **truth), 2003)
    options = {} if method == "qml" else {"weighting": "optimal", "refine": True}
    result = insure(data, method=method, persistent="ar1", transitory="ma1", **options)
    assert_recovers(result, {name: truth[name] for name in result.params.index})
    assert result.bse["phi"] < SPENDING["phi"] / 20
    assert result.overidentification["p"].item() > 0.005
    assert result.nobs == len(data)


@pytest.mark.parametrize("method", ["qml", "differences"])
def test_a_random_walk_in_two_year_waves_with_gaps(method):
    data = panel(households=6000, years=9, rho=1, missing_share=0.2, **SPENDING)
    result = insure(data.query("year % 2 == 1"), method=method)
    assert_recovers(result, SPENDING | {"var_persistent": 0.05, "var_transitory": 0.03})


@pytest.mark.parametrize(("missing_share", "count"), [(0, 400), (0.1, 40)])
@pytest.mark.slow
def test_qml_fits_income_alone_and_its_errors_allow_for_that(missing_share, count):
    data = panel(households=1500, rho=1, missing_share=missing_share, **SPENDING)
    result, alone = insure(data), fit(data, persistent="random-walk")
    np.testing.assert_allclose(result.params[alone.params.index], alone.params, rtol=1e-4)
    np.testing.assert_allclose(result.bse[alone.params.index], alone.bse, rtol=1e-4)
    resampled = insure(data, errors="bootstrap", replications=count)
    np.testing.assert_allclose(resampled.bse, result.bse, rtol=3.5 / np.sqrt(2 * count))
    correlations = [x.cov_params().loc["phi"] / x.bse / x.bse["phi"] for x in (result, resampled)]
    np.testing.assert_allclose(*correlations, atol=3.5 / np.sqrt(count))


def test_time_aggregation_matches_shocks_that_arrive_through_the_year():
    rng, shape = np.random.default_rng(0), (8000, 6, 40)
    lasting, passing = (
        rng.normal(size=(2, *shape)) * np.sqrt([0.05 / 40, 0.03 / 40])[:, None, None, None]
    )
    level = lasting.reshape(8000, -1).cumsum(axis=1).reshape(shape)
    income = (level - lasting / 2).mean(axis=2) + passing.sum(axis=2)
    spent = 0.6 * level[..., -1] + 0.3 * passing.sum(axis=2).cumsum(axis=1)
    spent += rng.normal(0, 0.1, income.shape)
    ids, years = np.indices(income.shape).reshape(2, -1)
    logs = {"income": income.ravel(), "consumption": spent.ravel()}
    data = np.exp(pd.DataFrame(logs)).assign(id=ids, year=years)
    options = {"method": "differences", "without": "var_taste"}
    truth = {"phi": 0.6, "psi": 0.3, "var_persistent": 0.05, "var_transitory": 0.03}
    assert_recovers(insure(data, time_aggregation=True, **options), truth)
    with pytest.raises(sj.DataError, match="random-walk"):
        insure(data, time_aggregation=True, persistent="ar1")


def spent_at_once(reversed_share):
    """Half of a transitory shock is spent in its year, and a share of that does not last."""
    rng, shape = np.random.default_rng(0), (2000, 6)
    lasting, passing, noise = rng.normal(0, 0.2, (3, *shape))
    level = lasting.cumsum(axis=1)
    spent = 0.6 * level + 0.5 * (passing.cumsum(axis=1) * (1 - reversed_share))
    spent += 0.5 * reversed_share * passing + noise / 2
    ids, years = np.indices(shape).reshape(2, -1)
    logs = {"income": (level + passing).ravel(), "consumption": spent.ravel()}
    return np.exp(pd.DataFrame(logs)).assign(id=ids, year=2001 + years)


@pytest.mark.parametrize("method", ["qml", "differences"])
def test_spending_that_undoes_earlier_shocks_is_warned_of(method):
    assert_recovers(insure(spent_at_once(0), method=method), {"phi": 0.6, "psi": 0.5})
    with pytest.warns(sj.MisfitWarning, match="income of the wave before"):
        result = insure(spent_at_once(1), method=method)
    tables = {"moments": result.moments, "covariance": result.moment_covariance}
    tables["moments"] = tables["moments"].drop(columns="households")
    with pytest.warns(sj.MisfitWarning, match="income of the wave before"):
        quietly(sj.insurance, **tables, method=method)


def test_the_test_of_lagged_income_is_a_t_test_of_the_households_products():
    data = spent_at_once(1)
    income, spent = residuals(data), residuals(data, "consumption")
    products = (income[:, :-1] * np.diff(spent)).sum(axis=1)
    t = products.mean() / products.std() * np.sqrt(len(products))
    with pytest.warns(sj.MisfitWarning, match=f"by {abs(t):.1f} standard errors"):
        insure(data)


def test_groups_are_fitted_one_by_one(tmp_path):
    from matplotlib import pyplot

    school, college = (panel(rho=1, phi=phi, seed=seed) for seed, phi in enumerate((0.9, 0.4)))
    data = pd.concat(
        [school.assign(educ="school"), college.assign(educ="college", id=-college["id"])]
    )
    result = insure(data, by="educ", method="differences")
    assert_recovers(result, {"school:phi": 0.9, "college:phi": 0.4})
    alone = insure(college, method="differences")
    np.testing.assert_allclose(result.bse.filter(like="college:"), alone.bse)
    result.save(tmp_path / "fit.nc")
    saved = sj.load(tmp_path / "fit.nc")
    table = {"moments": saved.moments, "covariance": saved.moment_covariance}
    again = sj.insurance(by="group", method="differences", **table)
    pd.testing.assert_series_equal(again.params, result.params)
    assert len(saved.plot_variances().axes) == 8
    pyplot.close("all")

    options = {"cluster": "town", "method": "differences", "errors": "bootstrap"}
    shared = insure(data.assign(town=data["id"] % 50), by="educ", replications=20, **options)
    assert np.isnan(shared.cov_params().loc["school:phi", "college:phi"])
    with pytest.raises(sj.DataError, match=r"educ = college: .*Consumption is not seen in two"):
        insure(without_years(data, 2002, 2004, 2006), by="educ")


def test_the_psid_reference(shared_data):
    folder = shared_data / "psid-1979-1992-moments"
    options = {name: folder / f"{name}.csv" for name in ("moments", "covariance")}
    options |= {"method": "differences", "weighting": "diagonal", "by_year": True}
    result = sj.insurance(transitory="ma1", ties=PSID_TIES, **options)
    names = ["phi", "psi", "theta"]
    assert result.params[names].round(4).tolist() == [0.6420, 0.0285, 0.1148]
    assert result.bse[names].round(4).tolist() == [0.0855, 0.0436, 0.0246]
    assert (len(result.params), round(result.objective, 1)) == (35, 314.9)
    aggregated = sj.insurance(time_aggregation=True, ties=PSID_TIES, **options)
    assert abs(aggregated.params["psi"] - 0.24) < aggregated.bse["psi"] / 2  # Crawley (2020)
