"""Words for the columns of a design that add nothing to those before them."""

from collections.abc import Sequence

from estimators.basis import Basis
from surveyjax.errors import listing


def explain(basis: Basis, column: int, names: Sequence[str]) -> str:
    """Why a column is redundant, as in "b is a linear combination of a"."""
    parts = [names[other] for other in basis.ingredients(column) if names[other] != "Intercept"]
    cause = f"a linear combination of {listing(parts)}" if parts else "constant"
    return f"{names[column]} is {cause}"


def redundancies(basis: Basis, names: Sequence[str], first: int = 0) -> list[str]:
    """The same for each redundant column, from the `first` on."""
    return [explain(basis, column, names) for column in basis.redundant if column >= first]
