"""What a release stored opens, and continues as it would have then."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxda as da
from tests.io.restart_samples import FOLDER, SAMPLES, continued, keeper

STORED = sorted(path.with_suffix(".jaxda") for path in FOLDER.glob("format*/*.txt"))


def test_every_sample_is_stored():
    assert {path.stem for path in STORED} == set(SAMPLES)


@pytest.mark.parametrize("path", STORED, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_stored_run_continues(path):
    state = da.io.load(path)
    assert type(state.estimate).__name__ == path.stem.split("-")[0]
    expected = np.loadtxt(path.with_suffix(".txt"))
    assert_allclose(continued(path.stem, state), expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize("path", sorted(FOLDER.glob("format*/public-classes.jaxda")))
def test_public_classes_in_a_users_state_open(path):
    loaded, expected = da.io.load(path, like=keeper(2.0)), keeper()
    assert jax.tree.structure(loaded) == jax.tree.structure(expected)
    for got, leaf in zip(*map(jax.tree.leaves, (loaded, expected)), strict=True):
        assert_array_equal(got, leaf, strict=True)
