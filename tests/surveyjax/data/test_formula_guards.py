"""A formula from someone else's config runs none of their code, and cannot exhaust the machine."""

import numpy as np
import pandas as pd
import pytest

import surveyjax as sj
from surveyjax.data.formulas import Terms
from surveyjax.data.survey import Survey
from surveyjax.io import limits
from surveyjax.log import Log

ROWS = np.arange(900)
FRAME = pd.DataFrame({"x": ROWS + 1.0, "a": ROWS % 90, "b": ROWS % 89, "town": "L'Aquila"})
TOUCH = "__import__('pathlib').Path('touched').touch()"
SPELT = "+".join(f"chr({ord(letter)})" for letter in TOUCH)


def encode(formula):
    return Terms(formula, "controls").encode(Survey(FRAME, "data", Log()))


@pytest.mark.parametrize(
    "formula",
    [
        f"I({TOUCH})",
        f"{{{TOUCH}}}",
        f"I(('`', {TOUCH}, '`') == x)",
        f"""bs(x, df=4, extrapolation='"+str(eval({SPELT}))+"')""",
        "I(x.to_csv('touched'))",
        "np.save('touched', x)",
        "I((lambda: x)())",
        "I([y for y in x])",
        "I(x.__class__)",
        "center(x, _state=x)",
        "I(x * 9**9**9)",
        "I(x * (1 << 10000000000))",
        "I(x.isin([0] * 10000000000))",
        "I(x * 9^9^9)",
        "C(x, eval)",
        "C(x, Treatment(-eval))",
        "I(x.astype(exec))",
        "poly(x, 1000000)",
        "bs(x, df=1000 * 1000)",
    ],
    ids=lambda formula: formula[:30],
)
def test_refused_before_anything_is_computed(formula):
    with pytest.raises(sj.DataError, match=r"do not (offer|allow)|a quote|up to 100"):
        Terms(formula, "controls")


@pytest.mark.parametrize(
    "formula",
    [
        "I(x * I(9)**I(9)**I(9)**I(9))",
        "I(x * ((np.pi > 0) + 8) ** ((np.pi > 0) + 10**10))",
        "I(x.isin(I([0]) * 10000000000))",
        "C(where(x > 1, 'a', 'b') * 10000000000)",
        "C(x.astype(str) * 10000000000)",
    ],
)
def test_a_call_does_not_hide_a_huge_power_or_repetition(formula):
    with pytest.raises(sj.DataError, match=r"infinite|text or a list"):
        encode(formula)


def test_ordinary_powers_and_apostrophes_pass():
    design = encode("""I(x / 10**3) + I(x * 2**(1/3)) + I(1.0 * (town == "L'Aquila")) - 1""")
    np.testing.assert_allclose(design.matrix[0], [0.001, 2 ** (1 / 3), 1])


def test_a_wide_design_is_refused_before_it_is_built(monkeypatch):
    with pytest.raises(sj.DataError, match=r"limit is 5,000. The widest term is C\(a\):C\(b\)"):
        encode("x + C(a):C(b)")
    monkeypatch.setattr(limits, "MOST_CELLS", 10_000)
    with pytest.raises(sj.DataError, match=r"900 rows by 91 columns.*inside C\(\)"):
        encode("C(a)")


def test_a_panel_too_large_for_memory_is_refused(monkeypatch):
    monkeypatch.setattr(limits, "MOST_CELLS", 10_000)
    with pytest.raises(sj.DataError, match="Check that 'x' names households"):
        sj.income_process(FRAME, income="b", id="x", time="a")
