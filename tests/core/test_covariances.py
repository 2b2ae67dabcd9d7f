import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, circulant

import jaxda as da
from jaxda.core.covariance.kinds import factored

rng = np.random.default_rng(0)
A, F, V = rng.normal(size=(6, 6)), rng.normal(size=(6, 2)), rng.uniform(0.5, 2, 6)
KERNEL = np.outer([2.0, 0.5], [1.0, 0.3, 0.3])
FLAT, TREE = np.zeros(6), {"b": np.zeros(4), "a": np.zeros(2)}
KINDS = {
    "scalar": (FLAT, 2.0, 2 * np.eye(6)),
    "vector": (FLAT, list(V), np.diag(V)),
    "matrix": (FLAT, A @ A.T, A @ A.T),
    "shaped": (np.zeros((2, 3)), da.Diagonal(V.reshape(2, 3)), np.diag(V)),
    "shaped tree": (TREE, da.Diagonal({"a": V[:2], "b": 3.0}), np.diag([*V[:2], 3, 3, 3, 3])),
    "low rank": (FLAT, da.LowRank(F, V), F @ F.T + np.diag(V)),
    "wide": (FLAT, da.LowRank(A), A @ A.T),
    "spectral": (
        np.zeros((2, 3)),
        da.Spectral(np.fft.fftn(KERNEL).real),
        np.kron(circulant([2.0, 0.5]), circulant([1.0, 0.3, 0.3])),
    ),
    "dict": (TREE, {"b": da.LowRank(F[:4], 0.5), "a": 2.0},
             block_diag(2 * np.eye(2), F[:4] @ F[:4].T + 0.5 * np.eye(4))),
}  # fmt: skip


@pytest.mark.parametrize(("mean", "given", "C"), KINDS.values(), ids=KINDS)
def test_every_operation_agrees_with_the_written_out_matrix(mean, given, C):
    @jax.jit
    def operations(prior):
        cov = factored(prior.moments()[1]).scaled(jnp.array(4.0))
        W, L, S = cov.whiten(jnp.eye(6)), cov.sqrt(), cov.truncated(3)
        return cov.mv(V), cov.solve(F), L @ L.T, W.T @ W, cov.diag(), cov.logdet(), S.T @ S, S @ S.T

    C, (*actual, gram, kept) = 4 * C, operations(da.Gaussian(mean, given))
    inverse = np.linalg.inv(C)
    expected = C @ V, inverse @ F, C, inverse, np.diag(C), np.linalg.slogdet(C)[1]
    for a, e in zip(actual, expected, strict=True):
        assert_allclose(a, e, 1e-9, 1e-9)
    assert_allclose(np.linalg.eigvalsh(gram), np.linalg.eigvalsh(C)[-3:], 1e-9)
    assert np.linalg.eigvalsh(C - kept).min() > -1e-9


@pytest.mark.parametrize(("mean", "given", "C"), KINDS.values(), ids=KINDS)
def test_the_kalman_filter_takes_every_kind_everywhere(mean, given, C):
    is_flat = mean is FLAT or isinstance(given, da.Spectral)
    system = da.System(np.eye(6), np.eye(6), model_error=given, obs_error=given if is_flat else C)
    y, seen = np.array([1.0, np.nan, 2, 3, np.nan, 4]), [0, 2, 3, 5]
    obs = da.Observations([1.0], [y], variances=V)
    result = da.assimilate(da.KF(), system, da.Gaussian(mean, given), obs)
    S = (3 * C + np.diag(V))[np.ix_(seen, seen)]
    assert_allclose(result.state.estimate.mean, 2 * C[:, seen] @ np.linalg.solve(S, y[seen]), 1e-9)


def test_samples_of_a_singular_matrix_in_mixed_units_have_its_covariance():
    units = np.array([1e-12, 1, 1e6, 1, 0, 1])
    draws = da.Gaussian(FLAT, np.outer(units, units) * (F @ F.T)).sample(jax.random.key(0), 40_000)
    assert not draws[:, 4].any()
    assert_allclose(
        np.cov((draws[:, :4] / units[:4]).T), F[:4] @ F[:4].T, atol=0.05 * (F**2).sum(1).max()
    )


def test_a_large_sum_is_truncated_without_overstating_it():
    n, Z = 300, rng.normal(size=(300, 4))
    truncate = jax.jit(lambda variances: da.Diagonal(variances).truncated_with(jnp.asarray(Z), 4))
    for variances, tolerance in [(np.full(n, 0.5), 1e-9), (rng.uniform(0, 1, n), 1e-6)]:
        S, C = truncate(variances), Z @ Z.T + np.diag(variances)
        assert_allclose(np.linalg.eigvalsh(S.T @ S), np.linalg.eigvalsh(C)[-4:], tolerance)
        assert np.linalg.eigvalsh(C - S @ S.T).min() > -1e-9


def test_truncating_equal_variances_leaves_none_at_zero():
    assert_allclose((da.Diagonal(np.ones(8)).truncated(2) ** 2).sum(1), 0.25)
