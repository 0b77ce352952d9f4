"""Runs the tutorials. `python -m tests.tutorials [page ...]` rewrites their output and figures."""

import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path

FOLDER = Path(__file__).resolve().parents[1] / "docs" / "tutorials"
PAGES = sorted(FOLDER.glob("*.md"))
STEP = re.compile(
    r"```python\n(?P<code>.*?)```\n"
    r"(?:\n(?P<mark><!-- tolerance: (?P<tolerance>[\d.]+) -->\n)?```text\n(?P<shown>.*?)```\n)?",
    re.DOTALL,
)
NUMBER = re.compile(r"-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]\d+)?")
RATES = re.compile(r"(acceptance|efficiency)\s+[\d.]+")  # they say little, and vary much
FIGURE_WIDTH = 900  # pixels, at most


def run(page):
    """Each block of code, as a match of `STEP`, with what it prints. Files go to this folder."""
    names, steps = {"__name__": "__main__"}, []
    for step in STEP.finditer(page.read_text(encoding="utf-8")):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(step["code"], page.name, "exec"), names)
        steps.append((step, re.sub(r"(?m) +$", "", printed.getvalue())))
    return steps


def figures(page):
    return re.findall(r"!\[[^]]*\]\(([^)]+)\)", page.read_text(encoding="utf-8"))


def differences(shown, printed, tolerance=0.0):
    """What the page shows that was not printed, but for spacing and Monte Carlo error.

    A decimal may be out by one in its last digit and by `tolerance`, times its row's first
    decimal if that is above 1. Given a tolerance, large counts may be out by a factor of 2.
    """
    shown, printed = (RATES.sub(r"\1", text) for text in (shown, printed))
    words = [NUMBER.sub(" # ", text).split() for text in (shown, printed)]
    if words[0] != words[1]:
        return ["the words"]
    found, changes = iter(NUMBER.findall(printed)), []
    for row in map(NUMBER.findall, shown.splitlines()):
        estimate = next((_value(number) for number in row if "." in number), 0)
        for old, new in zip(row, found, strict=False):
            if not _close(old, new, tolerance * max(1, abs(estimate))):
                changes.append(f"{old} is now {new}")
    return changes


def _value(number):
    return float(number.replace(",", ""))


def _close(old, new, tolerance):
    first, second = _value(old), _value(new)
    digits, _, exponent = old.partition("e")
    if "." in digits:
        last_digit = 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2]))
        return abs(first - second) <= 1.01 * last_digit + tolerance
    is_count = first >= 100 and not re.fullmatch(r"\d{4}", old)  # years have no comma
    return first / 2 <= second <= 2 * first if tolerance and is_count else first == second


def refresh(page):
    from PIL import Image  # it comes with matplotlib

    text = page.read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for step, printed in reversed(run(page)):
            output = printed and f"\n{step['mark'] or ''}```text\n{printed}```\n"
            block = f"```python\n{step['code']}```\n{output}"
            text = text[: step.start()] + block + text[step.end() :]
        for name in figures(page):
            with Image.open(name) as figure:
                figure.thumbnail((FIGURE_WIDTH, figure.height), Image.Resampling.LANCZOS)
                small = figure.convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE)
                small.save(page.parent / name, optimize=True)
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    for each in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        refresh(each)
