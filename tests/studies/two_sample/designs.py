"""The simulated pairs of surveys in the Monte Carlo study.

    x = 0.6·h + 0.3·d + 0.8·v,   y = 1 + β·x + 0.3·d + 0.8·ε,   z_l = 0.5 + γ_l·y − 0.2·d + u_l

h is an instrument in both surveys and d a control. The donor has y, and the recipient has x.
"""

from typing import NamedTuple

import numpy as np

SLOPE = 0.5


class Design(NamedTuple):
    gamma: tuple[float, float] = (1.0, 0.7)
    correlation: float = 0.0
    heteroskedastic: bool = False
    cluster_size: int = 1
    weighted: bool = False
    donors: int = 1000
    recipients: int = 1000


DESIGNS = {
    "strong": Design(),
    "weak": Design(gamma=(0.04, 0.03)),
    "correlated": Design(correlation=0.6),
    "heteroskedastic": Design(heteroskedastic=True),
    "clusters": Design(cluster_size=4),
    "weights": Design(weighted=True),
    "unequal": Design(donors=500, recipients=2000),
}


class Draw(NamedTuple):
    """One survey. `target` is the donor's outcome or the recipient's regressor."""

    target: np.ndarray
    proxies: np.ndarray
    controls: np.ndarray
    instrument: np.ndarray
    weights: np.ndarray
    uniforms: np.ndarray


def simulate(design: Design, replications: int, seed: int) -> tuple[Draw, Draw]:
    """The donor and the recipient, with a leading axis of replications."""
    rng = np.random.default_rng(seed)
    return (
        _survey(design, (replications, design.donors), rng, is_donor=True),
        _survey(design, (replications, design.recipients), rng, is_donor=False),
    )


def _survey(
    design: Design, shape: tuple[int, int], rng: np.random.Generator, is_donor: bool
) -> Draw:
    def normal() -> np.ndarray:
        """In clusters, half of every variance is shared."""
        if (size := design.cluster_size) == 1:
            return rng.normal(size=shape)
        shared = rng.normal(size=(shape[0], shape[1] // size)).repeat(size, axis=1)
        return (shared + rng.normal(size=shape)) / np.sqrt(2)

    def spread(driver: np.ndarray) -> np.ndarray | float:
        return np.sqrt(0.4 + 0.6 * driver**2) if design.heteroskedastic else 1.0

    control, instrument = normal(), normal()
    regressor = 0.6 * instrument + 0.3 * control + 0.8 * normal()
    outcome = 1 + SLOPE * regressor + 0.3 * control + 0.8 * normal() * spread(regressor)
    first = normal()
    second = design.correlation * first + np.sqrt(1 - design.correlation**2) * normal()
    proxies = [
        0.5 + gamma * outcome - 0.2 * control + 0.8 * noise * spread(outcome - 1)
        for gamma, noise in zip(design.gamma, (first, second), strict=True)
    ]
    weights = np.exp(0.3 * regressor + 0.5 * normal()) if design.weighted else np.ones(shape)
    return Draw(
        outcome if is_donor else regressor,
        np.stack(proxies, axis=-1),
        np.stack([np.ones(shape), control], axis=-1),
        instrument[..., None],
        weights / weights.mean(axis=1, keepdims=True),
        rng.random(shape),
    )
