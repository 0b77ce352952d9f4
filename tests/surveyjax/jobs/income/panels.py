"""What the income tests share. Most panels have six waves, so that programs compile once."""

import warnings

import numpy as np

import surveyjax as sj

COLUMNS = {"income": "log(income)", "id": "id", "time": "year"}
TRUTH = {
    "rho": 0.8,
    "var_persistent": 0.05,
    "var_transitory": 0.03,
    "var_fixed": 0.10,
    "var_initial": 0.40,
}


def panel(**changes):
    return sj.simulate_panel(**({"households": 2000, "years": 6} | TRUTH | changes))


def quietly(job, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sj.InferenceWarning)
        return job(*arguments, **options)


def fit(data, **options):
    return quietly(sj.income_process, data, **(COLUMNS | options))


def insure(data, **options):
    return quietly(sj.insurance, data, consumption="log(consumption)", **(COLUMNS | options))


def residuals(data, column="income"):
    """Logs less their year's mean, by (household, year)."""
    wide = np.log(data.pivot(index="id", columns="year", values=column))
    return (wide - wide.mean()).to_numpy()


def textbook_covariance(years, rho, var_persistent, var_transitory, var_fixed, var_initial):
    """Equations 2 and 3 of Chiparawasha and Hryshko."""
    dates = np.arange(1, years + 1)
    early, lag = np.minimum.outer(dates, dates), np.abs(np.subtract.outer(dates, dates))
    z = rho ** (2 * early) * var_initial + (1 - rho ** (2 * early)) / (1 - rho**2) * var_persistent
    return var_fixed + rho**lag * z + var_transitory * (lag == 0)


def assert_recovers(result, truth, errors=3.5):
    for name, value in truth.items():
        assert abs(result.params[name] - value) < errors * result.bse[name], name
    assert result.converged
