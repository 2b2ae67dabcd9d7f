"""Diagonal, dense, low-rank and block-diagonal covariances."""

import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag, cho_solve, solve_triangular
from jaxtyping import Array, Float, PyTree

from jaxda.core.base.aliases import Numbers
from jaxda.core.base.checks import as_finite, as_variances
from jaxda.core.covariance.base import AbstractCovariance, by_row
from jaxda.core.covariance.validity import as_covariance_matrix
from jaxda.linalg.dense.symmetric import sqrtm, truncate
from jaxda.linalg.guards import safe_divide, safe_sqrt


class Diagonal(AbstractCovariance):
    """Independent errors.

    Args:
        variances: One number, a flat vector, or an array or pytree shaped like the state.
    """

    variances: PyTree

    def __init__(self, variances: Numbers) -> None:
        self.variances = jax.tree.map(
            lambda leaf: as_variances("variances", leaf),
            variances,
            is_leaf=lambda node: isinstance(node, list),
        )

    @property
    def size(self) -> int:
        return sum(leaf.size for leaf in jax.tree.leaves(self.variances))

    def diag(self) -> Float[Array, " n"]:
        return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(self.variances)])

    def mv(self, x: Float[Array, "n *k"]) -> Float[Array, "n *k"]:
        return by_row(self.diag(), x)

    def solve(self, x: Float[Array, "n *k"]) -> Float[Array, "n *k"]:
        return by_row(1 / self.diag(), x)

    def sqrt_mv(self, z: Float[Array, "n *k"]) -> Float[Array, "n *k"]:
        return by_row(safe_sqrt(self.diag()), z)

    def whiten(self, x: Float[Array, "n *k"]) -> Float[Array, "n *k"]:
        return by_row(1 / jnp.sqrt(self.diag()), x)

    def logdet(self) -> Float[Array, ""]:
        return jnp.log(self.diag()).sum()

    def scaled(self, factor: Float[Array, ""]) -> "Diagonal":
        return jax.tree.map(lambda leaf: factor * leaf, self)

    def dense(self) -> Float[Array, "n n"]:
        return jnp.diag(self.diag())

    def truncated(self, rank: int) -> Float[Array, "n r"]:
        # Elements that tie at the cut share the last columns in turn. That is as good a
        # truncation as choosing some of them, and leaves none without variance.
        variances = self.diag()
        cut = jax.lax.top_k(jax.lax.stop_gradient(variances), min(rank, self.size))[0][-1]
        above, tied = variances > cut, variances == cut
        shared = above.sum() + (jnp.cumsum(tied) - 1) % (rank - above.sum())
        column = jnp.where(above, jnp.cumsum(above) - 1, jnp.where(tied, shared, rank))
        chosen = jax.nn.one_hot(column, rank, dtype=variances.dtype)
        return self.sqrt_mv(chosen / jnp.sqrt(jnp.maximum(chosen.sum(0, keepdims=True), 1)))


class Dense(AbstractCovariance):
    """A full covariance matrix.

    Args:
        matrix: Symmetric and positive semidefinite, of shape `(n, n)`.
    """

    matrix: Float[Array, "n n"]

    def __init__(self, matrix: Numbers) -> None:
        self.matrix = as_covariance_matrix("matrix", matrix)

    @property
    def size(self) -> int:
        return len(self.matrix)

    def _cholesky(self) -> Float[Array, "n n"]:
        return jnp.linalg.cholesky(self.matrix)

    def sqrt(self) -> Float[Array, "n n"]:
        # Through the correlations, so that variables in small units are not lost to rounding.
        std = safe_sqrt(self.diag())
        return std[:, None] * sqrtm(safe_divide(self.matrix, jnp.outer(std, std)))

    def diag(self) -> Float[Array, " n"]:
        return jnp.diagonal(self.matrix)

    def mv(self, x: Float[Array, "n *k"]) -> Float[Array, "n *k"]:
        return jnp.matmul(self.matrix, x)

    def solve(self, x: Float[Array, "n *k"]) -> Float[Array, "n *k"]:
        return cho_solve((self._cholesky(), True), x)

    def sqrt_mv(self, z: Float[Array, "n *k"]) -> Float[Array, "n *k"]:
        return self.sqrt() @ z

    def whiten(self, x: Float[Array, "n *k"]) -> Float[Array, "n *k"]:
        return solve_triangular(self._cholesky(), x, lower=True)

    def logdet(self) -> Float[Array, ""]:
        return 2 * jnp.log(jnp.diagonal(self._cholesky())).sum()

    def scaled(self, factor: Float[Array, ""]) -> "Dense":
        return jax.tree.map(lambda leaf: factor * leaf, self)

    def dense(self) -> Float[Array, "n n"]:
        return jnp.asarray(self.matrix)


class _FactoredDense(Dense):
    root: Float[Array, "n n"]
    cholesky: Float[Array, "n n"]

    def __init__(self, matrix: Array, root: Array, cholesky: Array) -> None:
        self.matrix, self.root, self.cholesky = matrix, root, cholesky

    def _cholesky(self) -> Float[Array, "n n"]:
        return self.cholesky

    def sqrt(self) -> Float[Array, "n n"]:
        return self.root

    def scaled(self, factor: Float[Array, ""]) -> "Dense":
        root = safe_sqrt(factor)
        return _FactoredDense(factor * self.matrix, root * self.root, root * self.cholesky)


class LowRank(AbstractCovariance):
    """The covariance `factor @ factor.T + diag(diagonal)`.

    Args:
        factor: Shape `(n, r)`.
        diagonal: One variance or n of them. Without it the covariance has rank r.
    """

    factor: Float[Array, "n r"]
    diagonal: Float[Array, "*#n"] | None

    def __init__(self, factor: Numbers, diagonal: Numbers | None = None) -> None:
        self.factor = as_finite("factor", factor)
        if self.factor.ndim != 2:
            raise ValueError(
                f"`factor` must have shape (n, r), one column for each direction, but has shape "
                f"{self.factor.shape}."
            )
        self.diagonal = None if diagonal is None else as_variances("diagonal", diagonal)
        if self.diagonal is not None and self.diagonal.shape not in ((), (self.size,)):
            raise ValueError(
                f"`diagonal` must be one variance or {self.size}, one for each row of `factor`, "
                f"but has shape {self.diagonal.shape}."
            )

    @property
    def size(self) -> int:
        return len(self.factor)

    @property
    def rank(self) -> int:
        return self.factor.shape[1] + (0 if self.diagonal is None else self.size)

    @property
    def _floor(self) -> Diagonal:
        variances = 0.0 if self.diagonal is None else self.diagonal
        return Diagonal(jnp.full(self.size, variances, self.factor.dtype))

    def _woodbury(self) -> tuple[Float[Array, "n r"], Float[Array, "r r"]]:
        """The whitened factor U, and the Cholesky factor of I + Uᵀ U."""
        U = self._floor.whiten(self.factor)
        return U, jnp.linalg.cholesky(jnp.eye(U.shape[1], dtype=U.dtype) + U.T @ U)

    def _written_out(self) -> Dense:
        if self.rank < self.size:
            raise ValueError(
                f"A `LowRank` covariance of size {self.size} and rank {self.rank} has no inverse. "
                "Give it a positive `diagonal`."
            )
        return Dense(self.dense())

    def diag(self) -> Float[Array, " n"]:
        return jnp.sum(self.factor**2, axis=1) + self._floor.diag()

    def mv(self, x: Float[Array, "n *k"]) -> Float[Array, "n *k"]:
        return jnp.matmul(self.factor, jnp.matmul(self.factor.T, x)) + self._floor.mv(x)

    def solve(self, x: Float[Array, "n *k"]) -> Float[Array, "n *k"]:
        if self.diagonal is None:
            return self._written_out().solve(x)
        (U, root), x = self._woodbury(), self._floor.whiten(x)
        return self._floor.whiten(x - U @ cho_solve((root, True), U.T @ x))

    def sqrt_mv(self, z: Float[Array, "rank *k"]) -> Float[Array, "n *k"]:
        r = self.factor.shape[1]
        x = jnp.matmul(self.factor, z[:r])
        return x if self.diagonal is None else x + self._floor.sqrt_mv(z[r:])

    def whiten(self, x: Float[Array, "n *k"]) -> Float[Array, "n *k"]:
        if self.diagonal is None:
            return self._written_out().whiten(x)
        # The square root of (I + U Uᵀ)⁻¹ by Andrews (1968), which needs no eigenvectors.
        (U, root), x = self._woodbury(), self._floor.whiten(x)
        shifted = root + jnp.eye(len(root), dtype=root.dtype)
        inner = solve_triangular(root, U.T @ x, lower=True)
        return x - U @ solve_triangular(shifted, inner, lower=True, trans=1)

    def logdet(self) -> Float[Array, ""]:
        if self.diagonal is None:
            return self._written_out().logdet()
        return self._floor.logdet() + 2 * jnp.log(jnp.diagonal(self._woodbury()[1])).sum()

    def scaled(self, factor: Float[Array, ""]) -> "LowRank":
        diagonal = None if self.diagonal is None else factor * self.diagonal
        return LowRank(safe_sqrt(factor) * self.factor, diagonal)

    def truncated(self, rank: int) -> Float[Array, "n r"]:
        if self.diagonal is None:
            return truncate(jnp.asarray(self.factor), rank)
        return self._floor.truncated_with(jnp.asarray(self.factor), rank)


class BlockDiagonal(AbstractCovariance):
    """Independent blocks, such as one for each leaf of a state."""

    blocks: tuple[AbstractCovariance, ...]

    @property
    def size(self) -> int:
        return sum(block.size for block in self.blocks)

    @property
    def rank(self) -> int:
        return sum(block.rank for block in self.blocks)

    def split(self, x: Array, length: str = "size") -> list[tuple[AbstractCovariance, Array]]:
        """Each block with its rows of `x`."""
        ends = list(itertools.accumulate(getattr(block, length) for block in self.blocks))
        return list(zip(self.blocks, jnp.split(x, np.array(ends[:-1], int)), strict=True))

    def _each(self, apply: Callable, x: Array, length: str = "size") -> Array:
        return jnp.concatenate([apply(block, rows) for block, rows in self.split(x, length)])

    def diag(self) -> Float[Array, " n"]:
        return jnp.concatenate([block.diag() for block in self.blocks])

    def mv(self, x: Float[Array, "n *k"]) -> Float[Array, "n *k"]:
        return self._each(lambda block, rows: block.mv(rows), x)

    def solve(self, x: Float[Array, "n *k"]) -> Float[Array, "n *k"]:
        return self._each(lambda block, rows: block.solve(rows), x)

    def sqrt_mv(self, z: Float[Array, "rank *k"]) -> Float[Array, "n *k"]:
        return self._each(lambda block, rows: block.sqrt_mv(rows), z, "rank")

    def whiten(self, x: Float[Array, "n *k"]) -> Float[Array, "n *k"]:
        return self._each(lambda block, rows: block.whiten(rows), x)

    def logdet(self) -> Float[Array, ""]:
        return jnp.stack([block.logdet() for block in self.blocks]).sum()

    def scaled(self, factor: Float[Array, ""]) -> "BlockDiagonal":
        return BlockDiagonal(tuple(block.scaled(factor) for block in self.blocks))

    def truncated(self, rank: int) -> Float[Array, "n r"]:
        parts = (block.truncated(min(rank, block.size)) for block in self.blocks)
        return truncate(block_diag(*parts), rank)


def factored(cov: AbstractCovariance) -> AbstractCovariance:
    """`cov` with its decompositions done, so that a loop over cycles does not repeat them."""
    if isinstance(cov, BlockDiagonal):
        return BlockDiagonal(tuple(map(factored, cov.blocks)))
    if type(cov) is not Dense:
        return cov
    # A singular matrix has no Cholesky factor, and its NaN must stay out of the gradient.
    exists = jnp.isfinite(jnp.linalg.cholesky(jax.lax.stop_gradient(cov.matrix))).all()
    safe = jnp.where(exists, cov.matrix, jnp.eye(cov.size, dtype=cov.dtype))
    cholesky = jnp.where(exists, jnp.linalg.cholesky(safe), jnp.nan)
    return _FactoredDense(cov.matrix, cov.sqrt(), cholesky)
