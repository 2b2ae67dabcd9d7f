"""The real files, as they are, through the library. `pytest -s` prints the figures."""

import jax
import numpy as np
import pytest
import xarray as xr

import jaxda as da

pytestmark = pytest.mark.filterwarnings("ignore:.*multiple fill values")


def rms(errors):
    return float(np.sqrt(np.nanmean(np.square(errors))))


@pytest.mark.slow
def test_buoys_into_ersst_match_a_numpy_reference(shared_data):
    """Ensemble optimal interpolation of monthly buoy means, each withheld in turn."""
    with pytest.warns(UserWarning, match=r"1e\+35"):
        buoys = da.io.read_observations(
            shared_data / "tao_buoy_sst_2017.csv", where={"array": "TAO/TRITON"}, bin="month"
        )
    assert (~np.isnan(buoys.values)).sum(axis=1).tolist() == [39, 39, 36, 33]
    sst = xr.load_dataset(shared_data / "ersstv5_2010_2020.nc")["sst"].astype(float)
    months = sst.sel(time=sst["time.year"] != 2017).groupby("time.month")
    climate = months.mean()
    anomalies, geometry = da.io.fields_from(months - climate, member="time")
    backgrounds = da.io.fields_from(climate, member="month")[0].members["sst"]
    system = da.System(lambda x, _: x, da.Interpolate(), obs_error=0.09, geometry=geometry)
    filter = da.DEnKF(localization=da.GaspariCohn(2000.0))

    def innovation(prior, values):
        obs = da.Observations([0], values[None], locations=buoys.locations)
        return da.assimilate(filter, system, prior, obs, save=["innovation"], throw=False)

    @jax.jit
    def misfits(members, values, buoy):
        prior = da.Ensemble({"sst": members})
        state = innovation(prior, values.at[buoy].set(np.nan)).state
        return [innovation(start, values).innovation[0, buoy] for start in (prior, state)]

    errors = [
        misfits(anomalies.members["sst"] + backgrounds[month], buoys.values[month], buoy)
        for month, buoy in np.argwhere(~np.isnan(buoys.values))
    ]
    before, after = map(rms, np.transpose(errors))
    print(f"RMSE at withheld buoys: {before:.6f} K before, {after:.6f} K after")
    assert before == pytest.approx(0.570574, rel=1e-5)
    assert after == pytest.approx(0.409859, rel=0.01)


def filter_stations(source, target):
    obs = da.io.read_observations(source, units="degF")
    withheld = np.arange(obs.sensors) % 5 == 0
    geometry = da.LatLon(*obs.locations.T)
    angle = 2 * np.pi * np.arange(len(obs)) / 365.25
    waves = np.stack([np.ones(len(obs)), np.cos(angle), np.sin(angle)], axis=1)
    fits = [np.linalg.lstsq(waves[np.isfinite(y)], y[np.isfinite(y)])[0] for y in obs.values.T]
    seasonal = waves @ np.transpose(fits)
    anomalies = np.where(withheld, np.nan, obs.values - seasonal)
    cov = 80 * np.exp(-geometry.distance(obs.locations[:, None], obs.locations) / 1000)
    system = da.System(
        0.6 * np.eye(obs.sensors),
        da.Interpolate(),
        model_error=0.64 * cov,
        obs_error=2.0,
        geometry=geometry,
    )
    used = da.Observations(
        obs.times, anomalies, locations=obs.locations, names=obs.names, units=obs.units
    )
    dataset = da.assimilate(
        da.KF(), system, da.Gaussian(np.zeros(obs.sensors), cov), used
    ).to_xarray()
    dataset.assign(tmax=dataset["mean"] + seasonal).to_netcdf(target)
    return obs, seasonal, withheld


@pytest.mark.slow
def test_stations_from_csv_to_netcdf_beat_the_seasonal_mean(shared_data, tmp_path):
    source = shared_data / "noaa_tmax_stations_1992_1993.csv"
    obs, seasonal, withheld = filter_stations(source, tmp_path / "tmax.nc")
    assert obs.values.shape == (731, 113)
    assert np.isnan(obs.values).sum() == 145
    tmax = xr.load_dataset(tmp_path / "tmax.nc")["tmax"]
    assert tmax.sel(station="3804")["lon"] == -81.433
    baseline, filtered = (rms((obs.values - x)[:, withheld]) for x in (seasonal, tmax.values))
    print(f"RMSE at {withheld.sum()} withheld stations: {baseline:.2f} degF, then {filtered:.2f}")
    assert filtered < baseline
