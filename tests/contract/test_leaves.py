"""A state with complex and carried leaves gives what the same problem gives as a plain array."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxda as da
from tests.contract import problem
from tests.contract.registry import N, entries

T, STOP, KEY = 5, 2, jax.random.key(0)
RATES, MEAN = np.array([0.5, 1.1, 0.8, 1.0, 0.7, 0.9]), np.linspace(-1, 1, N).reshape(3, 2)
KEYS = [jax.random.key(7)]
for _ in range(T):
    KEYS.append(jax.random.split(KEYS[-1])[0])
PUSHES = np.array([jax.random.normal(key) for key in KEYS[:-1]])
WET = np.array([[True, False], [False, True]] * T)[: T + 1]


def move(x, rate, push, wet):
    return (rate * problem.DYNAMICS @ x.ravel()).reshape(3, 2) + jnp.where(wet, push, 0)[None]


def read(x, rate):
    return rate * problem.OBSERVE @ x.ravel()


def joined(x):
    return jnp.stack([x["u"], x["z"].real, x["z"].imag], axis=-2)


def model(x, cycle):
    new = move(joined(x), jnp.asarray(RATES)[x["count"]], jax.random.normal(x["key"]), x["wet"])
    whole = {"count": x["count"] + 1, "key": jax.random.split(x["key"])[0], "wet": ~x["wet"]}
    return whole | {"u": new[0], "z": new[1] + 1j * new[2]}


SYSTEM = da.System(
    model,
    lambda x, cycle: read(joined(x), jnp.asarray(RATES)[x["count"]]),
    model_error={"u": 0.1, "z": 0.2, "count": 0},
    obs_error=0.4,
    geometry=da.Grid(2),
)
PLAIN = SYSTEM.replace(
    dynamics=lambda x, cycle: move(x, *cycle.inputs[:3]),
    observe=lambda x, cycle: read(x, cycle.inputs[3]),
    model_error=0.1,
)
START = {"count": 0, "key": KEYS[0], "u": MEAN[0], "wet": WET[0], "z": MEAN[1] + 1j * MEAN[2]}
PRIOR, PLAIN_PRIOR = da.Gaussian(START, {"u": 1.0, "z": 2.0}), da.Gaussian(MEAN, 1.0)
INPUTS = (RATES[:-1], PUSHES, WET[:-1], RATES[1:])
OBS = da.Observations(problem.TIMES[:T], problem.VALUES[:T], locations=[0, 0.5, 1], inputs=INPUTS)


def agree(result, plain, rows=slice(None)):
    assert_allclose(joined(result.mean), plain.mean[rows], atol=1e-7)
    assert_allclose(result.std["z"], np.hypot(plain.std[rows, 1], plain.std[rows, 2]), atol=1e-7)
    assert_array_equal(result.mean["count"], np.arange(1, T + 1)[rows], strict=True)
    assert_array_equal(result.mean["wet"], WET[1:][rows], strict=True)
    assert (result.mean["key"] == jnp.stack(KEYS[1:])[rows]).all()
    assert not np.any(result.std["count"])


def cases():
    marks = {"EKF": [], "Var4D": [pytest.mark.extended], "CGVKF": [pytest.mark.extended]}
    return [
        pytest.param(e, id=e.name, marks=marks.get(e.name, pytest.mark.slow)) for e in entries()
    ]


@pytest.mark.parametrize("entry", cases())
def test_every_filter_carries_them_through_a_restart(entry, tmp_path):
    shaped = {
        "background": np.full(N, 0.5),
        "members": np.reshape(entry.settings.get("members", []), (-1, N)),
    }
    settings = {k: shaped.get(k, v) for k, v in entry.settings.items()}
    if entry.name == "RRSQRT-lanczos":  # "auto" weighs each leaf, and the plain state has only one
        settings["scaling"] = None
    filter = entry.build(**settings)
    plain = da.assimilate(filter, PLAIN, PLAIN_PRIOR, OBS[:4], key=KEY)
    first = da.assimilate(filter, SYSTEM, PRIOR, OBS[:STOP], key=KEY)
    agree(first, plain, slice(STOP))
    da.io.save(tmp_path / "run.jaxda", first.state)
    second = da.assimilate(filter, SYSTEM, da.io.load(tmp_path / "run.jaxda"), OBS[STOP:4])
    agree(second, plain, slice(STOP, 4))
    if isinstance(filter, da.Var4D):
        assert_array_equal(filter.trajectory(first.state).mean["count"], [0, 0, 1, 2])
        assert_array_equal(filter.trajectory(second.state).mean["count"], [2, 2, 3, 4])


@pytest.mark.parametrize(
    ("filter", "lag"),
    [
        pytest.param(da.KF(), None, marks=pytest.mark.extended),
        pytest.param(da.ETKF(members=4), 2, marks=pytest.mark.extended),
        pytest.param(da.UKF(), 1, marks=pytest.mark.slow),
        pytest.param(da.EnKF(members=4), None, marks=pytest.mark.slow),
    ],
)
def test_smoothers_give_each_time_its_own(filter, lag):
    plain = da.smooth(filter, PLAIN, PLAIN_PRIOR, OBS, lag=lag, key=KEY)
    result = da.smooth(filter, SYSTEM, PRIOR, OBS, lag=lag, key=KEY)
    agree(result, plain)
    assert_array_equal(result.to_xarray()["z_mean"], result.mean["z"])


@pytest.mark.extended
def test_a_simulation_carries_them():
    truth, obs = da.simulate(SYSTEM, PRIOR, OBS.times, key=KEY)
    plain, expected = da.simulate(PLAIN, PLAIN_PRIOR, OBS.times, inputs=INPUTS, key=KEY)
    assert_allclose(joined(truth), plain, atol=1e-12)
    assert_allclose(obs.values, expected.values, atol=1e-12)
    assert_array_equal(truth["wet"], WET[1:], strict=True)
