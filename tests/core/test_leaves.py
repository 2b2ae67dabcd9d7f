"""What each leaf of a state is taken for, and what can be given for each."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxda as da
from jaxda.core.observations import schedule_of
from jaxda.filters.counters import settled

OBS, KEY = da.Observations([1, 2], [1.0, 2.0]), jax.random.key(0)


def stay(x, cycle):
    return x


def count(x, cycle):
    return x | {"k": (x["k"] + 1) % 7}


def index(x, cycle):
    return x | {"u": x["u"] * jnp.arange(3.0)[x["k"]]}


def drift(x, cycle):
    return x | {"k": x["k"] + cycle.dt}


@pytest.mark.parametrize(
    ("k", "cov", "model", "error", "is_carried"),
    [
        (1, 1.0, stay, None, False),
        ([0, 1], 1.0, count, None, False),
        (np.array([0, 1]), 1.0, stay, None, False),
        (1, {"u": 1.0, "k": 2.0}, count, None, False),
        (np.int32(1), np.ones(3), stay, None, False),
        (np.int32(1), {"u": 1.0, "k": 0.0}, stay, {"u": 0.0, "k": 1.0}, False),
        (np.int32(1), {"u": 1.0, "k": 0.0}, drift, None, False),
        (np.int32(1), {"u": 1.0, "k": 0.0}, np.eye(3), None, False),
        (0, 1.0, count, 0.1, True),
        (0, 1.0, jax.jit(count), None, True),
        (0, 1.0, index, None, True),
        (np.int32(1), 1.0, stay, 0.1, True),
        (np.array([0, 1]), {"u": 1.0, "k": 0.0}, stay, None, True),
        (np.array([True, False]), {"u": 1.0, "k": 1.0}, stay, None, True),
        (np.array([0, 42], np.uint32), 1.0, stay, None, True),
    ],
)
def test_whole_numbers_are_reals_unless_they_count(k, cov, model, error, is_carried):
    system = da.System(model, lambda x, cycle: x["u"][:1], model_error=error, obs_error=1.0)
    prior = da.Gaussian({"u": np.zeros(2), "k": k}, cov)
    prior = settled(prior, system, OBS, schedule_of(OBS, None))
    assert prior.layout.names == (("u",) if is_carried else ("k", "u"))
    assert_array_equal(prior.mean["k"], k)


def test_whole_numbers_alone_are_reals():
    assert da.Gaussian([0, 1], 0.0).mean.dtype == np.float64
    assert da.Gaussian({"a": np.int32(1), "b": [0, 1], "key": KEY}, 1.0).layout.names == ("a", "b")


def test_a_variance_for_an_index_is_refused_by_name():
    system = da.System(index, da.Select([0]), obs_error=1.0)
    with pytest.raises(ValueError, match=r"'k'.*carried"):
        da.assimilate(da.EKF(), system, da.Gaussian({"u": [0.0], "k": 1}, {"u": 1, "k": 1}), OBS)


def test_particles_take_their_labels_along():
    members = {"label": np.arange(50, dtype=np.int32), "u": np.arange(50.0)}
    system = da.System(stay, lambda x, cycle: (x["u"] + x["label"]) / 2, obs_error=4.0)
    state = da.assimilate(
        da.ParticleFilter(jitter=0.0), system, da.Ensemble(members), OBS, key=KEY
    ).state
    assert_array_equal(state.members["label"], state.members["u"])
    assert state.members["label"].max() < 10


def test_each_member_draws_from_its_own_key():
    def model(x, cycle):
        key, own = jax.random.split(x["key"])
        return {"key": key, "u": x["u"] + jax.random.normal(own)}

    members = {"key": jax.random.split(jax.random.PRNGKey(1), 4), "u": np.zeros(4)}
    system = da.System(model, da.Select([0]), obs_error=1.0)
    state = da.forecast(da.ETKF(), system, da.Ensemble(members), [1.0]).state
    expected = jax.vmap(model, (0, None))(members, None)
    assert_array_equal(state.members["key"], expected["key"], strict=True)
    assert_allclose(state.members["u"], expected["u"])


@pytest.mark.extended
def test_a_black_box_gets_them_too():
    def model(x, cycle):
        return x | {"k": x["k"] + 1, "z": 1j * x["z"]}

    members = {"k": np.arange(3, dtype=np.int8), "key": jax.random.split(KEY, 3), "z": [1, 2j, 3]}
    system = da.System(da.BlackBox(model), da.Select([0]), obs_error=1.0)
    state = da.forecast(da.ETKF(), system, da.Ensemble(members), [1.0]).state
    assert_array_equal(state.members["k"], np.int8([1, 2, 3]), strict=True)
    assert_allclose(state.members["z"], [1j, -2, 3j])
    assert (state.members["key"] == members["key"]).all()


@pytest.mark.parametrize("cov", [3.0, [3.0, 3.0], 3 * np.eye(2), np.full(4, 1.5)])
def test_a_complex_variance_is_shared_by_the_two_parts(cov):
    mean, cov = da.Gaussian([1 + 2j, 3 + 4j], cov).moments()
    assert_array_equal(mean, [1, 3, 2, 4])
    assert_allclose(cov.dense(), 1.5 * np.eye(4))


class Pair(NamedTuple):
    u: jax.Array
    bias: jax.Array


class Fields(eqx.Module):
    u: jax.Array
    bias: jax.Array


@pytest.mark.parametrize("kind", [Pair, Fields, lambda *leaves: leaves])
def test_covariances_in_the_states_own_class(kind):
    mean, matrix = kind(np.zeros(2), 0.0), np.array([[2.0, 1.0], [1.0, 2.0]])
    for given in (kind(2.0, 4.0), kind([2.0, 2.0], 4.0), kind(da.Diagonal(2.0), 4.0)):
        assert_allclose(da.Gaussian(mean, given).moments()[1].dense(), np.diag([2, 2, 4]))
    dense = da.Gaussian(mean, kind(matrix, 4.0)).moments()[1].dense()
    assert_allclose(dense, [[2, 1, 0], [1, 2, 0], [0, 0, 4]])


@pytest.mark.parametrize(
    "build",
    [
        da.EKF,
        da.ETKF,
        pytest.param(lambda **more: da.RRKF(rank=3, **more), marks=pytest.mark.slow),
        pytest.param(lambda **more: da.IEnKS(iterations=1, **more), marks=pytest.mark.slow),
        pytest.param(lambda **more: da.EnVar(background=1.0, **more), marks=pytest.mark.slow),
    ],
)
def test_each_leaf_has_its_own_inflation(build):
    rng = np.random.default_rng(0)
    members = Fields(rng.normal(size=(5, 2)), rng.normal(size=5))
    system, flat = da.System(stay, da.Select([0]), obs_error=1.0), np.c_[members.u, members.bias]
    filter, P = build(inflation=Fields([1.5, 2.0], 1.0)), np.cov(flat.T)
    state = da.assimilate(filter, system, da.Ensemble(members), OBS[:1]).state
    expected = np.outer([1.5, 2, 1], [1.5, 2, 1]) * (P - np.outer(P[0], P[0]) / (P[0, 0] + 1))
    assert_allclose(state.cov, expected, atol=1e-10)


@pytest.mark.extended
def test_each_leaf_has_its_own_rule():
    rng = np.random.default_rng(0)
    prior = da.Ensemble({name: rng.normal(size=5) for name in "abc"})
    system = da.System(stay, da.Select([0]), obs_error=1.0)
    rules = {"a": da.RTPS(1.0), "b": da.AdaptiveInflation(initial=1.5, rate=0.0), "c": 1.0}
    std = da.assimilate(da.ETKF(inflation=rules), system, prior, OBS[:1]).state.std
    P = np.cov(list(prior.members.values()))
    plain = np.sqrt(np.diag(P) - P[0] ** 2 / (P[0, 0] + 1))
    assert_allclose(list(std.values()), [P[0, 0] ** 0.5, 1.5 * plain[1], plain[2]])


def test_inflation_that_nothing_holds_back_gets_a_warning():
    system = da.System(np.diag([1.0, 0.5]), da.Select([1]), model_error=[0, 1], obs_error=1.0)
    prior, obs = (
        da.Gaussian({"p": 5.0, "u": 0.0}, [1, 1e-4]),
        da.Observations(1 + np.arange(30), np.ones(30)),
    )
    with pytest.warns(UserWarning, match="`inflation` has widened the spread of `p` 17.4 times"):
        da.assimilate(da.EKF(inflation={"p": 1.1, "u": 1.1}), system, prior, obs)
    assert (
        da.assimilate(da.EKF(inflation={"p": 1.0, "u": 1.1}), system, prior, obs).std["p"][-1] == 1
    )
    with pytest.raises(ValueError, match="`inflation` has the keys"):
        da.assimilate(da.EKF(inflation={"u": 1.1}), system, prior, obs)


@pytest.mark.extended
def test_tune_takes_a_counter_and_keeps_a_leafs_inflation_at_one_or_more():
    def build(params):
        system = da.System(count, da.Select([0]), obs_error=1.0)
        return da.EKF(inflation={"u": params["factor"]}), system, da.Gaussian({"k": 0, "u": 0.0}, 1)

    obs = da.Observations([1, 2, 3], np.zeros(3))  # which would favor no spread at all
    assert 1 <= da.tune(build, {"factor": 1.2}, obs).params["factor"] < 1.1


def test_a_field_that_localization_cannot_place_is_named():
    system = da.System(stay, da.Select([0]), obs_error=1.0, geometry=da.Grid((4, 5)))
    letkf = da.LETKF(localization=da.GaspariCohn(1.0))
    members = {"h": np.zeros((2, 4, 5)), "p": np.zeros((2, 6)), "q": np.zeros(2)}
    letkf.init(system, da.Ensemble(members), OBS)
    with pytest.warns(UserWarning, match=r"`v` has shape \(4, 6\)"):
        letkf.init(system, da.Ensemble(members | {"v": np.zeros((2, 4, 6))}), OBS)


@pytest.mark.parametrize("west", [0, -180])
def test_a_globe_in_radians_gets_a_warning(west):
    lat, lon = np.arange(-75, 90, 30)[:, None], west + np.arange(0, 360, 45)
    da.LatLon(lat, lon)
    da.LatLon(np.radians(lat), 10 + np.radians(lon))
    with pytest.warns(UserWarning, match="radians"):
        da.LatLon(np.radians(lat), np.radians(lon))
