import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import jaxda as da
from jaxda.core.base.errors import ConvergenceWarning
from jaxda.filters.ensemble.particle import systematic_resampling
from tests.reference import kalman_filter

KEY = jax.random.key(0)


def test_each_member_has_its_share_of_children_rounded_up_or_down():
    weights = np.array([0, 0.02, 0.5, 0, 0.13, 0.35, 0, 0])
    resample = jax.jit(jax.vmap(systematic_resampling, (0, None)))
    parents = np.asarray(resample(jax.random.split(KEY, 2000), weights))
    children = (parents[..., None] == np.arange(8)).sum(1)
    assert (np.abs(children - 8 * weights) < 1).all()
    assert_allclose(children.mean(0), 8 * weights, atol=0.04)


def test_weights_follow_bayes_rule_for_angles_and_noise_that_depends_on_the_state():
    members = np.array([170.0, 178.0, 183.0, 190.0])
    observe = da.NonAdditive(lambda x, v, cycle: (x + 180) % 360 - 180 + (x - 160) * v, 0.25)
    system = da.System(1.0, observe, residual=lambda a, b: (a - b + 180) % 360 - 180)
    obs = da.Observations([0], [-177.0])
    result = da.assimilate(da.ParticleFilter(), system, da.Ensemble(members[:, None]), obs, key=KEY)
    density = norm.pdf(183, members, (members - 160) / 2)
    assert_allclose(result.state.estimate.weights, density / density.sum())
    assert_allclose(result.log_likelihood, np.log(density.mean()))
    assert_allclose(result.innovation[0], 183 - members.mean())
    assert_allclose(result.std[0] ** 2, np.cov(members, aweights=density))


def test_only_copies_are_jittered_and_by_the_weighted_spread():
    members = np.random.default_rng(0).normal(size=(20_000, 1))
    system, obs = da.System(1.0, 1.0, obs_error=0.25), da.Observations([0, 1], [1.0, np.nan])

    def run(**settings):
        filter = da.ParticleFilter(**settings)
        return da.assimilate(filter, system, da.Ensemble(members), obs, key=KEY)

    plain, jittered = run(jitter=0.0), run(jitter=2.0)
    noise = np.ravel(jittered.state.members - plain.state.members)
    _, parent, children = np.unique(
        np.ravel(plain.state.members), return_inverse=True, return_counts=True
    )
    assert ((noise != 0) == (children[parent] > 1)).all()
    assert_allclose(noise[noise != 0].std(), 2 * 20_000**-0.2 * plain.std[0, 0], 0.03)
    assert_allclose(run(jitter=2.0, threshold=0.1).state.members, members)


def test_the_score_gradient_tends_to_the_true_one_and_the_pathwise_does_not():
    values, one = np.array([[2.0], [2.5], [3.0], [2.0], [2.5], [3.0]]), np.eye(1)

    def slope(gradient):
        def likelihood(r):
            filter = da.ParticleFilter(members=50_000, threshold=1.0, gradient=gradient)
            system, prior = da.System(1.0, 1.0, model_error=0.02, obs_error=r), da.Gaussian([0], 1)
            obs = da.Observations(np.arange(1, 7), values)
            return da.assimilate(filter, system, prior, obs, key=KEY, throw=False).log_likelihood

        return jax.jit(lambda: jax.jvp(likelihood, (1.0,), (1.0,)))()

    exact = [
        kalman_filter(np.zeros(1), one, one, 0.02 * one, one, r * one, values).log_likelihood.sum()
        for r in (1 - 1e-5, 1 + 1e-5)
    ]
    (value, score), (same, pathwise) = slope("score"), slope("pathwise")
    true = (exact[1] - exact[0]) / 2e-5
    print("\ntrue, score, pathwise:", true, score, pathwise)
    assert_allclose(value, same, 1e-12)
    assert_allclose(value, exact[0], 0.01)
    assert abs(score - true) < 0.1 and abs(pathwise - true) > 1


def test_collapse_warns_and_bad_settings_are_refused():
    system = da.System(da.BlackBox(lambda x, cycle: x), np.eye(30), obs_error=1e-3)
    problem = system, da.Gaussian(np.zeros(30), 1.0), da.Observations([1, 2], np.zeros((2, 30)))
    with pytest.warns(ConvergenceWarning, match="collapsed onto one member in 2 of 2"):
        result = da.assimilate(da.ParticleFilter(members=10), *problem, key=KEY)
    assert jnp.all(result.forecast_std[1] > 0.1)  # the default jitter parts the copies
    with pytest.raises(ValueError, match="needs a `key`"):
        da.assimilate(da.ParticleFilter(members=10), *problem)
    for name, value in [("members", 1), ("threshold", 2), ("jitter", -1), ("gradient", "exact")]:
        with pytest.raises(ValueError, match=f"`{name}`"):
            da.ParticleFilter(**{name: value})
