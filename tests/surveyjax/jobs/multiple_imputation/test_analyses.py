import dataclasses
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import surveyjax as sj
from tests.references import probit_and_imputation
from tests.references.probit_and_imputation import DESIGNS, sample

ANSWERS = pd.read_csv(
    Path(probit_and_imputation.__file__).with_name("imputed_analyses_answers.csv")
)
HOLES = np.arange(4, 480, 5)
ANALYSES = {
    "mean": lambda mi: mi.describe("amount").table(),
    "total": lambda mi: mi.describe("amount", statistic="total").table(),
    "by": lambda mi: mi.describe("amount", by="z").by_group(),
    "difference": lambda mi: mi.inequality("amount", statistics="mean", by="z", against=0),
    "poor": lambda mi: mi.inequality("amount", statistics="share_below", line=1.1),
    "linear": lambda mi: mi.regress("amount ~ z + spend").table(),
    "logit": lambda mi: mi.regress("y ~ x + z", family="logit").table(),
    "probit": lambda mi: mi.regress("z ~ amount", family="probit").table(),
}


def completed(j):
    """As in `imputed_analyses.R`."""
    data = sample()
    data.loc[HOLES, ["x", "y"]] = data.loc[HOLES - j, ["x", "y"]].to_numpy()
    return data.assign(amount=np.exp(data.x / 2).where(data.y == 1))


TABLES = [completed(j) for j in range(1, 5)]


@pytest.fixture(scope="module")
def mi():
    return sj.read_imputations(TABLES, design=DESIGNS["strata"])


@pytest.mark.parametrize("design", DESIGNS)
def test_analyses_are_those_of_mitools_where_the_subpopulation_is_imputed(design):
    mi = sj.read_imputations(TABLES, design=DESIGNS[design])
    for name, analysis in ANALYSES.items():
        found, peer = analysis(mi), ANSWERS.query("design == @design and analysis == @name")
        for figure in ("estimate", "se", "df")[: 3 if name in ("mean", "total", "by") else 2]:
            np.testing.assert_allclose(found[figure], peer[figure], rtol=1e-6, err_msg=name)
    mean = ANSWERS.query("design == @design and analysis == 'mean'").iloc[0]
    assert mi.params["amount"] == pytest.approx(mean["estimate"])
    assert mi.bse["amount"] == pytest.approx(mean["se"], rel=0.02 if design == "fay" else 1e-6)


@pytest.mark.parametrize("family", [None, "linear", "logit"])
def test_rows_in_which_a_cell_does_not_apply_are_counted(mi, family):
    fit = mi.regress("z ~ amount", family=family) if family else mi.describe("amount")
    empty = [table["amount"].isna().sum() for table in TABLES]
    assert fit.dropped.to_dict() == {"data: empty 'amount'": max(empty)}
    assert fit.nobs == 480 - max(empty)
    assert f"between {480 - max(empty)} and {480 - min(empty)} rows" in str(fit)
    assert "implicate" not in str(fit).lower()


def test_inequality_takes_every_option_of_the_job(mi):
    options = {
        "statistics": ["gini", "p50", "bottom40", "poverty_gap"],
        "by": "z",
        "relative_line": [0.8, 0.9],
        "line_by": "z",
        "persons": "psus",
        "counted": "psu",
        "subpopulation": "stratum > 1",
        "alpha": 0.1,
        "design": DESIGNS["fay"],
    }
    found = mi.inequality("log(amount)", **options)
    pd.testing.assert_frame_equal(found, sj.inequality(TABLES, "log(amount)", **options))
    assert "Pooled over 4 imputations" in found.notes[0]


def test_what_is_derived_repeats_the_imputations_failure(mi, tmp_path):
    report = dataclasses.replace(mi._report, failure="NOT CONVERGED: x", warnings=("Odd.",))
    failed = dataclasses.replace(mi, _report=report)
    failed.describe("x + y").save(tmp_path / "means.nc")
    means = sj.load(tmp_path / "means.nc")
    for fit in (means, means.contrast("x - y"), failed.regress("y ~ x", family="logit")):
        assert not fit.converged
        assert str(fit).count("Odd.") == 1
    assert "Warning: NOT CONVERGED: x" in failed.inequality("amount").notes


def test_options_are_honoured_or_refused(mi):
    plain = mi.describe("x", design=False)
    assert plain.params["x"] == pytest.approx(np.mean([table.x.mean() for table in TABLES]))
    with pytest.raises(sj.DataError, match='logit are "robust"'):
        mi.regress("y ~ x", family="logit", design=False, errors="classical")
    with pytest.raises(sj.DataError, match="family must be one of"):
        mi.regress("y ~ x", family="poisson")
    with pytest.raises(sj.DataError, match="made elsewhere"):
        mi.tipping_point("x", [0, 1])


@pytest.mark.slow
def test_under_a_skip_whose_condition_is_imputed_regress_knows_what_the_models_did():
    data = completed(1)[["x", "z", "y", "spend", "psu", "amount"]]
    data.loc[HOLES, ["y", "amount"]] = np.nan
    rules = {"applies_if": {"amount": "y == 1"}, "predictors": {"amount": ["x", "x:z", "z"]}}
    mi = sj.multiple_impute(data, m=4, by="psu", transforms={"amount": "log"}, **rules)
    sizes = [(table["y"] == 1).sum() for table in mi.datasets]
    fit = mi.regress("log(amount) ~ z * x + C(psu) * x")
    assert fit.nobs == min(sizes) < max(sizes)
    assert "know nothing" not in str(fit)
    assert mi.describe("amount").params.item() == pytest.approx(mi.params["amount"])
    with pytest.warns(sj.AttenuationWarning, match="predictors of amount lack spend"):
        mi.regress("log(amount) ~ spend")
    pyplot.close(mi.plot())
