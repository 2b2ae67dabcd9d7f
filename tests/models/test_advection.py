import jax
import numpy as np
from numpy.testing import assert_allclose

import jaxda as da
from jaxda.cases.advection import waves


def test_whole_cells_are_a_roll_and_fractions_shift_a_wave():
    cycle = jax.tree.map(lambda rows: rows[0], da.Observations([5.0], [0.0]).cycles())
    run = jax.jit(lambda model, x: model(x, cycle))
    x, angles = np.random.default_rng(0).normal(size=12), np.arange(12) * np.pi / 6
    assert_allclose(run(da.models.Advection(12, damping=0.9), x), 0.9**5 * np.roll(x, 5), 0, 1e-14)
    moved = run(da.models.Advection(12, velocity=-0.3), np.sin(angles))
    assert_allclose(moved, np.sin(angles + 1.5 * np.pi / 6), 0, 1e-14)


def test_the_waves_have_equal_power_in_the_first_25_wavenumbers():
    factor = waves(0.05).factor
    power = np.fft.rfft(factor @ factor[0]).real
    assert_allclose(np.sum(factor**2, axis=1), 0.05)
    assert_allclose(power, (np.arange(501) > 0) & (np.arange(501) <= 25), 0, 1e-12)
