import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import surveyjax as sj
from surveyjax.data.design import Design
from surveyjax.data.groups import Groups
from surveyjax.data.panel_index import PanelIndex
from surveyjax.data.survey import Survey
from surveyjax.log import Log

FRAME = pd.DataFrame(
    {
        "w": np.r_[0, np.nan, np.arange(1.0, 99)],
        "town": np.arange(100) // 2,
        "x": np.r_[np.arange(90.0), np.full(10, -9)],
    }
)


def opened(frame=FRAME, **options):
    return Survey.open(frame, None, log=Log(), **options)


def test_a_kept_survey_reopens_under_its_own_design_or_another():
    frame = FRAME.copy()
    survey = opened(frame, design=Design("w", cluster="town"), missing={"x": -9})
    assert survey.log.dropped == {"data: empty 'w'": 1, "data: zero weight 'w'": 1}
    kept = survey.keep()
    frame.loc[5, "w"] = 1e6
    again = kept.reopen(Log())
    np.testing.assert_allclose(again.weights(), np.arange(1, 99) / 49.5)
    again.drop_empty(["x"])
    design = again.fitted_design()
    assert (design.units, design.df, again.domain.sum()) == (49, 43, 88)
    assert kept.reopen(Log(), weights=False, cluster=False).describe() == "98 rows"


@given(st.lists(st.tuples(st.sampled_from([2.0, 1.5, None]), st.sampled_from("ba")), min_size=1))
def test_groups_are_those_of_pandas(rows):
    frame = pd.DataFrame([(7.0, "a"), *rows], columns=["year", "kind"])
    frame["kind"] = pd.Categorical(frame["kind"], ["b", "a", "unused"])
    groups = Groups.of(opened(frame), ["year", "kind"])
    expected = frame.dropna().reset_index().groupby(["year", "kind"], observed=True)
    found = [(key, places.tolist()) for key, places in groups.members().items()]
    assert found == [(key, part.index.tolist()) for key, part in expected]
    assert groups.labels[-1] == "7,a"


@pytest.mark.parametrize("index", [PanelIndex.of, PanelIndex.of_years])
def test_a_panel_index_places_rows_and_refuses_a_repeat(index):
    frame = pd.DataFrame({"id": list("bbaa"), "year": [2001, 2000, 2003, 2001]})
    found = index(opened(frame), "id", "year")
    assert found.ids[found.household].tolist() == frame["id"].tolist()
    assert found.times[found.wave].tolist() == frame["year"].tolist()
    with pytest.raises(sj.DataError, match="id a appears twice in year 2001"):
        index(opened(frame.replace(2003, 2001)), "id", "year")


def test_kept_columns_may_be_spelt_in_two_ways():
    survey = Survey(FRAME, "data", Log(), design=Design("W", cluster="Town"))
    survey.drop_by_design()
    kept = survey.keep(columns=["w"])
    assert list(kept.table) == ["w", "town"]
    np.testing.assert_allclose(kept.reopen(Log()).weights(), np.arange(1, 99) / 49.5)


def test_an_empty_name_turns_a_design_column_off():
    assert Design("w", cluster="town").overridden(None, "", None) == Design(None, cluster="town")
