"""Twin experiments in which levels and observation times matter. Each takes five records."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxda as da

pytestmark = pytest.mark.slow
SEEDS, SPIN_UP = range(5), 50


def lorenz96(x):
    return (jnp.roll(x, -1, -1) - jnp.roll(x, 2, -1)) * jnp.roll(x, 1, -1) - x + 8


def rings(t, x, args):
    """Each is drawn toward the ring above and the ring below, where there is one."""
    padded = jnp.pad(x, ((1, 1), (0, 0)), mode="edge")
    return lorenz96(x) + 0.5 * (padded[2:] + padded[:-2] - 2 * x)


def twin(system, shape, times, seed, **options):
    keys = jax.random.split(jax.random.key(seed), 3)
    free = da.System(system.dynamics, da.Select([0]), obs_error=1.0)
    start = da.simulate(free, da.Gaussian(np.full(shape, 2.0), 1.0), [20.0], key=keys[0])[0][0]
    truth, obs = da.simulate(system, da.Gaussian(start, 0.0), times, key=keys[1], **options)
    return truth, obs, da.Gaussian(start, 1.0), keys[2]


def rmse(mean, truth):
    return float(da.metrics.rmse(mean, truth)[SPIN_UP:].mean())


CHESSBOARD = np.argwhere(np.indices((6, 40)).sum(0) % 2 == 0)
LAYERS = da.Layers(da.Grid(40, periodic=True), np.arange(6))
SELECT = da.Select(CHESSBOARD @ [40, 1])
RINGS = da.System(da.ODE(rings, 0.05), SELECT, obs_error=1.0, geometry=LAYERS)
FLAT = da.LETKF(members=10, inflation=1.03, localization=da.GaspariCohn(2.5))
DEEP = da.LETKF(members=10, inflation=1.015, localization=da.GaspariCohn(7.0, vertical=2.0))


@jax.jit
def cycled_by_hand(members, cycles):
    def step(members, cycle):
        members = jax.vmap(RINGS.dynamics, (0, None))(members, cycle)
        where = {"geometry": LAYERS, "locations": CHESSBOARD[:, ::-1]}
        members = da.analyze(DEEP, members, jax.vmap(SELECT)(members), cycle.values, 1.0, **where)
        return members, members.mean(0)

    return jax.lax.scan(step, members, cycles)[1]


@pytest.mark.parametrize("seed", SEEDS)
def test_a_vertical_taper_beats_the_horizontal_one_on_stacked_rings(seed):
    truth, obs, prior, key = twin(RINGS, (6, 40), 0.05 * np.arange(1, 301), seed)
    flat, deep = (
        rmse(da.assimilate(f, RINGS, prior, obs, key=key).mean, truth) for f in (FLAT, DEEP)
    )
    by_hand = rmse(cycled_by_hand(prior.sample(key, 10), obs.cycles()), truth)
    print(f"horizontal {flat:.3f}, vertical {deep:.3f}, cycled with analyze {by_hand:.3f}")
    assert max(deep, by_hand) <= min(0.21, 0.7 * flat)


RING = da.System(
    da.models.Lorenz96(), da.Select(np.arange(40)), obs_error=1.0, geometry=LAYERS.geometry
)


@pytest.mark.parametrize("seed", SEEDS)
def test_offsets_beat_taking_each_value_at_its_rows_time(seed):
    offsets = -0.05 * np.random.default_rng(seed).integers(0, 4, (250, 40))
    truth, obs, prior, key = twin(RING, 40, 0.2 * np.arange(1, 251), seed, offsets=offsets)
    letkf = da.LETKF(members=20, inflation=1.05, localization=da.GaspariCohn(6.0))
    ignored, honored = (
        rmse(da.assimilate(letkf, RING, prior, rows, key=key).mean, truth)
        for rows in (da.Observations(obs.times, obs.values), obs)
    )
    print(f"offsets ignored {ignored:.3f}, honored {honored:.3f}")
    assert honored <= 0.54 < ignored
