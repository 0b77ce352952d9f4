"""Two-sample nonlinear GMM (Arellano and Meghir 1992), with the controls partialled out.

    donor       E[y·(Z − γ·y)] = 0
    recipient   E[H·(Z − γ·X'β)] = 0    "joint": equation 7 of Crossley et al.
                E[H·(Z/γ − X'β)] = 0    "proxy-by-proxy": their equation 9, written in γ

H is X itself, or its instruments. The statistics are the weighted sums of y·[Z, y] and H·[Z, X].
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple

from estimators.arrays import AnyArray, namespace
from estimators.least_squares import least_squares
from estimators.sandwich import Wald
from estimators.two_sample.gmm import solve
from estimators.two_sample.linear import LinearEstimator, loadings_on_levels, transformed
from estimators.two_sample.prediction import Projection, inverted, predict
from estimators.two_sample.stacking import all_values, donor_influence, joined
from estimators.two_sample.surveys import Estimate, Surveys

GmmForm = Literal["joint", "proxy-by-proxy"]


class Gmm(NamedTuple):
    estimate: Estimate
    hansen: Wald
    converged: AnyArray


class _SlopesAndGamma(NamedTuple):
    """The conditions above, for the parameters (γ, β)."""

    proxies: int
    instruments: int
    joint: bool

    def moments(self, parameters: AnyArray, statistics: AnyArray) -> AnyArray:
        count, batch = self.proxies, statistics.shape[:-1]
        gamma, (on_proxies, explained, _) = parameters[:count], self._split(parameters, statistics)
        donor = statistics[..., :count] - gamma * statistics[..., count : count + 1]
        recipient = on_proxies - gamma * explained if self.joint else on_proxies / gamma - explained
        return joined([donor, recipient.reshape(*batch, -1)], axis=-1)

    def jacobian(self, parameters: AnyArray, statistics: AnyArray) -> AnyArray:
        xp, count = namespace(parameters, statistics), self.proxies
        gamma, (on_proxies, explained, on_x) = (
            parameters[:count],
            self._split(parameters, statistics),
        )
        by_gamma = (explained if self.joint else on_proxies / gamma**2)[:, :, None] * xp.eye(count)
        by_beta = on_x[:, None, :] * (gamma if self.joint else xp.ones(count))[:, None]
        recipient = joined([by_gamma, by_beta], axis=-1).reshape(-1, len(parameters))
        return -joined([statistics[count] * xp.eye(count, len(parameters)), recipient])

    def _split(self, parameters: AnyArray, statistics: AnyArray) -> tuple[AnyArray, ...]:
        count = self.proxies
        sums = statistics[..., count + 1 :].reshape(*statistics.shape[:-1], self.instruments, -1)
        return sums[..., :count], sums[..., count:] @ parameters[count:, None], sums[..., count:]


class _SlopesAlone(NamedTuple):
    """E[H·(Z − X'β)] = 0, for proxies that each group's own first stage has already inverted."""

    proxies: int
    instruments: int

    def moments(self, parameters: AnyArray, statistics: AnyArray) -> AnyArray:
        sums = statistics.reshape(*statistics.shape[:-1], self.instruments, -1)
        gaps = sums[..., : self.proxies] - sums[..., self.proxies :] @ parameters[:, None]
        return gaps.reshape(*statistics.shape[:-1], -1)

    def jacobian(self, parameters: AnyArray, statistics: AnyArray) -> AnyArray:
        on_x = statistics.reshape(self.instruments, -1)[:, self.proxies :]
        return -namespace(on_x).repeat(on_x, self.proxies, axis=0)


def nlgmm(
    firsts: Sequence[Projection],
    second: LinearEstimator,
    surveys: Surveys,
    rrp: Estimate,
    update: str,
    form: str,
) -> Gmm:
    """GMM for the slopes, from the start `rrp`. Several groups take the proxy-by-proxy form.

    The controls' coefficients are those of RRP's imputed outcome less X'β. Overidentifying them
    too would assume that the surveys word the question about each proxy alike.
    """
    xp, count = namespace(*rrp), firsts[0].donor_proxies.shape[1]
    instruments, regressors = second.instruments.shape[1], second.regressors.shape[1]
    start = rrp.last(regressors)
    conditions: _SlopesAndGamma | _SlopesAlone
    if len(firsts) == 1:
        conditions = _SlopesAndGamma(count, instruments, form == "joint")
        statistics = _statistics_of_one_group(firsts[0], second, surveys)
        parameters = joined([firsts[0].gamma, start.values])
    else:
        conditions, parameters = _SlopesAlone(count, instruments), start.values
        statistics = _statistics_of_groups(firsts, second, surveys)
    covariance = surveys.donor.covariance(statistics.donor)
    covariance = covariance + surveys.recipient.covariance(statistics.recipient)
    solution = solve(conditions, statistics.values, covariance, parameters, update)
    slopes = statistics.combined(solution.sensitivity[:, -regressors:])
    slopes = slopes._replace(values=solution.parameters[-regressors:])
    spread = joined([-second.on_controls.T, xp.eye(regressors)], axis=1)
    parts = zip(rrp, slopes, start, strict=True)
    estimate = Estimate(*(whole + (new - old) @ spread for whole, new, old in parts))
    hansen = Wald(solution.hansen_j, instruments * count - regressors)
    return Gmm(estimate, hansen, solution.converged)


def _statistics_of_one_group(
    first: Projection, second: LinearEstimator, surveys: Surveys
) -> Estimate:
    xp, outcome = namespace(first.outcome), first.outcome[:, None]
    donor = joined([first.donor_proxies, outcome], axis=1) * (outcome * first.weights[:, None])
    recipient = _recipient_products(first.group.recipient.proxies, second, surveys)
    return Estimate(
        joined([donor.sum(axis=0), recipient.sum(axis=0)]),
        xp.pad(donor, ((0, 0), (0, recipient.shape[1]))),
        xp.pad(recipient, ((0, 0), (donor.shape[1], 0))),
    )


def _statistics_of_groups(
    firsts: Sequence[Projection], second: LinearEstimator, surveys: Surveys
) -> Estimate:
    xp, proxies = namespace(second.loadings), range(firsts[0].donor_proxies.shape[1])
    each = [[predict(first, inverted(first, proxy)) for first in firsts] for proxy in proxies]
    values = xp.stack([all_values(imputed) for imputed in each], axis=1)
    recipient = _recipient_products(values, second, surveys)
    weighted = second.instruments * surveys.recipient.weights[:, None]
    loadings = loadings_on_levels(weighted, surveys.panel)
    donor = xp.stack([donor_influence(imputed, loadings) for imputed in each], axis=2)
    donor = xp.pad(donor, ((0, 0), (0, 0), (0, second.regressors.shape[1])))
    return Estimate(recipient.sum(axis=0), donor.reshape(len(donor), -1), recipient)


def _recipient_products(proxies: AnyArray, second: LinearEstimator, surveys: Surveys) -> AnyArray:
    weights = surveys.recipient.weights
    proxies = transformed(proxies, surveys.panel, weights)
    proxies = least_squares(second.controls, proxies, weights).residuals
    columns = joined([proxies, second.regressors], axis=1) * weights[:, None]
    return (second.instruments[:, :, None] * columns[:, None, :]).reshape(len(weights), -1)
