import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxda.core.time.cycle import Cycle
from jaxda.models.qg import QuasiGeostrophic, _with_halo

CYCLE = Cycle(0.0, 0.216, 0.216, np.zeros(1), max_dt=0.216, even=True)
MODEL = QuasiGeostrophic()
advance = jax.jit(lambda model, x: model(x, CYCLE))


def run(model, cycles):
    x = model.uniform_flow
    for _ in range(cycles):
        x = advance(model, x)
    return np.asarray(x)


def plain_step(psi, depths, winds, beta, hill, dt):
    """One step on the whole streamfunction, node by node, inverted by a dense solve."""
    _, ny, nx = psi.shape
    dx, dy = 12 / nx, 6.3 / (ny + 1)
    y, x = dy * np.arange(ny + 2)[:, None], dx * np.arange(1, nx + 1)
    base = -winds[:, None, None] * y + 0 * x
    distance = np.minimum(abs(x - 3), 12 - abs(x - 3)) ** 2 + (y - 0.75 * ny * dy) ** 2
    fixed = beta * y + np.array([0, hill / (0.1 * depths[1])])[:, None, None] * np.exp(-distance)

    def walled(psi):
        return np.concatenate([base[:, :1], psi, base[:, -1:]], axis=1)

    def vorticity(psi):
        along = (np.roll(psi, 1, 2) + np.roll(psi, -1, 2) - 2 * psi) / dx**2
        coupling = (1e4 / depths)[:, None, None] * (psi - psi[::-1])
        return along + np.diff(walled(psi), 2, axis=1) / dy**2 - coupling + fixed[:, 1:-1]

    q0 = vorticity(base[:, 1:-1])
    q = np.hstack([2 * q0[:, :1] - q0[:, 1:2], vorticity(psi), 2 * q0[:, -1:] - q0[:, -2:-1]])
    u = -(walled(psi)[:, 2:] - walled(psi)[:, :-2]) / (2 * dy)
    v = (np.roll(psi, -1, 2) - np.roll(psi, 1, 2)) / (2 * dx)
    carried, near = np.empty_like(psi), np.arange(-1, 3)
    for at in np.ndindex(psi.shape):
        (j, b), (i, a) = divmod(at[1] + 1 - v[at] * dt / dy, 1), divmod(at[2] - u[at] * dt / dx, 1)
        patch = q[at[0]][np.ix_(np.clip(int(j) + near, 0, ny + 1), (int(i) + near) % nx)]
        carried[at] = np.polyval(np.polyfit(near, np.polyval(np.polyfit(near, patch, 3), b), 3), a)
    zero = vorticity(0 * psi)
    matrix = [(vorticity(e.reshape(psi.shape)) - zero).ravel() for e in np.eye(psi.size)]
    return np.linalg.solve(np.transpose(matrix), (carried - zero).ravel()).reshape(psi.shape)


def test_a_long_step_on_an_odd_grid_agrees_with_plain_numpy():
    settings = dict(depths=np.array([5500.0, 4500]), winds=np.array([3.0, -1]), beta=1.2, hill=900)
    model = QuasiGeostrophic(7, 5, **settings, dt=0.216)
    psi = model.uniform_flow + 20 * np.random.default_rng(0).normal(size=(2, 5, 7))
    expected = plain_step(np.asarray(psi), **settings, dt=0.216)
    np.testing.assert_allclose(advance(model, psi), expected, atol=1e-9)


@pytest.mark.parametrize(
    ("cycles", "expected"),
    [
        (1, [-17.996889285, -4.441389840, -1.499902169, 0.039925052]),
        (4, [-17.870657553, -3.878381366, -1.493147497, 0.163114772]),
    ],
)
def test_reference_values(cycles, expected):
    psi = run(MODEL, cycles)
    change = np.sqrt(np.mean((psi - MODEL.uniform_flow) ** 2))
    found = [psi[0, 14, 9], psi[1, 14, 9], psi[1, 4, 29], change]
    np.testing.assert_allclose(found, expected, atol=1e-7, rtol=0)


def test_without_a_hill_the_uniform_flow_is_steady():
    steady = run(QuasiGeostrophic(hill=0.0), 4)
    np.testing.assert_allclose(steady, MODEL.uniform_flow, atol=1e-9, rtol=0)


def test_the_inversion_undoes_the_vorticity():
    psi = np.random.default_rng(0).normal(size=(2, 20, 40))
    back = jax.jit(lambda m, psi: m._inversion()(m._vorticity(_with_halo(psi))))(MODEL, psi)
    np.testing.assert_allclose(back[:, 1:-1, 1:-1], psi, atol=1e-10, rtol=0)


def test_tangent_and_adjoint_in_the_state_and_the_settings():
    rng, point = np.random.default_rng(0), (MODEL, run(MODEL, 200))
    direction = jax.tree.map(lambda leaf: rng.normal(size=leaf.shape) / leaf.size**0.5, point)
    weights = rng.normal(size=(2, 20, 40))

    @jax.jit
    def derivatives(point):
        tangent = jax.linearize(advance, *point)[1]
        return tangent(*direction), jax.linear_transpose(tangent, *point)(weights)

    def moved(step):
        return advance(*jax.tree.map(lambda a, b: a + step * b, point, direction))

    forward, backward = derivatives(point)
    differences = (moved(1e-6) - moved(-1e-6)) / 2e-6
    assert np.linalg.norm(forward - differences) < 1e-5 * np.linalg.norm(forward)
    products = jax.tree.leaves(jax.tree.map(np.vdot, backward, direction))
    np.testing.assert_allclose(sum(products), np.vdot(forward, weights), rtol=1e-10)


def test_single_precision_stays_single_and_close():
    psi = run(MODEL, 200)
    single = advance(MODEL, psi.astype(np.float32))
    assert single.dtype == jnp.float32
    np.testing.assert_allclose(single, advance(MODEL, psi), atol=1e-4)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_state_that_is_not_finite_stays_so(bad):
    assert not np.isfinite(advance(MODEL, MODEL.uniform_flow.at[0, 3, 3].set(bad))).any()


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="`depths` must be two numbers"):
        QuasiGeostrophic(depths=5000)
    with pytest.raises(ValueError, match=r"`depths\[1\]` is 0"):
        QuasiGeostrophic(depths=(5000, 0))
    with pytest.raises(ValueError, match=r"shape \(2, 20, 40\)"):
        MODEL(jnp.zeros(1600), CYCLE)
