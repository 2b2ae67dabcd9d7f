"""One analysis of plain arrays."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxda as da

extended = pytest.mark.extended
rng, KEY = np.random.default_rng(0), jax.random.key(0)
MEMBERS = {"u": rng.normal(size=(5, 2, 7)), "k": rng.normal(size=5)}
VALUES, VARIANCES = np.array([0.5, np.nan, -1.0, 2.0]), np.array([0.5, np.nan, 1.0, 2.0])
LAYERS = da.Layers(da.Grid(7), [0.0, 1.0])
WHERE = {"locations": [[1, 0], [np.nan, np.nan], [3, 1], [4, 0.5]], "kinds": list("abab")}
TAPER = da.GaspariCohn(1.5, vertical=1.0, variables={"a": {"k": 0.5}})


def observe(x, cycle=None):
    return jnp.sin(x["u"][0, 1:5]) + x["k"]


PREDICTED = np.where(np.isnan(VALUES), np.inf, jax.vmap(observe)(MEMBERS))


def test_the_worked_example():
    new = da.analyze(da.ETKF(), [1, 2, 3], [1, 4, 9], 6, 1)
    assert_allclose(new, [1.989969, 2.431743, 2.501366], atol=1e-6)


@pytest.mark.parametrize(
    "filter",
    [
        da.EAKF(localization=TAPER, inflation=da.RTPS(0.5)),
        da.EnKF(inflation=1.1, rotate=True),
        pytest.param(da.LETKF(localization=TAPER, inflation=1.1), marks=extended),
        pytest.param(da.DEnKF(localization=TAPER), marks=extended),
        pytest.param(da.EnKFN(), marks=extended),
    ],
    ids=lambda filter: type(filter).__name__,
)
def test_it_equals_one_cycle_of_a_run(filter):
    new = da.analyze(
        filter, MEMBERS, PREDICTED, VALUES, VARIANCES, geometry=LAYERS, **WHERE, key=KEY
    )
    obs = da.Observations([0], VALUES[None], variances=VARIANCES, **WHERE)
    system = da.System(lambda x, c: x, observe, geometry=LAYERS)
    state = da.assimilate(filter, system, da.Ensemble(MEMBERS), obs, key=KEY).state
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-12), new, state.members)


def test_each_leaf_keeps_its_dtype():
    members = MEMBERS | {"u": MEMBERS["u"].astype("float32")}
    new = da.analyze(da.DEnKF(), members, PREDICTED, VALUES, 1.0)
    assert (new["u"].dtype, new["k"].dtype) == (np.float32, np.float64)


@extended
def test_it_maps_and_differentiates_in_all_four_arrays():
    arrays, filter = (MEMBERS, PREDICTED, VALUES, VARIANCES), da.EAKF(localization=TAPER)
    by = jax.tree.map(lambda a: rng.normal(size=a.shape), arrays)

    def score(step):
        moved = jax.tree.map(lambda a, v: a + step * v, arrays, by)
        new = da.analyze(filter, *moved, geometry=LAYERS, **WHERE)
        return jnp.sin(new["u"]).sum() + jnp.sum(new["k"] ** 2)

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(score)))(np.array([-1e-6, 0, 1e-6]))
    assert_allclose(slopes[1], (values[2] - values[0]) / 2e-6, 1e-6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"filter": da.KF()}, "is a KF"),
        ({"filter": da.IEnKS()}, "is a IEnKS"),
        ({"filter": da.ETKF(inflation=da.AdaptiveInflation())}, "AdaptiveInflation"),
        ({"filter": da.ETKF(members=4)}, "`members` is 4"),
        ({"filter": da.EnKF()}, "needs a `key`"),
        ({"filter": da.LETKF(localization=TAPER)}, "needs the `geometry`"),
        ({"predicted": PREDICTED.T}, "members go on the first axis"),
        ({"values": np.ones(4), "variances": 1.0}, r"`predicted\[0, 1\]` is inf"),
        ({"variances": -1.0}, "`variances` must"),
        ({"variances": 0.0}, "`variances` is zero"),
    ],
)
def test_what_cannot_be_honored_is_refused(changes, message):
    arguments = {"filter": da.ETKF(), "members": MEMBERS, "predicted": PREDICTED, "values": VALUES}
    with pytest.raises((TypeError, ValueError, da.DivergenceError), match=message):
        da.analyze(**arguments | {"variances": VARIANCES} | changes)
