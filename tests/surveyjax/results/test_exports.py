"""Imputations in the layouts of Stata and mice."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import surveyjax as sj
from surveyjax.io.metadata import describe
from tests.studies.imputation import designs

ROWS, M = 60, 3


@pytest.fixture(scope="module")
def survey():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "code": [f"{row:04d}" for row in range(ROWS)],
            "age": rng.integers(20, 60, ROWS),
            "net pay": rng.integers(100, 900, ROWS),
            "educ": pd.Categorical(rng.choice(["low", "high"], ROWS), ["low", "high"]),
            "town": rng.choice(["York", "Bath"], ROWS),
        },
        pd.Index(2**60 + np.arange(ROWS)[::-1], name="hhid"),
    )
    frame.iloc[[1, 2], 2], frame.iloc[[2, 5], 3], frame.iloc[7, 4] = -9, None, None
    return describe(frame, value_labels={"educ": [[10, "low"], [20, "high"]]})


@pytest.fixture(scope="module")
def mi(survey):
    return sj.multiple_impute(survey, m=M, exclude="code", missing={"net pay": -9})


@pytest.fixture(scope="module")
def imputation():
    donor, recipient, model = designs.two_surveys(0)
    recipient.loc[3, "size"] = 99
    return sj.impute(donor, recipient, **model, missing={"size": 99})


def completed(mi, number):
    return mi.datasets[number - 1][["net pay", "educ", "town"]].to_numpy().tolist()


@pytest.mark.parametrize(("layout", "rows"), [("flong", range(ROWS)), ("mlong", [1, 2, 5, 7])])
def test_stata_long(mi, survey, tmp_path, layout, rows):
    code = mi.write(tmp_path / "mi.dta", layout=layout)
    assert code.splitlines() == [
        "* 'net pay' is named net_pay",
        'use "mi.dta", clear',
        f"mi import {layout}, m(mi_m) id(mi_id) imputed(net_pay educ town) clear",
    ]
    long, imputed = pd.read_stata(tmp_path / "mi.dta"), ["net_pay", "educ", "town"]
    original = long[long["mi_m"] == 0]
    assert original["hhid"].tolist() == list(map(str, survey.index))
    assert original["code"].tolist() == survey["code"].tolist()
    assert np.argwhere(original[imputed].isna()).tolist() == [
        [1, 0],
        [2, 0],
        [2, 1],
        [5, 1],
        [7, 2],
    ]
    for number in range(1, M + 1):
        part = long[long["mi_m"] == number]
        assert part["mi_id"].tolist() == [row + 1 for row in rows]
        assert part[imputed].to_numpy().tolist() == [completed(mi, number)[row] for row in rows]
    labels = pyreadstat.read_dta(str(tmp_path / "mi.dta"))[1].variable_value_labels
    assert labels == {"educ": {10: "low", 20: "high"}, "town": {1: "Bath", 2: "York"}}


def test_stata_wide(mi, tmp_path):
    code = sj.write(mi, tmp_path / "mi.dta", layout="wide", m=2, columns="AGE")
    assert code.endswith("educ = educ_1-educ_2  town = town_1-town_2) drop clear")
    wide = pd.read_stata(tmp_path / "mi.dta")
    assert list(wide)[:7] == ["hhid", "age", "net_pay", "educ", "town", "net_pay_1", "net_pay_2"]
    assert wide[["net_pay_2", "educ_2", "town_2"]].to_numpy().tolist() == completed(mi, 2)
    assert set(pyreadstat.read_dta(str(tmp_path / "mi.dta"))[0]["educ_2"]) == {10, 20}


@pytest.mark.parametrize("name", ["mi.csv", "mi.parquet"])
def test_csv_and_parquet_keep_ids(mi, survey, tmp_path, name):
    assert mi.write(tmp_path / name) is None
    last = sj.read(tmp_path / name).query(f"mi_m == {M}")
    assert last["hhid"].tolist() == survey.index.tolist()
    assert last["code"].tolist() == survey["code"].tolist()
    assert last[["net pay", "educ", "town"]].to_numpy().tolist() == completed(mi, M)


def test_an_imputed_outcome(imputation, tmp_path):
    assert "imputed(log_ndur)" in imputation.write(tmp_path / "a.dta", m=4)
    long = pd.read_stata(tmp_path / "a.dta")
    draws = long.pivot(index="mi_id", columns="mi_m", values="log_ndur")
    assert draws[0].isna().all()
    np.testing.assert_array_equal(draws.iloc[:, 1:], imputation.draws(4))
    assert long.loc[long["mi_id"] == 4, ["size", "log_ndur"]].isna().all(axis=None)  # dropped


def in_r(code, folder):
    script = f"{code}\ncat(format(unlist(summary(mice::pool(fit))[2, 2:3]), digits = 15))"
    (folder / "check.R").write_text(script, encoding="utf-8")
    run = subprocess.run(["Rscript", "check.R"], cwd=folder, capture_output=True, text=True)
    if "no package called" in run.stderr:
        pytest.skip("R lacks mice")
    assert run.returncode == 0, run.stderr
    return [float(number) for number in run.stdout.split()]


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
def test_mice_pools_our_imputations_as_we_do(mi, imputation, tmp_path):
    code = mi.write(tmp_path / "mi.csv", layout="mice")
    check = 'stopifnot(imp$data$code[2] == "0001")\nfit <- with(imp, lm(net.pay ~ educ + town))'
    ours = mi.regress("`net pay` ~ educ + town").table().iloc[1, :2]
    assert in_r(f"{code}\n{check}", tmp_path) == pytest.approx(ours.tolist(), rel=1e-9)

    code = imputation.write(tmp_path / "a.csv", layout="mice", m=3, variable="c")
    size = imputation._recipient.table["size"].drop(3)
    slopes = np.polyfit(size, imputation.draws(3).drop(3), 1)[0]
    found = in_r(f"{code}\nfit <- with(imp, lm(c ~ size))", tmp_path)
    assert found[0] == pytest.approx(slopes.mean(), rel=1e-9)


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
@pytest.mark.parametrize("name", ["mi.csv", "mi.tsv"])
def test_awkward_values_and_names_reach_mice_intact(tmp_path, name):
    rng = np.random.default_rng(1)
    table = pd.DataFrame(
        {
            "x 1": rng.normal(size=ROWS),
            "x.1": rng.normal(size=ROWS) + 100,
            "region": rng.choice(["NA", "EU", 'a "b", c'], ROWS),
            "country": rng.choice(["NA", "ZA"], ROWS),
            "owns": rng.random(ROWS) < 0.5,
            "works": pd.array(rng.random(ROWS) < 0.5, "boolean"),
            "rents": (rng.random(ROWS) < 0.5).astype(object),
            "rooms": pd.Categorical(rng.choice([1, 2, 10], ROWS)),
            "band": pd.cut(rng.random(ROWS), [0, 0.5, 1]),
        }
    )
    for row, column in enumerate(["x 1", "region", "works", "rents", "rooms", "band"]):
        table.loc[row, column] = None
    mi = sj.multiple_impute(table, m=2, burn_in=10)
    code, last = mi.write(tmp_path / name, layout="mice"), mi.datasets[1]
    sums = "sum(x.1.1), sum(x.1), sum(region == 'NA'), sum(country == 'NA'), sum(owns), sum(works)"
    sums += ", sum(rents), sum(rooms == '10'), sum(band == '(0.0, 0.5]'), sum(is.na(imp$data))"
    check = f"""d <- mice::complete(imp, 2)
        stopifnot(!anyNA(d), is.logical(d$owns), is.logical(d$works), is.logical(d$rents))
        cat(format(with(d, c({sums})), digits = 15), "")
        fit <- with(imp, lm(x.1.1 ~ owns))"""
    expected = [last["x 1"], last["x.1"], last["region"] == "NA", last["country"] == "NA"]
    expected += [last["owns"], last["works"], last["rents"], last["rooms"] == 10]
    expected += [last["band"].cat.codes == 0, table.isna().sum()]
    pooled = mi.regress("`x 1` ~ owns").table().iloc[1, :2]
    found = in_r(f"{code}\n{check}", tmp_path)
    assert found == pytest.approx([*map(sum, expected), *pooled], rel=1e-9)


@pytest.mark.parametrize("layout", ["flong", "wide"])
def test_the_import_line_uses_the_names_in_the_file(tmp_path, layout):
    names = ["nº_horas", "no_horas", "1ª renta", "µg", "col·legi", "año", "m²", "x" * 40, "आय"]
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(ROWS, len(names))), columns=names)
    table = table.mask(np.eye(ROWS, len(names), dtype=bool))
    mi = sj.multiple_impute(table, m=2, method="mvn")
    code = mi.write(tmp_path / "mi.dta", layout=layout)
    imputed = code.partition("imputed(")[2].partition(")")[0].replace("=", " ").replace("-", " ")
    stored = set(pd.read_stata(tmp_path / "mi.dta")) - {"mi_m", "mi_id"}
    assert set(imputed.split()) == stored
    assert {"no_horas2", "año"} <= stored


def test_the_mice_layout(mi, tmp_path):
    mi.write(tmp_path / "mi.csv", layout="mice")
    lines = (tmp_path / "mi.csv").read_text().splitlines()
    assert lines[0] == ".imp,.id,hhid,code,age,net pay,educ,town"
    assert (len(lines), lines[3].split(",")[5:7]) == (1 + ROWS * (M + 1), ["NA", "NA"])


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("a.dta", {"layout": "long"}, "layout must be"),
        ("a.dta", {"layout": "mice"}, "Write a .csv"),
        ("a.dta", {"m": 4}, "at most the 3"),
        ("a.dta", {"variable": "c"}, "keeps its names"),
        ("a.dta", {"columns": "agee"}, "Did you mean 'age'"),
        ("a.tex", {"layout": "wide"}, "layout applies only"),
        ("a.docx", {}, "must end in"),
        ("absent/a.dta", {}, "no folder"),
    ],
)
def test_bad_options(mi, tmp_path, name, options, message):
    with pytest.raises(sj.DataError, match=message):
        mi.write(tmp_path / name, **options)
    assert list(tmp_path.iterdir()) == []


def test_households_values_go_to_excel_as_data_although_they_have_notes(tmp_path):
    saved = Path(__file__).parents[2] / "saved"
    imputation = sj.load(saved / "measures-imputation-format-1.nc")
    scales = sj.load(saved / "bayesian-scales-format-1.nc")
    for values in (imputation.imputed, imputation.draws(2), scales.equivalised_income()):
        assert "NOT CONVERGED" in repr(values)
        sj.write(values, tmp_path / "a.xlsx", overwrite=True)
        found = pd.read_excel(tmp_path / "a.xlsx")
        np.testing.assert_allclose(found[values.columns], values)
