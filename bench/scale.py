"""How the LETKF's time and memory grow, on a ring and on the sphere; and start-up costs."""

import subprocess
import sys
from functools import partial

import numpy as np

import jaxda as da
from bench.harness import isolated, timed
from bench.problems import KEY, letkf, lorenz96
from jaxda.localization import neighbors

CYCLES = 3


def ring(n):
    run = timed(partial(da.assimilate, letkf(), *lorenz96(n, 20, CYCLES)), repeats=2)
    return run.seconds, run.compile_seconds


def sphere(n):
    """A latitude-longitude grid, and a tenth as many observations, at new places in each cycle."""
    rng, rows, m = np.random.default_rng(0), round((n / 2) ** 0.5), n // 10
    lat, lon = np.linspace(-89.9, 89.9, rows), np.linspace(0, 360, n // rows, endpoint=False)
    geometry = da.LatLon(lat[:, None], lon)
    system = da.System(lambda x, cycle: 0.9 * x, da.Interpolate(), obs_error=1.0, geometry=geometry)
    prior = da.Gaussian(np.zeros(geometry.shape), 1.0)
    half_width = 6371 * (30 / m) ** 0.5  # so that about 30 observations reach each place
    filter = da.LETKF(members=20, localization=da.GaspariCohn(half_width))

    latitudes = 0.998 * np.degrees(np.arcsin(rng.uniform(-1, 1, (CYCLES, m))))
    locations = np.stack([latitudes, rng.uniform(0, 360, (CYCLES, m))], axis=-1)
    obs = da.Observations(1 + np.arange(CYCLES), rng.normal(size=(CYCLES, m)), locations=locations)

    def run():
        neighbors.find_neighbors.cache_clear()  # so that the search is timed too
        return da.assimilate(filter, system, prior, obs, key=KEY).mean

    timing = timed(run, repeats=2)
    return timing.seconds, timing.compile_seconds


def compile_seconds(cycles):
    return timed(partial(da.assimilate, letkf(), *lorenz96(40, 20, cycles)), 1).compile_seconds


def import_seconds():
    """What `import jaxda` adds to the libraries that it loads."""
    program = (
        "import diffrax, equinox, jax, jax.scipy.stats, optax, scipy.optimize, scipy.sparse.linalg,"
        " scipy.spatial, scipy.special, time\n"
        "start = time.process_time()\nimport jaxda\nprint(time.process_time() - start)"
    )
    return min(float(subprocess.check_output([sys.executable, "-c", program])) for _ in range(3))


def main():
    for problem in (ring, sphere):
        print(f"LETKF on a {problem.__name__}, 20 members")
        costs = []
        for n in (100_000, 1_000_000):
            (seconds, compiling), peak = isolated(problem, n)
            costs.append(1e6 * seconds / CYCLES / n)
            print(
                f"  n = {n:9,}: {costs[-1]:.2f} µs a state and cycle, "
                f"{costs[-1] / costs[0]:.2f} x; {compiling:.1f} s more at first; peak {peak:.2f} GB"
            )
    for cycles in (100, 10_000):
        seconds, _ = isolated(compile_seconds, cycles)
        print(f"LETKF over {cycles:,} cycles: compiled in {seconds:.1f} s")
    print(f"import jaxda adds {import_seconds():.2f} s")
