"""Which route analyzes a patch, from its shapes and the norm of its matrices G = S diag(w) Sᵀ."""

import enum
import functools

import numpy as np

from jaxda.linalg.dense.inverse_root import newton_schulz_steps
from jaxda.linalg.local.chebyshev import LARGEST_BOUND, ladder, series_terms

_LARGEST_RANK = 256  # beyond it, a patch's matrices take too much memory
_USUAL_NORM = 8  # that of errors as large as the spread
# A route takes seconds to compile. Any but the usual one must save, at some norm, both this share
# of an analysis and this much of its time.
_WORTH_SHARE, _WORTH_MICROSECONDS = 0.25, 1.5e4


class Route(enum.Enum):
    """The ways to apply (I + G)^(-1/2), from the quickest to compile."""

    SVD = enum.auto()
    NEWTON_SCHULZ = enum.auto()
    SERIES = enum.auto()
    REFLECTIONS = enum.auto()
    MATRICES = enum.auto()


@functools.cache
def routes_by_level(
    rank: int, layers: int, sensors: int, places: int, dtype: np.dtype, platform: str
) -> tuple[Route, ...]:
    """The route for each bound of the `ladder`, and last for any norm above it.

    There only the SVD keeps its digits. An accelerator otherwise takes Newton–Schulz, which is
    nothing but a fixed number of matrix products.
    """
    bounds = ladder(dtype).tolist()
    if rank > _LARGEST_RANK:
        return (Route.SVD,) * (len(bounds) + 1)
    if platform != "cpu":
        return (Route.NEWTON_SCHULZ,) * len(bounds) + (Route.SVD,)
    costs = np.array([_microseconds(rank, layers, sensors, bound, dtype) for bound in bounds])
    usual = costs[np.searchsorted(bounds, _USUAL_NORM)].argmin()
    for column in reversed(range(1, len(Route))):
        without = np.where(np.arange(len(Route)) == column, np.inf, costs)
        worth = np.maximum(_WORTH_SHARE * costs.min(1), _WORTH_MICROSECONDS / places)
        if column != usual and np.all(without.min(1) < costs.min(1) + worth):
            costs = without
    return (*(list(Route)[column] for column in costs.argmin(1)), Route.SVD)


def _microseconds(r: int, layers: int, sensors: int, bound: float, dtype: np.dtype) -> list[float]:
    """What one place costs by each `Route`, as fitted on a 2 GHz core with AVX2."""
    width, vectors, short = np.dtype(dtype).itemsize / 8, layers + 1, min(r, sensors)
    flop, element = 9e-5 * width, 6e-4 * width  # in a matrix product, and in a pass over an array
    square, thin = 0.3 + 2 * r**3 * flop, 0.3 + r**2 * (2.5 * vectors * flop + element / 2)
    gram = r**2 * (sensors * flop + 2 * element)
    tridiagonal = gram + 5 + 0.044 * r**2 * width**0.5

    svd = 10 + (0.35 * short + 0.08 * max(r, sensors)) * short * width**0.5
    step = 2 * square + thin + r**2 * element
    remoteness = 0.6 if r <= 32 else 1 if r <= 100 else 3  # of the cache that holds a patch's G
    term = 0.03 + layers * r**2 * element * remoteness
    return [
        svd + 10 * layers * r * short * flop,
        gram + step * newton_schulz_steps(1 + bound, dtype) + thin,
        gram + term * series_terms(bound, dtype) if bound <= LARGEST_BOUND else np.inf,
        tridiagonal + r * (0.3 + vectors * (0.17 + 0.002 * r)) * width,
        tridiagonal + 5 + 0.044 * r**2 * width**0.5 + 3 * thin,
    ]
