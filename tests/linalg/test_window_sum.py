import jax
import numpy as np
import pytest

from jaxda.linalg.window_sum import window_sum

summed = jax.jit(window_sum, static_argnums=1)


@pytest.mark.parametrize(("n", "width"), [(9, 4), (70, 70), (210, 70), (209, 70)])
def test_it_is_a_convolution_with_ones(n, width):
    values = np.random.default_rng(0).normal(size=n)
    expected = np.convolve(values, np.ones(width), "valid")
    np.testing.assert_allclose(summed(values, width), expected, atol=1e-12)


def test_single_precision_holds_along_a_long_array():
    values = np.random.default_rng(0).normal(7, 1, 300_000).astype(np.float32)
    np.testing.assert_allclose(summed(values, 99), np.convolve(values, np.ones(99), "valid"), 2e-6)
