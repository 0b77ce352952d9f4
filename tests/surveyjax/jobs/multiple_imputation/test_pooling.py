import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from linearmodels import IV2SLS

import surveyjax as sj

MICE = json.loads(Path(__file__).with_name("mice_reference.json").read_text())
ESTIMATES, COVARIANCES = np.array(MICE["estimates"]), np.reshape(MICE["covariances"], (-1, 4, 4))


@pytest.mark.parametrize("df", [21, 500])
def test_pooling_agrees_with_mice(df):
    pooled, mice = sj.pool(ESTIMATES, variances=COVARIANCES, df=df), MICE[str(df)]
    ours = pooled.variance_table().join(pooled.table()[["estimate", "se", "p"]])
    theirs = {"within": "ubar", "between": "b", "total": "t", "se": "std.error", "p": "p.value"}
    for name in [*theirs, "estimate", "df", "riv", "fmi"]:
        np.testing.assert_allclose(ours[name], mice[theirs.get(name, name)], rtol=1e-8)
    np.testing.assert_allclose(pooled.wald_test(["1", "2", "3"]), mice["wald"], rtol=1e-8)
    total = COVARIANCES.mean(axis=0) + (1 + 1 / 7) * np.cov(ESTIMATES.T)
    np.testing.assert_allclose(pooled.cov_params(), total)


@pytest.mark.parametrize(
    ("estimates", "df", "total", "pooled_df"),
    [
        ([1, 2, 3], None, 2.3333, 6.125),
        ([1, 2, 3], 10, 2.3333, 2.2778),
        ([2, 2, 2], 10, 1, 8.4615),
        ([0.1, 0.1, 0.1], None, 1, np.inf),
    ],
)
def test_small_cases(estimates, df, total, pooled_df):
    pooled = sj.pool(estimates, variances=[1, 1, 1], df=df)
    assert pooled.bse.item() ** 2 == pytest.approx(total, abs=1e-4)
    assert pooled.df.item() == pytest.approx(pooled_df, abs=1e-4)
    assert np.isfinite(pooled.table().drop(columns="df")).all().all()
    assert pooled.wald_test()["p"] == pytest.approx(pooled.table()["p"].item())


def test_monte_carlo_errors_match_the_spread_over_seeds():
    sets = np.random.default_rng(0).normal(size=(20, 4000))
    pooled = sj.pool(sets[:, :1000], variances=np.ones((20, 1000)))
    errors = np.sqrt((pooled.variance_table()[["mcse", "mcse_se"]] ** 2).mean())
    np.testing.assert_allclose(errors, [pooled.params.std(), pooled.bse.std()], rtol=0.1)


@given(st.permutations(range(4)), st.permutations(range(7)), st.floats(1e-6, 1e6))
def test_order_and_units_do_not_matter(terms, imputations, unit):
    names, fits = np.array(list("abcd")), []
    for number in imputations:
        order = terms if number % 2 else range(4)
        covariance = pd.DataFrame(unit**2 * COVARIANCES[number], names, names)
        fits.append((pd.Series(unit * ESTIMATES[number], names).iloc[order], covariance))
    pooled = sj.pool(fits, df=21)
    np.testing.assert_allclose(pooled.bse[names] / unit, MICE["21"]["std.error"])
    np.testing.assert_allclose(pooled.wald_test(["d", "b", "c"]), MICE["21"]["wald"])


def test_other_libraries_fits_are_read(tmp_path):
    tables = [sj.simulate_workers(rows=200, seed=seed) for seed in range(3)]
    formula = "wage ~ 1 + educ + age"
    plain = sj.pool(smf.ols(formula, table).fit() for table in tables)
    linear = sj.pool(
        [IV2SLS.from_formula(formula, t).fit(cov_type="unadjusted", debiased=True) for t in tables]
    )
    pd.testing.assert_frame_equal(linear.table().loc[plain.params.index], plain.table())
    assert "degrees of freedom 197" in plain.summary()
    clustered = [
        smf.ols(formula, t).fit(cov_type="cluster", cov_kwds={"groups": t.index // 5})
        for t in tables
    ]
    assert "degrees of freedom 39" in sj.pool(clustered).summary()
    logits = [
        smf.mnlogit("code ~ age", t.assign(code=t["mode"].cat.codes)).fit(disp=0) for t in tables
    ]
    pooled = sj.pool(logits)
    assert pooled.params["2:age"] == pytest.approx(
        np.mean([fit.params[1]["age"] for fit in logits])
    )
    plain.save(tmp_path / "pooled.nc")
    assert sj.load(tmp_path / "pooled.nc").summary() == plain.summary()

    with pytest.warns(sj.InferenceWarning, match="between 100 and 200 rows"):
        sj.pool([smf.ols(formula, tables[0].head(rows)).fit() for rows in (100, 200)])
    short = [
        smf.logit("union ~ age", t).fit(disp=0, maxiter=1, warn_convergence=False) for t in tables
    ]
    with pytest.warns(sj.ConvergenceWarning):
        assert not sj.pool(short).converged


@pytest.mark.parametrize(
    ("fits", "options", "message"),
    [
        ([{"a": 1, "b": 2}, {"a": 1}], {"variances": [[1, 1], [1]]}, "Fit 2 lacks the term b"),
        ([1], {"variances": [1]}, "at least 2"),
        ([1, 2], {}, "not a fitted model"),
        ([1, 2], {"variances": [1]}, "2 sets of estimates but 1"),
        ([1, np.nan], {"variances": [1, 1]}, "fit 2: 0 has estimate nan"),
        ([1, 2], {"variances": [1, -1]}, "not negative"),
        ([1, 2], {"variances": [0, 0]}, "variance 0"),
        ([1, 2], {"variances": [1, 1], "df": 0}, "above 0"),
        (3, {}, "must be a list"),
    ],
)
def test_bad_input_is_refused(fits, options, message):
    with pytest.raises(sj.DataError, match=message):
        sj.pool(fits, **options)


def test_variances_alone_allow_no_joint_test():
    pooled = sj.pool(ESTIMATES, variances=np.diagonal(COVARIANCES, axis1=1, axis2=2))
    assert np.isnan(pooled.cov_params().iloc[0, 1])
    with pytest.raises(sj.DataError, match="covariance matrices"):
        pooled.wald_test(["1", "2"])


def test_the_default_joint_test_has_slopes_alone():
    rng = np.random.default_rng(0)
    x = sm.add_constant(rng.normal(size=50))
    fits = [sm.OLS(9 + rng.normal(size=50), x).fit() for _ in range(3)]
    assert sj.pool(fits).wald_test()["df1"] == 1
    for names, count in ((["car:Intercept", "cost"], 1), (["cost", "var[car]"], 0), ([0, 1], 0)):
        pooled = sj.pool(
            [pd.Series([k, 1 - k], names) for k in range(3)], variances=[np.eye(2)] * 3
        )
        if count:
            assert pooled.wald_test()["df1"] == count
        else:
            with pytest.raises(sj.DataError, match="name the terms"):
                pooled.wald_test()
