"""The one table builder: cells with their text and value, set in each format.

Whatever is not a number is a user's text, and is escaped for the format.
"""

import html
import re
import textwrap
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.cell import Cell as ExcelCell
    from openpyxl.worksheet.worksheet import Worksheet

WIDTH = 100
LATEX_WIDTH = 60  # characters, above which a table may overrun a line
CONTROL = re.compile(r"[\0-\x1f\x7f-\x9f\u2028\u2029]+")
# Without graphicx this does nothing, so that booktabs is still all that a table needs.
FIT_TO_LINE = (
    r"{\providecommand{\resizebox}[3]{#3}\noindent"
    r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%"
)
GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho varsigma "
    "sigma tau upsilon phi chi psi omega"
)
LATEX = str.maketrans(
    {
        **{sign: f"\\{sign}" for sign in "&%$#_{}"},
        **{sign: f"{{{sign}}}" for sign in "[]*"},  # after \\, they would be read as its arguments
        **{chr(0x3B1 + n): f"$\\{name}$" for n, name in enumerate(GREEK.split()) if name != "o"},
        **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
        **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"},
        **{"`": r"\textasciigrave{}", '"': "''", "−": "$-$", "≤": r"$\le$", "≥": r"$\ge$"},
        **{"Δ": r"$\Delta$", "Σ": r"$\Sigma$", "≈": r"$\approx$", "∞": r"$\infty$"},
        "²": r"\textsuperscript{2}",  # which pdflatex would take from a bitmap font
    }
)


class Cell(NamedTuple):
    """A table's cell, with its unrounded `value`. `is_figure` marks text made from numbers."""

    text: str
    value: float | None = None
    is_figure: bool = False


@dataclass(frozen=True)
class Grid:
    """A table's cells, ready to be set in any format.

    The first `stubs` columns hold labels. A rule is drawn above the last `closing` rows.
    """

    header: Sequence[Sequence[str]]
    rows: Sequence[Sequence[Cell]]
    stubs: int = 1
    closing: int = 0
    caption: str = ""
    notes: Sequence[str] = ()

    @property
    def width(self) -> int:
        return len(self.header[0])

    @property
    def first_closing(self) -> int:
        return len(self.rows) - self.closing


def wrapped(text: str, indent: int = 2) -> str:
    return textwrap.fill(text, WIDTH, subsequent_indent=" " * indent, break_on_hyphens=False)


def one_line(text: str) -> str:
    return CONTROL.sub(" ", text)


def _columns_taken(text: str) -> int:
    if text.isascii():
        return len(text)
    wide = sum(unicodedata.east_asian_width(sign) in "WF" for sign in text)
    return len(text) + wide - sum(map(bool, map(unicodedata.combining, text)))


def _aligned(lines: list[list[str]], stubs: int) -> list[list[str]]:
    widths = [max(map(_columns_taken, column)) for column in zip(*lines, strict=True)]

    def padded(text: str, place: int) -> str:
        space = " " * (widths[place] - _columns_taken(text))
        return text + space if place < stubs else space + text

    return [[padded(text, place) for place, text in enumerate(line)] for line in lines]


def to_text(grid: Grid) -> str:
    lines = [list(map(one_line, line)) for line in grid.header]
    lines += [[one_line(cell.text) for cell in row] for row in grid.rows]
    table = ["  ".join(line).rstrip() for line in _aligned(lines, grid.stubs)]
    notes = ["", *(wrapped(one_line(note)) for note in grid.notes)] if grid.notes else []
    return "\n".join([*filter(None, [one_line(grid.caption)]), *table, *notes])


def _markdown(text: str) -> str:
    text = re.sub(r"([\\`*_\[\]<>|&$~#])", r"\\\1", one_line(text).strip())
    return re.sub(r"^(\d*)([-+.)=])(?= |$)", r"\1\\\2", text)  # what would start a list


def to_markdown(grid: Grid) -> str:
    header = [" ".join(filter(None, column)) for column in zip(*grid.header, strict=True)]
    lines = [list(map(_markdown, header)), ["---"] * grid.width]
    lines += [[_markdown(cell.text) for cell in row] for row in grid.rows]
    lines = _aligned(lines, grid.stubs)
    lines[1] = [
        ":".ljust(len(rule), "-") if place < grid.stubs else ":".rjust(len(rule), "-")
        for place, rule in enumerate(lines[1])
    ]
    table = "\n".join(f"| {' | '.join(line)} |" for line in lines)
    return "\n\n".join(filter(None, [_markdown(grid.caption), table, *map(_markdown, grid.notes)]))


def _latex(text: str) -> str:
    text = re.sub("-(?=-)", "-{}", one_line(text).strip().translate(LATEX))
    return re.sub(r"(^|[ =(])''(?=\S)", r"\1``", text)


def _spans(line: Sequence[str], stubs: int) -> list[tuple[str, int]]:
    """An upper line of a header, with the number of columns that each title covers."""
    runs = [(text, len(list(same))) for text, same in groupby(line[stubs:])]
    return [*((text, 1) for text in line[:stubs]), *runs]


def _latex_spans(line: Sequence[str], stubs: int) -> str:
    cells, rules, end = [], [], 0
    for text, count in _spans(line, stubs):
        cells.append(rf"\multicolumn{{{count}}}{{c}}{{{_latex(text)}}}")
        rules.append(rf"\cmidrule(lr){{{end + 1}-{(end := end + count)}}}" * bool(text))
    return " & ".join(cells) + r" \\ " + "".join(rules)


def _latex_cell(cell: Cell) -> str:
    if not cell.is_figure:
        return _latex(cell.text)
    text = re.sub(r"e([-+]\d+)", lambda power: rf"\times 10^{{{int(power[1])}}}", cell.text.strip())
    text = re.sub(r"\*+", r"^{\g<0>}", re.sub(r"(?<=\d),(?=\d)", "{,}", text))
    text = re.sub(r"(10\^\{-?\d+\})\^", r"\1{}^", text)
    return "$" + text.replace("inf", r"\infty").replace("nan", r"\mathrm{nan}") + "$"


def to_latex(grid: Grid) -> str:
    """A booktabs tabular, inside a `table` if there is a caption."""
    lines = [list(map(_latex, grid.header[-1]))]
    lines += [list(map(_latex_cell, row)) for row in grid.rows]
    rows = [_latex_spans(line, grid.stubs) for line in grid.header[:-1]]
    rows += [" & ".join(line) + r" \\" for line in _aligned(lines, grid.stubs)]
    if grid.closing:
        rows.insert(len(grid.header) + grid.first_closing, r"\midrule")
    rows.insert(len(grid.header), r"\midrule")
    columns = "l" * grid.stubs + ("c" if grid.closing else "r") * (grid.width - grid.stubs)
    parts = [rf"\begin{{tabular}}{{{columns}}}", r"\toprule", *rows, r"\bottomrule"]
    parts.append(r"\end{tabular}")
    texts = [grid.header[-1], *([cell.text for cell in row] for row in grid.rows)]
    if sum(max(map(len, column)) + 2 for column in zip(*texts, strict=True)) > LATEX_WIDTH:
        parts = [FIT_TO_LINE, *parts[:-1], parts[-1] + "}}"]
    if grid.notes:
        notes = (_latex(note) + r"\par" for note in grid.notes)
        parts += [r"\par\smallskip{\footnotesize\raggedright", *notes, "}"]
    if grid.caption:
        opening = [r"\begin{table}[htbp]", r"\centering", rf"\caption{{{_latex(grid.caption)}}}"]
        parts = [*opening, *parts, r"\end{table}"]
    return "\n".join(parts)


def to_html(grid: Grid) -> str:
    def line(texts: Sequence[str], is_header: bool = False, style: str = "") -> str:
        cells = []
        for place, text in enumerate(texts):
            tag = "th" if is_header or place < grid.stubs else "td"
            side = "left" if place < grid.stubs else "center" if grid.closing else "right"
            cells.append(f'<{tag} style="text-align:{side}">{html.escape(text.strip())}</{tag}>')
        return f"<tr{style}>{''.join(cells)}</tr>"

    parts = ["<table>"]
    if grid.caption:
        parts.append(f"<caption>{html.escape(grid.caption)}</caption>")
    parts.append("<thead>")
    for texts in grid.header[:-1]:
        spans = _spans(texts, grid.stubs)
        cells = (f'<th colspan="{count}">{html.escape(text)}</th>' for text, count in spans)
        parts.append(f"<tr>{''.join(cells)}</tr>")
    parts += [line(grid.header[-1], is_header=True), "</thead><tbody>"]
    for number, row in enumerate(grid.rows):
        ruled = ' style="border-top:1px solid"' if number == grid.first_closing else ""
        parts.append(line([cell.text for cell in row], style=ruled))
    parts.append("</tbody></table>")
    return "\n".join([*parts, *(f"<p>{html.escape(note)}</p>" for note in grid.notes)])


def text_cell(sheet: "Worksheet", text: str) -> "ExcelCell":
    """An Excel cell that stays text, even if it starts with = and even once it is edited."""
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    cell = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub(" ", text))
    cell.data_type = "s"
    if text.startswith(("=", "+", "-", "@")):
        cell.quotePrefix = True
    return cell


def to_workbook(grid: Grid) -> "Workbook":
    """Numbers are stored unrounded, under a format that shows them as the other formats do."""
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.styles import Alignment, Border, Font, Side
    from openpyxl.utils import get_column_letter

    book = Workbook(write_only=True)
    sheet = book.create_sheet("Table")
    lines = [*([Cell(text) for text in line] for line in grid.header), *grid.rows]
    for place, column in enumerate(zip(*lines, strict=True), 1):
        widest = max(_columns_taken(cell.text) for cell in column)
        sheet.column_dimensions[get_column_letter(place)].width = min(widest, 60) + 3
    if grid.caption:
        sheet.append([text_cell(sheet, grid.caption)])
    ruled = {len(grid.header) - 1, len(grid.header) + grid.first_closing - 1, len(lines) - 1}
    for number, line in enumerate(lines):
        cells = []
        for place, cell in enumerate(line):
            if cell.value is None:
                cells.append(
                    text_cell(sheet, cell.text.strip()) if cell.text else WriteOnlyCell(sheet)
                )
            else:
                cells.append(WriteOnlyCell(sheet, cell.value))
                cells[-1].number_format = _number_format(cell.text.strip())
            cells[-1].font = Font(name="Calibri", size=11, bold=number < len(grid.header))
            cells[-1].alignment = Alignment("left" if place < grid.stubs else "right")
            if number in ruled:
                cells[-1].border = Border(bottom=Side("thin"))
        sheet.append(cells)
    for note in grid.notes:
        sheet.append([text_cell(sheet, note)])
    return book


def _number_format(text: str) -> str:
    parts = re.fullmatch(r"(\(?)-?[\d,]+(\.\d+)?(e[-+]\d+)?([)*]*)", text)
    if parts is None:
        return "General"
    before, decimals, power, after = parts.groups(default="")
    digits = ("#,##0" if "," in text else "0") + re.sub(r"\d", "0", decimals) + (power and "E+00")
    return (before and f'"{before}"') + digits + (after and f'"{after}"')
