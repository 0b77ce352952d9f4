"""What every job's `device` and `checkpoint` do, so that its body can leave them alone."""

import functools
import inspect
import json
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from typing import Any, ParamSpec, TypeVar

import numpy as np

from surveyjax.errors import DataError, listing
from surveyjax.io import checkpoints
from surveyjax.options import CPU_CHAINS, on_device

Checkpoint = str | os.PathLike[str] | None
Arguments = ParamSpec("Arguments")
Fit = TypeVar("Fit")
# These never change the draws beyond rounding, so a resumed call may differ in them.
FREE_TO_CHANGE = ("checkpoint", "device", "progress")
FOR_CHAINS = (
    *("sampler", "chains", "warmup", "thin"),
    *("target_r_hat", "target_ess", "max_draws", "checkpoint"),
)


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
        former = {"chains": CPU_CHAINS, "sampler": former_sampler}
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
