"""Writes docs/api.md from the code: `python -m tests.api_reference`."""

import dataclasses
import inspect
import re
import textwrap
from functools import cached_property
from pathlib import Path

import samplers
import surveyjax
from surveyjax.io.write.summary import NotedTable

PAGE = Path(__file__).resolve().parents[1] / "docs" / "api.md"
OPENING = """# API reference

Every public name, with `import surveyjax as sj` and `import samplers`. The other pages explain the
methods. This one is made from the docstrings by `python -m tests.api_reference`."""


def is_ours(kind):
    if not inspect.isclass(kind) or kind is NotedTable:  # to users, that is a DataFrame
        return False
    return kind.__module__.split(".")[0] in ("samplers", "surveyjax")


def call(name, function, lines=True):
    """The signature without annotations, which print differently in each version of Python."""
    parts, is_keyword = [], False
    for parameter in inspect.signature(function).parameters.values():
        if parameter.kind is parameter.KEYWORD_ONLY and not is_keyword:
            parts.append("*")
            is_keyword = True
        if parameter.name != "self":
            parts.append(str(parameter.replace(annotation=parameter.empty)))
    text = re.sub(r"<function (\w+) at \w+>", r"\1", f"{name}({', '.join(parts)})")
    return textwrap.fill(text, 100, subsequent_indent="    ") if lines else text


def prose(thing):
    """The docstring as Markdown, without its examples."""
    text = inspect.cleandoc(thing.__doc__ or "").partition(">>>")[0].strip()
    if inspect.isclass(thing) and text.startswith(f"{thing.__name__}("):
        return ""  # made up by dataclass
    text = re.sub(r"(?m)^Returns:\n +(\w)", lambda found: f"Returns {found[1].lower()}", text)
    text = re.sub(r"(?m)^(Args|Attributes):\n", "", text)
    text = re.sub(r"(?m)^    (\w+(?:, \w+)*): ", r"- `\1`: ", text)
    return re.sub(r"(?m)^ {4,}", "  ", text)


def members(kind):
    """The public fields, properties and methods that the class itself defines, by name."""
    fields = (
        [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    )
    own = dict.fromkeys(name for name in inspect.get_annotations(kind) if name in fields)
    own |= dict.fromkeys(getattr(kind, "_fields", ()))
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


def describe_class(kind, title):
    bases = ", ".join(link(base) for base in kind.__bases__ if is_ours(base))
    lines = []
    for name, member in members(kind).items():
        if f"- `{name}`: " in prose(kind):  # among the class's attributes
            continue
        shown = call(name, member, lines=False) if inspect.isfunction(member) else name
        text = "" if member is None else prose(member)
        lines.append(f"- `{shown}`" + (textwrap.indent(f": {text}", "  ").lstrip() if text else ""))
    return [
        f"### {title}",
        prose(kind),
        bases and f"It has all that is in {bases}.",
        "\n".join(lines),
    ]


def link(kind):
    return f"[{kind.__name__}](#{kind.__name__.lower()})"


def page():
    parts, results, troubles = [OPENING], [], []
    for package, prefix, title in (
        (surveyjax, "sj", "Functions"),
        (samplers, "samplers", "Samplers"),
    ):
        parts.append(f"## {title}")
        for name in sorted(package.__all__, key=str.lower):
            thing = getattr(package, name)
            if inspect.isclass(thing) and issubclass(thing, Exception):
                troubles.append(f"| `{prefix}.{name}` | {' '.join(prose(thing).split())} |")
            elif inspect.isclass(thing) and (prefix == "sj" or name in ("Run", "Diagnostics")):
                results.append(thing)
            else:
                kinds = [] if inspect.isclass(thing) else returned(thing)
                parts += [
                    f"### {prefix}.{name}",
                    f"```text\n{call(name, thing)}\n```",
                    prose(thing),
                ]
                lead = "See" if "Returns:" in (thing.__doc__ or "") else "Returns"
                parts += [f"{lead} {link(kind)}." for kind in kinds]
                results += kinds
    for kind in results:  # the list grows as it is read
        related = [*filter(is_ours, kind.__bases__), *filter(is_ours, kind.__subclasses__())]
        related += [found for member in members(kind).values() for found in returned(member)]
        results += [other for other in related if other not in results]
    parts.append("## Results")
    for kind in sorted(set(results), key=lambda kind: kind.__name__):
        parts += describe_class(kind, kind.__name__)
    parts += ["## Errors and warnings", "\n".join(["| Class | Meaning |", "|---|---|", *troubles])]
    return "\n\n".join(filter(None, parts)) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
