"""Whether imputation chains have forgotten their starts. Traces are (chain, sweep, ...)."""

from typing import NamedTuple

import numpy as np

MEMORY = 0.05  # the correlation that may remain between an imputation and the state before it
LEAST_SWEEPS = 3


class Settling(NamedTuple):
    """For each statistic: its lag-one `autocorrelation` over the later sweeps, and its `drift`.

    Drift is the t statistic of the chains' common movement over the last third of the sweeps.
    A few sweeps are far too short for R-hat, but many chains make these two informative.
    """

    autocorrelation: np.ndarray
    drift: np.ndarray
    chains: int
    pairs: int

    @classmethod
    def of(cls, trace: np.ndarray) -> "Settling":
        chains, sweeps = trace.shape[:2]
        later = trace[:, max(sweeps // 2 - 1, 0) :]
        later = later - later.mean(axis=(0, 1))
        now, before = later[:, 1:], later[:, :-1]
        # What varies by less than this is rounding error, and has nothing to settle.
        scale = np.sqrt((now**2).mean(axis=(0, 1)) * (before**2).mean(axis=(0, 1))) + 1e-12
        moves = trace[:, -1] - trace[:, -1 - max(sweeps // 3, 1)]
        error = moves.std(axis=0, ddof=1) / np.sqrt(chains) + 1e-6 if chains > 1 else np.nan
        return cls(
            (now * before).mean(axis=(0, 1)) / scale,
            moves.mean(axis=0) / error,
            chains,
            now[..., 0, 0].size,
        )

    def faults(self, gap: int, benefit_of_doubt: bool) -> tuple[np.ndarray, np.ndarray]:
        """Which statistics remember too much after `gap` sweeps, and which still drift.

        Running longer is cheap, so it takes less evidence than declaring a failure does.
        """
        from scipy.special import stdtrit

        slack = 3 / np.sqrt(self.pairs) if benefit_of_doubt else 0.0
        remembers = self.autocorrelation > np.tanh(np.arctanh(MEMORY ** (1 / gap)) + slack)
        level = (0.001 if benefit_of_doubt else 0.05) / self.drift.size
        return remembers, np.abs(self.drift) > stdtrit(max(self.chains - 1, 1), 1 - level / 2)
