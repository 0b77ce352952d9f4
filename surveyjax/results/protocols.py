"""What shared code may ask of a job's result, beyond what every `Result` has."""

from collections.abc import Sequence
from typing import Literal, NamedTuple, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from surveyjax.data.survey import KeptSurvey
from surveyjax.io.codes import Codes

ImputationLayout = Literal["flong", "mlong", "wide", "mice"]


@runtime_checkable
class HasExports(Protocol):
    """A result, or simulated data, with tables for the command to write."""

    def _exports(self) -> dict[str, pd.DataFrame]:
        """The tables, by file name."""


@runtime_checkable
class HasDiagnostics(Protocol):
    """A result of Markov chains."""

    @property
    def diagnostics(self) -> pd.DataFrame:
        """The chains' convergence statistics."""


@runtime_checkable
class HasPosterior(Protocol):
    """A Bayesian fit, whose standard errors are posterior SDs."""

    @property
    def _draws(self) -> np.ndarray: ...


@runtime_checkable
class HasImputations(Protocol):
    """A result whose imputed values can be written beside the table that they complete."""

    @property
    def converged(self) -> bool: ...

    def _source_table(self) -> tuple[pd.DataFrame, dict[str, Codes]]:
        """The user's table with all its rows, and its declared missing codes by column."""


@runtime_checkable
class HasSampledTable(Protocol):
    """Imputations whose table has a design, which the code that imports them declares."""

    @property
    def _sampled(self) -> KeptSurvey: ...


@runtime_checkable
class ImputesOutcome(HasImputations, Protocol):
    """An imputation of one variable that the table lacks."""

    @property
    def outcome(self) -> str: ...

    def draws(self, m: int) -> pd.DataFrame:
        """A column for each of `m` draws, and a row for each of the table's."""


@runtime_checkable
class ImputesOutcomes(Protocol):
    """An imputation that may be of several variables, whose draws lie side by side in turn."""

    @property
    def _outcomes(self) -> list[str]: ...

    def _means(self, alpha: float) -> pd.DataFrame:
        """Each one's mean, as an `estimate` with its `se`."""


@runtime_checkable
class ImputesImplicates(Protocol):
    """The imputations of one variable in each of a survey's implicates."""

    def _imputations(self) -> tuple[Sequence[ImputesOutcome], np.ndarray | None]:
        """Each one's fit, and by (implicate, row) where the first one's rows are, if known."""


class ImputedColumn(NamedTuple):
    """The positions of a column's missing cells, and the whole column in each imputation."""

    missing: np.ndarray
    completed: list[pd.Series]


@runtime_checkable
class ImputesCells(HasImputations, Protocol):
    """`m` imputations of the missing cells in the table's own columns."""

    @property
    def m(self) -> int: ...

    def _imputed_columns(self, m: int) -> dict[str, ImputedColumn]:
        """The first `m` imputations of each column that had missing cells."""
