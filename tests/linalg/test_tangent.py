"""Models that JAX can differentiate in reverse mode only."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxda as da
from jaxda.linalg.tangent import linearize

PRIOR, OBS = da.Gaussian([1.0, 0.2], 0.5), da.Observations([0.5, 1.0], [0.9, 0.6])
slow = pytest.mark.slow

sine = jax.custom_vjp(lambda x: jnp.sin(x))
sine.defvjp(lambda x: (jnp.sin(x), x), lambda x, g: (jnp.cos(x) * g,))


def pendulum(t, x, damping):
    return jnp.array([x[1], -jnp.sin(x[0]) - damping * x[1]])


def solved_by_hand(x, cycle, damping=0.1):
    term = diffrax.ODETerm(pendulum)
    solution = diffrax.diffeqsolve(term, diffrax.Euler(), cycle.start, cycle.time, 0.25, x, damping)
    return solution.ys[-1]


def run(filter, dynamics, observe=np.eye(2)[:1], entry=da.assimilate):  # noqa: B008
    system = da.System(dynamics, observe, model_error=0.01, obs_error=0.1)
    return entry(filter, system, PRIOR, OBS, key=jax.random.key(0))


def test_the_tangent_and_its_own_derivative_are_right():
    x, v = jnp.array([0.3, 1.0]), jnp.array([1.0, 2.0])

    def slope(x):
        return linearize(lambda x: {"y": sine(x)[::-1]}, x)[1](v)["y"][0]

    assert_allclose(jax.jit(slope)(x), 2 * np.cos(1))
    assert_allclose(jax.jit(jax.grad(slope))(x), [0, -2 * np.sin(1)])


def test_a_large_jacobian_is_formed_only_where_it_must_be():
    x = jax.ShapeDtypeStruct((5000,), float)
    jax.eval_shape(lambda x: linearize(lambda y: sine(x) * y, x)[1](x), x)
    with pytest.raises(ValueError, match=r"`dynamics`.*5000 × 5000"):
        jax.eval_shape(lambda x: linearize(sine, x)[0], x)


@pytest.mark.parametrize(
    ("filter", "entry"),
    [
        pytest.param(da.EKF(), da.assimilate, marks=slow),
        pytest.param(da.EKF(), da.smooth, marks=slow),
        pytest.param(da.CGVKF(iterations=2), da.assimilate, marks=slow),
        pytest.param(da.Var4D(background=0.5, window=2), da.assimilate, marks=slow),
        pytest.param(da.RRSQRT(rank=2), da.assimilate, marks=slow),
        pytest.param(da.UKF(), da.assimilate, marks=slow),
    ],
)
def test_a_model_may_call_diffeqsolve_with_its_defaults(filter, entry):
    ode = da.ODE(pendulum, 0.25, solver=diffrax.Euler(), args=0.1)
    result, expected = (run(filter, model, entry=entry) for model in (solved_by_hand, ode))
    assert_allclose([result.mean, result.std], [expected.mean, expected.std], 1e-7)


@slow
@pytest.mark.parametrize("filter", [da.EKF(), da.OI(background=0.5), da.Var3D(background=0.5)])
def test_an_observation_operator_may_have_a_reverse_rule(filter):
    result, expected = (run(filter, np.eye(2), lambda x, _, f=f: f(x[:1])) for f in (sine, jnp.sin))
    assert_allclose([result.mean, result.std], [expected.mean, expected.std], 1e-7)


@pytest.mark.extended
def test_a_second_pass_through_diffeqsolve_is_refused_by_name():
    def likelihood(damping):
        return run(da.EKF(), lambda x, cycle: solved_by_hand(x, cycle, damping)).log_likelihood

    with pytest.raises(TypeError, match=r"`dynamics`.*DirectAdjoint"):
        jax.eval_shape(jax.grad(likelihood), 0.1)
