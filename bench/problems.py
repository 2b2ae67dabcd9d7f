"""The Lorenz-96 problem that several benchmarks share."""

import jax
import numpy as np

import jaxda as da
from bench.numpy_filters import lorenz96_step

KEY = jax.random.key(0)


def lorenz96(n, members, cycles):
    """The system, an ensemble close to a truth on the attractor, and observations of it all."""
    rng = np.random.default_rng(0)
    x = 8 + rng.normal(size=min(n, 4000))
    for _ in range(200):
        x = lorenz96_step(x)
    x = np.resize(x, n)
    system = da.System(
        da.models.Lorenz96(n),
        da.Select(np.arange(n)),
        obs_error=1.0,
        geometry=da.Grid(n, periodic=True),
    )
    prior, values = da.Ensemble(x + 0.3 * rng.normal(size=(members, n))), np.empty((cycles, n))
    for row in values:
        x = lorenz96_step(x)
        row[:] = x + rng.normal(size=n)
    return system, prior, da.Observations(0.05 * np.arange(1, cycles + 1), values)


def letkf(inflation=1.02):
    return da.LETKF(inflation=inflation, localization=da.GaspariCohn(7.28))
