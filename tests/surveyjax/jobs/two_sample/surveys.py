"""Simulated households in which every premise holds, and short ways to fit them."""

import warnings

import numpy as np
import pandas as pd

import surveyjax as sj

TRUTH = {"x": 0.5, "x2": -0.2, "d": 0.3}


def households(rows, seed, gamma=(1.0, 0.7, 0.4), noise=0.8, direct=0.0):
    """Four waves of rows / 4 households. h and h2 are instruments for x, and so for y."""
    rng = np.random.default_rng(seed)
    unit, wave = np.divmod(np.arange(rows), 4)
    d, h, h2, x2 = rng.normal(size=(4, rows))
    x = 0.6 * h + 0.4 * h2 + 0.3 * d + 0.7 * rng.normal(size=rows)
    error = 0.6 * rng.normal(size=rows) + 0.5 * rng.normal(size=rows)[unit]
    y = 1 + TRUTH["x"] * x + TRUTH["x2"] * x2 + TRUTH["d"] * d + error
    frame = pd.DataFrame({"y": y, "x": x, "x2": x2, "d": d, "h": h, "h2": h2})
    for number, slope in enumerate(gamma, 1):
        frame[f"z{number}"] = slope * y - 0.2 * d + noise * rng.normal(size=rows)
    frame["z1"] += direct * x
    return frame.assign(
        id=unit,
        year=1990 + wave,
        w=rng.uniform(0.5, 2, rows),
        region=rng.choice(["east", "north", "west"], rows),
    )


def pair(rows=800, seed=0, **options):
    return households(rows, 2 * seed, **options), households(rows + 200, 2 * seed + 1, **options)


def fit(donor, recipient, **options):
    terms = {"outcome": "y", "proxies": "z1", "controls": "d", "regressors": "x"}
    return sj.two_sample(donor, recipient, **terms | options)


def quietly(donor, recipient, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sj.SurveyWarning)
        return fit(donor, recipient, **options)


WEIGHTED = {"donor_weights": "w", "recipient_weights": "w"}
CLUSTERED = {"donor_cluster": "id", "recipient_cluster": "id"}
TS2SLS = {"method": "ts2sls", "proxies": None, "shared_instruments": "h + h2"}
