"""Estimates and errors, against simulation from the posterior and against a known truth."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import surveyjax as sj
from samplers import devices, routes
from surveyjax.jobs.covariate_imputation import inequality, predictor
from tests.lowering import assert_gpu_ready, spy_on
from tests.studies.known_variances import without_chains

MADE = sj.simulate_census(4000, areas=10, donor_rows=600)
MODEL = {"covariates": MADE.controls, "area": "district", "donor_cluster": "village"}
POVERTY = ["share_below", "poverty_gap", "poverty_severity"]
UNUSED = pytest.mark.filterwarnings("ignore::surveyjax.AttenuationWarning")


@pytest.fixture(scope="module", autouse=True)
def exact_posterior():
    with without_chains():
        yield


def impute(outcome="log(spending)", donor=MADE.donor, recipient=MADE.recipient, **options):
    options = MODEL | {"recipient_cluster": "village"} | options
    return sj.impute_from_covariates(donor, recipient, outcome=outcome, **options)


def by_group(terms, groups, weights=1.0):
    """Weighted means of (row, draw), by (group, draw)."""
    members = pd.get_dummies(groups).to_numpy(float).T * np.asarray(weights)
    return members @ terms / members.sum(axis=1, keepdims=True)


def assert_as_simulated(table, simulated, within=0.15):
    sd = simulated.std(axis=1)
    np.testing.assert_array_less(abs(table["estimate"] - simulated.mean(axis=1)), 0.17 * sd)
    np.testing.assert_allclose(table["se"], sd, rtol=within)


@pytest.mark.parametrize(
    ("outcome", "options"),
    [
        ("log(spending)", {}),
        ("log(spending)", {"same_clusters": True}),
        pytest.param("log(spending)", {"recipient_cluster": None, "area": None}, marks=UNUSED),
        ("wealth", {}),
    ],
)
def test_a_census_has_the_figures_of_its_draws(outcome, options):
    census = MADE.recipient.assign(
        line=2000 + 800 * MADE.recipient["urban"], kids=lambda t: t["size"] // 2
    )
    fit = impute(outcome, recipient=census, census=True, **options)
    levels = fit.draws(800).to_numpy()
    levels = (
        levels if outcome == "wealth" else np.exp(levels).clip(0, 2 * MADE.donor["spending"].max())
    )
    asked = {"line": "line", "persons": "size", "counted": "kids", "levels": True}
    table = fit.inequality("district", statistics=["mean", *POVERTY], **asked)
    shortfall = (1 - levels / census[["line"]].to_numpy()).clip(0)
    terms = {"mean": levels, "share_below": shortfall > 0, "poverty_gap": shortfall}
    terms["poverty_severity"] = shortfall**2
    for name, own in terms.items():
        simulated = by_group(own, census["district"], census["size" if name == "mean" else "kids"])
        assert_as_simulated(
            table.xs(name, level=1), simulated, 0.25 if outcome == "wealth" else 0.12
        )


def test_a_difference_counts_what_its_groups_share():
    census = MADE.recipient.assign(old=MADE.recipient["age"] > 50)
    fit = impute(recipient=census, census=True)
    table = fit.inequality("old", against=False, statistics="share_below", line=2500)
    rates = by_group(np.exp(fit.draws(800).to_numpy()) < 2500, census["old"])
    assert_as_simulated(table, rates[1:] - rates[:1], 0.1)


@pytest.mark.parametrize("target", ["population", "sample"])
def test_simulation_and_expectation_agree(target, monkeypatch):
    fit = impute(recipient=MADE.recipient.iloc[::4])
    asked = {"by": "urban", "statistics": ["mean", "share_below"], "line": 2500, "target": target}
    expected = fit.inequality(**asked)
    monkeypatch.setattr(inequality, "is_average", lambda *given: False)
    found = fit.inequality(**asked)
    np.testing.assert_array_less(abs(found["estimate"] - expected["estimate"]), 0.2 * found["se"])
    np.testing.assert_allclose(found["se"], expected["se"], rtol=0.12)


def test_statistics_keep_their_places_among_others():
    fit = impute(recipient=MADE.recipient.iloc[::10])
    mixed = fit.inequality(statistics=["gini", "share_below", "p50", "mean"], line=2500)
    alone = [
        fit.inequality(statistics=["gini", "p50"]),
        fit.inequality(statistics=["share_below", "mean"], line=2500),
    ]
    pd.testing.assert_frame_equal(pd.DataFrame(mixed), pd.concat(alone).loc[mixed.index], rtol=1e-3)


def test_households_have_the_moments_and_quantiles_of_their_draws():
    fit = impute(recipient=MADE.recipient.iloc[::20])
    draws = fit.draws(4000)
    np.testing.assert_allclose(fit.imputed["mean"], draws.mean(axis=1), atol=0.03)
    np.testing.assert_allclose(fit.imputed["sd"], draws.std(axis=1), rtol=0.07)
    for level, quantile in fit.quantiles([0.02, 0.5, 0.9]).items():
        below = draws.lt(quantile, axis=0).mean(axis=1)
        assert below.mean() == pytest.approx(level, abs=0.003)
        assert abs(below - level).max() < 0.035
    pd.testing.assert_frame_equal(fit.draws(2), draws.iloc[:, :2])


def nested_errors(rng, effects, clusters, size):
    """Households of the nested-error model, whose effects have 0.3 of the error's SD."""
    cluster = np.arange(clusters * size) // size
    x = rng.normal(size=clusters)[cluster] * 0.6 + rng.normal(size=len(cluster)) * 0.8
    area, error = cluster % len(effects), 0.3 * rng.normal(size=clusters)[cluster]
    y = x + effects[area] + error + rng.normal(size=len(x))
    return pd.DataFrame({"x": x, "y": y, "area": area, "cluster": cluster})


def test_intervals_cover_a_census_and_a_population():
    scores = {"realised": [], "population": [], "slope": []}
    roles = {"outcome": "y", "covariates": "x", "area": "area", "model": "nested_error"}
    roles |= {"donor_cluster": "cluster", "recipient_cluster": "cluster"}
    for seed in range(25):
        rng = np.random.default_rng(seed)
        effects = 0.3 * rng.normal(size=12)
        donor, recipient = (
            nested_errors(rng, effects[:10], 60, 8),
            nested_errors(rng, effects, 360, 5),
        )
        fit = sj.impute_from_covariates(donor, recipient, **roles, seed=seed)
        realised = (recipient["y"] < -0.5).groupby(recipient["area"]).mean()
        rates = {"realised": realised, "population": stats.norm.cdf((-0.5 - effects) / 2.09**0.5)}
        for (name, truth), target in zip(rates.items(), ["sample", "population"], strict=True):
            table = fit.areas(line=-0.5, target=target)
            scores[name].extend((table["estimate"] - truth) / table["se"])
        slope = fit.regress("x").table().loc["x"]
        scores["slope"].append((slope["estimate"] - 1) / slope["se"])
    assert 0.6 < np.std(scores.pop("slope")) < 1.4
    for own in scores.values():
        assert 0.87 < np.std(own) < 1.13
        assert abs(np.mean(own)) < 0.25


def test_areas_stand_beside_the_direct_estimates_and_meet_a_benchmark():
    fit, poor = impute(census=True), MADE.donor.assign(poor=1 * (MADE.donor["spending"] < 2500))
    table = fit.areas(line=2500)
    direct = poor.groupby("district")["poor"].agg(["mean", "size"])
    np.testing.assert_allclose(table[["direct", "donor_rows"]][:9], direct)
    first = poor[poor["district"] == 1]
    totals = (first["poor"] - first["poor"].mean()).groupby(first["village"]).sum() / len(first)
    assert table["direct_se"][1] == pytest.approx((totals @ totals * 60 / 59) ** 0.5)
    assert np.isnan(table["direct"][10])
    least = MADE.donor.groupby("district")["spending"].min()
    destitute = fit.areas(line=least.median())[:9]
    assert destitute["direct_se"].isna().tolist() == (least >= least.median()).tolist()
    assert table["se"][10] > table["se"][:9].max()
    for benchmark, goal in [(0.2, 0.2), ("direct", poor["poor"].mean())]:
        moved = fit.areas(line=2500, benchmark=benchmark)
        assert np.average(moved["estimate"], weights=moved["rows"]) == pytest.approx(goal)
    with pytest.raises(sj.DataError, match="do not average"):
        fit.areas("gini", benchmark=0.4)


def test_a_poverty_gap_above_one_is_no_share():
    asked, fit = {"statistic": "poverty_gap", "line": 500}, impute("wealth", census=True)
    free, moved = fit.areas(**asked), fit.areas(**asked, benchmark=0.9)
    assert free["estimate"].min() > 1
    figures = ["estimate", "se"]
    np.testing.assert_allclose(moved[figures], free[figures] * 0.9 / free["estimate"].mean())
    pooled = impute(
        "wealth",
        [MADE.donor] * 2,
        census=True,
        donor_cluster=None,
        donor_design={"implicate": True},
    )
    assert pooled.areas(**asked).eval("upper > estimate > 1").all()


def test_pooled_areas_keep_their_degrees_of_freedom_and_pool_the_direct_errors():
    donors = [MADE.donor.assign(spending=MADE.donor["spending"] * own) for own in (1, 1.1)]
    design = {"implicate": True, "strata": "urban", "cluster": "village", "df": 4}
    fit = impute(donor=donors, census=True, donor_cluster=None, donor_design=design)
    table, (first, second) = fit.areas(), (own.areas() for own in fit.fits)
    between = (first["direct"] - second["direct"]) ** 2 / 2
    np.testing.assert_allclose(table["direct_se"] ** 2, first["direct_se"] ** 2 + 1.5 * between)
    same = fit.inequality("district", statistics="mean")
    np.testing.assert_allclose(table[["lower", "upper"]], same[["lower", "upper"]])


def test_several_outcomes_keep_their_shares_and_dependence():
    donor = sj.simulate_census(12_000, areas=4, donor_rows=2000).donor
    outcomes = ["tenure", "log(spending)", "wealth", "insured"]
    fit = impute(
        outcomes,
        donor,
        donor[::2],
        covariates="age + urban",
        model="nested_error",
        donor_cluster=None,
    )
    draws = pd.concat(
        [fit.draws(4).filter(like=f"draw_{k}").set_axis(outcomes, axis=1) for k in range(1, 5)]
    )
    truth = donor.assign(**{"log(spending)": np.log(donor["spending"])})[outcomes]

    def figures(table):
        ranks = table[outcomes[1:]].corr("spearman").to_numpy()[np.triu_indices(3, 1)]
        marks = [table["tenure"] == "own", table["tenure"] == "rent", table["wealth"] == 0]
        return [*ranks, *np.mean([*marks, table["wealth"] < 0, table["insured"]], axis=1)]

    assert min(figures(truth)[:3]) > 0.2
    np.testing.assert_allclose(figures(draws), figures(truth), atol=0.06)
    assert fit.imputed.filter(like="tenure:").sum(axis=1).to_numpy() == pytest.approx(1)
    share = fit.inequality(outcome="tenure[own]")["estimate"].item()
    assert share == pytest.approx(fit.imputed["tenure:own"].mean())
    with pytest.raises(sj.DataError, match=r"outcome= one of .*tenure\[own\]"):
        fit.inequality()


def rounds(*growth):
    return {
        str(2016 + 2 * place): MADE.donor.assign(spending=MADE.donor["spending"] * np.exp(own))
        for place, own in enumerate(np.cumsum([0, *growth]))
    }


def test_misses_across_years_widen_the_intervals():
    donors = rounds(0.3, -0.1)
    fit, alone = impute(donor=donors), impute(donor=donors["2020"])
    misses = fit.backtest()
    np.testing.assert_allclose(misses["miss"], [-0.3, 0.1], atol=0.005)
    assert misses.index[0] == ("2016 to 2018", "mean")
    found, narrow = (each.inequality(statistics="mean").iloc[0] for each in (fit, alone))
    drift = np.mean(misses["miss"] ** 2 - misses["se"] ** 2)
    assert found["estimate"] == narrow["estimate"]
    assert found["se"] ** 2 == pytest.approx(narrow["se"] ** 2 + drift)
    assert 3.8 < (found["upper"] - found["estimate"]) / found["se"] < stats.t.ppf(0.975, 2)
    wide, usual = (own.areas(line=2500, target="sample") for own in (fit, alone))
    assert (wide["se"] > usual["se"]).all()
    assert "2018 to 2020" in fit.summary()
    assert "give several" in " ".join(alone.summary().split())
    with pytest.raises(sj.DataError, match="needs several rounds"):
        alone.backtest()


def test_a_known_mean_is_met_in_every_draw_and_backtest():
    fit = impute(donor=rounds(0.3), known_mean=4200, known_mean_persons="size", census=True)
    asked = {"statistics": "mean", "levels": True, "persons": "size"}
    assert fit.inequality(**asked)["estimate"].item() == pytest.approx(4200)
    assert fit.backtest(**asked)["miss"].item() == pytest.approx(0, abs=1e-6)
    free = impute(census=True).inequality(**asked)
    assert fit.inequality(**asked)["se"].item() < 0.7 * free["se"].item()
    with pytest.raises(sj.ComparabilityWarning, match="known_mean is in levels"):
        impute(known_mean=8.2)


def test_replicate_weights_give_the_level_their_design_effect():
    donor = nested_errors(np.random.default_rng(0), np.zeros(1), 40, 50).assign(w=1.0)
    donor = donor.assign(**{f"r{k}": (donor["cluster"] != k) * 40 / 39 for k in range(40)})
    design = sj.Design("w", replicates="r[0-9]*", method="jk1")
    roles = {"outcome": "y", "covariates": "x", "census": True, "model": "nested_error"}
    fit = sj.impute_from_covariates(
        donor,
        donor[["x"]].sample(40_000, replace=True, random_state=0),
        **roles,
        donor_design=design,
    )
    expected = sj.regress("y ~ center(x)", donor, design=design).bse["Intercept"]
    assert fit.inequality(statistics="mean")["se"].item() == pytest.approx(expected, rel=0.12)


def test_validation_is_of_held_out_clusters_beside_least_squares():
    donor = MADE.donor.assign(y=np.log(MADE.donor["spending"]))
    fit = impute(covariates="rooms + cars", model="nested_error")
    table = fit.validate(60, line=2500)  # each village is a fold
    x, misses = np.column_stack([np.ones(600), donor[["rooms", "cars"]]]), []
    for village in donor["village"].unique():
        out = (donor["village"] == village).to_numpy()
        misses.extend(donor["y"][out] - x[out] @ np.linalg.lstsq(x[~out], donor["y"][~out])[0])
    assert table["least squares"]["rmse"] == pytest.approx(np.mean(np.square(misses)) ** 0.5)
    assert table["truth"]["share_below"] == pytest.approx(np.mean(donor["spending"] < 2500))
    ours = table["surveyjax"]
    assert abs(ours["coverage"] - 0.9) < 0.04
    assert abs(ours["error in share_below"]) < 0.03
    assert ours["quantile_loss"] == pytest.approx(0.295 * ours["rmse"], rel=0.05)  # as if normal


def test_a_regression_is_that_on_the_means_and_warns_of_other_variables():
    recipient = MADE.recipient.assign(wage=MADE.truth)
    fit = impute(recipient=recipient, census=True)
    x = np.column_stack([np.ones(4000), recipient["cars"]])
    slopes, found = np.linalg.lstsq(x, fit.draws(400))[0], fit.regress("cars")
    np.testing.assert_allclose(found.params, slopes.mean(axis=1), atol=0.004)
    np.testing.assert_allclose(found.bse, slopes.std(axis=1, ddof=1))
    with pytest.raises(sj.AttenuationWarning, match=r"did not use wage.*sj\.impute"):
        fit.regress("cars + wage")
    with pytest.raises(sj.DataError, match="cannot be a regressor"):
        fit.regress("wage ~ log(spending)")


def test_interactions_find_a_slope_that_differs_for_the_rich():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.integers(5, size=(4000, 3)) - 2, columns=list("abc"))
    mean = table["a"] + table["b"] + 0.2 * (table["a"] + table["b"]) * table["c"]
    donor = table.assign(y=mean + rng.normal(size=4000))
    roles = {"outcome": "y", "covariates": "a + b + c", "census": True}
    fit = sj.impute_from_covariates(donor, table, **roles)
    assert (fit.imputed["mean"] - mean).std() < 0.08
    simulated = by_group(fit.draws(800).to_numpy() < -1, table["c"])
    assert_as_simulated(fit.inequality("c", statistics="share_below", line=-1), simulated, 0.1)


def test_a_statistic_that_is_missed_in_the_donor_is_doubted():
    donor = MADE.donor.assign(spending=np.random.default_rng(0).exponential(1000, 600))
    fit = impute("spending", donor, model="nested_error", census=True)
    with pytest.raises(sj.MisfitWarning, match=r"misses share_below \(0.1\d+ for 0.0"):
        fit.inequality(statistics=["mean", "share_below"], line=20)


@UNUSED
def test_small_shares_have_the_intervals_of_their_draws():
    census = MADE.recipient.assign(street=np.arange(4000) // 10)
    fit = impute(recipient=census, census=True)
    table = fit.inequality("street", statistics="share_below", line=1500)
    rates = by_group(np.exp(fit.draws(400).to_numpy()) < 1500, census["street"])
    is_inside = (table[["lower"]].to_numpy() <= rates) & (rates <= table[["upper"]].to_numpy())
    assert 0.95 < is_inside.mean() < 0.99  # tenths cannot be covered exactly


@UNUSED
def test_a_gpu_route_gives_the_same_in_blocks(monkeypatch):
    def table():
        donor, census = pd.concat([MADE.donor] * 2, ignore_index=True), MADE.recipient.iloc[::7]
        fit = impute("log(spending)", donor, census, covariates="age + C(floor)", census=True)
        return fit.inequality("urban", statistics=["share_below", "sd"], line=2500, draws=20)

    expected, programs = (
        table(),
        [predictor._over_draws, predictor._expected_terms, predictor._at_draws],
    )
    monkeypatch.setattr(routes, "memory_budget", lambda: 2**16)
    jitted = [program.compiled for program in programs]
    calls = [spy_on(monkeypatch, program, "compiled") for program in programs]
    with devices.as_on_gpu():
        pd.testing.assert_frame_equal(table(), expected, rtol=1e-9)
    for program, own in zip(jitted, calls, strict=True):
        assert len(own) > 1
        assert_gpu_ready(program, *own[0])
