"""The docs' translations of mice's examples, on data that the installed R package writes."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

from tests.test_docs import ROOT, blocks

PAGE = ROOT / "docs" / "how-to" / "from-mice.md"
ANSWERS = pd.read_csv(ROOT / "tests" / "references" / "mice_examples_answers.csv", index_col="term")


@pytest.mark.slow
def test_the_translations_give_mices_estimates(tmp_path, monkeypatch):
    probe = ["Rscript", "-e", 'quit(status = !nzchar(system.file(package = "mice")))']
    if not shutil.which("Rscript") or subprocess.run(probe).returncode:
        pytest.skip("needs R's mice, which holds the data")
    monkeypatch.chdir(tmp_path)
    (tmp_path / "write.R").write_text(blocks(PAGE, "r")[0])
    subprocess.run(["Rscript", "write.R"], check=True)
    names = {}
    for example, code in zip(ANSWERS["example"].unique(), blocks(PAGE, "python"), strict=True):
        exec(code, names)
        fits = {"": names.pop("fit"), "mean ": names.pop("means", None)}
        ours = pd.concat(
            pd.concat([fit.params, fit.bse, fit.mcse], axis=1).add_prefix(prefix, axis=0)
            for prefix, fit in fits.items()
            if fit is not None
        )
        theirs = ANSWERS[ANSWERS["example"] == example]
        ours = ours.loc[theirs.index]
        gaps = (ours["estimate"] - theirs["estimate"]) / np.hypot(ours["mcse"], theirs["mcse"])
        assert (gaps.abs() < 3).all(), gaps
        np.testing.assert_allclose(ours["se"], theirs["se"], rtol=0.2)
    for table in names["better"].datasets:
        np.testing.assert_allclose(
            table["sws"] + table["ps"], names["sleep"]["ts"].fillna(table["ts"])
        )
