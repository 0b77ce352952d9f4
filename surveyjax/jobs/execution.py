"""What every job's `device`, `checkpoint` and implicates do, so that its body leaves them alone."""

import functools
import inspect
import json
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from typing import Any, ParamSpec, TypeVar

import numpy as np

from surveyjax.data.design import Design, is_design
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
    every_column: bool = False,
    **needed: Any,
) -> Callable[[Callable[Arguments, Fit]], Callable[Arguments, Fit]]:
    """Honour a job's `device`, any `checkpoint` and implicates, which its body can leave alone.

    All are checked before any work. `needed` has the arguments without which the job runs no
    chains, such as `method="bayes"`, and so refuses their options. `former_sampler` was the default
    in the checkpoints of format 1, which resume with it. `every_column` says that the job uses
    columns that it does not name.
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
                stack.enter_context(on_device(given.get("device")))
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
                if _may_have_implicates(given):
                    from surveyjax.jobs.implicates import ImplicateRuns

                    signature.bind(*positional, **keywords)
                    # A checkpoint numbers its stages, so one folder serves the runs in turn.
                    if (runs := ImplicateRuns.of(job, given | keywords, every_column)).each:
                        return runs.pooled(job)
                return job(*positional, **keywords)

        return run

    return decorate


def _may_have_implicates(given: Mapping[str, Any]) -> bool:
    """A first look, so that other calls need not import what pools them."""
    for name, value in given.items():
        if name in ("data", "donor", "recipient") and isinstance(value, list | tuple):
            return True
        if is_design(name) and {"id", "implicate"} & _design(name, value).keys():
            return True
    return any(hasattr(type(value), "_implicates") for value in given.values())


def _design(argument: str, value: Any) -> dict[str, Any]:
    return Design.of(value, None, None, argument.removesuffix("design")).given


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
        if is_design(name):
            value = _design(name, value)
        elif name in FREE_TO_CHANGE or _names_files(value):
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
