import pytest

import surveyjax as sj
from tests.studies.imputation import designs


@pytest.fixture
def surveys():
    """A donor, a recipient and `impute`'s arguments, in a shape that is compiled once."""
    return designs.two_surveys(0)


@pytest.fixture(scope="session")
def fit():
    donor, recipient, model = designs.two_surveys(0)
    recipient["year"] = 1980 + recipient.index % 3
    return sj.impute(donor, recipient, **model)
