import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxda.linalg import bicubic


@pytest.mark.parametrize("shift", [-1e-15, 0.0, 1e-15])
def test_nodes_are_read_whichever_cell_rounding_puts_them_in(shift, monkeypatch):
    cells = bicubic._cells
    monkeypatch.setattr(bicubic, "_cells", lambda row, column: cells(row + shift, column - shift))
    _, row, column = np.indices((1, 3, 3)) + 2.0
    fields = jax.device_put(np.fromfunction(lambda _, j, i: j**3 - 2 * i**2 * j, (1, 8, 8)))

    def read(row):
        return bicubic.bicubic(fields, row, column)

    values, slopes = jax.jvp(read, (row,), (np.ones_like(row),))
    for got in (values, read(row)):
        assert_allclose(got, row**3 - 2 * column**2 * row, atol=1e-12)
    assert_allclose(slopes, 3 * row**2 - 2 * column**2, atol=1e-12)
