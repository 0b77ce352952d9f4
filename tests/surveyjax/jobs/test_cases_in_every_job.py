"""Every job reads a dirty file as a clean one, and meets the same faults in the same way."""

import warnings
from contextlib import suppress
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
import pytest

import surveyjax as sj
from surveyjax.data.survey import Survey
from tests.studies.imputation import designs


class Job(NamedTuple):
    """`amount` is a column that the job reads, under a logarithm if it is `logged`."""

    run: Any
    table: pd.DataFrame
    amount: str
    logged: bool = True


def make(name):
    workers, panel = sj.simulate_workers(rows=300), sj.simulate_panel(households=200, years=5)
    roles = {"income": "log(income)", "id": "id", "time": "year"}
    costs = {"cost": {mode: f"{mode}_cost" for mode in ("bus", "car", "train")}}
    function = getattr(sj, name)
    if name in ("impute", "two_sample"):
        donor, recipient, model = designs.two_surveys(0)
        return Job(lambda data, **more: function(donor, data, **model, **more), recipient, "income")
    budgets = sj.simulate_budget_survey(households=2000)
    table, amount, arguments = {
        "income_process": (panel, "income", roles),
        "insurance": (panel, "income", roles | {"consumption": "log(consumption)"}),
        "probit": (workers, "wage", {"formula": "union ~ log(wage) + region"}),
        "multinomial_probit": (
            workers,
            "wage",
            {"choice": "mode", "attributes": costs, "characteristics": "log(wage)"},
        ),
        "equivalence_scales": (
            budgets.data,
            "income",
            {
                "goods": budgets.goods,
                "income": "income",
                "household_type": "type",
                "reference": "couple",
            },
        ),
        "multiple_impute": (workers[["wage", "age", "region"]], "wage", {"categorical": "region"}),
    }[name]
    logged = "log(" in str(arguments)
    return Job(lambda data, **more: function(data=data, **arguments, **more), table, amount, logged)


@pytest.fixture(
    scope="module",
    params=[
        *("impute", "two_sample", "income_process", "insurance", "probit", "multinomial_probit"),
        *("equivalence_scales", "multiple_impute"),
    ],
)
def job(request):
    return make(request.param)


class Stop(Exception):
    pass


@pytest.fixture
def inputs(monkeypatch):
    """Runs a job up to its first compiled program, and gives what it had read and dropped."""
    samples, start, enable = [], Survey.__init__, jax.enable_x64

    def record(self, *arguments, **options):
        start(self, *arguments, **options)
        samples.append(self)

    def stop(*arguments, **options):
        if samples:
            raise Stop
        return enable(*arguments, **options)

    monkeypatch.setattr(Survey, "__init__", record)
    monkeypatch.setattr("jax.enable_x64", stop)
    monkeypatch.setattr("surveyjax.jobs.income.data._FirstStage.residuals", stop)

    def read(job, data, **options):
        samples.clear()
        with suppress(Stop):
            job.run(data, **options)
        ours = (one for one in samples if one.label != "donor")
        return next(one for one in ours if job.amount in map(str.lower, one._cleaned))

    return read


def spoilt(job, value):
    table = job.table.copy()
    table[job.amount] = table[job.amount].astype(object)
    table.iloc[5:11, table.columns.get_loc(job.amount)] = value
    return table.infer_objects()


def test_a_dirty_file_gives_the_same_columns(job, inputs, tmp_path):
    text = job.table.rename(columns=str.upper).to_csv(sep=";", decimal=",", index=False)
    (tmp_path / "a.csv").write_bytes(f"Survey\n\n{text}".encode("utf-16"))
    clean, dirty = inputs(job, job.table), inputs(job, tmp_path / "a.csv")
    for name in clean._cleaned:
        np.testing.assert_array_equal(dirty.column(name), clean.column(name))
    np.testing.assert_array_equal(dirty.kept, clean.kept)
    assert "names are on row 3" in " ".join(dirty.log.notes)


def test_a_pile_of_codes_is_doubted_and_can_be_declared(job, inputs):
    with pytest.raises(sj.MissingCodeWarning, match="9999999 in 6 rows"):
        inputs(job, spoilt(job, 9999999))
    sample = inputs(job, spoilt(job, 9999999), missing={job.amount: [9999999]})
    assert sample.column(job.amount).isna().sum() == 6
    assert sum(sample.log.dropped.values()) == len(job.table) - len(sample)


def test_stray_text_is_named(job, inputs):
    with pytest.raises(sj.DataError, match="'refused'"):
        inputs(job, spoilt(job, "refused"))


def test_a_logarithm_of_zero_is_refused_or_counted(job, inputs):
    if not job.logged:
        pytest.skip("the job takes no logarithm")
    with pytest.raises(sj.DataError, match=r'in 6 of .*nonpositive="drop"'):
        inputs(job, spoilt(job, 0))
    assert sum(inputs(job, spoilt(job, 0), nonpositive="drop").log.dropped.values()) == 6


@pytest.mark.parametrize(
    ("heavy", "kind", "message"),
    [
        (99999999, sj.MissingCodeWarning, r'missing=\{"w": \[99999999\]\}'),
        (2500, sj.InferenceWarning, r"'w' leaves an effective sample of \d+ among"),
    ],
)
def test_weights_that_rest_on_a_few_rows_are_reported(job, request, heavy, kind, message):
    name = request.node.callspec.params["job"]
    if name == "multinomial_probit":
        pytest.skip("the job takes no weights")
    table = job.table.assign(w=np.random.default_rng(0).uniform(0.5, 1.5, len(job.table)))
    table.iloc[:4, -1] = heavy
    option = "recipient_weights" if name in ("impute", "two_sample") else "weights"
    with warnings.catch_warnings(action="ignore", category=sj.SurveyWarning):
        warnings.filterwarnings("error", f".*{message}", kind)
        with pytest.raises(kind, match=message):
            job.run(table, **{option: "w"})
