"""The site: `sphinx-build docs build/site` makes it, and fails on any warning with `-W`."""

import inspect
import re

import samplers
import surveyjax

project = "surveyjax"
release = surveyjax.__version__
copyright = "2026, The surveyjax developers"

extensions = ["myst_parser", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
templates_path = ["_templates"]
myst_heading_anchors = 3  # so that links to a heading are those of plain Markdown
smartquotes_action = "D"  # dashes only: B'controls is a transpose

html_theme = "furo"  # it loads no font or script from elsewhere
html_title = f"surveyjax {release}"
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_copy_source = False

highlight_language = "text"  # for equations; examples are still set as Python
default_role = "literal"  # docstrings quote code as Markdown does
autodoc_typehints = "none"  # the aliases expand to lines of unions, and Args says it in words
autodoc_member_order = "bysource"
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"
# `table` and `Table` would share a file on Windows and macOS.
autosummary_filename_map = {
    f"{package.__name__}.{name}": f"{package.__name__}.{name}-class"
    for package in (surveyjax, samplers)
    for name in package.__all__
    if name != name.lower() and name.lower() in package.__all__
}


def hide_constructor(app, what, name, thing, options, signature, returns):
    """Only the jobs make results, so their constructors are no part of the API."""
    built_by_users = ("Design", "Exact", "Metropolis", "Until")
    is_result = what == "class" and not issubclass(thing, Exception)
    if is_result and thing.__name__ not in built_by_users:
        return "", None


def keep_equations(app, what, name, thing, options, lines):
    """An indented paragraph of a docstring is an equation, whose layout must stay."""
    lines[:] = re.sub(r"(?m)^(\S.*\n\n)(?=    )", r"\1::\n\n", "\n".join(lines)).split("\n")


def show_public_bases(app, name, thing, options, bases):
    """Name the exported base classes, whose pages list the attributes that they add."""
    exported = [base for base in thing.__mro__[1:] if base.__name__ in surveyjax.__all__]
    if exported:
        bases[:] = [f":class:`~surveyjax.{base.__name__}`" for base in exported]


def link_result(app, what, name, thing, options, lines):
    """Lead from a function to the page of what it returns."""
    kind = inspect.signature(thing).return_annotation if inspect.isfunction(thing) else None
    for package in (surveyjax, samplers):
        if inspect.isclass(kind) and getattr(package, kind.__name__, None) is kind:
            lines += ["", f"See :class:`~{package.__name__}.{kind.__name__}`.", ""]


def setup(app):
    app.connect("autodoc-process-docstring", keep_equations, priority=100)  # before napoleon
    app.connect("autodoc-process-docstring", link_result)
    app.connect("autodoc-process-bases", show_public_bases)
    app.connect("autodoc-process-signature", hide_constructor)
