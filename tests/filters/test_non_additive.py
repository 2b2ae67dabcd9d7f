"""`da.NonAdditive` in the filters that linearize or sample it, against values worked by hand."""

import jax
import pytest
from numpy.testing import assert_allclose

import jaxda as da

SCALED = da.NonAdditive(lambda x, w, cycle: x * (1 + w), 0.1**2)
SQUARED = da.NonAdditive(lambda x, v, cycle: (x + v) ** 2, 0.2**2)
ON_A_GRID = da.System(1.0, SQUARED, geometry=da.Grid(1))
MEMBERS = da.Ensemble([[1.5], [2.0], [2.5]])
OBS, KEY = da.Observations([1.0], [5.0], locations=[0.0]), jax.random.key(0)


def test_extended_filter_linearizes_both_noises_and_adds_the_additive_ones():
    system = da.System(SCALED, SQUARED, model_error=0.01, obs_error=0.56)
    result = da.assimilate(da.EKF(), system, da.Gaussian(2.0, 0.25), OBS)
    # Pf = 0.25 + 2² · 0.01 + 0.01. Both slopes of (x + v)² are 4, so S = 16 (Pf + 0.04) + 0.56.
    found = [result.forecast_std**2, result.innovation_std**2, result.mean, result.std**2]
    assert_allclose([value.item() for value in found], [0.3, 6, 2 + 1.2 / 6, 0.3 - 1.2**2 / 6])


@pytest.mark.parametrize(
    "filter",
    [da.ETKF(), da.EnKF(localization=da.GaspariCohn(1.0)), da.DEnKF(), da.EAKF()],
    ids=lambda filter: type(filter).__name__,
)
def test_ensemble_filters_linearize_the_observation_noise_at_the_mean(filter):
    result = da.assimilate(filter, ON_A_GRID, MEMBERS, OBS, key=KEY)
    # The members predict 2.25, 4 and 6.25: mean 25/6, variance 193/48, covariance with x 1.
    S = 193 / 48 + 4**2 * 0.04
    assert_allclose(result.innovation_std**2, S)
    assert_allclose(result.mean, 2 + (5 - 25 / 6) / S)


def test_each_member_draws_its_own_model_noise():
    count, system = 40_000, da.System(da.NonAdditive(lambda x, w, cycle: x + w**2, 0.5), 1.0)
    result = da.forecast(da.EnKF(members=count), system, da.Gaussian(0.0, 0.0), [1, 2], key=KEY)
    # w² has mean 0.5 and variance 0.5, which linearizing would miss. Allow 4 standard errors.
    assert_allclose(result.mean, [0.5, 1], 0, 4 * count**-0.5)
    assert_allclose(result.std**2, [0.5, 1], 4 * (14 / count) ** 0.5)


@pytest.mark.parametrize("kind", [da.LETKF, da.EAKF])
def test_local_analyses_refuse_observation_noise_that_may_be_correlated(kind):
    with pytest.raises(ValueError, match="`observe` is `NonAdditive`"):
        da.assimilate(kind(localization=da.GaspariCohn(1.0)), ON_A_GRID, MEMBERS, OBS, key=KEY)
