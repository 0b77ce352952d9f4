"""The double-length test that the regressors move the proxies only through the outcome."""

from collections.abc import Sequence

from estimators.arrays import namespace
from estimators.sandwich import Contrast
from estimators.two_sample.linear import LinearEstimator
from estimators.two_sample.prediction import Projection, Slopes, predict, rescaled
from estimators.two_sample.stacking import regress_imputed, side_by_side
from estimators.two_sample.surveys import Surveys


def double_length(
    firsts: Sequence[Projection], second: LinearEstimator, surveys: Surveys
) -> Contrast:
    """The slopes of each proxy's residual Z − γ·ŷ on the regressors, which should be zero.

    Section 2.4 of Crossley et al. takes γ and ŷ as known. Here the covariance has the error of
    both surveys. RRP makes one combination of the residuals zero, so the proxy that counts most
    in it is left out, which leaves K·(L − 1) restrictions.
    """
    xp, slopes = namespace(second.loadings), [rescaled(first) for first in firsts]
    pairs = list(zip(firsts, slopes, strict=True))
    shares = xp.stack([abs(index.values * first.gamma) for first, index in pairs])
    leading, count = shares.sum(axis=0).argmax(), shares.shape[1]
    estimates = []
    for place in range(count - 1):
        chosen = 1.0 * (xp.arange(count) == place + (place >= leading))
        residuals = []
        for first, index in pairs:
            gamma, on_gamma = (part @ chosen for part in first.reverse)
            influence = -gamma * index.influence - on_gamma[:, None] * index.values
            residual = Slopes(chosen - gamma * index.values, influence)
            residuals.append(predict(first, residual, with_outcome=False))
        estimate = regress_imputed(residuals, second, surveys)
        estimates.append(estimate.last(second.regressors.shape[1]))
    return side_by_side(estimates).contrast(surveys)
