"""A mixture of normals that is shifted and stretched by row: its moments and quantiles."""

from math import comb
from typing import NamedTuple

import numpy as np

from estimators.arrays import AnyArray, namespace, normal_cdf

GRID = 2001
POOLED_DRAWS = 100
EM_STEPS = 200
BLURS, SCORES, WIDEST_SCORE = 33, 481, 6.0  # the table of quantiles


class Mixture(NamedTuple):
    """The probabilities, means and SDs of some normals, which lie along the first axis."""

    shares: AnyArray
    centres: AnyArray
    widths: AnyArray

    @classmethod
    def pooled(cls, draws: "Mixture") -> "Mixture":
        """The mixture nearest to the average of draws, (component, draw), whose labels may switch.

        It is fitted by EM to their density on a grid.
        """
        shares, centres, widths = (each[:, -1:] for each in draws)
        if len(shares) == 1:
            return cls(*(each.mean(axis=1) for each in draws))
        some = Mixture(*(each[:, :POOLED_DRAWS].reshape(-1, 1) for each in draws))
        grid = some.grid(GRID // 4)
        mass = some.densities(grid).sum(axis=0) * np.gradient(grid)
        mass /= mass.sum()
        for _ in range(EM_STEPS):
            own = Mixture(shares, centres, widths).densities(grid) + 1e-300
            own *= mass / own.sum(axis=0)
            shares = own.sum(axis=1, keepdims=True) + 1e-300
            centres = own @ grid[:, None] / shares
            widths = np.sqrt((own * (grid - centres) ** 2).sum(1, keepdims=True) / shares + 1e-12)
        return cls(shares[:, 0], centres[:, 0], widths[:, 0])

    def densities(self, values: np.ndarray) -> np.ndarray:
        """Each component's part of the density, up to a constant."""
        scores = (values - self.centres) / self.widths
        return self.shares / self.widths * np.exp(-(scores**2) / 2)

    def grid(self, count: int) -> np.ndarray:
        """Points that reach far into both tails, and are densest in the middle."""
        reach = np.max(np.abs(self.centres) + 7 * np.maximum(self.widths, 1))
        return np.sinh(np.linspace(-1, 1, count) * np.arcsinh(reach))

    def quantile_table(self) -> np.ndarray:
        """Quantiles of √(1 − b²)·ε + b·N(0, 1), by b from 0 to 1 and by normal score."""
        from scipy.special import ndtri

        grid, table = self.grid(GRID), []
        for blur in np.linspace(0, 1, BLURS):
            keep = np.sqrt(1 - blur**2)
            scores = (grid[:, None] - keep * self.centres) / np.hypot(keep * self.widths, blur)
            found = ndtri((normal_cdf(scores) @ self.shares).clip(1e-15, 1 - 1e-15))
            table.append(np.interp(np.linspace(-WIDEST_SCORE, WIDEST_SCORE, SCORES), found, grid))
        return np.array(table)


class Link(NamedTuple):
    """The amount Y = sign·exp(rate·y) − offset that a value y stands for; y itself at rate 0.

    In that exponent y is held at a `ceiling`. Without one, a wide normal's far tail, of which the
    data say nothing, would decide the amount's mean and variance.
    """

    sign: float = 1.0
    rate: float = 0.0
    offset: float = 0.0
    ceiling: float = np.inf

    def __call__(self, values: AnyArray) -> AnyArray:
        if not self.rate:
            return values
        xp = namespace(values)
        return self.sign * xp.exp(self.rate * xp.minimum(values, self.ceiling)) - self.offset


class Shifted(NamedTuple):
    """y = location + spread·ε + N(0, blur), where `blur` is the variance of the unknown effects.

    The mixture ε has mean zero and variance one. Each of its components broadcasts with the rest.
    """

    location: AnyArray
    spread: AnyArray
    blur: AnyArray
    mixture: Mixture

    def take(self, rows: AnyArray) -> "Shifted":
        return Shifted(self.location[rows], self.spread[rows], self.blur[rows], self.mixture)

    def chance(self) -> AnyArray:
        """That y is positive, if ε is normal."""
        return normal_cdf(self.location / (self.spread**2 + self.blur) ** 0.5)

    def moment(self, link: Link, power: int) -> AnyArray:
        """The mean of the amount, or of its square."""
        if not link.rate:
            return self.location if power == 1 else self.location**2 + self.spread**2 + self.blur
        return (-1) ** power * self._power_between(link, power, 0.0, None, None)

    def shortfall(self, link: Link, power: int, line: AnyArray) -> AnyArray:
        """The mean of (line − Y)^power where the amount Y is below the line, and else 0.

        The line must lie short of the link's ceiling.
        """
        xp = namespace(self.location)
        if not link.rate:
            return sum(
                share * sd**power * _partial_moment((line - mean) / sd, power)
                for share, mean, sd in self._normals()
            )
        edge = xp.log(xp.maximum(link.sign * (line + link.offset), 1e-300)) / link.rate
        ends = (None, edge) if link.sign > 0 else (xp.minimum(edge, link.ceiling), None)
        return self._power_between(link, power, line, *ends)

    def _power_between(
        self, link: Link, power: int, line: AnyArray, low: AnyArray, high: AnyArray
    ) -> AnyArray:
        """The mean of (line − Y)^power where y is between two ends, of which None is no bound."""
        total, top = 0.0, link.ceiling if high is None else high
        for share, mean, sd in self._normals():
            for k in range(power + 1):
                tilted = mean + k * link.rate * sd**2 if k else mean
                part = normal_cdf((top - tilted) / sd)
                if high is None and not k and np.isfinite(top):
                    total += share * (1 - part) * (line - link(top)) ** power
                if low is not None:
                    part = part - normal_cdf((low - tilted) / sd)
                factor = comb(power, k) * (-link.sign) ** k * (line + link.offset) ** (power - k)
                total += share * factor * _exponential_mean(mean, sd, k * link.rate) * part
        return total

    def quantile(self, probability: np.ndarray, table: np.ndarray) -> np.ndarray:
        """In NumPy, from the mixture's `quantile_table`."""
        from scipy.ndimage import map_coordinates
        from scipy.special import ndtri

        sd = np.sqrt(self.spread**2 + self.blur)
        score = ndtri(probability).clip(-WIDEST_SCORE, WIDEST_SCORE) / WIDEST_SCORE
        places = np.sqrt(self.blur) / sd * (BLURS - 1), (score + 1) / 2 * (SCORES - 1)
        found = map_coordinates(table, np.broadcast_arrays(*places), order=1, mode="nearest")
        return self.location + sd * found

    def _normals(self) -> list[tuple[AnyArray, AnyArray, AnyArray]]:
        """Each component's share, and the mean and SD of y in it."""
        xp, location, spread = namespace(self.location), self.location, self.spread
        return [
            (share, location + spread * centre, xp.sqrt((spread * width) ** 2 + self.blur))
            for share, centre, width in zip(*self.mixture, strict=True)
        ]


def _exponential_mean(mean: AnyArray, sd: AnyArray, rate: float) -> AnyArray:
    if not rate:
        return 1.0
    return namespace(mean).exp((rate * mean + (rate * sd) ** 2 / 2).clip(max=700))


def _partial_moment(edge: AnyArray, power: int) -> AnyArray:
    """The mean of (edge − Z)^power over a standard normal's values below the edge."""
    moments = [normal_cdf(edge)]
    if power:
        density = namespace(edge).exp(-(edge**2) / 2) / (2 * np.pi) ** 0.5
        moments.append(edge * moments[0] + density)
    for k in range(2, power + 1):
        moments.append(edge * moments[-1] + (k - 1) * moments[-2])
    return moments[power]
