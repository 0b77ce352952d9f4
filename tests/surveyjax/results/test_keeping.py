"""No write loses what was there, and no damaged file is read in silence."""

import dataclasses
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest

import surveyjax as sj
from surveyjax.io.metadata import about, describe
from surveyjax.io.saved import netcdf, save, schema
from surveyjax.io.write.atomic import replacing
from surveyjax.io.write.summary import noted

ROOT = Path(__file__).resolve().parents[3]
posix = pytest.mark.skipif(os.name != "posix", reason="needs signals and resource limits")


@pytest.fixture
def saved(tmp_path):
    sj.pool([1, 2, 3], variances=[1, 1, 1]).save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


def python(code, folder):
    command = [sys.executable, "-c", f"import numpy, pandas, surveyjax as sj\n{code}"]
    environment = os.environ | {"PYTHONPATH": str(ROOT), "PYTHONDONTWRITEBYTECODE": "1"}
    return subprocess.Popen(command, cwd=folder, env=environment, stdout=subprocess.PIPE, text=True)


@posix
def test_a_kill_in_mid_write_loses_nothing(tmp_path):
    (path := tmp_path / "a.csv").write_text("x\n1\n")
    table = "pandas.DataFrame(numpy.random.default_rng(0).random((1_000_000, 8)))"
    with python(f"sj.write({table}, 'a.csv', overwrite=True)", tmp_path) as child:
        try:
            while not any(file.stat().st_size > 100 for file in tmp_path.glob("*a.csv")):
                assert child.poll() is None
                time.sleep(0.01)
        finally:
            child.kill()
    assert child.returncode == -signal.SIGKILL
    assert path.read_text() == "x\n1\n"
    assert [file.name for file in tmp_path.iterdir() if file.name[0] != "."] == ["a.csv"]
    sj.write(pd.DataFrame({"x": [2]}), path, overwrite=True)
    assert path.read_text() == "x\n2\n"


@posix
def test_a_full_disk_gives_a_message_and_keeps_the_old_files(saved):
    names = ["a.csv", "a.dta", "a.parquet", "a.xlsx", "a.tex"]
    for name in names:
        saved.with_name(name).write_text("old")
    before = {path: path.read_bytes() for path in saved.parent.iterdir()}
    code = f"""
import resource
fit, table = sj.load("fit.nc"), pandas.DataFrame(numpy.random.default_rng(0).random((500, 2)))
resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))
for name in {[*names, "fit.nc"]}:
    try:
        if name == "fit.nc":
            fit.save(name, overwrite=True)
        sj.write(table, name, overwrite=True)
    except sj.DataError as error:
        print(error)
"""
    with python(code, saved.parent) as child:
        assert child.stdout.read().count("cannot be written") == 6
    assert {path: path.read_bytes() for path in saved.parent.iterdir()} == before


def test_nothing_is_replaced_unless_asked(saved):
    with pytest.raises(sj.DataError, match="overwrite=True"):
        sj.load(saved).save(saved)

    def race(path):
        with replacing(path, overwrite=False) as scratch:
            scratch.write_text("ours")
            path.write_text("theirs")

    with pytest.raises(sj.DataError, match="exists"):
        race(saved.with_name("late.txt"))
    assert saved.with_name("late.txt").read_text() == "theirs"


@posix
def test_a_private_file_stays_private(saved):
    saved.chmod(0o600)
    sj.load(saved).save(saved, overwrite=True)
    assert saved.stat().st_mode & 0o777 == 0o600


def test_any_changed_byte_or_lost_end_is_found(saved):
    content = saved.read_bytes()
    for place in np.linspace(0, len(content) - netcdf.SEAL_BYTES - 1, 12).astype(int):
        changed = content[:place] + bytes([content[place] ^ 1]) + content[place + 1 :]
        for damaged in changed, content[:place]:
            saved.write_bytes(damaged)
            with pytest.raises(sj.DataError, match="is damaged"):
                sj.load(saved)


def test_a_newer_file_asks_for_an_upgrade(saved, monkeypatch):
    fit = sj.load(saved)
    with monkeypatch.context() as later:
        later.setattr(netcdf, "FORMAT_VERSION", 3)
        fit.save(saved, overwrite=True)
    with pytest.raises(sj.DataError, match=r"has format 3.*Upgrade"):
        sj.load(saved)
    with monkeypatch.context() as later:
        later.setattr(sj, "__version__", "9.0")
        novel = dataclasses.make_dataclass("Novel", ["x"])
        novel.__module__ = "surveyjax.future"
        later.setitem(schema.SCHEMA, "novel", schema.Record("surveyjax.future:Novel", {"x": "x"}))
        save(novel(1), saved, overwrite=True)
    with pytest.raises(sj.DataError, match=r"saved by surveyjax 9\.0.*Upgrade"):
        sj.load(saved)


@pytest.mark.parametrize(
    ("number", "manifest"),
    [
        (1, '{"record": "pathlib:Path", "fields": {}}'),
        (2, '{"kind": "pathlib:Path", "values": {}}'),
    ],
)
def test_a_file_can_name_only_our_own_records(tmp_path, number, manifest):
    save({}, tmp_path / "a.nc")
    content = (tmp_path / "a.nc").read_bytes()
    (tmp_path / "a.nc").write_bytes(content[: -netcdf.SEAL_BYTES])
    with h5py.File(tmp_path / "a.nc", "r+") as file:
        file.attrs.update(surveyjax_format=number, manifest=manifest)
    with pytest.raises(sj.DataError, match="unknown record"):
        sj.load(tmp_path / "a.nc")


def test_a_bayesian_fit_saved_today_opens_here_and_in_arviz(tmp_path):
    import arviz

    fit = sj.load(ROOT / "tests/saved/probit-format-1.nc")
    fit.save(tmp_path / "a.nc")
    assert sj.load(tmp_path / "a.nc").summary() == fit.summary()
    draws = arviz.from_netcdf(tmp_path / "a.nc").posterior["params"]
    np.testing.assert_array_equal(draws.sel(term="educ", chain=1), fit.posterior.loc[1, "educ"])


def test_arrays_of_any_shape_are_restored(tmp_path):
    arrays = [np.zeros((0, 3)), np.array([True, False]), np.array(2.5), np.array([np.nan, 1], "f4")]
    save(arrays, tmp_path / "a.nc")
    for found, expected in zip(sj.load(tmp_path / "a.nc"), arrays, strict=True):
        np.testing.assert_array_equal(found, expected, strict=True)


def test_a_users_table_is_restored_whole(tmp_path):
    frame = pd.DataFrame(
        {
            "id": pd.array([2**60 + 1, None, 3]),
            "mixed": ["a", 1, None],
            "huge": [10**30, 1, 2],
            "words": np.array(["a", "b", "c"], object),
            5: pd.Categorical([3, 1, None], [3, 2, 1], ordered=True),
            "when": pd.to_datetime(["2020-01-01", None, "2021-01-01"]),
        },
        pd.MultiIndex.from_tuples([("a", 1), ("a", 1), ("b", 0)], names=["x", "y"]),
    ).astype({"words": object})
    describe(frame, variable_labels={"id": "Household"})
    save([frame, noted(frame, ["A note."]), frame["id"]], tmp_path / "a.nc")
    plain, with_notes, series = sj.load(tmp_path / "a.nc")
    pd.testing.assert_frame_equal(plain, frame)
    pd.testing.assert_series_equal(series, frame["id"])
    assert about(plain, "variable_labels") == {"id": "Household"}
    assert with_notes.notes == ("A note.",)
