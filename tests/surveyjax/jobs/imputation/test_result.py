import dataclasses

import arviz
import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import xarray
from matplotlib import pyplot
from scipy import stats

import surveyjax as sj
from tests.studies.imputation import designs


def test_draws_have_the_moments_of_imputed_and_extend_one_another(fit):
    draws = fit.draws(1000)
    errors = (draws.mean(axis=1) - fit.imputed["mean"]) / fit.imputed["sd"] * np.sqrt(1000)
    assert errors.std() == pytest.approx(1, abs=0.08)
    assert (draws.std(axis=1) / fit.imputed["sd"]).mean() == pytest.approx(1, abs=0.003)
    pd.testing.assert_frame_equal(fit.draws(3), draws.iloc[:, :3])


def test_the_seed_decides_the_draws(fit, surveys):
    donor, recipient, model = surveys
    pd.testing.assert_frame_equal(sj.impute(donor, recipient, **model).draws(2), fit.draws(2))
    other = sj.impute(donor, recipient, **model, seed=1)
    noise = [each.draws(1)["draw_1"] - each.imputed["mean"] for each in (fit, other)]
    assert abs(noise[0].corr(noise[1])) < 4.5 / np.sqrt(1800)


def test_regress_is_least_squares_on_the_posterior_mean(fit, surveys):
    recipient = surveys[1].assign(imputed=fit.imputed["mean"])
    expected = smf.ols("imputed ~ np.log(income) + size", recipient).fit().params
    regression = fit.regress("log(ndur) ~ log(income) + size + I(2 * size)")
    np.testing.assert_allclose(regression.params, expected)
    assert "I(2 * size) is a linear combination of size" in regression.summary()
    assert regression.nobs == 1800
    weighted = smf.wls("imputed ~ size", recipient, weights=recipient["fuel"]).fit().params
    np.testing.assert_allclose(fit.regress("size", weights="fuel").params, weighted)


def test_regress_warns_of_a_variable_that_the_imputation_did_not_use(fit):
    with pytest.warns(sj.AttenuationWarning, match=r"did not use log\(fuel\),"):
        regression = fit.regress("log(income) + log(fuel)")
    assert "biased toward zero" in " ".join(regression.summary().split())
    with pytest.raises(sj.DataError, match="dependent variable is the imputed"):
        fit.regress("size ~ log(income)")


def test_inequality_is_the_statistics_of_the_draws(fit):
    table, draws = fit.inequality(line=6000, target="sample", draws=50), fit.draws(50)
    assert table.loc["sd", "estimate"] == pytest.approx(draws.std(ddof=0).mean())
    assert table.loc["p50", "upper"] == pytest.approx(draws.median().quantile(0.975))
    assert table.loc["share_below", "estimate"] == pytest.approx(
        (np.exp(draws) < 6000).mean(axis=None)
    )
    assert table.loc["sd", "point"] == pytest.approx(fit.imputed["mean"].std(ddof=0))
    assert table["scale"].tolist() == ["logs"] * 5 + ["levels"] * 4
    assert "proxy_noise_ratio" in repr(table)
    in_levels = fit.inequality(levels=True, target="sample", draws=50)
    assert in_levels.loc["mean", "estimate"] == pytest.approx(np.exp(draws).mean(axis=None))
    assert set(in_levels["scale"]) == {"levels"}


def test_inequality_by_group_holds_the_populations_values(fit):
    table = fit.inequality(by="year", line=np.exp(designs.MEAN - designs.SD), alpha=0.001)
    ratio = np.exp(2 * stats.norm.ppf(0.9) * designs.SD)
    truth = {"gini": designs.GINI, "theil": designs.SD**2 / 2, "p90/p10": ratio}
    truth |= {"p50": designs.MEAN, "share_below": stats.norm.cdf(-1)}
    assert table.index.names == ["year", "statistic"]
    for year in (1980, 1981, 1982):
        for statistic, value in truth.items():
            assert (
                table.loc[(year, statistic), "lower"]
                < value
                < table.loc[(year, statistic), "upper"]
            )


@pytest.mark.parametrize(("moment", "shift", "noise"), [("mean", 0.2, 0.0), ("spread", 0.0, 0.4)])
def test_differences_between_groups_that_the_model_lacks_are_doubted(surveys, moment, shift, noise):
    donor, recipient, model = surveys
    recipient["late"] = recipient.index % 2
    change = np.random.default_rng(0).normal(shift, noise, 1800)
    recipient["food"] *= np.exp(recipient["late"] * change)
    with pytest.warns(sj.AttenuationWarning, match=f"differences in {moment} shown are too small"):
        sj.impute(donor, recipient, **model).inequality(by="late", draws=20)


def test_inequality_doubts_a_line_in_logs_and_refuses_countless_groups(fit):
    with pytest.warns(sj.InferenceWarning, match="Give it in levels"):
        fit.inequality(line=8.5, draws=20)
    with pytest.raises(sj.DataError, match="1,800 groups"):
        fit.inequality(by="family")


def test_an_outcome_in_levels_or_already_in_logs(fit, surveys):
    donor, recipient, model = surveys
    plain = sj.impute(
        donor.assign(lnc=np.log(donor["ndur"])), recipient, **model | {"outcome": "lnc"}
    )
    assert "taken to be in levels" in repr(plain.inequality(draws=20))
    pd.testing.assert_frame_equal(plain.inequality(logged=True, draws=20), fit.inequality(draws=20))


def test_falling_short_is_the_first_line_of_every_summary(surveys):
    donor, recipient, model = surveys
    with pytest.warns(sj.ConvergenceWarning):
        fit = sj.impute(donor, recipient, **model, max_draws=20)
    assert not fit.converged
    assert "bulk ESS" in fit.summary().splitlines()[0]
    assert fit.regress("size").summary().startswith("NOT CONVERGED")
    assert "NOT CONVERGED" in repr(fit.inequality(draws=20))


def test_results_are_immutable_float64_and_leave_jax_alone(surveys):
    donor, recipient, model = surveys
    fit = sj.impute(donor, recipient, **model)
    before = fit.params.iloc[0], fit.imputed.iloc[0, 0], fit.regress("size").params.iloc[1]
    params, imputed = fit.params, fit.imputed
    params.iloc[0] = imputed.iloc[0, 0] = recipient.loc[0, "size"] = 99.0
    assert before == (
        fit.params.iloc[0],
        fit.imputed.iloc[0, 0],
        fit.regress("size").params.iloc[1],
    )
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.nobs = 0
    assert fit.params.dtype == fit.draws(1).dtypes.item() == np.float64
    assert not jax.config.jax_enable_x64


def test_arviz_sees_the_same_diagnostics(fit):
    r_hat = arviz.rhat(fit.to_arviz())["params"].to_series()
    np.testing.assert_allclose(r_hat[fit.params.index], fit.diagnostics["r_hat"])


def test_the_plot_has_the_three_figures_and_the_chains(fit):
    figure = fit.plot()
    assert len(figure.axes) == 3 + 3 * 4
    expected = fit.inequality(by="year").xs("sd", level="statistic")["estimate"]
    np.testing.assert_allclose(figure.axes[1].lines[0].get_xydata(), expected.reset_index())
    assert len(fit.regress("size").plot().axes) == 1
    pyplot.close("all")


def test_a_saved_fit_opens_whole(fit, tmp_path):
    path = tmp_path / "fit.nc"
    fit.save(path)
    loaded = sj.load(path)
    assert loaded.summary() == fit.summary()
    assert loaded.regress("size").summary() == fit.regress("size").summary()
    pd.testing.assert_frame_equal(loaded.draws(2), fit.draws(2))
    pd.testing.assert_frame_equal(
        loaded.inequality("year", draws=20), fit.inequality("year", draws=20)
    )
    opened = arviz.from_netcdf(path).posterior["params"].mean(["chain", "draw"])
    np.testing.assert_allclose(opened, fit.params)
    with pytest.raises(sj.DataError, match="overwrite=True"):
        fit.save(path)


def test_categories_that_are_not_text_survive_saving(surveys, tmp_path):
    donor, recipient, model = surveys
    recipient["wave"] = pd.Categorical(recipient.index % 3, [2, 0, 1], ordered=True)
    recipient["band"] = pd.qcut(recipient["size"], 3)
    sj.impute(donor, recipient, **model).save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(sj.load(tmp_path / "fit.nc")._recipient.table, recipient)


def test_newer_and_damaged_files_are_refused(tmp_path):
    xarray.Dataset(attrs={"surveyjax_format": 99}).to_netcdf(tmp_path / "new.nc", engine="h5netcdf")
    with pytest.raises(sj.DataError, match="Upgrade surveyjax"):
        sj.load(tmp_path / "new.nc")
    (tmp_path / "cut.nc").write_bytes((tmp_path / "new.nc").read_bytes()[:300])
    with pytest.raises(sj.DataError, match="damaged"):
        sj.load(tmp_path / "cut.nc")
