"""The schema of saved results, and what it lets the code change without breaking a file."""

import ast
import dataclasses
import inspect
import pkgutil
import sys
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest

import surveyjax as sj
from surveyjax.io.saved import format1, netcdf, save
from surveyjax.io.saved.schema import SCHEMA, Record, keys
from tests.pinned import records, schema

FILES = sorted(records.SAVED.glob("*.nc"))


def assert_same(found, expected):
    assert type(found) is type(expected)
    if isinstance(expected, pd.DataFrame):
        pd.testing.assert_frame_equal(found, expected, check_exact=True)
        assert_same(getattr(found, "notes", None), getattr(expected, "notes", None))
    elif dataclasses.is_dataclass(expected):
        assert_same(vars(found), vars(expected))
    elif isinstance(expected, dict):
        assert_same(list(found.items()), list(expected.items()))
    elif isinstance(expected, list | tuple):
        for pair in zip(found, expected, strict=True):
            assert_same(*pair)
    else:
        np.testing.assert_array_equal(found, expected, strict=True)


def test_no_kind_or_key_is_lost_and_those_added_are_optional():
    recorded = records.read("schema")
    for name, first_keys in recorded.items():
        record = SCHEMA[kind := name.partition(".")[0]]
        parameters = inspect.signature(pkgutil.resolve_name(record.where)).parameters
        assert set(first_keys) <= record.fields.keys(), name
        for key in record.fields.keys() - recorded[kind]:
            assert parameters[record.fields[key]].default is not inspect.Parameter.empty, key
    assert schema.entries().keys() == recorded.keys(), "Run `python -m tests.pinned.schema`."


@pytest.mark.parametrize("kind", SCHEMA)
def test_a_kind_declares_exactly_the_fields_of_its_class(kind):
    record = SCHEMA[kind]
    found = pkgutil.resolve_name(record.where)
    assert f"{found.__module__}:{found.__qualname__}" == record.where
    declared = [*record.fields.values(), *record.unsaved]
    assert sorted(declared) == sorted(inspect.signature(found).parameters)


def test_the_saved_files_hold_every_kind():
    stored = map(netcdf.read, FILES)
    text = str([format1.upgrade(f.manifest) if f.format == 1 else f.manifest for f in stored])
    assert [kind for kind in SCHEMA if f"'kind': '{kind}'" not in text] == []


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_a_result_saved_again_is_the_same_and_names_no_class(path, tmp_path):
    result = sj.load(path)
    result.save(tmp_path / "a.nc")
    assert_same(sj.load(tmp_path / "a.nc"), result)
    stored = netcdf.read(tmp_path / "a.nc")
    assert stored.format == 2
    assert not any(
        record.where.partition(":")[0] in str(stored.manifest) for record in SCHEMA.values()
    )


def test_arrays_lie_under_their_keys_in_their_own_shapes(tmp_path):
    fit = sj.load(records.SAVED / "measures-imputation-format-1.nc")
    fit.save(tmp_path / "a.nc")
    with h5py.File(tmp_path / "a.nc") as file:
        np.testing.assert_array_equal(file["arrays/covariance"], fit.cov_params(), strict=True)
        assert file["arrays/recipient.kept"].shape == (120,)


def test_the_upgrader_imports_nothing_of_ours():
    tree = ast.parse(Path(format1.__file__).read_text(encoding="utf-8"))
    imports = [node for node in ast.walk(tree) if isinstance(node, ast.Import | ast.ImportFrom)]
    assert list(map(ast.unparse, imports)) == ["from typing import Any"]


@dataclasses.dataclass
class Moved:
    m: int
    mean: np.ndarray
    within: np.ndarray
    between: np.ndarray
    added: str = "its default"


def test_a_move_a_renaming_and_a_new_field_need_only_the_schemas_edit(tmp_path, monkeypatch):
    before = sj.load(records.SAVED / "pooled-format-1.nc")
    before.save(tmp_path / "a.nc")
    monkeypatch.setitem(sys.modules, "elsewhere", sys.modules[__name__])
    record = Record("elsewhere:Moved", keys("within between m added", estimate="mean"))
    monkeypatch.setitem(SCHEMA, "rubin", record)
    for path in records.SAVED / "pooled-format-1.nc", tmp_path / "a.nc":
        rubin = sj.load(path)._rubin
        assert (rubin.mean.tolist(), rubin.m, rubin.added) == ([2], 3, "its default")


def test_what_is_not_declared_is_refused_and_no_file_is_left(tmp_path, monkeypatch):
    fit = sj.load(records.SAVED / "pooled-format-1.nc")
    with pytest.raises(sj.DataError, match=r"rubin is a Moved, which the schema .* not declare"):
        dataclasses.replace(fit, _rubin=Moved(1, 2, 3, 4)).save(tmp_path / "a.nc")
    monkeypatch.setitem(SCHEMA, "rubin", SCHEMA["rubin"]._replace(fields=keys("estimate within m")))
    with pytest.raises(sj.DataError, match="'rubin' lacks between"):
        fit.save(tmp_path / "a.nc")
    monkeypatch.delitem(SCHEMA, "rubin")  # a named tuple must not be saved as a plain one
    with pytest.raises(sj.DataError, match="is a Rubin"):
        fit.save(tmp_path / "a.nc")
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"kind": "rubin"', '"kind": "later"', r"unknown record: 'later'\. Upgrade"),
        ('"between":', '"later":', r"unknown record: 'rubin' with later\. Upgrade"),
        ('{"tuple":', '{"set":', "unknown record: a value with set"),
        ('"name": "estimates"', '"name": "lost"', "is damaged"),
        ('"nobs": 0, ', "", "is damaged"),
    ],
)
def test_an_unknown_record_is_told_apart_from_damage(tmp_path, old, new, message):
    save(sj.load(records.SAVED / "pooled-format-1.nc"), path := tmp_path / "a.nc")
    path.write_bytes(path.read_bytes()[: -netcdf.SEAL_BYTES])
    with h5py.File(path, "r+") as file:
        file.attrs["manifest"] = file.attrs["manifest"].replace(old, new)
    with pytest.raises(sj.DataError, match=message):
        sj.load(path)


def test_a_fit_made_on_a_gpu_can_be_refitted_without_one(tmp_path):
    fit = sj.load(records.SAVED / "bayesian-scales-format-1.nc")
    options = dataclasses.replace(fit._options, device="gpu")
    dataclasses.replace(fit, _options=options).save(tmp_path / "a.nc")
    assert sj.load(tmp_path / "a.nc")._options == fit._options
