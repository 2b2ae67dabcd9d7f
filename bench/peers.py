"""The EKF, EnKF and KF against dynamax, cuthbert and statsmodels."""

import importlib.util
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxda as da
from bench.harness import compare, race, require_agreement
from bench.problems import KEY, lorenz96


def one_step(system, obs):
    cycle = jax.tree.map(lambda rows: rows[0], obs.cycles())
    return lambda x: system.dynamics(x, cycle)


def ekf(cycles=5000):
    from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_filter

    system, ensemble, obs = lorenz96(40, 2, cycles)
    mean, eye, step = ensemble.members[0], np.eye(40), one_step(system, obs)

    @jax.jit
    def theirs(mean, cov, Q, R, values):
        params = ParamsNLGSSM(mean, cov, step, Q, lambda x: x, R)
        posterior = extended_kalman_filter(params, values, output_fields=["filtered_means"])
        return posterior.filtered_means, posterior.marginal_loglik

    problem = system.replace(model_error=0.01), da.Gaussian(mean, 1.0), obs
    ours, peer = race([
        partial(da.assimilate, da.EKF(), *problem, t0=obs.times[0]),  # dynamax updates first
        partial(theirs, mean, eye, 0.01 * eye, eye, obs.values),
    ])  # fmt: skip
    apart = require_agreement(ours.result.mean, peer.result[0], 1e-6)
    compare("EKF, n = 40", cycles, ours, [("dynamax", peer.seconds / cycles, apart)])


def enkf(cycles=3000):
    import cuthbert
    from cuthbert.ensemble_kalman.ensemble_kalman_filter import build_filter

    system, prior, obs = lorenz96(40, 40, cycles)
    step = one_step(system, obs)

    @jax.jit
    def theirs(members, root, values, key):
        filter = build_filter(
            lambda key: jnp.zeros(40),
            lambda y: lambda x, key: step(x),
            lambda y: (lambda x: x, root, y),
            n_particles=40,
            inflation=0.06,
        )
        start = filter.init_prepare(key=key)._replace(ensemble=members)
        states = cuthbert.filter(filter, values, start, key=key)
        return states.mean, states.log_normalizing_constant[-1]

    ours, peer = race([
        partial(da.assimilate, da.EnKF(inflation=1.06), system, prior, obs, key=KEY),
        partial(theirs, prior.members, np.eye(40), obs.values, KEY),
    ])  # fmt: skip
    # The two draw different perturbations, so it is their likelihoods that must agree.
    apart = require_agreement(ours.result.log_likelihood / peer.result[1], 1, 5e-3)
    compare("EnKF, n = 40, 40 members", cycles, ours, [("cuthbert", peer.seconds / cycles, apart)])


def kf(cycles=100_000):
    from dynamax.linear_gaussian_ssm import lgssm_filter
    from dynamax.linear_gaussian_ssm.inference import make_lgssm_params
    from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

    F, H, eye = 0.95 * (np.eye(4) + 0.1 * np.eye(4, k=2)), np.eye(2, 4), np.eye(4)
    system, prior = da.System(F, H, model_error=0.1, obs_error=0.5), da.Gaussian(np.zeros(4), 1.0)
    _, obs = da.simulate(system, prior, np.arange(cycles), key=KEY)
    params = make_lgssm_params(np.zeros(4), eye, F, 0.1 * eye, H, 0.5 * eye[:2, :2])
    model = KalmanFilter(
        2, 4, design=H, obs_cov=0.5 * eye[:2, :2], transition=F, selection=eye, state_cov=0.1 * eye,
        tolerance=0,  # no steady-state shortcut
    )  # fmt: skip
    model.bind(np.array(obs.values))
    model.initialize_known(np.zeros(4), eye)
    ours, *peers = race([
        partial(da.assimilate, da.KF(), system, prior, obs),
        partial(jax.jit(lambda p, y: lgssm_filter(p, y).filtered_means), params, obs.values),
        lambda: model.filter().filtered_state.T,
    ])  # fmt: skip
    others = [
        (name, peer.seconds / cycles, require_agreement(ours.result.mean, peer.result, 1e-6))
        for name, peer in zip(["dynamax", "statsmodels"], peers, strict=True)
    ]
    compare(f"KF, n = 4, m = 2, {cycles:,} steps", cycles, ours, others)


def main():
    if not all(map(importlib.util.find_spec, ["dynamax", "cuthbert", "statsmodels"])):
        print('The peers are absent, so there is nothing to compare: pip install ".[bench]"')
        return
    ekf()
    enkf()
    kf()
