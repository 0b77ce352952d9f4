"""The options that the income jobs share with each other, and with the other jobs."""

import inspect

import numpy as np
import pandas as pd
import pytest

import surveyjax as sj
from tests.pinned.records import SAVED
from tests.surveyjax.jobs.income.panels import assert_recovers, fit, insure, panel, quietly

LEVELS = {"method": "levels"}


@pytest.fixture(scope="module")
def data():
    return panel(households=600)


def mean_of(rows, **options):
    return sj.minimum_distance(rows, model=lambda p: [p["mean"]], start={"mean": 0.0}, **options)


def test_an_income_process_by_group_is_each_groups_own_fit():
    school, college = (panel(rho=rho, seed=seed) for seed, rho in enumerate((0.6, 0.85)))
    college = college.assign(id=-college["id"])
    both = pd.concat([school.assign(educ="school"), college.assign(educ="college")])
    result, alone = fit(both, by="educ"), fit(college)
    assert_recovers(result, {"school:rho": 0.6, "college:rho": 0.85})
    np.testing.assert_allclose(result.table().filter(like="college:", axis=0), alone.table())
    assert result.cov_params().loc["school:rho", "college:rho"] == 0
    assert result.variances["group"].unique().tolist() == ["college", "school"]
    table = {"moments": result.moments, "covariance": result.moment_covariance}
    again = quietly(sj.income_process, by="group", **table)
    pd.testing.assert_series_equal(again.params, result.params)


def test_groups_of_whole_clusters_are_independent_and_count_their_own(data):
    towns = data.assign(town=data["id"] % 80, north=data["id"] % 80 < 30)
    result = fit(towns, by="north", cluster="town", **LEVELS)
    assert result.cov_params().loc["True:rho", "False:rho"] == 0
    alone = fit(towns[towns["north"]], cluster="town", **LEVELS)
    np.testing.assert_allclose(result.table().filter(like="True:", axis=0), alone.table())


def test_a_seed_picks_the_same_clusters_in_any_order_of_rows(data):
    towns = data.assign(town=(data["id"] * 7 % 40).astype(str), w=1 + data["id"] % 3)
    options = LEVELS | {"cluster": "town", "weights": "w", "errors": "bootstrap"}
    np.testing.assert_allclose(fit(towns[::-1], **options).bse, fit(towns, **options).bse, 1e-5)


@pytest.mark.parametrize(
    ("options", "message"), [({"by": "id"}, "takes no by="), ({"errors": "robust"}, "robust")]
)
def test_what_a_posterior_cannot_do_is_refused(data, options, message):
    with pytest.raises(sj.DataError, match=message):
        fit(data, method="bayes", **options)


@pytest.mark.parametrize(
    "options", [{"errors": "robust"}, {"weights": False, "cluster": False}], ids=str
)
def test_other_words_for_the_default(data, options):
    for job in (fit, insure):
        assert str(job(data, **LEVELS, **options)) == str(job(data, **LEVELS))
    rows = data[["income"]]
    own, process = mean_of(rows), fit(data, **LEVELS)
    assert str(mean_of(rows, **options)) == str(own)
    again = mean_of(None, moments=own.moments, covariance=own.moment_covariance, **options)
    np.testing.assert_allclose(again.table(), own.table())
    table = {"moments": process.moments, "covariance": process.moment_covariance}
    again = quietly(sj.income_process, **table, **LEVELS, **options)
    np.testing.assert_allclose(again.table(), process.table())


def test_each_kind_of_plot(data):
    from matplotlib import pyplot

    def titles(figure):
        return [axes.get_title() for axes in figure.axes]

    result = fit(data, method="quasidifferences")
    kinds = ("autocovariances", "variances", "profile")
    parts = [titles(result.plot(kind=kind)) for kind in kinds]
    assert parts == [titles(getattr(result, f"plot_{kind}")()) for kind in kinds]
    assert titles(result.plot()) == [title for part in parts for title in part]
    assert len(result.plot("estimates").axes) == len(sj.Result.plot(result).axes)
    posterior = sj.load(SAVED / "income-posterior-format-1.nc")
    assert titles(posterior.plot("chains")) == titles(posterior.plot_chains())
    economy = sj.load(SAVED / "economy-format-1.nc")
    assert titles(economy.plot("pass_through")) == titles(economy.plot())[1:] == ["Pass-through"]
    with pytest.raises(sj.DataError, match="has a profile"):
        posterior.plot("profile")
    for each in (result, posterior, economy, mean_of(data[["income"]])):
        with pytest.raises(sj.DataError, match="kind must be one of"):
            each.plot("pie")
    pyplot.close("all")


def test_the_economys_true_values_are_not_tested():
    economy = sj.load(SAVED / "economy-format-1.nc")
    with pytest.raises(sj.DataError, match="has no pvalues"):
        _ = economy.pvalues
    assert list(economy.table()) == ["estimate", "se", "lower", "upper", "p"]


@pytest.mark.parametrize(
    "function",
    [
        sj.income_process,
        sj.insurance,
        sj.minimum_distance,
        sj.simulate_panel,
        sj.simulate_panel_surveys,
        sj.life_cycle_economy,
        sj.LifeCycleEconomy.simulate,
    ],
)
def test_help_has_a_line_for_every_argument(function):
    text = inspect.getdoc(function)
    names = inspect.signature(function).parameters.keys() - {"self"}
    assert [name for name in names if f"\n    {name}: " not in text] == []
    assert "Returns:" in text
