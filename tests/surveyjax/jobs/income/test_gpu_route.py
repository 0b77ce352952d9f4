"""The compiled searches and bootstraps that a GPU takes, against those in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import surveyjax as sj
from estimators import blockwise, resampling, search
from estimators.income import quasidifferences
from samplers import devices
from samplers.devices import as_on_gpu
from tests.lowering import assert_gpu_ready, spy_on
from tests.surveyjax.jobs.income.panels import fit, insure, panel, quietly, residuals

BOOTSTRAP = {"errors": "bootstrap", "replications": 21, "seed": 3}
DESIGN = {"weights": "weight", "cluster": "area"}
GRID = {"method": "quasidifferences", "grid": np.linspace(0.68, 1.4, 25)}
PROGRAMS = {
    "sum_blocks": blockwise,
    "reweighted": resampling,
    "sample_totals": resampling,
    "descend": search,
    "search_tasks": quasidifferences,
    "profiles_of_samples": quasidifferences,
}


def survey(**changes):
    data = panel(households=601, **changes)
    return data.assign(weight=1 + data["id"] % 3, area=data["id"] // 4)


def on_both_routes(job, searcher="descend"):
    """The compiled fit. It equals NumPy's, is ready for a GPU, and compiles nothing if repeated."""
    programs = {name: getattr(module, name) for name, module in PROGRAMS.items()}
    plain = job()
    with as_on_gpu():
        job()
        sizes = [program._cache_size() for program in programs.values()]
        with pytest.MonkeyPatch.context() as patch:
            calls = {name: spy_on(patch, module, name) for name, module in PROGRAMS.items()}
            compiled = job()
    assert [program._cache_size() for program in programs.values()] == sizes
    assert 0 < len(calls[searcher]) < BOOTSTRAP["replications"]
    for name, program in programs.items():
        if calls[name]:
            assert_gpu_ready(program, *calls[name][-1])
    np.testing.assert_allclose(compiled.params, plain.params, rtol=1e-6)
    gaps = np.abs(compiled.cov_params() - plain.cov_params()).to_numpy()
    assert (gaps <= 1e-5 * np.outer(plain.bse, plain.bse)).all()
    assert compiled.on_boundary == plain.on_boundary
    assert compiled._report.warnings == plain._report.warnings
    return compiled


def test_levels_at_a_bound_and_near_a_unit_root():
    at_zero, walking = survey(var_fixed=0, seed=2), survey(rho=0.995)
    result = on_both_routes(lambda: fit(at_zero, method="levels", **BOOTSTRAP))
    assert result.params["var_fixed"] == 0
    expected = fit(walking, method="levels", **BOOTSTRAP)
    with as_on_gpu():
        result = fit(walking, method="levels", **BOOTSTRAP)
    np.testing.assert_allclose([result.params, result.bse], [expected.params, expected.bse], 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("job", "changes", "options"),
    [
        (fit, {"rho": 0.995}, {}),
        (insure, {"rho": 1, "missing_share": 0.2}, DESIGN),
        (insure, {"rho": 1}, {"breaks": 2004}),
        (fit, {"missing_share": 0.25}, {"method": "differences", "weighting": "optimal"} | DESIGN),
    ],
)
def test_likelihoods_and_differences(job, changes, options):
    data = survey(**({"phi": 0.6, "psi": 0.1} if job is insure else {}), **changes)
    assert on_both_routes(lambda: job(data, **options, **BOOTSTRAP)).converged


@pytest.mark.slow
def test_imputed_consumption():
    surveys = sj.simulate_panel_surveys(donor_rows=400, households=600, years=6)
    model = {"outcome": "log(ndur)", "proxies": "log(food)", "controls": surveys.controls}
    imputed = sj.two_sample(surveys.donor, surveys.recipient, **model)
    columns = {"income": "log(income)", "id": "id", "time": "year", "method": "differences"}
    result = on_both_routes(
        lambda: quietly(sj.insurance, consumption=imputed, **columns, **BOOTSTRAP)
    )
    assert abs(result.params["phi"] - 0.6) < 3.5 * result.bse["phi"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("weighting", "searcher"), [("optimal", "profiles_of_samples"), ("diagonal", "search_tasks")]
)
def test_the_refined_grid_with_its_second_minimum(weighting, searcher):
    data = panel(households=30_000, var_initial=0.05 / (1 - 0.8**2))
    options = GRID | BOOTSTRAP | {"weighting": weighting, "refine": True}
    result = on_both_routes(lambda: fit(data, **options), searcher)
    assert result.minima["rho"].prod() == pytest.approx(1, abs=0.1)


def test_the_general_grid_in_small_batches_repeats_each_samples_own_search(monkeypatch):
    data, grid = survey(missing_share=0.2), np.linspace(0.6, 0.95, 8)
    incomes, (first, second) = residuals(data), np.triu_indices(5)

    def best(rows, rho):
        changes = incomes[rows, 1:] - rho * incomes[rows, :-1]
        noise = (1 + rho**2) * (first == second) - rho * (second == first + 1)
        design = np.column_stack([np.full(15, (1 - rho) ** 2), first == second, noise])
        means = np.nanmean(changes[:, first] * changes[:, second], axis=0)
        variances, length = optimize.nnls(design, means)
        return length, rho, *variances

    incomes = incomes[~np.isnan(np.diff(incomes)).all(axis=1)]
    rng, count = np.random.default_rng(3), len(incomes)
    samples = [rng.integers(count, size=count) for _ in range(21)]
    expected = np.std([min(best(rows, rho) for rho in grid)[1:] for rows in samples], 0, ddof=1)
    monkeypatch.setattr(devices, "CPU_BUDGET", 2**17)
    calls = spy_on(monkeypatch, quasidifferences, "search_tasks")
    with as_on_gpu():
        result = fit(data, method="quasidifferences", grid=grid, **BOOTSTRAP)
    assert 1 < calls[0][-1].shape[1] < 21
    names = ["rho", "var_fixed", "var_persistent", "var_transitory"]
    np.testing.assert_allclose(result.bse[names], expected, rtol=1e-5)


@pytest.mark.slow
def test_weights_that_are_singular_on_the_grid_are_refused():
    few = survey().query("id < 12")
    data = pd.concat([few.assign(id=few["id"] + 100 * k) for k in range(20)])
    with as_on_gpu(), pytest.raises(sj.DataError, match="cannot be formed"):
        fit(data, weighting="optimal", **GRID)


ROWS = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 2)), columns=["x", "y"])
ROWS += [0.05, 3] - ROWS.mean()


def fit_own(model, **options):
    return sj.minimum_distance(ROWS, model=model, start={"a": 1.0}, **BOOTSTRAP, **options)


def test_a_users_function_compiles_once_until_what_it_reads_changes():
    slopes = np.array([1.0, 2.0])

    def model(parameters):  # a loop of this kind has no reverse derivative
        count, total = jax.lax.while_loop(
            lambda sums: sums[0] < 3,
            lambda sums: (sums[0] + 1, sums[1] + parameters["a"]),
            (0, 0.0),
        )
        return total / count * slopes.copy()

    assert on_both_routes(lambda: fit_own(model)).params["a"] == pytest.approx(
        ROWS.mean() @ slopes / 5
    )
    slopes[1] = 3.0
    with as_on_gpu():
        assert fit_own(model).params["a"] == pytest.approx(ROWS.mean() @ slopes / 10)
        with pytest.raises(sj.DataError, match=r"jax\.numpy"):
            fit_own(lambda p: np.exp(p["a"]))


def test_failed_searches_are_counted_in_a_function_that_calls_the_host():
    @jax.custom_jvp
    def root(x):
        return jax.pure_callback(
            lambda x: np.sqrt(np.where(x > 0, x, np.nan)), x, x, vmap_method="expand_dims"
        )

    root.defjvp(lambda x, dx: (root(*x), dx[0] / (2 * root(*x))))
    # A square root has no nearest point to a negative mean.
    rng, means = np.random.default_rng(3), ROWS["x"].to_numpy()
    failures = sum(means[rng.integers(200, size=200)].mean() < 0 for _ in range(21))
    assert failures
    options = {"model": lambda p: root(p["a"]) * jnp.ones(1), "start": {"a": 1.0}} | BOOTSTRAP
    message = f"did not converge in {failures} of 21 bootstrap samples"
    with pytest.warns(sj.InferenceWarning, match=message):
        sj.minimum_distance(ROWS[["x"]], **options)
    with as_on_gpu(), pytest.warns(sj.InferenceWarning, match=message):
        sj.minimum_distance(ROWS[["x"]], **options)
