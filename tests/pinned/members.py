"""What each saved file's members give. `python -m tests.pinned.members` records new files."""

import dataclasses
import inspect
import warnings
from numbers import Real

import pandas as pd

import surveyjax as sj
from tests.pinned import records

REFUSED = "refused"
# A call of each method that gives numbers. It is made on every result that has the method.
CALLS = {
    "table": lambda fit: fit.table(),
    "conf_int": lambda fit: fit.conf_int(0.1),
    "cov_params": lambda fit: fit.cov_params(),
    "draws": lambda fit: fit.draws(3),
    "regress": lambda fit: fit.regress(_formula(fit)).table(),
    "inequality": lambda fit: (
        fit.inequality("wage") if hasattr(fit, "datasets") else fit.inequality(line=3000, draws=20)
    ),
    "check_proxies": lambda fit: fit.check_proxies(40),
    "sensitivity": lambda fit: fit.sensitivity(direct=0.01),
    "fieller": lambda fit: fit.fieller(),
    "intervals": lambda fit: fit.intervals("subsistence"),
    "general_scale": lambda fit: fit.general_scale([500, 900]),
    "compare_scales": lambda fit: fit.compare_scales(adults="adults", children="children"),
    "equivalised_income": lambda fit: fit.equivalised_income(),
    "predict": lambda fit: fit.predict(),
    "marginal_effects": lambda fit: fit.marginal_effects().table(),
    "simulate": lambda fit: fit.simulate(households=20, years=3),
    "long": lambda fit: fit.long(),
    "analyse": lambda fit: fit.analyse(lambda table: (table["educ"].mean(), 0.1)).table(),
    "variance_table": lambda fit: fit.variance_table(),
    "wald_test": lambda fit: fit.wald_test(),
    "moments": lambda fit: fit.moments(),
}


def _formula(fit):
    return "wage ~ educ" if hasattr(fit, "datasets") else "log(income) + size"


def give(result, name):
    """The member's value, or `REFUSED` where this result cannot give it."""
    try:
        member = getattr(result, name)
        return CALLS[name](result) if inspect.ismethod(member) else member
    except sj.DataError:
        return REFUSED


def record(result):
    if isinstance(result, sj.InequalityTable):
        return {name: records.sample(result[name]) for name in result} | {"notes": result.notes}
    fields = [field.name for field in dataclasses.fields(result)]
    found = {}
    for name in sorted({*dir(type(result)), *fields}):
        is_method = inspect.isfunction(getattr(type(result), name, None))
        if name.startswith("_") or (is_method and name not in CALLS):
            continue
        value = give(result, name)
        if isinstance(value, pd.DataFrame | pd.Series | Real):
            found[name] = records.sample(value)
        elif isinstance(value, str | tuple) and not any(isinstance(x, sj.Result) for x in value):
            found[name] = value
    return found


def main():
    warnings.simplefilter("ignore", sj.SurveyWarning)
    recorded = {key.partition(".")[0] for key in records.read("members")}
    for path in sorted(records.SAVED.glob("*.nc")):
        if path.stem not in recorded:
            found = record(sj.load(path))
            records.add("members", {f"{path.stem}.{name}": found[name] for name in found})
            print(path.name, *found, flush=True)


if __name__ == "__main__":
    main()
