"""The subspace EKF against the full one on both models, and its memory on a large ring."""

import jax
import numpy as np

import jaxda as da
from bench.harness import clock, isolated

# The full filter is slow on the channel, so that run is short.
RUNS = {
    "lorenz2": (400, ["EKF", "SubspaceEKF-4", "SubspaceEKF-8", "SubspaceEKF-20"]),
    "qg": (40, ["EKF", "SubspaceEKF-20", "SubspaceEKF", "SubspaceEKF-100"]),
}
LARGE, RANK = 100_000, 30


def measure(filter, system, prior, obs, truth, scored):
    """The error, and the milliseconds that a cycle takes once compiled."""

    def run(*problem):
        return da.assimilate(*problem, throw=False)

    problem = filter, system, prior, obs
    compiled, start = jax.jit(run).lower(*problem).compile(), clock()
    result = jax.block_until_ready(compiled(*problem))
    milliseconds = 1e3 * (clock() - start) / len(obs)
    return float(da.metrics.rmse(result.mean, truth)[scored].mean()), milliseconds


def against_the_full_filter(name, cycles, labels):
    case = da.cases.get(name)
    twin, scored, full = case.twin(0, cycles), case.scored(cycles), None
    print(f"{name}, {cycles} cycles, scored after {scored.start}")
    for method in map(case.method, labels):
        error, milliseconds = measure(*method.build(twin), twin.obs, twin.truth, scored)
        full = full or milliseconds
        title = f"r = {method.settings['rank']}" if "rank" in method.settings else "EKF"
        speed = f"{milliseconds:8.2f} ms a cycle, {full / milliseconds:5.1f}x the EKF's speed"
        print(f"  {title:<8} RMSE {error:.3f} {speed}")


def large_ring():
    """Lorenz II as smooth as the published one, on a far finer ring with 1,000 sensors."""
    finer = LARGE / 240
    ring = da.Grid(LARGE, periodic=True)
    basis = da.bases.gaussian_process(None, RANK, ring, length=10 * finer)
    system = da.System(
        da.models.LorenzII(LARGE, k=int(33 * finer)),
        da.Select(np.arange(0, LARGE, 100)),
        obs_error=1.0,
    )
    rough = da.Gaussian(np.full(LARGE, 7.0), da.LowRank(basis.factor))
    start = da.simulate(system, rough, [10.0], key=jax.random.key(0))[0][0]
    times = 0.05 * np.arange(1, 21)
    truth, obs = da.simulate(system, da.Gaussian(start, 0.0), times, key=jax.random.key(1))
    system, prior = system.replace(model_error=0.01 * finer), da.Gaussian(0 * start, 30 * finer)
    filter = da.SubspaceEKF(basis=basis)
    return *measure(filter, system, prior, obs, truth, slice(10, None)), float(truth.std())


def main():
    for name, (cycles, labels) in RUNS.items():
        against_the_full_filter(name, cycles, labels)
    (error, milliseconds, spread), peak = isolated(large_ring)
    print(
        f"n = {LARGE:,}, r = {RANK}: RMSE {error:.3f} (the state's standard deviation is "
        f"{spread:.1f}), {milliseconds:.0f} ms a cycle, peak {peak:.2f} GB"
    )
