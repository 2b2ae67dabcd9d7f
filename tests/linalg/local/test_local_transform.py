import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxda.linalg.local.transform import local_transform

R, LAYERS, PLACES, M = 4, 2, 7, 6
POINTS = np.int32([[4, 0, 2], [6, 1, 5], [3, PLACES, PLACES]])
NEIGHBORS = np.int32([[0, 1, 2, 3, M], [5, 4, 3, 2, 1], [2, 5, M, M, M]])
UNREACHED = 2


def problem(scale=1.0, r=R, layers=LAYERS):
    """X, S, d, and a weight for each place and observation that is zero off the tables."""
    rng = np.random.default_rng(0)
    weights = np.zeros((PLACES + 1, M + 1))
    weights[POINTS[:, :, None], NEIGHBORS[:, None, :]] = rng.uniform(0.1, 1, (3, 3, 5))
    weights[UNREACHED] = weights[6, 1:] = 0
    weights[6, 5] = 1
    X, S, d = rng.normal(size=(r, layers, PLACES)), rng.normal(size=(r, M)), rng.normal(size=M)
    return X, scale * S, scale * d, weights[:-1, :-1]


def local(X, S, d, weights):
    padded = jnp.pad(weights, (0, 1))
    return local_transform(X, S, d, POINTS, NEIGHBORS, lambda p, k: padded[p][:, k])


analyze = jax.jit(local)


def place_by_place(X, S, d, weights):
    increment, factor = np.empty(X.shape[1:]), np.empty(X.shape)
    for place, taper in enumerate(np.sqrt(weights)):
        stacked = np.vstack([(S * taper).T, np.eye(len(S))])
        _, roots, Vt = np.linalg.svd(stacked, full_matrices=False)
        mix = np.linalg.lstsq(stacked, np.pad(d * taper, (0, len(S))))[0]
        increment[:, place] = mix @ X[:, :, place]
        factor[:, :, place] = (Vt.T / roots) @ Vt @ X[:, :, place]
    return increment, factor


def assert_analysis(got, arguments, atol):
    expected = place_by_place(*(np.asarray(a, float) for a in arguments))
    assert_allclose(got[0], expected[0], rtol=0, atol=atol)
    assert_allclose(got[1], expected[1], rtol=0, atol=atol)


def test_agrees_with_least_squares_however_accurate_the_observations():
    for scale in [0, *np.geomspace(0.01, 100, 60), 1e3, 1e6]:
        assert_analysis(analyze(*problem(scale)), problem(scale), max(1e-10, 1e-14 * scale))


@pytest.mark.parametrize("r, layers", [(300, 1), (3, 50)])
def test_many_members_or_many_layers(r, layers):
    assert_analysis(analyze(*problem(1, r, layers)), problem(1, r, layers), 1e-10)


def test_an_unreached_place_is_left_exactly_as_it_was():
    X, S, d, weights = problem()
    increment, factor, reached = map(np.asarray, analyze(X, S, d, weights))
    assert_array_equal(reached, np.arange(PLACES) != UNREACHED)
    assert_array_equal(factor[:, :, UNREACHED], X[:, :, UNREACHED])
    assert_array_equal(increment[:, UNREACHED], 0)
    _, factor, reached = analyze(X, S[:, :0], d[:0], weights[:, :0])
    assert_array_equal(factor, X)
    assert not np.any(reached)


def test_float32():
    for scale in np.geomspace(0.01, 100, 20):
        arguments = [np.float32(a) for a in problem(scale)]
        assert_analysis(analyze(*arguments), arguments, 2e-4)

    # Three observations of one variable, far more accurate than its spread.
    x = np.float32([-1e4, 0, 0, 1e4]) / np.float32(2**0.5)
    X, S = np.tile(x[:, None, None], (LAYERS, PLACES)), np.tile(x[:, None], M)
    weights = np.zeros((PLACES, M), np.float32)
    weights[0, :3] = 1
    increment, factor, _ = map(np.asarray, analyze(X, S, np.float32([1, 2, 3, 0, 0, 0]), weights))
    assert increment.dtype == factor.dtype == np.float32
    assert_allclose([increment[0, 0], np.sum(factor[:, 0, 0] ** 2)], [2, 1 / 3], rtol=0.01)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_non_finite_input_gives_nan(bad):
    X, S, d, weights = problem()
    S[1, 0] = bad
    increment, factor, _ = map(np.asarray, analyze(X, S, d, weights))
    assert np.isnan(increment[:, 0]).all() and np.isnan(factor[:, :, 0]).all()


def flatten(result):
    return jnp.concatenate([jnp.ravel(result[0]), jnp.ravel(result[1])])


@jax.jit
def derivatives(primals, tangents, cotangent):
    def flat(*arguments):
        return flatten(local(*arguments))

    return jax.jvp(flat, primals, tangents)[1], jax.vjp(flat, *primals)[1](cotangent)


@pytest.mark.parametrize("scale", [0, 0.1, 1, 15, 1e3])
def test_derivatives_match_finite_differences(scale):
    rng, primals = np.random.default_rng(1), problem(scale)
    tangents = [rng.normal(size=a.shape) for a in primals]
    tangents[3] *= primals[3]
    cotangent = rng.normal(size=(R + 1) * LAYERS * PLACES)

    def moved(step):
        result = place_by_place(*(a + step * t for a, t in zip(primals, tangents, strict=True)))
        return np.concatenate([np.ravel(leaf) for leaf in result])

    expected = (8 * (moved(1e-3) - moved(-1e-3)) - moved(2e-3) + moved(-2e-3)) / 12e-3
    forward, backward = derivatives(primals, tuple(tangents), cotangent)
    assert_allclose(forward, expected, rtol=1e-7, atol=1e-8)
    assert_allclose(sum(map(np.vdot, backward, tangents)), cotangent @ forward, rtol=1e-9)


def test_a_batch_of_gradients_by_the_weights_alone():
    X, S, d, weights = problem()
    gradient = jax.jit(jax.vmap(jax.grad(lambda a: jnp.sum(local(X, S, d, a * weights)[1]))))
    scales = np.array([0.1, 1, np.nan])
    for got, a in zip(gradient(scales), scales[:2], strict=False):
        up, down = (place_by_place(X, S, d, (a + h) * weights)[1].sum() for h in (1e-6, -1e-6))
        assert_allclose(got, (up - down) / 2e-6, rtol=1e-7)


def test_accelerators_take_many_patches_at_a_time(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    batched = jax.jit(lambda *arguments: local(*arguments))
    for scale in [1, 1e3]:
        assert_analysis(batched(*problem(scale)), problem(scale), 1e-10)

    gradient = jax.jit(jax.grad(lambda *a: jnp.sum(flatten(local(*a))), argnums=(0, 1, 2, 3)))
    exported = jax.export.export(gradient, platforms=["cuda", "tpu"])(*map(np.float32, problem()))
    products = [line for line in exported.mlir_module().splitlines() if "dot_general %" in line]
    assert products and all("HIGHEST" in line for line in products)
