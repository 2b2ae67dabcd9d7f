"""A user's function that changes between two calls, at every entry point."""

import dataclasses
import types

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxda as da
from jaxda.core.base.compiled import compiled, watched

KEY, PRIOR = jax.random.key(0), da.Gaussian([1.0], 1.0)
OBS = da.Observations([1.0, 2.0], [1.0, 2.0])
RATE = 0.5
extended, slow = pytest.mark.extended, pytest.mark.slow


def by_global(x):
    return RATE * x


def with_setting(name, box):
    """A function that reads `box.rate`, in one of the ways in which a trace can hold it."""
    rule = jax.custom_jvp(lambda x: x)
    rule.defjvp(lambda x, v: (x[0], box.rate * v[0]))
    reverse_rule = jax.custom_vjp(lambda x: x)
    reverse_rule.defvjp(lambda x: (x, None), lambda _, g: (box.rate * g,))

    def on_host(x):
        rate = box.rate
        return jax.pure_callback(lambda x: rate * np.asarray(x), jax.typeof(x), x)

    def by_diffrax(x):
        term = diffrax.ODETerm(lambda t, y, _: box.rate * y)
        return diffrax.diffeqsolve(term, diffrax.Euler(), 0.0, 1.0, 0.5, x).ys[-1]

    return {
        "number": lambda x: box.rate * x,
        "large array": lambda x: x * jnp.sum(np.r_[np.zeros(999), box.rate, np.zeros(999)]),
        "branch": lambda x: jnp.sin(x) if box.rate < 0.7 else jnp.cos(x),
        "order": lambda x: x - x**3 if box.rate < 0.7 else x**3 - x,
        "power": lambda x: x ** int(10 * box.rate),
        "loop": lambda x: jax.lax.fori_loop(0, 2, lambda _, x: box.rate * x, x),
        "key": lambda x: x + jax.random.normal(box.key),
        "rule": rule,
        "reverse rule": reverse_rule,
        "callback": on_host,
        "diffrax": by_diffrax,
    }[name]


WAYS = ["number", "large array", "branch", "order", "power", "loop", "key", "rule", "reverse rule"]


@pytest.mark.parametrize("name", [*WAYS, "callback", pytest.param("diffrax", marks=slow)])
def test_a_program_is_traced_once_for_each_behavior(name):
    box, traces = types.SimpleNamespace(), []
    function = with_setting(name, box)

    def value(function, x):
        return jax.grad(function)(x) if "rule" in name else function(x)

    @compiled
    def run(x):
        traces.append(x)
        return value(lambda x: watched(function, x), x)

    for box.rate in (0.5, 0.5, 0.9, 0.5, 0.9):
        box.key = jax.random.key(int(10 * box.rate))
        assert_allclose(run(jnp.array(2.0)), value(function, jnp.array(2.0)))
    assert len(traces) == 2


def test_an_array_that_is_changed_in_place_counts():
    weights = np.ones(3)
    run = compiled(lambda x: watched(lambda x: x @ weights, x))
    assert run(jnp.ones(3)) == 3
    weights[1] = 5
    assert run(jnp.ones(3)) == 7


def test_a_function_that_breaks_gives_its_own_error_and_can_be_mended(monkeypatch):
    run = compiled(lambda x: watched(by_global, x))
    assert run(jnp.ones(())) == 0.5
    monkeypatch.delitem(globals(), "RATE")
    with pytest.raises(NameError, match="RATE"):
        run(jnp.ones(()))
    monkeypatch.setitem(globals(), "RATE", 2.0)
    assert run(jnp.ones(())) == 2


def test_a_traced_attribute_is_never_kept():
    box = types.SimpleNamespace()
    run = compiled(lambda x: watched(lambda x: x * box.rate**2, x))

    def loss(rate):
        box.rate = rate
        return run(jnp.ones(()))

    assert [jax.grad(loss)(rate) for rate in (1.0, 3.0)] == [2, 6]


@dataclasses.dataclass
class Scaled:
    rate: float

    def __call__(self, x, *_):
        return self.rate * x

    def variance(self, cycle):
        return self.rate

    def difference(self, observed, predicted):
        return observed - self.rate * predicted

    def field(self, t, x, _):
        return -self.rate * x

    def of_state(self, state):
        return self.rate * state.mean


def system(dynamics=0.7, observe=1.0, **changes):
    return da.System(dynamics, observe, **{"model_error": 0.1, "obs_error": 1.0} | changes)


def filtered(system, filter=None):
    return da.assimilate(filter or da.EKF(), system, PRIOR, OBS).mean


def stepped(system):
    ekf, cycle = da.EKF(), jax.tree.map(lambda leaf: leaf[0], OBS.cycles())
    return ekf.step(system, ekf.init(system, PRIOR, OBS), cycle)[0].mean


def tuned(f):
    fit = da.tune(lambda p: (da.EKF(), system(f, obs_error=p["r"]), PRIOR), {"r": 1.0}, OBS)
    return fit.params["r"]


def own_filter(f):
    class Damped(da.EKF):
        def predict(self, *arguments):
            return jax.tree.map(f, super().predict(*arguments))

    return Damped()


USES = {
    "dynamics": ((), lambda f: filtered(system(f))),
    "simulate": (extended, lambda f: da.simulate(system(f), PRIOR, [1, 2], key=KEY)[0]),
    "smooth": (slow, lambda f: da.smooth(da.EKF(), system(f), PRIOR, OBS).mean),
    "save": (extended, lambda f: da.forecast(da.KF(), system(), PRIOR, [1], save=f.of_state).saved),
    "lagged save": (
        slow,
        lambda f: da.smooth(da.KF(), system(), PRIOR, OBS, lag=1, save=f.of_state).saved,
    ),
    "esmda": (slow, lambda f: da.esmda(f, PRIOR, [1.0], obs_error=1.0, members=4, key=KEY).mean),
    "step": (slow, lambda f: stepped(system(f))),
    "tune": (slow, tuned),
    "observe": (slow, lambda f: filtered(system(observe=f))),
    "model_error": (slow, lambda f: filtered(system(model_error=da.PerUnitTime(f.variance)))),
    "obs_error": (slow, lambda f: filtered(system(obs_error=f.variance))),
    "residual": (slow, lambda f: filtered(system(residual=f.difference))),
    "noise inside": (slow, lambda f: filtered(system(da.NonAdditive(f, 1.0)))),
    "vector field": (slow, lambda f: filtered(system(da.ODE(f.field, 0.5)))),
    "adaptive": (
        slow,
        lambda f: filtered(
            system(da.ODE(f.field, stepsize_controller=diffrax.PIDController(1e-4, 1e-4)))
        ),
    ),
    "Var4D": (slow, lambda f: filtered(system(f), da.Var4D(background=1.0, window=2))),
}


@pytest.mark.parametrize("use", [pytest.param(u, marks=m, id=k) for k, (m, u) in USES.items()])
def test_a_changed_attribute_gives_what_a_new_function_does(use):
    changing = Scaled(0.5)
    first, changing.rate = use(changing), 0.9
    second, expected = use(changing), use(type("Other", (Scaled,), {})(0.9))
    first, second, expected = (jax.tree.leaves(x)[0] for x in (first, second, expected))
    assert not np.allclose(first, second)
    assert_allclose(second, expected)


@extended
def test_a_filter_of_the_users_own_is_followed_too():
    changing = Scaled(0.5)
    filter = own_filter(changing)
    first, changing.rate = filtered(system(), filter), 1.0
    assert not np.allclose(first, filtered(system()))
    assert_allclose(filtered(system(), filter), filtered(system()))
