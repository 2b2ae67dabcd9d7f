import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxda as da
from bench.numpy_filters import lorenz96_step


def trajectory(model, x, times, **options):
    system, prior = da.System(model, lambda x, cycle: jnp.zeros(1)), da.Gaussian(x, 0.0)
    return da.simulate(system, prior, times, key=jax.random.key(0), **options)[0]


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_lorenz96_takes_classical_rk4_steps_and_no_more_than_each_interval_needs(dtype):
    steps = [np.random.default_rng(0).normal(2, 3, 40)]
    for _ in range(7):
        steps.append(lorenz96_step(steps[-1]))
    times = np.array([3, 4, 7], dtype) * np.array(0.05, dtype)
    assert_allclose(
        trajectory(da.models.Lorenz96(), steps[0], times), np.array(steps)[[3, 4, 7]], 1e-12
    )


def test_lorenz63_against_scipy():
    def field(t, v):
        return [10 * (v[1] - v[0]), v[0] * (28 - v[2]) - v[1], v[0] * v[1] - 8 / 3 * v[2]]

    exact = solve_ivp(field, (0, 0.5), [1.5, -1.5, 25.0], rtol=1e-12, atol=1e-12).y[:, -1]
    assert_allclose(
        trajectory(da.models.Lorenz63(dt=0.001), [1.5, -1.5, 25.0], [0.5])[0], exact, 1e-8
    )


@pytest.mark.parametrize(
    "options",
    [
        {"dt": 0.01},
        {"dt": 0.05, "solver": diffrax.Dopri5()},
        {"stepsize_controller": diffrax.PIDController(1e-10, 1e-10), "max_steps": 64},
    ],
    ids=["RK4", "fixed", "adaptive"],
)
def test_a_time_dependent_equation_and_its_derivative_in_both_modes(options):
    cycle = da.Cycle(start=1.0, time=1.5, dt=0.5, values=jnp.zeros(0), max_dt=0.5)

    def solve(rate):
        model = da.ODE(lambda t, x, a: {"x": a * t * x["x"]}, args=rate, **options)
        return model({"x": jnp.array(2.0)}, cycle)["x"]

    exact = 2 * np.exp(-0.625)
    assert_allclose(jax.jit(jax.value_and_grad(solve))(-1.0), [exact, 0.625 * exact], 1e-7)
    assert_allclose(jax.jit(jax.jacfwd(solve))(-1.0), 0.625 * exact, 1e-7)


def test_the_vector_field_gets_the_inputs_unless_it_has_arguments():
    model = da.ODE(lambda t, x, rate: rate, dt=1.0)
    assert_allclose(trajectory(model, 0.0, [1, 3], inputs=[2.0, 5.0]), [2, 12])


def test_an_adaptive_solve_that_runs_out_of_steps_gives_no_result():
    controller = diffrax.PIDController(1e-10, 1e-10)
    with pytest.raises(da.DivergenceError, match=r"cycle 0.*max_steps=2"):
        trajectory(
            da.ODE(lambda t, x, _: -x, stepsize_controller=controller, max_steps=2), 1.0, [9]
        )
