"""The KF under `vmap` over series, which share a covariance if they share their gaps."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxda as da
from tests.reference import kalman_filter

M, H = np.array([[0.9, 0.3], [-0.2, 0.8]]), np.array([[1.0, 0.5], [0.0, 1.0], [1.0, -1.0]])


def run(values, variance=0.5):
    system = da.System(M, H, model_error=0.1, obs_error=variance)
    obs = da.Observations(np.arange(1.0, 6), values)
    result = da.assimilate(da.KF(), system, da.Gaussian(np.zeros(2), 1.0), obs, throw=False)
    return result.mean, result.log_likelihood


def exact(values, variance=0.5):
    found = kalman_filter(
        np.zeros(2), np.eye(2), M, 0.1 * np.eye(2), H, variance * np.eye(3), values
    )
    return found.mean, found.log_likelihood.sum()


def series(own_gap):
    values = np.random.default_rng(0).normal(size=(2, 2, 5, 3))
    values[..., 1, :] = values[..., 3, 0] = np.nan
    values[own_gap] = np.nan
    return values


def test_series_with_the_same_or_other_gaps_are_exact():
    mapped = jax.jit(jax.vmap(jax.vmap(run)))
    for own_gap in [np.s_[..., 2, 1], np.s_[0, :, 2, 1], np.s_[:, 1, 2, 1], np.s_[1, 0]]:
        values = series(own_gap)
        means, likelihoods = mapped(values)
        for index in np.ndindex(2, 2):
            expected = exact(values[index])
            assert_allclose(means[index], expected[0], atol=1e-12)
            assert_allclose(likelihoods[index], expected[1], atol=1e-12)


@pytest.mark.extended
def test_their_gradient_matches_central_differences():
    def total(variance, values):
        return jax.vmap(run, (0, None))(values, variance)[1].sum()

    slope = jax.jit(jax.grad(total))
    for values in (series(np.s_[..., 2, 1])[0], series(np.s_[0, 0, 2, 1])[0]):
        up, down = (sum(exact(own, 0.5 + h)[1] for own in values) for h in (1e-6, -1e-6))
        assert_allclose(slope(0.5, values), (up - down) / 2e-6, rtol=1e-7)
