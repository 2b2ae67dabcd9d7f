import jax
import numpy as np
from numpy.testing import assert_allclose

from jaxda.linalg.dense.roots import cholesky_or
from jaxda.linalg.dense.symmetric import sqrtm


def test_each_matrix_of_a_batch_gets_its_own_kind_of_root_with_its_slope():
    factors, changes = np.random.default_rng(0).normal(size=(2, 3, 4, 4))
    kept = np.arange(4) < np.array([4, 3, 0])[:, None, None]  # the ranks
    factors, changes = factors * kept, changes * kept

    def root(factor, change):
        return jax.jvp(lambda A: cholesky_or(sqrtm, A @ A.T), (factor,), (change,))

    roots, slopes = map(np.asarray, jax.jit(jax.vmap(root))(factors, changes))
    assert_allclose(roots[0], np.linalg.cholesky(factors[0] @ factors[0].T), 0, 1e-13)
    assert_allclose(np.triu(slopes[0], 1), 0)
    assert_allclose(roots[1], roots[1].T, 0, 1e-13)
    assert_allclose(roots @ roots.mT, factors @ factors.mT, 0, 1e-13)
    found, expected = slopes @ roots.mT, changes @ factors.mT
    assert_allclose(found + found.mT, expected + expected.mT, 0, 1e-11)
