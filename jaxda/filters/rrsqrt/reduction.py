"""RRSQRT's truncation of a square root, in a metric that weighs the variables."""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxda.core.base.checks import as_finite, require
from jaxda.core.base.layout import Layout
from jaxda.core.covariance.base import EXACT_TRUNCATION_COLUMNS, AbstractCovariance, by_row
from jaxda.core.covariance.kinds import Diagonal
from jaxda.core.flat import FlatSystem
from jaxda.filters.krylov.forecast import transpose
from jaxda.filters.krylov.info import share
from jaxda.filters.state import Factored
from jaxda.linalg.dense.symmetric import eigh, noise_floor, truncate
from jaxda.linalg.iterative.lowrank import leading_factor
from jaxda.linalg.iterative.ritz import ritz_subspace


class Reduced(Factored):
    """A factored estimate, with the diagnostics of its last truncation."""

    iterations: Int[Array, ""]
    residual: Float[Array, ""]
    rank: Int[Array, ""]
    variance_kept: Float[Array, ""]


def check_scaling(scaling: Any) -> Any:
    """`scaling` with its leaves as arrays of positive weights."""

    def check(leaf: Any) -> Array:
        weights = as_finite("scaling", leaf)
        require("scaling", weights, lambda w: w > 0, "be positive: the inverse of a typical error")
        return weights

    return jax.tree.map(check, scaling, is_leaf=lambda node: isinstance(node, list))


def fit_scaling(scaling: Any, model: FlatSystem) -> Float[Array, " n"]:
    """A checked `scaling` as one weight for each element of the flat state."""
    given, layout = Layout.of(scaling), model.layout
    if scaling is None:
        return jnp.ones(model.size, model.dtype)
    if given == Layout.vector(model.size):
        return scaling
    if given.treedef != layout.treedef or any(
        shape not in ((), a.shape) for shape, a in zip(given.shapes, layout.leaves, strict=True)
    ):
        raise ValueError(
            f"`scaling` has shape {given}, but the state has shape {layout}. Give one weight or a "
            f"whole array for each of its leaves, or a vector of {model.size}."
        )
    return layout.filled(jax.tree.leaves(scaling))


class Root(NamedTuple):
    """The square root Z = D [`factor`, L₁, L₂, ...] of a weighted covariance.

    Lᵢ is the square root of error i, and D the diagonal matrix of `weights`. The truncations give
    an unweighted factor as wide as `factor`.
    """

    factor: Float[Array, "n q"]
    errors: list[AbstractCovariance]
    weights: Float[Array, " n"]

    @property
    def widths(self) -> list[int]:
        """The number of columns of each block."""
        return [self.factor.shape[1], *(error.rank for error in self.errors)]

    def variances(self) -> Float[Array, " n"]:
        """The unweighted variances."""
        return sum((error.diag() for error in self.errors), jnp.sum(self.factor**2, axis=1))

    def balanced(self, layout: Layout) -> "Root":
        """With the weights that give each leaf of the state a total variance of 1."""
        leaves = [self.variances()[where] for where in layout.slices]
        totals = [jnp.full_like(leaf, leaf.sum()) for leaf in leaves]
        return self._weighted_against(jnp.concatenate(totals))

    def standardized(self) -> "Root":
        """With constant weights that give each element a variance of 1."""
        return self._weighted_against(jax.lax.stop_gradient(self.variances()))

    def combine(self, mix: Float[Array, "c *k"]) -> Float[Array, "n *k"]:
        """The unweighted columns, combined by `mix`."""
        own, *parts = jnp.split(mix, list(itertools.accumulate(self.widths[:-1])))
        added = (error.sqrt_mv(part) for error, part in zip(self.errors, parts, strict=True))
        return sum(added, self.factor @ own)

    def of_prior(self, rank: int) -> Float[Array, "n rank"]:
        """The truncation of one covariance, with no factor beside it."""
        (cov,), weights = self.errors, self.weights
        if isinstance(cov, Diagonal):  # whose ties are common, and which shares them out
            return by_row(1 / weights, Diagonal(weights**2 * cov.diag()).truncated(rank))
        return self._leading(rank, cov.truncated(rank) if self._is_wide(rank) else self.factor)

    def by_eigenvectors(self) -> Float[Array, "n q"]:
        """The classical truncation; by subspace iteration, where Z is too wide to write out."""
        return self._leading(self.factor.shape[1], self.factor)

    def by_lanczos(
        self, iterations: int, precision: Float[Array, ""]
    ) -> tuple[Float[Array, "n q"], Int[Array, ""], Float[Array, ""]]:
        """The truncation by Lanczos' iteration on Zᵀ Z, with its steps and its residual."""
        probe = _generic(sum(self.widths), self.factor.dtype)
        adjoint = transpose(self.combine, probe)

        def gram(mix: Float[Array, " c"]) -> Float[Array, " c"]:
            return adjoint(self.weights**2 * self.combine(mix))

        mix, steps, residual = ritz_subspace(gram, self.widths[0], probe, iterations, precision)
        return self.combine(mix), steps, residual

    def aligned(self, factor: Float[Array, "n q"]) -> Float[Array, "n q"]:
        """A truncated `factor` as principal axes with settled signs, each one differentiable.

        A secant depends on the very columns, where a tangent depends on their covariance alone.
        """
        weighted = by_row(self.weights, factor)
        factor = factor @ eigh(weighted.T @ weighted)[1]
        side = (self.weights * _generic(len(factor), factor.dtype)) @ factor
        return jnp.where(side[None] < 0, -factor, factor)

    def reduced(
        self, mean: Array, factor: Float[Array, "n q"], iterations: Any = 0, residual: Any = 0.0
    ) -> Reduced:
        """The estimate with this truncated `factor`."""
        squares = jax.lax.stop_gradient(jnp.sum(by_row(self.weights, factor) ** 2, axis=0))
        total = jax.lax.stop_gradient(self.weights**2 @ self.variances())
        rank = jnp.sum(squares > noise_floor(squares), dtype=jnp.int32)
        steps, residual = jnp.asarray(iterations, jnp.int32), jnp.asarray(residual, mean.dtype)
        return Reduced(mean, factor, steps, residual, rank, share(squares.sum(), total))

    def _weighted_against(self, variances: Float[Array, " n"]) -> "Root":
        return self._replace(weights=jax.lax.rsqrt(jnp.where(variances > 0, variances, 1)))

    def _is_wide(self, rank: int) -> bool:
        return max(self.widths) > max(EXACT_TRUNCATION_COLUMNS, 4 * rank)

    def _leading(self, rank: int, guess: Float[Array, "n k"]) -> Float[Array, "n rank"]:
        weights, factor = self.weights, self.factor
        if not self._is_wide(rank):
            columns = jnp.concatenate([factor, *(error.sqrt() for error in self.errors)], axis=1)
            return by_row(1 / weights, truncate(by_row(weights, columns), rank))

        def multiply(block: Float[Array, "n k"]) -> Float[Array, "n k"]:
            block = by_row(weights, block)
            parts = (error.mv(block) for error in self.errors)
            return by_row(weights, sum(parts, factor @ (factor.T @ block)))

        probe = _generic(sum(self.widths), factor.dtype)
        mix = jax.vmap(jnp.roll, (None, 0), 1)(probe, jnp.arange(rank))
        start = by_row(weights, jnp.concatenate([guess, self.combine(mix)], axis=1))
        return by_row(1 / weights, leading_factor(multiply, start, rank))


def _generic(size: int, dtype: Any) -> Float[Array, " size"]:
    """A fixed vector in general position."""
    return jnp.asarray(np.random.default_rng(0).standard_normal(size), dtype)
