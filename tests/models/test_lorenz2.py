import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxda.core.time.cycle import Cycle
from jaxda.models.lorenz import Lorenz96
from jaxda.models.lorenz2 import LorenzII

CYCLE = Cycle(0.0, 0.05, 0.05, np.zeros(1), max_dt=0.05, even=True)
ANGLE = 2 * np.pi * np.arange(240) / 240
WAVES = 3 + 5 * np.sin(ANGLE) + 2 * np.cos(7 * ANGLE)
tendency = jax.jit(lambda model, x: model.vector_field(0.0, x))


def double_sum(x, k):
    """The bracket [X, X] as Lorenz (2005) writes it."""
    offsets = np.arange(-(k // 2), k // 2 + 1)
    weights = np.where(2 * abs(offsets) == k, 0.5, 1.0) / k
    n, i, j = np.ix_(np.arange(len(x)), offsets, offsets)

    def at(index):
        return x[index % len(x)]

    terms = at(n - k + j - i) * at(n + k + j) - at(n - 2 * k - i) * at(n - k - j)
    return terms @ weights @ weights


@pytest.mark.parametrize("k", [1, 2, 5, 8, 32, 33, 65, 66, 101])
def test_the_tendency_is_the_double_sum_and_advection_conserves_energy(k):
    x = np.random.default_rng(k).normal(3, 5, 240)
    advection = tendency(LorenzII(k=k), x) + x - 14
    np.testing.assert_allclose(advection, double_sum(x, k), atol=1e-9, rtol=0)
    assert abs(x @ advection) < 1e-9


def test_a_width_of_one_is_lorenz_96():
    forcing = np.linspace(7, 9, 240)
    ours, theirs = LorenzII(k=1, forcing=forcing), Lorenz96(240, forcing)
    np.testing.assert_allclose(tendency(ours, WAVES), tendency(theirs, WAVES), atol=1e-12)


def test_reference_values():
    found = [tendency(LorenzII(k=k), WAVES) for k in (33, 32)]
    found.append(jax.jit(lambda x: LorenzII()(x, CYCLE))(WAVES))
    expected = [
        [4.856126779931, -35.676226618947],
        [5.789428942395, -36.688395578260],
        [5.338615554675, 4.778030114928],
    ]
    np.testing.assert_allclose(np.array(found)[:, [0, 100]], expected, atol=1e-9, rtol=0)


def test_the_work_does_not_grow_with_the_width():
    def flops(k):
        return tendency.lower(LorenzII(50_000, k), np.zeros(50_000)).cost_analysis()["flops"]

    wide = tendency.lower(LorenzII(50_000, 2001), np.zeros(50_000)).compile()
    assert wide.cost_analysis()["flops"] < 2 * flops(65)


@pytest.mark.parametrize("k", [3, 70])
def test_the_adjoint_is_the_tangents_transpose_in_single_precision(k):
    def both(x, u):
        def field(x):
            return LorenzII(k=k, forcing=np.float32(14)).vector_field(0.0, x)

        return jax.jvp(field, (x,), (x,))[1] @ u, jax.vjp(field, x)[1](u)[0] @ x

    forward, backward = jax.jit(both)(*jnp.array([WAVES, WAVES[::-1]], jnp.float32))
    assert forward.dtype == jnp.float32
    np.testing.assert_allclose(forward, backward, rtol=1e-4)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="`k` is 33"):
        LorenzII(n=20)
    with pytest.raises(TypeError, match="`k` must be a whole number"):
        LorenzII(k=2.5)
    with pytest.raises(ValueError, match=r"shape \(240,\)"):
        LorenzII()(jnp.zeros(40), CYCLE)
