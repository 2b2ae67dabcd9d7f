import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxda.core.time.cycle import Cycle
from jaxda.models.heat import Heat


@jax.jit
def three_steps(model, x):
    dt = 3 * model.dt
    return model(x, Cycle(0.0, dt, dt, np.zeros(0), max_dt=dt))


def test_a_sine_mode_decays_at_its_discrete_rate():
    nodes = np.pi * np.arange(1, 8) / 8
    mode = np.outer(np.sin(nodes), np.sin(2 * nodes))
    gain = 1 - 0.5 * 0.2 * (4 - 2 * np.cos(np.pi / 8) - 2 * np.cos(2 * np.pi / 8))
    assert_allclose(three_steps(Heat(7, diffusivity=0.5), mode), gain**3 * mode, atol=1e-14)


def test_the_source_is_per_unit_time_and_float32_is_kept():
    source = np.arange(9.0).reshape(3, 3)
    heated = three_steps(Heat(3, 0.0, source, dt=0.5), np.zeros((3, 3), np.float32))
    assert heated.dtype == np.float32
    assert_allclose(heated, 1.5 * source, rtol=1e-6)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match=r"`diffusivity` must be at most 1\.25"):
        Heat(8, diffusivity=2.0)
    with pytest.raises(ValueError, match=r"`source` must .* \(8, 8\)"):
        Heat(8, source=np.ones(8))
    with pytest.raises(ValueError, match=r"Heat for a state of shape \(8, 8\)"):
        three_steps(Heat(8), np.ones(64))
