import functools
import re

import jax
import numpy as np
import pytest

from jaxda.linalg.dense.svd import thin_svd
from jaxda.linalg.local.gram_routes import analyze_by
from jaxda.linalg.local.routes import Route

pytestmark = pytest.mark.skipif(jax.__version_info__ >= (0, 12), reason="its batches cannot hang")


def batch_ranks(function, *arguments):
    text = jax.jit(function).lower(*arguments).as_text()
    return set(re.findall(r'@lapack_.*num_batch_dims = "(\d+)"', text))


def test_the_local_analysis_hands_lapack_no_batch():
    assert batch_ranks(jax.vmap(thin_svd), np.ones((3, 4, 5))) == {"0"}
    arguments = np.ones((4, 4, 3)), np.ones((4, 3)), np.ones((4, 2, 3)), np.float64(9)
    for route in (Route.REFLECTIONS, Route.MATRICES):
        both = functools.partial(jax.jvp, functools.partial(analyze_by, route))
        assert batch_ranks(both, arguments, arguments) == {"0"}
