"""What `Design` accepts and refuses, and how a table's columns become a design."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import hadamard

import surveyjax as sj
from surveyjax.data.survey import Survey
from surveyjax.log import Log

RNG = np.random.default_rng(5)
ROWS = 600
STRATUM, HALF = np.arange(ROWS) % 15, np.arange(ROWS) // 15 % 2
SIGNS = hadamard(16)[:, 1:][:, STRATUM] * (2 * HALF - 1)
WEIGHT = RNG.uniform(50, 150, ROWS)
FRAME = pd.DataFrame(
    {"y": RNG.normal(5, size=ROWS), "wt": WEIGHT, "s": STRATUM, "psu": HALF}
    | {f"wt{r + 1}": WEIGHT * (1 + signs / 2) for r, signs in enumerate(SIGNS)}
)
REPLICATES = [f"wt{r + 1}" for r in range(16)]
NESTED = {"weights": "wt", "strata": "s", "cluster": "psu"}
FAY = {"weights": "wt", "replicates": "wt*", "fay": 0.5}


def error_of_total(data=FRAME, rows=None, **design):
    survey = Survey.open(data, "y", log=Log(), design=sj.Design(**design))
    if rows is not None:
        survey.drop(~rows, "outside")
    found = survey.full_design()
    values = found.weights * found.mean_weight * survey.numbers("y")[survey.kept]
    return found.covariance(values[:, None]).item() ** 0.5, found.df


def by_halves(rows=True):
    """With two clusters in a stratum, its variance is their squared difference."""
    return np.linalg.norm(np.bincount(STRATUM, rows * WEIGHT * FRAME.y * (2 * HALF - 1)))


def test_clusters_are_nested_in_strata_and_balanced_replicates_agree():
    assert error_of_total(**NESTED) == (pytest.approx(by_halves()), 15)
    assert error_of_total(**FAY) == (pytest.approx(by_halves()), 15)
    assert error_of_total(**NESTED, fpc=8)[0] == pytest.approx(by_halves() * 0.75**0.5)
    assert error_of_total(**NESTED, fpc=0.25, df=9) == (pytest.approx(by_halves() * 0.75**0.5), 9)
    split = FRAME.assign(a=STRATUM // 4, b=STRATUM % 4)
    assert error_of_total(split, **NESTED | {"strata": ["a", "b"]})[0] == pytest.approx(by_halves())


def test_dropped_rows_leave_their_clusters_in_the_design():
    rows = (STRATUM > 2) | (HALF == 0)
    assert error_of_total(rows=rows, **NESTED) == (pytest.approx(by_halves(rows)), 12)
    zeroed = FRAME.assign(wt=WEIGHT * rows)
    assert error_of_total(zeroed, **NESTED) == (pytest.approx(by_halves(rows)), 12)
    with pytest.raises(sj.DataError, match=r"one cluster in 3 strata: 0, 1, 2 of 's'.*lonely_psu"):
        error_of_total(FRAME[rows], **NESTED)


def test_replicates_as_surveys_ship_them_give_the_same_error(tmp_path):
    halves = {name: WEIGHT * (1 + signs) for name, signs in zip(REPLICATES, SIGNS, strict=True)}
    brr = {"weights": "wt", "replicates": "WT[0-9]*", "method": "BRR"}
    empty = FRAME.assign(**halves).replace({name: {0: np.nan} for name in REPLICATES})
    factors = FRAME.assign(**{name: FRAME[name] / WEIGHT for name in REPLICATES})
    counted = (empty[REPLICATES] / 2).assign(y=FRAME.y, wt=WEIGHT)
    counted = counted.assign(**{f"mm{16 - r}": 1 + signs for r, signs in enumerate(SIGNS[::-1])})
    wide = pd.concat([FRAME, pd.DataFrame(0, FRAME.index, [f"x{n}" for n in range(100)])], axis=1)
    wide.to_csv(tmp_path / "wide.csv", index=False)
    negative = FRAME.assign(**{name: 4 * FRAME[name] - 3 * WEIGHT for name in REPLICATES})
    for data, design in [
        (empty, brr | {"empty_as_zero": True}),
        (factors, FAY | {"combined_weights": False}),
        (counted, brr | {"empty_as_zero": True, "multiplicities": "mm*"}),
        (tmp_path / "wide.csv", FAY),
        (FRAME, {"weights": "wt", "replicates": REPLICATES, "method": "successive-difference"}),
        (negative, {"weights": "wt", "replicates": "wt*", "scale": 1 / 64}),
        (FRAME, {"weights": "wt", "replicates": "wt*", "rscales": np.full(16, 1 / 4)}),
    ]:
        assert error_of_total(data, **design)[0] == pytest.approx(by_halves())
    with pytest.raises(sj.DataError, match=r"'wt1' is empty or infinite in 300 .*empty_as_zero"):
        error_of_total(empty, **brr)
    with pytest.raises(sj.DataError, match="combined_weights=False"):
        error_of_total(factors, **FAY)


def test_a_method_that_the_replicates_belie_draws_a_warning():
    with pytest.warns(sj.InferenceWarning, match="too little for method='brr'.* 0.5 times"):
        error_of_total(weights="wt", replicates="wt*", method="brr")
    with pytest.warns(sj.InferenceWarning, match="'wt_flag' sums to far from"):
        error_of_total(FRAME.assign(wt_flag=1), **FAY)
    unmerged = FRAME[["y", "wt"]].join(FRAME[REPLICATES].iloc[60:])
    with pytest.warns(sj.InferenceWarning, match="10% of the rows are in no replicate"):
        error_of_total(unmerged, **FAY, empty_as_zero=True)
    of_people = FRAME[REPLICATES].rename(columns=lambda name: name.replace("wt", "wtp"))
    with pytest.warns(sj.InferenceWarning, match="several kinds, such as 'wt1', 'wtp1'"):
        error_of_total(FRAME.join(1.1 * of_people), **FAY)


def test_stages_of_sampling_are_not_taken_for_a_key_in_silence():
    frame = FRAME.assign(town=np.arange(ROWS) // 15, home=np.arange(ROWS))
    with pytest.warns(sj.InferenceWarning, match="name only 'town', which makes 40 clusters"):
        error_of_total(frame, cluster=["town", "home"])
    key = error_of_total(frame.assign(both=2 * STRATUM + HALF), cluster="both")
    assert error_of_total(frame, cluster=["s", "psu"]) == pytest.approx(key)


@pytest.mark.parametrize(
    ("design", "message"),
    [
        (FAY | {"replicates": "rep*"}, "matches no column"),
        (FAY | {"replicates": "wt16*"}, "only the column 'wt16'"),
        (FAY | {"strata": "s"}, "strata would do nothing"),
        (FAY | {"weights": None}, "need weights="),
        (FAY | {"method": "jk1"}, "fay= belongs"),
        (FAY | {"fay": None}, "need the method="),
        (FAY | {"fay": None, "method": "fay"}, "needs the coefficient"),
        (FAY | {"fay": None, "method": "jkn"}, "needs rscales="),
        (FAY | {"fay": None, "method": "jackknife"}, "method must be one of"),
        (FAY | {"fay": 1}, "fay must be"),
        (FAY | {"fay": -0.5}, "fay must be a number above 0 and"),
        (FAY | {"rscales": 0}, "no positive number"),
        (FAY | {"replicates": ["wt", *REPLICATES]}, "lists 'wt', the full sample's"),
        (FAY | {"scale": 1}, "scale of its own"),
        (FAY | {"rscales": [1, 1]}, "2 rscales for 16"),
        ({"method": "brr"}, "only describes replicate weights"),
        ({"lonely_psu": "adjust"}, "rule for strata"),
        ({"strata": FRAME.s}, "a column's name is needed"),
        (NESTED | {"fpc": "y"}, "varies within 15 strata"),
        (NESTED | {"fpc": 1.5}, "is 1.5 where 2 units were sampled"),
        (NESTED | {"cluster": "s"}, "no variance can be estimated"),
    ],
)
def test_a_faulty_design_is_refused_with_the_cause(design, message):
    with pytest.raises(sj.DataError, match=message):
        error_of_total(**design)


def test_shorthands_may_repeat_or_complete_a_design_but_not_contradict_it():
    whole = sj.Design(**NESTED)
    assert sj.Design.of({"strata": "s", "weights": "wt"}, "WT", "psu") == whole
    assert sj.Design.of(None, "wt", ["psu"]) == sj.Design("wt", cluster="psu")
    for weights, cluster in [("wt1", None), (False, None), (None, "s")]:
        with pytest.raises(sj.DataError, match="contradicts donor_design"):
            sj.Design.of(whole, weights, cluster, "donor_")
    with pytest.raises(sj.DataError, match=r"no 'stratum'.*'strata'"):
        sj.Design.of({"stratum": "s"}, None, None)
    with pytest.raises(sj.DataError, match="belong to 'wt'"):
        sj.Design(**FAY).overridden(None, "y", None)
