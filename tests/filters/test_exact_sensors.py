"""Exact observations that repeat, or contradict, what is already known."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxda as da
from tests.reference import kalman_filter

rng = np.random.default_rng(0)
MEMBERS, PARTS, MIX = rng.normal(size=(9, 4)), rng.normal(size=(3, 4)), np.array([0.3, -1.7])
H = np.vstack([PARTS[:2], MIX @ PARTS[:2], PARTS[2]])  # the third repeats, the last has an error
R, KEPT = np.array([0, 0, 0, 0.5]), [0, 1, 3]
VALUES = np.array([[1.0, 2.0, MIX @ [1, 2], 0.4]])
X0, P0 = MEMBERS.mean(0), np.cov(MEMBERS.T)
FILTERS = {
    "KF": da.KF(),
    "UKF": da.UKF(),
    "EnKF": da.EnKF(),
    "EAKF": da.EAKF(),
    "AdaptiveUKF": da.AdaptiveUKF(threshold=1.0),
    "OI": da.OI(background=P0),
    "SEKF": da.SEKF(background=P0),
    "RRSQRT": da.RRSQRT(rank=4),
}
CASES = [
    pytest.param(
        name, dtype, marks=[pytest.mark.extended] * (k > 3 or (k > 0 and dtype == "float32"))
    )
    for k, name in enumerate(FILTERS)
    for dtype in ("float64", "float32")
    if k < 4 or dtype == "float64"
]


def function(x, cycle):
    return H @ x


def run(name, dtype, values, observe=H, R=R):
    system, prior = da.System(np.eye(4), observe, obs_error=R), da.Ensemble(MEMBERS.astype(dtype))
    obs = da.Observations(1 + np.arange(len(values)), values)
    return da.assimilate(FILTERS[name], system, prior, obs, key=jax.random.key(0))


@pytest.mark.parametrize(("name", "dtype"), CASES)
def test_a_redundant_sensor_counts_for_nothing_unless_it_disagrees(name, dtype):
    tolerance = 1e-9 if dtype == "float64" else 1e-4
    expected = kalman_filter(X0, P0, np.eye(4), 0, H[KEPT], np.diag(R[KEPT]), VALUES[:, KEPT])
    result = run(name, dtype, VALUES, function)
    assert_allclose(result.mean, expected.mean, 0, tolerance)
    assert_allclose(result.info.log_likelihood, expected.log_likelihood, tolerance)
    if name != "EnKF":
        assert_allclose(result.std, expected.std, 0, tolerance)
    with pytest.raises(da.DivergenceError, match="exact observations contradict"):
        run(name, dtype, VALUES + np.array([0, 0, 0.01, 0]), function)


@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        ("KF", "float64"),
        ("KF", "float32"),
        pytest.param("EAKF", "float64", marks=pytest.mark.extended),
    ],
)
def test_a_constraint_may_be_observed_in_every_cycle(name, dtype):
    values = np.c_[np.zeros(6), np.random.default_rng(1).normal(size=6)]
    again = run(name, dtype, values, PARTS[:2], R[2:])
    values[1:, 0] = np.nan
    once = run(name, dtype, values, PARTS[:2], R[2:])
    for output in ("mean", "std", "log_likelihood"):
        assert_allclose(getattr(again, output), getattr(once, output), 1e-5, 1e-5)


@pytest.mark.parametrize("dtype", ["float64", pytest.param("float32", marks=pytest.mark.extended)])
def test_a_copy_of_a_sensor_with_the_same_error_counts_once(dtype):
    result = run("KF", dtype, [[1.0, 1.0]], PARTS[[0, 0]], np.full((2, 2), 0.3))
    expected = kalman_filter(X0, P0, np.eye(4), 0, PARTS[:1], 0.3 * np.eye(1), np.ones((1, 1)))
    assert_allclose(result.mean, expected.mean, 1e-5)
    assert_allclose(result.info.log_likelihood, expected.log_likelihood, 1e-5)
