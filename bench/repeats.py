"""What a second call costs, with the check that the user's functions have not changed."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxda as da
from bench.harness import race, require_agreement

FORCING = 8.0


def lorenz96(t, x, args):
    return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + FORCING


def main():
    """The README's example. Inside a `jit` nothing is checked, so that is the least it can cost."""
    compilations = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compilations.append(event) if "backend_compile" in event else None
    )
    built_in, grid = da.models.Lorenz96(n=40, forcing=8.0, dt=0.05), da.Grid(40, periodic=True)
    system = da.System(built_in, da.Select(np.arange(0, 40, 2)), obs_error=1.0, geometry=grid)
    prior = da.Gaussian(jnp.full(40, 2.0), 1.0)
    _, obs = da.simulate(system, prior, 0.05 * np.arange(1, 201), key=jax.random.key(0))
    letkf = da.LETKF(members=20, inflation=1.03, localization=da.GaspariCohn(7.0))

    for name, model in [("built-in", built_in), ("user's own", da.ODE(lorenz96, 0.05))]:

        def run(key, system=system.replace(dynamics=model)):  # noqa: B008
            return da.assimilate(letkf, system, prior, obs, key=key, throw=False).mean

        key, whole = jax.random.key(1), jax.jit(run)
        plain, least = race([lambda f=f, key=key: f(key) for f in (run, whole)], rounds=20)
        require_agreement(plain.result, least.result, 1e-6)
        before = len(compilations)
        run(key)
        print(
            f"LETKF, {name} model: a second call takes {1e3 * plain.seconds:.1f} ms, "
            f"{plain.seconds / least.seconds:.2f} x the same under `jit`, and compiles "
            f"{len(compilations) - before} programs"
        )
