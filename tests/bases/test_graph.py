import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components

import jaxda as da
from jaxda.bases.graph import neighbor_graph

LAT, LON = np.arange(70.0, 86)[:, None], np.arange(40.0)
CELLS = np.stack(np.broadcast_arrays(100 * LAT, LON), -1)
OCEAN = LAT + LON < 115


@pytest.mark.parametrize(
    "geometry",
    [da.LatLon(LAT, LON), da.LatLon(LAT, LON, OCEAN), da.Points(CELLS), da.Points(CELLS, OCEAN)],
)
def test_a_grid_of_narrow_cells_is_one_piece(geometry):
    graph = neighbor_graph(geometry)
    assert connected_components(graph.laplacian(np.ones(len(graph.lengths)), 0))[0] == 1
