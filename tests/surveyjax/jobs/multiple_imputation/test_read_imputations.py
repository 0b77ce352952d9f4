import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import surveyjax as sj

ROWS, M = 60, 3
FORMULA = "wage ~ kids + region"


def made():
    """An original, and completed tables in which `wage` does not apply to some rows."""
    rng = np.random.default_rng(0)

    def drawn():
        region = pd.Categorical(rng.choice(["north", "south", "west"], ROWS))
        values = {"wage": rng.lognormal(size=ROWS), "kids": rng.poisson(2, ROWS), "region": region}
        return pd.DataFrame(values)

    whole, empty = drawn(), rng.random((ROWS, 3)) < 0.15
    empty[:3, 0] = False
    whole.loc[:2, "wage"] = np.nan
    fixed = {"hid": np.arange(ROWS) + 100, "w": rng.uniform(1, 3, ROWS)}
    tables = [whole.mask(empty, drawn()).assign(**fixed) for _ in range(M)]
    return whole.mask(empty).assign(**fixed), tables, empty.sum(axis=0).tolist()


ORIGINAL, TABLES, HOLES = made()


def stacked(tables, number, row=None, first=0):
    parts = [table.assign(**{number: k}) for k, table in enumerate(tables, first)]
    return pd.concat([p.assign(**{row: p.index + 1}) if row else p for p in parts])


def shuffled(table):
    return table.sample(frac=1, random_state=0)


def mlong():
    rows = ORIGINAL.isna().any(axis=1)
    return stacked([ORIGINAL, *(shuffled(t[rows]) for t in TABLES)], "_mi_m", "_mi_id")


def wide(pattern):
    names = ("wage", "kids", "region")
    return ORIGINAL.assign(
        **{pattern.format(x=x, k=k): t[x] for x in names for k, t in enumerate(TABLES, 1)}
    )


def assert_same_tables(mi):
    assert mi.m == M
    for found, expected in zip(mi.datasets, TABLES, strict=True):
        found = found.sort_values("hid").reset_index(drop=True)
        pd.testing.assert_frame_equal(
            found.astype({"region": str}), expected.astype({"region": str}), check_dtype=False
        )


BY_ID = sj.Design(id="hid")
LAYOUTS = {
    "list": lambda: (TABLES, {"original": ORIGINAL}),
    "list by id": lambda: (
        [TABLES[0], *map(shuffled, TABLES[1:])],
        {"original": ORIGINAL[::-1], "design": BY_ID},
    ),
    "mice": lambda: (stacked([ORIGINAL, *TABLES], ".imp", ".id"), {}),
    "mice, apart": lambda: (stacked(TABLES, ".imp", ".id", 1), {"original": ORIGINAL}),
    "flong": lambda: (
        shuffled(stacked([ORIGINAL, *TABLES], "_mi_m", "_mi_id").assign(_mi_miss=0)),
        {},
    ),
    "mlong": lambda: (mlong(), {}),
    "implicates": lambda: (
        shuffled(stacked([ORIGINAL, *TABLES], "copy")),
        {"design": sj.Design(implicate="copy", id="hid")},
    ),
    "wide": lambda: (wide("_{k}_{x}"), {}),
    "suffixed": lambda: (wide("{x}.{k}"), {}),
    "named": lambda: (
        wide("v{k}{x}"),
        {"imputed": {x: [f"v{k}{x}" for k in (1, 2, 3)] for x in ("wage", "kids", "region")}},
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_tables_and_holes(layout):
    data, options = LAYOUTS[layout]()
    mi = sj.read_imputations(data, **options)
    assert_same_tables(mi)
    assert mi.methods["holes"].tolist() == HOLES
    assert mi.dropped.empty


def test_without_the_original_the_holes_are_where_tables_differ(tmp_path):
    sj.read_imputations(TABLES, weights="w").save(tmp_path / "mi.nc")
    mi = sj.load(tmp_path / "mi.nc")
    for found, expected in zip(mi.datasets, TABLES, strict=True):
        pd.testing.assert_frame_equal(found, expected)
    assert_same_tables(sj.read_imputations(mi.long()))
    assert mi.methods["holes"]["wage"] == HOLES[0]
    shares = [np.average(table.region == "west", weights=table.w) for table in TABLES]
    assert mi.params["region[west]"] == pytest.approx(np.mean(shares))
    fit, peer = mi.regress(FORMULA), sj.regress(FORMULA, TABLES, weights="w")
    np.testing.assert_allclose(fit.params, peer.params)
    assert "made elsewhere" in str(mi)
    pyplot.close(mi.plot())


@pytest.mark.parametrize(
    ("layout", "ending"), [("flong", "dta"), ("mlong", "dta"), ("wide", "dta"), ("mice", "csv")]
)
def test_our_own_exports_come_back(layout, ending, tmp_path):
    path = tmp_path / f"mi.{ending}"
    sj.read_imputations(TABLES, original=ORIGINAL).write(path, layout=layout)
    mi = sj.read_imputations(path)
    assert_same_tables(mi)
    assert mi.methods["holes"].tolist() == HOLES


def test_weights_may_differ_between_implicates():
    tables = [table.assign(w=table.w**k) for k, table in enumerate(TABLES, 1)]
    mi = sj.read_imputations(tables, weights="w")
    expected = np.mean([np.average(table.kids, weights=table.w) for table in tables])
    assert mi.params["kids"] == pytest.approx(expected) == mi.describe("kids").params["kids"]


def test_each_implicate_has_its_own_replicate_weights():
    rng = np.random.default_rng(1)
    tables = [
        table.assign(**{f"r{k}": table.w * rng.exponential(size=ROWS) for k in range(12)})
        for table in TABLES
    ]
    design = sj.Design(weights="w", replicates=[f"r{k}" for k in range(12)], method="bootstrap")
    fit = sj.read_imputations(tables, design=design).regress("kids ~ w")
    np.testing.assert_allclose(fit.bse, sj.regress("kids ~ w", tables, design=design).bse)


def test_rows_in_different_orders_are_noticed():
    with pytest.warns(sj.InferenceWarning, match="'hid' has the same values.*other rows"):
        sj.read_imputations([TABLES[0], *map(shuffled, TABLES[1:])])


def test_declared_codes_are_holes_in_the_original_and_missing_in_analyses():
    coded = [table.fillna({"wage": -9}) for table in (ORIGINAL, *TABLES)]
    mi = sj.read_imputations(coded[1:], original=coded[0], missing={"wage": [-9]})
    assert mi.methods["holes"]["wage"] == HOLES[0]
    assert mi.describe("wage").params.item() == pytest.approx(pd.concat(TABLES).wage.mean())


def test_a_panels_waves_are_not_taken_for_imputations():
    waves = {f"w_{k}": ORIGINAL.w + k for k in (1, 2, 3)}
    mi = sj.read_imputations(wide("{x}_{k}").assign(w=ORIGINAL.w.shift(1), **waves))
    assert list(mi.methods.index) == ["wage", "kids", "region"]
    assert "'w_1' to 'w_3' differ from 'w'" in str(mi)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (ORIGINAL, {}, "no imputations were found"),
        ([TABLES[0]] * 2, {}, "all alike"),
        ([ORIGINAL, *TABLES], {}, "table 1 of 4 has no value"),
        ([*TABLES, ORIGINAL], {"original": ORIGINAL}, "table 4 of 4 has no value"),
        (stacked([ORIGINAL, *TABLES], ".imp", first=1), {}, "number it 0"),
        (TABLES, {"original": ORIGINAL[::-1]}, "'wage' is observed in the original.*first at row"),
        (TABLES, {"original": ORIGINAL[1:]}, "59 rows, but 60"),
        (TABLES, {"imputed": {"x": ["a", "b"]}}, "one wide table"),
        (mlong(), {"original": ORIGINAL}, "Leave out original"),
        (mlong().drop(columns="_mi_id"), {}, "Name the column that matches"),
        (mlong()[:-1], {}, "imputation 3 repeats a row, or has other rows"),
        (mlong().assign(imp=1), {}, "could each number"),
        (wide("_{k}_{x}").drop(columns="_3_kids"), {}, "'kids' has 2"),
    ],
)
def test_faults_are_refused(data, options, message):
    with pytest.raises(sj.DataError, match=message):
        sj.read_imputations(data, **options)
