"""Inputs that would give a wrong figure without a word, and their harmless neighbours."""

import numpy as np
import pandas as pd
import pytest

import surveyjax as sj
from surveyjax.jobs.covariate_imputation import backtest, question
from surveyjax.jobs.covariate_imputation.inequality import PredictedOutcome, population_of
from surveyjax.log import Silent
from tests.studies.known_variances import without_chains

MADE = sj.simulate_census(6000, areas=12, donor_rows=800)
DONOR, RECIPIENT = MADE.donor, MADE.recipient.iloc[::5]


@pytest.fixture(scope="module", autouse=True)
def exact_posterior():
    with without_chains():
        yield


def impute(donor=DONOR, recipient=RECIPIENT, **options):
    model = {"outcome": "log(spending)", "covariates": "age + cars + C(floor)", "area": "district"}
    return sj.impute_from_covariates(donor, recipient, **model | options)


def named(table, write):
    return table.assign(district=table["district"].map(write))


@pytest.mark.parametrize(
    ("in_donor", "in_recipient", "message"),
    [
        ("{:02}".format, str, "'1' for '01'"),
        (int, "{:.1f}".format, "'1.0' for 1"),
        (lambda k: "León" if k == 3 else f"x{k}", lambda k: "LEON" if k == 3 else f"x{k}", "LEON"),
        (int, lambda k: 103 if k == 3 else k, "donor has the areas 3, and only the recipient.*103"),
    ],
)
def test_areas_that_are_written_otherwise_are_doubted(in_donor, in_recipient, message):
    with pytest.raises(sj.ComparabilityWarning, match=message):
        impute(named(DONOR, in_donor), named(RECIPIENT, in_recipient), census=True)


def test_areas_match_whatever_their_type():
    expected = impute().imputed
    for kind in (float, "Int64", "category"):
        found = impute(recipient=RECIPIENT.astype({"district": kind})).imputed
        pd.testing.assert_frame_equal(found, expected)


def test_two_samples_may_each_lack_some_small_areas():
    fit = impute(recipient=RECIPIENT[RECIPIENT["district"] != 3])
    with pytest.raises(sj.ComparabilityWarning, match="is in areas that the recipient lacks"):
        fit.areas(line=2500, benchmark="direct")


def test_cluster_ids_that_start_again_in_each_area_are_doubted():
    donor = DONOR.assign(village=DONOR.groupby("district")["village"].rank(method="dense"))
    donor["village"] += 10 * (donor["district"] % 5)
    with pytest.raises(sj.InferenceWarning, match=r"cluster=\['district', 'village'\]"):
        impute(donor, donor_cluster="village")
    found = impute(donor, donor_design=sj.Design(cluster=["district", "village"]))
    pd.testing.assert_frame_equal(found.imputed, impute(donor_cluster="village").imputed)


@pytest.mark.parametrize(
    ("level", "rows", "message"),
    [("Ti le", 1, "'Ti le' for 'tile'"), ("marble", 54, r"\[marble\] \(54\).*4.50%")],
)
def test_a_level_that_the_donor_should_have_had_is_doubted(level, rows, message):
    floor = np.where(np.arange(len(RECIPIENT)) < rows, level, "earth")
    floor[100::2] = "cement"
    with pytest.raises(sj.ComparabilityWarning, match=message):
        impute(recipient=RECIPIENT.assign(floor=floor))


@pytest.mark.parametrize(("term", "end"), [("C(floor)", ""), ("C(floor):age", ":age")])
def test_a_new_level_goes_by_its_own_name_and_gets_the_average(term, end):
    floor = RECIPIENT["floor"].astype(str).mask(np.arange(len(RECIPIENT)) < 3, "marble")
    fit = impute(recipient=RECIPIENT.assign(floor=floor), covariates=term, area=None)
    words = " ".join(fit.summary().split())
    assert f"the donor's average for that term: C(floor)[marble]{end} (3)." in words
    assert "extrapolated" not in words
    np.testing.assert_allclose(fit.imputed["mean"][:3], np.log(DONOR["spending"]).mean(), atol=0.06)


def test_a_gap_in_empty_cells_is_the_terms_and_no_levels():
    with pytest.raises(sj.ComparabilityWarning, match=r"in C\(floor\) \(\+50%\)"):
        impute(recipient=RECIPIENT.assign(floor=RECIPIENT["floor"][::2]))


def test_a_transform_learns_from_all_rows_and_not_from_the_distinct_values():
    terms = "scale(cars)", "cars"
    scaled, plain = (impute(covariates=own).coefficients["estimate"].iloc[0] for own in terms)
    assert scaled == pytest.approx(plain * DONOR["cars"].std(), rel=1e-3)


@pytest.mark.parametrize(
    ("asked", "column"),
    [
        ({"by": "urban"}, "urban"),
        ({"by": "village", "target": "sample"}, "village"),
        ({"persons": "size"}, "size"),
        ({"counted": "I(size - 1)"}, "size"),
        ({"subpopulation": "age > 40 & rooms > 2"}, "rooms"),
    ],
)
def test_a_column_that_the_model_never_saw_is_doubted(asked, column):
    with pytest.raises(sj.AttenuationWarning, match=f"did not use {column}, so"):
        impute().inequality(statistics="share_below", line=2500, **asked)


def test_a_column_that_the_areas_or_a_covariate_determine_is_not():
    recipient = RECIPIENT.assign(north=RECIPIENT["district"] < 5, old=RECIPIENT["age"] > 60)
    fit = impute(recipient=recipient, census=True)
    assert len(fit.inequality(["north", "old"], statistics="mean")) == 4


def test_logs_and_levels_are_not_mixed_up():
    tiny = DONOR.assign(spending=DONOR["spending"].mask(DONOR.index == 0, 5))
    with pytest.warns(sj.MisfitWarning), pytest.warns(sj.InferenceWarning, match="it in levels"):
        impute(tiny).areas(line=7.8)
    with pytest.raises(sj.ComparabilityWarning, match="these means are in logs"):
        impute().areas("mean", benchmark=4000)
    logs = DONOR.assign(y=np.log(DONOR["spending"]))
    with pytest.raises(sj.ComparabilityWarning, match="column holds logs"):
        impute(logs, outcome="y", known_mean=4000)
    with pytest.raises(sj.InferenceWarning, match="pass logged=True"):
        impute(logs, outcome="y").areas(line=2500)


def test_top_codes_and_rounds_out_of_order_are_doubted():
    with pytest.raises(sj.MisfitWarning, match="its largest value"):
        impute(DONOR.assign(spending=DONOR["spending"].clip(upper=6000)))
    with pytest.raises(sj.ComparabilityWarning, match="so 2018 is the donor"):
        impute({"2020": DONOR, "2018": DONOR})


def test_the_check_in_the_donor_counts_only_the_households_own_errors():
    fit = impute(area=None, covariates="cars", model="nested_error")
    asked = question.Question.of(
        fit._rounds, None, Silent(), statistics=["mean", "sd"], target="sample"
    )
    outcome = PredictedOutcome(fit._fitted.in_donor, asked.target, True, is_fitted=True)
    population = population_of(fit._fitted.donor.reopen(Silent()), asked.options)
    x, y = DONOR["cars"], np.log(DONOR["spending"])
    noise = np.std(y - np.polyval(np.polyfit(x, y, 1), x))
    of_sd = noise * np.sqrt(y.var() - noise**2 / 2) / y.std()
    expected = np.array([noise, of_sd]) / len(y) ** 0.5
    np.testing.assert_allclose(outcome.table(population, asked.options)["se"], expected, rtol=0.12)


def test_an_index_counts_its_miss_in_the_donor(monkeypatch):
    """The errors are skewed to the left, so a normal model overstates the Gini."""
    spending = 3000 * np.random.default_rng(0).exponential(size=len(DONOR)) ** 0.5
    donor = DONOR.assign(spending=spending)
    fit = impute(donor, donor, area=None, covariates="cars", model="nested_error", census=True)
    asked = {"statistics": ["gini", "mean"]}
    with pytest.warns(sj.MisfitWarning, match="misses gini"):
        table = fit.inequality(**asked)
    monkeypatch.setattr(backtest, "INDICES", ())
    with pytest.warns(sj.MisfitWarning):
        narrow = fit.inequality(**asked)
    truth = np.abs(spending[:, None] - spending).mean() / (2 * spending.mean())
    miss = table["estimate"]["gini"] - truth
    assert truth < narrow["lower"]["gini"]
    assert table["se"]["gini"] == pytest.approx(np.hypot(narrow["se"]["gini"], miss), rel=0.1)
    assert table["se"]["mean"] == narrow["se"]["mean"]


def test_a_table_has_the_sizes_of_both_surveys():
    table = sj.table([impute().regress("cars")])
    assert "Observations 1,200 Donor observations 800" in " ".join(str(table).split())


def test_the_chains_figures_make_no_table(tmp_path):
    fit, pooled = impute(), impute([DONOR, DONOR], donor_design={"implicate": True})
    for call in (sj.table, lambda own: sj.compare([own]), lambda own: own.write(tmp_path / "a.md")):
        for each in (fit, pooled):
            with pytest.raises(sj.DataError, match=r"fit\.inequality.*fit\.regress"):
                call(each)
    assert "C(floor)[tile]" in str(sj.table(fit.coefficients))
