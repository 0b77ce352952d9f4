from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import surveyjax as sj
from jaxmodels.choice import ghk
from surveyjax.jobs.choice import multinomial_result
from surveyjax.workflow.command.running import run_config
from tests.lowering import assert_gpu_ready, spy_on
from tests.studies.choice import exact_posterior

MODES = ["bus", "car", "train"]
COST = {"cost": {mode: f"{mode}_cost" for mode in MODES}}
WIDE = {"choice": "mode", "attributes": COST, "characteristics": "age"}
LONG = {
    "choice": "took",
    "attributes": "cost",
    "characteristics": "age",
    "id": "worker",
    "alternative": "way",
}
SHORT = {"warmup": 20, "max_draws": 8, "thin": 1}


@pytest.fixture(scope="module")
def wide():
    return sj.simulate_workers()


@pytest.fixture(scope="module")
def long(wide):
    parts = [
        wide.assign(way=mode, cost=wide[f"{mode}_cost"], took=wide["mode"] == mode)
        for mode in MODES
    ]
    table = pd.concat(parts[::-1]).rename_axis("worker").reset_index()
    return table.assign(worker=table["worker"] + 2**60)


@pytest.fixture(scope="module")
def fit(tmp_path_factory):
    """The fit of `WIDE`, as the config makes it."""
    folder = tmp_path_factory.mktemp("config")
    assert run_config(Path(__file__).parents[4] / "configs/multinomial_probit.toml", folder, False)
    assert len(pd.read_csv(folder / "multinomial_probit/predict.csv")) == 1000
    return sj.load(folder / "multinomial_probit/result.nc")


def brief(data, **options):
    with pytest.warns(sj.ConvergenceWarning):
        return sj.multinomial_probit(data, **options, **SHORT)


def test_the_simulated_truth_is_recovered(fit):
    truth = {"cost": -0.8, "car:Intercept": 0.5, "car:age": 0, "train:Intercept": -0.2}
    truth |= {"train:age": 0, "cov[car,train]": 0.4, "var[train]": 0.8}
    assert list(fit.params.index) == list(truth)
    assert (np.abs(fit.params - pd.Series(truth)) < 3 * fit.bse).all()
    assert fit.bse["cost"] < 0.1
    assert fit.error_covariance.loc["car", "car"] == 1
    assert fit.error_covariance.loc["train", "car"] == fit.params["cov[car,train]"]


def test_a_small_posterior_matches_quadrature():
    """MNP's order of rescaling misses the variance by 0.09, which is 7 of these errors."""
    fit = exact_posterior.fit(target_ess=3000)
    errors = fit.diagnostics["mcse"]
    assert (np.abs(fit.params - exact_posterior.exact_means()) < 4 * errors).all()
    assert errors["var[C]"] < 0.015


def test_probabilities_match_simulated_choices(fit, wide, monkeypatch):
    new = wide.head(4).drop(columns="mode").set_axis([7, 7, 3, 1])
    new["train_cost"], new["age"] = [1, 2, 60, 2], [30, 40, 50, np.nan]
    calls = spy_on(monkeypatch, multinomial_result, "choice_probabilities")
    found = fit.predict(new, draws=2048)
    assert_gpu_ready(ghk.choice_probabilities, *calls[0])
    assert found.index.equals(new.index)
    assert found.iloc[3].isna().all()
    assert 0 <= found["train"].iloc[2] < 1e-50

    rng = np.random.default_rng(0)
    drawn = fit.posterior.sample(100_000, replace=True, random_state=rng)
    first, second = rng.normal(size=(2, len(drawn)))
    shared = drawn["cov[car,train]"]
    errors = {
        "car": first,
        "train": shared * first + (drawn["var[train]"] - shared**2) ** 0.5 * second,
    }
    for row, (_, worker) in enumerate(new.head(3).iterrows()):
        utilities = [drawn["cost"] * worker[f"{mode}_cost"] for mode in MODES]
        for place, mode in enumerate(MODES[1:], 1):
            own = drawn[f"{mode}:Intercept"] + drawn[f"{mode}:age"] * worker["age"]
            utilities[place] = utilities[place] + own + errors[mode]
        shares = np.bincount(np.argmax(utilities, axis=0), minlength=3) / len(drawn)
        np.testing.assert_allclose(found.iloc[row], shares, atol=0.008)


def test_long_data_give_the_same_chains_as_wide(wide, long):
    from_wide, from_long = brief(wide, **WIDE, base="car"), brief(long, **LONG, base="car")
    pd.testing.assert_series_equal(from_long.params, from_wide.params)
    assert "bus:age" in from_long.params
    predicted = from_long.predict(draws=64)
    assert predicted.index.tolist() == long["worker"].unique().tolist()
    np.testing.assert_allclose(predicted, from_wide.predict(draws=64))
    np.testing.assert_allclose(predicted.mean(), wide["mode"].value_counts(True)[MODES], atol=0.05)


def test_an_empty_cell_drops_the_whole_chooser(long):
    extra = long[long["worker"] == 2**60].assign(worker=5, cost=[1, np.nan, 2])
    fit = brief(pd.concat([extra, long]), **LONG)
    assert (fit.nobs, fit.dropped.sum()) == (1000, 3)


def test_a_tight_prior_is_obeyed(wide):
    fit = brief(wide, **WIDE, prior_mean={"cost": -0.5}, prior_sd={"cost": 0.001})
    assert fit.params["cost"] == pytest.approx(-0.5, abs=0.003)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"base": "Car "}, "Did you mean 'car'"),
        ({"attributes": {"cost": COST["cost"] | {"boat": 0}}}, "Nobody chose 'boat'"),
        ({"attributes": {"cost": {"bus": "bus_cost"}}}, "no entry for car, train"),
        ({"attributes": {"educ": dict.fromkeys(MODES, "educ")}}, "same for every alternative"),
        ({"attributes": {"fast": {"bus": 0, "car": 1, "train": 1}}}, "linear combination"),
        ({"attributes": "bus_cost"}, "With wide data"),
        ({"choice": "union", "attributes": None}, "use probit"),
        ({"characteristics": "I(mode == 'train')"}, "Separation"),
        ({"id": "age"}, "both id= and alternative="),
        ({"prior_df": 1}, "above 1"),
        ({"prior_scale": [[1, 2], [2, 1]]}, "positive definite 2 × 2"),
    ],
)
def test_bad_wide_input_is_refused(wide, options, message):
    with pytest.raises(sj.DataError, match=message):
        sj.multinomial_probit(wide, **WIDE | options)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: table.iloc[1:], "has 0 rows for 'train'"),
        (lambda table: pd.concat([table, table.head(1)]), "has 2 rows for 'train'"),
        (lambda table: table.assign(took=True), "marks 3 alternatives"),
        (lambda table: table.assign(took=table["mode"]), "must be binary"),
        (lambda table: table.assign(age=table["cost"]), "age differs between the rows"),
    ],
)
def test_bad_long_input_is_refused(long, change, message):
    with pytest.raises(sj.DataError, match=message):
        sj.multinomial_probit(change(long), **LONG)


def test_a_number_for_the_priors_scale_is_refused_since_it_would_cancel():
    with pytest.raises(sj.DataError, match="would cancel"):
        sj.multinomial_probit(sj.simulate_workers(), choice="mode", prior_scale=10)
