"""A condition narrows a survey to a subpopulation, and counts the rest."""

import numpy as np
import pandas as pd
import pytest

import surveyjax as sj
from surveyjax.data.subpopulation import restrict
from surveyjax.data.survey import Survey
from surveyjax.log import Log

FRAME = pd.DataFrame(
    {
        "age": [30, 70, np.nan, 80, 65],
        "town": ["Ayr", "Bath", "Ayr", "Ayr", "Bath"],
        "owns home": [True, False, True, True, False],
        "sex": [1, 2, 1, 2, 2],
    }
)


@pytest.mark.parametrize(
    ("condition", "rows"),
    [
        (None, [0, 1, 2, 3, 4]),
        ("age >= 65", [1, 3, 4]),
        ("age >= 65 & town == 'Ayr'", [3]),
        ("~(age >= 65)", [0]),
        ("town.isin(['Bath']) | age < 40", [0, 1, 4]),
        ("age > 75 | sex == 1", [0, 2, 3]),  # as in R, though one age is empty
        ("~(age > 75 & sex == 2)", [0, 1, 2, 4]),
        ("(age > 68 | `owns home`) & town.isin(['Bath', 'a|b'])", [1]),
        ("sex == 1 | sex == 2 & age > 75", [0, 2, 3]),
        ("owns home", [0, 2, 3]),
        ("age > 0", [0, 1, 3, 4]),
    ],
)
def test_rows_that_meet_the_condition_stay(condition, rows):
    survey = Survey(FRAME, "data", Log())
    restrict(survey, condition)
    assert np.flatnonzero(survey.kept).tolist() == rows
    assert sum(survey.log.dropped.values()) == 5 - len(rows)


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        ("sex", "must be true or false, but is 2"),
        ("age > 70 & age < 70", "no row meets"),
        ("agee > 1", "no column 'agee'"),
        ("sex = 1", "Compare with =="),
        ("age > 1 & sex = 1", "Compare with =="),
        ("!(sex == 1)", "For not, write ~"),
        ("age > 1 && sex == 1", "a single &"),
        ("town", "subpopulation"),
        ("sex == 1) + I(age > 1", "subpopulation"),
        (FRAME.age > 1, "a condition in quotes"),
    ],
)
def test_what_is_no_condition_is_refused(condition, message):
    with pytest.raises(sj.DataError, match=message):
        restrict(Survey(FRAME, "data", Log()), condition)
