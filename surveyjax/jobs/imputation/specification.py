"""The modelling options of `impute`, checked before any data are read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, get_args

from jaxmodels.priors import InverseGamma
from surveyjax.data.design import Design
from surveyjax.data.formulas import Formulas, Nonpositive
from surveyjax.data.groups import By
from surveyjax.data.missing_codes import Missing
from surveyjax.data.panel_design import by_household
from surveyjax.data.two_surveys import Pair
from surveyjax.errors import DataError, listing, suggest
from surveyjax.jobs.imputation.assumptions import Assumption, Assumptions
from surveyjax.jobs.imputation.extensions.base import (
    ESTIMATE,
    Extension,
    NumberOrEstimate,
    number_or_estimate,
)
from surveyjax.jobs.imputation.stages import SurveyGap
from surveyjax.validate import require_choice, require_number

ModelName = Literal["default", "smith-tonetti"]
PriorSettings = Mapping[str, float | Sequence[float]]
PRIORS: dict[ModelName, PriorSettings] = {
    "default": {"coefficient_sd": 10.0},
    "smith-tonetti": {
        "coefficient_sd": 1.0,
        "proxy_error": (11.0, 3.0),
        "recipient_mean_ratio": 1.08,
        "recipient_variance_ratio": 1.25,
    },
}
PAPER_OUTCOME_ERROR = (6.0, 0.5)


@dataclass(frozen=True, kw_only=True)
class Variables:
    """Which terms and columns play which part. The names are those of `impute`."""

    outcome: str | Sequence[str]
    proxies: Formulas
    controls: Formulas
    regressors: Formulas
    missing: Missing
    nonpositive: Nonpositive
    by: By = None
    donor_design: Design | None = None
    recipient_design: Design | None = None
    # Fits saved by the first release have these in place of the designs.
    donor_weights: str | None = None
    recipient_weights: str | None = None
    donor_cluster: str | None = None
    recipient_cluster: str | None = None

    @property
    def measures(self) -> list[str]:
        """The donor's measures of the outcome."""
        measures: list[Any] = [self.outcome]
        if isinstance(self.outcome, list | tuple):
            measures = list(self.outcome)
        if not measures or len(set(map(str, measures))) < len(measures):
            raise DataError("outcome must be one term, or a list of different measures of it.")
        return measures

    @property
    def designs(self) -> Pair[Design]:
        return Pair(
            self.donor_design or Design(self.donor_weights, cluster=self.donor_cluster),
            self.recipient_design or Design(self.recipient_weights, cluster=self.recipient_cluster),
        )

    def with_designs(self, donor: Design, recipient: Design) -> "Variables":
        return replace(self, donor_design=donor, recipient_design=recipient)


@dataclass(frozen=True, kw_only=True)
class Specification:
    """The baseline model's options, and the extensions that are on.

    An `outcome_error` of None is settled by the data: estimated if they identify it, else 0.
    """

    variables: Variables
    extensions: tuple[Extension, ...]
    model: ModelName
    survey_gap: SurveyGap
    proxy_noise_ratio: NumberOrEstimate
    outcome_error: NumberOrEstimate | InverseGamma | None
    priors: dict[str, Any]  # numbers, and the paper's inverse gamma

    @classmethod
    def checked(
        cls,
        variables: Variables,
        extensions: Sequence[Extension],
        *,
        model: ModelName,
        survey_gap: SurveyGap,
        proxy_noise_ratio: NumberOrEstimate,
        outcome_error: NumberOrEstimate | Sequence[float] | None,
        priors: PriorSettings | None,
    ) -> "Specification":
        """From the arguments of `impute`, with every extension, on or off."""
        require_choice("model", model, get_args(ModelName))
        require_choice("survey_gap", survey_gap, get_args(SurveyGap))
        if outcome_error is None and model == "smith-tonetti":
            outcome_error = PAPER_OUTCOME_ERROR
        spec = cls(
            variables=variables,
            extensions=tuple(extensions),
            model=model,
            survey_gap=survey_gap,
            proxy_noise_ratio=number_or_estimate("proxy_noise_ratio", proxy_noise_ratio),
            outcome_error=_outcome_error(outcome_error),
            priors=_priors(model, priors),
        )
        if spec.is_paper:
            spec._require_baseline()
        checked = [extension.checked() for extension in extensions]
        chosen = tuple(extension for extension in checked if extension.chosen)
        for extension in chosen:
            donor, recipient = variables.designs
            recipient = by_household(recipient, extension.recipient_cluster)
            variables = variables.with_designs(donor, recipient)
        return replace(spec, variables=variables, extensions=chosen)

    @property
    def is_paper(self) -> bool:
        return self.model == "smith-tonetti"

    @property
    def chosen(self) -> list[str]:
        """The options that turn extensions on."""
        return [option for extension in self.extensions for option in extension.chosen]

    @property
    def assumptions(self) -> Assumptions:
        """Those that every extension in use keeps."""
        kept = (extension.keeps for extension in self.extensions)
        return Assumptions(*map(all, zip(Assumptions(), *kept, strict=True)))

    def breaking(self, assumption: Assumption) -> list[str]:
        """The options in use that give up an assumption."""
        extensions = (each for each in self.extensions if not getattr(each.keeps, assumption))
        return [option for extension in extensions for option in extension.chosen]

    def _require_baseline(self) -> None:
        others = {
            "regressors": bool(self.variables.regressors),
            "survey_gap": self.survey_gap != "outcome",
            '"estimate"': ESTIMATE in (self.proxy_noise_ratio, self.outcome_error),
        }
        if refused := [name for name, is_used in others.items() if is_used] + self.chosen:
            raise DataError(
                'model="smith-tonetti" is the baseline with one fixed prior for every household, '
                f"so it cannot use {listing(refused)}. Leave that out, or use the default model."
            )


def _outcome_error(error: object) -> NumberOrEstimate | InverseGamma | None:
    if isinstance(error, list | tuple):
        return _inverse_gamma("outcome_error", error)
    if error is None:
        return None
    return 0 if error == 0 else number_or_estimate("outcome_error", error)


def _priors(model: ModelName, priors: PriorSettings | None) -> dict[str, float | InverseGamma]:
    if not isinstance(priors, Mapping | None):
        raise DataError('priors must be a mapping, such as {"coefficient_sd": 5}.')
    known, chosen = PRIORS[model], dict[str, float | InverseGamma]()
    for name, value in {**known, **(priors or {})}.items():
        if name not in known:
            raise DataError(f"The {model} model has no prior {name!r}. {suggest(name, known)}")
        is_pair = isinstance(known[name], tuple)
        chosen[name] = _inverse_gamma(name, value) if is_pair else require_number(name, value, 0)
    return chosen


def _inverse_gamma(option: str, pair: object) -> InverseGamma:
    if not isinstance(pair, list | tuple) or len(pair) != 2:
        raise DataError(f"{option} must be an inverse gamma's (shape, scale), not {pair!r}.")
    return InverseGamma(*(require_number(option, number, 0) for number in pair))
