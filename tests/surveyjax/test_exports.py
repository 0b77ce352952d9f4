"""What `import surveyjax` gives to programs, editors and `help`."""

import ast
import inspect
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import statsmodels.formula.api as smf

import surveyjax as sj
from tests import public_members
from tests.pinned import records, signatures


def test_type_checkers_see_each_name_where_it_is():
    tree = ast.parse(Path(sj.__file__).read_text(encoding="utf-8"))
    (block,) = (node for node in tree.body if isinstance(node, ast.If))
    seen = {name.asname: line.module for line in block.body for name in line.names}
    assert seen == {name: f"surveyjax.{module}" for name, module in sj._EXPORTS.items()}


def test_importing_the_package_imports_no_job_and_no_library():
    code = "import sys, surveyjax; print(*sys.modules)"
    found = subprocess.check_output([sys.executable, "-c", code], cwd=Path(sj.__file__).parents[1])
    heavy = ("surveyjax.", "samplers", "jax", "numpy", "pandas")
    assert [name for name in found.decode().split() if name.startswith(heavy)] == []


def test_every_class_that_a_user_receives_is_exported():
    ours = [kind for kind in signatures.classes() if kind.__module__.startswith("surveyjax.")]
    hidden = {kind.__name__ for kind in ours if getattr(sj, kind.__name__, None) is not kind}
    assert hidden == {"Summary", "Writable"}


@pytest.mark.parametrize("name", ["Result", "Comparison", "Batch", "Table"])
def test_help_describes_every_member(name):
    kind = getattr(sj, name)
    for member, value in public_members.members(kind).items():
        assert f"{member}: " in kind.__doc__ if value is None else inspect.getdoc(value), member


def test_pvalues_are_those_of_statsmodels():
    fit = smf.ols("wage ~ educ + kids", sj.simulate_workers(rows=40)).fit()
    pooled = sj.pool([fit, fit], df=np.inf)  # alike, so only the fit's own variance is left
    normal = fit.model.fit(use_t=False).pvalues
    np.testing.assert_allclose(pooled.pvalues, normal[pooled.pvalues.index], rtol=1e-6)


@pytest.mark.parametrize("kind", ["probit", "scales", "income-posterior"])
def test_a_fit_that_makes_no_test_has_no_pvalues(kind):
    with pytest.raises(sj.DataError, match="has no pvalues"):
        _ = sj.load(records.SAVED / f"{kind}-format-1.nc").pvalues
