"""`sj.minimum_distance`, against generalised least squares."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import surveyjax as sj

DESIGN = np.column_stack([np.ones(4), np.arange(4.0)])
START = {"level": 1.0, "slope": 1.0}


def line(parameters):
    return parameters["level"] + parameters["slope"] * jnp.arange(4)


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(1500, 4)) * [1, 2, 3, 1] + 2 * rng.normal(size=(1500, 1))
    return pd.DataFrame(DESIGN @ [2, 0.5] + noise, columns=list("abcd"))


@pytest.mark.parametrize("weighting", ["equal", "diagonal", "diagonal-of-inverse", "optimal"])
def test_each_weighting_matches_its_closed_form(rows, weighting):
    means, spread = rows.mean().to_numpy(), rows.cov().to_numpy() / len(rows)
    precision = np.linalg.inv(spread)
    weights = {
        "equal": np.eye(4),
        "diagonal": np.diag(1 / np.diag(spread)),
        "diagonal-of-inverse": np.diag(np.diag(precision)),
        "optimal": precision,
    }[weighting]
    solve = np.linalg.solve(DESIGN.T @ weights @ DESIGN, DESIGN.T @ weights)
    fit = sj.minimum_distance(rows, model=line, start=START, weighting=weighting)
    np.testing.assert_allclose(fit.params, solve @ means)
    np.testing.assert_allclose(fit.cov_params(), solve @ spread @ solve.T)
    # In a linear model the test is Hansen's J, whatever the weights of the fit.
    best = np.linalg.solve(DESIGN.T @ precision @ DESIGN, DESIGN.T @ precision @ means)
    left = means - DESIGN @ best
    assert fit.overidentification["statistic"].item() == pytest.approx(left @ precision @ left)
    assert fit.overidentification["df"].item() == 2


def test_bootstrap_errors_and_a_fit_from_saved_moments(rows, tmp_path):
    fit = sj.minimum_distance(rows, model=line, start=START, errors="bootstrap", replications=800)
    fit.save(tmp_path / "fit.nc")
    saved = sj.load(tmp_path / "fit.nc")
    table = {"moments": saved.moments, "covariance": saved.moment_covariance}
    again = sj.minimum_distance(model=line, start=START, **table)
    np.testing.assert_allclose(again.params, fit.params)
    np.testing.assert_allclose(again.bse, fit.bse, rtol=3.5 / np.sqrt(2 * 800))


def test_a_bound_binds_and_is_flagged():
    table = {"moments": [4, 3, 2, 1], "covariance": np.eye(4)}
    with pytest.warns(sj.InferenceWarning, match="On a boundary: slope = 0"):
        fit = sj.minimum_distance(model=line, start=START, nonnegative="slope", **table)
    assert fit.params.tolist() == [pytest.approx(2.5), 0.0]
    assert fit.on_boundary == ("slope",)


def test_refusals(rows):
    def refused(message, data=rows, **options):
        with pytest.raises(sj.DataError, match=message):
            sj.minimum_distance(data, **({"model": line, "start": START} | options))

    refused("singular", rows.assign(d=rows.a + rows.b), weighting="optimal")
    refused("singular", rows.assign(d=0.1), weighting="diagonal")
    refused("4 moments.*only 3 households.*diagonal", rows.head(3), weighting="optimal")
    refused("do not identify level, slope", model=lambda p: jnp.full(4, p["level"] + p["slope"]))
    refused("returns 4 moments, but there are 3", rows[["a", "b", "c"]])
    refused("jax.numpy", model=lambda p: np.exp(p["level"]))
    refused("not finite at start", model=lambda p: jnp.log(-line(p)))
    refused("needs the data", None, moments=[1] * 4, covariance=np.eye(4), errors="bootstrap")
    refused("must be 4 × 4", None, moments=[1] * 4, covariance=np.eye(3))
    refused("negative eigenvalue", None, moments=[1] * 4, covariance=-np.eye(4))
    refused("replications belongs", replications=10)
