"""Awkward data, refused options, and invariances."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import surveyjax as sj
from tests.surveyjax.jobs.two_sample.surveys import CLUSTERED, TS2SLS, WEIGHTED, fit, pair, quietly

DIFFERENCES = {"panel": "first-differences", "id": "id", "time": "year"}
FIXED_EFFECTS = {"panel": "fixed-effects", "id": "id"}
SMOOTH = [
    {"proxies": "z1 + z2", "by": "region"},
    {"proxies": "z1 + z2", "method": "rp"},
    {"proxies": "z1 + z2", "method": "nlgmm"},
    {"proxies": "z1 + z2", "method": "nlgmm", "gmm": "continuously-updated"} | DIFFERENCES,
    {
        "method": "bpp",
        "slope_by": "C(region)",
        "controls": "d + C(region)",
        "outcome_instruments": "h",
    },
    TS2SLS,
]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "ols"}, "method must be one of 'rrp'"),
        ({"errors": "hc3"}, "errors must be one of"),
        ({"proxies": None}, "proxies needs at least one term"),
        ({"method": "bpp", "proxies": "z1 + z2"}, 'one proxy, not 2.*"rrp" or "nlgmm"'),
        ({"method": "ts2sls"}, 'not proxies.*no variable is both.*"rrp"'),
        ({"method": "ts2sls", "proxies": None}, "needs shared_instruments"),
        (TS2SLS | {"by": "year"}, "by does not apply"),
        (TS2SLS | FIXED_EFFECTS, "panel does not apply"),
        (TS2SLS | {"regressors": None}, "needs regressors"),
        (TS2SLS | {"regressors": "x + x2", "shared_instruments": "h"}, "too few.*1 beyond.*rrp"),
        (TS2SLS | {"shared_instruments": "d"}, "too few instruments: 0 beyond"),
        ({"regressors": "x + x2", "regressor_instruments": "h"}, "too few.*as its own"),
        ({"method": "bpp", "outcome_instruments": "d"}, "outcome_instruments has too few"),
        ({"regressor_instruments": "z1"}, "both proxies and regressor_instruments"),
        ({"regressors": "z1"}, "both proxies and regressors"),
        ({"shared_instruments": "h"}, 'belongs to method="ts2sls"'),
        ({"outcome_instruments": "h"}, 'belongs to method="bpp"'),
        ({"slope_by": "d"}, 'belongs to method="bpp"'),
        ({"gmm": "iterated"}, 'belongs to method="nlgmm"'),
        ({"method": "nlgmm", "by": "year", "gmm_form": "joint"}, "proxy-by-proxy"),
        ({"replications": 99}, 'belongs to errors="bootstrap"'),
        ({"errors": "bootstrap", "replications": 1}, "replications"),
        ({"method": "hotdeck", "errors": "bootstrap"}, "not valid for matching"),
        ({"method": "nlgmm", "errors": "naive"}, "nlgmm has none"),
        ({"method": "bpp", "slope_by": "d", "errors": "proposition-6"}, "covers only"),
        ({"panel": "fixed-effects"}, "panel needs id"),
        ({"panel": "first-differences", "id": "id"}, "needs time"),
        (FIXED_EFFECTS | {"regressors": "id"}, "regressor id is constant within households"),
        (FIXED_EFFECTS | {"recipient_cluster": "region"}, "more than one cluster"),
        ({"regressors": "I(2 * d)"}, "regressor I.2 . d. is a linear combination of d"),
        ({"regressors": "d"}, "every regressor is a control"),
        ({"proxies": "z1 + I(z1 + d)"}, "is a linear combination of d, z1"),
        ({"proxies": "I(3 * d)"}, "is a linear combination of d"),
        ({"outcome": "I(0 * y + 5)"}, "is constant"),
        ({"by": "id"}, "no row where id is 200"),
        ({"by": "yeer"}, "Did you mean 'year'"),
        ({"by": "year", "donor_cluster": "year"}, "all rows are in one cluster"),
        ({"method": "nlgmm", "proxies": "I(2 * y)"}, "give the outcome exactly"),
        (
            {"method": "nlgmm", "proxies": "z1 + z2", "regressors": "x + x2"}
            | {"recipient_cluster": "year"},
            '4 moments and 4 clusters. Use method="rrp"',
        ),
        ({"method": "bpp", "slopes_by": "d", "slope_by": "x"}, "one option, but differ"),
        (FIXED_EFFECTS | {"recipient_cluster": False}, "errors must be clustered"),
        ({"seed": -1}, "seed"),
    ],
)
def test_refusals_name_the_cause(options, message):
    with pytest.raises(sj.DataError, match=message):
        quietly(*pair(), **options)


@pytest.mark.parametrize("method", ["rrp", "bpp", "nlgmm", "rp", "rp-residual", "hotdeck"])
def test_a_proxy_without_information_is_refused(method):
    donor = pd.DataFrame({"y": [1, 2, 3, 4], "z1": [1, -1, -1, 1]})
    recipient = pd.DataFrame({"x": [0, 1, 2, 3], "z1": [1, 2, 2, 5]})
    with pytest.raises(sj.DataError, match=r"z1 says nothing about y.*ts2sls"):
        fit(donor, recipient, controls=None, method=method)


def test_an_instrument_without_information_is_refused():
    donor = pd.DataFrame({"y": [1, 2, 3, 5], "h": [1, 2, 2, 5]})
    recipient = pd.DataFrame({"x": [1, 2, 3, 4], "h": [1, -1, -1, 1]})
    with pytest.raises(sj.DataError, match="too few instruments that move x"):
        fit(donor, recipient, controls=None, **TS2SLS | {"shared_instruments": "h"})


@pytest.mark.parametrize("weighted", [False, True])
def test_the_hot_deck_draws_tied_donors_alike(weighted):
    donor = pd.DataFrame({"y": np.arange(15.0), "z1": np.repeat([0, 2, 4], 5)})
    donor["w"] = 1.0 + weighted * (donor.index % 5)
    recipient = pd.DataFrame({"z1": np.repeat([0, 3], 5000), "x": np.arange(10_000) % 7})
    result = quietly(donor, recipient, controls=None, method="hotdeck", donor_weights="w")
    counts = result.imputed["imputed"].value_counts().sort_index()
    expected = 5000 * donor.w / donor.w[:5].sum() * np.repeat([1, 0.5, 0.5], 5)
    assert list(counts.index) == list(donor.y)
    assert (abs(counts.values - expected) < 3.5 * np.sqrt(expected)).all()


@pytest.mark.parametrize("method", ["rp-residual", "hotdeck"])
def test_draws_follow_the_seed_and_stay_within_their_group(method):
    donor, recipient = (frame.assign(z1=frame.z1.round()) for frame in pair())
    options = {"method": method, "by": "year", "controls": None}
    first, again, other = (
        quietly(donor, recipient, seed=seed, **options).imputed["imputed"] for seed in (0, 0, 1)
    )
    assert first.equals(again)
    assert not first.equals(other)
    if method == "hotdeck":
        assert (first.map(donor.set_index("y").year) == recipient.year).all()


def test_lost_rows_are_counted_and_the_series_stays_on_the_index():
    donor, recipient = pair()
    recipient = recipient[recipient.year > 1990].sample(frac=1, random_state=0)
    recipient.index = np.arange(len(recipient)) % 7
    recipient["income"] = np.exp(recipient.x)
    for row, (column, value) in enumerate(
        [("z1", np.nan), ("d", np.nan), ("w", 0), ("income", 0), ("income", 9999999), ("h", np.nan)]
    ):
        recipient.iloc[row, recipient.columns.get_loc(column)] = value
    options = {"regressors": "log(income)", "regressor_instruments": "h", "by": "year"} | WEIGHTED
    with pytest.raises(sj.DataError, match='nonpositive="drop"'):
        quietly(donor, recipient, **options)
    result = fit(donor, recipient, nonpositive="drop", missing={"income": 9999999}, **options)
    clean = fit(donor[donor.year > 1990], recipient.iloc[6:], **options)
    pd.testing.assert_frame_equal(result.table(), clean.table())
    assert result.dropped.pop("donor: no recipient with the same year") == 200
    assert (len(result.dropped), result.dropped.sum(), result.nobs) == (7, 206, 744)
    assert result.imputed.index.equals(recipient.index)
    np.testing.assert_allclose(
        result.imputed["imputed"], [*[np.nan] * 6, *clean.imputed["imputed"]]
    )
    assert result.moments("region").equals(clean.moments("region"))


def test_categories_are_matched_by_name():
    donor, recipient = pair()
    options = {"controls": "d + C(region)", "by": "region"}
    reordered = recipient.astype({"region": pd.CategoricalDtype(["west", "north", "east"])})
    pd.testing.assert_frame_equal(
        fit(donor, reordered, **options).table(), fit(donor, recipient, **options).table()
    )
    with pytest.raises(sj.DataError, match=r"C\(region\) is 'west'"):
        fit(donor[donor.region != "west"], recipient, controls="C(region)")
    lacking = fit(donor, recipient[recipient.region != "west"], controls="d + C(region)")
    assert "C(region)[T.west] is constant, so it has no coefficient" in lacking.summary()


def test_a_category_that_one_groups_donors_lack_is_refused():
    donor, recipient = pair()
    donor = donor[(donor.year != 1991) | (donor.region != "west")]
    with pytest.raises(sj.DataError, match=r"where year is 1991, the control C\(region\)\[T.west"):
        fit(donor, recipient, by="year", controls="C(region)")


def test_a_redundant_control_is_dropped_and_other_units_are_noticed():
    result = fit(*pair(), controls="d + h + I(d + h)")
    pd.testing.assert_frame_equal(result.table(), fit(*pair(), controls="d + h").table())
    assert "is a linear combination of d, h" in result.summary()
    donor, recipient = (frame.assign(food=np.exp(frame.z1)) for frame in pair())
    recipient["food"] *= 52
    assert (
        "times as high in the recipient" in quietly(donor, recipient, proxies="log(food)").summary()
    )


def test_differences_follow_the_calendar():
    donor, recipient = pair()
    recipient["year"] = recipient.year.map({1990: 1994, 1991: 1995, 1992: 1997, 1993: 1999})
    with pytest.warns(sj.InferenceWarning, match="No row of 1997, 1999.*wave-differences"):
        result = fit(donor, recipient, **DIFFERENCES)
    assert result.nobs == 250
    assert result.dropped.to_dict() == {"recipient: no adjacent wave to difference with": 500}
    donor, recipient = pair()
    biennial = fit(donor, recipient.assign(year=2 * recipient.year), **DIFFERENCES)
    pd.testing.assert_frame_equal(biennial.table(), fit(donor, recipient, **DIFFERENCES).table())


@pytest.mark.parametrize(
    ("options", "same"),
    [
        ({"method": "bpp", "slopes_by": "d"}, {"method": "bpp", "slope_by": "d"}),
        ({"errors": "robust"}, {}),
        (dict.fromkeys(WEIGHTED | CLUSTERED, False) | {"id": "id"}, {}),
    ],
)
def test_an_alias_gives_the_same_fit(options, same):
    assert str(quietly(*pair(), **options).summary()) == str(quietly(*pair(), **same).summary())


def test_waves_may_be_half_years_or_for_fixed_effects_anything():
    donor, recipient = pair()
    for options, waves in (
        (DIFFERENCES, recipient.year / 2),
        (FIXED_EFFECTS | {"time": "year"}, "wave " + recipient.year.astype(str)),
    ):
        table = fit(donor, recipient.assign(year=waves), **options).table()
        pd.testing.assert_frame_equal(table, fit(donor, recipient, **options).table())


def test_the_order_of_categories_changes_no_draw():
    kind, options = pd.CategoricalDtype(["west", "east", "north"]), {"method": "rp-residual"}
    plain = quietly(*pair(), by="region", **options)
    coded = quietly(*(frame.astype({"region": kind}) for frame in pair()), by="region", **options)
    pd.testing.assert_frame_equal(coded.imputed, plain.imputed)
    assert coded.first_stage_by_group.index[0] == "region is east"


def test_long_ids_stay_distinct_and_a_repeated_wave_is_refused():
    donor, recipient = pair()
    plain = fit(donor, recipient, **FIXED_EFFECTS).table()
    for ids in (recipient.id + 2**60, ["0" * (1 + i % 2) + str(i // 2) for i in recipient.id]):
        pd.testing.assert_frame_equal(
            fit(donor, recipient.assign(id=ids), **FIXED_EFFECTS).table(), plain
        )
    recipient.loc[9, "year"] = 1990
    with pytest.raises(sj.DataError, match="id 2 appears twice in year 1990"):
        fit(donor, recipient, **DIFFERENCES)


def test_fixed_effects_drop_lasting_controls_and_lone_households():
    donor, recipient = (frame.assign(born=0.1 * (frame.id % 9)) for frame in pair())
    result = fit(
        donor, recipient.iloc[3:], controls="d + born", recipient_weights="w", **FIXED_EFFECTS
    )
    assert list(result.params.index) == ["x", "d"]
    assert result.dropped.to_dict() == {"recipient: household seen only once": 1}
    assert list(fit(donor, recipient, controls=None, **FIXED_EFFECTS).params.index) == ["x"]


@settings(max_examples=15)
@given(
    st.sampled_from(SMOOTH),
    st.lists(st.integers(-5, 5), min_size=5, max_size=5),
    st.integers(0, 99),
)
def test_units_origins_and_row_order_do_not_matter(options, powers, seed):
    scales = dict(zip(["y", "x", "z1", "d", "w"], 10.0 ** np.array(powers), strict=True))
    options = options | WEIGHTED | CLUSTERED
    changed = [
        frame.assign(
            **{name: (frame[name] + 1000 * (name != "w")) * s for name, s in scales.items()}
        ).sample(frac=1, random_state=seed)
        for frame in pair()
    ]
    before, after = quietly(*pair(), **options), quietly(*changed, **options)
    expected = before.table().loc["x"][:4] * scales["y"] / scales["x"]
    np.testing.assert_allclose(after.table().loc["x"][:4], expected, rtol=1e-6)
    np.testing.assert_allclose(
        after.exclusion.astype(float), before.exclusion.astype(float), rtol=1e-5
    )


@settings(max_examples=10)
@given(st.sampled_from(SMOOTH[:3] + SMOOTH[4:]), st.integers(0, 99))
def test_whole_weights_are_repeated_rows(options, seed):
    rng = np.random.default_rng(seed)
    frames = [frame.assign(w=rng.integers(1, 4, len(frame))) for frame in pair()]
    repeated = quietly(
        *(frame.loc[frame.index.repeat(frame.w)] for frame in frames), **options, **CLUSTERED
    )
    weighted = quietly(*frames, **options, **WEIGHTED, **CLUSTERED)
    pd.testing.assert_series_equal(weighted.params, repeated.params, rtol=1e-7)
    pd.testing.assert_series_equal(weighted.bse, repeated.bse, rtol=0.005)  # small-sample factors


@pytest.mark.parametrize(
    "options",
    [
        {"regressors": "x + z1:x2"},
        {"regressor_instruments": "I(z1 + h)"},
        {"method": "bpp", "outcome_instruments": "I(2 * z1)"},
    ],
)
def test_a_term_made_from_the_proxy_is_flagged(options):
    with pytest.warns(sj.ExclusionWarning, match="same columns as the proxy z1"):
        fit(*pair(), **options)


@pytest.mark.parametrize("code", [-9, 9999999])
def test_an_undeclared_code_at_either_end_is_noticed(code):
    donor, recipient = pair()
    recipient["x"] = (recipient.x + 10).mask(recipient.index < 20, code)
    recipient.loc[50, "x"] = np.nan
    with pytest.warns(sj.MissingCodeWarning, match=f"'x' is {code} in 20 rows"):
        fit(donor, recipient)
