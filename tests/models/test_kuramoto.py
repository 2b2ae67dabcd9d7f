import jax
import numpy as np
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxda as da

ANGLES = 2 * np.pi * np.arange(1, 129) / 128
K = np.append(np.arange(64), 0) / 16
START = np.cos(ANGLES) * (1 + np.sin(ANGLES))


def run(model, u, time):
    cycle = jax.tree.map(lambda rows: rows[0], da.Observations([time], [0.0]).cycles())
    return jax.jit(lambda u: model(u, cycle))(u)


def advection(v):
    return -0.5j * K * np.fft.rfft(np.fft.irfft(v) ** 2)


def test_short_steps_agree_with_an_implicit_solver():
    def tendency(t, u):
        return np.fft.irfft((K**2 - K**4) * np.fft.rfft(u) + advection(np.fft.rfft(u)))

    exact = solve_ivp(tendency, (0, 20), START, "LSODA", rtol=1e-11, atol=1e-12).y[:, -1]
    assert_allclose(run(da.models.KuramotoSivashinsky(dt=1 / 32), START, 20.0), exact, 0, 1e-6)


def test_long_steps_equal_etdrk4_with_coefficients_from_contour_integrals():
    h, v = 0.5, np.fft.rfft(START)
    z = h * (K**2 - K**4)[:, None] + np.exp(1j * np.pi * (np.arange(16) + 0.5) / 16)
    e, decay = np.exp(z), np.exp(h * (K**2 - K**4) / 2)
    tops = [
        z**2 * (np.exp(z / 2) - 1),
        -4 - z + e * (4 - 3 * z + z**2),
        2 + z + e * (z - 2),
        -4 - 3 * z - z**2 + e * (4 - z),
    ]
    q, f, g, k = (h * np.mean(top / z**3, axis=1).real for top in tops)
    for _ in range(60):
        a = decay * v + q * advection(v)
        b = decay * v + q * advection(a)
        c = decay * a + q * (2 * advection(b) - advection(v))
        v = decay**2 * v + f * advection(v) + 2 * g * (advection(a) + advection(b))
        v += k * advection(c)
    assert_allclose(run(da.models.KuramotoSivashinsky(), START, 30.0), np.fft.irfft(v), 0, 1e-9)


def test_float32_stays_float32_and_keeps_the_mean():
    u = run(da.models.KuramotoSivashinsky(), START.astype("float32") + 0.5, 50.0)
    assert u.dtype == "float32" and u.std() > 0.5
    assert_allclose(u.mean(), 0.5, 1e-4)
