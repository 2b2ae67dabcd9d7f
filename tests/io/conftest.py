import numpy as np
import pytest
import xarray as xr

import jaxda as da


@pytest.fixture
def read(tmp_path):
    """Read observations from a file that holds the given text or bytes."""

    def read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return da.io.read_observations(path, **options)

    return read


@pytest.fixture
def ocean():
    """Six members on a global grid with descending latitudes, an island, and a shelf."""
    rng = np.random.default_rng(0)
    temp = rng.normal(size=(6, 2, 3, 4)) + np.array([20.0, 10.0])[:, None, None]
    height = rng.normal(size=(6, 3, 4))
    temp[..., 0, 1] = height[..., 0, 1] = temp[:, 1, 2, 3] = np.nan
    return xr.Dataset(
        {
            "temp": (("member", "depth", "lat", "lon"), temp, {"units": "degC"}),
            "height": (("member", "lat", "lon"), height, {"units": "m"}),
            "gain": ("member", rng.normal(size=6)),
        },
        {"depth": [5.0, 50.0], "lat": [30.0, 0.0, -30.0], "lon": [0.0, 90.0, 180.0, 270.0]},
    )
