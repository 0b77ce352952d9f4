"""Running imputations as chains, until they have settled."""

from typing import NamedTuple

import numpy as np

from jaxmodels.multiple_imputation.monitor import keep_statistics
from samplers.progress import ProgressBar
from samplers.settling import Settling
from samplers.sweep_batches import SweepBatches
from surveyjax.errors import DataError, listing
from surveyjax.jobs.multiple_imputation.schemes import Scheme

MOST_DOUBLINGS = 4
SINGLE_CHAIN_BURN_IN = 100


class SweepOptions(NamedTuple):
    m: int
    burn_in: int | None
    spacing: int | None
    seed: int
    progress: bool | None


class DrawnValues(NamedTuple):
    """`drawn` has an array (imputation, hole) for each target; `trace` is as in `Settling`."""

    drawn: list[np.ndarray]
    trace: np.ndarray
    burn_in: int


def run_imputations(scheme: Scheme, settings: SweepOptions) -> DrawnValues:
    """Each imputation's draws, from a chain of its own or spaced along one."""
    with ProgressBar(settings.progress) as bar:

        def start(count: int) -> SweepBatches:
            return SweepBatches(
                scheme.sweep,
                scheme.start,
                scheme.data,
                keep=keep_statistics,
                count=count,
                numbers=scheme.numbers,
                seed=settings.seed,
                bar=bar,
            )

        if settings.spacing is None:
            chains = start(settings.m)
            chains.advance(settings.burn_in or scheme.burn_in)
            for _ in range(0 if settings.burn_in else MOST_DOUBLINGS):
                if not np.any(Settling.of(chains.trace).faults(chains.sweeps, False)):
                    break
                chains.advance(chains.sweeps)
            burn_in, imputations = chains.sweeps, _read(chains, scheme)
        else:
            chains = start(1)
            burn_in = settings.burn_in or max(scheme.burn_in, SINGLE_CHAIN_BURN_IN)
            imputations = []
            for sweeps in (burn_in, *[settings.spacing] * (settings.m - 1)):
                chains.advance(sweeps)
                imputations += _read(chains, scheme)
    return DrawnValues(list(map(np.array, zip(*imputations, strict=True))), chains.trace, burn_in)


def _read(chains: SweepBatches, scheme: Scheme) -> list[list[np.ndarray]]:
    """Each chain's present draws for each target."""
    imputations = []
    for chain in range(chains.count):
        position, is_broken = chains.position(chain)
        imputations.append(scheme.read(position, chains.streams[chain]))
        if is_broken:
            drawn = zip(scheme.targets, imputations[-1], strict=True)
            broken = [repr(target.name) for target, values in drawn if np.isnan(values).any()]
            raise DataError(
                f"The imputation of {listing(broken) or 'some column'} broke down: a model "
                "could not be fitted, or its draws exploded. Transform skewed columns, exclude "
                'near-duplicates, or use the method "pmm".'
            )
    return imputations
