"""Our side of `speed`, run in a process of its own."""

import sys
import time
import warnings
from pathlib import Path

import samplers
import surveyjax as sj
from benchmarks.harness import report

PAPER = {"model": "smith-tonetti"}
VARIANTS = {
    "default": {"regressors": "log(income)"},
    "paper": PAPER,
    "joint-hmc": PAPER | {"path": "joint", "sampler": "hmc"},
    "joint-diagonal": PAPER
    | {"path": "joint", "sampler": "mala", "preconditioner": "diagonal", "max_draws": 25_000},
}


def impute(folder: Path, **options):
    """The fit, and the seconds inside the sampler: mode, warm-up, draws and convergence checks."""
    sample, spent = samplers.sample, []

    def timed_sample(*arguments, **keywords):
        began = time.perf_counter()
        run = sample(*arguments, **keywords)
        spent.append(time.perf_counter() - began)
        return run

    samplers.sample = timed_sample
    fit = sj.impute(
        folder / "donor.csv",
        folder / "recipient.csv",
        outcome="log(ndur)",
        proxies="log(food)",
        controls=(folder / "controls.txt").read_text(),
        **options,
    )
    samplers.sample = sample
    return fit, spent[0]


if __name__ == "__main__":
    folder, options = Path(sys.argv[1]), VARIANTS[sys.argv[2]]
    if "path" in options:  # only sampling is compared, so a token run does the compiling
        with warnings.catch_warnings(action="ignore"):
            impute(folder, **options | {"warmup": 1, "thin": 1, "max_draws": 8})
    else:
        first, _ = impute(folder, **options)
        assert first.converged
        assert first.imputed.notna().all(axis=None)
    finished = time.perf_counter()
    fit, sampling = impute(folder, **options)
    assert fit.converged or "max_draws" in options
    report(
        sampling=sampling,
        slope=fit.params["log(food):log(ndur)"],
        converged=fit.converged,
        r_hat=fit.diagnostics["r_hat"].max(),
        ess=fit.diagnostics["ess_bulk"].min(),
        uncounted=time.perf_counter() - finished,
    )
