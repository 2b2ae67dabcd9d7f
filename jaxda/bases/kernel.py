"""The basis of a Gaussian process with a squared-exponential kernel.

On a grid the kernel is a Kronecker product with one factor for each axis, and a periodic axis
needs only an FFT. Any other geometry is a single dense factor.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, PyTree
from scipy import optimize

from jaxda.bases.basis import Basis
from jaxda.bases.snapshots import Fields, as_basis, as_rank, distances, largest, require_geometry
from jaxda.core.base.checks import as_setting
from jaxda.core.base.host import on_host
from jaxda.core.space.geometry import AbstractGeometry, Grid
from jaxda.linalg.modes import hartley_modes

LARGEST_DENSE = 4000  # places in one factor; a fit decomposes it about twenty times
LOG_LIMITS = (-23.0, 12.0)  # of a fitted variance or nugget, relative to the snapshots' variance


def gaussian_process(
    snapshots: PyTree,
    rank: int,
    geometry: AbstractGeometry,
    *,
    variance: float | None = None,
    length: float | None = None,
    nugget: float | None = None,
) -> Basis:
    """The leading eigenvectors of `variance * exp(-(distance / length)²) + nugget * I`.

    Parameters that are not given are fitted by maximum likelihood, on the host, for which a few
    snapshots are enough. Layers share the kernel, each in proportion to its variance. Where the
    kernel is indefinite, as a long one is on a ring, its negative eigenvalues count as zero.
    Reference: Solonen et al. (2016), section 4.2.

    Args:
        snapshots: States on `geometry`, stacked on a first axis. With None, `length` is required,
            `variance` is 1 and `nugget` 0 unless given, and `explained` is the kernel's own share.
        rank: The number of vectors. On a ring, an odd one keeps sines and cosines in pairs.
        geometry: A grid of any size along its periodic axes and up to 4,000 nodes along the others,
            or up to 4,000 scattered places.
        variance: The variance of the smooth part.
        length: The distance at which its correlation falls to 1/e.
        nugget: The variance of the uncorrelated part.
    """
    require_geometry(geometry)
    variance, length, nugget = (
        None if value is None else float(on_host(name, as_setting(name, value, above=0)))
        for name, value in {"variance": variance, "length": length, "nugget": nugget}.items()
    )
    gaps = _gaps(geometry)
    if snapshots is None:
        return _prescribed(gaps, rank, variance or 1.0, length, nugget or 0.0)
    fields = Fields.of(snapshots, geometry)
    rank = as_rank(rank, fields.anomalies[0].size, "the state has no more elements")
    unit, samples = fields.variances.mean(), fields.standardized
    given = np.array([variance, nugget], float) / unit  # NaN for those to fit
    if length is None:
        length = _best_length(lambda trial: _fit(_factors(gaps, trial), samples, given)[0], gaps)
    factors = _factors(gaps, length)
    sizes = _fit(factors, samples, given)[1]
    values, vectors = _leading(factors, rank)
    parameters = {"variance": unit * sizes[0], "length": length, "nugget": unit * sizes[1]}
    return fields.basis(sizes[0] * values + sizes[1], vectors, rank, parameters)


def _prescribed(
    gaps: list[np.ndarray], rank: int, variance: float, length: float | None, nugget: float
) -> Basis:
    if length is None:
        raise ValueError("`length` must be given where there are no `snapshots` to fit it to.")
    factors = _factors(gaps, length)
    spectrum = variance * _spectrum(factors) + nugget
    values, vectors = _leading(factors, as_rank(rank, spectrum.size, "there are no more places"))
    variances = variance * values + nugget
    parameters = {"variance": variance, "length": length, "nugget": nugget}
    mean, explained = np.zeros(spectrum.size), variances.sum() / spectrum.sum()
    return as_basis(float, vectors, variances, mean, explained, parameters)


class _Factor(NamedTuple):
    """The eigenpairs of one factor of the correlation matrix, smoothest first."""

    values: Float[np.ndarray, " n"]
    vectors: Callable[[np.ndarray], np.ndarray]  # the columns with these indices
    transform: Callable[[np.ndarray], np.ndarray]  # onto all of them, along the last axis


def _gaps(geometry: AbstractGeometry) -> list[np.ndarray]:
    """The distances within each factor: a vector from the first node of a ring, else a matrix."""
    if not isinstance(geometry, Grid):
        _require_small(geometry.size)
        return [distances(geometry, geometry.coordinates[:, None], geometry.coordinates[None])]
    gaps = []
    for n, spacing, periodic in zip(
        geometry.shape, geometry.spacing, geometry.periodic, strict=True
    ):
        nodes = np.arange(n)
        if periodic:
            gaps.append(spacing * np.minimum(nodes, n - nodes))
        else:
            _require_small(n)
            gaps.append(spacing * np.abs(nodes[:, None] - nodes))
    return gaps


def _require_small(places: int) -> None:
    if places > LARGEST_DENSE:
        raise ValueError(
            f"`geometry` needs a dense kernel over {places} places, but at most {LARGEST_DENSE} "
            "are allowed. Use `gmrf`, which is sparse, or `pca`."
        )


def _factors(gaps: list[np.ndarray], length: float) -> list[_Factor]:
    kernels = (np.exp(-((gap / length) ** 2)) for gap in gaps)
    return [_circulant(kernel) if kernel.ndim == 1 else _dense(kernel) for kernel in kernels]


def _circulant(row: Float[np.ndarray, " n"]) -> _Factor:
    n = len(row)
    frequencies = np.minimum(np.arange(n), n - np.arange(n))
    order = np.argsort(frequencies, kind="stable")

    def transform(x: np.ndarray) -> np.ndarray:
        waves = np.fft.fft(x, norm="ortho")
        return (waves.real - waves.imag)[..., order]

    values = _above_rounding(np.fft.rfft(row).real[frequencies[order]])
    return _Factor(values, lambda which: hartley_modes(n, order[which]), transform)


def _dense(matrix: Float[np.ndarray, "n n"]) -> _Factor:
    values, vectors = (part[..., ::-1].copy() for part in np.linalg.eigh(matrix))
    return _Factor(_above_rounding(values), lambda which: vectors[:, which], lambda x: x @ vectors)


def _above_rounding(values: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    """Zero for the rest, so that on a ring it is smoothness that ranks them, and not noise."""
    return np.where(values > 1e-14 * values.max(), values, 0)


def _spectrum(factors: list[_Factor]) -> Float[np.ndarray, "*grid"]:
    return functools.reduce(np.multiply.outer, (factor.values for factor in factors))


def _leading(factors: list[_Factor], count: int) -> tuple[np.ndarray, np.ndarray]:
    """Up to `count` leading eigenvalues of the correlation matrix, and their vectors."""
    spectrum = _spectrum(factors)
    kept = largest(spectrum.ravel(), count)
    vectors = np.ones((1, len(kept)))
    for factor, which in zip(factors, np.unravel_index(kept, spectrum.shape), strict=True):
        vectors = (vectors[:, None] * factor.vectors(which)).reshape(-1, len(kept))
    return spectrum.ravel()[kept], vectors


def _fit(
    factors: list[_Factor], samples: Float[np.ndarray, "s n"], given: Float[np.ndarray, "2"]
) -> tuple[float, Float[np.ndarray, "2"]]:
    """The least misfit at one length, and the variance and nugget that reach it."""
    spectrum = _spectrum(factors)
    modes = samples.reshape(-1, *spectrum.shape)
    for factor in factors:
        modes = factor.transform(np.moveaxis(modes, 1, -1))
    power = np.mean(modes**2, axis=0).ravel()
    parts = np.stack([spectrum.ravel(), np.ones(spectrum.size)])

    def misfit(logs: np.ndarray) -> tuple[float, np.ndarray]:
        variances = np.exp(logs) @ parts
        slope = np.exp(logs) * (parts @ ((1 - power / variances) / variances))
        return np.mean(np.log(variances) + power / variances), slope / len(power)

    bounds = np.where(np.isnan(given)[:, None], LOG_LIMITS, np.log(given)[:, None])
    start = np.clip([0.0, -4.0], *bounds.T)
    best = optimize.minimize(misfit, start, jac=True, method="L-BFGS-B", bounds=bounds, tol=1e-12)
    return best.fun, np.exp(best.x)


def _best_length(misfit: Callable[[float], float], gaps: list[np.ndarray]) -> float:
    """Scan from under the places' spacing to beyond their extent, then refine."""
    apart = np.concatenate([gap[gap > 0] for gap in gaps])
    if apart.size == 0:
        raise ValueError("`geometry` has one place, so `length` cannot be fitted. Give it.")
    low, high = np.log([max(apart.min() / 2, 1e-7 * apart.max()), 2 * apart.max()])
    logs = np.linspace(low, high, int(high - low) * 2 + 3)
    best = int(np.argmin([misfit(np.exp(log)) for log in logs]))
    around = logs[max(best - 1, 0)], logs[min(best + 1, len(logs) - 1)]
    found: Any = optimize.minimize_scalar(
        lambda log: misfit(np.exp(log)), bounds=around, options={"xatol": 1e-3}
    )
    return float(np.exp(found.x))
