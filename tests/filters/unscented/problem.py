"""A small curved system whose noises enter both as arguments and additively."""

import jax.numpy as jnp
import numpy as np

import jaxda as da

N, W, M, V, CYCLES = 5, 3, 2, 4, 20
SCALING = {"alpha": 0.7, "beta": 2.0, "kappa": 0.5}
THRESHOLDS = {"threshold": 0.93, "model_threshold": 0.8, "obs_threshold": 0.9, "min_rank": 2}

_rng = np.random.default_rng(0)
F = 0.95 * np.linalg.qr(_rng.normal(size=(N, N)))[0]
B, H, D = (_rng.normal(size=shape) for shape in [(N, W), (M, N), (M, V)])
MEAN, VARIANCES = _rng.normal(size=N), np.linspace(0.5, 1.0, N)
RW, RV = np.array([0.002, 0.02, 0.01]), np.array([0.05, 0.2, 0.001, 0.1])
Q, R = np.array([4, 1, 8, 2, 0.5]) / 1000, np.array([[0.1, 0.04], [0.04, 0.2]])
VALUES = _rng.normal(size=(30, M))
VALUES[3] = VALUES[7, 0] = np.nan
OBS = da.Observations(np.arange(1.0, CYCLES + 1), VALUES[:CYCLES])


def f(x, w, cycle=None, xp=jnp):
    return F @ x + 0.2 * xp.sin(x) + (B @ w) * xp.cos(x)


def h(x, v, cycle=None, xp=jnp):
    return H @ x + 0.1 * (x[:M] + D @ v) ** 2 + D @ v


def system(dynamics=f, observe=h, Rw=RW, Rv=RV, Q=Q, R=R):
    return da.System(
        da.NonAdditive(dynamics, Rw), da.NonAdditive(observe, Rv), model_error=Q, obs_error=R
    )
