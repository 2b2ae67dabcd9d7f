"""A few places in patches, and their analysis one at a time by least squares."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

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


def flatten(result):
    return jnp.concatenate([jnp.ravel(result[0]), jnp.ravel(result[1])])


def derivatives(primals, tangents, cotangent):
    def flat(*arguments):
        return flatten(local(*arguments))

    return jax.jvp(flat, primals, tangents)[1], jax.vjp(flat, *primals)[1](cotangent)


def assert_derivatives(both_modes, primals):
    rng = np.random.default_rng(1)
    tangents = [rng.normal(size=a.shape) for a in primals]
    tangents[3] *= primals[3]
    cotangent = rng.normal(size=primals[0].size + primals[0][0].size)

    def moved(step):
        result = place_by_place(*(a + step * t for a, t in zip(primals, tangents, strict=True)))
        return np.concatenate([np.ravel(leaf) for leaf in result])

    expected = (8 * (moved(1e-3) - moved(-1e-3)) - moved(2e-3) + moved(-2e-3)) / 12e-3
    forward, backward = both_modes(primals, tuple(tangents), cotangent)
    assert_allclose(forward, expected, rtol=1e-7, atol=1e-8)
    assert_allclose(sum(map(np.vdot, backward, tangents)), cotangent @ forward, rtol=1e-9)
