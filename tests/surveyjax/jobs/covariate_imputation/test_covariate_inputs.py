"""Raw covariates, refusals, files and the config."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import surveyjax as sj
from surveyjax.workflow.command.running import run_config
from tests.studies.known_variances import without_chains

MADE = sj.simulate_census(4000, areas=10, donor_rows=600)
DONOR, RECIPIENT = MADE.donor, MADE.recipient.iloc[::8]


@pytest.fixture
def impute():
    def impute(donor=DONOR, recipient=RECIPIENT, **options):
        model = {"outcome": "log(spending)", "covariates": "age + cars + C(floor)"}
        return sj.impute_from_covariates(donor, recipient, **model | options)

    with without_chains():
        yield impute


def words(fit):
    return " ".join(fit.summary().split())


@pytest.mark.parametrize("model", ["flexible", "nested_error"])
def test_empty_cells_and_new_levels_drop_no_rows(impute, model):
    donor = DONOR.assign(age=DONOR["age"].mask(DONOR.index % 20 == 0))
    recipient = RECIPIENT.astype({"floor": object, "age": float}).set_axis([7] * 500)
    recipient.iloc[:4, 2:] = recipient.iloc[[0] * 4, 2:].to_numpy()
    recipient.iloc[:4, -2] = ["earth", "tile", "marble", None]
    recipient.iloc[4, 2] = np.nan
    fit = impute(donor, recipient, model=model)
    assert fit.dropped.empty
    assert fit.imputed.notna().all(axis=None)
    (earth, tile, marble, empty), sd = fit.imputed["mean"][:4], fit.imputed["sd"].to_numpy()
    assert earth < marble < tile
    assert marble == pytest.approx(empty, abs=0.2)
    assert (sd[2] > 1.1 * sd[0]) == (model == "flexible")
    for part in ("donor: empty cells", "age (30)", "C(floor) (1)", "C(floor)[marble] (1)"):
        assert part in words(fit)


def test_the_plain_model_has_the_slopes_of_least_squares(impute):
    terms = "scale(age) + log(size) + C(floor) + cars:urban"
    fit = impute(covariates=terms, model="nested_error")

    def design(table):
        columns = [table["age"], np.log(table["size"]), table["cars"] * table["urban"]]
        return np.column_stack([*columns, pd.get_dummies(table["floor"])]).astype(float)

    slopes = np.linalg.lstsq(design(DONOR), np.log(DONOR["spending"]))[0]
    np.testing.assert_allclose(fit.imputed["mean"], design(RECIPIENT) @ slopes, atol=0.02)
    found = fit.coefficients["estimate"][["log(size)", "cars:urban"]]
    np.testing.assert_allclose(found, slopes[1:3], atol=0.01)


def test_a_transform_is_learnt_in_the_donor(impute):
    older = RECIPIENT[RECIPIENT["age"] > 35]
    plain, centred = (impute(recipient=older, covariates=own) for own in ("age", "center(age)"))
    pd.testing.assert_frame_equal(plain.imputed, centred.imputed, rtol=1e-6)


def test_labelled_codes_are_matched_by_label(impute, tmp_path):
    for name, table, order in [("a", DONOR, 1), ("b", RECIPIENT, -1)]:
        floor = table["floor"].cat.reorder_categories(table["floor"].cat.categories[::order])
        table.assign(floor=floor).to_stata(tmp_path / f"{name}.dta", write_index=False)
    found = impute(tmp_path / "a.dta", tmp_path / "b.dta")
    np.testing.assert_allclose(found.imputed, impute().imputed)


def test_the_shifts_are_weighted_and_name_the_largest(impute):
    recipient = RECIPIENT.assign(w=1 + 2 * RECIPIENT["cars"])
    fit = impute(recipient=recipient, recipient_weights="w")
    assert fit.shifts.index[0] == "cars"
    assert fit.shifts["recipient"]["cars"] == pytest.approx(
        np.average(recipient["cars"], weights=recipient["w"])
    )


def test_clusters_are_the_same_only_if_the_user_says_so(impute):
    clusters = {"donor_cluster": "village", "recipient_cluster": "village"}
    renamed = RECIPIENT.assign(village=RECIPIENT["village"] + 1000)
    apart, same = impute(**clusters).imputed, impute(**clusters, same_clusters=True).imputed
    pd.testing.assert_frame_equal(apart, impute(recipient=renamed, **clusters).imputed)
    is_shared = RECIPIENT["village"].isin(DONOR["village"])
    assert (same["sd"] < apart["sd"] - 1e-9).equals(is_shared)
    with pytest.raises(sj.DataError, match="no cluster is in both"):
        impute(recipient=renamed, **clusters, same_clusters=True)


@pytest.mark.parametrize(
    ("changes", "options", "kind", "message"),
    [
        ({"age": RECIPIENT["age"] * 12}, {}, sj.ComparabilityWarning, "far outside.*age"),
        ({"cars": 2}, {}, sj.ComparabilityWarning, "over 1 SD: cars"),
        ({"cars": RECIPIENT["cars"][::2]}, {}, sj.ComparabilityWarning, "share of empty cells"),
        ({"district": "x"}, {"area": "district"}, sj.ComparabilityWarning, "None of the recip"),
        ({"floor": 1}, {}, sj.DataError, r"C\(floor\) is 1 here, but 'cement'|but '(earth|tile)"),
        ({"cars": "many"}, {}, sj.DataError, "cars holds text here"),
        ({"cars": np.nan}, {}, sj.DataError, "cars is empty in every row"),
        ({"size": 0}, {"covariates": "I(1 / size)"}, sj.DataError, "infinite or undefined in 500"),
        ({}, {"covariates": "log(cars)"}, sj.DataError, 'nonpositive="drop"'),
        ({}, {"covariates": "spending"}, sj.DataError, "is an outcome"),
        ({}, {"covariates": None}, sj.DataError, "at least one term"),
        ({}, {"outcome": "spending + wealth"}, sj.DataError, "must be one term"),
        ({}, {"outcome": "C(village)"}, sj.DataError, "60 categories"),
        ({}, {"outcome": "schooling"}, sj.MisfitWarning, "only 4 values"),
        ({}, {"outcome": "log1p(abs(wealth))"}, sj.MisfitWarning, "amount in levels"),
        ({}, {"outcome_type": "binary"}, sj.DataError, "not 0 or 1"),
        ({}, {"outcome_type": {"wage": "amount"}}, sj.DataError, "'wage', which is no outcome"),
        ({}, {"outcome": "wealth", "known_mean": 1.0}, sj.DataError, "one continuous outcome"),
        ({}, {"known_mean_persons": "size"}, sj.DataError, "Pass that too"),
        ({}, {"same_clusters": True}, sj.DataError, "a cluster in both designs"),
        (
            {},
            {"census": True, "recipient_design": {"strata": "urban"}},
            sj.DataError,
            "leave strata",
        ),
    ],
)
def test_faults_are_named(impute, changes, options, kind, message):
    with pytest.raises(kind, match=message):
        impute(recipient=RECIPIENT.assign(**changes), **options)


def test_faults_in_an_analysis_are_named(impute):
    fit, binary = impute(census=True), impute(outcome="insured")
    with pytest.raises(sj.InferenceWarning, match="Give it in levels"):
        fit.inequality(statistics="share_below", line=7.8)
    for call, message in [
        (fit.areas, "has no areas"),
        (lambda: fit.inequality(cluster="village"), "no sampling error"),
        (lambda: fit.quantiles([0, 0.5]), "probabilities"),
        (lambda: fit.draws(outcome="wage"), "no outcome 'wage'"),
        (lambda: fit.plot("shifts", line=1), "areas only"),
        (binary.quantiles, "has no quantiles"),
        (lambda: binary.inequality(statistics="gini"), "only statistic"),
    ]:
        with pytest.raises(sj.DataError, match=message):
            call()


def test_a_handful_of_debts_get_an_equation_without_covariates(impute):
    donor = DONOR.assign(wealth=DONOR["wealth"].abs().mask(DONOR.index < 3, -50.0 - DONOR.index))
    with pytest.warns(sj.InferenceWarning, match="negative wealth has only 3 rows"):
        draws = impute(donor, outcome="wealth").draws(50).to_numpy()
    assert 0.002 < np.mean(draws < 0) < 0.03
    assert -60 < draws.min() < -45


def test_no_amount_is_drawn_far_beyond_the_donors(impute):
    draws = impute(outcome="wealth").draws(200).to_numpy()
    ends = 2 * DONOR["wealth"].agg(["min", "max"])
    np.testing.assert_allclose([draws.min(), draws.max()], ends)


def test_a_census_may_have_over_a_thousand_small_areas(impute):
    census = MADE.recipient.assign(district=np.arange(4000) % 1100)
    assert (
        impute(recipient=census, area="district", census=True).areas(line=2500)["se"].gt(0).sum()
        == 1100
    )


def test_several_outcomes_are_saved_written_and_drawn(impute, tmp_path):
    recipient = RECIPIENT.assign(district=RECIPIENT["district"].mask(RECIPIENT.index == 8))
    fit = impute(
        [DONOR, DONOR], recipient[::5], outcome=["wealth", "tenure"], area="district", census=True
    )
    fit.save(tmp_path / "fit.nc")
    loaded = sj.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.draws(2), fit.draws(2))
    pd.testing.assert_frame_equal(*(own.areas(outcome="wealth", line=100) for own in (loaded, fit)))
    assert "imputed(wealth tenure)" in fit.write(tmp_path / "fit.dta", m=2)
    second = sj.read(tmp_path / "fit.dta").query("mi_m == 2")
    assert second["tenure"].tolist() == fit.draws(2)["tenure:draw_2"].tolist()
    assert len(fit.plot().axes) == 3
    assert len(fit.plot("distribution", outcome="tenure[own]").axes) == 1
    pyplot.close("all")


def test_a_donor_with_implicates_is_pooled(impute):
    copies = [DONOR.assign(imp=k + 1, spending=DONOR["spending"] * (1 + k / 2)) for k in (0, 1)]
    options = {"outcome": ["log(spending)", "insured"], "area": "district", "census": True}
    fit = impute(pd.concat(copies), RECIPIENT[::5], donor_design={"implicate": "imp"}, **options)
    one, asked = fit.fits[0], {"outcome": "log(spending)", "line": 2500}
    assert fit.areas(**asked)["se"].mean() > one.areas(**asked)["se"].mean()
    assert "insured" in fit.summary()
    assert [own.get_text() for own in fit.plot().axes[0].get_yticklabels()] == options["outcome"]
    pyplot.close("all")
    assert (fit.imputed["log(spending):sd"] > 1.1 * one.imputed["log(spending):sd"]).all()
    np.testing.assert_array_equal(fit.draws(3)["insured:draw_3"], one.draws(2)["insured:draw_2"])


@pytest.mark.slow
def test_the_config_runs_and_finds_the_districts(tmp_path):
    config = Path(__file__).parents[4] / "configs" / "impute_from_covariates.toml"
    assert run_config(config, tmp_path, False)
    made, areas = (
        sj.simulate_census(20_000, areas=30),
        pd.read_csv(tmp_path / "poverty" / "areas.csv"),
    )
    people = made.recipient.assign(poor=(made.truth < np.log(2500)) * made.recipient["size"])
    totals = people.groupby("district")[["poor", "size"]].sum()
    truth = (totals["poor"] / totals["size"]).to_numpy()
    assert np.mean((areas["lower"] < truth) & (truth < areas["upper"])) >= 0.8
    assert (areas["estimate"] - truth).std() < (areas["direct"] - truth).std()


@pytest.mark.slow
def test_the_chains_of_several_equations_are_judged_together():
    roles = {"outcome": "tenure", "covariates": "age + urban"}
    fit = sj.impute_from_covariates(DONOR, DONOR, **roles)
    assert fit.converged
    assert len({name.partition(":")[0] for name in fit.params.index}) == 2
    shares = DONOR["tenure"].value_counts(normalize=True).sort_index()
    np.testing.assert_allclose(fit.imputed.mean(), shares, atol=0.015)
