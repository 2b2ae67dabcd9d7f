"""What a reverse-mode gradient costs, in time against the run and in memory."""

import itertools
from functools import partial

import jax

import jaxda as da
from bench.grids import Field
from bench.harness import isolated, race, require_agreement
from bench.problems import letkf, lorenz96
from bench.shapes import ERRORS


def likelihood(build, n, members, cycles, **options):
    system, prior, obs = lorenz96(n, members, cycles)

    def run(inflation):
        return da.assimilate(build(inflation=inflation), system, prior, obs, throw=False, **options)

    return jax.jit(run), jax.jit(jax.grad(lambda inflation: run(inflation).log_likelihood))


def long_gradient():
    return float(likelihood(letkf, 1000, 20, 2000)[1](1.05))


def on_grids():
    for layers, members in itertools.product((1, 30), (40, 80)):
        field, costs = Field(members, layers), []
        for sd in ERRORS:
            forward, backward = race([field.jaxda(sd), field.gradient(sd)], rounds=0)
            costs.append(f"{backward.seconds / forward.seconds:.1f}")
        print(f"LETKF, {field}: the gradient costs {' / '.join(costs)} x the run")


def main():
    """Over much longer runs chaos amplifies the step, and differences are no check."""
    for name, build, n, members, cycles in [
        ("EKF", da.EKF, 40, 60, 200),
        ("ETKF", da.ETKF, 40, 24, 200),
        ("LETKF", letkf, 1000, 20, 100),
    ]:
        run, gradient = likelihood(build, n, members, cycles)
        forward, backward = race([partial(run, 1.08), partial(gradient, 1.08)])
        difference = (run(1.08 + 1e-6).log_likelihood - run(1.08 - 1e-6).log_likelihood) / 2e-6
        require_agreement(backward.result / difference, 1, 1e-5)
        print(
            f"{name}, n = {n}, {cycles} cycles: the gradient costs "
            f"{backward.seconds / forward.seconds:.1f} x the run; compiled in "
            f"{backward.compile_seconds:.1f} s"
        )
    on_grids()
    slope, peak = isolated(long_gradient)
    print(f"LETKF, n = 1000, 2000 cycles: gradient {slope:.4g}; peak {peak:.2f} GB")
