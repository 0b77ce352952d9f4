"""Markov chain Monte Carlo for any pure JAX log-density over a pytree."""

from samplers.api import sample
from samplers.diagnostics import Diagnostics, diagnose
from samplers.errors import SamplerError
from samplers.gibbs import gibbs
from samplers.gibbs_steps import Exact, Metropolis
from samplers.numpyro_models import from_numpyro
from samplers.result import Run
from samplers.stopping import Until

__all__ = [
    "Diagnostics",
    "Exact",
    "Metropolis",
    "Run",
    "SamplerError",
    "Until",
    "diagnose",
    "from_numpyro",
    "gibbs",
    "sample",
]
