import jax
import numpy as np
from numpy.testing import assert_array_equal

from jaxda.linalg.prefix_map import map_prefix


def test_every_count_maps_its_rows_and_no_chunk_more():
    rows = np.arange(1.0, 21)[:, None]
    run = jax.jit(lambda count: map_prefix(lambda row: row**2, rows, count, head=4, chunk=3))
    for count in range(21):
        images, cost = run(count)
        assert cost == min(k for k in range(4, 23, 3) if k >= count)
        assert_array_equal(images, rows**2 * (rows <= int(cost)))
