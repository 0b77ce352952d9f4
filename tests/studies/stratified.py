"""Stratified samples of clusters, their jackknife, and R's answers for a small one."""

from pathlib import Path

import numpy as np
import pandas as pd

import surveyjax as sj

REFERENCES = Path(__file__).parents[1] / "references"
STRATA = sj.Design(weights="w", strata="stratum", cluster="psu")
JACKKNIFE = sj.Design(weights="w", replicates="rep*", method="jkn")
DESIGNS = {
    "strata": STRATA,
    "fpc": sj.Design(weights="w", strata="stratum", cluster="psu", fpc="size"),
    "jackknife": JACKKNIFE,
}


def with_jackknife(frame):
    """With a weight `rep…` for each cluster, which drops it and raises the rest of its stratum."""
    columns = {}
    for stratum, psus in frame.groupby("stratum")["psu"].unique().items():
        for psu in psus:
            raised = (frame["psu"] != psu) * len(psus) / (len(psus) - 1)
            factor = np.where(frame["stratum"] == stratum, raised, 1.0)
            columns[f"rep{len(columns) + 1}"] = frame["w"] * factor
    return pd.concat([frame, pd.DataFrame(columns)], axis=1)


def stratified(frame, ranking, strata=10, psus=3, id=None):
    """With strata that differ in `ranking`, so that they matter, and clusters of whole `id`s."""
    keys = frame.index if id is None else frame[id]
    rank = pd.Series(np.asarray(ranking), frame.index).groupby(keys).mean().rank(method="first") - 1
    place = rank.loc[keys].to_numpy(int)
    weights = np.random.default_rng(0).uniform(1, 2, len(rank))[place]
    columns = {"stratum": place * strata // len(rank), "psu": place % psus, "w": weights}
    return with_jackknife(frame.assign(**columns))


def by_brute_force(estimate, frame):
    """The stratified jackknife's covariance of `estimate(table)`, weighted by the table's `w`."""
    full, total = np.asarray(estimate(frame)), 0.0
    for _, weights in frame.filter(regex=r"^rep\d").items():
        gap = np.asarray(estimate(frame.assign(w=weights))) - full
        total = total + np.outer(gap, gap) / (weights / frame["w"]).max()
    return total


def reference_sample():
    return with_jackknife(pd.read_csv(REFERENCES / "two_surveys.csv"))


def reference_answers(design, fit):
    answers = pd.read_csv(REFERENCES / "two_surveys_answers.csv")
    return answers[(answers["design"] == design) & (answers["fit"] == fit)].set_index("term")
