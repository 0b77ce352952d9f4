"""`impute(by=...)`: a model for each group, as one result."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import surveyjax as sj
from estimators.imputation.padding import Sizes, shared_sizes
from samplers import runner
from tests.studies.imputation import designs

MODEL = designs.MODEL | {"controls": "size + C(year)"}


def periods(seed=0):
    """One year and then three, with another Engel curve. Every area is sampled in both."""
    rng = np.random.default_rng(seed)
    frames = []
    for rows in (1600, 2000):
        frame = designs.survey(rng, rows)
        frame["year"], frame["area"] = 1980 + rng.integers(4, size=rows), frame.index % 40
        frame["period"] = np.where(frame["year"] > 1980, "late", "early")
        frame["food"] *= np.where(frame["period"] == "late", (frame["ndur"] / 8000) ** -0.25, 1)
        frame["food"] *= np.exp(rng.normal(0, 0.1, 40))[frame["area"]]
        frames.append(frame)
    frames[1].loc[frames[1].index[frames[1]["period"] == "late"][:20], "food"] = np.nan
    frames[1].loc[:4, "period"] = None
    return frames[0].drop(columns="income"), frames[1]


@pytest.fixture(scope="module")
def grouped():
    runner.run_chunk.clear_cache()
    designs = {"donor_design": sj.Design(cluster="area"), "recipient_cluster": "area"}
    fit = sj.impute(*periods(), **MODEL, by="period", **designs)
    return fit, runner.run_chunk._cache_size()


def test_groups_of_other_widths_and_patterns_share_one_compilation(grouped):
    fit, compilations = grouped
    early, late = (model.fitted for model in fit._fitted.models)
    assert len(early.bread) < len(late.bread)
    assert len(early.recipient.rows.observed) < len(late.recipient.rows.observed)
    assert compilations == 1
    assert fit.converged


def test_a_padded_group_has_the_posterior_of_its_own_fit(grouped):
    fit, _ = grouped
    donor, recipient = (frame[frame["period"] == "early"] for frame in periods())
    alone = sj.impute(donor, recipient, **designs.MODEL)
    names = "early:" + alone.params.index
    assert list(fit.params.index[: len(names)]) == list(names)
    assert (abs(fit.params[names].to_numpy() - alone.params) < 0.2 * alone.bse).all()
    np.testing.assert_allclose(fit.bse[names], alone.bse, rtol=0.15)
    np.testing.assert_allclose(fit.imputed.loc[recipient.index], alone.imputed, atol=0.01)
    slope = fit.table().loc["late:log(food):log(ndur)"]
    assert abs(slope["estimate"] - (designs.GAMMA - 0.25)) < 3 * slope["sd"]
    assert fit.dropped.to_dict() == {"recipient: empty 'period'": 5}
    assert fit.draws(2).isna().any(axis=1).sum() == 5


def test_errors_count_the_clusters_that_groups_share(grouped):
    """The reference leaves out one area at a time, and inverts each period's Engel curve."""
    fit, _ = grouped

    def estimates(donor, recipient):
        means = []
        for period in ("early", "late"):
            known, other = (f[f["period"] == period].dropna() for f in (donor, recipient))
            left, right = (
                pd.get_dummies(f[["size", "year"]], columns=["year"]).to_numpy(float)
                for f in (known, other)
            )
            design = np.column_stack([left, np.log(known["ndur"])])
            *shifts, slope = np.linalg.lstsq(design, np.log(known["food"]))[0]
            means.append(np.mean(np.log(other["food"]) - right @ shifts) / slope)
        return means[1] - means[0], 0.25 * means[0] + 0.75 * means[1]

    donor, recipient = periods()
    variance = 0
    for side in range(2):
        pairs = (
            [f[f["area"] != area] if k == side else f for k, f in enumerate((donor, recipient))]
            for area in range(40)
        )
        variance += 39 * np.var([estimates(*pair) for pair in pairs], axis=0)
    change, level = fit.regress("C(period)").bse.iloc[1], fit.regress("1").bse.item()
    np.testing.assert_allclose([change, level], variance**0.5, rtol=0.1)
    table = fit.inequality("period", against="early", statistics="mean", draws=100)
    assert table["se"].item() == pytest.approx(change, rel=0.05)


def test_groups_that_cut_across_the_models_are_measured_on_the_draws(grouped):
    fit, _ = grouped
    table = fit.inequality("year", statistics="gini", subpopulation="size > 0", draws=20)
    recipient = periods()[1].dropna(subset="period").query("size > 0")
    each = [
        sj.inequality(recipient.assign(y=np.exp(draw)), "y", by="year", statistics="gini")
        for _, draw in fit.draws(20).items()
    ]
    np.testing.assert_allclose(table["estimate"], np.mean([t["estimate"] for t in each], axis=0))
    scores = (fit.draws(1)["draw_1"] - fit.imputed["mean"]).groupby(periods()[1]["period"])
    early, late = (own.to_numpy()[:400] for _, own in scores)
    assert abs(np.corrcoef(early, late)[0, 1]) < 0.2


def test_it_has_what_an_imputation_has(grouped, tmp_path):
    fit, _ = grouped
    assert "First stage (late)" in str(fit.summary())
    assert list(fit.diagnostics.index) == list(fit.posterior.columns)
    assert list(fit.gap.index) == ["early:log(food)", "late:log(food)"]
    np.testing.assert_allclose(fit.donor_imputed["mean"], np.log(periods()[0]["ndur"]))
    assert list(fit.sensitivity(direct=0.0).index.get_level_values("period")) == ["early", "late"]
    assert len(fit.plot("priors").axes) == 10
    fit.write(tmp_path / "draws.csv", m=2)
    fit.save(tmp_path / "fit.nc")
    again = sj.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(again.draws(2), fit.draws(2))
    assert repr(again.inequality("period", draws=20)) == repr(fit.inequality("period", draws=20))


def test_the_inverted_proxy_is_each_groups_own_with_errors_that_are_tied(grouped):
    fit, _ = grouped
    (values, shifts), recipient = fit._inverted_proxy(), periods()[1]
    usable, means = ~np.isnan(values), []
    for period in ("early", "late"):
        rows = usable & (recipient["period"] == period)
        slope = np.polyfit(np.log(recipient["ndur"][rows]), values[rows], 1)[0]
        assert slope == pytest.approx(1, abs=0.15)
        means.append(shifts[rows].mean(axis=0))
    early, late = means / np.linalg.norm(means, axis=1, keepdims=True)
    assert early @ late > 0.3  # the areas' tastes move both periods' curves


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d, r: (d.query("year > 1980"), r), "donor: no usable row has period = early"),
        (lambda d, r: (d, r.query("year == 1980")), "recipient: no usable row has period = late"),
        (lambda d, r: (d, r[(r.year > 1980) | (r.index < 40)]), "usable rows have period = early"),
        (lambda d, r: (d.query("year != 1983"), r), r"period = late: recipient: C\(year\) is 1983"),
        (lambda d, r: (d.drop(columns="period"), r), "donor: there is no column 'period'"),
        (lambda d, r: ([d, d.query("year > 1980")], r), "period = early: donor 2 has no usable"),
    ],
)
def test_a_group_that_cannot_be_fitted_is_refused_by_name(change, message):
    with pytest.raises(sj.DataError, match=message):
        sj.impute(*change(*periods()), **MODEL, by="period")


def test_a_check_that_one_group_refuses_names_it(grouped):
    with pytest.raises(sj.DataError, match="period = early: 'size' is not among the regressors"):
        grouped[0].sensitivity("size")


@given(st.lists(st.tuples(*[st.tuples(st.integers(0, 99), st.integers(0, 99))] * 4), min_size=1))
def test_padding_never_shrinks_a_model_nor_swamps_a_small_one(each):
    own, shared = np.array(each), np.array(shared_sizes([Sizes(*sizes) for sizes in each]))
    assert (shared >= own).all()
    assert (shared[:, -1].sum(axis=1) <= 6 * own[:, -1].sum(axis=1) + 2).all()


@pytest.mark.slow
def test_groups_of_unequal_rows_share_the_program_of_a_model_that_works_row_by_row():
    donor, recipient = (frame[frame["year"] < 1983].dropna() for frame in periods())
    model = MODEL | {"demand": "quadratic", "sampler": "gimala"}
    runner.run_chunk.clear_cache()
    fit = sj.impute(donor, recipient, **model, by="period")
    assert runner.run_chunk._cache_size() == 1
    table = fit.inequality("period", draws=20)
    assert "checked against these figures" in " ".join(table.notes)
    alone = sj.impute(*(frame.query("period == 'early'") for frame in (donor, recipient)), **model)
    names = "early:" + alone.params.index
    assert (abs(fit.params[names].to_numpy() - alone.params) < 0.2 * alone.bse).all()
    own = alone.inequality(draws=20)["se"]
    np.testing.assert_allclose(table.loc["early", "se"], own, rtol=0.2)


def test_a_checkpoint_and_implicates_serve_every_group(tmp_path):
    (donor, recipient), brief = periods(), {"target_ess": 200, "target_r_hat": 1.05}
    first, resumed = (
        sj.impute(donor, recipient, **MODEL, by="period", checkpoint=tmp_path, **brief)
        for _ in range(2)
    )
    pd.testing.assert_series_equal(first.params, resumed.params)
    pooled = sj.impute(donor, [recipient, recipient], **MODEL, by="period", **brief)
    assert (abs(pooled.params - first.params) < 0.4 * first.bse).all()
