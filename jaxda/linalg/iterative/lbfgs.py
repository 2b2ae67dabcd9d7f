"""The L-BFGS approximations to a matrix and to its inverse, in closed form.

On a quadratic, with exact line searches and every pair kept, BFGS takes the steps of conjugate
gradients (Nazareth, 1979). Both operators therefore follow from a `Krylov`. They start from the
usual multiple of the identity, sᵀy / yᵀy of the last pair, and each is the other's inverse.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxda.linalg.guards import full_precision, safe_divide
from jaxda.linalg.iterative.krylov import Krylov, pivoted_inverse_root


class LimitedMemory(NamedTuple):
    """The matrix `scale` · Π Πᵀ + `factor` `factor`ᵀ, where Π = I − `left` `right`ᵀ.

    The factor holds what was measured. The projection Π confines the guess `scale` to the rest.
    """

    scale: Float[Array, ""]
    left: Float[Array, "d k"]
    right: Float[Array, "d k"]
    factor: Float[Array, "d p"]

    @classmethod
    def low_rank(cls, factor: Float[Array, "d p"]) -> "LimitedMemory":
        """`factor` `factor`ᵀ alone, with no guess."""
        return cls(jnp.zeros((), factor.dtype), factor[:, :0], factor[:, :0], factor)

    @full_precision
    def project(self, vector: Float[Array, " d"]) -> Float[Array, " d"]:
        """The product of Π with a vector."""
        return vector - self.left @ (vector @ self.right)

    @full_precision
    def guess(self, vector: Float[Array, " d"]) -> Float[Array, " d"]:
        """The product of `scale` · Π Πᵀ with a vector."""
        return self.scale * self.project(vector - self.right @ (vector @ self.left))

    @full_precision
    def multiply(self, vector: Float[Array, " d"]) -> Float[Array, " d"]:
        """The product of the matrix with a vector."""
        return self.guess(vector) + self.factor @ (vector @ self.factor)

    @full_precision
    def diagonal(self) -> Float[Array, " d"]:
        """The diagonal of the matrix."""
        inner = self.left @ (self.right.T @ self.right) - 2 * self.right
        guessed = 1 + jnp.sum(self.left * inner, axis=1)
        return self.scale * guessed + jnp.sum(self.factor**2, axis=1)


def _unexplored(krylov: Krylov, scale: Float[Array, ""]) -> Float[Array, ""]:
    """`scale`, or zero where the basis is complete and it would multiply only rounding error."""
    return jnp.where(krylov.steps < len(krylov.basis), scale, 0)


def bfgs(krylov: Krylov) -> LimitedMemory:
    """The BFGS approximation to A: (I − V Vᵀ) / g + Y Yᵀ."""
    scale = _unexplored(krylov, krylov.curvature)
    return LimitedMemory(scale, krylov.basis, krylov.basis, krylov.factor)


def inverse_bfgs(krylov: Krylov) -> LimitedMemory:
    """The BFGS approximation to A⁻¹: g (I − X Yᵀ)(I − Y Xᵀ) + X Xᵀ."""
    scale = _unexplored(krylov, safe_divide(1, krylov.curvature))
    return LimitedMemory(scale, krylov.conjugate, krylov.factor, krylov.conjugate)


@full_precision
def around(factor: Float[Array, "d p"], trace: Float[Array, ""]) -> LimitedMemory:
    """`factor` `factor`ᵀ, with the rest of `trace` spread evenly outside its span."""
    (size, columns), gram = factor.shape, factor.T @ factor
    rounding = 10 * jnp.finfo(factor.dtype).eps * trace
    basis = factor @ pivoted_inverse_root(gram, rounding)[0]
    rest = trace - jnp.trace(gram)
    scale = jnp.where(rest > 10 * rounding, safe_divide(rest, size - columns), 0)
    return LimitedMemory(scale, basis, basis, factor)
