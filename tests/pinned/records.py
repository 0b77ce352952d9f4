"""Records of what a release gave: a sample of each table's numbers, kept as JSON."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

FOLDER = Path(__file__).parent
SAVED = FOLDER.with_name("saved")
MOST_ROWS, MOST_COLUMNS = 12, 6


def read(name):
    path = FOLDER / f"{name}.json"
    return json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}


def add(name, entries):
    """Record the entries that are new, one to a line. No recorded entry is ever changed."""
    entries = dict(sorted((entries | read(name)).items()))
    lines = (f"{json.dumps(key)}: {json.dumps(entry)}" for key, entry in entries.items())
    (FOLDER / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def numbers(value):
    """A number, Series or table as floats, with its labels as text."""
    if not isinstance(value, pd.DataFrame):
        value = pd.Series(value).to_frame("value")
    table = pd.DataFrame(value).select_dtypes(["number", "bool"]).astype(float)
    labels = (label if isinstance(label, tuple) else (label,) for label in table.index)
    table.index = [" ".join(map(str, parts)) for parts in labels]
    return table.rename(columns=str)[~table.index.duplicated()]


def sample(value):
    """Evenly spaced rows and columns."""
    table = numbers(value)
    table = table.iloc[_spaced(len(table), MOST_ROWS), _spaced(table.shape[1], MOST_COLUMNS)]
    cells = {name: [float(f"{x:.9g}") for x in column] for name, column in table.items()}
    return {"rows": list(table.index), "columns": cells}


def side_by_side(value, recorded):
    """Today's numbers and the recorded ones. A table may have gained rows and columns."""
    expected = pd.DataFrame(recorded["columns"], recorded["rows"], dtype=float)
    return numbers(value).loc[expected.index, expected.columns], expected


def assert_as_recorded(value, recorded, *, rtol, atol, name):
    found, expected = side_by_side(value, recorded)
    if "r_hat" in found:
        # The two middle draws are equally far from the median, so a CPU's last bit orders them.
        np.testing.assert_allclose(found.pop("r_hat"), expected.pop("r_hat"), atol=0.005)
    np.testing.assert_allclose(found, expected, rtol, atol, err_msg=f"{name}\n{found}\n{expected}")


def _spaced(size, most):
    return np.linspace(0, size - 1, min(size, most)).round().astype(int)
