"""The update of files, block by block, against `da.analyze` in memory."""

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import jaxda as da
from jaxda.io.fields import members as reading
from jaxda.offline import analysis
from jaxda.offline.settings import Settings
from jaxda.offline.update import update_files

LAT, LON, DEPTH = np.arange(-20.0, 21, 10), np.arange(0.0, 360, 30), np.array([5.0, 50, 200])
SEA = np.ones((5, 12), bool)
SEA[3:, 4:6] = False
# The first two lie beside the seam, and none is near the longitudes from 150 to 240.
LEVEL, ROW, COLUMN = np.array([[0, 1, 2, 1, 0], [2, 1, 3, 0, 2], [0, 11, 1, 2, 10]])
VALUES, KINDS = np.array([1.0, -0.5, 0.3, 0.8, -1.0]), ["temp", "temp", "salt", "temp", "salt"]
TAPER = {"vertical": 80.0, "variables": {"salt": {"temp": 0.3, "ssh": 0.0}}}


@pytest.fixture
def case(tmp_path, monkeypatch):
    """Fields and their predictions, and a function that updates them through files."""
    monkeypatch.setattr(reading, "SLAB", 100)
    rng = np.random.default_rng(1)
    fields = {"temp": (4, 3, 5, 12), "salt": (4, 3, 5, 12), "ssh": (4, 5, 12)}
    fields = {k: np.where(SEA, rng.normal(size=shape), np.nan) for k, shape in fields.items()}
    paths = [tmp_path / f"{k}.nc" for k in range(4)]
    for k, path in enumerate(paths):
        own = {name: (("depth", "lat", "lon")[1 - v.ndim :], v[k]) for name, v in fields.items()}
        dataset = xr.Dataset(own, {"depth": DEPTH, "lat": LAT, "lon": LON})
        dataset.to_netcdf(path, encoding={"salt": {"zlib": True, "chunksizes": (2, 5, 12)}})
    places = {"lat": LAT[ROW], "lon": LON[COLUMN], "depth": DEPTH[LEVEL]}
    table = pd.DataFrame(places | {"variable": KINDS, "value": VALUES})
    table[:2].to_csv(tmp_path / "a.csv", index=False)
    table[1:].to_csv(tmp_path / "b.csv", index=False)  # it repeats a record
    predicted = np.stack(
        [fields[k][:, *at] for k, *at in zip(KINDS, LEVEL, ROW, COLUMN, strict=True)], axis=1
    )

    def update(filter, **choices):
        settings = Settings(filter, error_std=0.5, overwrite=True, **choices)
        files = [tmp_path / "a.csv", tmp_path / "b.csv"]
        table = update_files(paths, files, tmp_path / "out", settings).table
        assert table["fate"].tolist() == [*["assimilated"] * 2, "repeat", *["assimilated"] * 3]
        new = xr.concat([xr.load_dataset(tmp_path / "out" / path.name) for path in paths], "member")
        assert np.isnan(new["temp"].values[..., ~SEA]).all()
        return {name: new[name].values[..., SEA] for name in fields}, table.drop(index=2)

    def in_memory(filter):
        return da.analyze(
            filter,
            {name: values[..., SEA] for name, values in fields.items()},
            predicted,
            VALUES,
            0.25,
            geometry=da.Layers(da.LatLon(LAT[:, None], LON, SEA), DEPTH, surface=0),
            locations=np.stack(list(places.values()), axis=1),
            kinds=KINDS,
            key=jax.random.key(0),
        )

    return update, in_memory, predicted


def agree(found, expected, atol=1e-10):
    for name in found:
        assert_allclose(found[name], expected[name], atol=atol)


def test_blocks_give_the_analysis_in_memory_through_one_program(case, monkeypatch):
    update, in_memory, _ = case
    filter, signatures, whole = (
        da.LETKF(localization=da.GaspariCohn(2000.0), inflation=1.1),
        [],
        analysis.analyzed,
    )

    def noting(*arguments):
        leaves, structure = jax.tree.flatten(arguments)
        signatures.append((structure, *map(np.shape, leaves)))
        return whole(*arguments)

    monkeypatch.setattr(analysis, "analyzed", noting)
    agree(update(filter, block_size=150e-6)[0], in_memory(filter))
    assert len(set(signatures)) == 1 and len(signatures) > 5


@pytest.mark.extended
@pytest.mark.parametrize("kind", [da.LETKF, da.EAKF, da.EnKF])
def test_levels_and_weights_by_kind(case, kind):
    update, in_memory, _ = case
    filter = kind(localization=da.GaspariCohn(2000.0, **TAPER), inflation=1.1)
    agree(update(filter, block_size=500e-6, surface=0)[0], in_memory(filter))


@pytest.mark.extended
def test_the_users_own_predictions_in_float32(case, tmp_path):
    update, in_memory, predicted = case
    filter = da.DEnKF(localization=da.GaspariCohn(2000.0))
    np.savetxt(tmp_path / "hx.txt", predicted[:, [0, 1, 1, 2, 3, 4]])
    found, table = update(filter, predicted=tmp_path / "hx.txt", dtype="float32")
    agree(found, in_memory(filter), atol=1e-5)
    slots = (np.cumsum(SEA) - 1).reshape(SEA.shape)[ROW, COLUMN]
    means = [found[k][:, *at].mean() for k, *at in zip(KINDS, LEVEL, slots, strict=True)]
    assert_allclose(table["analysis"], means, atol=1e-5)
    np.savetxt(tmp_path / "hx.txt", predicted.T)
    with pytest.raises(ValueError, match="a row for each of the 4 members"):
        update(filter, predicted=tmp_path / "hx.txt")
