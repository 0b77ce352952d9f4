"""What the imputed level rests on: a gap over a slope, or the donor's level."""

import re

import numpy as np
import pytest

import surveyjax as sj
from surveyjax.jobs.imputation import fitting
from tests.studies.imputation import designs


class Accepted(Exception):
    """The data passed every check that comes before the chains."""


@pytest.fixture
def no_chains(monkeypatch):
    def stop(*_):
        raise Accepted

    monkeypatch.setattr(fitting, "sample", stop)


@pytest.fixture
def schooled():
    """Schooling has a partial R² near 0.03, and is 0.4 years lower in the recipient."""
    donor, recipient, model = designs.two_surveys(0, rows=(3000, 3000))
    rng = np.random.default_rng(1)
    for frame, mean in ((donor, 7.0), (recipient, 6.6)):
        frame["school"] = mean + 1.6 * (np.log(frame["ndur"]) - 9) + rng.normal(0, 4, 3000)
    return donor, recipient, model | {"proxies": "school"}


def test_a_characteristic_as_the_proxy_is_doubted_with_the_size_of_the_shift(schooled, no_chains):
    donor, recipient, model = schooled
    with pytest.raises(sj.WeakProxyWarning, match="as a control or covariate"):
        sj.impute(donor, recipient, **model)
    with pytest.warns(sj.WeakProxyWarning, match="division by a small slope") as caught:
        fit = sj.two_sample(donor, recipient, **model)
    assert fit.first_stage["f"] > 50
    said = float(re.search(r"by about (\S+)", str(caught[0].message))[1])
    missed = np.mean(fit.imputed) - np.log(recipient["ndur"]).mean()
    assert said < -0.1
    assert said == pytest.approx(missed, abs=0.03)


@pytest.mark.parametrize("options", [{"survey_gap": "proxy"}, {"proxies": "log(food)"}])
def test_a_level_that_needs_no_such_division_is_not(schooled, no_chains, options):
    donor, recipient, model = schooled
    with pytest.raises(Accepted):
        sj.impute(donor, recipient, **model | options)


@pytest.mark.parametrize(("ratio", "outcome"), [(1.0, Accepted), (1.3, sj.DataError)])
def test_the_donors_level_is_refused_only_if_the_measure_conflicts(
    surveys, no_chains, ratio, outcome
):
    """Only the better off are measured, which the regressor explains."""
    donor, recipient, model = surveys
    recipient["own"] = ratio * recipient["ndur"].where(recipient["income"] > 1)
    with pytest.raises(outcome):
        sj.impute(donor, recipient, **model, survey_gap="proxy", recipient_outcome="log(own)")


def test_a_large_demand_slope_with_a_large_error_is_called_imprecise(surveys):
    donor, recipient, model = surveys
    donor.iloc[6:12] = donor.iloc[:6].to_numpy()  # twins, whose errors below cancel
    donor["rare"], recipient["rare"] = donor.index < 12, recipient.index < 50
    donor.loc[:11, "food"] *= np.exp(np.repeat([1.0, -1.0], 6))
    with pytest.warns(sj.WeakProxyWarning, match="slope is imprecise for 50 of"):
        sj.two_sample(
            donor, recipient, **model | {"controls": "rare"}, method="bpp", slopes_by="rare"
        )
