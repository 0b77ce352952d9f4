"""Strata and replicate weights, against their formulas and against each other."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.tree_util import Partial

from estimators.blockwise import blockwise_sandwich
from estimators.design import SurveyDesign
from estimators.replicates import Replicates
from estimators.routes import Route
from estimators.sandwich import Clusters
from estimators.strata import Strata

RNG = np.random.default_rng(3)
STRATUM = np.repeat(np.arange(4), [2, 3, 1, 6])
UNIT = RNG.integers(11, size=700)  # the last cluster has no rows
INFLUENCE = RNG.normal(size=(700, 2)) + RNG.normal(size=(12, 2))[UNIT] + 1


def stratified(lonely_psu="adjust"):
    strata = Strata.of(STRATUM, np.array([0, 0.5, 0.1, 0.2]), lonely_psu)
    return SurveyDesign(np.ones(700), Clusters(UNIT, 12), strata)


def jackknifed(stratum, unit):
    sizes = np.bincount(stratum)[stratum]
    ratios = np.where(stratum[unit] == stratum[:, None], (sizes / (sizes - 1))[:, None], 1.0)
    ratios[unit, np.arange(len(unit))] = 0
    return SurveyDesign(np.ones(len(unit)), replicates=Replicates(ratios, (sizes - 1) / sizes))


@pytest.mark.parametrize("rule", ["adjust", "certainty", "average"])
def test_the_variance_of_a_total_is_the_textbook_sum(rule):
    totals = np.array([INFLUENCE[unit == UNIT].sum(axis=0) for unit in range(12)])
    expected = sum(
        (1 - fraction) * np.sum(one == STRATUM) * np.cov(totals[one == STRATUM].T)
        for one, fraction in [(0, 0), (1, 0.5), (3, 0.2)]
    )
    expected += (rule == "adjust") * 0.9 * np.outer(totals[5], totals[5])
    expected *= 4 / 3 if rule == "average" else 1
    np.testing.assert_allclose(stratified(rule).covariance(INFLUENCE, fitted=2), expected)
    assert stratified(rule).df == 11 - 4


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.integers(2, 5), min_size=1, max_size=5), st.integers(0, 99))
def test_the_stratified_jackknife_of_a_total_equals_its_linearisation(sizes, seed):
    rng, stratum = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    unit = np.append(np.arange(len(stratum)), rng.integers(len(stratum), size=30))
    values = rng.normal(3, size=(len(unit), 2))
    design = SurveyDesign(np.ones(len(unit)), Clusters(unit, len(stratum)), Strata.of(stratum))
    replicated = jackknifed(stratum, unit)
    np.testing.assert_allclose(replicated.covariance(values), design.covariance(values), atol=1e-8)
    assert replicated.df == design.df


@pytest.mark.parametrize("compiled", [False, True])
def test_blocks_give_the_same_covariance(compiled):
    influence = Partial(lambda values, rows: values[rows], INFLUENCE)
    with jax.enable_x64():
        for design in stratified(), jackknifed(np.repeat([0, 1], 6), UNIT):
            found = blockwise_sandwich(influence, 2, design, Route(compiled, 2**15))
            np.testing.assert_allclose(found, design.covariance(INFLUENCE))


def test_a_bootstrap_within_strata_has_the_designs_variance():
    design, samples = stratified(), 8000
    picks = design.picks(np.random.default_rng(0), samples)
    weights = design.resampled_weights(picks)
    assert weights.min() >= -1e-12
    totals, expected = weights @ INFLUENCE, np.diag(design.covariance(INFLUENCE))
    np.testing.assert_allclose(totals.var(axis=0), expected, rtol=4 * (2 / samples) ** 0.5)
    assert (
        abs(totals.mean(axis=0) - INFLUENCE.sum(axis=0)) < 4 * (expected / samples) ** 0.5
    ).all()
    with jax.enable_x64():
        compiled = jax.jit(SurveyDesign.resampled_weights)(design, picks[:5])
    np.testing.assert_allclose(compiled, weights[:5], atol=1e-12)


def test_surveys_in_one_table_add_their_replicated_variances():
    design, source = jackknifed(np.repeat([0, 1], 6), UNIT), np.arange(700) % 2
    each = [design.take(source == one).covariance(INFLUENCE[source == one]) for one in (0, 1)]
    np.testing.assert_allclose(design.separated(source).covariance(INFLUENCE), sum(each))
