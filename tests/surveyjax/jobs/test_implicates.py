"""Every job over implicates: against mitools, and against Rubin's rules on the single fits."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import surveyjax as sj

REFERENCES = Path(__file__).parents[2] / "references" / "implicates"
STACKED = {"weights": "w", "id": "household", "implicate": "imp"}
PLAIN = sj.Design(**STACKED)
DESIGNS = {
    "strata": sj.Design(**STACKED, strata="stratum", cluster="psu"),
    "fay": sj.Design(**STACKED, replicates="rep*", method="fay", fay=0.5),
}
ANALYSES = {
    "mean": lambda data, **more: sj.describe(data, "income + wealth + age", **more),
    "total": lambda data, **more: sj.describe(data, "income + wealth", statistic="total", **more),
    "linear": lambda data, **more: sj.regress("wealth ~ income + region", data, **more),
    "logit": lambda data, **more: sj.regress("owns ~ income", data, family="logit", **more),
}
MODEL = {"outcome": "log(ndur)", "proxies": "log(food)", "regressors": "log(income)"}
BRIEF = {"chains": 2, "warmup": 100, "max_draws": 100}

pytestmark = [
    pytest.mark.usefixtures("brief_chains"),
    pytest.mark.filterwarnings("ignore:.*(only \\d+ clusters|NOT CONVERGED|fewer than \\d+)"),
]


def survey():
    return pd.read_csv(REFERENCES / "survey.csv")


def apart(stacked):
    return [table.drop(columns="imp") for _, table in stacked.groupby("imp")]


def implicates(table, column, m=2):
    rng = np.random.default_rng(1)
    empty = rng.random(len(table)) < 0.4
    shocks = np.exp(empty * rng.normal(0, 0.3, (m, len(table))))
    return [table.assign(**{column: table[column] * shock}) for shock in shocks]


def stack(tables):
    return pd.concat([t.assign(imp=k) for k, t in enumerate(tables, 1)], ignore_index=True)


def assert_rubin(pooled, each, spread="se"):
    estimates = np.array([table["estimate"] for table in each])
    variances = np.mean([table[spread] ** 2 for table in each], axis=0)
    variances += (1 + 1 / len(each)) * estimates.var(axis=0, ddof=1)
    assert estimates.std(axis=0).max() > 0
    assert_allclose(pooled["estimate"], estimates.mean(axis=0), atol=1e-12)
    assert_allclose(pooled["se" if "se" in pooled else spread], np.sqrt(variances), atol=1e-12)


@pytest.mark.parametrize("analysis", ANALYSES)
@pytest.mark.parametrize("design", DESIGNS)
def test_the_pooled_fit_is_that_of_mitools(design, analysis):
    known = pd.read_csv(REFERENCES / "pooled.csv")
    known = known[(known["design"] == design) & (known["analysis"] == analysis)]
    fit = ANALYSES[analysis](survey(), design=DESIGNS[design])
    columns = ["estimate", "se", "lower", "df", "fmi"]
    assert_allclose(fit.table()[columns], known[columns], rtol=1e-6)
    assert_allclose(fit.cov_params().iloc[0], known["with_first"], rtol=1e-6)
    assert (fit.nobs, fit.m, len(fit.fits)) == (72, 5, 5)


def test_inequality_is_pooled_as_mitools_pools_a_mean():
    known = pd.read_csv(REFERENCES / "pooled.csv").iloc[0]
    table = sj.inequality(survey(), "income", design=DESIGNS["strata"], line=20)
    columns = ["estimate", "se", "lower", "fmi"]
    assert_allclose(table.loc["mean", columns].astype(float), known[columns].astype(float), 1e-6)
    within = replace(DESIGNS["strata"], id=None, implicate=None)
    assert_rubin(
        table, [sj.inequality(t, "income", design=within, line=20) for t in apart(survey())]
    )
    assert table.loc["share_below", "lower"] >= 0
    assert "5 implicates" in table.notes[0]


@settings(max_examples=3)
@given(st.integers(0, 2**32 - 1))
def test_neither_the_rows_order_nor_the_layout_matters(seed):
    shuffled = survey().sample(frac=1, random_state=seed)
    fits = [
        ANALYSES["mean"](survey(), design=PLAIN),
        ANALYSES["mean"](shuffled, design=PLAIN),
        ANALYSES["mean"](apart(shuffled), design=replace(PLAIN, implicate=True)),
        ANALYSES["mean"](apart(shuffled), weights="w"),
        ANALYSES["mean"](shuffled, design={"implicate": "imp"}, weights="w"),
    ]
    for fit in fits[1:]:
        assert_allclose(fit.table(), fits[0].table(), rtol=1e-9)


def test_wald_tests_are_those_of_the_pooled_fits():
    fit = ANALYSES["linear"](survey(), design=DESIGNS["strata"])
    assert_allclose(fit.wald_test("region"), sj.pool(fit.fits).wald_test("region"))
    assert_allclose(fit.wald_test("income")["p"], fit.pvalues["income"])


def test_groups_their_contrasts_and_equations_are_pooled():
    fit = sj.describe(survey(), "income", by="region", design=DESIGNS["strata"])
    assert_allclose(fit.by_group()[["estimate", "se", "df"]], fit.table()[["estimate", "se", "df"]])
    gap = fit.contrast({"gap": "income[east] - income[west]"})
    sides = np.array([1, 0, -1])
    assert_allclose(gap.bse**2, sides @ fit.cov_params() @ sides)
    assert_allclose(fit.wald_test("income[east] = income[west]")["p"], gap.pvalues)
    assert len(fit.plot().axes) == 1


def edited(rows, **values):
    table = survey()
    for name, value in values.items():
        table[name] = table[name].mask(table.index.isin(rows), value)
    return table


@pytest.mark.parametrize(
    ("data", "design", "message"),
    [
        (lambda: survey().drop(index=100), PLAIN, "72 in 1, 71 in 2"),
        (lambda: edited([100], household=999), PLAIN, "implicate 2 lacks, such as 29"),
        (lambda: edited([100], household=1), PLAIN, "repeats in 1 rows of implicate 2"),
        (lambda: edited([100], household=np.nan), PLAIN, "id 'household' is empty.*row 100"),
        (lambda: edited([100], imp=np.nan), PLAIN, "implicate 'imp' is empty.*row 100"),
        (lambda: survey().head(72), PLAIN, "a single implicate"),
        (lambda: apart(survey())[:1], None, "a single implicate"),
        (lambda: survey().eval("imp = imp - 1"), PLAIN, "implicate 0.*number them from 1"),
        (lambda: [*apart(survey()), survey().head(72)], None, "1 lacks the column 'imp'"),
        (lambda: apart(survey()), PLAIN, "is a list, but implicate='imp'"),
        (survey, {"implicate": True}, "but it is one table"),
        (survey, {"implicate": "imps"}, "Did you mean 'imp'"),
        (survey, {"id": "household"}, "none are declared"),
        (lambda: edited([100, 101], region="south"), PLAIN, r"1 lacks the term region\[T.south\]"),
        (lambda: edited([100], w=-1), PLAIN, "In implicate 2: .*negative.*row 100"),
    ],
)
def test_what_cannot_be_pooled_is_refused_with_the_cause(data, design, message):
    with pytest.raises(sj.DataError, match=message):
        ANALYSES["linear"](data(), design=design)


@pytest.mark.parametrize("empty", [np.nan, -9])
def test_the_unimputed_data_are_left_out_and_counted(empty):
    original = edited(range(20), income=empty).head(72).assign(imp=0)
    fit = ANALYSES["mean"](pd.concat([original, survey()]), design=PLAIN, missing={"income": -9})
    assert_allclose(fit.table(), ANALYSES["mean"](survey(), design=PLAIN).table())
    assert fit.dropped.to_dict() == {"data: implicate 0, the unimputed data": 72}
    assert fit.contrast("income - age").dropped.equals(fit.dropped)


def test_totals_say_what_the_weights_add_up_to():
    assert "adds up to 9,129 in one" in ANALYSES["total"](survey(), design=PLAIN).summary()
    with pytest.warns(sj.InferenceWarning, match="multiply it by 5"):
        ANALYSES["total"](survey().eval("YY1 = household"), design=PLAIN)


def test_losses_and_warnings_are_those_of_one_implicate():
    data = edited(range(0, 360, 72), wealth=np.nan)
    with pytest.warns(sj.InferenceWarning, match="only 4 clusters") as caught:
        fit = sj.regress("wealth ~ income", data, design=replace(PLAIN, cluster="stratum"))
    assert len(caught) == fit.summary().count("only 4 clusters") == 1
    assert caught[0].filename == __file__
    assert (fit.nobs, fit.dropped.sum()) == (71, 1)


def test_multiple_impute_gives_the_way_out():
    with pytest.raises(sj.DataError, match="Complete each implicate once"):
        sj.multiple_impute(apart(survey()))


@pytest.fixture(scope="module")
def surveys():
    made = sj.simulate_surveys(donor_rows=200, recipient_rows=150)
    recipient = made.recipient[["food", "income", "size"]].reset_index(names="household")
    return made.donor[["ndur", "food"]], recipient


def test_two_surveys_are_paired_in_order(surveys):
    donors, recipients = implicates(surveys[0], "ndur"), implicates(surveys[1], "income")
    fit = sj.two_sample(donors, stack(recipients), **MODEL, recipient_design={"implicate": "imp"})
    each = [sj.two_sample(*pair, **MODEL) for pair in zip(donors, recipients, strict=True)]
    assert_rubin(fit.table(), [one.table() for one in each])
    assert_rubin(fit.moments(), [one.moments() for one in each])
    assert (fit.method, fit.regressors) == ("rrp", ("log(income)",))
    assert "rrp" in str(sj.table(fit))
    assert not hasattr(fit, "fieller")
    with pytest.raises(sj.DataError, match="donor has 2 and recipient has 4"):
        sj.two_sample(donors, recipients * 2, **MODEL)


def test_a_wide_file_gives_later_analyses_each_implicates_own_rows(surveys, tmp_path):
    stacked = stack(implicates(surveys[1], "income")).sample(frac=1, random_state=0)
    stacked["rich"] = stacked["income"] > stacked["income"].median()
    padding = pd.DataFrame(0, stacked.index, [f"x{k}" for k in range(100)])
    stacked.join(padding).to_parquet(tmp_path / "wide.parquet", index=False)
    fits = [
        sj.two_sample(surveys[0], data, **MODEL, recipient_design={"implicate": "imp"})
        for data in (tmp_path / "wide.parquet", stacked)
    ]
    assert "rich" not in fits[0].fits[0]._recipient.table
    assert_allclose(*(fit.moments(by="rich") for fit in fits))


@pytest.fixture(scope="module")
def imputation(surveys, tmp_path_factory, brief_chains):
    recipient = stack(implicates(surveys[1], "income")).sample(frac=1, random_state=0)
    recipient.loc[recipient["household"] == 3, "income"] = np.nan
    options = {
        "recipient_design": sj.Design(id="household", implicate="imp"),
        "checkpoint": tmp_path_factory.mktemp("implicates") / "chains",
    }
    arguments = {"donor": surveys[0], "recipient": recipient, **MODEL, **BRIEF, **options}
    return sj.impute(**arguments), arguments


def test_what_is_derived_from_an_imputation_is_pooled(imputation):
    fit, arguments = imputation
    slopes = fit.regress("log(income)", design=arguments["recipient_design"])
    assert_rubin(slopes.table(), [one.regress("log(income)").table() for one in fit.fits])
    assert_rubin(fit.inequality(draws=20), [one.inequality(draws=20) for one in fit.fits])
    assert fit.diagnostics.index.unique("implicate").tolist() == [1, 2]
    with pytest.raises(sj.DataError, match=r"result.fits\[0\].to_arviz"):
        fit.to_arviz()
    with pytest.raises(sj.DataError, match="those of the fit"):
        fit.regress("log(income)", design={"implicate": "size"})
    with pytest.raises(sj.DataError, match="a whole job"):
        fit.fits[0].regress("log(income)", design={"id": "household"})


def test_imputed_values_line_up_with_the_rows_given(imputation, tmp_path):
    fit, recipient = imputation[0], imputation[1]["recipient"]
    fit.save(tmp_path / "fit.nc")
    loaded = sj.load(tmp_path / "fit.nc")
    assert loaded.summary() == fit.summary()
    for table, own in ((fit.imputed, fit.fits[1].imputed), (loaded.draws(2), fit.fits[1].draws(2))):
        assert table.index.equals(recipient.index)
        assert_allclose(table[recipient["imp"] == 2], own)
        assert table.iloc[:, 0].isna().equals(recipient["household"] == 3)


def test_an_export_has_one_imputation_for_each_implicate(imputation, tmp_path):
    fit, recipient = imputation[0], imputation[1]["recipient"]
    code = fit.write(tmp_path / "mi.dta", columns=["household", "income", "food"])
    written = sj.read(tmp_path / "mi.dta").set_index(["mi_m", "household"]).sort_index()
    given = (
        recipient.assign(draw=fit.draws(1)["draw_1"]).set_index(["imp", "household"]).sort_index()
    )
    assert_allclose(written.loc[1:, ["income", "log_ndur"]], given[["income", "draw"]])
    is_answered = given.loc[1, "income"] == given.loc[2, "income"]
    assert written.loc[0, "income"].notna().tolist() == is_answered.tolist()
    assert "income log_ndur)" in code
    assert "food" not in code
    assert written.groupby("household")["mi_id"].nunique().max() == 1


def test_a_checkpoint_resumes_all_implicates_and_knows_its_design(imputation):
    fit, arguments = imputation
    before = {path: path.stat().st_mtime_ns for path in arguments["checkpoint"].glob("*.npz")}
    again = sj.impute(**arguments | {"recipient_design": {"implicate": "imp", "id": "household"}})
    assert again.params.equals(fit.params)
    assert before
    assert before == {path: path.stat().st_mtime_ns for path in before}
    with pytest.raises(sj.DataError, match="was made with recipient_design"):
        sj.impute(**arguments | {"recipient_design": {"implicate": "imp", "cluster": "household"}})


def test_a_donors_implicates_share_the_recipient_but_not_a_seed(surveys):
    donor, recipient = surveys[0], surveys[1].drop(index=3)
    fit = sj.impute([donor, donor], recipient, **MODEL, **BRIEF, donor_design={"implicate": True})
    assert (fit.fits[0].params != fit.fits[1].params).all()
    each = [one.imputed.rename(columns={"mean": "estimate"}) for one in fit.fits]
    assert_rubin(fit.imputed.rename(columns={"mean": "estimate"}), each, "sd")
    assert_allclose(fit.draws(5)[["draw_2", "draw_4"]], fit.fits[1].draws(2))


def test_insurance_follows_the_implicates_of_its_consumption():
    made = sj.simulate_panel_surveys(donor_rows=300, households=150, years=4)
    recipients = implicates(made.recipient, "income")
    design = sj.Design(id=["id", "year"], implicate="imp")
    fit = sj.two_sample(made.donor, stack(recipients), **MODEL, recipient_design=design)
    panel = {"income": "log(income)", "id": "id", "time": "year", "method": "differences"}
    pooled = sj.insurance(consumption=fit, **panel)
    each = [sj.insurance(consumption=one, **panel) for one in fit.fits]
    assert_rubin(pooled.table(), [one.table() for one in each])
    assert_rubin(pooled.variances, [one.variances for one in each])
    with pytest.raises(sj.DataError, match="Leave data out"):
        sj.insurance(stack(recipients), consumption=fit, **panel)


def test_a_probits_effects_and_predictions_are_pooled():
    fit = sj.probit("owns ~ income", apart(survey())[:2], **BRIEF)
    effects = [one.marginal_effects().table() for one in fit.fits]
    assert_rubin(fit.marginal_effects().table(), effects, "sd")
    new = pd.DataFrame({"income": [0.0, 400.0]})
    assert_allclose(fit.predict(new)["mean"], sum(one.predict(new)["mean"] for one in fit.fits) / 2)
    assert fit.predict(new)["upper"].max() <= 1
    assert len(fit.predict()) == 144


def test_scales_and_their_tables_are_pooled():
    made = sj.simulate_budget_survey(households=3000)
    tables = implicates(made.data[made.data["type"].isin(["couple", "single"])], "income")
    roles = {"income": "income", "household_type": "type", "reference": "couple"}
    fit = sj.equivalence_scales(tables, goods=made.goods, **roles, method="ml", errors="robust")
    assert_rubin(fit.intervals(), [one.intervals() for one in fit.fits], "sd")
    assert_rubin(fit.inequality(draws=20), [one.inequality(draws=20) for one in fit.fits])
    assert_allclose(fit.scales.stack(), fit.intervals()["estimate"])
    assert {"scales", "equivalised_income"} <= fit._exports().keys()
    assert "p" not in fit.table()
    assert_allclose(fit.equivalise().loc[2], fit.fits[1].equivalise())


def test_a_job_of_every_column_does_not_take_the_id_for_a_moment():
    data = survey()[["household", "imp", "w", "income"]]
    fit = sj.minimum_distance(data, model=lambda p: [p["a"]], start={"a": 30.0}, design=PLAIN)
    assert_allclose(fit.params, np.average(data["income"], weights=data["w"]), rtol=1e-6)
