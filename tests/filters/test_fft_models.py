"""An FFT beside a matrix factorization, which XLA's CPU backend cannot lay out unaided."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxda as da

N, slow = 16, pytest.mark.slow
SHIFT, SPECTRUM = np.exp(-2j * np.pi * np.arange(N // 2 + 1) / N), 1 + np.fft.fftfreq(N) ** 2
CIRCULANT = np.fft.ifft(SPECTRUM[:, None] * np.fft.fft(np.eye(N), axis=0), axis=0).real
MEMBERS = np.random.default_rng(0).normal(size=(8, N))
FILTERS = [
    pytest.param(da.ETKF(), id="ETKF"),
    *(
        pytest.param(filter, id=type(filter).__name__, marks=slow)
        for filter in (
            da.EnKF(), da.EnKFN(), da.IEnKS(iterations=2), da.EKF(), da.UKF(), da.RRKF(rank=7),
            da.RRSQRT(rank=7), da.SubspaceEKF(basis=np.eye(N)[:, :5]), da.CGKF(iterations=8),
        )
    ),
]  # fmt: skip


def likelihood(members, filter, by_fft, error=None):
    def advect(x, cycle):
        return jnp.fft.irfft(SHIFT * jnp.fft.rfft(x)) if by_fft else jnp.roll(x, 1)

    system = da.System(advect, lambda x, c: advect(x, c)[3:4], model_error=error, obs_error=0.5)
    obs, key = da.Observations([1.0], [2.0]), jax.random.key(0)
    result = da.assimilate(filter, system, da.Ensemble(members), obs, key=key, throw=False)
    return result.log_likelihood + result.mean[0, 0]


@pytest.mark.parametrize("filter", FILTERS)
def test_a_shift_by_fft_is_a_shift(filter):
    errors = (None, None) if type(filter) is da.ETKF else (da.Spectral(SPECTRUM), CIRCULANT)
    if not hasattr(filter, "members"):  # a truncation of tied eigenvalues is not unique
        errors = errors[:1] * 2
    by_fft, by_roll = map(likelihood, [MEMBERS] * 2, [filter] * 2, [True, False], errors)
    assert_allclose(by_fft, by_roll, 1e-7)


@slow
@pytest.mark.parametrize("filter", [da.ETKF(), da.RRKF(rank=7)])
def test_so_is_its_gradient(filter):
    by_fft, by_roll = (jax.grad(likelihood)(MEMBERS, filter, by_fft) for by_fft in (True, False))
    assert_allclose(by_fft, by_roll, atol=1e-9)
