"""Real panels' troubles, and the options that are refused."""

import numpy as np
import pandas as pd
import pytest

import surveyjax as sj
from tests.surveyjax.jobs.income.panels import COLUMNS, fit, panel, quietly


@pytest.fixture(scope="module")
def data():
    return panel(households=600)


def refused(message, data, **options):
    with pytest.raises(sj.DataError, match=message):
        fit(data, **options)


def test_a_repeated_id_and_year_is_shown(data):
    refused("id 2 appears twice in year 2003", pd.concat([data, data.iloc[[8, 30]]]))


def test_a_gap_leaves_one_difference_not_two(data):
    extra = pd.DataFrame({"id": 9999, "year": [2001, 2002, 2004], "income": 2e4})
    result = fit(pd.concat([data, extra]), method="differences")
    squares = result.moments.query("year_a == year_b")
    assert squares["households"].tolist() == [601, 600, 600, 600, 600]
    assert result.dropped.to_dict() == {"data: no neighbouring wave to take a difference with": 1}
    assert result.nobs == 3602


@pytest.mark.parametrize("spans", [{}, {"span_a": 2, "span_b": 2}])
def test_two_year_waves_give_yearly_variances(spans):
    years = {"year_a": [1999, 1999, 2001], "year_b": [1999, 2001, 2001]}
    table = pd.DataFrame({"series_a": "dy", "series_b": "dy", **years, **spans})
    result = sj.income_process(
        moments=table.assign(moment=[0.14, -0.05, 0.14]),
        covariance=np.eye(3) / 1e4,
        method="differences",
        persistent="random-walk",
    )
    np.testing.assert_allclose(result.params[["var_persistent", "var_transitory"]], [0.02, 0.05])


@pytest.mark.parametrize("ids", [lambda x: x + 2**62, lambda x: x.map(lambda k: "0" * k + "1")])
def test_long_ids_and_a_repeated_index_change_nothing(data, ids):
    changed = data.assign(id=ids(data["id"])).set_axis([0] * len(data))
    np.testing.assert_allclose(fit(changed).params, fit(data).params)


def test_each_lost_row_is_counted(data):
    holed = data.assign(size=data["id"] % 5.0, w=1.0, id=data["id"].astype(float))
    for row, (name, value) in enumerate([("id", None), ("size", None), ("w", 0), ("income", 0)]):
        holed.loc[7 * row, name] = value
    holed.loc[[50, 60], "income"] = 9999999
    options = {"controls": "size", "weights": "w"}
    with pytest.warns(sj.MissingCodeWarning):
        refused("zero or negative in 1 of", holed, **options)
    result = fit(holed, nonpositive="drop", missing={"income": [9999999]}, **options)
    assert sorted(result.dropped) == [1, 1, 1, 1, 2]
    assert result.nobs == len(data) - 6


@pytest.mark.parametrize("missing_share", [0, 0.2])
def test_weights_act_as_copies_and_clusters_see_through_copies(missing_share):
    data = panel(households=600, missing_share=missing_share)
    copies = data[data["id"] <= 200]
    copied = pd.concat(
        [data.assign(kin=data["id"]), copies.assign(kin=copies["id"], id=-copies["id"])]
    )
    weighted = fit(data.assign(w=1 + (data["id"] <= 200)), weights="w")
    clustered = fit(copied, cluster="kin")
    np.testing.assert_allclose(clustered.params, weighted.params, rtol=1e-4)
    np.testing.assert_allclose(clustered.bse, weighted.bse, rtol=1e-3)


@pytest.mark.parametrize(
    ("first_stage", "formula"), [("pooled", "x + C(year)"), ("by-year", "x * C(year)")]
)
def test_the_first_stage_is_weighted_least_squares(data, first_stage, formula):
    from statsmodels.formula.api import wls

    x = np.random.default_rng(0).normal(size=len(data))
    y = np.log(data["income"]) + x * (data["year"] - 2000)
    table = data.assign(x=x, y=y, w=1 + data["id"] % 3, price=data["year"] ** 0.5)
    options = {"method": "levels", "weights": "w"}
    result = fit(table, income="y", controls="x + price", first_stage=first_stage, **options)
    left = table.assign(e=wls(f"y ~ {formula}", table, weights=table["w"]).fit().resid)
    np.testing.assert_allclose(
        result.moments["moment"], fit(left, income="e", **options).moments["moment"]
    )
    assert "leaves out price" in result.summary()


def test_a_boundary_is_flagged():
    with pytest.warns(sj.InferenceWarning, match="On a boundary: var_transitory = 0"):
        result = sj.income_process(panel(var_transitory=0, theta=0, seed=2), **COLUMNS)
    assert result.on_boundary == ("var_transitory",)
    assert fit(panel(), method="quasidifferences", grid=[0.3, 0.4]).on_boundary[0] == "rho"


def test_models_that_the_panel_cannot_bear(data):
    refused("Too few periods.*at least 4 waves.*are 2", data.query("year < 2003"))
    refused("Too few periods.*rho", data.query("year < 2004"), method="quasidifferences")
    refused("too few periods", data.query("year == 2001"), method="differences")
    refused("do not identify.*theta", panel(years=11).query("year % 2 == 1"), transitory="ma1")
    untied = {"by_year": True, "ties": {"var_transitory": []}}
    refused(r"do not identify var_persistent\[2006\], var_transitory\[2006\]", data, **untied)
    optimal = {"method": "levels", "weighting": "optimal"}
    refused('21 moments.*only 20 households.*"diagonal"', data.query("id <= 20"), **optimal)
    refused("positive variance", data.assign(income=data["id"]), method="differences")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "gmm"}, "method must be one of"),
        ({"weighting": "optimal"}, "weighting applies to minimum distance"),
        ({"refine": True}, "apply to method"),
        ({"chains": 2}, "no use for the option chains"),
        ({"method": "bayes", "cluster": "id"}, "no clustered"),
        ({"method": "quasidifferences", "persistent": "random-walk"}, "For a random walk"),
        ({"method": "quasidifferences", "grid": [0.5, -1]}, "Each point of grid"),
        ({"ties": {"var_persistent": ["2002-2003"]}}, "by_year does not let vary"),
        ({"by_year": True, "ties": {"var_persistent": [2002]}}, "A tie is written"),
        ({"by_year": True, "ties": {"var_persistent": ["1980-1981"]}}, "holds no year"),
        ({"by_year": "var_taste"}, "Each name in by_year"),
        ({"first_stage": "by-year"}, "needs controls"),
        ({"entry_age": 25}, "needs age"),
        ({"age": "year"}, "must be an age"),
        ({"cluster": "year"}, "constant within a household"),
        ({"time": "income"}, "whole years"),
        ({"id": None}, "needs id="),
        ({"income": "year"}, "no risk to measure"),
        ({"moments": pd.DataFrame()}, "either data, or moments"),
        ({"device": "tpu"}, "device must be"),
    ],
)
def test_bad_options(data, options, message):
    refused(message, data, **options)


def test_bad_tables(data):
    result = fit(data, method="differences")
    moments, covariance = result.moments, result.moment_covariance

    def refused_table(message, **changes):
        given = {"moments": moments, "covariance": covariance, "method": "differences"}
        with pytest.raises(sj.DataError, match=message):
            quietly(sj.income_process, **(given | changes))

    refused_table("needs the series y, but the table has dy", method="levels")
    refused_table("no rows for weights, income", weights="w", income="y")
    refused_table("another order", moments=moments[::-1])
    refused_table("appears twice", moments=moments.assign(year_b=moments["year_a"]))
    refused_table("series_a holds wage", moments=moments.assign(series_a="wage"))
    refused_table(
        "every pair", moments=moments[1:], covariance=covariance.iloc[1:, 1:], method="qml"
    )
