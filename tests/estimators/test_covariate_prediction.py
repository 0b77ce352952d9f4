"""The closed forms of prediction from covariates, against quadrature and simulation."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, interpolate, stats

from estimators.covariate_imputation import encoding
from estimators.covariate_imputation.benchmarking import benchmarked
from estimators.covariate_imputation.conditional import Average, quantiles_of
from estimators.covariate_imputation.encoding import Encoding, design_of, totals_by_cell
from estimators.covariate_imputation.mixtures import Link, Mixture, Shifted

MIXTURE = Mixture(np.array([0.2, 0.8]), np.array([-0.8, 0.2]), np.sqrt([2.2, 0.5]))
NORMAL = Mixture(np.ones(1), np.zeros(1), np.ones(1))


def one_row(location, spread=0.5, blur=0.04, mixture=MIXTURE):
    return Shifted(*np.c_[[location, spread, blur]], mixture)


def components(row):
    sds = np.sqrt((row.spread * row.mixture.widths) ** 2 + row.blur)
    return stats.norm(row.location + row.spread * row.mixture.centres, sds)


@pytest.mark.parametrize("power", [0, 1, 2, 4])
@pytest.mark.parametrize(
    ("link", "line", "ends"),
    [
        (Link(), 0.9, (-9, 0.9)),
        (Link(rate=1.0), 2.0, (-9, np.log(2))),
        (Link(rate=np.log(10), offset=1.0), 9.0, (-9, 1)),
        (Link(-1.0, 1.0), -2.0, (np.log(2), 12)),
        (Link(-1.0, 1.0), 2.0, (-9, 12)),
        (Link(-1.0, 1.0, ceiling=1.5), -2.0, (np.log(2), 12)),
    ],
)
def test_shortfalls_are_the_integrals(link, line, ends, power):
    row = one_row(1.0)
    parts = components(row)
    expected = integrate.quad(
        lambda y: (line - link(np.array(y))) ** power * (parts.pdf(y) @ MIXTURE.shares), *ends
    )[0]
    assert row.shortfall(link, power, np.array(line))[0] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("link", [Link(), Link(-1.0, 1.0), Link(1.0, 1.0, 1.0, 1.5)])
@pytest.mark.parametrize("power", [1, 2])
def test_moments_are_the_integrals(link, power):
    parts = components(row := one_row(1.0))
    expected = integrate.quad(
        lambda y: link(np.array(y)) ** power * (parts.pdf(y) @ MIXTURE.shares), -9, 12
    )[0]
    assert row.moment(link, power)[0] == pytest.approx(expected, rel=1e-6)


@given(st.floats(0.001, 0.999), st.floats(0, 2))
def test_a_quantile_inverts_the_distribution(probability, blur):
    row = one_row(3.0, blur=blur)
    found = row.quantile(np.array(probability), MIXTURE.quantile_table())
    assert components(row).cdf(found) @ MIXTURE.shares == pytest.approx(probability, abs=3e-4)


def test_an_amount_with_signs_is_as_simulated():
    rng, count = np.random.default_rng(0), 400_000
    probits = [one_row(0.2, 1, 0.3, NORMAL), one_row(0.1, 1, 0.0, NORMAL)]
    sizes = [one_row(2.0, 0.6, 0.1, NORMAL), one_row(1.0, 0.4, 0.0, NORMAL)]
    first, second, gain, debt = (components(own).rvs(count, rng) for own in probits + sizes)
    values = np.where(first > 0, np.exp(gain), np.where(second > 0, 0, -np.exp(debt)))
    classes, levels = (Link(1.0, 1.0), 0.0, Link(-1.0, 1.0)), np.array([0.05, 0.15, 0.3, 0.6, 0.9])
    found = quantiles_of(classes, probits + sizes, levels)[0]
    np.testing.assert_allclose(found, np.quantile(values, levels), rtol=0.015)
    for power, terms in [(None, values), (0, values < 5), (1, (1 - values / 5).clip(0))]:
        found = Average(classes, power).expected(probits + sizes, np.array(5.0))[0]
        assert found == pytest.approx(terms.mean(), abs=4 * terms.std() / count**0.5)


def test_a_pooled_mixture_survives_switched_labels():
    switched = Mixture(*(np.column_stack([own, own[::-1]] * 5) for own in MIXTURE))
    pooled = Mixture.pooled(switched)
    np.testing.assert_allclose(np.array(pooled)[:, ::-1], MIXTURE, atol=2e-3)


@pytest.mark.parametrize("most", [10, 10_000])
def test_wiggles_span_the_natural_splines_and_are_straight_outside(most, monkeypatch):
    monkeypatch.setattr(encoding, "MOST_TABLED", most)
    values, counts = np.r_[np.linspace(-2, 2, 101), 5, 6, 7], np.r_[np.ones(101), 0, 0, 0]
    found = Encoding.of(values[None], counts, True).columns(np.arange(104))
    basis = np.vstack([np.ones(104), found])
    np.testing.assert_allclose((basis * counts @ basis.T / 101)[2:], np.eye(5)[2:], atol=1e-9)
    np.testing.assert_allclose(np.diff(found[:, -3:], 2), 0, atol=1e-9)
    knots = np.quantile(values[:101], encoding.KNOTS[30], method="inverted_cdf")
    inside = (values >= knots[0]) & (values <= knots[-1])
    curve = interpolate.CubicSpline(knots, [1, -1, 2, 0, 1], bc_type="natural")(values[inside])
    assert np.linalg.lstsq(basis.T[inside], curve)[1] < 1e-18


@pytest.mark.parametrize("count", [3, 400])
def test_totals_by_cell_are_those_of_the_design(count, monkeypatch):
    monkeypatch.setattr(encoding, "MOST_TABLED", 10)
    rng = np.random.default_rng(0)
    encodings = [Encoding.of(rng.normal(size=(k, 40)), np.ones(40), k == 1) for k in (1, 3)]
    codes, weights = rng.integers(40, size=(2, 1000), dtype=np.uint8), rng.random(1000)
    cells = np.arange(1000) % count
    expected = design_of(encodings, codes) * weights @ np.eye(count)[cells]
    np.testing.assert_allclose(totals_by_cell(encodings, codes, cells, weights), expected, 1e-9)


@given(st.floats(0.01, 0.99), st.sampled_from(["log-odds", "ratio", "difference"]))
def test_a_benchmark_is_met_in_the_same_order(goal, scale):
    estimate, shares = np.array([0.1, 0.5, 0.7]), np.array([0.5, 0.2, 0.3])
    figures = np.array([estimate, [0.01] * 3, estimate - 0.02, estimate + 0.02])
    found, se, lower, upper = benchmarked(figures, shares, goal, scale)
    assert shares @ found == pytest.approx(goal)
    assert (np.diff(found) > 0).all()
    np.testing.assert_allclose(upper - lower, 4 * se, rtol=0.05)
