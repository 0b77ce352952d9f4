import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import surveyjax as sj
from surveyjax.workflow.command import app
from surveyjax.workflow.steps import config
from tests.studies.imputation import designs

ROOT = Path(__file__).resolve().parents[3]
JOB = """
job = "impute"
donor = "donor.dta"
recipient = "recipient.csv"
outcome = "log(ndur)"
proxies = "log(food)"
controls = "size"
regressors = "log(income)"
"""


@pytest.fixture
def command(monkeypatch, tmp_path):
    """Runs the command in this process, in an empty folder, and gives its exit status."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(app, "_prepare_process", lambda: None)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["surveyjax", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            app.main()
        return stop.value.code

    return run


@pytest.fixture
def job(tmp_path):
    folder = tmp_path / "study"
    folder.mkdir()
    donor, recipient, _ = designs.two_surveys(0)
    donor.to_stata(folder / "donor.dta", write_index=False)
    recipient.to_csv(folder / "recipient.csv", index=False)
    (folder / "job.toml").write_text(JOB)
    return folder / "job.toml"


@pytest.mark.slow
def test_the_demo_and_then_the_example_config(command, tmp_path, capsys):
    assert command("demo") == 0
    printed = capsys.readouterr().out
    assert "Accuracy against the known truth" in printed
    assert printed.count("\n") < 60
    assert (tmp_path / "surveyjax-demo/inequality.png").stat().st_size > 10_000
    assert len(sj.read("surveyjax-demo/recipient.csv")) == 15_500
    shutil.copytree(ROOT / "configs", tmp_path / "configs")
    assert command("run", "configs/impute.toml") == 0
    slope = pd.read_csv("impute-results/regress_estimates.csv", index_col="term").loc["log(income)"]
    assert slope["estimate"] == pytest.approx(0.35, abs=4 * slope["se"])


@pytest.mark.parametrize(
    "path", sorted((ROOT / "configs").glob("*.toml")), ids=lambda path: path.name
)
def test_every_example_config_is_valid(path):
    keys = config.read_toml(path)
    if "batch" in keys:
        pytest.skip("a sweep is completed by its [batch] table, and tested with the batches")
    assert all(callable(step.job) for step in config.parse_steps(keys, path.parent))


def test_a_table_of_moments_is_found_beside_its_config(tmp_path):
    path = tmp_path / "job.toml"
    path.write_text('job = "insurance"\nmoments = "m.csv"\ncovariance = "v.csv"')
    arguments = config.read_config(path)[0].arguments
    assert arguments == {"moments": tmp_path / "m.csv", "covariance": tmp_path / "v.csv"}


def test_run_writes_what_the_function_gives(command, job):
    job.write_text(
        JOB + "[draws]\nm = 3\n[[regress]]\nformula = 'size'\n[[regress]]\nformula = '1'"
    )
    assert command("run", job) == 0
    donor, recipient, model = designs.two_surveys(0)
    fit, folder = sj.impute(donor, recipient, **model), Path("job-results")
    np.testing.assert_allclose(pd.read_csv(folder / "imputed.csv", index_col="row"), fit.imputed)
    np.testing.assert_allclose(pd.read_csv(folder / "draws.csv", index_col="row"), fit.draws(3))
    assert (folder / "summary.txt").read_text(encoding="utf-8") == fit.summary() + "\n"
    assert sj.load(folder / "result.nc").nobs == 1800
    assert {"plot.png", "regress_2_summary.txt"} <= {path.name for path in folder.iterdir()}
    assert command("run", job) == 2  # nothing is replaced unless asked


@pytest.mark.filterwarnings("ignore::surveyjax.ConvergenceWarning")
def test_steps_chain_and_a_fit_that_falls_short_exits_with_3(command, job):
    first = '[[steps]]\nname = "cex"\njob = "read"\npath = "donor.dta"\n[[steps]]'
    job.write_text(
        first + JOB.replace("donor.dta", "@cex") + "max_draws = 10\n[steps.plot]\nkind = 'chains'"
    )
    assert command("run", job, "-o", "out") == 3
    assert Path("out/impute/summary.txt").read_text(encoding="utf-8").startswith("NOT CONVERGED")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (JOB + "sead = 1", "Did you mean 'seed'"),
        (JOB + "[regress]\nformla = 'size'", "Did you mean 'formula'"),
        (JOB + "[regress]", "needs the key 'formula'"),
        (JOB + "draws = 20", "write it as a table"),
        (JOB + "chains = 'four'", "chains must be"),
        (JOB.replace("impute", "inpute"), "Did you mean 'impute'"),
        (JOB.replace("donor.dta", "@cex"), "no earlier step"),
        (JOB.replace("donor.dta", "absent.dta"), "no such file"),
        ("job = ", "not TOML"),
    ],
)
def test_bad_configs_exit_with_2_and_a_message(command, job, capsys, text, message):
    job.write_text(text)
    assert command("run", job) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "status", "text"),
    [
        (["--help"], 0, "demo"),
        (["run", "--help"], 0, "Replace files"),
        (["--version"], 0, sj.__version__),
        (["run"], 2, "Missing argument"),
        (["batch", "a.toml", "--workers", "two"], 2, "Invalid value"),
    ],
)
def test_help_and_mistaken_arguments(command, capsys, arguments, status, text):
    assert command(*arguments) == status
    assert text in "".join(capsys.readouterr())


def python(code, folder):
    environment = os.environ | {"PYTHONPATH": str(ROOT), "XDG_CACHE_HOME": str(folder / "cache")}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    arguments = [sys.executable, "-c", code]
    return subprocess.run(arguments, cwd=folder, env=environment, capture_output=True, text=True)


def test_a_users_own_samplers_module_is_named(tmp_path):
    (tmp_path / "samplers.py").touch()
    assert "samplers.py hides the package 'samplers'" in python("import surveyjax", tmp_path).stderr


@pytest.mark.slow
def test_the_command_caches_compilation_and_a_fit_loads_nothing_slow(job):
    code = f"""
import sys, surveyjax as sj
from surveyjax.workflow.command import app
app._prepare_process()
sj.impute("donor.dta", "recipient.csv", **{designs.MODEL}).summary()
print({{"arviz", "blackjax", "matplotlib", "optax", "scipy.stats", "xarray"}} & set(sys.modules))
"""
    assert python(code, job.parent).stdout == "set()\n"
    assert any((job.parent / "cache/surveyjax").glob("*run_chunk*"))
