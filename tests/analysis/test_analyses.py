"""Localized analyses against plain NumPy, which forms every distance."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxda as da
from jaxda.analysis import tapered
from tests.analysis.plain import denkf, eakf, letkf, square_root
from tests.reference import gaspari_cohn

rng = np.random.default_rng(0)
KEY = jax.random.key(0)


def stay(x, cycle):
    return x


def on_sphere(count):
    return np.stack(
        [np.degrees(np.arcsin(rng.uniform(-1, 1, count))), rng.uniform(-180, 360, count)], 1
    )


def great_circle(a, b):
    (lat1, lon1), (lat2, lon2) = np.radians(a).T[..., None], np.radians(b).T[:, None]
    h = (
        np.sin((lat1 - lat2) / 2) ** 2
        + np.cos(lat1) * np.cos(lat2) * np.sin((lon1 - lon2) / 2) ** 2
    )
    return 2 * 6371 * np.arcsin(np.sqrt(h))


def euclidean(a, b, periods=np.inf):
    gaps = np.abs(a[:, None] - b[None])
    return np.linalg.norm(np.minimum(gaps, periods - gaps), axis=2)


GEOMETRIES = {
    "grid": (
        da.Grid((7, 10), periodic=(False, True)),
        lambda a, b: euclidean(a, b, np.array([np.inf, 10])),
        1.2,
    ),
    "points": (da.Points(rng.uniform(0, 10, (70, 3))), euclidean, 1.5),
    "sphere": (da.LatLon(*on_sphere(70).T), great_circle, 2000.0),
}


def tapered_rrkf(localization, inflation):
    return da.RRKF(rank=5, localization=localization, inflation=inflation, localize="covariance")


def check(kind, reference, geometry, distance, half_width, sensors, moving):
    """Two cycles on a state of two levels and a parameter, with one observation missing."""
    n, cycles = geometry.size, 2
    members = {"u": rng.normal(size=(5, 2, *geometry.shape)), "z": rng.normal(size=5)}
    sites = np.stack([rng.choice(n, sensors) for _ in range(cycles)])
    sites = sites if moving else sites[[0, 0]]
    values, r = rng.normal(size=(cycles, sensors)), rng.uniform(0.2, 1, sensors)
    values[:, 1], places = np.nan, geometry.coordinates
    locations = np.where(np.isnan(values)[..., None], np.nan, places[sites])
    obs = da.Observations(
        [1.0, 2.0], values, inputs=sites, locations=locations if moving else locations[0]
    )
    system = da.System(
        stay, lambda x, c: x["u"][0].ravel()[c.inputs], obs_error=r, geometry=geometry
    )
    filter = kind(localization=da.GaspariCohn(half_width), inflation=1.1)
    result = da.assimilate(filter, system, da.Ensemble(members), obs)

    flat, seen = np.c_[members["u"].reshape(5, -1), members["z"]], ~np.isnan(values[0])
    mean, X = flat.mean(0), (flat - flat.mean(0)) / 2
    for at, y in zip(sites[:, seen], values[:, seen], strict=True):
        xy = gaspari_cohn(distance(places, places[at]), half_width)
        weights = np.vstack([xy, xy, np.ones(len(at))])
        problem = X, X[:, at], y - mean[at], r[seen]
        increment, X = reference(*problem, weights, xy[at])
        # The parameter has no place, so no taper applies to it, not even between observations.
        untapered = reference(*problem, np.ones_like(weights), np.ones_like(xy[at]))
        increment[-1], X[:, -1] = untapered[0][-1], untapered[1][:, -1]
        mean, X = mean + increment, X * np.where(weights.any(1), 1.1, 1)
    assert_allclose(result.state.estimate.mean, mean, 1e-8, 1e-8)
    assert_allclose(result.state.cov, X.T @ X, 1e-8, 1e-8)


FILTERS = {
    "LETKF": (da.LETKF, letkf),
    "DEnKF": (da.DEnKF, denkf),
    "EAKF": (da.EAKF, eakf),
    "RRKF": (tapered_rrkf, square_root),
}


@pytest.mark.parametrize(
    ("filter", "geometry", "moving"),
    [
        ("LETKF", "grid", False), ("LETKF", "sphere", True), ("DEnKF", "points", True),
        ("EAKF", "grid", True), ("EAKF", "sphere", False), ("RRKF", "sphere", False),
    ],
)  # fmt: skip
def test_few_sensors(filter, geometry, moving):
    check(*FILTERS[filter], *GEOMETRIES[geometry], sensors=9, moving=moving)


@pytest.mark.parametrize(("filter", "moving"), [("DEnKF", True), ("RRKF", False)])
def test_many_sensors(filter, moving):
    geometry = da.Points(rng.uniform(0, 30, (400, 2)))
    check(*FILTERS[filter], geometry, euclidean, 1.0, tapered.DENSE_SENSORS + 3, moving)


def test_the_taper_is_the_published_polynomial():
    distances = np.linspace(0, 7, 141)
    assert_allclose(da.GaspariCohn(3.0)(distances), gaspari_cohn(distances, 3.0), atol=1e-14)
    assert not da.GaspariCohn(3.0)(distances[distances >= 6]).any()


@pytest.mark.parametrize(("kind", "by_domain"), [(da.LETKF, True), (da.EnKF, False)])
def test_one_observation_reaches_across_the_periodic_edge_and_no_further(kind, by_domain):
    system = da.System(stay, da.Select([0]), obs_error=1.0, geometry=da.Grid(40, periodic=True))
    prior = da.Ensemble(np.outer([-1.0, 0, 1], np.ones(40)))
    filter = kind(localization=da.GaspariCohn(2.0), inflation=1.1)
    result = da.assimilate(filter, system, prior, da.Observations([1.0], [1.0]), key=KEY)
    weights = np.array([0.6849, 0.2083, 0.2083, 0.6849])
    expected = weights / (weights + 1 if by_domain else 2)
    assert_allclose(result.mean[0][np.array([1, 2, 38, 39])], expected, atol=5e-5)
    assert (result.state.members[:, 4:37] == prior.members[:, 4:37]).all()


def test_tables_that_were_built_for_other_observations_give_no_result():
    system = da.System(stay, da.Interpolate(), obs_error=1.0, geometry=da.Grid(20))
    here, there = (da.Observations([1.0], [[1.0]], locations=[[[x]]]) for x in (2.0, 15.0))
    filter = da.DEnKF(localization=da.GaspariCohn(1.0))
    state = filter.init(system, da.Ensemble(rng.normal(size=(3, 20))), here)
    state, _ = jax.jit(filter.update)(
        system, state, jax.tree.map(lambda rows: rows[0], there.cycles())
    )
    assert np.isnan(state.mean).any()
