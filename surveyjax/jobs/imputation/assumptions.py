"""What the baseline model assumes, and an extension may give up."""

from typing import Literal, NamedTuple

Assumption = Literal[
    "gaussian",
    "common_slope",
    "invertible",
    "uncensored",
    "linear",
    "equal_noise",
    "correlated_noise",
    "one_measure",
    "proxies_alone",
    "testable_in_donor",
]


class Assumptions(NamedTuple):
    """Which of the baseline's assumptions hold. A check or an analysis asks for those it needs."""

    gaussian: bool = True  # given the parameters, an uncensored row is normal
    common_slope: bool = True  # a proxy has one slope on the outcome, in every household
    invertible: bool = True  # in each household, a proxy is a straight line in the outcome
    uncensored: bool = True
    equal_noise: bool = True  # a proxy is as noisy in one household as in another
    correlated_noise: bool = True  # the correlations of the proxies' noise are free
    one_measure: bool = True  # nothing in the donor tells the outcome from the error in it
    proxies_alone: bool = True  # only the proxies tie the outcome to the other variables
    testable_in_donor: bool = True  # a part of the donor can stand in for the recipient

    @property
    def linear(self) -> bool:
        """Whether least squares estimates each proxy's equation."""
        return self.common_slope and self.uncensored
