"""The default model's likelihood as a peer's user would write it, and the stopping rule."""

import time

import numpy as np

FIRST_DRAWS = 400
FIRST_SLOPE = 0.7  # with zero coefficients, a start that no chain sticks at


def shapes(arrays) -> dict[str, tuple[int, ...]]:
    n_recipient, n_control = arrays["embedding"].shape
    return {
        "intercepts": (n_control,),
        "slope": (),
        "donor": (n_control,),
        "recipient": (n_recipient,),
    }


def logdensity(xp, arrays, form, intercepts, slope, donor, recipient, error_sd, latent_sd):
    """The coefficients' prior and the likelihood, with the latent values integrated out by hand.

    `xp` is jax.numpy or pytensor.tensor. The coefficients are those of our orthonormal basis.
    """
    here, there, width = arrays["donor"], arrays["recipient"], arrays["embedding"].shape[1]
    food_sd = xp.sqrt(error_sd**2 + (slope * latent_sd[1]) ** 2)
    equations = [  # the columns, with the response last; the coefficients; the residuals' SD
        (np.delete(here, width, axis=1), donor, latent_sd[0]),
        (here[:, [*range(width), -1, width]], xp.concatenate([intercepts, slope[None]]), error_sd),
        (there, xp.dot(arrays["embedding"], intercepts) + slope * recipient, food_sd),
    ]
    total = -sum(xp.sum(each**2) for each in (intercepts, slope, donor, slope * recipient)) / 200
    total += len(arrays["embedding"]) * xp.log(slope**2) / 2
    for columns, coefficients, sd in equations:
        design, response = np.ascontiguousarray(columns[:, :-1]), columns[:, -1].copy()
        if form != "cross-products":
            squares = xp.sum((response - xp.dot(design, coefficients)) ** 2)
        else:
            fitted = xp.dot(design.T @ design, coefficients)
            squares = response @ response + xp.dot(coefficients, fitted - 2 * design.T @ response)
        total += -squares / (2 * sd**2) - len(response) * xp.log(sd)
    return total


def joint_intercepts(xp, arrays, white, slope):
    """The paper's coefficients of the controls, from ones that are nearly independent."""
    controls = np.vstack([arrays["donor_controls"], arrays["recipient_controls"]])
    unwhiten = np.linalg.inv(np.linalg.qr(controls, mode="r")) * len(controls) ** 0.5
    food = np.concatenate([arrays["donor_food"], arrays["recipient_food"]])
    of_food = np.linalg.lstsq(controls, food)[0]
    of_outcome = np.linalg.lstsq(arrays["donor_controls"], arrays["outcome"])[0]
    return of_food - slope * of_outcome + xp.dot(unwhiten, white)


def mean_slope(arrays, form, draws) -> dict[str, float]:
    return {
        "slope": float(draws["slope"].mean() * (1 if form == "joint" else arrays["slope_units"]))
    }


def check(draws, *targets) -> tuple[bool, float]:
    """Whether the draws meet our standard, or a given R-hat and ESS; and how long that took."""
    began = time.perf_counter()
    import samplers

    converged = not samplers.Until(*targets).shortfalls(samplers.diagnose(draws))
    return converged, time.perf_counter() - began
