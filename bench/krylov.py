"""The Krylov filters on the heat equation, and RRSQRT's two truncations."""

import functools
import warnings

import jax
import numpy as np

import jaxda as da
from bench import harness
from jaxda.cases import heat
from jaxda.filters.rrsqrt.reduction import Root

KINDS = ("CGKF", "CGVKF", "LBFGSKF", "LBFGSVKF")


def heat_run(n, cycles, kind, repeats=1, **settings):
    """The seconds that a cycle takes, and the last analysis's RMSE."""
    twin = heat.generate(n, jax.random.key(0), cycles)
    filter = getattr(da, kind)(**settings)
    with warnings.catch_warnings(action="ignore", category=da.ConvergenceWarning):
        timing = harness.timed(
            lambda: da.assimilate(filter, twin.system, twin.prior, twin.obs), repeats
        )
    return timing.seconds / cycles, float(da.metrics.rmse(timing.result.mean, twin.truth)[-1])


def against_the_kalman_filter():
    print("Heat equation, 32 x 32, 20 cycles, 40 iterations, all of them used")
    exact, rmse = heat_run(32, 20, "KF")
    print(f"  {'KF':9} {1e3 * exact:7.1f} ms a cycle         last RMSE {rmse:.3f}")
    for kind in KINDS:
        seconds, rmse = heat_run(32, 20, kind, 3)
        ratio = exact / seconds
        print(f"  {kind:9} {1e3 * seconds:7.1f} ms a cycle  {ratio:4.0f}x  last RMSE {rmse:.3f}")


def growth():
    print("CGKF on the heat equation, 3 cycles, 40 iterations, all of them used; a process each")
    for n in (32, 128, 256, 512):
        (seconds, _), peak = harness.isolated(heat_run, n, 3, "CGKF")
        print(
            f"  {n:3} x {n:3}: {1e3 * seconds:7.1f} ms a cycle, {1e6 * seconds / n**2:4.1f} us a "
            f"state; peak {peak:.2f} GB, where an n x n array takes {8 * n**4 / 1e9:.3g}"
        )


@functools.partial(jax.jit, static_argnames="truncation")
def truncate(factor, noise, truncation):
    root = Root(factor, [da.LowRank(noise)], np.ones(len(factor)))
    if truncation == "eigen":
        return root.by_eigenvectors(), 0
    return root.by_lanczos(2 * factor.shape[1] + 20, 1e-8)[:2]


def truncations():
    print("One RRSQRT truncation; each column's standard deviation is 0.8 of the one before")
    rng = np.random.default_rng(0)
    for n, rank, modes in [(200, 20, 10), (20_000, 20, 10), (2000, 10, 250), (20_000, 10, 250)]:
        columns = rng.normal(size=(n, rank + modes)) * 0.8 ** np.arange(rank + modes)
        blocks = jax.device_put((columns[:, :rank], columns[:, rank:]))
        eigen, lanczos = (
            harness.timed(functools.partial(truncate, *blocks, truncation), 10)
            for truncation in ("eigen", "lanczos")
        )
        harness.require_agreement(*(np.sum(t.result[0] ** 2, 1) for t in (eigen, lanczos)), 1e-6)
        print(
            f"  n = {n:5}, rank {rank}, {modes:3} modes: eigen {1e3 * eigen.seconds:6.2f} ms, "
            f"lanczos {1e3 * lanczos.seconds:6.2f} ms in {lanczos.result[1]} steps"
        )


def main():
    against_the_kalman_filter()
    growth()
    truncations()
