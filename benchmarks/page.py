"""The docs page, written from the stored records."""

import os
import re
from pathlib import Path

from benchmarks.catalogue import BENCHMARKS, SECTIONS
from benchmarks.harness import ROOT, join_cells
from benchmarks.records import Record

PAGE = ROOT / "docs" / "benchmarks.md"
OPENING = """\
# Benchmarks

<!-- Written by `python -m benchmarks` from benchmarks/results. Edit the benchmarks, not this. -->

```sh
pip install -e ".[test,bench]"
python -m benchmarks --list                   # what there is
python -m benchmarks scaling sizes            # run some, and rewrite this page
python -m benchmarks timings                  # all that this page shows, in two hours
python -m benchmarks --quick                  # check at tiny sizes that they run, as CI does
python -m benchmarks gpu                      # check and time a GPU, in under eight minutes
python -m benchmarks timings --device gpu --output gpu-results    # a page for your own GPU
```

Under each table are its command, hardware and versions. A figure such as 5.7 (5.5–6.1) is the
median and range of repeated runs, of which `--repeats` sets the number. A ratio is a rival's time
over ours in the same run. *Cold* means a new process with no compilation cache. Peers that are not
installed are skipped, with a notice. ">" is a bound, kept where a rival was stopped, as its table
explains. Time on a quiet machine: where other work took over a tenth of the cores, the table says
so, and its seconds are too long."""
ADDING = """\
## Adding a benchmark

Write a module that runs with `python -m`, and give it a line in `benchmarks/catalogue.py`. For each
table of times or memory, call `benchmarks.harness.record`, which stores it in
`benchmarks/results/`. The harness also has `run_cold` for a new process, `REPEATS` and `spread` for
repeats, `available` for peers, and `QUICK`, under which the module should take seconds."""


def page_text(results: Path, page: Path) -> str:
    records = [Record.load(path) for path in sorted(results.glob("*.*.json"))]
    sections: dict[str, list[Record]] = {title: [] for title in SECTIONS.values()}
    for record in sorted(records, key=_place):
        folder = record.name.partition(".")[0]
        sections.setdefault(SECTIONS.get(folder, folder), []).append(record)
    sections = {title: own for title, own in sections.items() if own}

    contents = [
        [title, ", ".join(f"[{each.title}](#{anchor(each.title)})" for each in own)]
        for title, own in sections.items()
    ]
    on_gpu = any(" × " in record.machine for record in records)
    parts = [OPENING + ("" if on_gpu else " No GPU was timed.")]
    parts.append(join_cells([["Subject", "Tables"], *contents]))
    for title, own in sections.items():
        parts += [f"## {title}", *(_section(record, results, page) for record in own)]
    studies = [
        [f"`{each.name}`", f"[{each.subject}]({_link(PAGE.parent / each.page, page)})"]
        for each in BENCHMARKS
        if each.page
    ]
    parts += ["## Studies of accuracy", "These print their figures, which stand with their jobs."]
    return "\n\n".join([*parts, join_cells([["Name", "Study"], *studies]), ADDING]) + "\n"


def write_page(results: Path, page: Path) -> None:
    page.write_text(page_text(results, page), encoding="utf-8")


def anchor(title: str) -> str:
    """
    >>> anchor("The paper's model, at 1,000 rows")
    'the-papers-model-at-1000-rows'
    """
    return re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-")


def _place(record: Record) -> tuple[int, bool, str]:
    """Records follow the catalogue. Of one benchmark's, that with a figure comes first."""
    module = record.command.partition("benchmarks.")[2].partition(" ")[0]
    names = [each.name for each in BENCHMARKS]
    return [*names, module].index(module), not record.figure, record.name


def _section(record: Record, results: Path, page: Path) -> str:
    figure = record.figure and f"![{record.title}]({_link(results / record.figure, page)})"
    conditions = (
        f"*`{record.command}` on {record.machine}.{' ' * bool(record.caveat)}{record.caveat}*"
    )
    parts = f"### {record.title}", record.method, join_cells(record.cells), figure, record.remarks
    return "\n\n".join(part.strip() for part in (*parts, conditions) if part)


def _link(target: Path, page: Path) -> str:
    return Path(os.path.relpath(target, page.parent)).as_posix()
