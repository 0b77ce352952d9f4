import numpy as np
import pandas as pd
import pytest

import surveyjax as sj
from tests.surveyjax.results.test_paper_tables import fit

STATES = [f"C(state)[T.{number}]" for number in range(11)]


def fit_of(names, **options):
    return fit(names, np.arange(len(names)), np.ones(len(names)), **options)


def test_estimates_come_first_and_then_warnings_and_facts():
    text = fit_of(["slope"], doubts=["Few clusters."]).summary()
    assert text.index("slope") < text.index("Few clusters") < text.index("Rows dropped")


def test_many_dummies_are_folded_unless_asked_for():
    result = fit_of(["Intercept", "x", "C(sex)[T.2]", *STATES])
    text = result.summary()
    assert "C(state)" not in text
    assert "C(sex)" in text
    assert "11 coefficients of controls" in text
    assert all(name in result.summary(controls=True) for name in STATES)
    seen, folded = text._repr_html_().split("<details>")
    assert "C(state)" not in seen
    assert all(name in folded for name in STATES)
    with pytest.raises(sj.DataError, match="controls must be"):
        result.summary(controls="all")


def test_dummies_stay_if_they_are_all_there_is():
    assert STATES[-1] in fit_of(["Intercept", *STATES]).summary()


def test_a_job_that_knows_its_controls_never_folds_a_regressor():
    surveys = sj.simulate_surveys(donor_rows=500, recipient_rows=500)
    recipient = surveys.recipient.assign(band=pd.qcut(surveys.recipient["income"], 12, False))
    model = {"outcome": "log(ndur)", "proxies": "log(food)", "regressors": "C(band)"}
    result = sj.two_sample(surveys.donor, recipient, **model, controls="size")
    assert "\nsize " in result.summary()
    assert "\nsize " not in result.summary(controls=False)
    assert "C(band)[T.11]" in result.summary(controls=False)
