"""The tails and the trend of imputed spending, against the truth, and whether the donor warns."""

import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import surveyjax as sj
from tests.studies.imputation import cex_split, designs

TAILS = ["share_below", "theil", "top1"]
# The figures are posterior means, which need few draws.
BRIEF = {"target_ess": 200, "target_r_hat": 1.05}
QUICK = {"target": "sample", "draws": 100}
ENIGH_ROWS = 12_500  # in each half, so that all splits share their compiled programs
NULLS = ("plain", "weights", "clustered", "error in the outcome", "simulate_surveys")


class Study(NamedTuple):
    """A survey, how it is split, the model, and the groups whose Ginis are compared."""

    table: pd.DataFrame
    halves: Callable[[pd.DataFrame, int], tuple[pd.DataFrame, pd.DataFrame]]
    model: dict
    columns: tuple[str, str]  # of the outcome and of the regressor, in levels
    weights: str | None
    line: float
    by: str
    first: object
    last: object

    def figures(self, inequality: Callable[..., pd.DataFrame]) -> dict[str, float]:
        """Of any `inequality`, with whether each of its two tables warned of a misfit."""
        tails, of_tails = noting_misfit(inequality, statistics=TAILS, line=self.line)
        gini = {"by": self.by, "against": self.first, "statistics": "gini"}
        change, of_change = noting_misfit(inequality, **gini)
        return {
            **tails["estimate"],
            "change": change.loc[(self.last, "gini"), "estimate"],
            "warns of tails": of_tails,
            "warns of change": of_change,
        }

    def one_split(self, seed: int, models: dict[str, dict]) -> pd.DataFrame:
        """A row for the hidden truth, and one for each model's options."""
        (donor, recipient), (outcome, regressor) = self.halves(self.table, seed), self.columns
        truth = partial(sj.inequality, recipient, outcome, weights=self.weights)
        rows = {"Hidden truth": self.figures(truth)}
        surveys = donor.drop(columns=regressor), recipient.drop(columns=outcome)
        for name, options in models.items():
            with warnings.catch_warnings(action="ignore", category=sj.SurveyWarning):
                fit = sj.impute(*surveys, **self.model, **options, **BRIEF, seed=seed)
            found = self.figures(partial(fit.inequality, **QUICK))
            rows[name] = found | {"converged": fit.converged}
        rows["Hidden truth"] |= dict.fromkeys(["warns of tails", "warns of change"], np.nan)
        return pd.DataFrame(rows).T.astype(float)


def cex(path: Path) -> Study:
    """In dollars of 1983, and three periods."""
    table = cex_split.households(path)
    real = {name: table[name] / table["cpi"] * 100 for name in ("ndur", "food", "income_at")}
    periods = ["1980-82", "1983-88", "1989-92"]
    table = table.assign(
        **real, period=pd.cut(table["year"], [0, 1982, 1988, 1992], labels=periods)
    )
    given = table, cex_split.halves, cex_split.MODEL, ("ndur", "income_at")
    return Study(*given, None, 6000, "period", periods[0], periods[-1])


def enigh(path: Path) -> Study:
    """Pesos a quarter in 2010. `tam_loc` runs from 1, large cities, to 4, villages."""
    columns = "factor upm tam_loc sexo edad ed_formal tam_hog menores gasmon alimentos ingcor"
    table = sj.read(path, columns=columns.split()).query("alimentos > 0 and ingcor > 0")
    model = {
        "outcome": "log(gasmon)",
        "proxies": "log(alimentos)",
        "controls": "edad + I(edad**2) + log(tam_hog) + menores + C(sexo) + ed_formal + C(tam_loc)",
        "regressors": "log(ingcor)",
        "donor_weights": "factor",
        "recipient_weights": "factor",
        "donor_cluster": "upm",
        "recipient_cluster": "upm",
    }
    return Study(table, _by_cluster, model, ("gasmon", "ingcor"), "factor", 4000, "tam_loc", 1, 4)


def false_alarms(seed: int, design: str) -> dict[str, bool]:
    """Whether a model that holds is doubted, in one table of the whole sample and one by group."""
    rng, line = np.random.default_rng(seed), 4000
    if design == "simulate_surveys":
        surveys = sj.simulate_surveys(seed=seed)
        donor, recipient = surveys.donor, surveys.recipient
        model = designs.MODEL | {"controls": surveys.controls}
    else:
        base = design if design in designs.DESIGNS else "plain"
        donor, recipient, model = designs.two_surveys(seed, base, rows=(3000, 3000))
        if design == "clustered":
            donor = designs.survey(rng, len(donor), "panel").drop(columns="income")
            model = model | {"donor_cluster": "family"}
        if design == "error in the outcome":
            donor["ndur"] *= np.exp(rng.normal(0, 0.2, len(donor)))
            model = model | {"outcome_error": 0.2}
        donor, recipient = (f.assign(year=f["family"] % 6) for f in (donor, recipient))
    with warnings.catch_warnings(action="ignore", category=sj.SurveyWarning):
        fit = sj.impute(donor, recipient, **model, **BRIEF, seed=seed)
    asked = {
        "Usual statistics": {"line": line},
        "Tails": {"line": line, "statistics": TAILS},
        "Usual statistics by year": {"line": line, "by": "year"},
    }
    quick = QUICK | {"draws": 20}
    return {name: noting_misfit(fit.inequality, **own, **quick)[1] for name, own in asked.items()}


def noting_misfit(inequality: Callable[..., pd.DataFrame], **asked) -> tuple[pd.DataFrame, bool]:
    with warnings.catch_warnings(record=True, action="always") as caught:
        table = inequality(**asked)
    return table, any(each.category is sj.MisfitWarning for each in caught)


def _by_cluster(table: pd.DataFrame, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    codes, clusters = pd.factorize(table["upm"])
    shuffled = table.iloc[np.random.default_rng(seed).permutation(len(clusters))[codes].argsort()]
    return shuffled.head(ENIGH_ROWS), shuffled.tail(ENIGH_ROWS)
