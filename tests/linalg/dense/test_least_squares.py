import jax
import numpy as np

from jaxda.linalg.dense.least_squares import least_squares


def test_nuisance_coefficients_are_marginalized():
    rng = np.random.default_rng(0)
    design, target = rng.normal(size=(9, 5)), rng.normal(size=9)
    mean, factor = jax.jit(lambda a, b: least_squares(a, b, nuisance=2))(design, target)
    np.testing.assert_allclose(mean, np.linalg.lstsq(design, target)[0][2:], rtol=1e-12)
    np.testing.assert_allclose(factor @ factor.T, np.linalg.inv(design.T @ design)[2:, 2:], 1e-12)
    assert (np.diagonal(factor) > 0).all() and not np.tril(factor, -1).any()
