"""Rubin's rules. Estimates are shaped (imputation, term); an infinite `df` is a large sample."""

from typing import NamedTuple

import numpy as np


class Rubin(NamedTuple):
    """The pooled estimate, and the covariances within and between `m` imputations.

    For many estimates that are never tested together, those may be only the variances.
    """

    estimate: np.ndarray
    within: np.ndarray
    between: np.ndarray
    m: int

    @classmethod
    def of(cls, estimates: np.ndarray, covariances: np.ndarray) -> "Rubin":
        m = len(estimates)
        # Measured from the first, equal estimates have no variance at all, not a rounding error.
        shifts = estimates - estimates[0]
        deviations = shifts - shifts.mean(axis=0)
        between = deviations.T @ deviations / (m - 1)
        return cls(estimates[0] + shifts.mean(axis=0), covariances.mean(axis=0), between, m)

    @classmethod
    def of_variances(cls, estimates: np.ndarray, variances: np.ndarray) -> "Rubin":
        shifts = estimates - estimates[0]
        between = shifts.var(axis=0, ddof=1)
        return cls(estimates[0] + shifts.mean(axis=0), variances.mean(axis=0), between, len(shifts))

    @property
    def total(self) -> np.ndarray:
        return self.within + (1 + 1 / self.m) * self.between

    @property
    def missing_share(self) -> np.ndarray:
        """The share of each total variance that is due to the holes, often called λ."""
        total = _diagonal(self.total)
        return (total - _diagonal(self.within)) / np.where(total > 0, total, 1.0)

    def degrees_of_freedom(self, df: float) -> np.ndarray:
        return barnard_rubin(self.missing_share, self.m - 1, df)

    def mitools_df(self, df: float | np.ndarray) -> np.ndarray:
        """The degrees of freedom of R's mitools, by which surveys' implicates are usually pooled.

        They are Barnard and Rubin's, but that the observed share of the information is taken
        without the factor 1 + 1/m. `df` may differ by term.
        """
        within, between = _diagonal(self.within), _diagonal(self.between)
        with np.errstate(divide="ignore", invalid="ignore"):
            # With no sampling error at all, as in a census, mitools would give zero.
            df = np.where((within == 0) & (between > 0), np.inf, df)
            observed = np.where(between == 0, 1.0, within / (within + between))
            observed = np.where(np.isinf(df), np.inf, (df + 1) / (df + 3) * df * observed)
            return 1 / (self.missing_share**2 / (self.m - 1) + 1 / observed)

    def missing_information(self, pooled_df: np.ndarray) -> np.ndarray:
        """The fraction of missing information, given the pooled degrees of freedom."""
        share = self.missing_share
        return share + (1 - share) * 2 / (pooled_df + 3)


def _diagonal(spread: np.ndarray) -> np.ndarray:
    return np.diag(spread) if spread.ndim == 2 else spread


def barnard_rubin(share: np.ndarray, between_df: float, df: float) -> np.ndarray:
    """Barnard and Rubin's (1999) degrees of freedom."""
    with np.errstate(divide="ignore"):
        observed = np.inf if np.isinf(df) else (df + 1) / (df + 3) * df * (1 - share)
        return 1 / (share**2 / between_df + 1 / observed)


def error_of_se(estimates: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The standard errors' Monte Carlo error, by leaving out one imputation at a time."""
    m = len(estimates)
    if m < 3:
        return np.full(estimates.shape[1], np.nan)
    squares = (estimates - estimates.mean(axis=0)) ** 2
    between = (squares.sum(axis=0) - squares * m / (m - 1)).clip(0) / (m - 2)
    within = (variances.sum(axis=0) - variances) / (m - 1)
    return np.sqrt(m - 1) * np.sqrt(within + m / (m - 1) * between).std(axis=0)


class JointTest(NamedTuple):
    statistic: float
    df1: int
    df2: float


def joint_test(pooled: Rubin, df: float) -> JointTest:
    """The F test that all estimates are zero (Li, Raghunathan and Rubin 1991)."""
    size, m = len(pooled.estimate), pooled.m
    scales = np.diag(pooled.within) ** -0.5
    inverse = np.linalg.inv(pooled.within * np.outer(scales, scales)) * np.outer(scales, scales)
    increase = (1 + 1 / m) * np.sum(inverse * pooled.between) / size
    statistic = pooled.estimate @ inverse @ pooled.estimate / (size * (1 + increase))
    return JointTest(float(statistic), size, float(_denominator_df(increase, size, m, df)))


def _denominator_df(increase: np.float64, size: int, m: int, df: float) -> np.ndarray | float:
    share, between_df = np.asarray(increase / (1 + increase)), size * (m - 1)
    if size == 1:  # so that the test agrees with the table's
        return barnard_rubin(share, m - 1, df)
    if between_df > 4:
        a = increase * between_df / (between_df - 2)
        if np.isinf(df):
            return 4 + (between_df - 4) * (1 + 1 / a) ** 2 if a > 0 else np.inf
        # Reiter (2007), whose expansion needs more than a few observed degrees of freedom.
        near, far = ((df + 1) / (df + 3) * df - times * (1 + a) for times in (2, 4))
        if far > 0:
            terms = near / ((1 + a) ** 2 * far) + (8 * near / far**2 + 4 / far) / (1 + a)
            terms += 4 / (near * far) + 16 * near / far**3 + 8 / far**2
            return 4 + 1 / (1 / far + a**2 * terms / (between_df - 4))
    return barnard_rubin(share, (m - 1) * (size + 1) / 2, df)
