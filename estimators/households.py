"""Whether a design samples whole households, whose waves a panel's estimators tie together."""

import numpy as np

from estimators.design import SurveyDesign
from estimators.replicates import PROBE_ROWS

# One less the correlation of a household's replicate factors. Calibrating each wave costs a little.
MOST_DISCORD = 0.1


def samples_whole_households(design: SurveyDesign, first: np.ndarray) -> bool:
    """Whether each row is drawn or left out together with the row `first` of its household."""
    if (replicates := design.replicates) is None:
        return bool((design.unit_codes == design.unit_codes[first]).all())
    later = np.flatnonzero(first != np.arange(len(first)))
    later = later[:: max(len(later) // PROBE_ROWS, 1)]
    own, leading = (replicates.take(rows).factors() - 1 for rows in (later, first[later]))
    gaps, spread = (own - leading) ** 2, own**2 + leading**2
    return bool(
        (replicates.scales @ gaps).sum() <= MOST_DISCORD * (replicates.scales @ spread).sum()
    )


def first_rows(household: np.ndarray, wave: np.ndarray, count: int) -> np.ndarray:
    """The earliest row of each of `count` households, or zero for one without rows."""
    first, order = np.zeros(count, int), np.argsort(wave, kind="stable")
    present, places = np.unique(household[order], return_index=True)
    first[present] = order[places]
    return first
