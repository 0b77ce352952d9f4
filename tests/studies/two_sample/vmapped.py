"""The study's estimators, compiled once and mapped over replications."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from estimators.design import SurveyDesign
from estimators.sandwich import Clusters, wald
from estimators.two_sample.fieller import anderson_rubin, proxy_ratio
from estimators.two_sample.methods import TwoSampleMethod, fit
from estimators.two_sample.surveys import Group, GroupRows, RightHandSide, Surveys
from tests.studies.two_sample.designs import SLOPE, Draw

METHODS = {
    "rrp": TwoSampleMethod("rrp"),
    "rrp, Proposition 6": TwoSampleMethod("rrp", "proposition-6"),
    "rrp, naive": TwoSampleMethod("rrp", "naive"),
    "bpp": TwoSampleMethod("bpp"),
    "nlgmm": TwoSampleMethod("nlgmm"),
    "nlgmm, iterated": TwoSampleMethod("nlgmm", update="iterated"),
    "nlgmm, continuous": TwoSampleMethod("nlgmm", update="continuously-updated"),
    "ts2sls": TwoSampleMethod("ts2sls"),
    "rp": TwoSampleMethod("rp"),
    "rp-residual": TwoSampleMethod("rp-residual"),
    "hotdeck": TwoSampleMethod("hotdeck"),
}
BATCH = 20


def as_surveys(donor: Draw, recipient: Draw, method: str, cluster_size: int = 1) -> Surveys:
    """BPP takes the first proxy, and two-sample 2SLS the instrument."""

    def rows(draw: Draw) -> GroupRows:
        columns = {"bpp": draw.proxies[:, :1], "ts2sls": draw.instrument}
        return GroupRows(draw.controls, columns.get(method, draw.proxies))

    def sampling(draw: Draw) -> SurveyDesign:
        count = len(draw.weights)
        clusters = Clusters(np.arange(count) // cluster_size, count // cluster_size)
        return SurveyDesign(draw.weights, clusters if cluster_size > 1 else None)

    return Surveys(
        (Group(donor.target, rows(donor), rows(recipient)),),
        RightHandSide(recipient.controls, recipient.target[:, None]),
        sampling(donor),
        sampling(recipient),
    )


def replicate(labels: tuple[str, ...], cluster_size: int, donor: Draw, recipient: Draw) -> dict:
    """Each method's slope and standard error, and the test statistics that go with it."""
    figures = {}
    for label in labels:
        surveys = as_surveys(donor, recipient, METHODS[label].name, cluster_size)
        fitted = fit(METHODS[label], surveys, recipient.uniforms)
        own = {"slope": fitted.coefficients[-1], "se": jnp.sqrt(fitted.covariance[-1, -1])}
        if label == "rrp":
            own["double_length"] = wald(*fitted.double_length).statistic
        if label in ("rrp", "bpp"):
            own["fieller"] = anderson_rubin(proxy_ratio(surveys, jnp.eye(3)[-1]), SLOPE)
        if fitted.hansen is not None:
            own |= {"hansen": fitted.hansen.statistic, "converged": fitted.converged}
        figures[label] = own
    return figures


def _compiler_options() -> dict[str, str]:
    """XLA's CPU backend gives small batched products to a library that is slow at them."""
    options = {"xla_cpu_experimental_ynn_fusion_type": ""}
    try:
        jax.jit(abs, compiler_options=options)(0.0)
    except jax.errors.JaxRuntimeError:  # this version lacks the option
        return {}
    return options


@partial(jax.jit, static_argnames=("labels", "cluster_size"), compiler_options=_compiler_options())
def run(labels: tuple[str, ...], cluster_size: int, donors: Draw, recipients: Draw) -> dict:
    """Batches small enough to stay in the processor's cache."""
    one = partial(replicate, labels, cluster_size)
    return jax.lax.map(lambda pair: one(*pair), (donors, recipients), batch_size=BATCH)
