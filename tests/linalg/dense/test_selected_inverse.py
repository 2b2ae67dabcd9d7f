import numpy as np
import pytest
from scipy import sparse

from jaxda.linalg.dense.selected_inverse import selected_inverse


@pytest.mark.parametrize(("n", "density"), [(1, 1.0), (20, 0.2), (150, 0.005), (201, 0.01)])
def test_it_agrees_with_the_dense_inverse(n, density):
    root = sparse.random_array((n, n), density=density, rng=np.random.default_rng(n))
    matrix = sparse.csr_array(root @ root.T + 0.1 * sparse.eye_array(n))
    log_determinant, inverse = selected_inverse(matrix)
    dense = matrix.toarray()
    np.testing.assert_allclose(log_determinant, np.linalg.slogdet(dense)[1], rtol=1e-12)
    np.testing.assert_allclose(inverse.toarray(), np.linalg.inv(dense) * (dense != 0), atol=1e-11)
