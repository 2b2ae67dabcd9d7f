"""Stationary covariances on a periodic grid, applied by FFT."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxda.core.base.aliases import Numbers
from jaxda.core.base.checks import as_finite, require
from jaxda.core.base.host import is_traced
from jaxda.core.covariance.base import AbstractCovariance
from jaxda.linalg.fourier import row_major
from jaxda.linalg.guards import safe_sqrt


class Spectral(AbstractCovariance):
    """A covariance that depends only on the offset between two nodes of a periodic grid.

    Args:
        eigenvalues: Shaped like the grid, in `fftn` order: the real part of `fftn` of the
            covariance between the first node and every node. Their mean is the variance.
    """

    eigenvalues: Float[Array, "*grid"]

    def __init__(self, eigenvalues: Numbers) -> None:
        self.eigenvalues = as_finite("eigenvalues", eigenvalues)
        if self.eigenvalues.ndim == 0:
            raise ValueError("`eigenvalues` must be shaped like the grid, but is one number.")
        if is_traced(self.eigenvalues):
            return
        values = np.asarray(self.eigenvalues)
        slack = np.finfo(values.dtype).eps ** 0.5 * np.abs(values).max()
        require("eigenvalues", values, lambda a: a >= -slack, "be zero or positive. Clip them")
        mirrored = np.roll(np.flip(values), 1, tuple(range(values.ndim)))
        must = "be equal at wavenumbers k and -k, in the order of `np.fft.fftfreq`"
        require("eigenvalues", values, lambda a: np.abs(a - mirrored) <= slack, must)

    @property
    def size(self) -> int:
        return self.eigenvalues.size

    def _convolve(self, gains: Float[Array, "*grid"], x: Float[Array, "n *k"]) -> Array:
        shape, axes = gains.shape, tuple(range(-gains.ndim, 0))
        spectrum = jnp.fft.rfftn(row_major(x.T).reshape(x.shape[1:] + shape), axes=axes)
        fields = jnp.fft.irfftn(gains[..., : spectrum.shape[-1]] * spectrum, shape, axes)
        return row_major(fields.reshape(x.T.shape)).T

    def diag(self) -> Float[Array, " n"]:
        return jnp.full(self.size, jnp.mean(self.eigenvalues))

    def mv(self, x: Float[Array, "n *k"]) -> Float[Array, "n *k"]:
        return self._convolve(self.eigenvalues, x)

    def solve(self, x: Float[Array, "n *k"]) -> Float[Array, "n *k"]:
        return self._convolve(1 / self.eigenvalues, x)

    def sqrt_mv(self, z: Float[Array, "n *k"]) -> Float[Array, "n *k"]:
        return self._convolve(safe_sqrt(self.eigenvalues), z)

    def whiten(self, x: Float[Array, "n *k"]) -> Float[Array, "n *k"]:
        return self._convolve(1 / jnp.sqrt(self.eigenvalues), x)

    def logdet(self) -> Float[Array, ""]:
        return jnp.log(self.eigenvalues).sum()

    def scaled(self, factor: Float[Array, ""]) -> "Spectral":
        return jax.tree.map(lambda leaf: factor * leaf, self)

    def truncated(self, rank: int) -> Float[Array, "n r"]:
        # The Hartley modes, cos + sin, are real orthogonal eigenvectors.
        kept, shape = min(rank, self.size), self.eigenvalues.shape
        values, modes = jax.lax.top_k(jnp.ravel(self.eigenvalues), kept)
        impulses = jax.nn.one_hot(modes, self.size, dtype=values.dtype).reshape(kept, *shape)
        waves = jnp.fft.fftn(impulses, axes=range(1, len(shape) + 1), norm="ortho")
        factor = (
            row_major((waves.real - waves.imag).reshape(kept, -1)).T * safe_sqrt(values)[None, :]
        )
        return jnp.pad(factor, ((0, 0), (0, rank - kept)))
