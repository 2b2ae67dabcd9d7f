"""`da.ODE` with diffrax's solvers and controllers, against exact solutions and diffrax itself."""

import re

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxda as da

PID, ROOT = diffrax.PIDController(1e-8, 1e-8), optimistix.Newton(1e-10, 1e-10)
SOLVERS = {
    "explicit": {"dt": 0.05, "solver": diffrax.Tsit5()},
    "adaptive": {"stepsize_controller": PID, "max_steps": 256},
    "implicit": {"dt": 0.05, "solver": diffrax.Kvaerno3(root_finder=ROOT)},
    "stiff": {"solver": diffrax.Kvaerno5(), "stepsize_controller": PID, "max_steps": 256},
}
extended, slow = pytest.mark.extended, pytest.mark.slow


def over(start, dt, max_dt=1.0):
    return da.Cycle(start=start, time=start + dt, dt=dt, values=jnp.zeros(0), max_dt=max_dt)


def pendulum(t, x, damping):
    return jnp.array([x[1], -jnp.sin(x[0]) - damping * x[1] + 0.3 * jnp.cos(t)])


def likelihood(filter, options, damping):
    ode = da.ODE(pendulum, args=damping, **options)
    system = da.System(ode, da.Select([0]), model_error=0.01, obs_error=0.1, geometry=da.Grid(2))
    obs = da.Observations([0.25, 0.5, 0.75], [0.9, 1.1, 0.6])
    prior, key = da.Gaussian(np.array([1.0, 0.2]), 0.2), jax.random.key(0)
    return da.assimilate(filter, system, prior, obs, key=key, throw=False).log_likelihood


FILTERS = {
    "EKF": da.EKF(),
    "CGVKF": da.CGVKF(iterations=2),
    "UKF": da.UKF(),
    "LETKF": da.LETKF(members=4, localization=da.GaspariCohn(2.0)),
}
TIERS = {("UKF", "explicit"): (), ("EKF", "adaptive"): extended}


@pytest.mark.parametrize(
    ("filter", "solver"),
    [pytest.param(f, s, marks=TIERS.get((f, s), slow)) for f in FILTERS for s in SOLVERS],
)
def test_the_gradient_matches_finite_differences(filter, solver):
    run = jax.jit(jax.value_and_grad(lambda a: likelihood(FILTERS[filter], SOLVERS[solver], a)))
    difference = (run(0.401)[0] - run(0.399)[0]) / 0.002
    assert_allclose(run(0.4)[1], difference, rtol=1e-5, equal_nan=False)


@pytest.mark.parametrize(
    "solver", [pytest.param(s, marks=extended if s == "implicit" else slow) for s in SOLVERS]
)
def test_a_gradient_lowers_for_accelerators_with_no_callback_and_at_full_precision(solver):
    gradient = jax.jit(jax.grad(lambda a: likelihood(da.EKF(), SOLVERS[solver], a)))
    program = jax.export.export(gradient, platforms=["cuda", "tpu"])(0.4).mlir_module()
    assert not re.search(r"custom_call @\w*callback", program)
    assert all("HIGHEST" in line for line in program.splitlines() if "lo.dot_general" in line)


@pytest.mark.parametrize(
    "solver",
    [
        diffrax.LeapfrogMidpoint(),
        diffrax.ReversibleHeun(),
        pytest.param(diffrax.ImplicitEuler(ROOT), marks=extended),
        pytest.param(diffrax.Kvaerno4(root_finder=diffrax.VeryChord(1e-6, 1e-6)), marks=slow),
        pytest.param(diffrax.HalfSolver(diffrax.Kvaerno3(root_finder=ROOT)), marks=slow),
        pytest.param(diffrax.Dopri8(), marks=slow),
    ],
    ids=lambda solver: type(solver).__name__,
)
def test_fixed_steps_are_those_of_one_diffrax_solve(solver):
    x, term = jnp.array([1.0, 0.0]), diffrax.ODETerm(pendulum)
    own, dt = (solver.solver, 0.0625) if isinstance(solver, diffrax.HalfSolver) else (solver, 0.125)
    expected = diffrax.diffeqsolve(term, own, 2.0, 2.75, dt, x, 0.1).ys[0]
    ode = da.ODE(pendulum, 0.125, solver=solver, args=0.1)
    assert_allclose(jax.jit(lambda x: ode(x, over(2.0, 0.75)))(x), expected, atol=1e-9)


@pytest.mark.parametrize("solver", ["adaptive", pytest.param("stiff", marks=slow)])
def test_derivatives_of_a_state_at_rest_meet_the_tolerance(solver):
    def solve(x, forcing):
        def field(t, x, _):
            return jnp.array([-8 * (x[0] - 15), forcing * jnp.cos(30 * t)])

        return da.ODE(field, **SOLVERS[solver])(x, over(0.0, 1.0))

    by_state, by_forcing = jax.jit(jax.jacfwd(solve, (0, 1)))(jnp.array([15.0, 0.0]), 0.0)
    assert_allclose(by_state, np.diag([np.exp(-8), 1]), atol=1e-7)
    assert_allclose(by_forcing, [0, np.sin(30) / 30], atol=1e-6)


@pytest.mark.parametrize("dtype", ["float64", pytest.param("float32", marks=extended)])
def test_jumps_are_times_of_the_run_and_have_derivatives(dtype):
    def dosed(start, begin):
        controller = diffrax.PIDController(1e-5, 1e-5, jump_ts=jnp.array([begin, 102.5]))

        def dose(t, x, _):
            return jnp.where((t >= begin) & (t < 102.5), 64.0, 0.0)

        ode = da.ODE(dose, stepsize_controller=controller, max_steps=16)
        return ode(jnp.zeros((), dtype), over(start, 1.0))

    starts = jnp.array([101.0, 101.5, 102.0, 102.5], dtype)
    run = jax.jit(jax.vmap(jax.value_and_grad(dosed, 1), (0, None)))
    doses, slopes = run(starts, jnp.array(102.5 - 1 / 64, dtype))
    assert doses.dtype == dtype
    assert_allclose(doses, [0, 1, 1, 0], atol=1e-4)
    assert_allclose(slopes, [0, -64, -64, 0], atol=1e-4)


@extended
def test_an_implicit_tangent_has_derivatives_of_its_own():
    ode = da.ODE(lambda t, x, _: -(x**2), 0.5, solver=diffrax.ImplicitEuler(ROOT))

    def step(x):
        return jnp.sqrt(1 + 2 * x) - 1  # the root of y = x - y² / 2

    def slopes(f):
        first = jax.grad(lambda x: jax.linearize(f, x)[1](1.0))
        return jax.jit(jax.value_and_grad(first))(1.0)

    assert_allclose(slopes(lambda x: ode(x, over(0.0, 1.0))), slopes(lambda x: step(step(x))), 1e-8)


def test_step_ts_are_times_of_the_run():
    def pulse(t, x, _):
        return jnp.exp(-(((t - 7.6) / 1e-3) ** 2)) / (1e-3 * np.pi**0.5)

    marked = diffrax.ClipStepSizeController(PID, step_ts=[7.595, 7.6])
    assert_allclose(da.ODE(pulse, stepsize_controller=marked)(0.0, over(7.0, 1.0)), 1, 1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"dt": 0.01},
        SOLVERS["adaptive"],
        pytest.param(SOLVERS["explicit"], marks=slow),
        pytest.param(SOLVERS["stiff"], marks=slow),
    ],
)
def test_complex_leaves_move_and_masks_counters_and_keys_stay(options):
    def field(t, x, _):
        slopes = {"z": 1j * x["n"] * x["z"], "w": x["w"].conj(), "u": jnp.where(x["wet"], 1, 0)}
        return x | slopes | {"n": None}

    fixed = {"wet": jnp.array([True, False]), "n": jnp.int32(2), "key": jax.random.key(3)}
    x = fixed | {"z": jnp.array([1 + 0j]), "w": jnp.array(1 + 1j), "u": jnp.zeros(2)}
    moved = jax.jit(lambda x: da.ODE(field, **options)(x, over(0.0, 1.0)))(x)
    assert_allclose([*moved["z"], moved["w"]], [np.exp(2j), np.e + 1j / np.e], 1e-6)
    assert_allclose(moved["u"], [1, 0])
    for name, leaf in fixed.items():
        assert moved[name].dtype == leaf.dtype
        assert_array_equal(moved[name] == leaf, True)


@slow
def test_an_implicit_step_that_does_not_converge_is_named():
    ode = da.ODE(lambda t, x, _: 1 + x**2, 1.0, solver=diffrax.ImplicitEuler(ROOT))  # no real root
    with pytest.raises(da.DivergenceError, match="did not converge"):
        da.simulate(da.System(ode, 1.0), da.Gaussian([1.0], 0.0), [1.0], key=jax.random.key(0))


def test_a_complex_slope_of_a_real_state_is_refused():
    with pytest.raises(TypeError, match="complex slope"):
        da.ODE(lambda t, x, _: 1j * x, 1.0)(jnp.ones(1), over(0.0, 1.0))


@extended
def test_a_vector_field_with_only_a_reverse_rule_has_a_gradient():
    negative = jax.custom_vjp(lambda x: -x)
    negative.defvjp(lambda x: (-x, None), lambda _, g: (-g,))
    ode = da.ODE(lambda t, x, _: negative(x), **SOLVERS["adaptive"])
    assert_allclose(jax.jit(jax.grad(lambda x: ode(x, over(0.0, 1.0))))(1.0), np.exp(-1), 1e-6)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"solver": diffrax.SemiImplicitEuler()}, "several terms"),
        ({"solver": diffrax.KenCarp4(), "stepsize_controller": PID}, "several terms"),
        ({"solver": diffrax.EulerHeun()}, "several terms"),
        ({"solver": diffrax.Kvaerno5()}, "no tolerances"),
        ({"solver": diffrax.HalfSolver(diffrax.ImplicitEuler())}, "no tolerances"),
        ({"solver": diffrax.Euler(), "stepsize_controller": PID}, "no error estimate"),
    ],
)
def test_a_solver_that_cannot_work_is_refused_when_built(options, cause):
    with pytest.raises(ValueError, match=f"`solver` is .*{cause}"):
        da.ODE(pendulum, 0.1, **options)
