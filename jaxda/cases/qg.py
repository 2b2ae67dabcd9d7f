"""The quasi-geostrophic experiment of Solonen et al. (2016), with a biased model."""

from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxda.cases.case import Case, Method, Twin
from jaxda.cases.subspace import SNAPSHOTS, error_against_rank, reduced, spun_up
from jaxda.core.operators import Select
from jaxda.core.priors import Gaussian
from jaxda.core.system import System
from jaxda.filters.ensemble.enkf import EnKF
from jaxda.filters.kalman.kf import EKF
from jaxda.filters.subspace.sampled import SubspaceEnKF, SubspaceUKF
from jaxda.filters.subspace.tangent import ROKF
from jaxda.models.qg import QuasiGeostrophic
from jaxda.run.result import Result

INTERVAL = 0.216  # six hours


def generate(key: PRNGKeyArray, cycles: int) -> Twin:
    """100 values are observed almost exactly, but the filters' layers have the wrong depths."""
    keys = jax.random.split(key, 4)
    true, biased = QuasiGeostrophic(), QuasiGeostrophic(depths=(5500.0, 4500.0))
    sensors = np.asarray(jax.random.choice(keys[0], 1600, (100,), replace=False))
    system = System(
        biased, Select(sensors), model_error=1e-4, obs_error=2.5e-3**2, geometry=true.geometry
    )
    start = Gaussian(true.uniform_flow, 1e-4)
    truth, obs = spun_up(system.replace(dynamics=true), start, keys[1], INTERVAL, 200, cycles)
    # The biased model grows calm within a year, so its snapshots are taken early.
    snapshots, _ = spun_up(system, start, keys[2], INTERVAL, 40, SNAPSHOTS)
    prior = Gaussian(snapshots.mean(0), 1.0)
    return Twin(system, prior, truth, obs, keys[3], {"snapshots": snapshots})


def figure(twin: Twin, results: dict[str, Result]) -> Any:
    """The error against the size of the basis, over maps of the first filter's last analysis."""
    from matplotlib.figure import Figure

    from jaxda import plot

    drawing = Figure(figsize=(12, 8), layout="constrained")
    above, below = drawing.subfigures(2, height_ratios=[3, 4], squeeze=False).flat
    error_against_rank(above.subplots(), CASES[0], twin, results)
    label, result = next(iter(results.items()))
    truth, estimate = np.asarray(twin.truth[-1]), np.asarray(result.mean[-1])
    maps = {"truth": truth, label: estimate, "error": estimate - truth}
    for layer, row in enumerate(below.subplots(2, 3, sharex=True, sharey=True)):
        shared = {"cmap": "viridis", "vmin": truth[layer].min(), "vmax": truth[layer].max()}
        for ax, (name, psi) in zip(row, maps.items(), strict=True):
            style: dict[str, Any] = {} if name == "error" else shared
            plot.field(psi[layer], QuasiGeostrophic().geometry, ax=ax, **style)
            ax.set(xlabel="east (1000 km)", ylabel="north (1000 km)")
            ax.set_title(f"{name}, {('top', 'bottom')[layer]} layer", fontsize="medium")
            ax.label_outer()
    return drawing


METHODS = (
    reduced("SubspaceEKF", 50),
    reduced("SubspaceEKF-20", 20),
    reduced("SubspaceEKF-30", 30),
    reduced("SubspaceEKF-100", 100),
    reduced("SubspaceEnKF", 50, SubspaceEnKF, members=10),
    reduced("SubspaceUKF", 20, SubspaceUKF, default=False),
    reduced("offset", 50, default=False, offset=True),
    reduced("ROKF", 50, ROKF, default=False),
    Method("EKF", EKF, default=False),
    Method("EnKF", EnKF, {"members": 50}, default=False),
    Method("EnKF-local", EnKF, {"members": 10, "half_width": 0.9}, default=False),
)

CASES = (
    Case(
        "qg",
        "Two-layer quasi-geostrophic channel, 1,600 variables, wrong depths (Solonen et al. 2016)",
        generate,
        400,
        99,
        METHODS,
        figure,
    ),
)
