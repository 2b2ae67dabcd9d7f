"""How long the README's example takes at its first call and its first gradient, with no cache."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxda as da
from bench.harness import timed


def main():
    jax.config.update("jax_enable_compilation_cache", False)
    system = da.System(
        da.models.Lorenz96(n=40, forcing=8.0, dt=0.05),
        da.Select(np.arange(0, 40, 2)),
        obs_error=1.0,
        geometry=da.Grid(40, periodic=True),
    )
    prior = da.Gaussian(jnp.full(40, 2.0), 1.0)
    _, obs = da.simulate(system, prior, 0.05 * np.arange(1, 201), key=jax.random.key(0))

    def run(inflation):
        letkf = da.LETKF(members=20, inflation=inflation, localization=da.GaspariCohn(7.0))
        result = da.assimilate(letkf, system, prior, obs, key=jax.random.key(1), throw=False)
        return result.log_likelihood

    for name, call in [("The run", run), ("Its gradient", jax.grad(run))]:
        timing = timed(lambda call=call: call(1.03))
        print(f"{name}: {timing.seconds:.3f} s, and {timing.compile_seconds:.1f} s more at first")
