"""The options that jobs share: `device`, and those of chains and bootstraps."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import samplers
from samplers import groups
from samplers.checkpoint import JOURNAL
from samplers.devices import takes_gpu_route
from samplers.hardware import compute_on
from surveyjax.errors import DataError, sampler_errors_as_data_errors
from surveyjax.validate import require_choice, require_count, require_number

CPU_CHAINS, GPU_CHAINS = 4, 256
LEAST_REPLICATIONS = 20
LEAST_FIRST_CHECK = 16  # draws from each of many chains
MOST_NUMBERS_IN_CHAINS = 2**25  # in the positions of a GPU's default chains
MOST_NUMBERS_IN_DRAWS = 2**31  # and in all their draws, which may hold every latent value


@dataclass(frozen=True)
class ChainOptions:
    """A job's options for its chains, checked. None leaves a number to the job."""

    chains: int | None
    warmup: int | None
    thin: int | None
    until: samplers.Until
    seed: int
    progress: bool | None

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "ChainOptions":
        """From a job's arguments, by name."""
        targets = [require_number(name, given[name]) for name in ("target_r_hat", "target_ess")]
        chains, warmup, thin = (
            None if given[name] is None else require_count(name, given[name], least)
            for name, least in (("chains", 1), ("warmup", 0), ("thin", 1))
        )
        require_choice("progress", given["progress"], (None, True, False))
        return cls(
            chains,
            warmup,
            thin,
            samplers.Until(targets[0], targets[1], given["max_draws"]),
            require_count("seed", given["seed"], 0),
            given["progress"],
        )

    def arguments(
        self, *, warmup: int, thin: int, first_check: int, numbers: int = 1
    ) -> dict[str, Any]:
        """Those of `samplers.sample` and `samplers.gibbs`, given the job's usual lengths.

        `first_check` is the draws from each of four chains. Many chains share that total.
        `numbers` is the size of a position, which bounds a GPU's default chains and their draws.
        """
        chains, until = self.chains or usual_chains(), self.until
        if self.chains is None and groups.are_many(chains):
            chains = min(chains, MOST_NUMBERS_IN_CHAINS // numbers)
            if groups.are_many(chains):
                most_draws = min(until.max_draws, MOST_NUMBERS_IN_DRAWS // (chains * numbers))
                until = replace(until, max_draws=most_draws)
            else:
                chains = CPU_CHAINS
        if groups.are_many(chains):
            first_check = max(LEAST_FIRST_CHECK, CPU_CHAINS * first_check // chains)
        return vars(self) | {
            "chains": chains,
            "until": until,
            "warmup": warmup if self.warmup is None else self.warmup,
            "thin": thin if self.thin is None else self.thin,
            "draws": min(first_check, self.until.max_draws),
        }


def usual_chains() -> int:
    """A job's default number of chains: the device's, or that with which its checkpoint began."""
    journal = JOURNAL.get()
    if journal:
        return journal.store.usual_chains
    return GPU_CHAINS if takes_gpu_route() else CPU_CHAINS


def bootstrap_count(errors: str, replications: int | None, usual: int) -> int:
    """The number of bootstrap samples, which is 0 for other errors."""
    if errors == "bootstrap":
        given = usual if replications is None else replications
        return require_count("replications", given, LEAST_REPLICATIONS)
    if replications is not None:
        raise DataError('replications belongs to errors="bootstrap". Add that, or leave it out.')
    return 0


@contextmanager
def on_device(device: str | None) -> Iterator[None]:
    """Work in float64 on that device, where a `SamplerError` becomes a `DataError`."""
    with sampler_errors_as_data_errors(), compute_on(device):
        yield
