"""`tune` on Lorenz-96 at full length, with default options. Run with `-s` to see the figures."""

import time

import jax
import numpy as np
import pytest

import jaxda as da

pytestmark = pytest.mark.slow
CASE = da.cases.get("lorenz96")


def rmse(problem, twin):
    result = da.assimilate(*problem, twin.obs, key=twin.key, throw=False)
    return float(np.nan_to_num(da.metrics.rmse(result.mean, twin.truth)[400:].mean(), nan=np.inf))


@pytest.mark.parametrize("start", [(1.3, 2.0), (1.1, 0.5), (1.0, 0.5)])
def test_etkf_is_tuned_clear_of_the_edge(start):
    twin = CASE.twin(0, 1000)

    def build(p):
        system = twin.system.replace(obs_error=p["sd"] ** 2)
        return da.ETKF(members=24, inflation=p["inflation"]), system, twin.prior

    fit = da.tune(build, {"inflation": start[0], "sd": start[1]}, twin.obs, key=twin.key)
    fresh = [rmse(build(fit.params), CASE.twin(seed, 3000)) for seed in range(1, 11)]
    print(f"\nfrom {start}: {fit.params}, {fit.message}; RMSE {min(fresh):.3f}-{max(fresh):.3f}")
    assert fit.converged and fit.stderr is None
    assert abs(fit.params["sd"] - 1) < 0.05
    assert max(fresh) <= 0.21


def test_letkf_is_tuned_as_well_as_by_a_grid_search_that_knows_the_truth():
    twin = CASE.twin(0, 1000)

    def build(p):
        taper = da.GaspariCohn(p["half_width"], max_half_width=20.0)
        letkf = da.LETKF(members=8, inflation=p["inflation"], localization=taper)
        return letkf, twin.system.replace(obs_error=p["sd"] ** 2), twin.prior

    start = time.process_time()
    grid = [
        {"inflation": inflation, "half_width": half_width, "sd": 1.0}
        for inflation in np.linspace(1.01, 1.10, 10)
        for half_width in np.linspace(2, 20, 10)
    ]
    best = min(grid, key=lambda p: rmse(build(p), twin))
    middle = time.process_time()
    fit = da.tune(build, {"inflation": 1.2, "half_width": 3.0, "sd": 2.0}, twin.obs, key=twin.key)
    print(f"\ngrid: {best}, RMSE {rmse(build(best), twin):.4f}, {middle - start:.0f} CPU s")
    print(f"tune: {fit.params}, RMSE {rmse(build(fit.params), twin):.4f}, {fit.message}, ", end="")
    print(f"{time.process_time() - middle:.0f} CPU s")
    assert fit.converged and rmse(build(fit.params), twin) <= 1.05 * rmse(build(best), twin)


def test_the_forcing_is_learned_from_the_observations():
    twin = CASE.twin(0, 1000)

    def build(p):
        system = twin.system.replace(dynamics=da.models.Lorenz96(forcing=p["forcing"]))
        return da.ETKF(members=24, inflation=1.1), system, twin.prior

    fit = da.tune(build, {"forcing": 6.0}, twin.obs, key=jax.random.key(0))
    print(f"\n{fit.params}, {fit.message}")
    assert fit.converged and abs(fit.params["forcing"] - 8) < 0.1
