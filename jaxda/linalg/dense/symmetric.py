"""Decompositions of symmetric matrices whose derivatives survive repeated and zero eigenvalues."""

import functools

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float

from jaxda.linalg.guards import full_precision, safe_divide, safe_sqrt
from jaxda.linalg.products import product

BLOCKED = 128  # from this size, the products saved outweigh the copies
EIGENPAIRS = "jaxda.eigenpairs"
"""The name under which a checkpoint must save them. Rounding picks the basis where eigenvalues tie,
so a second run can pick another, to which the later cycles' cotangents do not belong."""


def symmetrize(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The symmetric part of a matrix."""
    return (matrix + matrix.T) / 2


def symmetric_product(A: Float[Array, "n k"], B: Float[Array, "n k"]) -> Float[Array, "n n"]:
    """A Bᵀ, which must be symmetric. Of a large one, the blocks below the diagonal are copied."""
    if len(A) < BLOCKED:
        return symmetrize(product(A, B.T))
    (A1, A2), (B1, B2) = (jnp.split(factor, [len(A) // 2]) for factor in (A, B))
    side = A1 @ B2.T
    return jnp.block([[symmetric_product(A1, B1), side], [side.T, symmetric_product(A2, B2)]])


def noise_floor(eigenvalues: Float[Array, " n"]) -> Float[Array, ""]:
    """The size under which an eigenvalue, or a gap between two, is rounding error."""
    epsilon = jnp.finfo(eigenvalues.dtype).eps
    return 4 * len(eigenvalues) ** 0.5 * epsilon * jnp.max(jnp.abs(eigenvalues), initial=0)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def _eigh(matrix: Float[Array, "n n"], split: int | None, tie: float) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(matrix)
    return values[::-1], vectors[:, ::-1]


@_eigh.defjvp
@full_precision
def _eigh_jvp(
    split: int | None, tie: float, primals: tuple[Array], tangents: tuple[Array]
) -> tuple:
    values, vectors = (checkpoint_name(a, EIGENPAIRS) for a in _eigh(primals[0], split, tie))
    change = vectors.T @ symmetrize(tangents[0]) @ vectors
    gaps = values[None, :] - values[:, None]
    counts = jnp.abs(gaps) > noise_floor(values) + tie * jnp.abs(values[None, :] + values[:, None])
    if split is not None:
        kept = jnp.arange(len(values)) < split
        counts &= kept[None, :] != kept[:, None]
    turn = change * safe_divide(1, jnp.where(counts, gaps, 0))
    return (values, vectors), (jnp.diagonal(change), vectors @ turn)


def eigh(
    matrix: Float[Array, "n n"], tie: float = 0.0
) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    """Eigenvalues, largest first, and eigenvectors, which are held still where eigenvalues tie.

    Two tie if their gap is within rounding error, plus the share `tie` of their sum.
    """
    return _eigh(matrix, None, tie)


def leading_subspace(matrix: Float[Array, "n n"], rank: int) -> Float[Array, "n rank"]:
    """The leading eigenvectors, for a caller whose result depends on their span alone.

    Only gaps between a kept and a dropped eigenvalue enter the derivative.
    """
    return _eigh(matrix, rank, 0.0)[1][:, :rank]


def _roots(matrix: Float[Array, "n n"]) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    values, vectors = eigh(matrix)
    return safe_sqrt(jnp.where(jnp.abs(values) <= noise_floor(values), 0, values)), vectors


@jax.custom_jvp
@full_precision
def sqrtm(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The symmetric square root of a positive semidefinite matrix."""
    roots, vectors = _roots(matrix)
    return (vectors * roots[None, :]) @ vectors.T


@sqrtm.defjvp
@full_precision
def _sqrtm_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    roots, vectors = _roots(primals[0])
    slopes = safe_divide(1, roots[:, None] + roots[None, :])  # divided differences of the root
    change = vectors.T @ symmetrize(tangents[0]) @ vectors
    return (vectors * roots[None, :]) @ vectors.T, vectors @ (slopes * change) @ vectors.T


def truncate(factor: Float[Array, "n c"], rank: int) -> Float[Array, "n rank"]:
    """The factor S of `rank` columns whose S Sᵀ is nearest to `factor @ factor.T`.

    The columns are arbitrary up to a rotation: derivatives hold for functions of S Sᵀ.
    """
    columns = factor.shape[1]
    if columns <= rank:
        return jnp.pad(factor, ((0, 0), (0, rank - columns)))
    rows = factor
    if len(factor) <= rank:  # all is kept, so scale the rows: small units are then not rounded away
        lengths = jnp.linalg.norm(jax.lax.stop_gradient(factor), axis=1, keepdims=True)
        rows = safe_divide(factor, lengths)
    return factor @ leading_subspace(rows.T @ rows, rank)
