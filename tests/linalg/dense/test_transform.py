import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxda.linalg.dense.transform import transform

analyze = jax.jit(transform)
R, N, M = 6, 4, 5


def problem(r=R, m=M, scale=1.0):
    rng = np.random.default_rng(0)
    return rng.normal(size=(r, N)), scale * rng.normal(size=(r, m)), scale * rng.normal(size=m)


def by_least_squares(X, S, d):
    """The analysis from the stacked system [Sᵀ; I] w = [d; 0], which never forms S Sᵀ."""
    stacked = np.vstack([S.T, np.eye(len(S))])
    weights, misfit, *_ = np.linalg.lstsq(stacked, np.pad(d, (0, len(S))))
    _, roots, Vt = np.linalg.svd(stacked, full_matrices=False)
    return weights @ X, (Vt.T / roots) @ Vt @ X, 2 * np.log(roots).sum(), misfit[0]


@pytest.mark.parametrize("r, m", [(R, M), (R, 40), (30, 3)])
def test_agrees_with_least_squares_however_accurate_the_observations(r, m):
    for scale in [0, 1e-3, 0.2, 1, 10, 30, 60, 100, 1e3, 1e6]:
        arguments = problem(r, m, scale)
        for got, expected in zip(analyze(*arguments), by_least_squares(*arguments), strict=True):
            error = max(1e-10, 1e-14 * scale) * np.abs(expected).max() + 1e-14
            assert_allclose(got, expected, rtol=0, atol=error, err_msg=f"{scale=}")


def test_missing_observations_change_nothing():
    X, S, d = problem()
    seen = np.array([True, False, True, False, False])
    expected = by_least_squares(X, S[:, seen], d[seen])
    for got, wanted in zip(analyze(X, S * seen, d * seen), expected, strict=True):
        assert_allclose(got, wanted, atol=1e-11)
    assert_allclose(analyze(X, S[:, :0], d[:0]).factor, X)


def test_float32_survives_repeated_observations_far_more_accurate_than_the_spread():
    X = np.float32([[-1e4], [0], [1e4]]) / np.float32(2**0.5)
    result = analyze(X, np.tile(X, 3), np.float32([1, 2, 3]))
    assert {leaf.dtype for leaf in result} == {np.dtype("float32")}
    assert_allclose([result.increment[0], np.sum(np.square(result.factor))], [2, 1 / 3], rtol=0.01)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("r, m", [(R, M), (30, 3)])
def test_a_non_finite_input_gives_nan(r, m, bad):
    X, S, d = problem(r, m)
    S[1, 1] = bad
    assert all(np.isnan(leaf).all() for leaf in analyze(X, S, d))


@jax.jit
def derivatives(primals, tangents, cotangent):
    def flat(*arguments):
        return jnp.concatenate([jnp.ravel(leaf) for leaf in transform(*arguments)])

    return jax.jvp(flat, primals, tangents)[1], jax.vjp(flat, *primals)[1](cotangent)


@pytest.mark.parametrize("scale", [0, 1, 30, 1e3])
@pytest.mark.parametrize("repeated", [False, True])
def test_derivatives_match_finite_differences(scale, repeated):
    X, S, d = problem(scale=scale)
    if repeated:
        S = scale * np.eye(R, M) * [1, 1, 1, 0, 0]
    rng, primals = np.random.default_rng(1), (X, S, d)
    tangents = tuple(rng.normal(size=a.shape) for a in primals)
    cotangent = rng.normal(size=N + R * N + 2)

    def moved(step):
        result = by_least_squares(*(a + step * t for a, t in zip(primals, tangents, strict=True)))
        return np.concatenate([np.ravel(leaf) for leaf in result])

    expected = (8 * (moved(1e-3) - moved(-1e-3)) - moved(2e-3) + moved(-2e-3)) / 12e-3
    forward, backward = derivatives(primals, tangents, cotangent)
    assert_allclose(forward, expected, rtol=1e-7, atol=1e-8)
    assert_allclose(sum(map(np.vdot, backward, tangents)), cotangent @ forward, rtol=1e-9)


def test_a_batch_takes_one_route_and_keeps_a_diverged_run_to_itself():
    X, S, d = problem()
    batched = jax.jit(jax.vmap(lambda scale: transform(X, scale * S, scale * d).factor))
    assert "cond[" in str(jax.make_jaxpr(batched)(np.ones(3)))
    for largest in [20, 1e4]:
        factors = batched(np.array([0.1, largest, np.nan]))
        for factor, scale in zip(factors, [0.1, largest], strict=False):
            assert_allclose(factor, by_least_squares(X, scale * S, scale * d)[1], atol=1e-10)


def test_the_gradient_lowers_for_accelerators_at_full_precision():
    gradient = jax.jit(jax.grad(lambda *a: sum(map(jnp.sum, transform(*a))), argnums=(0, 1, 2)))
    exported = jax.export.export(gradient, platforms=["cuda", "tpu"])(*map(np.float32, problem()))
    products = [line for line in exported.mlir_module().splitlines() if "dot_general %" in line]
    assert products and all("HIGHEST" in line for line in products)
