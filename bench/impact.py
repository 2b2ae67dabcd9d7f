"""What the impacts of all the observations cost, against the run."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxda as da
from bench.harness import race, require_agreement
from bench.problems import letkf, lorenz96


def score(result):
    return jnp.mean(result.mean**2)


def measure(name, filter, n, members, cycles):
    system, prior, obs = lorenz96(n, members, cycles)

    def of_values(entry):
        return jax.jit(lambda y: entry(filter, system, prior, da.Observations(obs.times, y)))

    run = of_values(da.assimilate)
    impact = of_values(partial(da.impact, score))
    forward, backward = race([partial(run, obs.values), partial(impact, obs.values)])
    way = np.random.default_rng(0).normal(size=obs.values.shape)
    step = 1e-6 * way * forward.result.innovation
    difference = (score(run(obs.values + step)) - score(run(obs.values - step))) / 2e-6
    agreement = np.sum(way * backward.result) / difference
    require_agreement(agreement, 1, 1e-5)
    print(
        f"{name}, n = m = {n}, {cycles} cycles: the impacts cost "
        f"{backward.seconds / forward.seconds:.1f} x the run, and are within "
        f"{abs(agreement - 1):.0e} of central differences"
    )


def main():
    measure("EKF", da.EKF(inflation=1.08), 40, 60, 200)
    measure("ETKF", da.ETKF(inflation=1.08), 40, 24, 200)
    measure("LETKF", letkf(1.04), 40, 20, 400)
    measure("LETKF", letkf(1.04), 1000, 20, 100)
