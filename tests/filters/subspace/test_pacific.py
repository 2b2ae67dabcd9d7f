"""Real sea-surface temperatures from 80 stations, of which a fifth report each month."""

import numpy as np
import pytest
import xarray as xr

import jaxda as da
from tests.reference import kalman_update


@pytest.fixture(scope="module")
def ocean(shared_data):
    with xr.open_dataset(shared_data / "pacific_ssta_1970_2003.nc") as file:
        cells = file.ssta.values.reshape(399, -1).astype(float)
    cells = cells[:, ~np.isnan(cells[0])]
    cells -= cells[:300].mean(0)
    return cells[:300], cells[300:], da.bases.pca(cells[:300], 30)


def test_the_basis_keeps_its_known_share(ocean):
    assert round(float(ocean[2].explained), 3) == 0.879


def test_the_filter_beats_static_interpolation(ocean):
    training, truth, basis = ocean
    E, B = np.asarray(basis.vectors), np.diag(basis.variances)
    a = training @ E
    M = np.linalg.lstsq(a[:-1], a[1:])[0].T
    left_out = np.var(training - a @ E.T, axis=0, ddof=1)
    model_error = da.LowRank(E @ np.linalg.cholesky(np.cov(a[1:].T - M @ a[:-1].T)), left_out)
    system = da.System(
        lambda x, cycle: E @ (M @ (x @ E)),
        lambda x, cycle: x[cycle.inputs],
        model_error=model_error,
    )
    prior, scores = da.Gaussian(np.zeros(len(E)), da.LowRank(basis.factor)), []
    for seed in range(5):
        rng = np.random.RandomState(seed)
        stations = rng.choice(len(E), 80, replace=False)
        values = truth[:, stations] + 0.3 * rng.standard_normal((99, 80))
        values[rng.random_sample((99, 80)) >= 0.2] = np.nan
        noise = 0.09 + left_out[stations]
        obs = da.Observations(np.arange(99), values, inputs=np.tile(stations, (99, 1)))
        filtered = da.assimilate(
            da.SubspaceKF(basis=basis), system.replace(obs_error=noise), prior, obs
        )
        static = [
            E @ kalman_update(np.zeros(30), B, E[stations], np.diag(noise), y)[0] for y in values
        ]
        scores.append([np.sqrt(np.mean((x - truth) ** 2)) for x in (filtered.mean, static)])
    filtered, static = np.transpose(scores)
    print(f"\nfilter {filtered.round(4)}, static interpolation {static.round(4)}")
    np.testing.assert_allclose(static[0], 0.509255, atol=1e-6)
    assert (filtered < static - 0.03).all()
