"""A demand function by its name, which a fit can save though it saves no code."""

from dataclasses import dataclass

from jaxmodels.imputation.demand import DemandFunction, quadratic
from surveyjax.errors import DataError

BUILT_IN: dict[str, DemandFunction] = {"quadratic": quadratic}


@dataclass
class Demand:
    """A built-in demand function, or a user's, which is kept outside the fields that are saved."""

    name: str
    built_in: bool

    @classmethod
    def of(cls, given: str | DemandFunction) -> "Demand":
        if isinstance(given, str) and given in BUILT_IN:
            return cls(given, True)
        if not callable(given):
            raise DataError(
                'demand must be "quadratic" or a function of (parameters, outcome, controls), not '
                f"{given!r}."
            )
        demand = cls(getattr(given, "__name__", "a function"), False)
        vars(demand)["_function"] = given
        return demand

    @property
    def function(self) -> DemandFunction:
        if self.built_in:
            return BUILT_IN[self.name]
        if "_function" not in vars(self):
            raise DataError(
                f"This needs the demand function {self.name}, and a saved fit holds no code. Run "
                "impute again with it."
            )
        return vars(self)["_function"]


def function_of(demand: Demand | None) -> DemandFunction | None:
    return demand.function if demand else None
