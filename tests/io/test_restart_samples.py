"""What a release stored opens, and continues as it would have then."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxda as da
from jaxda.core.time import schedule
from tests.io.restart_samples import FOLDER, SAMPLES, continued, keeper

STORED = sorted(path.with_suffix(".jaxda") for path in FOLDER.glob("format*/*.txt"))


def test_every_sample_is_stored():
    assert {path.stem for path in STORED} == set(SAMPLES)


class WiderCycle(da.Cycle):
    absent: jax.Array | None = None
    weight: jax.Array | float = 1.0


def cases():
    """By default, each kind once, and the windows with the wider `Cycle`. The rest is extended."""
    for path, wider in itertools.product(STORED, (False, True)):
        by_default = "-" not in path.stem and wider == path.stem.startswith("Window")
        name = f"{path.parent.name}-{path.stem}" + "-wider" * wider
        yield pytest.param(path, wider, id=name, marks=[pytest.mark.extended] * (not by_default))


@pytest.mark.parametrize(("path", "wider"), list(cases()))
def test_a_stored_run_continues(path, wider, monkeypatch):
    if wider:

        def widened(**fields):
            return WiderCycle(**fields, weight=np.ones(len(fields["dt"])))

        monkeypatch.setattr(schedule, "Cycle", widened)
    state = da.io.load(path)
    assert type(state.estimate).__name__ == path.stem.split("-")[0]
    expected = np.loadtxt(path.with_suffix(".txt"))
    tolerance = 1e-10 if state.time.dtype == "float64" else 1e-3
    assert_allclose(continued(path.stem, state), expected, rtol=0, atol=tolerance)


@pytest.mark.parametrize("path", sorted(FOLDER.glob("format*/public-classes.jaxda")))
def test_public_classes_in_a_users_state_open(path):
    loaded, expected = da.io.load(path, like=keeper(2.0)), keeper()
    assert jax.tree.structure(loaded) == jax.tree.structure(expected)
    for got, leaf in zip(*map(jax.tree.leaves, (loaded, expected)), strict=True):
        assert_array_equal(got, leaf, strict=True)
