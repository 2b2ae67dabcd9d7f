import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxda.linalg.iterative.ritz import ritz_subspace

COLUMNS, RANK = 12, 3


@jax.jit
def subspace(factor, precision):
    probe = np.random.default_rng(0).normal(size=COLUMNS)
    return ritz_subspace(lambda v: factor @ v @ factor, RANK, probe, COLUMNS, precision)


def with_variances(values):
    rng = np.random.default_rng(1)
    left, right = (np.linalg.qr(rng.normal(size=(size, len(values))))[0] for size in (20, COLUMNS))
    return (left * np.sqrt(values)) @ right.T


@pytest.mark.parametrize(
    ("values", "kept"),
    [
        (np.geomspace(1, 2.0**-11, 12), [1, 0.5, 0.25]),
        ([4, 4, 4, 1, 1, 1], [4, 4, 4]),
        ([3, 2], [3, 2, 0]),
        ([0], [0, 0, 0]),
    ],
    ids=["generic", "repeated", "deficient", "zero"],
)
def test_it_keeps_the_largest_variances(values, kept):
    factor = with_variances(values)
    reduced = factor @ subspace(factor, 1e-10).vectors
    assert_allclose(np.linalg.eigvalsh(reduced.T @ reduced)[::-1], kept, atol=1e-12)


def test_precision_trades_steps_for_the_residual_that_is_reported():
    factor = with_variances(np.geomspace(1, 2.0**-11, 12))
    coarse, fine = subspace(factor, 1e-2), subspace(factor, 1e-8)
    assert coarse.steps < fine.steps
    images = factor.T @ factor @ coarse.vectors
    values = np.sum(coarse.vectors * images, axis=0)
    worst = np.max(np.linalg.norm(images - coarse.vectors * values, axis=0) / values)
    assert_allclose(coarse.residual, worst, rtol=1e-8)
    assert worst <= 1e-2
