"""The options that jobs share: `device`, and those of chains and bootstraps."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, get_args

import numpy as np

import samplers
from estimators.arrays import AnyArray
from samplers import groups
from samplers.checkpoint import JOURNAL
from samplers.devices import takes_gpu_route
from samplers.hardware import compute_on
from samplers.parallel import count_numbers
from surveyjax.errors import DataError, sampler_errors_as_data_errors
from surveyjax.validate import require_choice, require_count, require_number

Errors = Literal["robust", "sandwich", "model", "classical"]
CPU_CHAINS, GPU_CHAINS = 4, 256
LEAST_REPLICATIONS = 20
LEAST_FIRST_CHECK = 16  # draws from each of many chains
MOST_NUMBERS_IN_CHAINS = 2**25  # in the positions of a GPU's default chains
MOST_NUMBERS_IN_DRAWS = 2**31  # and in all their draws, which may hold every latent value


class Lengths(NamedTuple):
    """A job's usual warm-up, its iterations for each kept draw, and its draws before a first check.

    `first_check` counts the draws from each of four chains. Many chains share that total.
    """

    warmup: int
    thin: int
    first_check: int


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
    def checked(
        cls,
        *,
        chains: int | None,
        warmup: int | None,
        thin: int | None,
        target_r_hat: float,
        target_ess: float,
        max_draws: int,
        seed: int,
        progress: bool | None,
    ) -> "ChainOptions":
        """From a job's arguments."""
        r_hat = require_number("target_r_hat", target_r_hat)
        ess = require_number("target_ess", target_ess)
        require_choice("progress", progress, (None, True, False))
        return cls(
            None if chains is None else require_count("chains", chains, 1),
            None if warmup is None else require_count("warmup", warmup, 0),
            None if thin is None else require_count("thin", thin, 1),
            samplers.Until(r_hat, ess, max_draws),
            require_count("seed", seed, 0),
            progress,
        )

    def sample(
        self,
        logdensity: Callable[..., AnyArray],
        start: object,
        lengths: Lengths,
        sample: Callable[..., samplers.Run] = samplers.sample,
        **options: object,
    ) -> samplers.Run:
        """Run a gradient kernel from near `start`. The `options` are those of `sample`."""
        return sample(logdensity, start, **self.arguments(lengths, count_numbers(start)), **options)

    def gibbs(
        self,
        sweep: Sequence[samplers.Exact | samplers.Metropolis],
        disperse: Callable[[np.random.Generator], Mapping[str, np.ndarray]],
        lengths: Lengths,
        **options: object,
    ) -> samplers.Run:
        """Run a Gibbs sweep from starts that `disperse` draws. Many chains share a few."""
        arguments, rng = self.arguments(lengths), np.random.default_rng(self.seed)
        starts = [disperse(rng) for _ in range(groups.count_starts(arguments["chains"]))]
        arguments |= options
        return samplers.gibbs(sweep, groups.share_starts(starts, arguments["chains"]), **arguments)

    def arguments(self, lengths: Lengths, numbers: int = 1) -> dict[str, Any]:
        """Those of `samplers.sample` and `samplers.gibbs`, given the job's usual lengths.

        `numbers` is the size of a position, which bounds a GPU's default chains and their draws.
        """
        chains, until = self.chains or usual_chains(), self.until
        warmup, thin, first_check = lengths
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
            "draws": min(first_check, until.max_draws),
        }


def usual_chains() -> int:
    """A job's default number of chains: the device's, or that with which its checkpoint began."""
    journal = JOURNAL.get()
    if journal:
        return journal.store.usual_chains
    return GPU_CHAINS if takes_gpu_route() else CPU_CHAINS


def separate_seeds(seed: int, count: int) -> list[int]:
    """Seeds for so many fits within one job, whose random numbers must be unrelated."""
    return (np.random.SeedSequence(seed).generate_state(count) >> 1).tolist()


def is_robust(errors: Errors | None, usual: bool) -> bool:
    """Whether `errors` asks for the sandwich. Each job has had its own word, and all work."""
    require_choice("errors", errors, (*get_args(Errors), None))
    return usual if errors is None else errors in ("robust", "sandwich")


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
