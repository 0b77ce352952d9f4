"""One replication of the study, composed from statsmodels' WLS and GMM.

Each regression is fitted once and shared by the methods that need it. statsmodels has no
two-sample covariance, so that is stacked from the residuals and bread of its fits.
"""

from functools import cached_property

import numpy as np
from statsmodels.regression.linear_model import WLS
from statsmodels.sandbox.regression.gmm import GMM

from tests.studies.two_sample.designs import SLOPE, Draw

UNCENTRED = {"centered": False}


def influence(fit):
    """Each row's influence on the coefficients of a WLS fit."""
    return fit.model.exog @ fit.normalized_cov_params * (fit.model.weights * fit.resid)[:, None]


class Composed:
    def __init__(self, donor: Draw, recipient: Draw, cluster_size: int) -> None:
        self.donor, self.recipient, self.cluster_size = donor, recipient, cluster_size
        self.design = np.column_stack([recipient.controls, recipient.target])

    def figures(self, label: str) -> dict[str, float]:
        method, _, variant = label.partition(", ")
        return getattr(self, method.replace("-", "_"))(*filter(None, [variant]))

    def in_donor(self, response, *columns):
        return WLS(
            response, np.column_stack([self.donor.controls, *columns]), self.donor.weights
        ).fit()

    def in_recipient(self, response):
        return WLS(response, self.design, self.recipient.weights).fit()

    def by_cluster(self, rows):
        return rows.reshape(-1, self.cluster_size, *rows.shape[1:]).sum(axis=1)

    def variance(self, rows, fitted):
        sums = self.by_cluster(rows)
        return sums.T @ sums * len(sums) / (len(sums) - 1) * (len(rows) - 1) / (len(rows) - fitted)

    def result(self, slope, donor, recipient, fitted=4):
        return {
            "slope": slope,
            "se": np.sqrt(self.variance(donor, fitted) + self.variance(recipient, 3)),
        }

    @cached_property
    def forward(self):
        return self.in_donor(self.donor.target, self.donor.proxies)

    @cached_property
    def restricted(self):
        return self.in_donor(self.donor.target)

    @cached_property
    def reverse(self):
        """γ, its influence, and the regressions."""
        fits = [self.in_donor(proxy, self.donor.target) for proxy in self.donor.proxies.T]
        return self._last_coefficients(fits)

    @cached_property
    def reduced(self):
        """Each proxy's slope on the regressor, its influence, and the regressions."""
        return self._last_coefficients([self.in_recipient(z) for z in self.recipient.proxies.T])

    @cached_property
    def prediction(self):
        return self.forward.predict(
            np.column_stack([self.recipient.controls, self.recipient.proxies])
        )

    @cached_property
    def rescaled(self):
        """ζ/R², its influence with R² known and estimated, and the second stage."""
        full, restricted, weights = self.forward, self.restricted, self.donor.weights
        r_squared = 1 - full.ssr / restricted.ssr
        on_r_squared = weights * ((1 - r_squared) * restricted.resid**2 - full.resid**2)
        index, known = full.params[2:] / r_squared, influence(full)[:, 2:] / r_squared
        stacked = known - np.outer(on_r_squared / restricted.ssr, index / r_squared)
        return index, known, stacked, self.in_recipient(self.recipient.proxies @ index)

    def rrp(self, variant=""):
        index, known, stacked, second = self.rescaled
        (rho, on_rho, _), slope, own = self.reduced, second.params[-1], influence(second)[:, -1]
        if variant:
            return self.result(slope, known @ rho * (variant != "naive"), own)
        gamma, on_gamma, _ = self.reverse
        proxy = np.argmin(abs(index * gamma))
        artificial = self.in_recipient(
            self.recipient.proxies[:, proxy] - gamma[proxy] * second.model.endog
        )
        donor = on_gamma[:, proxy] * slope + gamma[proxy] * (stacked @ rho)
        test = self.result(artificial.params[-1], donor, influence(artificial)[:, -1])
        gaps = rho - SLOPE * gamma
        spread = self.variance(on_rho, 3) + SLOPE**2 * self.variance(on_gamma, 3)
        return self.result(slope, stacked @ rho, own) | {
            "double_length": (test["slope"] / test["se"]) ** 2,
            "fieller": gaps @ np.linalg.solve(spread, gaps),
        }

    def bpp(self):
        (gamma, on_gamma), (rho, on_rho) = (
            (values[0], rows[:, 0]) for values, rows, _ in (self.reverse, self.reduced)
        )
        test = self.result(rho - SLOPE * gamma, SLOPE * on_gamma, on_rho, 3)
        figures = self.result(rho / gamma, on_gamma * rho / gamma**2, on_rho / gamma, 3)
        return figures | {"fieller": (test["slope"] / test["se"]) ** 2}

    def ts2sls(self):
        donor, recipient = (
            np.column_stack([d.controls, d.instrument]) for d in (self.donor, self.recipient)
        )
        first = WLS(self.recipient.target, recipient, self.recipient.weights).fit()
        second = self.in_donor(self.donor.target, first.predict(donor))
        on_first = influence(first)[:, -1] * second.params[-1] / first.params[-1]
        return self.result(second.params[-1], influence(second)[:, -1], on_first, 3)

    def rp(self):
        second, donor = self.in_recipient(self.prediction), influence(self.forward)[:, 2:]
        return self.result(second.params[-1], donor @ self.reduced[0], influence(second)[:, -1])

    def rp_residual(self):
        totals = np.cumsum(self.donor.weights)
        drawn = np.searchsorted(totals, self.recipient.uniforms * totals[-1], "right")
        return self._donated(drawn, self.prediction + self.forward.resid[drawn])

    def hotdeck(self):
        order = np.argsort(self.forward.fittedvalues)
        ranked = self.forward.fittedvalues[order]
        nearest = order[np.searchsorted((ranked[1:] + ranked[:-1]) / 2, self.prediction)]
        return self._donated(nearest, self.donor.target[nearest])

    def nlgmm(self, variant=""):
        start = np.append(self.reverse[0], self.rescaled[-1].params[-1])
        model = _Conditions(self)
        weight = np.linalg.inv(model.calc_weightmatrix(model.momcond(start), wargs=UNCENTRED))
        found = model.fitgmm(start, weight, optim_args={"disp": 0})
        for _ in range(200 * (variant == "iterated")):
            weight = np.linalg.inv(model.calc_weightmatrix(model.momcond(found), wargs=UNCENTRED))
            before, found = found, model.fitgmm(found, weight, optim_args={"disp": 0})
            if abs(found - before).max() < 1e-4:
                break
        if variant == "continuous":
            found = model.fitgmm_cu(start, optim_args={"disp": 0})
            weight = np.linalg.inv(model.calc_weightmatrix(model.momcond(found), wargs=UNCENTRED))
        jacobian = model.gradient_momcond(found)
        to_slope = (weight @ jacobian @ np.linalg.inv(jacobian.T @ weight @ jacobian))[:, -1]
        donor, recipient = model.rows(found)
        figures = self.result(found[-1], donor @ to_slope[:2], recipient @ to_slope[2:])
        count = len(model.endog)
        return figures | {
            "se": figures["se"] / count,
            "hansen": count * model.gmmobjective(found, weight),
        }

    @cached_property
    def partialled(self):
        recipient = self.recipient
        there = [recipient.target, *recipient.proxies.T]
        there = [WLS(column, recipient.controls, recipient.weights).fit().resid for column in there]
        here = [self.restricted.resid, *(self.in_donor(z).resid for z in self.donor.proxies.T)]
        return np.column_stack(here), np.column_stack(there)

    def _donated(self, donors, values):
        residuals, forward = self.forward.resid, self.forward.model
        second, rest = self.in_recipient(values), self.in_recipient(values - residuals[donors])
        loadings = self.design @ second.normalized_cov_params[:, -1] * self.recipient.weights
        moved = (
            np.column_stack([self.recipient.controls, self.recipient.proxies])
            - forward.exog[donors]
        )
        donor = influence(self.forward) @ (loadings @ moved)
        donor += np.bincount(donors, loadings, len(residuals)) * residuals
        return self.result(second.params[-1], donor, influence(rest)[:, -1])

    @staticmethod
    def _last_coefficients(fits):
        values = np.array([fit.params[-1] for fit in fits])
        return values, np.column_stack([influence(fit)[:, -1] for fit in fits]), fits


class _Conditions(GMM):
    """Both surveys' clusters as one sample, with zeros for the other survey's moments."""

    def __init__(self, composed: Composed) -> None:
        self.composed, draws = composed, (composed.donor, composed.recipient)
        self.weighted = [
            columns[:, :1] * draw.weights[:, None]
            for columns, draw in zip(composed.partialled, draws, strict=True)
        ]
        count = sum(len(draw.target) for draw in draws) // composed.cluster_size
        super().__init__(np.zeros(count), None, None, k_moms=4, k_params=3)

    def rows(self, params):
        here, there = self.composed.partialled
        return (
            self.weighted[0] * (here[:, 1:] - here[:, :1] * params[:2]),
            self.weighted[1] * (there[:, 1:] - there[:, :1] * params[:2] * params[2]),
        )

    def momcond(self, params):
        donor, recipient = map(self.composed.by_cluster, self.rows(params))
        moments = np.zeros((len(self.endog), 4), dtype=donor.dtype)
        moments[: len(donor), :2], moments[len(donor) :, 2:] = donor, recipient
        return moments
