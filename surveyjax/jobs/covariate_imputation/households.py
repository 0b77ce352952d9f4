"""What an imputation from covariates says of each household."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from surveyjax.data.survey import KeptSurvey
from surveyjax.errors import DataError
from surveyjax.io.write.summary import noted_data
from surveyjax.jobs.covariate_imputation.pairing import FittedPair
from surveyjax.log import Log
from surveyjax.results.bayesian import BayesianResult
from surveyjax.validate import require_count, require_number


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _ImputedHouseholds(BayesianResult):
    """The part of a `CovariateImputation` that has a row for each of the recipient's."""

    outcome: str
    _rounds: tuple[FittedPair, ...]  # the backtests in order, and then the fit itself

    @property
    def imputed(self) -> pd.DataFrame:
        """The posterior of each recipient's outcome.

        Returns:
            Its `mean` and `sd`, or its probability of each category. The means alone understate
            inequality and misstate poverty.
        """
        tables = {}
        for place, form in enumerate(self._fitted.training.forms):
            names = map(str, form.categories) if form.kind == "categorical" else ["mean", "sd"]
            moments = self._fitted.predictor.moments(place)
            tables[form.name] = self._fitted.recipient.on_index(moments, list(names))
        return self._joined(tables)

    def quantiles(
        self,
        probabilities: float | Sequence[float] = (0.05, 0.5, 0.95),
        *,
        outcome: str | None = None,
    ) -> pd.DataFrame:
        """Quantiles of each recipient's posterior, on the scale of the outcome's term.

        Args:
            probabilities: Each between 0 and 1.
            outcome: Which of several.

        Returns:
            A row for each recipient, and a column for each probability.
        """
        place = self._fitted.target(outcome, needs_number=False).outcome
        if (form := self._fitted.training.forms[place]).is_discrete:
            raise DataError(
                f"{form.describe()} has no quantiles. Its probabilities are in imputed."
            )
        levels: list[Any] = [
            require_number("probabilities", p, 0, 1) for p in np.ravel(probabilities).tolist()
        ]
        found = self._fitted.predictor.quantiles(place, np.array(levels))
        return self._joined({"": self._fitted.recipient.on_index(found, levels)})

    def draws(self, m: int = 20, *, outcome: str | None = None) -> pd.DataFrame:
        """Posterior draws of every recipient's outcome. They hold no drift across years.

        Args:
            m: How many draws. A larger `m` extends a smaller one.
            outcome: Only this one of several. Draws of one number belong together.

        Returns:
            The columns `draw_1` to `draw_m`.
        """
        fitted, m, tables = self._fitted, require_count("m", m, 1), {}
        for name in self._outcomes if outcome is None else [outcome]:
            form = fitted.training.forms[place := fitted.target(name, needs_number=False).outcome]
            values = [
                fitted.predictor.simulate(place, own, own) for own in fitted.predictor.batches(m)
            ]
            table = fitted.recipient.on_index(
                np.vstack(values).T, [f"draw_{k + 1}" for k in range(m)]
            )
            if form.kind == "categorical":
                for column, codes in table.items():
                    own = codes.fillna(-1).to_numpy(int)
                    table[column] = pd.Categorical.from_codes(own, pd.Index(form.categories))
            tables[form.name] = table
        return self._joined(tables)

    @property
    def _fitted(self) -> FittedPair:
        return self._rounds[-1]

    @property
    def _outcomes(self) -> list[str]:
        return [form.name for form in self._fitted.training.forms]

    def _joined(self, tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
        """These are data, so they stay a plain table unless the fit failed or warned."""
        log, (table, *others) = Log.after(self._report), tables.values()
        if others:
            table = pd.concat([own.add_prefix(f"{name}:") for name, own in tables.items()], axis=1)
        return noted_data(table, log.footnotes if log.caveats else ())

    @property
    def _sampled(self) -> KeptSurvey:
        return self._fitted.recipient

    def _source_table(self) -> tuple[pd.DataFrame, dict[str, list[Any]]]:
        return self._sampled.table, self._sampled.codes
