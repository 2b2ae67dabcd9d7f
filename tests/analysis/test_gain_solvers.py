"""The localized gain with many sensors, by either of its solvers."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxda as da
from jaxda.analysis import gain


@pytest.mark.extended
@pytest.mark.parametrize("only_iteration", [False, True])
def test_mean_and_slope_are_those_of_a_dense_solve(only_iteration, monkeypatch):
    """With so few steps allowed, accurate observations must have gone to the Cholesky factor."""
    m, rng = 1000 + only_iteration, np.random.default_rng(0)
    monkeypatch.setattr(gain, "MAX_STEPS", 150)
    if only_iteration:
        monkeypatch.setattr(gain, "FACTORED_SENSORS", m - 1)
    members, y, taper = rng.normal(size=(4, m)), rng.normal(size=m), da.GaspariCohn(8.0)

    def analyzed(variance):
        system = da.System(
            lambda x, cycle: x, da.Select(np.arange(m)), obs_error=variance, geometry=da.Grid(m)
        )
        problem = system, da.Ensemble(members), da.Observations([1.0], y[None])
        return da.assimilate(da.DEnKF(localization=taper), *problem, throw=False).mean[0] @ y

    both = jax.jit(jax.value_and_grad(analyzed))
    P = np.asarray(taper(np.subtract.outer(np.arange(m), np.arange(m)))) * np.cov(members.T)
    for variance in [1.0] if only_iteration else [1.0, 1e-6]:
        solved = np.linalg.solve(P + variance * np.eye(m), np.c_[y - members.mean(0), P @ y]).T
        expected = (members.mean(0) + P @ solved[0]) @ y, -solved[0] @ solved[1]
        assert_allclose(both(variance), expected, rtol=1e-7)
    assert np.isnan(both(1e-6)[0]) == only_iteration
