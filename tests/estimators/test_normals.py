import jax
import numpy as np
import pytest

from estimators.normals import Streams, standard_normals
from tests.lowering import assert_gpu_ready


@pytest.mark.parametrize("shape", [(1,), (3, 6667)])
def test_both_routes_give_numpys_own_normals(shape):
    seeds = np.random.SeedSequence(7).spawn(20)
    expected = [np.random.RandomState(np.random.PCG64(own)).standard_normal(shape) for own in seeds]
    streams, jitted = Streams.of(seeds), jax.jit(standard_normals, static_argnums=1)
    np.testing.assert_array_equal(standard_normals(streams, shape), expected)
    with jax.enable_x64(True):
        np.testing.assert_allclose(jitted(streams, shape), expected, rtol=0, atol=1e-12)
    assert_gpu_ready(jitted, streams, shape)
