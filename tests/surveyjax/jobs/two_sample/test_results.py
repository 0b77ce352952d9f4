"""Results, their comparison, saved files and the config."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import surveyjax as sj
from surveyjax.workflow.command.running import run_config
from tests.surveyjax.jobs.two_sample.surveys import CLUSTERED, TS2SLS, fit, pair, quietly


@pytest.fixture(scope="module")
def fits():
    return [quietly(*pair(), method=method) for method in ("rrp", "rp")] + [fit(*pair(), **TS2SLS)]


@pytest.mark.parametrize(
    "options",
    [
        {"proxies": "z1 + z2", "panel": "fixed-effects", "id": "id", "method": "nlgmm"},
        {"method": "bpp", "by": "year", "slope_by": "d", "outcome_instruments": "h + h2"},
        TS2SLS | CLUSTERED,
    ],
)
def test_a_saved_result_opens_unchanged(options, tmp_path):
    result = quietly(*pair(), **options)
    result.save(tmp_path / "fit.nc")
    loaded = sj.load(tmp_path / "fit.nc")
    assert loaded.summary() == result.summary()
    for name, table in result._exports().items():
        pd.testing.assert_frame_equal(loaded._exports()[name], table)
    if result.method != "ts2sls":
        # Loaded arrays are in row order, which on some CPUs changes the rounding of products.
        pd.testing.assert_frame_equal(loaded.moments("region"), result.moments("region"), rtol=1e-9)
    if result.method != "bpp":
        assert loaded.fieller().equals(result.fieller())


def test_the_series_says_what_it_is_fit_for(fits):
    rrp, rp, _ = fits
    assert "Not fit for variances" in " ".join(repr(rrp.imputed).split())
    assert "Not fit for slopes" in " ".join(rp.imputed.notes)


def test_all_that_is_derived_from_a_failed_fit_says_so(fits):
    report = replace(fits[0]._report, warnings=("Weak.",), failure="Stalled.")
    failed = replace(fits[0], _report=report)
    for table in (failed.imputed, failed.moments(), failed.fieller()):
        assert table.notes[-2:] == ("Warning: Stalled.", "Warning: Weak.")


def test_what_a_method_lacks_is_refused(fits):
    rrp, rp, ts2sls = fits
    for attempt, message in (
        (lambda: ts2sls.imputed, "without imputing"),
        (ts2sls.moments, "does not impute"),
        (lambda: rrp.demand, 'Only method="bpp"'),
        (rp.fieller, "true slope"),
        (fit(*pair(), by="year").fieller, "one ratio"),
    ):
        with pytest.raises(sj.DataError, match=message):
            attempt()


def test_a_variance_below_the_noise_is_flagged():
    donor, recipient = pair()
    result = quietly(donor, recipient.assign(z1=0.3 * recipient.z1))
    with pytest.warns(sj.ComparabilityWarning, match="not positive"):
        assert np.isnan(result.moments().loc["sd", "estimate"])


def test_compare_matches_terms_by_name(fits, tmp_path):
    wider = fit(*pair(), regressors="x2 + x")
    comparison = sj.compare([*fits, wider], alpha=0.1)
    assert list(comparison.params) == ["rrp (1)", "rp", "ts2sls", "rrp (4)"]
    assert list(comparison.params.loc["x"]) == [one.params["x"] for one in (*fits, wider)]
    assert comparison.bse.loc["x2"].isna().tolist() == [True, True, True, False]
    assert comparison.table().loc[("x", "rp"), "upper"] == fits[1].conf_int(0.1).loc["x", "upper"]
    assert "Warning (rp): The slopes" in comparison.summary()
    assert f"({wider.bse['x2']:.4f})" in comparison._repr_html_()
    comparison.save(tmp_path / "comparison.nc")
    assert sj.load(tmp_path / "comparison.nc").summary() == comparison.summary()


def test_compare_plots_each_fits_slope(fits):
    (axes,) = sj.compare({"A": fits[0], "B": fits[1]}).plot().axes
    points = {line.get_label(): line.get_xdata()[0] for line in axes.lines[:2]}
    assert points == {"A": fits[0].params["x"], "B": fits[1].params["x"]}
    assert [label.get_text() for label in axes.get_yticklabels()] == ["x"]
    pyplot.close("all")


def test_compare_refuses_what_it_cannot_show(fits):
    for arguments, options, message in (
        ([], {}, "list of results"),
        (fits[0], {}, "list of results"),
        ([fits[0], 1.5], {}, "not a float"),
        (fits, {"terms": "xx"}, "Did you mean 'x'"),
    ):
        with pytest.raises(sj.DataError, match=message):
            sj.compare(arguments, **options)


def test_compare_takes_the_bayesian_regression(fits):
    imputation = sj.impute(*pair(), outcome="y", proxies="z1", controls="d", regressors="x")
    comparison = sj.compare([fits[0], imputation.regress("x + d")])
    slopes = comparison.params.loc["x"]
    assert abs(slopes["bayesian"] - slopes["rrp"]) < 0.2 * comparison.bse.loc["x", "rrp"]
    with pytest.raises(sj.DataError, match="regress"):
        sj.compare([imputation])


def test_the_config_runs(tmp_path):
    with pytest.warns(sj.AttenuationWarning):
        assert run_config(
            Path(__file__).parents[4] / "configs" / "two_sample.toml", tmp_path, False
        )
    table = pd.read_csv(tmp_path / "comparison" / "comparison.csv", index_col=["term", "fit"])
    slopes = table.loc["log(income)"]
    covered = (slopes.lower < 0.35) & (slopes.upper > 0.35)
    assert covered.to_dict() == {"rrp": True, "bpp": True, "rp": False, "hotdeck": False}
    written = {path.name for path in (tmp_path / "rrp").iterdir()}
    assert {"imputed.csv", "imputed_notes.txt", "moments.csv", "fieller.csv"} <= written
