import math
import re

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxda.linalg.dense.svd import thin_svd


@pytest.mark.parametrize("shape", [(3, 200), (200, 3)])
def test_stays_thin_on_a_gpu_and_is_right(shape, monkeypatch):
    A = np.random.default_rng(0).normal(size=shape)
    program = jax.export.export(jax.jit(thin_svd), platforms=["cuda", "tpu"])(A).mlir_module()
    shapes = re.findall(r"tensor<([\dx]+)xf64>", program)
    assert max(math.prod(map(int, text.split("x"))) for text in shapes) == A.size

    monkeypatch.setattr(jax.lax, "platform_dependent", lambda A, default, **others: default(A))
    U, values, Vt = map(np.asarray, jax.jit(lambda A: thin_svd(A))(A))
    assert_allclose(values, np.linalg.svd(A, compute_uv=False))
    assert_allclose(U * values @ Vt, A, atol=1e-13)
    assert_allclose([U.T @ U, Vt @ Vt.T], [np.eye(3)] * 2, atol=1e-14)
