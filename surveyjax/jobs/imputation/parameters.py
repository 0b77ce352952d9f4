"""The names of the model's parameters, which read `block:term`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from estimators.imputation.rows import StandardisedSurveys
from estimators.imputation.start import Start
from jaxmodels.imputation import models
from jaxmodels.imputation.models import PARAMETERS, Model
from jaxmodels.imputation.parameters import Scaling, Units
from samplers.target import Layout
from surveyjax.data.two_surveys import TwoSurveys
from surveyjax.errors import DataError

Names = tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Naming:
    """What turns flat free parameters into named ones, in the data's own units.

    `names` are in the order in which a fit lists them, and `recipient` has its design's columns.
    """

    model: Model
    start: Start
    scaling: Scaling
    names: Names
    proxies: Names
    measures: Names
    controls: Names
    recipient: Names

    @classmethod
    def of(
        cls,
        model: Model,
        start: Start,
        names: Mapping[str, Sequence[str]],
        scaling: Scaling,
        surveys: TwoSurveys,
        data: StandardisedSurveys,
    ) -> "Naming":
        """From the names of each free parameter's entries, by its key."""
        flat = dict[str, None]()
        for key, values in sorted(start.items()):
            for name, _ in zip(names[key], np.ravel(values), strict=True):
                if name in flat:
                    raise DataError(f"Two parameters would be named {name}. Rename the column.")
                flat[name] = None
        listed = tuple(map(list(flat).__getitem__, PARAMETERS.listed_order(start)))
        proxies, controls = surveys.donor.proxies.names, surveys.donor.controls.names
        measures = surveys.measures.names
        return cls(model, start, scaling, listed, proxies, measures, controls, data.recipient_names)

    @property
    def units(self) -> Units:
        return self.scaling.units

    @property
    def n_shared(self) -> int:
        """How many of the recipient's columns are controls. They come first."""
        return sum(name in self.controls for name in self.recipient)

    def __call__(self, flat: np.ndarray) -> dict[str, np.ndarray]:
        """Each parameter's draws, from flat free ones with any leading axes."""
        free, entries = Layout.of(self.start).unflatten(flat), list[np.ndarray]()
        for key, start in sorted(self.start.items()):
            values = self.model.natural(PARAMETERS[key], free, self.scaling)
            entries.extend(np.moveaxis(values.reshape(*flat.shape[:-1], np.size(start)), -1, 0))
        places = zip(self.names, PARAMETERS.listed_order(self.start), strict=True)
        return {name: entries[place] for name, place in places}

    def from_prior(self, count: int, seed: int = 0) -> dict[str, np.ndarray]:
        rng, priors = np.random.default_rng(seed), self.model.priors(self.start)
        free = {
            key: priors[key].draw(rng, (count, np.size(start)))
            for key, start in sorted(self.start.items())
        }
        if (scale := models.recipient_prior_scale(self.model, free)) is not None:
            free[models.RECIPIENT.key] /= scale[:, None]
        return self(np.hstack(list(free.values())))

    def leading(self, names: Sequence[str]) -> list[str]:
        """The parameters other than the controls' coefficients."""
        plain = tuple(f":{control}" for control in self.controls)
        varying = ("demand:", *(f"{proxy}:{self.measures[0]}:" for proxy in self.proxies))
        return [name for name in names if name.startswith(varying) or not name.endswith(plain)]


def baseline_names(
    surveys: TwoSurveys, data: StandardisedSurveys, donor: list[str], has_gap: bool
) -> dict[str, list[str]]:
    """Those of the entries of each parameter that the baseline model may have, by its key."""
    proxies, controls = surveys.donor.proxies.names, surveys.donor.controls.names
    first = data.n_shared if has_gap else 0
    shared, recipient = data.recipient_names[:first], data.recipient_names[first:]
    return {
        models.SLOPES.key: [f"{proxy}:{surveys.outcome_name}" for proxy in proxies],
        models.INTERCEPTS.key: [f"{proxy}:{term}" for term in controls for proxy in proxies],
        models.DONOR.key: donor,
        models.RECIPIENT.key: [f"recipient:{term}" for term in recipient],
        models.GAP.key: [f"gap[{proxy}]:{term}" for term in shared for proxy in proxies],
        models.SPREAD.key: ["sd:donor", "sd:recipient"],
        models.NOISE_SD.key: [f"sd:{proxy}" for proxy in proxies],
        models.NOISE_MIXING.key: [f"corr:{one},{other}" for one, other in combinations(proxies, 2)],
        models.NOISE_RATIO.key: ["recipient:noise ratio"],
        models.OUTCOME_ERROR.key: [f"sd:{surveys.outcome_name}"],
    }
