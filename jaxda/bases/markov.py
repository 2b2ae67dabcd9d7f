"""The basis of a Gaussian Markov random field, whose smoothness may vary from place to place."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
from jaxtyping import Float, PyTree
from scipy import optimize, sparse
from scipy.sparse.linalg import eigsh, splu

from jaxda.bases.basis import Basis
from jaxda.bases.graph import Graph, neighbor_graph
from jaxda.bases.snapshots import Fields, as_rank
from jaxda.core.base.checks import as_setting, as_size
from jaxda.core.base.host import on_host
from jaxda.core.space.geometry import AbstractGeometry
from jaxda.linalg.dense.selected_inverse import selected_inverse

PRIOR_REACH = 10  # log κ is correlated over about this many edges
LOG_RATIO_LIMITS = (-8.0, 25.0)  # of the stiffest edge's weight to γ; more would drown γ
MOST_ITERATIONS = 200


def gmrf(
    snapshots: PyTree,
    rank: int,
    geometry: AbstractGeometry,
    *,
    alpha: int = 2,
    variation: float = 1.0,
) -> Basis:
    """The smoothest modes of the field with precision γ^(1 - α) (γ - ∇·κ∇)^α.

    The number γ and the field κ, which is large where the state is smooth, are fitted on the host
    with sparse operators. Layers share them, each in proportion to its variance. References:
    Lindgren et al. (2011); Solonen et al. (2016), section 4.2.

    Args:
        snapshots: States on `geometry`, stacked on a first axis. A few dozen are enough.
        rank: The number of vectors. On a ring, an odd one keeps sines and cosines in pairs.
        geometry: A grid's nodes are joined along its axes. Unless it is a `da.Grid`, each place is
            also joined to its nearest four for each dimension.
        alpha: The exponent α. Larger is smoother; 2 to 4 are usual.
        variation: The prior standard deviation of log κ about the best constant. Zero keeps κ
            constant, which is much quicker to fit.
    """
    fields = Fields.of(snapshots, geometry)
    rank = as_rank(rank, fields.anomalies[0].size, "the state has no more elements")
    alpha = as_size("alpha", alpha)
    variation = float(on_host("variation", as_setting("variation", variation, least=0)))
    graph, samples = neighbor_graph(geometry), fields.standardized
    log_ratio = np.full(graph.places, _fit_constant(graph, samples, alpha))
    if variation:
        log_ratio = _fit_field(graph, samples, alpha, log_ratio, variation)
    gamma = _misfit(graph, samples, alpha, log_ratio)[2]
    values, vectors = _smallest(_operator(graph, log_ratio), min(rank, graph.places))
    scaled = gamma / fields.variances.mean()
    parameters = {"gamma": scaled, "kappa": scaled * np.exp(log_ratio).reshape(geometry.shape)}
    return fields.basis(1 / (gamma * values**alpha), vectors, rank, parameters)


def _operator(graph: Graph, log_ratio: Float[np.ndarray, " place"]) -> sparse.csr_array:
    """E = I - ∇·(κ/γ)∇, so that the precision is γ E^α."""
    return graph.laplacian(np.exp(log_ratio)[graph.ends].mean(0) / graph.lengths**2, shift=1)


def _misfit(
    graph: Graph,
    samples: Float[np.ndarray, "s place"],
    alpha: int,
    log_ratio: Float[np.ndarray, " place"],
) -> tuple[float, Float[np.ndarray, " place"], float]:
    """The negative log-likelihood at the best γ, its gradient in log(κ/γ), and that γ."""
    operator, (a, b) = _operator(graph, log_ratio), graph.ends
    log_determinant, inverse = selected_inverse(operator)
    powers = [samples.T]
    for _ in range(alpha):
        powers.append(operator @ powers[-1])
    gamma = samples.size / np.sum(powers[alpha // 2] * powers[alpha - alpha // 2])
    value = -(len(samples) * alpha * log_determinant + samples.size * np.log(gamma)) / 2

    steps = [power[a] - power[b] for power in powers[:-1]]
    roughness = sum(np.sum(u * v, axis=1) for u, v in zip(steps, steps[::-1], strict=True))
    expected = inverse.diagonal()[graph.ends].sum(0) - 2 * inverse[a, b]
    by_edge = (gamma * roughness - len(samples) * alpha * expected) / (2 * graph.lengths**2)
    return value, np.exp(log_ratio) * graph.gather(by_edge) / 2, gamma


def _limits(graph: Graph) -> Float[np.ndarray, "2"]:
    return 2 * np.log(graph.lengths.min()) + np.array(LOG_RATIO_LIMITS)


def _fit_constant(graph: Graph, samples: Float[np.ndarray, "s place"], alpha: int) -> float:
    def misfit(log_ratio: float) -> float:
        return _misfit(graph, samples, alpha, np.full(graph.places, log_ratio))[0]

    found: Any = optimize.minimize_scalar(misfit, bounds=_limits(graph), options={"xatol": 1e-3})
    return found.x


def _fit_field(
    graph: Graph,
    samples: Float[np.ndarray, "s place"],
    alpha: int,
    start: Float[np.ndarray, " place"],
    variation: float,
) -> Float[np.ndarray, " place"]:
    """The most probable log(κ/γ): a free constant plus a smooth field, whitened by its prior."""
    color, highest = _prior_root(graph, variation), _limits(graph)[1] + 3
    unit = samples.size**-0.5  # of the constant, so that its curvature is near that of the rest

    def log_ratio(x: np.ndarray) -> np.ndarray:
        return np.minimum(start + unit * x[0] + color(x[1:]), highest)

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope, _ = _misfit(graph, samples, alpha, log_ratio(x))
        slope = slope * (log_ratio(x) < highest)
        return value + float(x[1:] @ x[1:]) / 2, np.r_[unit * slope.sum(), color(slope) + x[1:]]

    options = {"maxiter": MOST_ITERATIONS}
    x = np.zeros(graph.places + 1)
    return log_ratio(
        optimize.minimize(objective, x, jac=True, method="L-BFGS-B", options=options).x
    )


def _prior_root(graph: Graph, variation: float) -> Callable[[np.ndarray], np.ndarray]:
    """The symmetric map from white noise to a smooth field of standard deviation `variation`."""
    smoother = graph.laplacian(np.full(len(graph.lengths), PRIOR_REACH**2.0), shift=1)
    solve = splu(smoother.tocsc()).solve
    probes = np.zeros((graph.places, 8))
    probes[np.linspace(0, graph.places - 1, 10, dtype=int)[1:-1], np.arange(8)] = 1
    scale = variation / np.linalg.norm(solve(probes), axis=0).mean()
    return lambda noise: scale * solve(noise)


def _smallest(operator: Any, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The `count` smallest eigenvalues, ascending, and their vectors."""
    size, wanted = operator.shape[0], count + 10  # the margin finds every copy of a repeated one
    if 4 * wanted > size:
        return scipy.linalg.eigh(operator.toarray(), subset_by_index=(0, count - 1))
    start = np.random.default_rng(0).normal(size=size)
    values, vectors = eigsh(operator.tocsc(), wanted, sigma=0, v0=start)
    order = np.argsort(values)[:count]
    return values[order], vectors[:, order]
