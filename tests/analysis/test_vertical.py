"""Localization by level and by variable, against plain NumPy, which forms every weight."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxda as da
from jaxda.analysis import gain, tapered
from jaxda.core.base.host import HostArray
from jaxda.core.space.metric import Metric
from jaxda.core.space.sites import Sites
from jaxda.localization.neighbors import find_neighbors
from tests.analysis import plain
from tests.reference import gaspari_cohn

extended = pytest.mark.extended
rng, KEY = np.random.default_rng(0), jax.random.key(0)


def stay(x, cycle):
    return x


def test_the_worked_example():
    layers = da.Layers(da.Grid(1), [1000, 700, 300], log=True)
    system = da.System(stay, lambda x, c: x["T"][0], obs_error=1.0, geometry=layers)
    prior = da.Ensemble({"T": np.array([-1.0, 0, 1])[:, None, None] * np.ones((3, 1))})
    obs = da.Observations([0], [2.0], locations=[[1.0, 1000]], kinds=["sonde"])
    taper = da.GaspariCohn(2.0, vertical=0.5, variables={"sonde": {"T": 0.5}})
    result = da.assimilate(da.LETKF(localization=taper), system, prior, obs)
    assert_allclose(result.mean["T"].ravel(), [0.510184, 0.273227, 0], atol=1e-6)
    assert_allclose(result.std["T"].ravel(), [0.863080, 0.929186, 1], atol=1e-6)


# A ring of 11 with 4 levels over terrain: two tracers, a wind, a surface field and a parameter.
N, L, P, M = 5, 4, 11, 9
TERRAIN = rng.uniform(0, 0.6, P)
LEVELS = TERRAIN + np.array([0.2, 1, 2, 3.5])[:, None]
LAYERS = da.Layers(da.Grid(P, periodic=True), LEVELS, surface=TERRAIN)
SHAPES = {"c": (2, L, P), "k": (2,), "ps": (P,), "u": (L, P)}
MEMBERS = {name: rng.normal(size=(N, *shape)) for name, shape in SHAPES.items()}
FLAT = np.hstack([members.reshape(N, -1) for members in MEMBERS.values()])
LEAF = np.repeat(list(SHAPES), [np.prod(shape) for shape in SHAPES.values()])
X_AT = np.r_[np.tile(np.arange(P), 2 * L), 0, 0, np.tile(np.arange(P), L + 1)]
Z_AT = np.r_[LEVELS.ravel(), LEVELS.ravel(), 0, 0, TERRAIN, LEVELS.ravel()]
WHERE = np.c_[rng.uniform(0, P, M), rng.uniform(0, 2, M)]
KINDS, VALUES = np.array(list("abcabcaab")), rng.normal(size=M)
R, H = rng.uniform(0.5, 2, M), rng.normal(size=(M, len(LEAF))) / 10
VARIABLES = {"a": {"u": 0.3, "k": 0.5}, "b": {"u": 0.0, "ps": 0.6}}
SYSTEM = da.System(stay, H, obs_error=R, geometry=LAYERS)


def weights(where, half_width=1.3, vertical=0.7):
    """Between elements and sensors, among sensors, and among elements; and those by variable."""

    def between(a, b):
        gaps = np.abs(a[:, None] - b[None])
        across = gaspari_cohn(np.minimum(gaps[..., 0], P - gaps[..., 0]), half_width)
        return across * gaspari_cohn(np.nan_to_num(gaps[..., 1]), vertical)

    v = np.array([[VARIABLES.get(kind, {}).get(leaf, 1) for kind in KINDS] for leaf in LEAF])
    vectors = v[np.unique(LEAF, return_index=True)[1]]
    vectors /= np.linalg.norm(vectors, axis=0)
    at = np.c_[X_AT, Z_AT]
    return between(at, where) * v, between(where, where) * (vectors.T @ vectors), between(at, at), v


def analyzed(make, where=WHERE, *, vertical=0.7, prior=None, members=MEMBERS, **options):
    taper = da.GaspariCohn(1.3, vertical=vertical, variables=VARIABLES)
    obs = da.Observations([0], VALUES[None], locations=where, kinds=KINDS)
    filter = make(localization=taper)
    return da.assimilate(filter, SYSTEM, da.Ensemble(members), obs, throw=False, **options).state


def expected(reference, where=WHERE):
    X, (xy, yy, _, v) = (FLAT - FLAT.mean(0)) / (N - 1) ** 0.5, weights(where)
    Y, d, k = X @ H.T, VALUES - H @ FLAT.mean(0), LEAF == "k"
    increment, new = reference(X, Y, d, R, xy, yy)
    increment[k], new[:, k] = reference(
        X[:, k], Y, d, R / v[k][0], np.ones((2, M)), np.ones((M, M))
    )
    return FLAT.mean(0) + increment, new


def rrkf(localize):
    return lambda **options: da.RRKF(rank=N - 1, localize=localize, **options)


@pytest.mark.parametrize(
    ("make", "reference", "whole_column"),
    [
        (da.LETKF, plain.letkf, True),
        (da.EAKF, plain.eakf, True),
        (da.DEnKF, plain.denkf, False),
        pytest.param(rrkf("domain"), plain.letkf, False, marks=extended),
        pytest.param(rrkf("covariance"), plain.square_root, False, marks=extended),
    ],
)
def test_each_analysis_takes_the_weights_where_it_takes_the_horizontal_ones(
    make, reference, whole_column
):
    where = WHERE.copy()
    where[[1, 6] if whole_column else [], 1] = np.nan
    estimate, (mean, X) = analyzed(make, where).estimate, expected(reference, where)
    assert_allclose(estimate.mean, mean, atol=1e-9)
    assert_allclose(estimate.covariance().dense(), X.T @ X, atol=1e-9)


@extended
def test_many_sensors_take_the_same_weights(monkeypatch):
    for module in (gain, tapered):
        monkeypatch.setattr(module, "DENSE_SENSORS", 4)
    make = lambda **options: da.DEnKF(members=N, **options)  # noqa: E731
    assert_allclose(analyzed(make).estimate.mean, expected(plain.denkf)[0], atol=1e-8)


@extended
def test_envar_tapers_among_levels_and_weighs_each_leaf():
    state = analyzed(lambda **options: da.EnVar(background=0.3, weight=0.6, **options))
    (*_, xx, v), cov, k = weights(WHERE), np.cov(FLAT.T), LEAF == "k"
    xx = np.where(k[:, None] | k[None], k[:, None] & k[None], xx)
    for leaf in SHAPES:
        B = 0.12 * np.eye(len(k)) + 0.6 * (1 if leaf == "k" else xx) * cov
        own = leaf == LEAF
        G = H * v[own][0][:, None] ** 0.5
        d = (VALUES - H @ FLAT.mean(0)) * v[own][0] ** 0.5
        mean = FLAT.mean(0) + B @ G.T @ np.linalg.solve(G @ B @ G.T + np.diag(R), d)
        assert_allclose(state.mean[leaf].ravel(), mean[own], atol=1e-7, err_msg=leaf)


@extended
def test_a_traced_vertical_half_width_can_be_mapped_and_differentiated():
    def score(vertical):
        return jnp.sin(analyzed(da.LETKF, vertical=vertical).estimate.mean).sum()

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(score)))(0.7 + np.array([-1e-6, 0, 1e-6]))
    assert_allclose(values[1], np.sin(expected(plain.letkf)[0]).sum(), 1e-9)
    assert_allclose(slopes[1], (values[2] - values[0]) / 2e-6, 1e-6)


@extended
def test_float32_on_devices():
    members = jax.tree.map(np.float32, MEMBERS)
    mean = analyzed(da.LETKF, members=members, devices=jax.devices()).estimate.mean
    assert mean.dtype == np.float32
    assert_allclose(mean, expected(plain.letkf)[0], atol=2e-5)


@pytest.mark.parametrize("kind", [da.LETKF, pytest.param(da.DEnKF, marks=extended)])
def test_two_kinds_that_update_their_own_leaf_give_two_separate_analyses(kind):
    members, grid = {"a": MEMBERS["ps"], "b": MEMBERS["u"][:, 0]}, da.Grid(P)

    def run(members, indices, values, kinds, variables):
        filter = kind(inflation=1.1, localization=da.GaspariCohn(1.0, variables=variables))
        system = da.System(stay, da.Select(indices), obs_error=0.5, geometry=grid)
        obs = da.Observations([0], [values], kinds=kinds)
        return da.assimilate(filter, system, da.Ensemble(members), obs).state.members

    apart = {"a": {"b": 0.0}, "b": {"a": 0.0}}
    both = run(members, [2, 3, P + 2, P + 3], VALUES[:4], list("aabb"), apart)
    for name, values in [("a", VALUES[:2]), ("b", VALUES[2:4])]:
        assert_allclose(both[name], run(members[name], [2, 3], values, None, None), atol=1e-12)
        assert_array_equal(both[name][:, 6:], members[name][:, 6:])


def test_select_knows_the_levels():
    indices = np.flatnonzero(LEAF != "k")[::13]
    system = SYSTEM.replace(observe=da.Select(indices), obs_error=1.0)
    filter = da.LETKF(localization=da.GaspariCohn(1.3, vertical=0.7))
    values, where = np.ones((1, len(indices))), np.c_[X_AT, Z_AT][indices]
    found, given = (
        filter.init(system, da.Ensemble(MEMBERS), da.Observations([0], values, locations=at)).plan
        for at in (None, where)
    )
    for key, table in found.neighbors.items():
        jax.tree.map(assert_array_equal, table.sources, given.neighbors[key].sources)


@pytest.mark.parametrize("size", [1, 8])
def test_the_search_finds_every_pair_within_the_radii_and_does_not_grow_with_the_levels(size):
    def search(levels):
        points = np.indices((levels, 30)).reshape(2, -1).T[:, ::-1] * 1.0
        sensors = points[::2] + rng.uniform(-0.5, 0.5, points[::2].shape)
        sensors[3, 1] = np.nan
        ends = [
            Sites(Metric((30.0,)), HostArray(p[:, :1]), HostArray(p[:, 1:]))
            for p in (points, sensors)
        ]
        table, gaps = (
            find_neighbors(*ends, (3.0, 1.5), size),
            np.abs(points[:, None] - sensors[None]),
        )
        is_near = (np.minimum(gaps[..., 0], 30 - gaps[..., 0]) < 3) & ~(gaps[..., 1] >= 1.5)
        listed = np.zeros((len(points) + 1, len(sensors) + 1), bool)
        listed[table.patches[:, :, None], table.near[:, None]] = True
        assert listed[:-1, :-1][is_near].all()
        return table.near.shape[1]

    assert search(80) < 1.5 * search(10)


def refusal(filter, where=WHERE, kinds=KINDS, geometry=LAYERS):
    obs = da.Observations([0], VALUES[None], locations=where, kinds=kinds)
    return lambda: da.assimilate(
        filter, SYSTEM.replace(geometry=geometry), da.Ensemble(MEMBERS), obs
    )


VERTICAL, NO_LEVEL = da.GaspariCohn(1.0, vertical=1.0), WHERE * [1, np.nan]


def weighing(variables):
    return da.LETKF(localization=da.GaspariCohn(1.0, variables=variables))


@pytest.mark.parametrize(
    ("run", "message"),
    [
        (refusal(da.DEnKF(localization=VERTICAL), NO_LEVEL), "no level.*LETKF"),
        (refusal(da.LETKF(localization=VERTICAL), WHERE[:, 0], geometry=da.Grid(P)), "da.Layers"),
        (refusal(da.LETKF(localization=VERTICAL), WHERE[:, 0]), "the last is the level"),
        (refusal(da.ETKF(), NO_LEVEL, geometry=da.Grid((L, P))), "Only a level in `da.Layers`"),
        (refusal(weighing({"a": {"u": 0.5}}), kinds=None), "`kinds`"),
        (refusal(weighing({"a": {"w": 0.5}})), "names 'w'"),
        (lambda: weighing({"a": {"u": 1.5}}), "at most 1"),
        (
            refusal(
                da.EnVar(background=1.0, localization=VERTICAL),
                geometry=da.Layers(da.Grid(P), LEVELS),
            ),
            "`surface`",
        ),
    ],
)
def test_what_cannot_be_honored_is_refused(run, message):
    with pytest.raises(ValueError, match=message):
        run()


def test_a_kind_that_nothing_has_gets_a_warning():
    obs = da.Observations([0], VALUES[None], locations=WHERE, kinds=KINDS)
    with pytest.warns(UserWarning, match=r"kinds \['z'\]"):
        weighing({"z": {"u": 0.5}}).init(SYSTEM, da.Ensemble(MEMBERS), obs)


def test_tables_are_not_trusted_for_other_locations_or_a_wider_taper():
    obs, filter = (
        da.Observations([0], VALUES[None], locations=WHERE),
        da.EAKF(localization=VERTICAL),
    )
    state = filter.init(SYSTEM, da.Ensemble(MEMBERS), obs)
    moved = da.Observations([0], VALUES[None], locations=WHERE + 0.5)
    wider = da.EAKF(localization=da.GaspariCohn(1.0, vertical=2.0))
    for other, rows in [(filter, moved), (wider, obs)]:
        cycle = jax.tree.map(lambda a: a[0], rows.cycles())
        with pytest.raises(ValueError, match="other `locations`, or a narrower"):
            other.update(SYSTEM, state, cycle)
    assert np.isnan(jax.jit(da.EAKF.update)(wider, SYSTEM, state, cycle)[0].mean["u"]).any()
