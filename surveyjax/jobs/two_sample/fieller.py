"""The table of Fieller sets."""

import numpy as np
import pandas as pd

from estimators.design import df_unless_plain
from estimators.two_sample.fieller import fieller_set, instrument_ratio, proxy_ratio
from estimators.two_sample.surveys import Surveys
from surveyjax.io.write.summary import format_number
from surveyjax.jobs.two_sample.second_stage import Coefficients
from surveyjax.jobs.two_sample.wording import ATTENUATED
from surveyjax.validate import require_number


def why_no_fieller(method: str, arrays: Surveys) -> str | None:
    regressors = arrays.equation.regressors.shape[1]
    if method in ATTENUATED:
        return f'A Fieller set is for the true slope, which "{method}" misses. Use method="rrp".'
    if not regressors:
        return "A Fieller set is for the slope on a regressor, and this fit has none."
    if len(arrays.groups) > 1 or arrays.groups[0].donor.shifters is not None:
        return (
            "A Fieller set needs the slope to be one ratio, which it is not with by or slopes_by. "
            "Fit each group alone, or pool them."
        )
    if method == "ts2sls" and regressors > 1:
        return 'With method="ts2sls", a Fieller set needs a single regressor.'
    return None


def fieller_table(
    method: str,
    arrays: Surveys,
    coefficients: Coefficients,
    alpha: float,
    df: float | np.ndarray | None,
) -> pd.DataFrame:
    from scipy import special

    level, count = 1 - require_number("alpha", alpha, 0, 1), arrays.groups[0].donor.proxies.shape[1]
    critical = (
        special.chdtri(count, alpha) if df is None else count * special.fdtri(count, df, level)
    )
    if (least := df_unless_plain(arrays.donor, arrays.recipient)) is not None:
        left = max(least - count + 1, 1)  # Hotelling's, as in the design's other joint tests
        critical = count * least / left * special.fdtri(count, left, level)
    ratio_of, rows = instrument_ratio if method == "ts2sls" else proxy_ratio, {}
    for name in coefficients.regressors:
        combination = coefficients.to_terms[coefficients.names.index(name)]
        pieces = fieller_set(ratio_of(arrays, combination), critical)
        bounds = (pieces[0][0], pieces[-1][1]) if pieces else (np.nan, np.nan)
        words = " or ".join(
            f"{format_number(low)} to {format_number(high)}" for low, high in pieces
        )
        rows[name] = (*bounds, words or "empty: the data reject every slope")
    return pd.DataFrame.from_dict(rows, orient="index", columns=["lower", "upper", "set"])
