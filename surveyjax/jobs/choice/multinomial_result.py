"""The result of `multinomial_probit`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from estimators.choice.utilities import Utilities
from jaxmodels.choice.ghk import choice_probabilities
from samplers.devices import DeviceKind
from surveyjax.data.placing import on_index
from surveyjax.io.read import Data, as_frame
from surveyjax.io.read.frames import with_levels
from surveyjax.jobs.choice.multinomial_data import ChoiceColumns, ChoiceReader
from surveyjax.jobs.choice.probit_result import ChoiceFit
from surveyjax.log import Log, Silent
from surveyjax.options import on_device
from surveyjax.validate import require_count


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MultinomialFit(ChoiceFit):
    """A fitted multinomial probit. `params` are the coefficients, then the free entries of Σ.

    Attributes:
        alternatives: The labels of what could be chosen.
    """

    alternatives: tuple[Any, ...]
    _columns: ChoiceColumns
    _table: pd.DataFrame
    _utilities: Utilities

    @property
    def error_covariance(self) -> pd.DataFrame:
        """The posterior mean of Σ, over the alternatives other than the base."""
        others = [self.alternatives[place] for place in self._utilities.order[1:]]
        return pd.DataFrame(self._utilities.split(self._estimates[None])[1][0], others, others)

    def predict(
        self, data: Data | None = None, *, draws: int = 512, device: DeviceKind | None = None
    ) -> pd.DataFrame:
        """Each chooser's probability of each alternative, averaged over `draws` of the posterior.

        Args:
            data: Laid out as the fitted data were, but with no need of a choice; by default, those.
            draws: How many of the posterior's draws to average over.
            device: `"cpu"` or `"gpu"`.

        Returns:
            A row for each chooser, and a column for each alternative. It is empty for one who
            lacks a value or, without `data`, was not fitted.
        """
        from scipy.stats import qmc

        reader = ChoiceReader(self._columns)
        choices = reader.read(self._table, Silent())
        if data is not None:
            frame = with_levels(as_frame(data, "data", missing=self._columns.codes))
            choices = reader.read(frame, Log(), with_choices=False)
        flat = self._draws.reshape(-1, len(self._names))
        spaced = np.linspace(0, len(flat) - 1, require_count("draws", draws, 1)).astype(int)
        coefficients, covariances = self._utilities.split(flat[spaced])
        placement = self._utilities.placement(len(choices.attribute_names))
        shares = qmc.Halton(self._utilities.size, seed=0).random(draws).clip(1e-12)
        with on_device(device):
            chances = np.asarray(
                choice_probabilities(
                    self._utilities.features(choices.attributes, choices.characteristics.matrix),
                    np.tensordot(coefficients, placement, 1),
                    np.linalg.cholesky(covariances),
                    shares,
                )
            )
        ordered = chances[np.argsort(self._utilities.order)].T
        choosers = choices.choosers
        return on_index(ordered, choosers.kept, choosers.frame.index, list(self.alternatives))
