"""An imputation's `inequality` with the options that it shares with `sj.inequality`."""

import numpy as np
import pytest

import surveyjax as sj

SHARED = {
    "by": "year",
    "against": 1980,
    "statistics": ["p25", "gini", "top10", "share_below", "poverty_severity"],
    "relative_line": 0.8,
    "line_by": "year",
    "persons": "I(1 + (size > 0))",
    "counted": "I(1 * (income > 1))",
    "subpopulation": "size > -1",
}


def test_the_figures_are_those_of_each_draw(fit):
    table = fit.inequality(target="sample", draws=20, **SHARED)
    recipient, draws = fit._recipient.table, fit.draws(20)
    each = [
        sj.inequality(recipient.assign(y=np.exp(draw)), "log(y)", **SHARED)["estimate"]
        for _, draw in draws.items()
    ]
    np.testing.assert_allclose(table["estimate"], np.mean(each, axis=0), rtol=1e-9)
    np.testing.assert_allclose(table["se"], np.std(each, axis=0), rtol=1e-9)


def test_a_difference_in_means_has_the_error_of_a_regression_on_the_group(fit):
    """The model's error is common to the groups, and mostly cancels."""
    change = fit.inequality("year", against=1980, statistics="mean")
    with pytest.warns(sj.AttenuationWarning):
        slopes = fit.regress("C(year)").table().iloc[1:]
    np.testing.assert_allclose(change["se"], slopes["se"], rtol=0.02)
    levels = fit.inequality("year", statistics="mean")["se"].to_numpy()
    assert (change["se"] < 0.95 * np.hypot(levels[0], levels[1:])).all()


def test_a_relative_line_moves_with_the_model_and_the_sample(fit):
    """Half lie below their median in every sample and at every draw, so that has no error."""
    options = {"statistics": "share_below", "draws": 100}
    relative = fit.inequality(relative_line=1, **options)
    fixed = fit.inequality(line=np.exp(fit.imputed["mean"].median()), **options)
    assert relative["estimate"].item() == pytest.approx(0.5)
    assert relative["se"].item() < 0.1 * fixed["se"].item()


def test_another_design_is_honoured_or_refused(fit):
    options = {"statistics": "gini", "draws": 20}
    table = fit.inequality(design=sj.Design(weights="fuel", strata="year"), **options)
    weighted = fit.inequality(weights="fuel", **options)
    np.testing.assert_allclose(table[["estimate", "se"]], weighted[["estimate", "se"]], rtol=0.005)
    assert (table.df, weighted.df) == (1797, None)
    with pytest.raises(sj.DataError, match='no effect on target="sample"'):
        fit.inequality(design=sj.Design(strata="year"), target="sample")


def test_a_group_in_one_cluster_gets_no_error(fit):
    with pytest.warns(sj.InferenceWarning) as said:
        table = fit.inequality("year", statistics="mean", cluster="year", draws=20)
    assert any("only one cluster" in str(each.message) for each in said)
    assert table["se"].isna().all()
