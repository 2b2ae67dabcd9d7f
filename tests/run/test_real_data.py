"""Reference results on real data, which were computed with plain NumPy and statsmodels."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose

import jaxda as da


@pytest.fixture(scope="module")
def nile(shared_data):
    return np.loadtxt(shared_data / "nile.csv", delimiter=",", skiprows=1).T


def local_level(p):
    system = da.System(1.0, 1.0, model_error=p["step"], obs_error=p["noise"])
    return da.KF(), system, da.Gaussian(0.0, 1e7)


@pytest.mark.parametrize(
    ("gaps", "expected"),
    [
        (False, [-641.585578, 798.370293, 4032.157942]),
        (True, [-389.626978, 798.315115, 4032.186797]),
    ],
)
def test_nile(nile, gaps, expected):
    years, volume = nile
    lost = gaps & ((years - 1891) // 20 % 2 == 0) & (years > 1890)
    obs = da.Observations(years, np.where(lost, np.nan, volume))
    result = da.assimilate(*local_level({"step": 1469.1, "noise": 15099}), obs, t0=1871)
    assert_allclose(
        [result.log_likelihood, result.mean[-1], result.std[-1] ** 2], expected, 0, 5e-7
    )


@pytest.mark.parametrize("factor", [100, 0.01])
def test_nile_variances_are_tuned(nile, factor):
    initial = {"step": 1468.5 * factor, "noise": 15099.7 * factor}
    fit = da.tune(local_level, initial, da.Observations(*nile), t0=1871)
    assert fit.converged
    assert_allclose([fit.params["step"], fit.params["noise"]], [1468.5, 15099.7], 1e-3)


@pytest.fixture(scope="module")
def pacific(shared_data):
    """Thirty leading modes and their dynamics from 300 months, and 80 stations in the other 99."""
    with xarray.open_dataset(shared_data / "pacific_ssta_1970_2003.nc") as file:
        field, lat, lon = file.ssta.values.astype(float), file.lat.values, file.lon.values
    sea = ~np.isnan(field[0])
    X = field[:, sea] - field[:300, sea].mean(0)
    E = np.linalg.svd(X[:300], full_matrices=False)[2][:30].T
    a = X[:300] @ E
    M = np.linalg.lstsq(a[:-1], a[1:])[0].T
    random = np.random.RandomState(0)
    stations = random.choice(2261, 80, replace=False)
    y = X[300:, stations] + 0.3 * random.standard_normal((99, 80))
    chance = random.random_sample((99, 80))
    return SimpleNamespace(
        E=E, M=M, B=np.cov(a.T), Q=np.cov((a[1:] - a[:-1] @ M.T).T), stations=stations,
        R=0.09 + (X[:300] - a @ E.T).var(0, ddof=1)[stations],
        geometry=da.LatLon(lat[:, None], lon, sea),
        obs=lambda share: da.Observations(np.arange(99), np.where(chance < share, y, np.nan)),
        rmse=lambda estimate: np.sqrt(np.mean((estimate - X[300:]) ** 2)),
    )  # fmt: skip


@pytest.mark.parametrize(
    ("share", "static", "filtered", "log_likelihood"),
    [(1.0, 0.362689, 0.358733, -5646.3285), (0.2, 0.509255, 0.448938, -1412.3939)],
)
def test_pacific_modes(pacific, share, static, filtered, log_likelihood):
    p = pacific
    problem = (
        da.System(p.M, p.E[p.stations], model_error=p.Q, obs_error=p.R),
        da.Gaussian(np.zeros(30), p.B),
    )
    oi, kf = (da.assimilate(f, *problem, p.obs(share)) for f in (da.OI(background=p.B), da.KF()))
    assert_allclose([p.rmse(r.mean @ p.E.T) for r in (oi, kf)], [static, filtered], 0, 5e-7)
    assert_allclose(kf.log_likelihood, log_likelihood, 0, 5e-5)


@pytest.mark.slow
def test_pacific_field_by_letkf(pacific):
    p = pacific
    Q, B = (da.LowRank(p.E @ np.linalg.cholesky(cov)) for cov in (p.Q, p.B))
    system = da.System(
        lambda x, cycle: p.E @ (p.M @ (x @ p.E)),
        da.Select(p.stations),
        model_error=Q,
        obs_error=p.R,
        geometry=p.geometry,
    )
    letkf, prior = (
        da.LETKF(members=20, localization=da.GaspariCohn(3000.0)),
        da.Gaussian(np.zeros(2261), B),
    )
    runs = (
        da.assimilate(letkf, system, prior, p.obs(0.2), key=jax.random.key(k)) for k in range(3)
    )
    scores = [p.rmse(result.mean) for result in runs]
    print(f"\nPacific LETKF RMSE: {np.round(scores, 4)}")
    assert max(scores) <= 0.475
