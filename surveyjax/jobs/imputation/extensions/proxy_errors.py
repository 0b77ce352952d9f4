"""Noise in the proxies that has heavy tails, or that is independent between them."""

from dataclasses import dataclass
from typing import Literal, Self, get_args

import numpy as np

from jaxmodels.imputation.models import TAILS, TAILS_SCALE
from surveyjax.errors import DataError
from surveyjax.jobs.imputation.assumptions import Assumptions
from surveyjax.jobs.imputation.extensions.base import Extension
from surveyjax.jobs.imputation.stages import Draft, Pilot, Prepared
from surveyjax.validate import require_choice

ProxyErrors = Literal["normal", "student"]
FIRST_TAILS = 6.0


@dataclass(frozen=True)
class StudentErrors(Extension):
    proxy_errors: ProxyErrors = "normal"

    keeps = Assumptions(gaussian=False)

    def checked(self) -> Self:
        require_choice("proxy_errors", self.proxy_errors, get_args(ProxyErrors))
        return self

    def extend(self, draft: Draft, prepared: Prepared, pilot: Pilot) -> None:
        names = ["df:noise"] if prepared.waves is None else ["df:noise", "df:passing noise"]
        draft.add(TAILS, np.full(len(names), np.log((FIRST_TAILS - 2) / TAILS_SCALE)), names)


@dataclass(frozen=True)
class IndependentErrors(Extension):
    proxy_correlation: bool = True

    keeps = Assumptions(correlated_noise=False)

    def checked(self) -> Self:
        require_choice("proxy_correlation", self.proxy_correlation, (True, False))
        return self

    def identify(self, prepared: Prepared) -> None:
        if len(prepared.surveys.donor.proxies.names) == 1:
            raise DataError("proxy_correlation=False needs several proxies. Leave it out.")
