import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import surveyjax as sj
from estimators.choice.multinomial_sandwich import (
    FreeCoordinates,
    Place,
    effective_weights,
    onto_sandwich,
)
from estimators.choice.multinomial_scores import ChoicePoint
from estimators.choice.probit import fit_probit
from estimators.choice.utilities import Utilities
from jaxmodels.choice.ghk import margin_maps
from jaxmodels.choice.multinomial import Multinomial
from jaxmodels.choice.probit import NormalPrior
from samplers.devices import as_on_gpu
from surveyjax.data.survey import Survey
from surveyjax.jobs.choice import multinomial_api, multinomial_design
from surveyjax.jobs.choice.multinomial_design import SimulatedLikelihood
from surveyjax.log import Log, Silent
from tests.lowering import assert_gpu_ready, spy_on
from tests.references import probit_and_imputation as reference
from tests.studies.choice import exact_posterior
from tests.studies.choice.designs import MODEL, MODES, TRUTH, choice_based, travellers

ROWS = 600  # in every weighted fit, so that they share a compiled sweep
ROUGH = {"warmup": 600, "thin": 2, "target_ess": 150, "target_r_hat": 1.05}
LONG = {"choice": "took", "attributes": "cost", "id": "person", "alternative": "way"}
STRATA = sj.Design("w", strata="stratum", cluster="psu")


def as_long(wide):
    parts = [
        wide.assign(way=mode, cost=wide[f"{mode}_cost"], took=wide["mode"] == mode)
        for mode in MODES
    ]
    return pd.concat(parts).rename_axis("person").reset_index()


def flat_model(features, placement, chosen, weights):
    count, size, _ = placement.shape
    prior = NormalPrior(np.zeros((count, count)), np.zeros(count))
    return Multinomial(features, placement, None, chosen, prior, size + 1.0, np.eye(size), weights)


@pytest.fixture(scope="module")
def sample():
    return choice_based(ROWS, np.random.default_rng(0), per_cluster=10)


@pytest.fixture(scope="module")
def fit_and_sweep(sample):
    with pytest.MonkeyPatch.context() as patch:
        calls = spy_on(patch, multinomial_api, "draws_under_design")
        return sj.multinomial_probit(sample, **MODEL, design=STRATA, **ROUGH), calls[0]


@pytest.fixture
def fit(fit_and_sweep):
    return fit_and_sweep[0]


def test_a_choice_based_sample_recovers_the_population(sample, fit):
    assert (abs(fit.params - TRUTH) < 3 * fit.bse).all()
    assert fit.bse["car:Intercept"] < 0.15  # unweighted, it would be off by 0.7
    shares = sample.groupby("mode")["w"].sum() / sample["w"].sum()
    predicted = np.average(fit.predict(draws=64), axis=0, weights=sample["w"])
    np.testing.assert_allclose(predicted, shares, atol=0.02)


def test_the_centre_is_the_weighted_posteriors_by_quadrature(monkeypatch):
    """A cell's weights multiply its count, as repeated rows would."""
    by_cell = np.array([[2, 6, 1], [4, 2, 8], [2, 1, 4], [6, 2, 2]])
    weights = np.repeat(by_cell.ravel(), exact_posterior.COUNTS.ravel())
    table = pd.concat([exact_posterior.purchases().assign(w=weights)] * 4)
    monkeypatch.setattr(exact_posterior, "purchases", lambda: table)
    fit = exact_posterior.fit(weights="w", **ROUGH | {"target_ess": 1000})
    counts = 4 * exact_posterior.COUNTS * by_cell * weights.sum() / (weights @ weights)
    monkeypatch.setattr(exact_posterior, "COUNTS", counts)
    assert (abs(fit.params - exact_posterior.exact_means(48)) < 0.15 * fit.bse).all()


def test_rows_repeated_within_clusters_do_not_shrink_errors():
    rng = np.random.default_rng(1)
    once = travellers(ROWS // 2, rng).assign(w=rng.integers(1, 3, ROWS // 2))
    twice = pd.concat([once] * 2)
    options = MODEL | ROUGH | {"weights": "w", "prior_df": 6}  # firmer, for shorter chains
    naive = sj.multinomial_probit(twice, **options)
    clustered = sj.multinomial_probit(twice, **options, cluster="psu")
    np.testing.assert_allclose(clustered.bse[:-1] / naive.bse[:-1], 2**0.5, rtol=0.08)
    assert (abs(clustered.params - naive.params) < 0.3 * naive.bse).all()


def test_long_data_with_dropped_choosers_give_the_fit_of_wide_data(sample, tmp_path):
    extra = sample.head(3).assign(w=[0, np.nan, 1], bus_cost=[0, 0, np.nan], psu=-1)
    wide = pd.concat([extra, sample], ignore_index=True)
    from_wide = sj.multinomial_probit(wide, **MODEL, design=STRATA, **ROUGH)
    sj.multinomial_probit(as_long(wide), **LONG, design=STRATA, **ROUGH).save(tmp_path / "fit.nc")
    from_long = sj.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(from_long.table(), from_wide.table())
    assert (from_wide.dropped.sum(), from_long.dropped.sum()) == (3, 9)
    assert "stratified by 'stratum'" in from_long.summary()
    assert from_long.predict(draws=64).isna().all(axis=1).sum() == 3
    new = as_long(sample.head(2)).drop(columns=STRATA.names)
    assert from_long.predict(new, draws=64).notna().all(axis=None)


def test_a_subpopulation_is_the_others_at_weight_zero(sample):
    wide = pd.concat([sample.head(30).assign(psu=-1), sample], ignore_index=True)
    zeroed = wide.assign(w=wide["w"] * (wide["psu"] >= 0))
    expected = sj.multinomial_probit(zeroed, **MODEL, design=STRATA, **ROUGH)
    options = {"design": STRATA, "subpopulation": "psu >= 0"}
    found = sj.multinomial_probit(as_long(wide), **LONG, **options, **ROUGH)
    pd.testing.assert_frame_equal(found.table(), expected.table())


@pytest.mark.parametrize("is_long", [False, True])
def test_predictions_keep_the_terms_that_a_subpopulation_learnt(sample, is_long, tmp_path):
    wide = pd.concat([sample, sample.head(60).assign(psu=-1)], ignore_index=True)
    wide["age"] = np.where(wide["psu"] < 0, 500, wide.index % 40)
    lay_out, model = (as_long, LONG) if is_long else (pd.DataFrame, MODEL)
    options = model | {"characteristics": "center(age)", "warmup": 20, "thin": 1}
    options |= {"target_ess": 1, "target_r_hat": 9}
    alone = sj.multinomial_probit(lay_out(wide.head(ROWS)), **options)
    fit = sj.multinomial_probit(lay_out(wide), **options, subpopulation="psu >= 0")
    fit.save(tmp_path / "fit.nc")
    expected = alone.predict(lay_out(wide), draws=16)
    for each in (fit, sj.load(tmp_path / "fit.nc")):
        pd.testing.assert_frame_equal(each.predict(lay_out(wide), draws=16), expected)
    expected.iloc[ROWS:] = np.nan
    pd.testing.assert_frame_equal(fit.predict(draws=16), expected)


def test_half_samples_give_the_errors_of_their_strata(sample, fit):
    from scipy.linalg import hadamard

    signs = hadamard(32)[1:][sample["stratum"]] * (2 * (sample[["psu"]].to_numpy() % 2) - 1)
    replicates = pd.DataFrame(sample[["w"]].to_numpy() * (1 + signs), sample.index)
    long = as_long(sample.join(replicates.add_prefix("brr")))
    design = sj.Design("w", replicates="brr*", method="brr")
    replicated = sj.multinomial_probit(long, **LONG, design=design, **ROUGH)
    np.testing.assert_allclose(replicated.bse, fit.bse, rtol=1e-6)


@pytest.mark.parametrize("value", [9.0, np.nan])
def test_a_choosers_design_must_not_vary(sample, value):
    long = as_long(sample)
    long.loc[ROWS + 1, "w"] = value
    with pytest.raises(
        sj.DataError, match=f"'w' differs between the rows of person {long.person[1]}"
    ):
        sj.multinomial_probit(long, **LONG, weights="w")


@pytest.mark.filterwarnings("ignore::surveyjax.InferenceWarning")
def test_too_few_clusters_are_refused(sample):
    with pytest.raises(sj.DataError, match="3 clusters are too few for the errors of 5"):
        sj.multinomial_probit(sample, **MODEL, cluster="mode")


@pytest.mark.parametrize("name", ["strata", "fpc"])
def test_with_two_alternatives_the_sandwich_is_the_probits(name):
    data, peer = reference.sample(), reference.answers(name, "probit")
    design = Survey.open(data, None, log=Silent(), design=reference.DESIGNS[name]).full_design()
    features = np.array([np.ones(len(data)), data["x"], data["z"]])
    weights = effective_weights(design.weights)
    model = flat_model(features, np.eye(3)[:, None], data["y"].to_numpy(), weights)
    noise = 0.05 * np.random.default_rng(0).normal(size=(50, 3))
    signed = features.T * (2 * data[["y"]].to_numpy() - 1)
    probit = fit_probit(signed, weights, model.prior)
    influence = (signed * probit.slopes[:, None]) @ np.linalg.inv(probit.information)

    def moved_from(centre):
        draws = centre.to_numpy() + noise - noise.mean(axis=0)
        return onto_sandwich(draws, np.ones((50, 1, 1)), model, design, SimulatedLikelihood(model))

    moved = moved_from(peer["estimate"])
    np.testing.assert_allclose(moved.coefficients.mean(axis=0), peer["estimate"])
    np.testing.assert_allclose(
        np.cov(moved.coefficients.T), design.covariance(influence), rtol=1e-3
    )
    # R takes the expected information.
    np.testing.assert_allclose(moved.coefficients.std(axis=0, ddof=1), peer["se"], rtol=0.04)
    assert moved.gap == 0
    assert moved_from(peer["estimate"] + 0.3).gap == pytest.approx(0.3 / noise.std(0).min(), 0.05)


def test_scores_are_the_slopes_of_scipys_probabilities_on_both_routes(monkeypatch):
    rng, size = np.random.default_rng(0), 3
    utilities = Utilities(np.arange(size + 1), np.arange(1))
    features = utilities.features(rng.normal(size=(1, size + 1, 1)), np.ones((1, 1)))
    placement, copies = utilities.placement(1), 25  # each with its own shift of the points
    chosen = np.arange(size + 1).repeat(copies)
    model = flat_model(features.repeat(len(chosen), axis=1), placement, chosen, None)
    root = np.array([[1, 0, 0], [0.5, 0.8, 0], [-0.3, 0.4, 1.1]])
    place = Place(np.array([-0.7, 0.3, -0.2, 0.1]), root)

    def logliks(step):
        coefficients, spread, _ = place.moved(step).point
        mean = np.tensordot(coefficients, placement, 1) @ features[:, 0]
        laws = (
            stats.multivariate_normal(-m @ mean, m @ spread @ m.T, seed=0)
            for m in margin_maps(size)
        )
        return np.log([law.cdf(np.zeros(size)) for law in laws])

    slopes = [(logliks(step) - logliks(-step)) / 0.04 for step in 0.02 * np.eye(9)]
    terms = SimulatedLikelihood(model).terms(place.point)
    found = terms.reshape(size + 1, copies, -1).mean(axis=1)
    np.testing.assert_allclose(found.T, [logliks(np.zeros(9)), *slopes], atol=0.01)

    compiled, calls = (
        multinomial_design._totals.compiled,
        spy_on(monkeypatch, multinomial_design, "_totals"),
    )
    with as_on_gpu():
        totals = SimulatedLikelihood(model).totals(
            ChoicePoint(*(np.array([part] * 2) for part in place.point))
        )
    np.testing.assert_allclose(totals, [terms.sum(axis=0)] * 2, atol=1e-8)
    assert_gpu_ready(compiled, *calls[0])


def test_a_centre_far_from_the_mode_is_warned_of(fit_and_sweep):
    """As it would be if the sweep and the likelihood had different weights."""
    draws, model, design, _ = fit_and_sweep[1]
    with pytest.warns(sj.InferenceWarning, match="SDs from its mean"):
        multinomial_design.draws_under_design(draws, model._replace(weights=None), design, Log())


@settings(max_examples=20, deadline=None)
@given(st.integers(1, 5), st.integers(0, 2**31))
def test_any_free_point_is_a_valid_model_that_leads_back_to_it(size, seed):
    rng = np.random.default_rng(seed)
    coordinates = FreeCoordinates(np.eye(size) + np.tril(rng.normal(size=(size, size)), -1))
    free = rng.normal(size=(3, 2 + len(coordinates.axes)))
    coefficients, roots = coordinates.natural(free)
    np.testing.assert_allclose((roots @ roots.mT)[:, 0, 0], 1)
    np.testing.assert_allclose(coordinates.free(coefficients, roots), free, atol=1e-8)
