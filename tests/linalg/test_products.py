import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxda.linalg.dense.symmetric import symmetric_product
from jaxda.linalg.products import lower_product, mean_of_rows


@pytest.mark.parametrize("shape", [(5, 3), (5, 300), (2, 5, 300)])
def test_mean_of_rows(shape):
    A = np.random.default_rng(0).normal(size=shape).astype("float32")
    mean = mean_of_rows(A)
    assert mean.dtype == A.dtype
    assert_allclose(mean, A.astype(float).mean(-2), atol=1e-6)


@pytest.mark.parametrize("size", [5, 259])
def test_products_in_blocks_equal_numpys(size):
    rng = np.random.default_rng(0)
    A, L = rng.normal(size=(size, 7)), np.tril(rng.normal(size=(size, size)))
    assert_allclose(jax.jit(lower_product)(L, A), L @ A, atol=1e-12)
    B = A * np.arange(7)
    assert_allclose(jax.jit(symmetric_product)(A, B), A @ B.T, atol=1e-12)
