"""The ETKF and LETKF against NumPy and DAPPER, and a sweep under `vmap` against single runs."""

import os
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import jax
import numpy as np

import jaxda as da
from bench import numpy_filters
from bench.harness import compare, race, require_agreement
from bench.problems import letkf, lorenz96


def dapper(members, values, half_width):
    """DAPPER's means, its seconds a cycle, which include its own statistics, and its version."""
    if not (python := os.environ.get("DAPPER_PYTHON")):
        print("For DAPPER, set DAPPER_PYTHON to the Python of an environment that has it.")
        return None
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "run.npz"
        np.savez(file, members=members, values=values, half_width=half_width)
        script, quiet = (
            Path(__file__).with_name("dapper_run.py"),
            {"MPLBACKEND": "agg", "HOME": folder},
        )
        subprocess.run(
            [python, "-P", script, file],
            check=True,
            env=os.environ | quiet,
            stdout=subprocess.DEVNULL,
        )
        with np.load(file) as done:
            return done["means"], float(done["seconds"]) / len(values), str(done["version"])


def against_baselines(title, filter, baseline, n, members, lengths, tolerance):
    """`lengths` are the cycles that jaxda, NumPy and DAPPER each run."""
    system, prior, obs = lorenz96(n, members, lengths[0])
    ours, plain = race([
        partial(da.assimilate, filter, system, prior, obs),
        partial(baseline, prior.members, obs.values[: lengths[1]], inflation=1.02),
    ])  # fmt: skip
    first = ours.result.mean[:10]
    others = [
        ("NumPy", plain.seconds / lengths[1], require_agreement(first, plain.result[:10], 1e-8))
    ]
    half_width = getattr(filter.localization, "half_width", 0.0)
    if peer := dapper(prior.members, obs.values[: lengths[2]], half_width):
        means, seconds, version = peer
        apart = require_agreement(first[: lengths[2]], means[:10], tolerance)
        others.append((f"DAPPER {version}", seconds, apart))
    compare(title, lengths[0], ours, others)


def accurate_observations():
    system, prior, obs = lorenz96(4000, 20, 1)
    variance = (0.3 / 1000) ** 2
    ours = da.assimilate(letkf(), system.replace(obs_error=variance), prior, obs).mean
    plain = numpy_filters.letkf(prior.members, obs.values, half_width=7.28, obs_variance=variance)
    apart = require_agreement(ours, plain, 1e-8)
    print(f"  with errors 1,000 times under the spread: differs from NumPy by {apart:.0e}")


def sweep(count=64, cycles=500):
    system, prior, obs = lorenz96(40, 24, cycles)
    inflations = np.linspace(1.02, 1.2, count)

    def run(inflation):
        return da.assimilate(da.ETKF(inflation=inflation), system, prior, obs, throw=False)

    one, many = jax.jit(run), jax.jit(jax.vmap(run))
    mapped, singles = race([partial(many, inflations), lambda: [one(a) for a in inflations]], 2)
    apart = require_agreement(
        mapped.result.mean[:, :10], [r.mean[:10] for r in singles.result], 1e-8
    )
    others = [("single runs", singles.seconds / cycles / count, apart)]
    compare(f"A sweep of {count} ETKF inflations under vmap", cycles * count, mapped, others)


def main():
    etkf, local = da.ETKF(inflation=1.02), partial(numpy_filters.letkf, half_width=7.28)
    against_baselines(
        "ETKF, n = 40, 24 members", etkf, numpy_filters.etkf, 40, 24, (5000, 1000, 500), 1e-8
    )
    # DAPPER analyzes pairs of points together and drops small weights, so it agrees only roughly.
    against_baselines("LETKF, n = 4,000, 20 members", letkf(), local, 4000, 20, (100, 10, 4), 0.2)
    accurate_observations()
    sweep()
