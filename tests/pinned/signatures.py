"""How each public name is called. `python -m tests.pinned.signatures` records new names."""

import dataclasses
import inspect

import pandas as pd
import typer

import samplers
import surveyjax as sj
from surveyjax.workflow.batches.result import Batch
from surveyjax.workflow.command.app import app
from tests import public_members
from tests.pinned import records


def parameters(function):
    """Each parameter's kind and, unless it is required, its default as text."""
    return {
        name: [parameter.kind.name, *_default(parameter)]
        for name, parameter in inspect.signature(function).parameters.items()
        if name != "self"
    }


def _default(parameter):
    default = parameter.default
    return [] if default is parameter.empty else [getattr(default, "__name__", repr(default))]


def classes():
    """Our classes that the public functions and their results give."""
    exported = [getattr(package, name) for package in (sj, samplers) for name in package.__all__]
    functions = filter(inspect.isfunction, exported)
    found = [Batch, *(kind for thing in functions for kind in public_members.returned(thing))]
    for kind in found:  # the list grows as it is read
        members = public_members.members(kind).values()
        related = [*kind.__mro__, *kind.__subclasses__()]
        related += [given for member in members for given in public_members.returned(member)]
        found += [
            other for other in related if public_members.is_ours(other) and other not in found
        ]
    return found


def public():
    """By name: a function's parameters, an error's bases, a flag's spellings, or else None."""
    found, results = {}, classes()
    for prefix, package in {"sj": sj, "samplers": samplers}.items():
        for name in package.__all__:
            thing = getattr(package, name)
            if inspect.isclass(thing) and issubclass(thing, Exception):
                found[f"{prefix}.{name}"] = [base.__name__ for base in thing.__mro__]
            else:  # users receive results, and never build them
                found[f"{prefix}.{name}"] = None if thing in results else parameters(thing)
    for kind in results:
        fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
        own = [name for name in dir(kind) if not hasattr(str, name) and not hasattr(tuple, name)]
        if issubclass(kind, pd.DataFrame):  # pandas answers for the rest
            own = ["notes", *vars(kind)]
        for name in [*(field.name for field in fields), *own]:
            if not name.startswith("_"):
                member = getattr(kind, name, None)
                is_method = inspect.isfunction(member)
                found[f"{kind.__name__}.{name}"] = parameters(member) if is_method else None
    root = typer.main.get_command(app)
    for name, command in {"": root, **root.commands}.items():
        flags = [flag for option in command.params for flag in option.opts]
        found[f"surveyjax {name}".strip()] = flags
    return found


if __name__ == "__main__":
    records.add("signatures", public())
