"""Telling the user's own code from libraries, and sending it to workers as it now stands."""

import ast
import dis
import functools
import importlib.util
import linecache
import pickle
import sys
import sysconfig
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, suppress
from itertools import chain
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle

from samplers.programs import OUR_PACKAGES
from surveyjax.errors import DataError

LIBRARY_FOLDERS = [sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")]


def is_installed(module: ModuleType | None) -> bool:
    """Whether this is a library, and not code that the user is likely to edit."""
    if module is None or module.__name__ == "__main__":
        return False
    known = vars(module)
    return _is_library(module.__name__, _place(known.get("__file__"), known.get("__path__")))


def source_of(module: ModuleType) -> bytes:
    """Its file, which may be newer than the module: a worker that imports it would run that."""
    file = vars(module).get("__file__")
    return Path(file).read_bytes() if file and Path(file).is_file() else b""


def definition_of(code: CodeType) -> str | None:
    """A function's text, without comments or layout, if its file or cell holds it as it runs."""
    linecache.checkcache(code.co_filename)
    return _definitions("".join(linecache.getlines(code.co_filename))).get(code)


@functools.lru_cache(maxsize=64)
def _definitions(source: str) -> dict[CodeType, str]:
    """By what each compiles to, so that a file edited since its import matches nothing."""
    try:
        with warnings.catch_warnings(action="ignore"):  # Python gave them at the import
            tree = ast.parse(source)
            module = compile(tree, "", "exec", dont_inherit=True)
    except (SyntaxError, ValueError):
        return {}
    texts = defaultdict(list)
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef):
            first = min([node.lineno, *(decorator.lineno for decorator in node.decorator_list)])
            texts[first, node.name].append(ast.unparse(node))
        elif isinstance(node, ast.Lambda):
            texts[node.lineno, "<lambda>"].append(ast.unparse(node))
    by_code = {code: texts[code.co_firstlineno, code.co_name] for code in nested(module)}
    return {code: same_line[0] for code, same_line in by_code.items() if len(same_line) == 1}


def nested(code: CodeType) -> Iterator[CodeType]:
    """The code, and that of every function, class and comprehension inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested(constant)


def _place(file: str | None, folders: Iterable[str] | None) -> str | None:
    """A package that is only a folder has no file."""
    return file or next((f"{folder}/__init__.py" for folder in folders or ()), None)


@functools.cache
def _is_library(name: str, file: str | None) -> bool:
    if name.partition(".")[0] in OUR_PACKAGES or not (file or "").endswith(".py"):
        return True
    path = Path(str(file))
    is_packaged = bool({"site-packages", "dist-packages"} & set(path.parts))
    return is_packaged or any(map(path.is_relative_to, LIBRARY_FOLDERS))


def imported_inside(function: FunctionType) -> list[ModuleType]:
    """The user's own modules that the function imports when it runs."""
    modules = []
    for level, members, name in chain.from_iterable(map(_imports, nested(function.__code__))):
        with suppress(ImportError, ValueError):
            if level or _is_own_name(name.partition(".")[0]):
                modules.append(__import__(name, function.__globals__, {}, members, level))
    return modules


def _is_own_name(name: str) -> bool:
    spec = importlib.util.find_spec(name)
    place = spec and _place(spec.origin, spec.submodule_search_locations)
    return not _is_library(name, place or None)


def _imports(code: CodeType) -> Iterator[tuple[Any, ...]]:
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    for place, step in enumerate(steps):
        if step.opname == "IMPORT_NAME":
            yield tuple(each.argval for each in steps[place - 2 : place + 1])


def pickled(value: object) -> bytes:
    """With the user's modules inside it. A worker's own copies could hold other values."""
    settled = {"__main__", *cloudpickle.list_registry_pickle_by_value()}
    with ExitStack() as stack:
        for name, module in list(sys.modules.items()):
            is_plain = type(module) is ModuleType and module.__name__ == name
            if is_plain and name not in settled and not is_installed(module):
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        try:
            return cloudpickle.dumps(value)
        except (pickle.PicklingError, TypeError) as error:
            raise DataError(f"The job cannot be sent to the workers: {error}.") from None
