"""What the two experiments of Solonen et al. (2016) share."""

import re
from collections import defaultdict
from typing import Any

import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxda import bases, metrics
from jaxda.cases.case import Case, Method, Twin
from jaxda.core.base.checks import as_choice
from jaxda.core.observations import Observations
from jaxda.core.priors import Gaussian
from jaxda.core.system import System
from jaxda.filters.subspace.tangent import SubspaceEKF
from jaxda.run.result import Result
from jaxda.run.simulate import simulate

SNAPSHOTS = 1200
FEW = slice(0, 32 * 37, 37)  # the snapshots to which a covariance model is fitted


def spun_up(
    system: System, start: Gaussian, key: PRNGKeyArray, interval: float, spin_up: int, cycles: int
) -> tuple[Array, Observations]:
    """A run with no model error and its observations, with the clock started after `spin_up`."""
    times = interval * np.arange(1, spin_up + cycles + 1)
    states, obs = simulate(system.replace(model_error=None), start, times, key=key)
    return states[spin_up:], Observations(times[:cycles], obs.values[spin_up:])


def with_basis(twin: Twin, settings: dict[str, Any]) -> tuple[Twin, dict[str, Any]]:
    """A `prepare` that fits the kind of `basis` named, with `rank` vectors, to the snapshots."""
    kind = as_choice("basis", settings["basis"], ("pca", "gaussian_process", "gmrf"))
    snapshots = twin.extras["snapshots"] if kind == "pca" else twin.extras["snapshots"][FEW]
    basis = getattr(bases, kind)(snapshots, settings.pop("rank"), twin.system.geometry)
    fixed = as_choice("offset", settings.get("offset", False), (True, False))
    return twin, settings | {"basis": basis, "offset": basis.mean if fixed else None}


def reduced(
    label: str, rank: int, filter: type = SubspaceEKF, default: bool = True, **settings: Any
) -> Method:
    """A subspace filter, by default in a PCA basis. `offset=True` fixes it at the basis's mean."""
    settings = {"basis": "pca", "rank": rank} | settings
    return Method(label, filter, settings, prepare=with_basis, default=default)


def error_against_rank(ax: Any, case: Case, twin: Twin, results: dict[str, Result]) -> None:
    """A curve for labels that differ only in a final number; a level for a filter of no rank."""
    from jaxda.plot import log_scale

    curves = defaultdict(list)
    for label, result in results.items():
        errors = np.asarray(metrics.rmse(result.mean, twin.truth))
        factor = getattr(result.state.estimate, "factor", None)
        name = label if factor is None else re.sub(r"-\d+$", "", label)
        rank = 0 if factor is None else factor.shape[1]
        curves[name].append((rank, errors[case.scored(len(errors))].mean()))
    for number, (name, points) in enumerate(curves.items()):
        ranks, errors = zip(*sorted(points), strict=True)
        if ranks[0]:
            ax.plot(
                ranks, errors, "os^"[number % 3] + "-", color=f"C{number}", mfc="none", label=name
            )
        else:
            ax.axhline(errors[0], linestyle="--", color=f"C{number}", label=name)
    ax.set(xlabel="basis size", ylabel="RMSE")
    ax.locator_params("x", integer=True)
    if ax.dataLim.ymax > 4 * ax.dataLim.ymin:
        log_scale(ax)
    ax.set_title(case.summary, fontsize="medium")
    ax.legend(ncols=2, fontsize="small")
