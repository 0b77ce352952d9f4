"""`surveyjax demo`: the main job on simulated surveys, where the truth is known."""

import time
from pathlib import Path

import numpy as np
import pandas as pd

from estimators.inequality import STATISTICS, Distribution
from surveyjax.errors import DataError
from surveyjax.io.write.atomic import write_text
from surveyjax.io.write.summary import build_summary
from surveyjax.jobs.imputation.api import impute
from surveyjax.jobs.imputation.simulate import INCOME_SLOPE, simulate_surveys
from surveyjax.workflow.steps.writing import is_bookkeeping, reserved, write_figure, write_value

MARK = ".surveyjax-demo"


def run_demo(output: Path) -> bool:
    """Run the demonstration, and say whether the fit converged."""
    with reserved(output):
        if not (output / MARK).exists() and not all(map(is_bookkeeping, output.iterdir())):
            raise DataError(f"{output} holds other files. Give a new folder as --output.")
        write_text("`surveyjax demo` replaces its own files in this folder.", output / MARK)
        return _demonstrate(output)


def _demonstrate(output: Path) -> bool:
    surveys = simulate_surveys()
    began = time.perf_counter()
    fit = impute(
        surveys.donor,
        surveys.recipient,
        outcome="log(ndur)",
        proxies="log(food)",
        controls=surveys.controls,
        regressors="log(income)",
    )
    seconds = time.perf_counter() - began
    print(fit.summary(), end="\n\n")

    truth, imputed = surveys.truth.to_numpy(), fit.imputed
    errors = imputed["mean"] - truth
    actual = Distribution(truth, np.ones(len(truth)), to_levels=np.exp)
    table = pd.DataFrame(fit.inequality())
    table.insert(0, "truth", actual.estimates([STATISTICS[name] for name in table.index]))
    slopes = fit.regress(f"log(income) + {surveys.controls}").table().loc[["log(income)"]]
    slopes.insert(0, "truth", INCOME_SLOPE)
    facts = {
        "Time to impute": f"{seconds:.1f} seconds",
        "RMSE": f"{np.sqrt(np.mean(errors**2)):.3f}, against a posterior SD of "
        f"{imputed['sd'].mean():.3f}",
        "90% intervals": f"hold the truth for {np.mean(abs(errors) < 1.645 * imputed['sd']):.1%} "
        "of households",
    }
    tables = {
        "Inequality, with 95% intervals; 'point' uses the imputed means alone": table,
        "Elasticity of spending to income": slopes.drop(columns="p"),
    }
    title = "Accuracy against the known truth"
    print(build_summary(title, facts=facts, tables=tables, notes=[], headline=tuple(facts)))
    write_figure(fit.plot("inequality", by="year"), output / "inequality.png")
    write_value(surveys, output)
    print(f"\nThe figure is {output / 'inequality.png'}, beside the simulated surveys.")
    return fit.converged
