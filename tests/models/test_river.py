import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxda.core.time.cycle import Cycle
from jaxda.models.river import River


@jax.jit
def step(model, x):
    return model(x, Cycle(0.0, 600.0, 600.0, np.zeros(0), max_dt=600.0))


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-13), (np.float32, 1e-5)])
def test_one_step_is_the_upwind_scheme(dtype, rtol):
    water, bed = np.random.default_rng(0).uniform(size=(2, 6))
    before, after = np.r_[0, water[:-1]], np.r_[water[1:], water[-1]]
    carried = water - 0.3 * (water - before) + 0.03 * (before - 2 * water + after)
    x = step(River(6), {"dissolved": water.astype(dtype), "sediment": (1e-3 * bed).astype(dtype)})
    assert x["dissolved"].dtype == x["sediment"].dtype == dtype
    assert_allclose(x["dissolved"], carried - 0.0126 * water + 0.006 * bed, rtol=rtol)
    assert_allclose(x["sediment"], 1e-3 * (bed + 0.012 * water - 0.0066 * bed), rtol=rtol)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="Shorten `dt`"):
        River(velocity=2.0)
    with pytest.raises(ValueError, match=r"River for a state of shape .*'dissolved': \(100,\)"):
        step(River(), np.ones(200))
