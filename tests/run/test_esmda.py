import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxda as da
from tests.reference import kalman_update

KEY, TIMES = jax.random.key(0), np.linspace(0, 3, 8).reshape(4, 2)
PRIOR = da.Gaussian({"log_rate": 0.0, "size": 1.0}, 0.25)
VALUES = 1.5 * np.exp(-0.7 * TIMES)


def decay(p, xp=jnp):
    return p["size"] * xp.exp(-xp.exp(p["log_rate"]) * TIMES)


def fit(simulator=decay, prior=PRIOR, values=VALUES, **changes):
    settings = {"obs_error": 0.01, "key": KEY, "members": 30} | changes
    return da.esmda(simulator, prior, values, **settings)


def test_a_linear_simulator_gives_the_exact_posterior_with_uneven_passes():
    """Perturbations that were reused from pass to pass would leave far too much spread."""
    rng, count = np.random.default_rng(0), 20_000
    H, R, y = rng.normal(size=(4, 3)), 0.2 + 0.3 * np.eye(4), np.array([1, np.nan, -1, 2])
    prior, passes = da.Gaussian(np.ones(3), 2.0), [28 / 3, 7, 4, 2]
    result = fit(lambda x: H @ x, prior, y, obs_error=R, members=count, passes=passes)
    mean, P, _ = kalman_update(np.ones(3), 2 * np.eye(3), H, R, y)
    assert_allclose((result.mean - mean) / np.sqrt(np.diag(P)), 0, atol=10 * count**-0.5)
    assert_allclose(result.std, np.sqrt(np.diag(P)), 4 * count**-0.5)
    assert result.members.shape == (count, 3) and np.isnan(result.innovation[:, 1]).all()


def test_a_black_box_is_run_once_a_member_and_pass_and_equals_the_same_code_in_jax():
    calls = []
    boxed = fit(da.BlackBox(lambda p: calls.append(p) or decay(p, np)))
    assert len(calls) == 30 * 4 and boxed.innovation.shape == (4, 4, 2)
    assert_allclose(boxed.members["size"], fit().members["size"], 1e-9)
    for name, true in [("size", 1.5), ("log_rate", np.log(0.7))]:
        assert abs(boxed.mean[name] - true) < 2 * boxed.std[name] < 0.3


def test_localization_leaves_distant_parameters_alone():
    members = np.random.default_rng(0).normal(size=(10, 20))
    where = {"geometry": da.Grid(20), "locations": [0.0], "localization": da.GaspariCohn(2.0)}
    result = fit(lambda x: x[:1], da.Ensemble(members), [3.0], members=None, **where)
    assert_allclose(result.members[:, 4:], members[:, 4:])
    assert_allclose(result.mean[0], 3.0, 0.05)


def test_failures_name_the_simulator():
    outputs = iter([np.full((4, 2), np.nan)] * 30 * 4)
    box = da.BlackBox(lambda p: next(outputs))
    with pytest.raises(da.DivergenceError, match=r"Pass 0 of `esmda`.*`simulator`"):
        fit(box)
    outputs = iter([np.zeros(3)])
    with pytest.raises(ValueError, match="`simulator` returned shape"):
        fit(box)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"passes": [2, 4]}, "must sum to 1"),
        ({"passes": 0}, "`passes` is 0"),
        ({"members": None}, "needs `members=`"),
        ({"members": 1}, "at least 2 members"),
        ({"obs_error": 0.0}, "`obs_error` is zero"),
        ({"obs_error": np.ones(3)}, "`values` has shape"),
        ({"geometry": da.Grid(2)}, "together"),
        ({"values": VALUES.T}, r"`simulator` returned shape \(4, 2\)"),
        ({"simulator": lambda p: decay(p, np)}, "`simulator` cannot be traced"),
    ],
)
def test_bad_arguments_are_refused(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(**changes)
