"""The modelling options of `impute`, checked before any data are read."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

from jaxmodels.priors import InverseGamma
from surveyjax.errors import DataError, listing, suggest
from surveyjax.jobs.imputation.assumptions import Assumption, Assumptions
from surveyjax.validate import require_choice, require_number

PRIORS: dict[str, dict[str, Any]] = {
    "default": {"coefficient_sd": 10.0},
    "smith-tonetti": {
        "coefficient_sd": 1.0,
        "proxy_error": (11.0, 3.0),
        "recipient_mean_ratio": 1.08,
        "recipient_variance_ratio": 1.25,
    },
}
PAPER_OUTCOME_ERROR = (6.0, 0.5)
ESTIMATE = "estimate"
GROUPINGS = ("reporting_error_by", "noise_by", "spread_by")
KEEPS = {
    "slopes_by": Assumptions(common_slope=False),
    "noise_by": Assumptions(equal_noise=False),
    "outcome_instruments": Assumptions(one_measure=False, proxies_alone=False),
    "recipient_outcome": Assumptions(proxies_alone=False, testable_in_donor=False),
    "id": Assumptions(testable_in_donor=False),
    "top_coded": Assumptions(uncensored=False),
    "bottom_coded": Assumptions(uncensored=False),
    "proxy_errors": Assumptions(gaussian=False),
    "proxy_correlation": Assumptions(correlated_noise=False),
    "demand": Assumptions(gaussian=False, common_slope=False, invertible=False),
}
NAMING_COLUMNS = (
    *("slopes_by", *GROUPINGS, "outcome_instruments"),
    *("recipient_outcome", "id", "time", "top_coded", "bottom_coded"),
)


@dataclass(frozen=True, kw_only=True)
class Variables:
    """Which terms and columns play which part. The names are those of `impute`."""

    outcome: Any
    proxies: Any
    controls: Any
    regressors: Any
    donor_weights: str | None
    recipient_weights: str | None
    donor_cluster: str | None
    recipient_cluster: str | None
    missing: Any
    nonpositive: str

    @property
    def measures(self) -> list[str]:
        """The donor's measures of the outcome."""
        listed = list(self.outcome) if isinstance(self.outcome, list | tuple) else [self.outcome]
        if not listed or len(set(map(str, listed))) < len(listed):
            raise DataError("outcome must be one term, or a list of different measures of it.")
        return listed


@dataclass(frozen=True, kw_only=True)
class Extensions:
    """The options that go beyond the baseline model, each off by default."""

    slopes_by: Any = None
    reporting_error_by: str | None = None
    noise_by: str | None = None
    spread_by: str | None = None
    outcome_instruments: Any = None
    recipient_outcome: str | None = None
    recipient_outcome_error: Any = None
    id: str | None = None
    time: str | None = None
    dynamics: str | None = None
    top_coded: Any = None
    bottom_coded: Any = None
    proxy_errors: str = "normal"
    proxy_correlation: bool = True
    demand: Any = None
    demand_start: Any = None

    @property
    def chosen(self) -> list[str]:
        return [
            field.name
            for field in fields(self)
            if getattr(self, field.name) not in (field.default, "", [], (), {})
        ]


@dataclass(frozen=True, kw_only=True)
class Specification:
    """An `outcome_error` of None is settled by the data: estimated if they identify it, else 0."""

    variables: Variables
    extensions: Extensions
    model: str
    survey_gap: str
    proxy_noise_ratio: Any
    outcome_error: Any
    priors: Any

    @property
    def is_paper(self) -> bool:
        return self.model == "smith-tonetti"

    @property
    def assumptions(self) -> Assumptions:
        """Those that every extension in use keeps."""
        return Assumptions(*map(all, zip(Assumptions(), *self._keeps().values(), strict=True)))

    def breaking(self, assumption: Assumption) -> list[str]:
        """The options in use that give up an assumption."""
        return [name for name, keeps in self._keeps().items() if not getattr(keeps, assumption)]

    def _keeps(self) -> dict[str, Assumptions]:
        keeps = {name: KEEPS[name] for name in self.extensions.chosen if name in KEEPS}
        if len(self.variables.measures) > 1:
            keeps["several outcomes"] = Assumptions(one_measure=False)
        return keeps

    def arguments(self) -> dict[str, Any]:
        """The same model as arguments of `impute`."""
        own = dict(vars(self))
        return vars(own.pop("variables")) | vars(own.pop("extensions")) | own


def specify(arguments: Mapping[str, Any]) -> Specification:
    def picked(kind: Any) -> dict[str, Any]:
        return {field.name: arguments[field.name] for field in fields(kind)}

    variables, extensions = Variables(**picked(Variables)), Extensions(**picked(Extensions))
    model, gap, error = arguments["model"], arguments["survey_gap"], arguments["outcome_error"]
    require_choice("model", model, PRIORS)
    require_choice("survey_gap", gap, ("outcome", "proxy"))
    ratio = _number_or_estimate("proxy_noise_ratio", arguments["proxy_noise_ratio"])
    if error is None and model == "smith-tonetti":
        error = PAPER_OUTCOME_ERROR
    if isinstance(error, list | tuple):
        error = _inverse_gamma("outcome_error", error)
    elif error is not None and error != 0:
        error = _number_or_estimate("outcome_error", error)
    if model == "smith-tonetti":
        others = {
            "regressors": bool(variables.regressors),
            "survey_gap": gap != "outcome",
            "several outcomes": len(variables.measures) > 1,
            "several donors": isinstance(arguments["donor"], list | tuple | Mapping),
            '"estimate"': ESTIMATE in (ratio, error),
        }
        if refused := [name for name, used in others.items() if used] + extensions.chosen:
            raise DataError(
                'model="smith-tonetti" is the baseline with one fixed prior for every household, '
                f"so it cannot use {listing(refused)}. Leave that out, or use the default model."
            )
    extensions = _checked(extensions)
    if extensions.id is not None and variables.recipient_cluster is None:
        variables = replace(variables, recipient_cluster=extensions.id)
    return Specification(
        variables=variables,
        extensions=extensions,
        model=model,
        survey_gap=gap,
        proxy_noise_ratio=ratio,
        outcome_error=error,
        priors=_priors(model, arguments["priors"]),
    )


def _checked(options: Extensions) -> Extensions:
    require_choice("proxy_errors", options.proxy_errors, ("normal", "student"))
    require_choice("proxy_correlation", options.proxy_correlation, (True, False))
    for option in (*GROUPINGS, "id", "time"):
        if not isinstance(name := getattr(options, option), str | None):
            raise DataError(f"{option} takes one column's name, not {name!r}. Combine them first.")
    needs = {
        "id": "time",
        "time": "id",
        "dynamics": "id",
        "recipient_outcome_error": "recipient_outcome",
        "demand_start": "demand",
    }
    for option, needed in needs.items():
        if getattr(options, option) is not None and getattr(options, needed) is None:
            hint = " To cluster the errors only, use recipient_cluster." * (option == "id")
            raise DataError(f"{option} needs {needed}= as well.{hint}")
    if options.recipient_outcome_error not in (None, 0):
        _number_or_estimate("recipient_outcome_error", options.recipient_outcome_error)
    if options.id is None:
        return options
    dynamics = "random-walk" if options.dynamics is None else options.dynamics
    require_choice("dynamics", dynamics, ("random-walk", "ar1"))
    return replace(options, dynamics=dynamics)


def _priors(model: str, priors: Any) -> dict[str, Any]:
    if not isinstance(priors, Mapping | None):
        raise DataError('priors must be a mapping, such as {"coefficient_sd": 5}.')
    chosen = PRIORS[model] | dict(priors or {})
    for name, value in chosen.items():
        if name not in PRIORS[model]:
            raise DataError(
                f"The {model} model has no prior {name!r}. {suggest(name, PRIORS[model])}"
            )
        is_pair = name == "proxy_error"
        chosen[name] = _inverse_gamma(name, value) if is_pair else require_number(name, value, 0)
    return chosen


def _number_or_estimate(option: str, value: Any) -> float | str:
    if isinstance(value, str) and value != ESTIMATE:
        raise DataError(f'{option} must be a number or "estimate", not {value!r}.')
    return value if isinstance(value, str) else require_number(option, value, 0)


def _inverse_gamma(option: str, pair: Any) -> InverseGamma:
    if not isinstance(pair, list | tuple) or len(pair) != 2:
        raise DataError(f"{option} must be an inverse gamma's (shape, scale), not {pair!r}.")
    return InverseGamma(*(require_number(option, number, 0) for number in pair))
