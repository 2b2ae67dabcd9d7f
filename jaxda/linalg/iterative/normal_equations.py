"""Solves with I + C for a positive semidefinite operator C, to a tolerance and with a report."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxda.linalg.guards import full_precision, safe_divide

Map = Callable[[Array], Array]

NODES, LARGEST = 8, 1e6  # the quadrature is good to 0.5% for eigenvalues of C up to this


class Effort(NamedTuple):
    """The steps that a solve took and its relative residual; of several solves, the largest."""

    iterations: Float[Array, ""]
    residual: Float[Array, ""]

    @classmethod
    def none(cls, dtype: np.dtype) -> "Effort":
        """The effort of no solve."""
        return cls(jnp.zeros((), dtype), jnp.zeros((), dtype))

    def worst(self, other: "Effort") -> "Effort":
        """The largest of this effort and `other`, which may be a stack of them."""
        return Effort(*(jnp.maximum(a, jnp.max(b)) for a, b in zip(self, other, strict=True)))


class Solver(NamedTuple):
    """Conjugate gradients that stop at a relative residual of `rtol`, or after `iterations` steps.

    The residual is measured against the solution, so it bounds the relative error. The right-hand
    side would not do: one accurate observation can make it so long that the others go unfitted.
    Unlike `solve`, it takes a guess, and gives its last iterate where it falls short.
    """

    iterations: int
    rtol: Float[Array, ""]

    def solve(
        self, C: Map, b: Float[Array, " d"], guess: Float[Array, " d"] | None = None
    ) -> tuple[Float[Array, " d"], Effort]:
        """(I + C)⁻¹ b. It is differentiated implicitly, by solves with the same limits."""
        first = jax.lax.stop_gradient(b if guess is None else guess)

        def iterate(A: Map, b: Array) -> tuple[Array, Effort]:
            return self._iterate(A, b, first)

        x, effort = jax.lax.custom_linear_solve(
            lambda v: v + C(v), b, iterate, symmetric=True, has_aux=True
        )
        return x, jax.lax.stop_gradient(effort)

    @full_precision
    def _iterate(self, A: Map, b: Array, guess: Array) -> tuple[Array, Effort]:
        """Start from the best multiple of `guess`, which cannot harm a derivative's solve."""
        scale = jnp.max(jnp.abs(b))  # keeps the squares within range
        b, guess = safe_divide(b, scale), safe_divide(guess, jnp.max(jnp.abs(guess)))

        def unfinished(carry: tuple) -> Array:
            k, x, _, _, size = carry
            return (k < self.iterations) & (size > self.rtol**2 * (x @ x))

        def step(carry: tuple) -> tuple:
            k, x, residual, direction, size = carry
            image = A(direction)
            curvature = direction @ image
            length = safe_divide(residual @ direction, jnp.where(curvature < 0, jnp.nan, curvature))
            residual -= length * image
            new_size = residual @ residual
            turned = residual + jnp.where(k < 0, 0, new_size / size) * direction
            return k + 1, x + length * direction, residual, turned, new_size

        start = (jnp.int32(-1), jnp.zeros_like(b), b, guess, b @ b)
        k, x, _, _, size = jax.lax.while_loop(unfinished, step, start)
        residual = jnp.sqrt(safe_divide(size, x @ x))
        x = jnp.where(jnp.isfinite(size), scale * x, jnp.nan)
        return x, Effort(jnp.maximum(k, 0).astype(b.dtype), residual)

    @full_precision
    def log_determinant(
        self, C: Map, size: int, key: PRNGKeyArray
    ) -> tuple[Float[Array, ""], Effort]:
        """An estimate of log det (I + C) = ∫₀¹ tr C (I + t C)⁻¹ dt, which is smooth in C.

        Gauss's rule takes the integral in log t. At each node, one vector of random signs takes
        the trace (Hutchinson 1990), so the relative error falls as the root of C's rank.
        """
        dtype, span = self.rtol.dtype, math.log1p(LARGEST)
        nodes, weights = np.polynomial.legendre.leggauss(NODES)
        t = np.expm1(span * (nodes + 1) / 2) / LARGEST
        weights = weights * span / 2 * (t + 1 / LARGEST)

        @jax.checkpoint
        def trace(node: tuple[Array, PRNGKeyArray]) -> tuple[Array, Effort]:
            signs = jax.random.rademacher(node[1], (size,), dtype)
            x, effort = self.solve(lambda v: node[0] * C(v), C(signs))
            return signs @ x, effort

        traces, efforts = jax.lax.map(trace, (jnp.asarray(t, dtype), jax.random.split(key, NODES)))
        return jnp.asarray(weights, dtype) @ traces, Effort.none(dtype).worst(efforts)


def transposed(linear: Map, like: Array) -> Map:
    """The adjoint of a linear map of vectors `like` this one."""
    adjoint = jax.linear_transpose(linear, like)
    return lambda w: adjoint(w)[0]
