"""`from_numpyro`: a NumPyro model as a log-density."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from samplers.aliases import PyTree
from samplers.constraints import Unconstrained
from samplers.errors import SamplerError
from samplers.hardware import thread_settings


def from_numpyro(
    model: Callable[..., object], /, *args: PyTree, **kwargs: PyTree
) -> tuple[Unconstrained, dict[str, np.ndarray]]:
    """The log-density and the start of a NumPyro model, as in `sample(*from_numpyro(model, x))`.

    Draws are on the natural scale, deterministic sites included, and the observed sites give the
    pointwise log-likelihood.

    Args:
        model: A model whose latent sites are all continuous.
        args: The model's arguments. They are compiled in, so new ones compile again.
        kwargs: Its keyword arguments, likewise.

    Returns:
        The first two arguments of `sample`.

    >>> import numpyro, samplers
    >>> from numpyro.distributions import Normal
    >>> def model(y):
    ...     numpyro.sample("y", Normal(numpyro.sample("mean", Normal())), obs=y)
    >>> run = samplers.sample(*from_numpyro(model, np.full(3, 4.0)))
    >>> round(float(run.mean["mean"]))
    3
    """
    try:
        from numpyro import handlers
        from numpyro.infer import init_to_feasible
    except ImportError:
        raise SamplerError("from_numpyro needs NumPyro: pip install numpyro") from None

    args, kwargs = jax.tree.map(_widen, (args, kwargs))
    with thread_settings():
        started = handlers.substitute(handlers.seed(model, 0), substitute_fn=init_to_feasible())
        sites = handlers.trace(started).get_trace(*args, **kwargs)
    init = {}
    for name, site in sites.items():
        if site["type"] == "param":
            raise SamplerError(f"The site {name!r} is a param, which has no prior. Sample it.")
        if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
            raise SamplerError(f"The plate {name!r} subsamples, which MCMC cannot. Use all rows.")
        if site["type"] == "sample" and not site["is_observed"]:
            if site["fn"].support.is_discrete:
                raise SamplerError(
                    f"The site {name!r} is discrete and not observed. Pass its data, or sum it "
                    "out of the model."
                )
            init[name] = np.asarray(site["value"], float)
    return NumPyroDensity(model, args, kwargs), init


class NumPyroDensity(Unconstrained):
    """A NumPyro model with its arguments."""

    def __init__(self, model: Callable[..., object], args: PyTree, kwargs: PyTree) -> None:
        self._call = model, args, kwargs

    def __call__(self, free: PyTree, *data: PyTree) -> Array:
        from numpyro.infer.util import potential_energy

        if data:
            raise SamplerError("A NumPyro model's data go to from_numpyro, and not in data=.")
        return -potential_energy(*self._call, free)

    def to_natural(self, free: PyTree) -> PyTree:
        from numpyro.infer.util import constrain_fn

        return constrain_fn(*self._call, free, return_deterministic=True)

    def to_free(self, position: PyTree) -> PyTree:
        from numpyro import handlers
        from numpyro.infer.util import unconstrain_fn

        model, *arguments = self._call
        with thread_settings():
            position = {name: jnp.asarray(value, float) for name, value in position.items()}
            return jax.device_get(unconstrain_fn(handlers.seed(model, 0), *arguments, position))

    def log_likelihood(self, position: PyTree) -> dict[str, Array]:
        from numpyro import handlers
        from numpyro.distributions import Unit

        model, args, kwargs = self._call
        sites = handlers.trace(handlers.substitute(model, position)).get_trace(*args, **kwargs)
        return {
            name: site["fn"].log_prob(site["value"])
            * (1 if site["scale"] is None else site["scale"])
            for name, site in sites.items()
            if site["type"] == "sample" and site["is_observed"] and not isinstance(site["fn"], Unit)
        }


def _widen(leaf: PyTree) -> PyTree:
    """Arrays made in float32 mode would drag the model's arithmetic down with them."""
    if isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jnp.floating):
        with thread_settings():
            return leaf.astype(float)
    return leaf
