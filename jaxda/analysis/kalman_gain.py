"""The Kalman gain, from covariances or from their square roots."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxda.analysis.redundancy import Redundancy
from jaxda.core.covariance.base import AbstractCovariance
from jaxda.core.covariance.kinds import Dense
from jaxda.linalg.dense.cholesky import inverse_cholesky, relative_change
from jaxda.linalg.dense.least_squares import invert_upper, positive_qr
from jaxda.linalg.dense.roots import cholesky_or, needs_roots
from jaxda.linalg.gram import gram
from jaxda.linalg.guards import full_precision, safe_sqrt
from jaxda.linalg.products import lower_product, product
from jaxda.linalg.rounding import Rounding


class Gain(NamedTuple):
    """The Kalman gain Pxy S⁻¹ in two halves, which keep more digits than their product.

    Attributes:
        slopes: Pxy Wᵀ, the state's covariance with the white innovation.
        whitener: A lower triangular W with Wᵀ W = S⁻¹. It ignores redundant sensors.
        log_determinant: log det S, with the part that is due to redundant sensors.
    """

    slopes: Float[Array, "n m"]
    whitener: Float[Array, "m m"]
    log_determinant: Float[Array, ""]

    @classmethod
    def of(
        cls, cross: Float[Array, "n m"], S: Float[Array, "m m"], redundancy: Redundancy
    ) -> "Gain":
        """The gain from the state's covariance with the innovation, and the innovation's own."""
        whitener, log_determinant = _ignoring(redundancy, inverse_cholesky(redundancy.replaced(S)))
        return cls(lower_product(whitener, cross.T).T, whitener, log_determinant)

    @classmethod
    def of_samples(
        cls,
        Y: Float[Array, "r m"],
        noise: AbstractCovariance,
        innovation: Float[Array, " m"],
        values: Float[Array, " m"],
    ) -> "Gain":
        """The gain Y S⁻¹ for S = Yᵀ Y + `noise`, where Y holds differences of predictions."""
        squared = not needs_roots(Y.dtype)

        def rounding() -> Rounding:
            spread = safe_sqrt(jnp.sum(Y**2, axis=0) + noise.diag())
            return Rounding.of(spread, jnp.abs(values) + jnp.abs(innovation), squared=squared)

        if squared:
            S = gram(Y) + noise.dense()
            return cls.of(Y, S, Redundancy.in_covariance(S, noise, innovation, rounding))
        redundancy = Redundancy.in_factor(Y, noise, innovation, rounding)
        Q, U = positive_qr(_stacked(Y, noise, redundancy))
        return cls(Q[: len(Y)], *_ignoring(redundancy, invert_upper(U).T))

    @property
    def matrix(self) -> Float[Array, "n m"]:
        """The gain, written out."""
        return product(self.slopes, self.whitener)

    def white(self, innovation: Float[Array, "m *k"]) -> Float[Array, "m *k"]:
        """W d."""
        return product(self.whitener, innovation)

    def joint(self, innovation: Float[Array, " m"]) -> Float[Array, ""]:
        """log det S + dᵀ S⁻¹ d."""
        return self.log_determinant + jnp.sum(self.white(innovation) ** 2)


def square_root_gain(
    root: Float[Array, "n n"],
    Y: Float[Array, "n m"],
    noise: AbstractCovariance,
    redundancy: Redundancy,
    covariances: tuple[Float[Array, "n m"], Float[Array, "m m"]],
) -> tuple[Gain, Float[Array, "m+k n"]]:
    """The gain for the covariance `root` `root`ᵀ, whose columns the sensors see as the rows of Y.

    Its derivatives are those of `Gain.of` the `covariances`, which hold at any rank. The second
    result splits the root's coefficients: m rows go with the white innovation, and the rest stay.
    """
    root, Y, noise = jax.lax.stop_gradient((root, Y, noise))
    (n, m), (Q, U) = Y.shape, jnp.linalg.qr(_stacked(Y, noise, redundancy), mode="complete")
    signs = jnp.where(jnp.diagonal(U) < 0, -1, 1).astype(U.dtype)[:, None]
    parts = jnp.concatenate([signs * Q[:n, :m].T, Q[:n, m:].T])
    cross, S = jnp.where(redundancy.repeats[None], 0, covariances[0]), covariances[1]
    halves = product(root, parts[:m].T), invert_upper(signs * U[:m]).T
    slopes, whitener = _attach(cross, redundancy.replaced(S), *halves)
    return Gain(slopes, *_ignoring(redundancy, whitener)), parts


def rows_of(cov: AbstractCovariance) -> Float[Array, "rank n"]:
    """Rows S with Sᵀ S = `cov`. A matrix gives its Cholesky factor, unless it is singular."""
    if type(cov) is not Dense:
        return cov.sqrt().T
    return cholesky_or(lambda matrix: Dense(matrix).sqrt(), cov.matrix).T


def _stacked(Y: Array, noise: AbstractCovariance, redundancy: Redundancy) -> Float[Array, "k m"]:
    Y = jnp.where(redundancy.repeats[None], 0, Y)
    return jnp.concatenate([Y, rows_of(redundancy.harmless(noise))])


def _ignoring(redundancy: Redundancy, whitener: Float[Array, "m m"]) -> tuple[Array, Array]:
    log_determinant = redundancy.joint.astype(whitener.dtype)
    log_determinant -= 2 * jnp.log(jnp.diagonal(whitener)).sum()
    return jnp.where(redundancy.repeats[:, None], 0, whitener), log_determinant


@jax.custom_jvp
def _attach(cross: Array, S: Array, slopes: Array, whitener: Array) -> tuple[Array, Array]:
    """A gain's halves, with the derivatives that they have as functions of `cross` and S."""
    return slopes, whitener


@_attach.defjvp
@full_precision
def _attach_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    slopes, W = _attach(*primals)
    change = relative_change(W, tangents[1])
    return (slopes, W), (tangents[0] @ W.T - slopes @ change.T, -change @ W)
