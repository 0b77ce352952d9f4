"""`inequality` checks its statistics in the donor, and `validate` takes its options."""

import re
from dataclasses import replace

import numpy as np
import pytest

import surveyjax as sj
from surveyjax.jobs.imputation.donor_check import remedies
from surveyjax.jobs.imputation.extensions.proxy_errors import StudentErrors
from tests.studies.imputation import designs, tails

CHECKED = "checked against these figures as measured in the donor"


def respent(frame, change):
    """With log spending moved, and food with it."""
    return frame.assign(
        ndur=frame["ndur"] * np.exp(change), food=frame["food"] * np.exp(designs.GAMMA * change)
    )


def figures(warning, statistic):
    found = re.search(rf"{statistic} is (\S+) for a measured (\S+)", str(warning.message))
    return float(found[1]), float(found[2])


def test_a_heavy_upper_tail_is_found_with_its_size(surveys):
    donor, recipient, model = surveys
    donor = respent(donor, np.random.default_rng(0).exponential(0.6, len(donor)) ** 1.5 / 2)
    fit = sj.impute(donor, recipient, **model)
    with pytest.warns(sj.MisfitWarning, match='shape="flexible"') as caught:
        table = fit.inequality(statistics=["mean", "top10"], draws=20)
    imputed, measured = figures(caught[0], "top10")
    own = sj.inequality(donor, "ndur", statistics="top10")["estimate"].item()
    assert imputed < measured == pytest.approx(own, abs=1e-4)
    assert "mean is" not in str(caught[0].message)
    assert "The model misses" in repr(table)


@pytest.fixture(scope="module")
def widening():
    """The donor's spending is more spread in the second period."""
    donor, recipient, model = designs.two_surveys(0)
    for frame in (donor, recipient):
        frame["late"], frame["odd"] = frame.index // 2 % 2, frame.index % 2
    change = donor["late"] * np.random.default_rng(0).normal(0, 0.5, len(donor))
    donor["ndur"] *= np.exp(change)
    return sj.impute(donor, recipient, **model), donor


def test_a_difference_that_the_model_shrinks_is_found_in_its_own_groups_only(widening):
    fit, donor = widening
    with pytest.warns(sj.MisfitWarning, match="Pass by='late' to impute") as caught:
        fit.inequality("late", against=0, statistics="gini", draws=20)
    imputed, measured = figures(caught[0], "gini in 1 less 0")
    own = sj.inequality(donor, "ndur", by="late", against=0, statistics="gini")["estimate"].item()
    assert 2 * imputed < measured == pytest.approx(own, abs=1e-4)
    assert CHECKED in fit.inequality("odd", against=0, statistics="gini", draws=20).notes[-3]


def test_what_the_donor_lacks_is_left_out_and_said(fit):
    table = fit.inequality("year", persons="I(1 + (income > 1))", line="I(6e3 * income)", draws=20)
    assert f"{CHECKED}, which cannot follow persons, by, line." in " ".join(table.notes)


def test_groups_that_the_donor_cannot_check_are_named(surveys):
    donor, recipient, model = surveys
    donor["area"] = np.where(donor.index < 40, "isle", np.where(donor.index % 2, "east", "west"))
    recipient["area"] = np.resize(["isle", "east", "west"], len(recipient))
    table = sj.impute(donor, recipient, **model).inequality("area", statistics="gini", draws=20)
    assert f"{CHECKED}. It has too few households to check isle." in " ".join(table.notes)


def test_a_remedy_is_one_that_impute_accepts_and_keeps_the_fits_own_groups(fit):
    spec = fit._origin.spec
    spec = replace(
        spec,
        extensions=(StudentErrors("student"),),
        variables=replace(spec.variables, by=["period"]),
    )
    tails, groups = remedies(spec, ["region"])
    assert 'shape="flexible" to impute in place of proxy_errors,' in tails
    assert "by=['period', 'region']" in groups
    assert remedies(spec, ["period"]) == (tails, tails)


def test_groups_that_the_regressors_make_are_not_held_against_the_model():
    rng = np.random.default_rng(0)
    donor, recipient = (designs.survey(rng, rows) for rows in (1200, 1800))
    donor, recipient = (frame.assign(rich=frame["income"] > 1) for frame in (donor, recipient))
    table = sj.impute(donor, recipient, **designs.MODEL).inequality("rich", draws=20)
    assert "cannot follow by" in " ".join(table.notes)


def test_declared_error_in_the_outcome_is_no_miss(surveys):
    donor, recipient, model = surveys
    donor["ndur"] *= np.exp(np.random.default_rng(0).normal(0, 0.25, len(donor)))
    table = sj.impute(donor, recipient, **model, outcome_error=0.25).inequality(draws=20)
    assert CHECKED in " ".join(table.notes)


def test_validate_measures_the_truth_as_inequality_does(widening):
    fit, donor = widening
    options = {
        "by": "late",
        "statistics": ["gini", "share_below"],
        "line": 6000,
        "persons": "I(1 + odd)",
    }
    table = fit.validate(2, **options)
    expected = sj.inequality(donor, "ndur", **options)["estimate"]
    np.testing.assert_allclose(table["truth"][expected.index], expected)
    errors = table["surveyjax"].xs("error in gini", level="statistic")
    assert errors[0] > 0.02 > -0.02 > errors[1]
    change = fit.validate(2, against=0, **options)["surveyjax"]
    assert change[1, "error in gini"] == pytest.approx(errors[1] - errors[0])
    with pytest.raises(sj.DataError, match=r"no column 'absent'.*A fit keeps"):
        fit.validate(by="absent")


@pytest.mark.slow
def test_on_the_cex_both_faults_are_found_and_periods_mend_the_trend(shared_data):
    study = tails.cex(shared_data / "cex-1980-1992/households.csv")
    models = {"pooled": {}, "by period": {"by": "period"}}
    found = sum(study.one_split(seed, models) for seed in range(3)) / 3
    assert (found.loc["pooled", ["warns of tails", "warns of change"]] > 0.5).all()
    assert found.loc["by period", "warns of change"] == 0
    truth, pooled, by_period = found["change"]
    assert abs(by_period - truth) < abs(pooled - truth) / 2
