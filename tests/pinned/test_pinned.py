"""What the release offered and gave. A failure here is a break for users: never edit a record."""

import functools
import re

import jax
import numpy as np
import pytest

import surveyjax as sj
from tests.pinned import members, outputs, records, signatures

SIGNATURES, MEMBERS, OUTPUTS = map(records.read, ("signatures", "members", "outputs"))
# The engine chooses these unless they are given.
FREE_DEFAULTS = ("sampler", "chains")
# These compile programs of their own, for each model.
SLOW_MEMBERS = ("check_proxies", "inequality", "regress", "sensitivity", "simulate")

public = functools.cache(signatures.public)


def slow_if(is_slow, *values):
    return pytest.param(*values, marks=[pytest.mark.slow] if is_slow else [])


def breaks(recorded, today):
    """The ways in which a call that suits the `recorded` parameters would now fail or differ."""
    added = [name for name in today.keys() - recorded if not today[name][0].startswith("VAR_")]
    found = [f"{name} is now required" for name in added if not today[name][1:]]
    for place, (name, (kind, *default)) in enumerate(recorded.items()):
        if name not in today:
            found.append(f"{name} is gone")
        elif kind != "KEYWORD_ONLY" and (list(today).index(name), today[name][0]) != (place, kind):
            found.append(f"{name} has moved")
        elif default and today[name][1:] != default:
            found += [] if name in FREE_DEFAULTS and today[name][1:] else [f"{name}'s default"]
    return found


def test_every_recorded_call_still_binds():
    assert SIGNATURES.keys() - public() == set()
    for name, recorded in SIGNATURES.items():
        if isinstance(recorded, dict):
            assert breaks(recorded, public()[name]) == [], name
        elif recorded is None:  # a field or a property must not become a method
            assert public()[name] is None, name
        else:
            assert set(recorded) <= set(public()[name]), name


@pytest.mark.parametrize(
    ("changed", "found"),
    [
        (lambda data, m=2, more=0, *, chains=None, other=1: 0, []),
        (lambda data, m=2, *, chains=4, **options: 0, []),
        (lambda data, m=2: 0, ["chains is gone"]),
        (lambda data, m=3, *, chains: 0, ["m's default", "chains's default"]),
        (lambda data, *, m=2, chains=4, other: 0, ["other is now required", "m has moved"]),
    ],
)
def test_each_kind_of_break_is_noticed(changed, found):
    recorded = signatures.parameters(lambda data, m=2, *, chains=4: 0)
    assert breaks(recorded, signatures.parameters(changed)) == found


def _groups():
    groups = {}
    for file, name in (key.split(".") for key in MEMBERS):
        is_slow = name in SLOW_MEMBERS and re.search("imputation|economy", file) is not None
        groups.setdefault((file, is_slow), []).append(name)
    return [slow_if(is_slow, file, names) for (file, is_slow), names in groups.items()]


@pytest.mark.filterwarnings("ignore::surveyjax.SurveyWarning")
@pytest.mark.parametrize(
    ("file", "names"), _groups(), ids=lambda x: x if isinstance(x, str) else ""
)
def test_a_saved_file_does_all_that_it_did(file, names):
    result = sj.load(records.SAVED / f"{file}.nc")
    for name in names:
        found, recorded = members.give(result, name), MEMBERS[f"{file}.{name}"]
        if isinstance(recorded, dict):
            records.assert_as_recorded(found, recorded, rtol=1e-6, atol=1e-10, name=name)
        else:
            assert (list(found) if isinstance(found, tuple) else found) == recorded, name


def test_every_saved_file_and_case_is_recorded():
    assert {key.split(".")[0] for key in MEMBERS} == {
        path.stem for path in records.SAVED.glob("*.nc")
    }
    assert OUTPUTS.keys() == outputs.CASES.keys()


@pytest.mark.parametrize("name", [slow_if(case.slow, name) for name, case in outputs.CASES.items()])
def test_a_job_gives_its_recorded_output(name):
    kind, recorded = outputs.CASES[name].kind, OUTPUTS[name]
    if kind == outputs.SEEDED and recorded["jax"] != jax.__version__:
        pytest.skip(f"recorded with the random numbers of JAX {recorded['jax']}")
    found, expected = records.side_by_side(outputs.output(name), recorded)
    moved = (found - expected).abs().div(expected["se"], axis=0)
    if kind == outputs.CHAINS:
        # In SDs, two runs' means differ by this error, and their SDs by about as much.
        error = np.hypot(found["mcse"], expected["mcse"]) / expected["se"]
        assert (found["mcse"] < 2 * expected["mcse"]).all(), found
        assert (moved[["estimate", "se"]].max(axis=1, skipna=False) < 5 * error).all(), moved
    else:  # a search stops within a small part of a standard error
        is_close = (moved < 1e-3) | np.isclose(found, expected, atol=1e-10, equal_nan=True)
        assert is_close.all(axis=None), moved
