"""Which route analyzes a patch, from its shapes and the norm of its matrices G = S diag(w) Sᵀ."""

import enum
import functools

import numpy as np

from jaxda.linalg.dense.inverse_root import newton_schulz_steps
from jaxda.linalg.local.chebyshev import LARGEST_BOUND, ladder, series_terms

_LARGEST_RANK = 256  # beyond it, a patch's matrices take too much memory
_WORTH_COMPILING = 1.25  # the gain that a further route must bring, at some norm


class Route(enum.Enum):
    """The ways to apply (I + G)^(-1/2), from the quickest to compile."""

    SVD = enum.auto()
    NEWTON_SCHULZ = enum.auto()
    SERIES = enum.auto()
    REFLECTIONS = enum.auto()
    MATRICES = enum.auto()


@functools.cache
def routes_by_level(
    rank: int, layers: int, sensors: int, dtype: np.dtype, platform: str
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
    for column in reversed(range(1, len(Route))):
        without = np.where(np.arange(len(Route)) == column, np.inf, costs)
        if np.all(without.min(1) < _WORTH_COMPILING * costs.min(1)):
            costs = without
    return (*(list(Route)[column] for column in costs.argmin(1)), Route.SVD)


def _microseconds(r: int, layers: int, sensors: int, bound: float, dtype: np.dtype) -> list[float]:
    """What one place costs by each `Route`, as fitted on a core with AVX2. Only ratios count."""
    width = np.dtype(dtype).itemsize / 8
    flop, element = 2.7e-5 * width, 6e-4 * width  # in a matrix product, and in a pass over an array
    vectors = layers + 1
    square, thin = 0.1 + 2 * r**3 * flop, 0.1 + r**2 * (2 * vectors * flop + element / 2)
    gram = r**2 * (sensors * 1.3 * flop + element)
    reduction = 0.019 * r**2 * width**0.5

    short = min(r, sensors)
    svd = 5 + (0.2 * short + 0.045 * max(r, sensors)) * short * width**0.5
    step = 2 * square + thin + r**2 * element
    term = 0.02 + layers * r**2 * element / (2 if r > 32 else 3.5)
    return [
        svd + 10 * layers * r * short * flop,
        gram + step * newton_schulz_steps(1 + bound, dtype) + thin,
        gram + term * series_terms(bound, dtype) if bound <= LARGEST_BOUND else np.inf,
        gram + reduction + 4 + r * (0.1 * width + vectors * (4 * r + 80 * width) * element / 2),
        gram + reduction + 4 + r**2 * (0.018 * width**0.5) + 3 * thin,
    ]
