"""Other libraries' fits, footers, and groups in columns."""

import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

import surveyjax as sj
from tests.pinned.records import SAVED
from tests.surveyjax.results.test_paper_tables import fit

MODEL = {"outcome": "log(ndur)", "proxies": "log(food)", "regressors": "log(income)"}


def cells(table):
    """Each row's cells by its label. The header is under "", and errors under "x se"."""
    lines = [line for line in table.to_markdown().splitlines() if line.startswith("|")]
    header, _, *rows = (
        [re.sub(r"\\(.)", r"\1", cell.strip()) for cell in line[1:-1].split("|")] for line in lines
    )
    found = {"": header[1:]}
    for label, *values in rows:
        found[label or f"{list(found)[-1]} se"] = values
    return found


def shown(values, digits=4):
    return [f"{value:,.{digits}f}" for value in values]


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(600, 5)), columns=["y", "x", "z", "w", "v"])
    frame["id"], frame["year"] = np.divmod(np.arange(600), 3)
    frame["x"] += 0.3 * frame["z"] + 0.2 * frame["w"]
    frame["y"] += 0.5 * frame["x"] + 0.1 * frame["year"]
    sex = np.where(frame["id"] % 3, "men", "women")
    return frame.assign(v=np.exp(frame["v"]), year=frame["year"] + 2001, sex=sex)


@pytest.fixture(scope="module")
def surveys():
    return sj.simulate_surveys(donor_rows=700, recipient_rows=1100)


def test_statsmodels_shares_our_rows(data):
    import statsmodels.formula.api as smf

    ours = sj.regress("y ~ x + log(v)", data)
    theirs = smf.ols("y ~ x + np.log(v)", data).fit(cov_type="HC1")
    found = cells(sj.table([ours, theirs], digits=4))
    assert found[""][1] == "OLS"
    assert found["log(v)"] == 2 * shown([theirs.params.iloc[2]])
    assert found["x se"][1] == f"({theirs.bse['x']:.4f})"
    assert found["R²"] == 2 * shown([theirs.rsquared], 3)
    compared = sj.compare({"ours": ours, "theirs": theirs}, alpha=0.1)
    ends = compared.table().xs("theirs", level="fit")[["lower", "upper"]]
    np.testing.assert_allclose(ends, theirs.conf_int(0.1))
    assert cells(sj.table(theirs, stars=True))["x"][0].endswith("***")


@pytest.mark.parametrize("errors", ["unadjusted", "robust"])
def test_the_first_stage_of_linearmodels_is_an_f_whatever_its_errors(data, errors):
    import statsmodels.formula.api as smf
    from linearmodels import IV2SLS

    iv = IV2SLS.from_formula("y ~ 1 + v + [x ~ z + w]", data).fit(cov_type=errors)
    first = smf.ols("x ~ v + z + w", data).fit(
        cov_type="HC0" if errors == "robust" else "nonrobust"
    )
    table = sj.table(iv)
    found = cells(table)
    assert float(found["First-stage F"][0]) == pytest.approx(
        first.f_test("z = 0, w = 0").fvalue, rel=0.01
    )
    partial = 1 - first.ssr / smf.ols("x ~ v", data).fit().ssr
    assert found["First-stage partial R²"] == shown([partial], 3)
    test = iv.sargan if errors == "unadjusted" else iv.wooldridge_overid
    assert found["Overidentification p"] == shown([test.pval], 3)
    assert ("Sargan" in str(table)) == (errors == "unadjusted")


def test_clustered_errors_get_a_clustered_test(data):
    from linearmodels import IV2SLS, IVGMM

    formula, errors = "y ~ 1 + [x ~ z + w]", {"cov_type": "clustered", "clusters": data["id"]}
    gmm = IVGMM.from_formula(formula, data, weight_type="clustered", clusters=data["id"])
    fits = [model.fit(**errors) for model in (IV2SLS.from_formula(formula, data), gmm)]
    fits.append(IVGMM.from_formula(formula, data).fit(**errors))
    for clusters in (data["year"], data[["id", "year"]]):  # too few, and of two kinds
        fits.append(IV2SLS.from_formula(formula, data).fit(cov_type="clustered", clusters=clusters))
    fits.append(IVGMM.from_formula(formula, data).fit(iter_limit=1))  # whose J is no χ²
    expected = [*shown([fits[1].j_stat.stat] * 3, 2), "", "", ""]
    assert cells(sj.table(fits))["Overidentification χ²"] == expected


def test_the_j_of_weighted_and_clustered_2sls_is_hansens(data):
    from linearmodels import IV2SLS

    model = IV2SLS.from_formula("y ~ 1 + [x ~ z + w]", data, weights=data["v"])
    fit = model.fit(cov_type="clustered", clusters=data["id"])
    one = data.assign(one=1.0)
    z, x = one[["one", "z", "w"]].mul(data["v"], axis=0), one[["one", "x"]].to_numpy()
    totals = z.mul(fit.resids, axis=0).groupby(data["id"]).sum().to_numpy()
    white = np.linalg.inv(np.linalg.cholesky(totals.T @ totals)) @ z.to_numpy().T
    j = np.linalg.lstsq(white @ x, white @ data["y"].to_numpy(), rcond=None)[1]
    assert cells(sj.table(fit))["Overidentification χ²"] == shown(j, 2)


def test_a_trend_is_not_a_set_of_year_effects(data):
    fits = [sj.regress(f"y ~ x + {years}", data) for years in ("year", "C(year)", "C(year):v")]
    found = cells(sj.table(fits, indicate={"Years": "C(year)", "Slopes": "C(year):v"}))
    assert (found["Years"], found["Slopes"]) == (["no", "yes", "no"], ["no", "no", "yes"])
    assert "year" in found
    assert cells(sj.table(fits, indicate={"Time": "year"}))["Time"] == ["yes", "yes", "no"]


def test_variances_are_not_taken_for_controls(data):
    import statsmodels.formula.api as smf

    counts = smf.negativebinomial("k ~ x", data.assign(k=data["v"].round())).fit(disp=0)
    insurance = sj.load(SAVED / "grouped-insurance-format-1.nc")
    for fits, term in ((counts, "x"), (sj.compare([insurance], across=True), "phi")):
        with pytest.raises(sj.DataError, match="cannot tell controls"):
            sj.table(fits, terms=term, indicate="Controls")


def test_a_row_of_ones_own_follows_the_titles_and_keeps_its_years():
    fits = dict.fromkeys("AB", fit(["a"], [1], [1]))
    found = cells(sj.table(fits, rows={"From": pd.Series({"B": 1990, "A": 1980})}))
    assert found["From"] == ["1980", "1990"]
    with pytest.raises(sj.DataError, match="one value for each"):
        sj.table(fits, rows={"From": pd.Series({"B": 1990, "C": 1980})})


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
@pytest.mark.parametrize("packages", ["booktabs", "booktabs,graphicx"])
def test_a_wide_table_fits_the_line_if_it_can_be_scaled(packages, tmp_path):
    wide = sj.table(12 * [fit(["a"], [1], [1])], caption="Wide").to_latex()
    opening = rf"\documentclass{{article}}\usepackage{{{packages}}}\begin{{document}}"
    (tmp_path / "a.tex").write_text("\n".join([opening, wide, wide, r"\end{document}"]))
    command = ["pdflatex", "-halt-on-error", "-draftmode", "a.tex"]
    log = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    assert ("Overfull" in log) == (packages == "booktabs")


def test_absorbed_effects_count_as_present(data):
    from linearmodels import AbsorbingLS, PanelOLS

    fits = [
        sj.regress("y ~ x + v", data),
        sj.regress("y ~ x + v + w + C(year)", data),
        PanelOLS.from_formula("y ~ x + TimeEffects", data.set_index(["id", "year"])).fit(),
        AbsorbingLS(data["y"], data[["x"]], absorb=data[["year"]].astype("category")).fit(),
    ]
    found = cells(sj.table(fits, indicate={"Years": "C(year)", "Controls": ["v", "w"]}))
    assert found["Years"] == ["no", "yes", "yes", "yes"]
    assert found["Controls"] == ["some", "yes", "no", "no"]
    assert found["Within R²"][2] == found["Within R²"][3] != ""
    assert not any(label in ("v", "w") or "C(year)" in label for label in found)


@pytest.mark.slow
def test_pyfixest(data):
    pf = pytest.importorskip("pyfixest")
    import statsmodels.formula.api as smf

    fits = [pf.feols("y ~ x + np.log(v) | year", data), pf.feols("y ~ 1 | x ~ z + w", data)]
    found = cells(sj.table(fits, digits=4, indicate={"Years": "C(year)"}))
    assert found["x"] == shown([each.coef()["x"] for each in fits])
    assert found["log(v) se"] == [f"({fits[0].se().iloc[1]:.4f})", ""]
    assert found["Years"] == ["yes", "no"]
    assert found["First-stage F"] == ["", *shown([smf.ols("x ~ z + w", data).fit().fvalue], 1)]
    later = sj.table(fits[1].vcov({"CRV1": "id"}))  # which leaves the F of classical errors
    assert "First-stage F" not in cells(later)
    assert "F is left out" in str(later)
    with pytest.raises(sj.DataError, match="fetch_model"):
        sj.table(pf.feols("y + v ~ x", data))


@pytest.mark.slow
@pytest.mark.parametrize("weights", [None, "v"])
def test_the_overidentification_of_pyfixest_is_that_of_linearmodels(data, weights):
    pf = pytest.importorskip("pyfixest")
    from linearmodels import IV2SLS, IVGMM

    data = data.assign(y=data["y"] + 0.2 * data["w"], town=data["id"] // 4)
    clustered = {"weight_type": "clustered", "clusters": data["town"]}

    def ours(effects, vcov, **options):
        fit = pf.feols(f"y ~ v {effects} | x ~ z + w", data, vcov, weights=weights, **options)
        return cells(sj.table(fit)).get("Overidentification χ²")

    def theirs(model, effects, **options):
        formula, own = f"y ~ 1 + v {effects} + [x ~ z + w]", weights and data[weights]
        return model.from_formula(formula, data, weights=own, **options).fit()

    for absorbed, dummies, left in [("", "", 1), ("| id", "+ C(id)", 401 / 600)]:
        assert ours(absorbed, "iid") == shown([left * theirs(IV2SLS, dummies).sargan.stat], 2)
    for absorbed, dummies, left in [("", "", 1), ("| year", "+ C(year)", 598 / 600)]:
        assert ours(absorbed, "hetero") == shown([left * theirs(IVGMM, dummies).j_stat.stat], 2)
        j = theirs(IVGMM, dummies, **clustered).j_stat.stat
        assert ours(absorbed, {"CRV1": "town"}) == shown([left * j], 2)
    assert ours("", {"CRV1": "town + year"}) is ours("", "iid", lean=True) is None


def test_a_two_sample_footer_survives_comparing_and_saving(surveys, tmp_path):
    rng = np.random.default_rng(0)
    donor = surveys.donor.assign(fuel=surveys.donor["ndur"] * rng.lognormal(0, 0.5, 700))
    recipient = surveys.recipient.assign(fuel=rng.lognormal(surveys.truth, 0.5))
    one = sj.two_sample(donor, recipient, **MODEL, controls=surveys.controls)
    both = MODEL | {"proxies": "log(food) + log(fuel)"}
    two = sj.two_sample(donor, recipient, **both, controls=surveys.controls)
    sj.compare([one, two]).save(tmp_path / "a.nc")
    options = {"terms": "log(income)", "indicate": "Controls", "rows": {"Proxies": [1, 2]}}
    found = cells(sj.table([one, two], **options))
    assert found == cells(sj.table(sj.load(tmp_path / "a.nc"), **options))
    assert found["Controls"] == ["yes", "yes"]
    assert found["Proxies"] == ["1", "2"]
    assert (found["Observations"], found["Donor observations"]) == (["1,100"] * 2, ["700"] * 2)
    assert found["First-stage F"] == shown([one.first_stage["f"], two.first_stage["f"]], 1)
    assert found["Overidentification p"] == ["", *shown(two.exclusion["p"], 3)]
    assert list(cells(sj.table(one, footer="Donor observations")))[-1] == "Donor observations"
    assert "Observations" not in str(sj.table(one, footer=False))


def test_a_two_sample_panel_absorbs_its_households(surveys):
    recipient = surveys.recipient.assign(hid=np.arange(1100) // 2)
    options = [{}, {"panel": "fixed-effects", "id": "hid"}]
    model = MODEL | {"controls": surveys.controls}
    fits = [sj.two_sample(surveys.donor, recipient, **model, **own) for own in options]
    assert cells(sj.table(fits, indicate={"Fixed effects": "hid"}))["Fixed effects"] == [
        "no",
        "yes",
    ]


def test_an_imputation_hands_its_first_stage_to_its_regression():
    imputation = sj.load(SAVED / "imputation-format-1.nc")
    found = cells(sj.table(imputation.regress("log(income) + size")))
    assert (found["Observations"], found["Donor observations"]) == (["40"], ["60"])
    assert found["First-stage partial R²"] == shown([imputation.first_stage["r_squared"]], 3)


@pytest.mark.parametrize("name", ["grouped-insurance-format-1", "imputation-by-group-format-2"])
def test_a_saved_fit_by_group_goes_into_columns(name):
    result = sj.load(SAVED / f"{name}.nc")
    found = cells(sj.table(result, across=True, digits=4))
    term = result.params.index[0].partition(":")[2]
    own = [name for name in result.params.index if name.partition(":")[2] == term]
    assert found[term] == shown(result.params[own])
    assert len(own) == 2


def test_implicates_average_their_first_stages():
    result = sj.load(SAVED / "implicates-format-2.nc")
    assert cells(sj.table(result))["First-stage F"] == shown([result.first_stage["f"]], 1)


def test_a_note_says_why_implicates_have_no_test(surveys):
    rng = np.random.default_rng(0)
    donor = surveys.donor.assign(fuel=surveys.donor["ndur"] * rng.lognormal(0, 0.5, 700))
    recipient = surveys.recipient.assign(fuel=rng.lognormal(surveys.truth, 0.5))
    model = MODEL | {"proxies": "log(food) + log(fuel)", "controls": surveys.controls}
    fits = {"A": donor, "B": [donor, donor]}
    table = sj.table({name: sj.two_sample(own, recipient, **model) for name, own in fits.items()})
    assert cells(table)["Overidentification df"] == ["1", ""]
    assert "not pooled over implicates (B)" in " ".join(str(table).split())


def test_means_by_year_beside_the_whole(data):
    means = sj.describe(data, "y + v", by=["sex", "year"])
    found = cells(sj.table(means, across="year", digits=4))
    expected = data.groupby(["sex", "year"])["v"].mean()
    assert found[""] == ["2001", "2002", "2003"]
    assert found["v[women]"] == shown(expected["women"])
    assert "Observations" not in found  # a column's rows are of different samples
    fits = {"All": sj.describe(data, "v"), "By sex": sj.describe(data, "v", by="sex")}
    found = cells(sj.table(fits, across="sex", digits=4))
    assert found[""] == ["All", "men", "women"]
    assert found["v"] == shown([data["v"].mean(), *data.groupby("sex")["v"].mean()])
    assert found["Observations"] == ["600", "399", "201"]
    assert sj.compare(fits, across=True).nobs.tolist() == [600, 399, 201]


def test_inequality_by_year_goes_either_way(data):
    series = sj.inequality(data, "v", by="year", statistics=["gini", "mean"])
    gini = series["estimate"].xs("gini", level="statistic")
    assert cells(sj.table(series, across="year", digits=4))["gini"] == shown(gini)
    tall = cells(sj.table(series, across="statistic", digits=4))
    assert (tall[""], tall["2002"][0]) == (["gini", "mean"], f"{gini[2002]:.4f}")
    imputed = sj.InequalityTable(series.assign(point=0.0, scale="levels"))
    table = sj.table({"Seen": series, "Imputed": imputed}, across="year", digits=4)
    assert cells(table)["gini"] == 2 * shown(gini)
    assert cells(table)[""][2:4] == ["Seen 2003", "Imputed 2001"]
    assert "Imputed: In levels: gini, mean." in str(table)
    assert (
        r"\multicolumn{3}{c}{Imputed} \\ \cmidrule(lr){2-4}\cmidrule(lr){5-7}" in table.to_latex()
    )
    assert '<th colspan="3">Seen</th>' in table.to_html()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"across": True}, "no result here was made with by"),
        ({"across": 3}, "across must be"),
        ({"below": False}, "below must be"),
        ({"indicate": "Controls"}, "Give terms"),
        ({"indicate": {"Age": "aa"}}, "Did you mean 'a'"),
        ({"indicate": {"Age": "a"}, "terms": "a"}, "would hide"),
        ({"indicate": {"Year": "C(t)[T.2]"}}, "whole terms"),
        ({"rows": {"Sample": ["All", "Men"]}}, "2 values, for 1 columns"),
        ({"footer": "Observation"}, "Did you mean 'Observations'"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(sj.DataError, match=message):
        sj.table(fit(["a", "C(t)[T.2]"], [1, 1], [1, 1]), **options)


def test_no_fit_is_lost_to_a_label_that_is_written_alike():
    with pytest.raises(sj.DataError, match="written alike"):
        sj.table(dict.fromkeys([1, "1"], fit(["a"], [1], [1])))


def test_a_group_that_was_not_used_is_refused(data):
    with pytest.raises(sj.DataError, match="across names"):
        sj.table(sj.describe(data, "v", by="sex"), across="year")
