"""The analyses need no system, observations or filter."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxda as da
from jaxda.analysis.domain import domain_pairing
from jaxda.core.base.host import HostArray
from jaxda.core.base.layout import Layout
from jaxda.core.space.metric import Metric
from jaxda.core.space.placement import Placement
from jaxda.core.space.sites import Sites
from jaxda.extend import Evidence
from jaxda.localization.tables import Tables
from jaxda.localization.weights import Local

rng = np.random.default_rng(0)
X, Y, d = rng.normal(size=(5, 12)), rng.normal(size=(5, 4)), rng.normal(size=4)
R, OBSERVED = np.array([0.5, 1.0, 2.0, 0.3]), np.ones(4, bool)


def evidence(local=None):
    return Evidence(d, d, jnp.asarray(Y), da.Diagonal(R), OBSERVED, local)


@pytest.mark.parametrize("name", ["transform", "serial", "tapered_sqrt", "gain"])
def test_each_analysis_is_the_kalman_update(name):
    shifts = [-Y] * (name == "gain")
    analysis = jax.jit(getattr(da.extend, f"{name}_analysis"))(X, evidence(), *shifts)
    K = X.T @ Y @ np.linalg.inv(Y.T @ Y + np.diag(R))
    assert_allclose(analysis.increment, K @ d, 1e-10)
    if shifts:
        assert_allclose(analysis.factor, X - Y @ K.T, 1e-10)
    else:
        assert_allclose(analysis.factor.T @ analysis.factor, X.T @ X - K @ Y.T @ X, atol=1e-10)


def test_two_halves_of_a_grid_give_the_local_analysis_of_the_whole():
    def analyzed(points):
        grid, sensors = (
            Sites(Metric((12.0,)), HostArray(np.array(at, float)[:, None]))
            for at in (points, [0.5, 5.2, 6.4, 11.0])
        )
        placement = Placement.of(da.Grid(len(points)), Layout.vector(len(points)))
        taper = da.GaspariCohn(1.5)
        tables = Tables.build(placement, {"columns": grid}, sensors, taper, [domain_pairing()])
        local = Local.at(tables, taper, OBSERVED)
        analysis = jax.jit(da.extend.transform_analysis)(X[:, points], evidence(local))
        return np.vstack([analysis.increment, analysis.factor])

    halves = np.hstack([analyzed(np.arange(6)), analyzed(np.arange(6, 12))])
    assert_allclose(halves, analyzed(np.arange(12)), atol=1e-12)
    assert np.abs(halves[0]).min() > 0
