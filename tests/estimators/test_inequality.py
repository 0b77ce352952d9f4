import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from estimators.design import SurveyDesign
from estimators.inequality import Distribution
from estimators.inequality_influence import variance_among
from estimators.sandwich import Clusters
from estimators.strata import Strata
from surveyjax.results.inequality_options import InequalityOptions
from tests.lowering import assert_gpu_ready

SMOOTH = ["mean", "sd", "gini", "theil", "mld", "atkinson", "atkinson0.5", "atkinson2", "top10"]
SMOOTH += ["bottom40", "share_below", "poverty_gap", "poverty_severity"]
QUANTILES = ["p2", "p10", "p50", "p90", "p99", "p90/p10", "p75/p25"]
EVERY = InequalityOptions.of(statistics=SMOOTH + QUANTILES, line=1).statistics


def figures(levels, weights=None, line=1.0, **options):
    levels = np.asarray(levels, float)
    weights = np.ones(len(levels)) if weights is None else np.asarray(weights, float)
    found = Distribution(levels, weights, lines=[line], **options).estimates(list(EVERY.values()))
    return dict(zip(EVERY, found, strict=True))


def linearised(logs, weights, names, counted=None):
    found = Distribution(logs, weights, to_levels=lambda x: np.e**x, lines=[1.0], counted=counted)
    each = found.figures([EVERY[name] for name in names])
    estimates = found.xp.concatenate([estimate for estimate, _ in each], axis=-1)
    return estimates, found.xp.stack([influence() * found.shares for _, influence in each], -2)


def test_the_weighted_gini_of_the_small_case():
    assert figures([1, 2, 3], [1, 1, 2])["gini"] == pytest.approx(0.19444, abs=1e-5)
    assert figures([1, 2, 3, 3])["gini"] == pytest.approx(0.19444, abs=1e-5)


def test_a_lognormal_has_its_closed_forms():
    sd, (cdf, ppf) = 0.5, (stats.norm.cdf, stats.norm.ppf)
    logs = sd * ppf((np.arange(200_000) + 0.5) / 200_000)
    # E[(y / line)^k; y < line], for a line one SD below the median
    partial = [np.exp(k * sd + (k * sd) ** 2 / 2) * cdf(-1 - k * sd) for k in range(3)]
    expected = {
        "mean": 0,
        "sd": sd,
        "gini": 2 * cdf(sd / 2**0.5) - 1,
        "theil": sd**2 / 2,
        "mld": sd**2 / 2,
        **{f"atkinson{name}": 1 - np.exp(-float(name or 1) * sd**2 / 2) for name in ("", 0.5, 2)},
        "top10": 1 - cdf(ppf(0.9) - sd),
        "bottom40": cdf(ppf(0.4) - sd),
        "share_below": partial[0],
        "poverty_gap": partial[0] - partial[1],
        "poverty_severity": partial[0] - 2 * partial[1] + partial[2],
        **{f"p{percent}": sd * ppf(percent / 100) for percent in (2, 10, 50, 90, 99)},
        "p90/p10": np.exp(2 * sd * ppf(0.9)),
        "p75/p25": np.exp(2 * sd * ppf(0.75)),
    }
    found = figures(logs, line=np.exp(-sd), to_levels=np.exp)
    assert found == pytest.approx(expected, abs=2e-5)


households = st.lists(st.tuples(st.floats(0.1, 100), st.integers(1, 4)), min_size=2, max_size=20)


@given(households, st.floats(0.01, 100))
def test_weights_act_as_repeated_rows_whatever_their_scale_and_order(rows, scale):
    levels, counts = map(np.array, zip(*rows, strict=True))
    repeated = np.repeat(levels, counts)
    found = figures(levels[::-1], scale * counts[::-1])
    assert found == pytest.approx(figures(repeated), abs=1e-9)
    assert found == pytest.approx(figures(np.sort(repeated), is_sorted=True), abs=1e-9)
    assert found["p50"] == pytest.approx(np.median(repeated))
    pairs = np.abs(repeated[:, None] - repeated).mean()
    assert found["gini"] == pytest.approx(pairs / 2 / repeated.mean(), abs=1e-9)
    tenths = np.sort(np.repeat(repeated, 10))
    assert found["top10"] == pytest.approx(tenths[-len(repeated) :].sum() / tenths.sum())


@pytest.mark.parametrize("digits", [1, 9], ids=["tied", "distinct"])
def test_influence_is_the_derivative_by_a_rows_weight(digits):
    rng = np.random.default_rng(0)
    logs, weights = rng.normal(size=50).round(digits), rng.uniform(1, 3, 50)
    counted = rng.integers(0, 3, 50) / 2
    estimates, influence = linearised(logs, weights, SMOOTH, counted)
    nudged, _ = linearised(logs, weights * (1 + 1e-6 * np.eye(50)), SMOOTH, counted)
    np.testing.assert_allclose((nudged - estimates) / 1e-6, influence.T, atol=1e-6)


@pytest.mark.parametrize("power", [0, 1, 2])
def test_the_response_to_a_line_is_the_derivative_by_its_log(power):
    levels = np.exp(0.5 * stats.norm.ppf((np.arange(100_000) + 0.5) / 100_000))
    lines, counted = 0.7 * np.exp([-0.005, 0, 0.005]), 1 / levels
    found = Distribution(levels, np.ones(100_000), lines=lines, counted=counted)
    slope = (found.poverty(power, 2)[0] - found.poverty(power, 0)[0]) / 0.01
    assert found.response(power, 1).mean() == pytest.approx(slope[0], rel=0.005)


def test_the_errors_of_quantiles_and_their_ratios_match_repeated_samples():
    logs = np.random.default_rng(1).normal(0, 0.5, (1000, 2000))
    estimates, influence = linearised(logs, np.ones(2000), QUANTILES)
    errors = np.sqrt((influence**2).sum(axis=-1)).mean(axis=0)
    np.testing.assert_allclose(errors, estimates.std(axis=0), rtol=4.5 / np.sqrt(2000))


@pytest.mark.parametrize(
    ("least", "also"), [(0, set()), (-1, {"theil", "atkinson0.5"})], ids=["zero", "negative"]
)
def test_what_needs_positive_levels_is_undefined_without_them(least, also):
    undefined = {name for name, value in figures([least, 2, 3, 4, 5]).items() if np.isnan(value)}
    assert undefined == {"mld", "atkinson", "atkinson2", "p90/p10"} | also


def test_a_value_on_the_line_but_for_rounding_is_not_poor():
    assert 55 < 0.55 * 100
    assert figures([50, 55, 100, 200], line=0.55 * 100)["share_below"] == 0.25


@pytest.mark.parametrize("lonely_psu", ["adjust", "average"])
def test_the_variance_among_a_few_rows_is_that_of_the_whole_design(lonely_psu):
    strata = Strata.of(np.repeat(np.arange(4), [1, 9, 40, 50]), 0.2, lonely_psu)
    design = SurveyDesign(np.ones(300), Clusters(np.arange(300) // 3, 100), strata)
    rows, influence = np.array([40, 1, 2, 7, 8, 9, 100, 41]), np.zeros((300, 2))
    influence[rows] = np.random.default_rng(3).normal(size=(8, 2))
    expected = np.diag(design.covariance(influence))
    np.testing.assert_allclose(variance_among(rows, influence[rows], design), expected)


@pytest.mark.slow
def test_jax_gives_the_same_and_lowers_for_cuda():
    arguments = np.random.default_rng(2).normal(size=(3, 40)), np.linspace(1, 2, 40)
    jitted = jax.jit(lambda logs, weights: linearised(logs, weights, EVERY))
    with jax.enable_x64(True):
        on_device = jax.device_get(jitted(*arguments))
    for found, expected in zip(on_device, linearised(*arguments, EVERY), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-12)
    assert_gpu_ready(jitted, *arguments)
