"""The verdicts that the jobs on two surveys share: on the strength of proxies, and on exclusion."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from estimators.first_stage import NO_INFORMATION
from estimators.sandwich import Contrast, Wald, wald
from surveyjax.data.two_surveys import TwoSurveys
from surveyjax.errors import WeakProxyWarning
from surveyjax.log import WEAK_F, Log


def require_information(
    surveys: TwoSurveys, r_squared: float, among: str = "", alternative: str = ""
) -> None:
    """Refuse proxies whose partial R² is zero. `among` names the group, if there is one."""
    if r_squared < NO_INFORMATION:
        raise surveys.donor.survey.error(
            f"{among}given the controls, {' + '.join(surveys.donor.proxies.names)} says nothing "
            f"about {surveys.outcome_name} (partial R² = 0). Choose a proxy that moves with the "
            f"outcome{alternative}."
        )


def warn_if_weak(f: float, log: Log, where: str = "", alternative: str = "") -> None:
    if f < WEAK_F:
        log.warn(
            WeakProxyWarning,
            f"The first-stage F is {f:.1f}{where}, below {WEAK_F}: the proxies say little about "
            f"the outcome, and the intervals cannot be relied on. Add or change proxies"
            f"{alternative}.",
        )


@dataclass
class ExclusionTests:
    """Chi-squared tests of overidentifying restrictions, by name.

    Their p-values allow for any `design_df`.
    """

    design_df: float | None = None
    figures: dict[str, dict[str, float]] = field(default_factory=dict)

    def add(self, name: str, test: Wald) -> float:
        """Record a test, and return its p-value."""
        self.figures[name] = test.figures(self.design_df)
        return self.figures[name]["p"]

    def add_contrast(self, name: str, contrast: Contrast, log: Log) -> float:
        """The same for the test that a contrast is zero; 1 if a singular covariance allows none."""
        errors = np.sqrt(np.diag(contrast.covariance)).clip(1e-300)
        correlation = contrast.covariance / errors / errors[:, None]
        if np.linalg.eigvalsh(correlation)[0] < 1e-10:
            log.note(f"There are too few rows or clusters for the test {name!r}.")
            return 1.0
        return self.add(name, wald(contrast.values / errors, correlation))

    def table(self) -> pd.DataFrame:
        return pd.DataFrame(list(self.figures.values()), list(self.figures), ["chi2", "df", "p"])

    def describe(self) -> str:
        adjusted = "" if self.design_df is None else "adjusted "
        return "; ".join(
            f"{name}: χ²({test['df']}) = {test['chi2']:.2f}, {adjusted}p = {test['p']:.3f}"
            for name, test in self.figures.items()
        )
