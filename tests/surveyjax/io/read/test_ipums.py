"""Fixed-width extracts with a DDI codebook."""

import gzip

import numpy as np
import pandas as pd
import pytest

import surveyjax as sj
from surveyjax.io.labels import value_labels
from surveyjax.io.metadata import about

AGES = {f"{age:03d}": str(age) for age in range(1, 100)} | {"000": "Less than 1 year old"}
VARIABLES = [  # name, width, decimals, type, labels
    ("YEAR", 4, 0, "numeric", {}),
    ("CPSIDP", 17, 0, "numeric", {}),
    ("PERWT", 8, 2, "numeric", {}),
    ("SEX", 1, 0, "numeric", {"1": "Male", "2": "Female", "9": "NIU"}),
    ("AGE", 3, 0, "numeric", AGES),
    ("INCTOT", 7, 0, "numeric", {}),
    ("INDNAICS", 5, 0, "character", {}),
]
LINES = [
    "2020" "20200300000100101" "00012345" "1" "000" "-000500" "0170 ",
    "2020" "20200300000100102" "00000050" "2" "045" "9999999" "52M1 ",
    "2021" "20200300000100103" "00100000" "2" "046" "       " "     ",
]  # fmt: skip


def codebook(structure="rectangular"):
    variables, start = [], 1
    for name, width, decimals, kind, labels in VARIABLES:
        categories = "".join(
            f"<catgry><catValu>{code}</catValu><labl>{label}</labl></catgry>"
            for code, label in labels.items()
        )
        prose = (
            "<codInstr>Codes9999999 = N.I.U.\n0000001 = $1</codInstr>" if name == "INCTOT" else ""
        )
        variables.append(
            f'<var ID="{name}" dcml="{decimals}" name="{name}">'
            f'<location EndPos="{start + width - 1}" StartPos="{start}" width="{width}"/>'
            f'<labl>About {name}</labl>{categories}{prose}<varFormat type="{kind}"/></var>'
        )
        start += width
    return (
        '<codeBook xmlns="ddi:codebook:2_5"><fileDscr><fileTxt><fileName>cps_00001.dat</fileName>'
        f'<fileStrc type="{structure}"/><fileType charset="ISO-8859-1"/></fileTxt></fileDscr>'
        f"<dataDscr>{''.join(variables)}</dataDscr></codeBook>"
    )


def extract(folder, text, ending=".dat", structure="rectangular"):
    content, path = text.encode("latin-1"), folder / f"cps_00001{ending}"
    path.write_bytes(gzip.compress(content) if ending.endswith(".gz") else content)
    (folder / "cps_00001.xml").write_text(codebook(structure))
    return path, folder / "cps_00001.xml"


@pytest.mark.parametrize("ending", [".dat", ".dat.gz"])
@pytest.mark.parametrize(
    "text",
    ["\n".join(LINES) + "\n", "\r\n".join(LINES) + "\r\n", "\n".join(LINES)],
    ids=["unix", "windows", "open"],
)
def test_an_extract_is_read_by_either_name(tmp_path, ending, text):
    for path in extract(tmp_path, text, ending):
        table = sj.read(path)
        assert table["CPSIDP"].tolist() == [20200300000100101 + n for n in range(3)]
        assert table["PERWT"].tolist() == [123.45, 0.5, 1000]
        assert table["SEX"].tolist() == ["Male", "Female", "Female"]
        assert table["AGE"].tolist() == ["Less than 1 year old", "45", "46"]
        np.testing.assert_array_equal(table["INCTOT"], [-500, 9999999, np.nan])
        assert table["INDNAICS"].dropna().tolist() == ["0170", "52M1"]
        assert value_labels(table, "INCTOT") == {9999999: "N.I.U."}
        assert about(table, "variable_labels")["AGE"] == "About AGE"


def test_options_and_accents(tmp_path):
    path, _ = extract(tmp_path, "\n".join(LINES).replace("52M1", "52é1") + "\n")
    table = sj.read(path, columns=["age", "inctot", "indnaics"], labels=False, missing=["N.I.U."])
    assert table["AGE"].tolist() == [0, 45, 46]
    assert (table["INCTOT"].count(), table["INDNAICS"][1]) == (1, "52é1")
    assert sj.read(path, text="age")["AGE"].tolist() == ["000", "045", "046"]


def test_a_job_takes_an_extract(tmp_path):
    rng = np.random.default_rng(0)
    age, weight = rng.integers(20, 70, 300), rng.integers(5000, 9000, 300)
    sex = 1 + (rng.normal(size=300) < (age - 45) / 20)
    rows = zip(weight, sex, age, strict=True)
    text = "".join(f"2020{1:017d}{w:08d}{s}{a:03d}0000100abcde\n" for w, s, a in rows)
    table = pd.DataFrame({"sex": sex, "age": age, "perwt": weight / 100})
    expected = sj.probit("I(sex == 2) ~ I(age / 10)", table, weights="perwt").params
    for path in extract(tmp_path, text, ".dat.gz"):
        fit = sj.probit("I(sex == 2) ~ I(age / 10)", path, weights="perwt")
        np.testing.assert_allclose(fit.params, expected)


@pytest.mark.parametrize(
    ("text", "structure", "message"),
    [
        ("\n".join(LINES), "hierarchical", "rectangular data structure"),
        ("\n".join(LINES)[:-2], "rectangular", "line 3 has 43 characters"),
        ("12\n".join(LINES), "rectangular", "another extract's"),
        ("\n".join(LINES).replace("045", "0x5"), "rectangular", "'0x5' in line 2"),
    ],
)
def test_what_does_not_fit_its_codebook_is_refused(tmp_path, text, structure, message):
    with pytest.raises(sj.DataError, match=message):
        sj.read(extract(tmp_path, text, structure=structure)[0])


@pytest.mark.parametrize("lost", [0, 1])
def test_each_file_needs_the_other(tmp_path, lost):
    paths = extract(tmp_path, "\n".join(LINES), ".dat.gz")
    paths[lost].unlink()
    with pytest.raises(sj.DataError, match="same folder"):
        sj.read(paths[1 - lost])


def test_other_files_with_those_endings(tmp_path):
    (tmp_path / "a.dat.gz").write_bytes(gzip.compress(b"x\ty\n1\t2\n"))
    assert sj.read(tmp_path / "a.dat.gz").to_dict("list") == {"x": [1], "y": [2]}
    for content, message in ("<a/>", "only an IPUMS"), (codebook()[:-40], "cannot be read"):
        (tmp_path / "b.xml").write_text(content)
        with pytest.raises(sj.DataError, match=message):
            sj.read(tmp_path / "b.xml")
