"""Each page's Python blocks run in order, but for those under `<!-- not run: why -->`."""

import ast
import inspect
import re
import tomllib
import warnings
from pathlib import Path

import pytest

import samplers
import surveyjax as sj
from surveyjax.workflow.steps.config import parse_steps
from tests import tutorials

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").rglob("*.md"))]
REAL_DATA = {"households.csv": "cex-1980-1992", "detergent.csv": "."}


def blocks(page, language, run_only=False):
    pattern = rf"(<!-- not run: .*?-->\s*)?```{language}\n((?s:.*?))```"
    found = re.findall(pattern, page.read_text(encoding="utf-8"))
    return [code for excuse, code in found if not (run_only and excuse)]


def each(pages):
    pages = list(pages)
    names = [page.relative_to(ROOT).as_posix().removeprefix("docs/") for page in pages]
    return pytest.mark.parametrize("page", pages, ids=names)


@pytest.mark.slow
@each(page for page in PAGES if page not in tutorials.PAGES and blocks(page, "python", True))
def test_the_examples_run(page, tmp_path, monkeypatch, request):
    from matplotlib import pyplot

    monkeypatch.chdir(tmp_path)
    code = "\n".join(blocks(page, "python", run_only=True))
    for name, folder in REAL_DATA.items():
        if f'"{name}"' in code:
            (tmp_path / name).symlink_to(request.getfixturevalue("shared_data") / folder / name)
    names = {"__name__": "__main__"}
    with warnings.catch_warnings():
        if "# warns" in code:  # the example shows a method that is known to be attenuated
            warnings.simplefilter("ignore", sj.AttenuationWarning)
        exec(compile(code, page.name, "exec"), names)
    pyplot.close("all")
    assert {"sj", "samplers", "gibbs"} & set(names)


@pytest.mark.slow
@each(tutorials.PAGES)
def test_a_tutorial_prints_and_draws_what_it_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for step, printed in tutorials.run(page):
        changes = tutorials.differences(step["shown"] or "", printed, float(step["tolerance"] or 0))
        assert not changes, f"Run `python -m tests.tutorials` if this is right:\n{printed}"
    assert {path.name for path in tmp_path.glob("*.png")} == set(tutorials.figures(page))


@pytest.mark.parametrize(
    ("printed", "tolerance", "agrees"),
    [
        ("2001   gini 0.2005\n1,400", 0, True),
        ("2001 gini 0.2006 1,400", 0, False),
        ("2001 gini 0.2004 1,401", 0, False),
        ("2001 gini 0.2024 980", 0.002, True),
        ("2001 gini 0.2030 1,400", 0.002, False),
        ("2001 gini -0.2004 1,400", 0.002, False),
        ("2001 gini 0.2004 600", 0.002, False),
        ("2002 gini 0.2004 1,400", 0.002, False),
        ("2001 theil 0.2004 1,400", 0.002, False),
        ("2001 gini nan 1,400", 0.002, False),
    ],
)
def test_only_noise_may_change_in_a_tutorial(printed, tolerance, agrees):
    assert (not tutorials.differences("2001 gini 0.2004 1,400", printed, tolerance)) == agrees


def _completed(shorthand):
    """Sentences write `missing=` without a value, and end a call with `...`."""
    return f"{shorthand[1]}=None" if shorthand[1] else ""


@each(PAGES)
def test_every_call_and_config_uses_real_names(page):
    """Also in fragments that are not run, and in the code of sentences and tables."""
    text = page.read_text(encoding="utf-8")
    assert set(re.findall(r"\bsj\.(\w+)", text)) <= set(dir(sj))
    for code in [*blocks(page, "python"), *re.findall(r"`((?:\w+ = )?sj\.\w+\([^`]*\))`", text)]:
        tree = ast.parse(re.sub(r"(\w)=(?=[,)])|, \.\.\.(?=\))", _completed, code))
        for node in ast.walk(tree):
            match node:
                case ast.Call(func=ast.Attribute(value=ast.Name(id="sj"), attr=name)):
                    known = inspect.signature(getattr(sj, name)).parameters
                    assert {word.arg for word in node.keywords} <= {*known, None}, code
    for config in map(tomllib.loads, blocks(page, "toml")):
        if ("job" in config or "steps" in config) and "batch" not in config:
            assert parse_steps(config, page.parent)


@each(PAGES)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_home_page_links_to_every_page():
    linked = re.findall(r"\]\(([^)#]+)", (ROOT / "docs/index.md").read_text("utf-8"))
    pages = {path.relative_to(ROOT / "docs").as_posix() for path in ROOT.glob("docs/*/*.md")}
    assert pages - set(linked) == set()


def test_the_reference_lists_every_exported_name_once():
    listed = re.findall(r"(?m)^   ~?(\w+\.\w+)$", (ROOT / "docs/reference.md").read_text("utf-8"))
    exported = [f"{each.__name__}.{name}" for each in (sj, samplers) for name in each.__all__]
    assert sorted(listed) == sorted(exported)
