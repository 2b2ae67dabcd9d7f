"""How a vertical taper's time and memory grow with the levels, each of which has its sensors."""

import numpy as np

import jaxda as da
from bench.harness import isolated, peak_gigabytes, race, require_agreement, timed
from jaxda.localization import neighbors

SIDE, MEMBERS, STATIONS = 32, 20, 128
GRID = da.Grid((SIDE, SIDE), periodic=True)


def analysis(kind, levels, vertical, layered=True):
    """A call that searches for neighbors and analyzes once. Each station reads every level."""
    rng = np.random.default_rng(0)
    prior = da.Ensemble(rng.normal(size=(MEMBERS, levels, SIDE, SIDE)))
    sensors = rng.choice(SIDE**2, STATIONS, replace=False) + SIDE**2 * np.arange(levels)[:, None]
    geometry = da.Layers(GRID, np.arange(levels)) if layered else GRID
    system = da.System(lambda x, c: x, da.Select(sensors.ravel()), obs_error=1.0, geometry=geometry)
    obs = da.Observations([0], rng.normal(size=(1, sensors.size)))
    filter = kind(localization=da.GaspariCohn(2.0, vertical=vertical))

    def run():
        neighbors.find_neighbors.cache_clear()
        return da.assimilate(filter, system, prior, obs).mean

    return run


def cost(kind, levels):
    """The time of a call, and how far it raises the process's peak memory."""
    analysis(kind, 2, 1.0)()  # loads the compiler
    before = peak_gigabytes()
    return timed(analysis(kind, levels, 1.0), repeats=2).seconds, peak_gigabytes() - before


def main():
    for kind in (da.LETKF, da.DEnKF, da.EAKF):
        print(f"{kind.__name__} with a vertical taper, {SIDE} x {SIDE}, {MEMBERS} members")
        for levels in (10, 100):
            (seconds, memory), _ = isolated(cost, kind, levels)
            each = 1e3 * np.array([seconds, memory]) / levels
            print(f"  {levels:3} levels: {each[0]:.1f} ms and {each[1]:.1f} MB a level")
    ours, flat = race([analysis(da.LETKF, 30, None, layered) for layered in (True, False)])
    require_agreement(ours.result, flat.result, 1e-12)
    print(f"With no vertical taper, Layers takes {ours.seconds / flat.seconds:.2f} x a Grid's time")
