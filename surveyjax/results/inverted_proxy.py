"""What `insurance` asks of the fit that imputed its consumption."""

from typing import Protocol, runtime_checkable

import numpy as np

from surveyjax.data.survey import KeptSurvey
from surveyjax.log import Report
from surveyjax.results.footers import Footer


@runtime_checkable
class HasInvertedProxy(Protocol):
    """A fit whose proxies can be turned into a measure of the outcome with classical error."""

    @property
    def outcome(self) -> str: ...

    @property
    def _recipient(self) -> KeptSurvey: ...

    @property
    def _report(self) -> Report: ...

    @property
    def _donor_df(self) -> float | None:
        """The degrees of freedom of the donor's design, unless it is plain."""

    def _footer(self) -> Footer: ...

    def _inverted_proxy(self) -> tuple[np.ndarray, np.ndarray]:
        """The series by recipient row, and independent one-SE changes to it by (row, shift)."""

    def _describe_inverted_proxy(self) -> tuple[str, list[str]]:
        """The series in words, and those of the fit's warnings that bear on it."""
