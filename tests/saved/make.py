"""Saves a small result of each kind that has no file yet: `python -m tests.saved.make`.

A released file is never made again. Beside each is what the result gave before it was saved.
"""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import surveyjax as sj
from surveyjax.io.saved.netcdf import FORMAT_VERSION
from tests.studies.imputation import richer_designs

FOLDER = Path(__file__).parent
BRIEF = {"chains": 2, "warmup": 100, "max_draws": 50}
MODEL = {"outcome": "log(ndur)", "proxies": "log(food)", "regressors": "log(income)"}
PANEL = {"income": "log(income)", "id": "id", "time": "year", "persistent": "random-walk"}


def workers(holes=False):
    return sj.simulate_workers(rows=120, holes=holes)


def surveys():
    made = sj.simulate_surveys(donor_rows=200, recipient_rows=150)
    return made.donor[["ndur", "food", "size"]], made.recipient[["food", "income", "size"]]


def two_sample(method="rrp"):
    return sj.two_sample(*surveys(), **MODEL, controls="size", method=method)


def imputation(*features):
    return sj.impute(**richer_designs.simulate(0, *features, rows=(150, 250)).arguments, **BRIEF)


def uses_of_imputation(fit):
    slopes = fit.regress("log(income) + size").table()
    return pd.concat([slopes, fit.draws(2).head(3), fit.sensitivity(direct=0.01)]).fillna(0)


def scales(**options):
    survey = sj.simulate_budget_survey(households=1200)
    data = survey.data[survey.data["type"].isin(["couple", "single"])].head(300)
    roles = {"income": "income", "household_type": "type", "reference": "couple"}
    return sj.equivalence_scales(data, goods=survey.goods, **roles, **options)


def income(**options):
    return sj.income_process(sj.simulate_panel(households=200, years=5, rho=1), **PANEL, **options)


def probit():
    return sj.probit("union ~ educ + region", workers(), **BRIEF)


def multinomial():
    costs = {mode: f"{mode}_cost" for mode in ("bus", "car", "train")}
    return sj.multinomial_probit(workers(), choice="mode", attributes={"cost": costs}, **BRIEF)


def designed(*features, **options):
    """A small imputation from surveys with weights and clusters."""
    arguments = richer_designs.simulate(0, *features, rows=(100, 120)).arguments
    for name in ("donor", "recipient"):
        used = arguments[name].filter(["size", "food", "fuel", "ndur", "diary", "income"])
        arguments |= {name: with_design(used), f"{name}_weights": "w", f"{name}_cluster": "psu"}
    return sj.impute(**arguments | options, **BRIEF)


def by_group():
    arguments = richer_designs.simulate(0, rows=(150, 250)).arguments
    for side in ("donor", "recipient"):
        arguments[side] = arguments[side].assign(half=np.arange(len(arguments[side])) % 2)
    return sj.impute(**arguments, by="half", **BRIEF)


def with_design(table, unit=None):
    number = np.arange(len(table)) if unit is None else pd.factorize(table[unit])[0]
    return table.assign(w=1 + number % 4 / 2, psu=number % 50)


def engel_curve(parameters, outcome, controls):
    return parameters["slope"] * outcome + parameters["size"] * outcome * controls["size"]


def two_sample_panel(panel, **options):
    made = sj.simulate_panel_surveys(donor_rows=150, households=60, years=4)
    roles = {"id": "id", "time": "year", "recipient_weights": "w"}
    recipient = with_design(made.recipient, "id")
    return sj.two_sample(made.donor, recipient, **MODEL, **roles, panel=panel, **options)


def grouped_insurance():
    panel = sj.simulate_panel(households=200, years=5, rho=1)
    panel["half"] = np.where(panel["id"] % 2, "odd", "even")
    return sj.insurance(panel, **PANEL, consumption="log(consumption)", by="half")


def long_multinomial():
    wide = workers().head(80).reset_index(names="person")
    parts = [
        wide.assign(way=mode, cost=wide[f"{mode}_cost"], took=wide["mode"] == mode)
        for mode in ("bus", "car", "train")
    ]
    roles = {"choice": "took", "id": "person", "alternative": "way"}
    terms = {"attributes": "cost", "characteristics": "educ"}
    return sj.multinomial_probit(pd.concat(parts, ignore_index=True), **roles, **terms, **BRIEF)


def transformed_imputation():
    data = with_design(workers(holes=True)[["wage", "educ", "union", "health", "kids"]])
    options = {"transforms": {"wage": "log"}, "bounds": {"educ": (0, 20)}}
    return sj.multiple_impute(data, m=3, **options, weights="w", cluster="psu")


def over_implicates(job, **options):
    donor, recipient = surveys()
    rows = recipient.head(60).reset_index(names="household")
    copies = [
        rows.assign(imp=k, income=rows["income"] + 500 * k * (rows.index % 3)) for k in (1, 2)
    ]
    design = sj.Design(id="household", implicate="imp")
    return job(donor, pd.concat(copies), **MODEL, recipient_design=design, **options)


def under_designs():
    """A stratified donor, and a recipient with replicate weights."""
    donor, recipient = (table.assign(psu=np.arange(len(table)) % 12, w=1.0) for table in surveys())
    dropped = {f"r{unit}": (recipient["psu"] != unit) * 12 / 11 for unit in range(12)}
    return sj.two_sample(
        donor.assign(stratum=donor["psu"] % 3),
        recipient.assign(**dropped),
        **MODEL,
        donor_design=sj.Design(strata="stratum", cluster="psu", fpc=0.2),
        recipient_design=sj.Design("w", replicates="r[0-9]*", method="jk1"),
    )


def survey_regression():
    data = with_design(workers())
    return sj.regress("union ~ educ + age + region", data, family="logit", cluster="psu")


def from_covariates():
    made = sj.simulate_census(1500, areas=5, donor_rows=200)
    roles = {"covariates": "age + C(floor)", "area": "district", "donor_cluster": "village"}
    recipient = made.recipient.iloc[::10]
    return sj.impute_from_covariates(made.donor, recipient, outcome="wealth", **roles, **BRIEF)


def of_a_census():
    """The donor is large enough for interactions."""
    made = sj.simulate_census(8000, areas=5, donor_rows=1200)
    roles = {"outcome": "log(spending)", "covariates": "cars + urban", "area": "district"}
    return sj.impute_from_covariates(
        made.donor, made.recipient[::80], **roles, census=True, **BRIEF
    )


def distance():
    moments = {"moments": [1.0, 2.1], "covariance": np.eye(2) / 100}
    return sj.minimum_distance(**moments, model=lambda p: [p["a"], 2 * p["a"]], start={"a": 0.5})


# How each kind is made, and a use of it that needs more than its estimates.
KINDS = {
    "grouped-imputation": (lambda: imputation("slopes", "noise", "donors"), uses_of_imputation),
    "panel-imputation": (lambda: imputation("ar1"), uses_of_imputation),
    "joint-imputation": (lambda: imputation("quadratic"), uses_of_imputation),
    "description": (
        lambda: sj.describe(with_design(workers()), "wage + health", by="region", weights="w"),
        lambda fit: fit.by_group(),
    ),
    "survey-regression": (survey_regression, lambda fit: fit.wald_test("region")),
    "contrast": (lambda: survey_regression().contrast("educ - age"), lambda fit: fit.conf_int()),
    "flexible-imputation": (lambda: imputation("flexible"), lambda fit: fit.draws(2).head(3)),
    "two-sample": (two_sample, lambda fit: fit.moments()),
    "comparison": (lambda: sj.compare([two_sample(), two_sample("bpp")]), lambda fit: fit.bse),
    "scales": (lambda: scales(method="ml"), lambda fit: fit.equivalised_income().head(3)),
    "bayesian-scales": (lambda: scales(**BRIEF), lambda fit: fit.general_scale([500])),
    "income": (income, lambda fit: fit.fitted),
    "income-posterior": (lambda: income(method="bayes", **BRIEF), lambda fit: fit.conf_int()),
    "distance": (distance, lambda fit: fit.overidentification),
    "economy": (lambda: sj.life_cycle_economy(beta=0.96), lambda fit: fit.by_age.head(3)),
    "probit": (probit, lambda fit: fit.predict().head(3)),
    "effects": (lambda: probit().marginal_effects(), lambda fit: fit.conf_int()),
    "multinomial": (multinomial, lambda fit: fit.error_covariance),
    "holes": (lambda: sj.missing_summary(workers(holes=True)), lambda fit: fit.counts),
    "multiple-imputation": (
        lambda: sj.multiple_impute(workers(holes=True)[["wage", "educ", "region"]], m=3),
        lambda fit: fit.regress("wage ~ educ + region").table(),
    ),
    "pooled": (lambda: sj.pool([1, 2, 3], variances=[1, 1, 1]), lambda fit: fit.variance_table()),
    "inequality": (
        lambda: sj.inequality(workers(), "wage", by="union", against=0, relative_line=0.6),
        lambda table: table,
    ),
    "designs": (under_designs, lambda fit: fit.moments()),
    "implicates": (lambda: over_implicates(sj.two_sample), lambda fit: fit.moments()),
    "imputed-implicates": (
        lambda: over_implicates(sj.impute, **BRIEF),
        lambda fit: fit.draws(2).head(3),
    ),
    "paper-imputation": (
        lambda: designed(model="smith-tonetti", regressors=None),
        lambda fit: fit.draws(2).head(3),
    ),
    "imputation-by-group": (by_group, lambda fit: fit.draws(2).head(3)),
    "censored-imputation": (lambda: designed("top-coded"), lambda fit: fit.draws(2).head(3)),
    "demand-imputation": (
        lambda: designed(demand=engel_curve, demand_start={"slope": 1.0, "size": 0.0}),
        lambda fit: fit.draws(2).head(3),
    ),
    "measures-imputation": (lambda: designed("diary"), lambda fit: fit.donor_imputed.head(3)),
    "groups-and-instruments-imputation": (
        lambda: imputation("reporting", "noise", "spread", "instruments", "measured waves"),
        lambda fit: fit.draws(2).head(3),
    ),
    "student-imputation": (
        lambda: designed("student", proxy_correlation=False, proxies="log(food) + log(fuel)"),
        lambda fit: fit.draws(2).head(3),
    ),
    "census-imputation": (of_a_census, lambda fit: fit.areas(line=2500).fillna(0)),
    "covariate-imputation": (from_covariates, lambda fit: fit.areas(line=1000).fillna(0)),
    "fixed-effects": (lambda: two_sample_panel("fixed-effects"), lambda fit: fit.fieller()),
    "first-differences": (
        lambda: two_sample_panel("first-differences", method="bpp"),
        lambda fit: fit.demand,
    ),
    "grouped-insurance": (grouped_insurance, lambda fit: fit.overidentification),
    "long-multinomial": (long_multinomial, lambda fit: fit.error_covariance),
    "read-imputations": (
        lambda: sj.read_imputations(
            [workers().assign(educ=workers().educ.shift(k).bfill()) for k in (1, 2)]
        ),
        lambda fit: fit.describe("educ + region").table(),
    ),
    "tipping-point": (
        lambda: sj.multiple_impute(workers(True)[["wage", "educ"]], m=3).tipping_point(
            "educ", [0, 1], null=13
        ),
        lambda fit: fit.table(),
    ),
    "transformed-imputation": (
        transformed_imputation,
        lambda fit: fit.regress("log(wage) ~ educ").table(),
    ),
}


def figures(kind, result):
    tables = pd.DataFrame(getattr(result, "params", None)), pd.DataFrame(KINDS[kind][1](result))
    return [x for table in tables for x in table.select_dtypes("number").to_numpy(float).flat]


def main():
    warnings.simplefilter("ignore", sj.SurveyWarning)  # the chains are far too short
    for kind, (make, _) in KINDS.items():
        if not any(FOLDER.glob(f"{kind}-format-*.nc")):
            result, path = make(), FOLDER / f"{kind}-format-{FORMAT_VERSION}.nc"
            path.with_suffix(".json").write_text(json.dumps(figures(kind, result)) + "\n")
            result.save(path)
            print(path.name, f"{path.stat().st_size:,} bytes", flush=True)


if __name__ == "__main__":
    main()
