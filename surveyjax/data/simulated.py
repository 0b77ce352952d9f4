"""Two simulated surveys, with the truth that the recipient lacks."""

from dataclasses import dataclass

import pandas as pd

# With the intercept, the paper's 24 columns.
CONTROLS = (
    "age + I(age**2) + size + white + C(kids) + C(educ) + C(region) + C(cohort)"
    " + log(pfood) + log(palc) + log(pfuel) + log(ptrans)"
)


@dataclass(frozen=True, eq=False)
class SimulatedSurveys:
    """`truth` is the recipient's hidden `log(ndur)`; `controls` is the formula that fits."""

    donor: pd.DataFrame
    recipient: pd.DataFrame
    truth: pd.Series
    controls: str = CONTROLS

    def _exports(self) -> dict[str, pd.DataFrame]:
        return {"donor": self.donor, "recipient": self.recipient, "truth": self.truth.to_frame()}
