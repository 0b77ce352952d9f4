"""Other libraries' fits are pooled with their clusters and on their scales, or are refused."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from linearmodels import IV2SLS, IVGMM, BetweenOLS, PanelOLS, PooledOLS, RandomEffects
from statsmodels.miscmodels.ordinal_model import OrderedModel

import surveyjax as sj
from surveyjax.results.estimates import Estimates

TOWNS, YEARS, ROWS = 8, 50, 400


def simulate(seed):
    rng, rows = np.random.default_rng(seed), np.arange(ROWS)
    x, z, noise = rng.normal(size=(3, ROWS))
    table = pd.DataFrame({"x": x, "z": z, "town": rows // YEARS, "year": rows % YEARS})
    y = x + 3 * rng.normal(size=TOWNS)[table["town"]] + 3 * noise
    return table.assign(
        y=y,
        trade=rows % 5,
        proxy=x + rng.normal(size=ROWS),
        works=(y > 0).astype(int),
        level=np.digitize(y, [-2, 0, 2]),
        visits=rng.negative_binomial(2, 0.4, ROWS),
    )


DATA = simulate(0)
PANEL = DATA.set_index(["town", "year"], drop=False)
BY_TOWN = {"cov_type": "cluster", "cov_kwds": {"groups": DATA["town"]}}
TWO_WAYS = {"cov_type": "cluster", "cov_kwds": {"groups": DATA[["town", "trade"]].to_numpy()}}
UNCORRECTED = {"cov_type": "cluster", "cov_kwds": {"groups": DATA["town"], "df_correction": False}}
BINOMIAL = {"family": sm.families.Binomial()}


def ordered(table=DATA, **options):
    return OrderedModel(table["level"], table[["x"]]).fit(disp=0, method="bfgs", **options)


def panel(model=PanelOLS, formula="y ~ x + EntityEffects", cov_type="clustered", **options):
    return model.from_formula(formula, PANEL).fit(cov_type=cov_type, **options)


def assert_complete_df(pooled, df):
    """Equal fits have Barnard and Rubin's limit."""
    np.testing.assert_allclose(pooled.df, df * (df + 1) / (df + 3))
    assert f"complete-data degrees of freedom {df}" in " ".join(pooled.summary().split())


CLUSTERED = {
    "OLS": (lambda: smf.ols("y ~ x + z", DATA).fit(), 397),
    "OLS by town": (lambda: smf.ols("y ~ x", DATA).fit(**BY_TOWN), 7),
    "OLS two ways": (lambda: smf.ols("y ~ x", DATA).fit(**TWO_WAYS), 4),
    "OLS uncorrected": (lambda: smf.ols("y ~ x", DATA).fit(**UNCORRECTED), 7),
    "WLS": (lambda: smf.wls("y ~ x", DATA, weights=DATA["trade"] + 1).fit(**BY_TOWN), 7),
    "GLM": (lambda: smf.glm("works ~ x", DATA, **BINOMIAL).fit(**TWO_WAYS), 4),
    "GLM constrained": (
        lambda: smf.glm("works ~ x + z", DATA, **BINOMIAL).fit_constrained("x = z", **BY_TOWN),
        7,
    ),
    "Logit": (lambda: smf.logit("works ~ x", DATA).fit(disp=0, **UNCORRECTED), 7),
    "MNLogit": (lambda: smf.mnlogit("level ~ x", DATA).fit(disp=0, **BY_TOWN), 7),
    "NB": (lambda: smf.negativebinomial("visits ~ x", DATA).fit(disp=0, **BY_TOWN), 7),
    "ordered": (lambda: ordered(**BY_TOWN), 7),
    "GEE": (lambda: smf.gee("y ~ x + z", "town", DATA).fit(), 7),
    "GEE naive": (lambda: smf.gee("works ~ x", "town", DATA, **BINOMIAL).fit(cov_type="naive"), 7),
    "GEE ordinal": (
        lambda: smf.ordinal_gee(
            "level ~ 0 + x", "town", DATA, cov_struct=sm.cov_struct.Independence()
        ).fit(),
        7,
    ),
    "panel": (lambda: panel(cov_type="robust"), 391),
    "panel by entity": (lambda: panel(cluster_entity=True), 7),
    "panel by time": (lambda: panel(cluster_time=True), 49),
    "panel both ways": (lambda: panel(cluster_entity=True, cluster_time=True), 7),
    "panel by a column": (lambda: panel(clusters=PANEL["trade"]), 4),
    "panel pickled": (lambda: pickle.loads(pickle.dumps(arrays_panel())), 7),
    "Driscoll-Kraay": (lambda: panel(cov_type="kernel"), 49),
    "pooled": (lambda: panel(PooledOLS, "y ~ 1 + x", cluster_entity=True), 7),
    "random effects": (lambda: panel(RandomEffects, "y ~ 1 + x", cluster_entity=True), 7),
    "between": (lambda: panel(BetweenOLS, "y ~ 1 + x", clusters=PANEL["town"] // 2), 3),
    "2SLS": (lambda: instrumented(IV2SLS, DATA[["town", "trade"]]), 4),
    "GMM": (lambda: instrumented(IVGMM, DATA["town"]), 7),
}


def arrays_panel():
    return PanelOLS(PANEL["y"], PANEL[["x"]]).fit(cov_type="clustered", cluster_entity=True)


def instrumented(model, clusters):
    formula = "y ~ 1 + [x ~ proxy]"
    return model.from_formula(formula, DATA).fit(cov_type="clustered", clusters=clusters)


@pytest.mark.parametrize("name", CLUSTERED)
def test_clusters_set_the_degrees_of_freedom(name):
    make, df = CLUSTERED[name]
    fit = make()
    pooled = sj.pool([fit, fit])
    assert_complete_df(pooled, df)
    errors = fit.bse if hasattr(fit, "bse") else fit.std_errors
    np.testing.assert_allclose(pooled.params, np.ravel(fit.params, order="F"))
    np.testing.assert_allclose(pooled.bse, np.ravel(errors, order="F"))
    assert pooled.converged
    assert pooled.nobs == (TOWNS if name == "between" else ROWS)
    assert_complete_df(sj.pool([fit, fit], df=20), 20)


def test_a_single_cluster_is_named():
    fit = smf.gee("y ~ x", np.zeros(ROWS), DATA).fit(cov_type="naive")
    with pytest.raises(sj.DataError, match="single cluster"):
        sj.pool([fit, fit])


@pytest.mark.parametrize("reml", [True, False])
def test_a_variance_component_has_the_error_of_the_analysis_of_variance(reml):
    fit = smf.mixedlm("y ~ 1", DATA, groups="town").fit(reml=reml, gtol=1e-8)
    towns, between_df = DATA.groupby("town")["y"], TOWNS - 1 if reml else TOWNS
    between = YEARS * towns.mean().var() * (TOWNS - 1) / between_df
    within = towns.var().mean()
    variance = 2 * (between**2 / between_df + within**2 / (ROWS - TOWNS)) / YEARS**2
    pooled = sj.pool([fit, fit])
    assert pooled.params["town Var"] == pytest.approx((between - within) / YEARS, rel=1e-4)
    assert pooled.bse["town Var"] == pytest.approx(np.sqrt(variance), rel=1e-3)
    assert_complete_df(pooled, 7)
    table = Estimates.of(fit).table()
    np.testing.assert_allclose(table.loc["Intercept", ["lower", "upper"]], fit.conf_int().iloc[0])
    np.testing.assert_allclose((table["lower"] + table["upper"]) / 2, pooled.params)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
def test_variance_components_follow_the_outcomes_units():
    rng = np.random.default_rng(1)
    slopes, trades = rng.normal(size=TOWNS), rng.normal(size=(TOWNS, 5))
    y = DATA["y"] + 2 * slopes[DATA["town"]] * DATA["x"] + 2 * trades[DATA["town"], DATA["trade"]]
    effects = {"groups": "town", "re_formula": "~x", "vc_formula": {"trade": "0 + C(trade)"}}
    fit, tenfold = (smf.mixedlm("y ~ x", DATA.assign(y=k * y), **effects).fit() for k in (1, 10))
    pooled, units = sj.pool([fit, fit]), [10, 10, 100, 100, 100, 100]
    printed = [*fit.fe_params, *fit.cov_re.to_numpy()[np.tril_indices(2)], *fit.vcomp]
    np.testing.assert_allclose(pooled.params, printed)
    np.testing.assert_allclose(pooled.bse[:2], fit.bse_fe)
    np.testing.assert_allclose(sj.pool([tenfold, tenfold]).bse, pooled.bse * units, rtol=1e-3)


def test_crossed_effects_have_the_levels_of_the_smaller():
    table = DATA.assign(y=DATA["y"] + DATA["trade"], everyone=1)
    effects = {"town": "0 + C(town)", "trade": "0 + C(trade)"}
    fit = smf.mixedlm("y ~ x", table, groups="everyone", vc_formula=effects).fit()
    assert_complete_df(sj.pool([fit, fit]), 4)


def test_a_mixed_model_without_its_data_is_pooled_with_a_warning():
    fit = smf.mixedlm("y ~ x", DATA, groups="town").fit()
    whole = sj.pool([fit, fit])
    fit.summary()  # before which statsmodels cannot remove the data
    fit.remove_data()
    with pytest.warns(sj.InferenceWarning, match="remove_data"):
        np.testing.assert_allclose(sj.pool([fit, fit]).bse, whole.bse, rtol=0.05)


def test_the_negative_binomials_alpha_is_not_its_logarithm():
    fit = smf.negativebinomial("visits ~ x", DATA).fit(disp=0)
    direct = sm.NegativeBinomialP.from_formula("visits ~ x", DATA).fit(disp=0)
    pooled = sj.pool([fit, fit])
    np.testing.assert_allclose([pooled.params, pooled.bse], [direct.params, direct.bse], rtol=2e-3)


def test_thresholds_are_explained_and_are_not_slopes():
    fits = [ordered(simulate(seed)) for seed in range(2)]
    pooled = sj.pool(fits)
    np.testing.assert_allclose(pooled.params, np.mean([fit.params for fit in fits], axis=0))
    assert "transform_threshold_params" in pooled.summary()
    with pytest.raises(sj.DataError, match="'2/3' need not be a slope"):
        pooled.wald_test()


@pytest.mark.parametrize(
    "names",
    [
        ["inflate_const", "const", "x"],
        ["Intercept[0.0]", "x[0.0]"],
        ["wage_Intercept", "wage_educ"],
        ["const", "price_const"],
        ["const", "income/size"],
        ["I(income / size)"],
    ],
)
def test_the_default_joint_test_knows_other_libraries_intercepts(names):
    fits = [(pd.Series(float(k), names), np.eye(len(names))) for k in range(3)]
    assert sj.pool(fits).wald_test()["df1"] == 1


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: smf.ols("y ~ x + z", DATA).fit_regularized(alpha=0.3), "no standard errors"),
        (lambda: smf.ols("y ~ x", DATA).fit_regularized(alpha=1, L1_wt=0), "no standard errors"),
        (lambda: smf.ols("y ~ x + z", DATA).fit_regularized(alpha=0.3, refit=True), "z to 0"),
        (lambda: smf.logit("works ~ x + z", DATA).fit_regularized(alpha=15, disp=0), "z to 0"),
    ],
)
def test_regularised_fits_are_refused_with_the_cause(make, cause):
    with pytest.raises(sj.DataError, match=f"fit 1 is a regularised fit.*{cause}"):
        sj.pool([make()] * 2)


def test_a_penalty_that_only_shrinks_warns_and_one_without_effect_does_not():
    logit = smf.logit("works ~ x", DATA)
    with pytest.warns(sj.InferenceWarning, match="shrunk"):
        sj.pool([logit.fit_regularized(alpha=0.5, disp=0)] * 2)
    assert sj.pool([logit.fit_regularized(alpha=0, disp=0)] * 2).converged
    linear = smf.ols("y ~ x", DATA)
    refitted = sj.pool([linear.fit_regularized(alpha=0.01, refit=True)] * 2)
    np.testing.assert_allclose(refitted.bse, linear.fit().bse)


@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
@pytest.mark.parametrize("model", [smf.ols, smf.glm])
def test_a_level_that_one_imputation_lacks_is_not_pooled_as_zero_in_silence(model):
    levels = pd.Categorical(DATA["trade"].clip(upper=3), range(5))
    fits = [model("y ~ C(trade)", table).fit() for table in (DATA, DATA.assign(trade=levels))]
    with pytest.warns(sj.InferenceWarning, match="collinear or empty"):
        sj.pool(fits)
    assert sj.pool([model("y ~ 0 + x + z", DATA).fit()] * 2).converged


class Feols:
    """What is read of a fit of pyfixest, which the tests do not require."""

    _vcov, _df_t, _N, confint = np.array([[0.04]]), 7, ROWS, None

    def coef(self):
        return pd.Series({"x": 1.0})


def test_a_stand_in_for_pyfixest():
    pooled = sj.pool([Feols(), Feols()])
    assert_complete_df(pooled, 7)
    assert (pooled.bse["x"], pooled.nobs) == (pytest.approx(0.2), ROWS)


def test_pyfixest():
    pyfixest = pytest.importorskip("pyfixest")
    for fit, df in [
        (pyfixest.feols("y ~ x + z", DATA, vcov="iid"), 397),
        (pyfixest.feols("y ~ x | year", DATA, vcov={"CRV1": "town"}, lean=True), 7),
        (pyfixest.feols("y ~ x", DATA, vcov={"CRV1": "town + trade"}), 4),
        (pyfixest.feols("y ~ z | x ~ proxy", DATA, vcov={"CRV1": "town"}), 7),
        (pyfixest.fepois("visits ~ x | trade", DATA, vcov={"CRV1": "town"}), 7),
        (pyfixest.feglm("works ~ x", DATA, family="logit", vcov={"CRV1": "town"}), 7),
    ]:
        pooled = sj.pool([fit, fit])
        assert_complete_df(pooled, df)
        np.testing.assert_allclose([pooled.params, pooled.bse], [fit.coef(), fit.se()])
        np.testing.assert_allclose(Estimates.of(fit).table(0.1).iloc[:, 2:], fit.confint(0.1))
        assert pooled.converged
    with pytest.raises(sj.DataError, match="fetch_model"):
        sj.pool([pyfixest.feols("y + z ~ x", DATA)] * 2)
