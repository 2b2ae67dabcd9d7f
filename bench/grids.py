"""A smooth field on a periodic grid, as an ocean model brings it, and NumPy's analyses of it.

The state is `(layers, side, side)`, and half of the columns hold a sensor. There is one cycle of
the identity model: further ones would shrink the spread, and hide the hard cases.
"""

import dataclasses
import functools

import jax
import numpy as np
import scipy.linalg
from scipy.ndimage import gaussian_filter

import jaxda as da
from bench.harness import race, require_agreement
from bench.numpy_filters import gaspari_cohn

HALF_WIDTH = 4.0
CHUNK = 64  # columns that NumPy takes at a time, so that they stay in cache


def identity(x, cycle):
    return x


def against(ours, theirs, tolerance=1e-8, rounds=3):
    """How many times as fast `ours` is, the seconds of `theirs`, and their largest difference."""
    first, second = race([ours, theirs], rounds)
    apart = max(
        require_agreement(np.ravel(a), np.ravel(b), tolerance or np.inf)
        for a, b in zip(first.result, second.result, strict=True)
    )
    return second.seconds / first.seconds, second.seconds, apart


@dataclasses.dataclass(frozen=True)
class Field:
    """The sensors lie in the first layer, or with a `vertical` half-width in random layers."""

    members: int
    layers: int
    side: int = 32
    dtype: type = np.float64
    vertical: float | None = None

    def __str__(self):
        notes = ", float32" * (self.dtype is np.float32) + ", vertical taper" * bool(self.vertical)
        return f"{self.members} members, {self.layers} layer(s){notes}"

    @functools.cached_property
    def draws(self):
        """The ensemble, the sensors' flat indices, the truth there, and errors of unit sd."""
        rng, columns = np.random.default_rng(0), self.side**2
        noise = rng.normal(size=(self.members + 1, self.layers, self.side, self.side))
        fields = gaussian_filter(noise, (0, 0, 2, 2), mode="wrap")
        fields = (fields / fields.std()).astype(self.dtype)
        sensors = np.sort(rng.choice(columns, columns // 2, replace=False))
        if self.vertical:
            sensors += columns * rng.integers(self.layers, size=len(sensors))
        return fields[1:], sensors, fields[0].ravel()[sensors], rng.normal(size=len(sensors))

    def values(self, sd):
        return (self.draws[2] + sd * self.draws[3]).astype(self.dtype)

    def problem(self, sd):
        """The system, prior and observations."""
        geometry = da.Grid((self.side, self.side), periodic=True)
        if self.vertical:
            geometry = da.Layers(geometry, np.arange(float(self.layers)))
        system = da.System(identity, da.Select(self.draws[1]), obs_error=sd**2, geometry=geometry)
        return system, self.prior, da.Observations([1.0], self.values(sd)[None])

    @functools.cached_property
    def prior(self):
        return da.Ensemble(self.draws[0])

    @property
    def taper(self):
        return da.GaspariCohn(HALF_WIDTH, vertical=self.vertical)

    def jaxda(self, sd, method=da.LETKF, **options):
        """A call that gives the analysis mean, `std` and members."""
        filter, problem = method(localization=self.taper), self.problem(sd)

        def run():
            result = da.assimilate(filter, *problem, **options)
            return result.mean, result.std, result.state.estimate.members

        return run

    def gradient(self, sd):
        """A call that gives the slope of a score of the analysis, by every element of the prior."""
        filter, (system, prior, obs) = da.LETKF(localization=self.taper), self.problem(sd)

        def score(members):
            result = da.assimilate(filter, system, da.Ensemble(members), obs, throw=False)
            return (result.mean**2).sum() + result.std.sum()

        return functools.partial(jax.jit(jax.grad(score)), prior.members)

    def weights(self, points):
        """The taper between these flat indices and the sensors, as a matrix."""
        shape = (self.layers, self.side, self.side)
        a, b = (np.array(np.unravel_index(index, shape)) for index in (points, self.draws[1]))
        apart = np.abs(a[:, :, None] - b[:, None])
        weights = gaspari_cohn(np.hypot(*np.minimum(apart, self.side - apart)[1:]) / HALF_WIDTH)
        weights *= gaspari_cohn(apart[0] / self.vertical) if self.vertical else 1
        return np.maximum(weights, 0).astype(self.dtype)

    @functools.cached_property
    def neighbors(self):
        """For each chunk of points: its slice, their own sensors, and the roots of the weights."""
        chunks = []
        for start in range(0, self.side**2 * (self.layers if self.vertical else 1), CHUNK):
            weights = self.weights(np.arange(start, start + CHUNK))
            near = np.argsort(-weights, axis=1)[:, : np.count_nonzero(weights, axis=1).max()]
            roots = np.sqrt(np.take_along_axis(weights, near, 1))
            chunks.append((slice(start, start + CHUNK), near, roots))
        return chunks

    def numpy_letkf(self, sd):
        """The LETKF with one `eigh` a column, or with a vertical taper one a point."""
        (ensemble, sensors, *_), y, chunks = self.draws, self.values(sd), self.neighbors
        r, layers = self.members, 1 if self.vertical else self.layers

        def run():
            members = ensemble.reshape(r, -1)
            mean = members.mean(0)
            X, scale = members - mean, float(sd * (r - 1) ** 0.5)
            Y, d = np.ascontiguousarray(X[:, sensors].T) / scale, (y - mean[sensors]) / scale
            X = np.ascontiguousarray(X.reshape(r, layers, -1).T)
            for points, near, roots in chunks:
                S = Y[near] * roots[:, :, None]
                values, V = np.linalg.eigh(S.mT @ S)
                x, pull = X[points] @ V, (d[near] * roots)[:, None] @ S @ V
                shift = x @ (pull / (1 + values[:, None])).mT
                X[points] = x / np.sqrt(1 + values[:, None]) @ V.mT + shift
            members = mean + X.T.reshape(r, -1)
            return members.mean(0), members.std(0, ddof=1), members

        return run

    def scipy_denkf(self, sd):
        """The DEnKF for one layer, with dense tapers and one Cholesky solve."""
        (ensemble, sensors, *_), y, r = self.draws, self.values(sd), self.members
        cross, among = self.weights(np.arange(self.side**2)), self.weights(sensors)

        def run():
            members = ensemble.reshape(r, -1)
            mean = members.mean(0)
            X = members - mean
            Y = X[:, sensors]
            S = among * (Y.T @ Y)
            S.flat[:: len(S) + 1] += (r - 1) * sd**2
            factor = scipy.linalg.cho_factor(S.T, lower=True, overwrite_a=True, check_finite=False)
            B = scipy.linalg.cho_solve(factor, (y - mean[sensors] - Y / 2).T, check_finite=False)
            members = members + ((cross * (X.T @ Y)) @ B).T
            return members.mean(0), members.std(0, ddof=1), members

        return run
