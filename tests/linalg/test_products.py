import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxda.linalg.products import mean_of_rows


@pytest.mark.parametrize("shape", [(5, 3), (5, 300), (2, 5, 300)])
def test_mean_of_rows(shape):
    A = np.random.default_rng(0).normal(size=shape).astype("float32")
    mean = mean_of_rows(A)
    assert mean.dtype == A.dtype
    assert_allclose(mean, A.astype(float).mean(-2), atol=1e-6)
