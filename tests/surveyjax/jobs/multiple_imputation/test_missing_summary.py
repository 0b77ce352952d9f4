import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis.extra.numpy import array_shapes, arrays

import surveyjax as sj

TABLE = pd.DataFrame({"id": list("abcde"), "pay": [1, -9, None, 4, None], "job": list("x  yz")})


def test_counts_and_patterns(tmp_path):
    sj.missing_summary(TABLE, missing={"pay": -9}).save(tmp_path / "holes.nc")
    found = sj.load(tmp_path / "holes.nc")
    assert found.counts["missing"].to_dict() == {"id": 0, "pay": 3, "job": 2}
    rows = found.patterns.reset_index().to_numpy().tolist()
    assert rows == [[2, False, False], [2, True, True], [1, True, False]]
    assert "Monotone      yes" in found.summary()
    assert [bar.get_width() for bar in found.plot().axes[1].patches] == [2, 2, 1]


def test_a_complete_table_and_an_unknown_column():
    found = sj.missing_summary(TABLE, columns="id")
    assert "5 are complete" in found.summary()
    assert len(found.plot().axes) == 2
    with pytest.raises(sj.DataError, match="Did you mean 'pay'"):
        sj.missing_summary(TABLE, columns=["pai"])


@given(arrays(bool, array_shapes(min_dims=2, max_dims=2, max_side=20)))
def test_patterns_account_for_every_row_and_hole(holes):
    found = sj.missing_summary(pd.DataFrame(np.where(holes, np.nan, 1.0)))
    assert found.patterns.index.to_numpy().sum() == len(holes)
    assert len(found.patterns) == len({tuple(row) for row in holes})
    assert found.counts["missing"].tolist() == holes.sum(axis=0).tolist()
