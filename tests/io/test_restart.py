import dataclasses
import subprocess
import sys
import zipfile
from pathlib import Path
from typing import NamedTuple

import cftime
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxda as da
from jaxda.analysis.info import Info
from jaxda.core.time.times import Clock
from jaxda.filters.state import AbstractEstimate
from jaxda.io.restart import archive
from jaxda.io.restart.classes import CLASSES
from tests.contract.problem import build, parameters
from tests.contract.registry import entries

SAMPLES = Path(__file__).parent / "restarts"


def round_trip(state, folder, like=None):
    da.io.save(folder / "state.jaxda", state)
    return da.io.load(folder / "state.jaxda", like)


@pytest.mark.parametrize("entry", entries(), ids=lambda entry: entry.name)
def test_every_filters_state_comes_back_as_it_was(entry, tmp_path):
    """The arrays are random ones of the state's own shapes, which spares compiling `init`."""
    rng, key = np.random.default_rng(0), jax.random.key(1)
    filter, system, prior, obs = build(entry, parameters(entry))
    shapes = eqx.filter_eval_shape(lambda: filter.init(system, prior, obs, key=key))

    def filled(leaf):
        if not isinstance(leaf, jax.ShapeDtypeStruct):
            return leaf
        return jax.device_put(np.asarray(100 * rng.random(leaf.shape)).astype(leaf.dtype))

    state = jax.tree.map(filled, dataclasses.replace(shapes, key=None, plan=None))
    loaded = round_trip(dataclasses.replace(state, plan=shapes.plan), tmp_path)
    assert jax.tree.structure(loaded) == jax.tree.structure(state)
    for got, expected in zip(*map(jax.tree.leaves, (loaded, state)), strict=True):
        assert_array_equal(got, expected, strict=True)


def test_every_estimate_and_info_can_be_stored():
    def family(kind):
        return {kind}.union(*map(family, kind.__subclasses__()))

    kinds = family(AbstractEstimate) - {AbstractEstimate} | family(Info)
    ours = {kind.__name__ for kind in kinds if kind.__module__.startswith("jaxda.")}
    assert ours - set(CLASSES) == {"Held", "HeldRoot", "Trail"}  # a smoother's own


PROBLEM = """
import sys, jax, numpy as np, jaxda as da
jax.config.update("jax_enable_x64", True)
model = lambda x, cycle: {"u": x["u"] + 0.1 * x["rate"] * jax.numpy.sin(x["u"]), "rate": x["rate"]}
system = da.System(model, da.Select([1, 3]), model_error=0.01, obs_error=0.5)
prior = da.Gaussian({"u": np.arange(3.0), "rate": 1.0}, 1.0)
dates = np.datetime64("2017-03-01T00") + 7 * np.arange(20)
obs = da.Observations(dates, np.random.default_rng(0).normal(size=(20, 2)))
filter = da.EnKF(members=5, inflation=da.AdaptiveInflation())
"""
CONTINUE = """
later = da.Observations(dates[10:], obs.values[10:])
da.io.save(sys.argv[2], da.assimilate(filter, system, da.io.load(sys.argv[1]), later).state)
"""


@pytest.mark.extended
def test_a_stochastic_run_continues_in_a_new_process_bit_for_bit(tmp_path):
    problem = {}
    exec(PROBLEM, problem)
    *setup, obs = (problem[name] for name in ("filter", "system", "prior", "obs"))
    whole, half = (da.assimilate(*setup, rows, key=jax.random.key(3)) for rows in (obs, obs[:10]))
    da.io.save(tmp_path / "half", half.state)
    command = [sys.executable, "-c", PROBLEM + CONTINUE, tmp_path / "half", tmp_path / "whole"]
    subprocess.run(command, check=True)
    assert eqx.tree_equal(da.io.load(tmp_path / "whole"), whole.state)
    assert not eqx.tree_equal(half.state.estimate, whole.state.estimate)


def test_a_file_of_each_version_still_loads():
    for version in range(1, archive.VERSION + 1):
        state = da.io.load(SAMPLES / f"version{version}.jaxda")
        assert_array_equal(state.members["u"], [[0, 1], [2, 3], [4, 8]])
        assert_array_equal(jax.random.key_data(state.key), [0, 7])
        assert (state.time, state.clock.origin) == (0, np.datetime64("2017-03-01"))


@pytest.fixture
def state():
    return da.io.load(SAMPLES / "version1.jaxda")


def test_a_model_calendar_is_kept(state, tmp_path):
    clock = Clock(cftime.Datetime360Day(1, 2, 30, 6), "hour", 0.1)
    assert round_trip(dataclasses.replace(state, clock=clock), tmp_path).clock == clock


def test_a_truncated_or_corrupted_file_is_refused(tmp_path):
    data, path = (SAMPLES / "version1.jaxda").read_bytes(), tmp_path / "bad"
    flipped = data.replace(np.float64(8).tobytes(), np.float64(9).tobytes())
    for damaged in [*(data[:size] for size in range(0, len(data), 17)), flipped, b"time,a\n1,2"]:
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="truncated, damaged, or not a jaxda restart"):
            da.io.load(path)


@pytest.mark.parametrize("method", [8, 12, 14, 93], ids=["deflate", "bzip2", "lzma", "zstandard"])
def test_an_entry_that_claims_to_be_compressed_is_damage(method, tmp_path):
    data = bytearray((SAMPLES / "version1.jaxda").read_bytes())
    data[data.index(b"PK\x01\x02") + 10] = method
    (tmp_path / "bad").write_bytes(data)
    with pytest.raises(ValueError, match="bad is truncated, damaged"):
        da.io.load(tmp_path / "bad")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 99', "version 99, from a newer jaxda.*Upgrade"),
        ('"Members"', '"antigravity.fly"', "antigravity.fly.*does not know"),
        ('"members"', '"particles"', "does not know"),
    ],
)
def test_a_file_from_a_newer_version_is_refused(tmp_path, old, new, message):
    source = zipfile.ZipFile(SAMPLES / "version1.jaxda")
    with source, zipfile.ZipFile(tmp_path / "newer", "w") as copy:
        for name in source.namelist():
            copy.writestr(name, source.read(name).replace(old.encode(), new.encode()))
    with pytest.raises(ValueError, match=message):
        da.io.load(tmp_path / "newer")


def test_double_precision_is_not_rounded_in_silence():
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        da.io.load(SAMPLES / "version1.jaxda")


class Flow(NamedTuple):
    u: jax.Array


class OwnState(eqx.Module):
    time: float
    mean: Flow
    smooth: object


def test_users_classes_come_from_like(state, tmp_path):
    own, like = (
        OwnState(2.0, Flow(jnp.ones(2)), jnp.tanh),
        OwnState(0.0, Flow(jnp.zeros(2)), jnp.tanh),
    )
    with pytest.raises(ValueError, match=r"OwnState.*`like=`"):
        round_trip(own, tmp_path)
    assert eqx.tree_equal(round_trip(own, tmp_path, like), own)
    with pytest.raises(ValueError, match="`like` has"):
        round_trip(own, tmp_path, OwnState(0.0, Flow(jnp.zeros(3)), jnp.tanh))
    flowing = dataclasses.replace(state, layout=da.Gaussian(own.mean, 1.0).layout)
    assert round_trip(flowing, tmp_path, flowing).mean.u.tolist() == [2, 4]


def test_a_failed_save_keeps_the_earlier_file(state, tmp_path):
    da.io.save(tmp_path / "state", state)
    with pytest.raises(TypeError, match="cannot be saved"):
        da.io.save(tmp_path / "state", OwnState(0.0, Flow(np.array([None])), None))
    with pytest.raises(TypeError, match=r"result\.state"):
        da.io.save(tmp_path / "state", da.Gaussian(0.0, 1.0))
    assert [path.name for path in tmp_path.iterdir()] == ["state"]
    assert eqx.tree_equal(da.io.load(tmp_path / "state"), state)
