"""One self-contained HTML page for a run: its results, and what is needed to repeat it.

It opens with the warnings, estimates and figures of all the steps, whose details follow.
It holds no household's records, so it can be shared more widely than the folder around it.
"""

import base64
import datetime
import hashlib
import html
import inspect
import os
import platform
from dataclasses import replace
from importlib import metadata
from pathlib import Path

import pandas as pd

import surveyjax
from surveyjax.io.write.grid import Cell, Grid, to_html
from surveyjax.io.write.summary import (
    MOST_PRINTED_ROWS,
    MOST_UNFOLDED_ROWS,
    NotedTable,
    folded,
    folded_if_long,
    grid_of,
)
from surveyjax.results.base import Result
from surveyjax.results.comparison import Comparison
from surveyjax.results.implicates import PooledImplicates
from surveyjax.results.inequality_table import InequalityTable
from surveyjax.results.protocols import HasDiagnostics, HasExports
from surveyjax.results.table import Table, table
from surveyjax.workflow.steps.config import Step, config_text

PACKAGES = ("jax", "jaxlib", "blackjax", "numpy", "scipy", "pandas", "formulaic", "pyarrow")
WARNING = "Warning: "
STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c1c1c; background: #fff;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
h1 { margin-bottom: 0.2rem } h2 { margin-top: 1.8rem; border-bottom: 1px solid #bbb }
h3 { margin: 1.8rem 0 0.3rem; color: #555 } h4 { font-size: 1.1rem; margin: 0.6rem 0 }
nav { display: flex; flex-wrap: wrap; gap: 0.2rem 1.2rem; padding: 0.5rem 0; background: #fff }
section { overflow-x: auto; scroll-margin-top: 2rem } img { max-width: 100% }
@media (min-width: 50rem) { nav { position: sticky; top: 0; border-bottom: 1px solid #ddd } }
h3 a { font-size: 0.85rem; font-weight: normal; margin-left: 0.7rem } details { margin: 0.5rem 0 }
table { border-collapse: collapse; margin: 1rem 0; font-variant-numeric: tabular-nums }
caption { text-align: left; font-weight: 600; padding-bottom: 0.3rem; white-space: nowrap }
th, td { padding: 0.12rem 0.7rem; vertical-align: top } tbody th { font-weight: normal }
thead { border-block: 1px solid } thead + tbody { border-bottom: 1px solid }
thead + tbody td { white-space: nowrap } thead + tbody tr:nth-child(even) { background: #f5f5f5 }
.facts td:first-child { color: #555; white-space: nowrap; padding-left: 0 }
.note, .failure { padding: 0.3rem 0.7rem; margin: 0.4rem 0; border-left: 3px solid #c9a227;
                  background: #fdf9ea }
.failure { border-color: #b3261e; background: #fdeceb }
pre { background: #f5f5f5; padding: 0.7rem; overflow-x: auto } summary { cursor: pointer }
"""
PAGE = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{title}</title><style>{style}</style></head><body>
<h1>{title}</h1>
{body}
</body></html>"""


class RunReport:
    """A run's page. Make it before the work, so that its hashes are those of the files read."""

    def __init__(self, config: Path, steps: list[Step]) -> None:
        self.config, self.steps, self.text = config, steps, config_text(config)
        self.began = datetime.datetime.now(datetime.UTC)
        paths = dict.fromkeys([config, *(path for step in steps for path in step.inputs())])
        self.inputs = [_identify(path, config.parent) for path in paths]
        self.warnings: dict[str, str] = {}  # each with where it was first raised
        self.estimates: list[str] = []
        self.figures: list[str] = []
        self.sections: dict[str, list[str]] = {}

    def add(self, step: Step, value: object, name: str = "", households: int = 0) -> None:
        """What a step's job, or its call `name`, returned. A figure is given as its file."""
        where = f"{_title(step)}, {name}" if name else _title(step)
        heading = html.escape(where)
        for warning in _warnings(value):  # what is derived from a fit repeats the fit's
            self.warnings.setdefault(warning, where)
        if isinstance(value, Path):
            self.figures += [f"<h3>{heading}</h3>", _image(value)]
            return
        lead, details = _markup(value, households)
        if details:
            parts = self.sections.setdefault(_title(step), [])
            anchor = f"s{list(self.sections).index(_title(step))}-{len(parts)}"
            title = f"<h3>{html.escape(name)}</h3>" if name else ""
            parts.append(f'<div id="{anchor}">{title}{details}</div>')
            heading += f' <a href="#{anchor}">details</a>'
        if lead:
            self.estimates += [f"<h3>{heading}</h3>", lead]

    def page(self, converged: bool, stopped: str | None = None) -> str:
        alerts = [] if converged else ["A fit did not converge. Do not use its numbers."]
        alerts += [f"The run did not finish: {stopped}"] if stopped else []
        warnings = [
            f"<p class='note'><strong>{html.escape(where)}.</strong> {html.escape(warning)}</p>"
            for warning, where in self.warnings.items()
        ]
        sections = [
            ("warnings", "Warnings", warnings or ["<p>None.</p>"] * (not alerts)),
            ("estimates", "Estimates", self.estimates),
            ("figures", "Figures", self.figures),
            *((f"s{number}", *each) for number, each in enumerate(self.sections.items())),
            ("repeat", "To repeat this run", self._repeating()),
        ]
        sections = [(anchor, html.escape(name), parts) for anchor, name, parts in sections if parts]
        links = (f'<a href="#{anchor}">{title}</a>' for anchor, title, _ in sections)
        body = [
            f"<p>surveyjax {surveyjax.__version__}, {self.began:%Y-%m-%d %H:%M} UTC</p>",
            *(f"<p class='failure'><strong>{html.escape(alert)}</strong></p>" for alert in alerts),
            f"<nav>{' '.join(links)}</nav>",
        ]
        for anchor, title, parts in sections:
            body += [f'<section id="{anchor}"><h2>{title}</h2>', *parts, "</section>"]
        return PAGE.format(title=html.escape(self.config.name), style=STYLE, body="\n".join(body))

    def _repeating(self) -> list[str]:
        import jax

        seeds = [
            [_title(step), str(step.arguments.get("seed", parameters["seed"].default))]
            for step in self.steps
            if "seed" in (parameters := inspect.signature(step.job).parameters)
        ]
        versions = [
            ["surveyjax", surveyjax.__version__],
            ["Python", platform.python_version()],
            *([package, metadata.version(package)] for package in PACKAGES),
            ["System", f"{platform.system()} {platform.machine()}"],
            ["Default device", jax.default_backend()],
        ]
        return [
            _words("Inputs", ["File", "Bytes", "SHA-256"], self.inputs),
            _words("Seeds", ["Step", "Seed"], seeds) if seeds else "",
            _words("Versions", ["Program", "Version"], versions),
            f"<pre>{html.escape(self.text)}</pre>",
        ]


def _title(step: Step) -> str:
    job = step.job.__name__
    return job if step.name in ("", job) else f"{step.name}: {job}"


def _identify(path: Path, folder: Path) -> list[str]:
    with path.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    name = path.relative_to(folder) if path.is_relative_to(folder) else path
    return [os.fsencode(name).decode(errors="replace"), f"{path.stat().st_size:,}", digest]


def _words(caption: str, header: list[str], rows: list[list[str]]) -> str:
    cells = [list(map(Cell, row)) for row in rows]
    return to_html(Grid([header], cells, stubs=len(header), caption=caption))


def _warnings(value: object) -> list[str]:
    if isinstance(value, Result):
        return value._report.caveats
    notes = value.notes if isinstance(value, NotedTable) else ()
    return [note.removeprefix(WARNING) for note in notes if note.startswith(WARNING)]


def _image(path: Path) -> str:
    content = base64.b64encode(path.read_bytes()).decode()
    return f'<img alt="{html.escape(path.name)}" src="data:image/png;base64,{content}">'


def _markup(value: object, households: int) -> tuple[str, str]:
    """What goes among the estimates, and what goes into the step's own section."""
    if isinstance(value, InequalityTable):  # which holds no household's records
        return _inequality(value), ""
    if isinstance(value, pd.DataFrame | pd.Series):
        frame = value.to_frame(value.name or "") if isinstance(value, pd.Series) else value
        if len(frame) >= households or len(frame) > MOST_PRINTED_ROWS:
            size = f"{len(frame):,} rows and {frame.shape[1]:,} columns"
            return "", f"<p>A table of {size}, which is in the folder but not in this report.</p>"
        return folded_if_long(
            frame._grid() if isinstance(frame, NotedTable) else grid_of(frame)
        ), ""
    if isinstance(value, Table):
        return folded_if_long(value._grid), ""
    if isinstance(value, Result | Comparison):
        lead, *details = value.summary()._markup
        return lead, "".join(details) + _diagnostics(value)
    if isinstance(value, HasExports):
        sizes = (f"{name} has {len(own):,} rows" for name, own in value._exports().items())
        return "", f"<p>Tables in the folder: {html.escape('; '.join(sizes))}.</p>"
    return "", "" if value is None else f"<pre>{html.escape(str(value))}</pre>"


def _inequality(series: InequalityTable) -> str:
    """A long table is shown with its statistics in columns, and in full behind a fold."""
    if len(series) <= MOST_UNFOLDED_ROWS or series.index.nlevels == 1:
        return series._repr_html_()
    wide = table(series, across="statistic", below="none")
    full = to_html(replace(series._grid(), notes=()))
    return folded_if_long(wide._grid) + folded("With errors and intervals", full)


def _diagnostics(result: Result | Comparison) -> str:
    single = result.fits[0] if isinstance(result, PooledImplicates) else result
    if not isinstance(single, HasDiagnostics) or (found := result.diagnostics).empty:  # type: ignore[union-attr]
        return ""
    return folded("All diagnostics", to_html(grid_of(found)))
