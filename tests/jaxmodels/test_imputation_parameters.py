import jax
import numpy as np
import pytest

from jaxmodels.imputation import models
from jaxmodels.imputation.models import PARAMETERS, DefaultModel, PaperModel
from jaxmodels.imputation.parameters import Parameter, lower_triangle
from jaxmodels.priors import InverseGamma, NormalDensity, Uniform, WeakScale

WIDE, SHIFT = NormalDensity(7.0), NormalDensity(1.0)
# Saved files hold these keys, and their parameters' names in this order. Only add to it.
PRIORS = {
    "demand": WIDE,
    "slopes": WIDE,
    "interactions": WIDE,
    "intercepts": WIDE,
    "donor": WIDE,
    "recipient": WIDE,
    "gap": WIDE,
    "log_latent_sd": WeakScale,
    "shift_donor": SHIFT,
    "shift_recipient": SHIFT,
    "log_step": WeakScale,
    "logit_persistence": Uniform,
    "log_error_sd": WeakScale,
    "shift_noise": SHIFT,
    "error_mixing": WIDE,
    "logit_tastes": Uniform,
    "log_noise_ratio": WeakScale,
    "log_outcome_error": WeakScale,
    "log_other_errors": WeakScale,
    "offsets": WIDE,
    "log_recipient_error": WeakScale,
    "recipient_offset": WIDE,
    "log_tails": WeakScale,
    "skew": NormalDensity(0.5),
    "log_tail_weight": NormalDensity(0.3),
    "noise_slopes": NormalDensity(0.3),
}


def test_each_parameter_has_its_prior():
    priors = DefaultModel(None, 1.0, 0.0, coefficient_sd=7.0).priors(PARAMETERS)
    described = {key: p if isinstance(p, tuple) else type(p) for key, p in priors.items()}
    assert list(described.items()) == list(PRIORS.items())


def test_given_priors_replace_the_declared_ones():
    outcome, proxy = InverseGamma(6.0, 0.5), InverseGamma(11.0, 3.0)
    expected = {"slopes": WIDE, "intercepts": WIDE, "log_outcome_error": outcome}
    assert DefaultModel(None, 1.0, outcome, 7.0).priors(expected) == expected
    expected["log_error_sd"] = proxy
    assert PaperModel(None, 1.0, outcome, 7.0, proxy, None, None, None).priors(expected) == expected


def test_a_parameter_is_declared_once_and_else_has_no_prior():
    declared = [each.key for each in vars(models).values() if isinstance(each, Parameter)]
    assert sorted(declared) == sorted(PARAMETERS)
    with pytest.raises(KeyError, match="log_unheard_of"):
        DefaultModel(None, 1.0, 0.0).priors(["log_unheard_of"])


@pytest.mark.parametrize("parameter", PARAMETERS.values(), ids=PARAMETERS)
def test_numpy_and_jax_constrain_alike(parameter):
    free = {parameter.key: np.array([-3.0, 0.0, 2.0])}
    assert isinstance(parameter.of(free), np.ndarray)
    np.testing.assert_allclose(parameter.of(jax.device_put(free)), parameter.of(free), rtol=1e-5)


def test_a_triangle_is_filled_by_rows_for_every_draw():
    matrices = lower_triangle(np.array([[1.0, 2, 3]] * 2), np.array([[4.0, 5, 6]] * 2))
    np.testing.assert_array_equal(matrices, [[[1, 0, 0], [4, 2, 0], [5, 6, 3]]] * 2)


def test_a_block_is_listed_proxy_by_proxy():
    free = {"donor": np.zeros(1), "intercepts": np.zeros((2, 2)), "slopes": np.zeros(2)}
    flat = np.array(["donor", "a:1", "b:1", "a:x", "b:x", "a:slope", "b:slope"])
    listed = ["a:slope", "a:1", "a:x", "b:slope", "b:1", "b:x", "donor"]
    assert flat[PARAMETERS.listed_order(free)].tolist() == listed
