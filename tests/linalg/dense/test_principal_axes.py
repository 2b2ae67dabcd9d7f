import re

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxda.linalg.dense.principal_axes import principal_rows, project, significant
from jaxda.run.scan import scan_cycles


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_rank_rule(dtype):
    count = jax.jit(significant)
    for variance in (1.0, 4e-4, 0.1):
        assert count(np.full(40, variance, dtype), np.array(0.8, dtype)) == 32
    falling = np.r_[6, 3, 1, np.zeros(37)].astype(dtype)
    shares = np.array([0.5, 0.6, 0.61, 0.999, 1], dtype)
    assert [count(falling, share) for share in shares] == [1, 1, 2, 3, 40]
    assert count(np.r_[falling[:-1], np.nan].astype(dtype), shares[0]) == 40


@pytest.mark.parametrize("shape", [(9, 6), (6, 9)], ids=["tall", "wide"])
def test_values_and_slopes_at_tied_nearly_tied_and_zero_variances(shape):
    rng = np.random.default_rng(0)
    U, V = (np.linalg.qr(rng.normal(size=(size, 6)))[0] for size in shape)
    std = np.array([2, 2 - 1e-13, 1, 1, 0, 0])
    A, change = U * std @ V.T, rng.normal(size=shape)

    @jax.jit
    def both(A):
        return jax.jvp(lambda A: (principal_rows(A), project(A, lambda _: 2)[0]), (A,), (change,))

    def best(A):
        U, s, Vt = np.linalg.svd(A)
        return U[:, :2] * s[:2] @ Vt[:2]

    (S, projected), (dS, slope) = jax.tree.map(np.asarray, both(A))
    assert_allclose(S @ S.T, np.diag(std**2), 0, 1e-13)
    assert_allclose(S.T @ S, A.T @ A, 0, 1e-13)
    assert_allclose(dS.T @ S + S.T @ dS, change.T @ A + A.T @ change, 0, 1e-12)
    assert_allclose(projected, best(A), 0, 1e-13)
    assert_allclose(slope, (best(A + 1e-6 * change) - best(A - 1e-6 * change)) / 2e-6, 0, 1e-7)


def test_a_checkpointed_gradient_does_not_choose_its_axes_again():
    def loss(A):
        return scan_cycles(lambda A, _: (principal_rows(A), None), A, np.zeros(40))[0].sum()

    program = jax.jit(jax.grad(loss)).lower(np.eye(3)).compile().as_text()
    assert len(re.findall(r'custom_call_target="\w*syev', program)) == 1
