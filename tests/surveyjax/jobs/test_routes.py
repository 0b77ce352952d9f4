"""The methods of results give on a GPU's route what they give in NumPy."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import surveyjax as sj
from estimators.inequality_draws import ANTILOGS
from samplers import devices, routes
from surveyjax.data.expressions import LOGS
from surveyjax.jobs.choice import effects
from surveyjax.jobs.imputation import group_models, inequality, latent
from surveyjax.jobs.scales import poverty
from surveyjax.results.stacked_groups import StackedGroups
from tests.lowering import assert_gpu_ready, spy_on

pytestmark = pytest.mark.filterwarnings("ignore::surveyjax.SurveyWarning")

SAVED = Path(__file__).parents[2] / "saved"


def saved(name):
    return sj.load(SAVED / f"{name}-format-1.nc")


@pytest.fixture
def compare(monkeypatch):
    """Check a table on both routes, in several batches, and the programs that make it."""

    def compare(table, *programs, budget):
        with jax.default_device("cpu"):
            expected = table()
        monkeypatch.setattr(routes, "memory_budget", lambda: budget)
        jitted = [program.compiled for program in programs]
        calls = [spy_on(monkeypatch, program, "compiled", most=1) for program in programs]
        with devices.as_on_gpu():
            found = table()
        pd.testing.assert_frame_equal(found, expected, rtol=1e-9, atol=1e-11)
        for program, (arguments,) in zip(jitted, calls, strict=True):
            assert_gpu_ready(program, *arguments)

    return compare


@pytest.mark.slow
@pytest.mark.parametrize("is_relative", [False, True])
def test_inequality_by_uneven_groups_with_two_patterns(compare, is_relative):
    surveys = sj.simulate_surveys(donor_rows=300, recipient_rows=400)
    recipient = surveys.recipient.assign(
        region=np.repeat([2, 0, 1, np.nan], [120, 150, 110, 20]), weight=np.linspace(1, 3, 400)
    )
    recipient.loc[::9, "food"] = np.nan
    terms = {"outcome": "log(ndur)", "proxies": "log(food)", "regressors": "log(income)"}
    fit = sj.impute(surveys.donor, recipient, **terms)
    assert fit._fitted.recipient.means.shape[1] == 2
    options = {"line": np.exp(fit.imputed["mean"].quantile(0.3))}
    if is_relative:
        options = {"relative_line": 0.8, "line_by": "region", "counted": "weight", "against": 1}
        options["statistics"] = ["top10", "poverty_gap"]
    compare(
        lambda: fit.inequality("region", weights="weight", draws=110, **options),
        *(latent._draw_by_pattern, inequality._measure, inequality._project),
        budget=8 * inequality.COPIES * 400 * 7,
    )


@pytest.mark.parametrize(
    ("name", "program"),
    [
        ("imputation", latent._draw_by_pattern),
        ("panel-imputation", latent._with_scores),
        ("joint-imputation", latent._with_scores),
    ],
)
def test_each_kind_of_saved_fit_gives_the_same_draws(name, program, compare):
    fit = saved(name)
    budget = 8 * latent.COPIES * fit._fitted.recipient.cells * 3
    compare(lambda: fit.draws(7), program, budget=budget)


def test_the_groups_draws_are_put_in_order_on_the_device(compare):
    fit = sj.load(SAVED / "imputation-by-group-format-2.nc")
    budget = 8 * latent.COPIES * fit._fitted.recipient.cells * 3
    compare(lambda: fit.draws(7), group_models._interleaved, budget=budget)


def test_a_saved_fits_inequality_is_what_it_was_when_saved():
    with devices.as_on_gpu():
        table = saved("imputation").inequality(draws=20)
    assert table.loc["gini", "upper"] == pytest.approx(0.230191671)


def test_a_panels_draws_lower_and_are_made_a_batch_at_a_time(monkeypatch):
    fit, jitted = saved("panel-imputation"), latent._draw_latents
    calls = spy_on(monkeypatch, latent, "_draw_latents")
    with devices.as_on_gpu():
        fit.draws(3)
    (arguments,) = calls
    assert_gpu_ready(jitted, *arguments)


def test_poverty_with_a_line_that_moves_with_the_scales(compare):
    fit = saved("scales")
    budget = 8 * poverty.COPIES * fit.nobs * 6
    compare(lambda: fit.inequality("type", draws=23), poverty._measure_equivalised, budget=budget)


def test_a_probits_effects_and_predictions(compare):
    workers = sj.simulate_workers(rows=101, holes=False)
    fit = sj.probit("union ~ educ + C(mode)", workers)
    budget = 8 * effects.COPIES * 4000 * 30
    programs = effects._mean_chance, effects._mean_slope
    by_rank = ["ess_bulk", "r_hat"]  # rounding breaks the ties of draws that a chain repeats
    compare(lambda: fit.marginal_effects().table().drop(columns=by_rank), *programs, budget=budget)
    compare(fit.predict, effects._summarise_chances, budget=budget)


def test_a_thousand_groups_make_a_few_stacks_and_come_back_whole():
    sizes = np.random.default_rng(0).permutation(20_000 // np.arange(1, 1001))
    rows = np.split(np.arange(sizes.sum()), np.cumsum(sizes)[:-1])
    with devices.as_on_gpu():
        groups = StackedGroups({key: (own, own + 1.0) for key, own in enumerate(rows)})
    assert len(groups.stacks) <= 6
    assert max(stack.members.size for stack in groups.stacks) <= 1.5 * sizes.sum()
    assert sum(np.count_nonzero(stack.weights) for stack in groups.stacks) == sizes.sum()
    for key, (members, weights) in groups.by_group(groups.stacks, of_members=True).items():
        np.testing.assert_array_equal([members, weights - 1], [rows[key]] * 2)


def test_the_budget_does_not_move_with_the_memory_in_use(monkeypatch):
    class Card:
        used = 0

        def memory_stats(self):
            Card.used += 10**9
            return {"bytes_limit": 64 * 10**9, "bytes_in_use": Card.used}

    monkeypatch.setattr(devices, "devices_in_use", lambda: [Card()])
    with devices.as_on_gpu():
        sizes = [routes.batch_size(100, 10**6, copies=64, on_cpu=1) for _ in range(30)]
    assert set(sizes) == {25}  # 31 would fit


def test_every_logarithm_has_its_antilog():
    assert ANTILOGS.keys() == LOGS.keys()
    for name, antilog in ANTILOGS.items():
        assert antilog(getattr(np, name)(3.0)) == pytest.approx(3.0)
