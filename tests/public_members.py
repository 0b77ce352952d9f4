"""What counts as public in a class of ours."""

import dataclasses
import inspect
from functools import cached_property

from surveyjax.io.write.summary import NotedTable


def is_ours(kind):
    if not inspect.isclass(kind) or kind is NotedTable:  # to users, that is a DataFrame
        return False
    return kind.__module__.split(".")[0] in ("samplers", "surveyjax") and not is_part(kind)


def is_part(kind):
    """Whether it is a private base, whose members count as those of the class built on it."""
    return kind.__name__.startswith("_") and kind.__module__.startswith("surveyjax.")


def members(kind):
    """The public fields, properties and methods that the class itself defines, by name."""
    fields = (
        [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    )
    own = dict.fromkeys(name for name in inspect.get_annotations(kind) if name in fields)
    own |= dict.fromkeys(getattr(kind, "_fields", ()))
    for part in filter(is_part, kind.__bases__):
        own |= members(part)
    for name, member in vars(kind).items():
        member = getattr(member, "method", member)  # a plot that stands beside pandas' own
        if isinstance(member, property | cached_property) or inspect.isfunction(member):
            own[name] = member
    return {name: member for name, member in own.items() if not name.startswith("_")}


def returned(thing):
    """Our classes that a function or a property returns."""
    thing = getattr(thing, "fget", thing)
    kind = inspect.signature(thing).return_annotation if callable(thing) else None
    return [kind] if is_ours(kind) else []
