"""The site: `sphinx-build docs build/site` makes it, and fails on any warning with `-W`."""

import samplers
import surveyjax

project = "surveyjax"
release = surveyjax.__version__
copyright = "2026, The surveyjax developers"

extensions = ["myst_parser", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
templates_path = ["_templates"]
myst_heading_anchors = 3  # so that links to a heading are those of plain Markdown
smartquotes = False

html_theme = "furo"  # it loads no font or script from elsewhere
html_title = f"surveyjax {release}"
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_copy_source = False

default_role = "literal"  # docstrings quote code as Markdown does
autodoc_typehints = "none"  # the aliases expand to lines of unions, and Args says it in words
autodoc_member_order = "bysource"
napoleon_use_ivar = True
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


def setup(app):
    app.connect("autodoc-process-signature", hide_constructor)
