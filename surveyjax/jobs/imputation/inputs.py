"""What a fit keeps of how it was made, so that it can be checked and refitted."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from samplers.target import Layout
from surveyjax.jobs.imputation.data import Prepared
from surveyjax.jobs.imputation.demand import Demand
from surveyjax.jobs.imputation.model import Built
from surveyjax.jobs.imputation.parameters import Naming
from surveyjax.jobs.imputation.specification import Specification


@dataclass(frozen=True, eq=False)
class Origin:
    """`spec` leaves the demand function to `demand`, since a function cannot be saved."""

    spec: Specification
    donors: dict[str, pd.DataFrame]
    regressors: tuple[str, ...]
    naming: Naming
    demand: Demand | None
    free: np.ndarray  # (draw, parameter)

    @classmethod
    def of(
        cls, spec: Specification, prepared: Prepared, built: Built, naming: Naming, free: np.ndarray
    ) -> "Origin":
        start = spec.extensions.demand_start
        start = start and {name: np.array(value, float) for name, value in dict(start).items()}
        spec = replace(
            spec,
            variables=replace(spec.variables, missing=prepared.surveys.donor.survey.codes),
            extensions=replace(spec.extensions, demand=None, demand_start=start),
        )
        regressors = prepared.surveys.roles.regressors.labels
        flat = free.reshape(-1, free.shape[-1])
        return cls(spec, prepared.donors, regressors, naming, built.demand, flat)

    @property
    def mean(self) -> dict[str, np.ndarray]:
        return Layout.of(self.naming.start).unflatten(self.free.mean(axis=0))

    def spaced_draws(self, count: int) -> list[dict[str, Any]]:
        places = np.linspace(0, len(self.free) - 1, count).round().astype(int)
        return list(map(Layout.of(self.naming.start).unflatten, self.free[places]))
