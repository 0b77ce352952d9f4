"""The options that jobs share: `device`, `checkpoint`, and those of chains and bootstraps."""

import functools
import inspect
import json
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, ParamSpec, TypeVar

import numpy as np

import samplers
from samplers import groups
from samplers.hardware import compute_on
from surveyjax import checkpoints
from surveyjax.trouble import (
    DataError,
    listing,
    require_choice,
    require_count,
    require_number,
    sampler_errors_as_data_errors,
)

Checkpoint = str | os.PathLike[str] | None
Arguments = ParamSpec("Arguments")
Fit = TypeVar("Fit")

# These never change the draws beyond rounding, so a resumed call may differ in them.
FREE_TO_CHANGE = ("checkpoint", "device", "progress")
FOR_CHAINS = (
    *("sampler", "chains", "warmup", "thin"),
    *("target_r_hat", "target_ess", "max_draws", "checkpoint"),
)
LEAST_REPLICATIONS = 20
LEAST_FIRST_CHECK = 16  # draws from each of many chains
MOST_NUMBERS_IN_CHAINS = 2**25  # in the positions of a GPU's default chains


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

    def count(self, numbers: int = 1) -> int:
        """How many chains to run, if each one's position holds that many `numbers`."""
        fitting = max(checkpoints.CPU_CHAINS, MOST_NUMBERS_IN_CHAINS // numbers)
        return self.chains or min(checkpoints.usual_chains(), fitting)

    def arguments(
        self, *, warmup: int, thin: int, first_check: int, numbers: int = 1
    ) -> dict[str, Any]:
        """Those of `samplers.sample` and `samplers.gibbs`, given the job's usual lengths.

        `first_check` is the draws from each of four chains. Many chains share that total.
        """
        if groups.are_many(chains := self.count(numbers)):
            first_check = max(LEAST_FIRST_CHECK, checkpoints.CPU_CHAINS * first_check // chains)
        return vars(self) | {
            "chains": chains,
            "warmup": warmup if self.warmup is None else self.warmup,
            "thin": thin if self.thin is None else self.thin,
            "draws": min(first_check, self.until.max_draws),
        }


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


def fitting_job(
    former_sampler: str | None = None,
    **needed: Any,
) -> Callable[[Callable[Arguments, Fit]], Callable[Arguments, Fit]]:
    """Honour a job's `device` and any `checkpoint`, which its body can then leave alone.

    Both are checked before any work. `needed` has the arguments without which the job runs no
    chains, such as `method="bayes"`, and so refuses their options. `former_sampler` was the default
    in the checkpoints of format 1, which resume with it.
    """

    def decorate(job: Callable[Arguments, Fit]) -> Callable[Arguments, Fit]:
        signature = inspect.signature(job)
        usual = {name: parameter.default for name, parameter in signature.parameters.items()}
        former = {"chains": checkpoints.CPU_CHAINS, "sampler": former_sampler}
        former = {name: value for name, value in former.items() if name in usual}

        @functools.wraps(job)
        def run(*positional: Arguments.args, **keywords: Arguments.kwargs) -> Fit:
            given: dict[str, Any] = usual | dict(zip(usual, positional, strict=False)) | keywords
            _refuse_idle_options(given, (usual, usual | former), needed)
            with ExitStack() as stack:
                stack.enter_context(on_device(given["device"]))
                if (path := given.get("checkpoint")) is not None:
                    signature.bind(*positional, **keywords)
                    if checkpoints.has_format_1(path):
                        keywords.update(
                            {key: old for key, old in former.items() if given[key] == usual[key]}
                        )
                    settings = {"job": job.__name__, **_settings(given | keywords)}
                    stack.enter_context(
                        checkpoints.saving_to(path, settings, checkpoints.SAVE_EVERY)
                    )
                return job(*positional, **keywords)

        return run

    return decorate


def _refuse_idle_options(
    given: Mapping[str, Any], defaults: Sequence[Mapping[str, Any]], needed: Mapping[str, Any]
) -> None:
    for name, value in needed.items():
        changed = [
            option
            for option in FOR_CHAINS
            if all(given[option] != usual[option] for usual in defaults)
        ]
        changed += ["progress"] * bool(given["progress"])
        if changed and given[name] != value:
            raise DataError(
                f"{name}={given[name]!r} runs no chains, and has no use for the option "
                f"{listing(changed)}. Leave it out, or use {name}={value!r}."
            )


def _settings(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments that JSON can hold. Data are compared later, as the chains see them."""
    settings = {}
    for name, value in arguments.items():
        if name in FREE_TO_CHANGE or _names_files(value):
            continue
        try:
            text = json.dumps(value, allow_nan=False, default=np.generic.item)
        except (TypeError, ValueError):
            continue
        settings[name] = json.loads(text)
    return settings


def _names_files(value: Any) -> bool:
    if isinstance(value, Mapping | list | tuple):
        items = value.values() if isinstance(value, Mapping) else value
        return bool(items) and all(map(_names_files, items))
    return isinstance(value, str) and os.path.isfile(value)
