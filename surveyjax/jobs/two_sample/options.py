"""The options of `two_sample`, and which of them each method can honour."""

from dataclasses import dataclass
from typing import Literal, get_args

from estimators.two_sample.gmm import GmmUpdate
from estimators.two_sample.methods import METHODS, MethodName, TwoSampleMethod
from estimators.two_sample.nlgmm import GmmForm
from estimators.two_sample.refits import REFITTED
from surveyjax.data.design import Design
from surveyjax.data.formulas import Terms
from surveyjax.data.two_surveys import Pair
from surveyjax.errors import DataError
from surveyjax.options import bootstrap_count
from surveyjax.validate import require_choice

TwoSampleErrors = Literal["sandwich", "robust", "proposition-6", "naive", "bootstrap"]
PanelKind = Literal["fixed-effects", "first-differences", "wave-differences"]
DEFAULT_REPLICATIONS = 999


@dataclass(frozen=True)
class TwoSampleOptions:
    """The arguments as given, with formulas parsed. Making one checks them against each other."""

    method: MethodName
    errors: TwoSampleErrors
    replications: int | None
    gmm: GmmUpdate | None
    gmm_form: GmmForm | None
    proxies: Terms
    regressors: Terms
    slopes_by: Terms
    outcome_instruments: Terms
    regressor_instruments: Terms
    shared_instruments: Terms
    by: list[str]
    panel: PanelKind | None
    id: str | None
    time: str | None

    def __post_init__(self) -> None:
        require_choice("method", self.method, METHODS)
        require_choice("errors", self.errors, get_args(TwoSampleErrors))
        require_choice("gmm", self.gmm, (None, *get_args(GmmUpdate)))
        require_choice("gmm_form", self.gmm_form, (None, *get_args(GmmForm)))
        require_choice("panel", self.panel, (None, *get_args(PanelKind)))
        self._check_method()
        self._check_owners()
        self._check_errors()
        self._check_panel()
        self._check_instruments()

    @property
    def estimator(self) -> TwoSampleMethod:
        errors = "sandwich" if self.errors == "bootstrap" else self.errors
        form = self.gmm_form or ("proxy-by-proxy" if self.by else "joint")
        return TwoSampleMethod(self.method, errors, self.gmm or "two-step", form)

    @property
    def bootstrap_replications(self) -> int:
        return bootstrap_count(self.errors, self.replications, DEFAULT_REPLICATIONS)

    @property
    def refits(self) -> bool:
        """Whether the estimator would be run again on each of a design's replicate weights."""
        return self.errors == "sandwich" and self.method in REFITTED

    def check_designs(self, designs: Pair[Design]) -> None:
        for side, design in designs._asdict().items():
            if self.errors == "bootstrap":
                design.require_units(f"{side}_design")
            if self.errors == "bootstrap" and self.method == "nlgmm" and not design.is_plain:
                raise DataError(
                    f"A bootstrap sample of {side}_design cannot give nlgmm its weighting matrix. "
                    'Use errors="sandwich".'
                )

    def _check_method(self) -> None:
        if self.method == "ts2sls":
            if self.proxies.labels:
                raise DataError(
                    'method="ts2sls" takes shared_instruments, not proxies. An instrument moves '
                    "the outcome only through the regressors, while a proxy moves with the "
                    "outcome itself, so no variable is both: used as an instrument, a proxy "
                    'overstates the slope. For proxies, use method="rrp".'
                )
            if not self.shared_instruments.labels:
                raise DataError(
                    'method="ts2sls" needs shared_instruments: terms in both surveys, such as '
                    '"C(cohort)", that move the outcome only through the regressors. With a '
                    'proxy instead, use method="rrp".'
                )
            for option in ("by", "panel", "regressor_instruments"):
                if self._given(option):
                    raise DataError(
                        f'{option} does not apply to method="ts2sls", whose regression runs in '
                        'the donor. Leave it out, or use proxies with method="rrp".'
                    )
        if self.method in ("ts2sls", "nlgmm") and not self.regressors.labels:
            raise DataError(f'method="{self.method}" needs regressors, such as "log(income)".')
        if self.method == "bpp" and len(self.proxies.labels) > 1:
            raise DataError(
                f'method="bpp" inverts one demand equation, so it takes one proxy, not '
                f'{len(self.proxies.labels)}. For several, use method="rrp" or "nlgmm".'
            )
        if self.by and self.gmm_form == "joint":
            raise DataError(
                "With by, each group has its own demand slopes, so gmm_form must be "
                '"proxy-by-proxy". Leave it out.'
            )

    def _check_owners(self) -> None:
        owners = {
            "slopes_by": "bpp",
            "outcome_instruments": "bpp",
            "shared_instruments": "ts2sls",
            "gmm": "nlgmm",
            "gmm_form": "nlgmm",
        }
        for option, owner in owners.items():
            if self._given(option) and self.method != owner:
                raise DataError(
                    f'{option} belongs to method="{owner}", not "{self.method}". Change the '
                    "method, or leave it out."
                )

    def _check_errors(self) -> None:
        bootstrap_count(self.errors, self.replications, DEFAULT_REPLICATIONS)
        plain = not (self._given("slopes_by") or self._given("outcome_instruments"))
        refusals = {
            "proposition-6": (
                self.method not in ("rrp", "rp", "bpp") or not plain,
                "covers only rrp, rp, and bpp without slopes_by or outcome_instruments",
            ),
            "naive": (
                self.method == "nlgmm",
                "needs a second-stage regression, and nlgmm has none",
            ),
            "bootstrap": (
                self.method == "hotdeck",
                "is not valid for matching (Abadie and Imbens 2008)",
            ),
        }
        refused, reason = refusals.get(self.errors, (False, ""))
        if refused:
            raise DataError(f'errors="{self.errors}" {reason}. Use errors="sandwich".')

    def _check_panel(self) -> None:
        if self.id is None and (self.panel or self.time):
            raise DataError(
                f"{'panel' if self.panel else 'time'} needs id, the recipient's column that "
                "identifies a household."
            )
        if self.panel in ("first-differences", "wave-differences") and self.time is None:
            raise DataError(f'panel="{self.panel}" needs time, such as time="year".')
        if self.panel and not self.regressors.labels:
            raise DataError('panel needs regressors, such as "log(income)".')

    def _check_instruments(self) -> None:
        if self.regressor_instruments.labels and not self.regressors.labels:
            raise DataError("regressor_instruments needs regressors to instrument.")
        for terms in (self.outcome_instruments, self.regressor_instruments, self.slopes_by):
            if both := [label for label in self.proxies.labels if label in terms.factors]:
                raise DataError(
                    f"{both[0]} is in both proxies and {terms.role}. A proxy moves with the "
                    "outcome's error, so it can have no other role."
                )

    def _given(self, option: str) -> bool:
        value = getattr(self, option)
        return bool(value.labels if isinstance(value, Terms) else value)
