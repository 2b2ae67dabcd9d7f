"""4D-Var's time and memory on Lorenz-96 with 100,000 variables, all observed."""

from functools import partial

import equinox as eqx
import jax
import numpy as np

import jaxda as da
from bench.harness import clock, isolated
from bench.numpy_filters import lorenz96_step
from bench.problems import lorenz96

SIZE, WINDOW, ERROR = 100_000, 4, 0.5


def window(constraint):
    """One full window, from a background whose error has a standard deviation of `ERROR`."""
    system, ensemble, obs = lorenz96(SIZE, 2, WINDOW)
    rng, x = np.random.default_rng(1), ensemble.members[0]
    prior, truth = da.Gaussian(x + ERROR * rng.normal(size=SIZE), ERROR**2), []
    for _ in range(WINDOW):
        truth.append(x := lorenz96_step(x))
    obs = da.Observations(obs.times, truth + rng.normal(size=(WINDOW, SIZE)))
    system = system.replace(model_error=1e-3 if constraint == "weak" else None)
    var4d = da.Var4D(background=ERROR**2, window=WINDOW, rtol=1e-4)
    run = eqx.filter_jit(partial(da.assimilate, throw=False)).lower(var4d, system, prior, obs)
    compiled, start = run.compile(), clock()
    result = jax.block_until_ready(compiled(var4d, system, prior, obs))
    seconds = clock() - start
    if not (result.ok and result.info.converged.all()):
        raise AssertionError("The minimization fell short, so its time means nothing.")
    error, spread = da.metrics.rmse(result.mean, np.array(truth)), da.metrics.spread(result.std)
    return seconds, int(result.info.iterations.max()), float(error[-1]), float(spread[-1])


def main():
    print(f"Var4D, n = m = {SIZE:,}, a window of {WINDOW} cycles, 16 samples, rtol 1e-4")
    for constraint in ("strong", "weak"):
        (seconds, iterations, error, spread), peak = isolated(window, constraint)
        print(
            f"  {constraint:<6} {seconds / WINDOW:.1f} s a cycle, at most {iterations} iterations "
            f"a solve; final RMSE {error:.3f}, spread {spread:.3f}; peak {peak:.2f} GB"
        )
