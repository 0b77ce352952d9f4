import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from benchmarks import __main__ as command
from benchmarks import catalogue, harness, page
from benchmarks.scaling import acceptance, dimension, targets, walks
from samplers.hardware import compute_on


def test_the_docs_page_is_what_the_records_give():
    written = page.PAGE.read_text(encoding="utf-8")
    assert written == page.page_text(harness.MEASURED, page.PAGE), "run `python -m benchmarks`"


def test_links_to_the_page_find_their_headings():
    headings = re.findall(r"^#+ (.*)", page.PAGE.read_text(encoding="utf-8"), re.MULTILINE)
    pages = [harness.ROOT / "README.md", *page.PAGE.parent.glob("*.md")]
    text = "".join(path.read_text(encoding="utf-8") for path in pages)
    linked = set(re.findall(r"[(/]benchmarks\.md#([\w-]+)", text))
    assert linked - set(map(page.anchor, headings)) == set()


def test_the_catalogue_lists_every_module_that_gives_a_table():
    folder = harness.ROOT / "benchmarks"
    tabling = {
        f"{path.parent.name}.{path.stem}"
        for path in folder.glob("*/*.py")
        if path.parent.name != "tests"
        and re.search(r"\b(record|markdown)\(", path.read_text(encoding="utf-8"))
    }
    listed = {each.name for each in catalogue.BENCHMARKS}
    assert tabling - listed == set()
    assert all((folder / f"{name.replace('.', '/')}.py").is_file() for name in listed)


def test_a_run_records_reports_failures_and_skips_what_is_absent(tmp_path, monkeypatch, capsys):
    def pretend(arguments, cwd, env):
        monkeypatch.setattr(harness, "RESULTS", type(tmp_path)(env["BENCHMARK_RESULTS"]))
        assert (env["BENCHMARK_QUICK"], env["JAX_PLATFORMS"]) == ("1", "cpu")
        table = pd.DataFrame({"Seconds": [harness.spread([3, 1, 2], 0)], "Ratio": [1234.567]})
        harness.record("sizes.made", table, title="Made up", method="By hand.")
        return int(arguments[2] == "benchmarks.b.broken")

    listed = [
        catalogue.Benchmark("b.broken", ""),
        catalogue.Benchmark("a.sound", ""),
        catalogue.Benchmark("c.peer", "", needs=("no_such_peer",)),
    ]
    monkeypatch.setattr(catalogue, "BENCHMARKS", listed)
    monkeypatch.setattr(subprocess, "call", pretend)
    assert command.main(["--quick", "--device", "cpu", "--output", str(tmp_path)]) == 1
    said = capsys.readouterr().out
    assert re.search(
        r"b.broken +FAILED.*\na.sound +done.*\nc.peer +skipped: it needs no_such", said
    )
    written = (tmp_path / "benchmarks.md").read_text(encoding="utf-8")
    assert "| 2 (1–3) | 1,234.57 |" in written
    assert re.search(r"CPU cores.*Python 3.*jax \d", written)


def test_a_childs_peak_memory_leaves_out_its_parents():
    held = np.ones(50_000_000)
    code = "from benchmarks.harness import peak_gb; print(peak_gb())"
    child = float(subprocess.check_output([sys.executable, "-c", code], cwd=harness.ROOT))
    assert 0.01 < child < held.nbytes / 1e9 < harness.peak_gb()


def test_jumps_match_the_closed_form_and_short_chains_give_no_ess():
    with compute_on():
        walker = walks.Walker(targets.independent(20), "rwmh", False, 40_000)
        jumps = walker.jumps()
        assert walker.autocorrelation_time(jumps, most_seconds=1e-6) is None
        tau = walker.autocorrelation_time(jumps, most_seconds=np.inf)
    # A move of length r on standard normals is accepted with probability 2Φ(−r/2).
    exact = stats.chi2(20).expect(
        lambda square: (
            square / 20 * walker.step**2 * 2 * special.ndtr(-walker.step * square**0.5 / 2)
        )
    )
    assert jumps.relative.mean() == pytest.approx(exact, abs=4 * stats.sem(jumps.relative))
    assert tau == pytest.approx(4 / exact - 1, rel=0.25)


@pytest.mark.parametrize(("power", "best"), [(1, 0.234), (3, 0.574)])
def test_the_fitted_peak_of_the_limiting_curve_is_the_theorys(power, best):
    limit = acceptance.RATES * (-special.ndtri(acceptance.RATES / 2)) ** (2 / power)
    assert acceptance.peak(acceptance.RATES, limit) == pytest.approx(best, abs=0.01)


def test_exponents_intervals_cover():
    sizes, rng = np.array(dimension.DIMENSIONS), np.random.default_rng(0)
    fits = [dimension.exponent(sizes, sizes**0.5 * rng.lognormal(0, 0.2, 6)) for _ in range(500)]
    assert np.mean([low < 0.5 < high for _, low, high in fits]) == pytest.approx(0.95, abs=0.035)
