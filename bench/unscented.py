"""The UKF against dynamax's, and the adaptive filter's time against its number of model runs."""

import importlib.util
from functools import partial

import jax
import numpy as np

import jaxda as da
from bench.harness import race, require_agreement
from jaxda.cases import squared

SUBSTEPS = 200  # of RK4 in a cycle of the costly model; the plain one has 2


def dynamax_run(system, prior, obs, alpha):
    from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, UKFHyperParams, unscented_kalman_filter

    cycle, eye = jax.tree.map(lambda rows: rows[1], obs.cycles()), np.eye(len(prior.mean))
    errors = system.model_error * eye, system.obs_error * eye

    @jax.jit
    def run(mean, cov, Q, R, values):
        params = ParamsNLGSSM(mean, cov, lambda x: system.dynamics(x, cycle), Q, lambda x: x, R)
        settings = UKFHyperParams(alpha, 2.0, 0.0)
        posterior = unscented_kalman_filter(params, values, settings, None, ["filtered_means"])
        return posterior.filtered_means, posterior.marginal_loglik

    return partial(run, prior.mean, prior.cov * eye, *errors, obs.values)


def against_dynamax(cycles=2500, alpha=0.7):
    if importlib.util.find_spec("dynamax") is None:
        print('dynamax is absent, so there is no comparison with it: pip install ".[bench]"')
        return
    system = da.System(
        da.models.Lorenz96(), da.Select(np.arange(40)), model_error=0.01, obs_error=1.0
    )
    prior = da.Gaussian(np.full(40, 2.0), 1.0)
    # dynamax starts with an update, so the first observation is at the prior's time.
    _, obs = da.simulate(system, prior, 0.05 * np.arange(cycles), key=jax.random.key(0))
    theirs, selected, general = race(
        [dynamax_run(system, prior, obs, alpha)]
        + [
            partial(da.assimilate, da.UKF(alpha=alpha), system.replace(observe=h), prior, obs)
            for h in (system.observe, lambda x, cycle: x)
        ]
    )
    print(f"UKF on Lorenz-96, n = m = 40, {cycles} cycles")
    print(f"  {'dynamax':32}{1e6 * theirs.seconds / cycles:5.0f} µs a cycle", end="")
    print(f", compiled in {theirs.compile_seconds:.1f} s")
    for name, ours in [("jaxda, observed by Select", selected), ("jaxda, by a function", general)]:
        difference = require_agreement(ours.result.mean, theirs.result[0], 1e-6)
        require_agreement(ours.result.log_likelihood / theirs.result[1], 1, 1e-8)
        print(
            f"  {name:32}{1e6 * ours.seconds / cycles:5.0f} µs a cycle, compiled in "
            f"{ours.compile_seconds:.1f} s: {theirs.seconds / ours.seconds:.1f}x as fast, means "
            f"within {difference:.0e}"
        )


def adaptive(substeps, cycles, thresholds):
    twin = da.cases.get("squared").twin(0, cycles)
    system = squared.system(0.02, 0.2, dt=2 * squared.STEP / substeps)
    filters = [da.UKF(alpha=0.7)] + [
        da.AdaptiveUKF(alpha=0.7, **squared.ADAPTIVE | {"threshold": a, "model_threshold": b})
        for a, b in thresholds
    ]
    timings = race([partial(da.assimilate, f, system, twin.prior, twin.obs) for f in filters])
    print(f"The case `squared` with {substeps} RK4 steps a cycle, {cycles} cycles")
    print(f"  {'thresholds':16}{'runs':>6}{'share':>7}{'ms a cycle':>12}{'share':>7}{'RMSE':>8}")
    for name, timing in zip(["UKF", *thresholds], timings, strict=True):
        runs = np.mean(getattr(timing.result.info, "model_runs", squared.FULL_RUNS))
        rmse = da.metrics.rmse(timing.result.mean, twin.truth).mean()
        print(
            f"  {name!s:16}{runs:6.0f}{runs / squared.FULL_RUNS:7.2f}"
            f"{1e3 * timing.seconds / cycles:12.2f}{timing.seconds / timings[0].seconds:7.2f}"
            f"{rmse:8.3f}"
        )


def main():
    against_dynamax()
    adaptive(SUBSTEPS, 144, [(1.0, 1.0), (0.999, 0.8), (0.999, 0.4), (0.99, 0.1)])
    adaptive(2, 144, [(0.999, 0.8)])
