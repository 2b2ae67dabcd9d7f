"""A full covariance together with a square root, which keeps the digits that float32 would lose.

The state is mean + root z, for standard normal coefficients z. Values come from the root, and
derivatives from the covariance's own recursion, which holds at any rank.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxda.analysis.kalman_gain import rows_of
from jaxda.core.covariance.base import AbstractCovariance
from jaxda.filters.state import Moments
from jaxda.linalg.dense.roots import needs_roots, triangular_rows
from jaxda.linalg.dense.symmetric import symmetrize
from jaxda.linalg.guards import safe_sqrt, with_slope_of
from jaxda.linalg.products import product

Vector = Float[Array, " n"]
Matrix = Float[Array, "n n"]
Rows = Float[Array, "k n"]


class Ancestry(NamedTuple):
    """An earlier root's coefficients: `shift` + `tie` z + `lost` w, where w is new noise."""

    shift: Vector
    tie: Matrix
    lost: Matrix

    @classmethod
    def none(cls, root: Matrix) -> "Ancestry":
        """That of a root's coefficients in terms of themselves."""
        identity = jnp.eye(len(root), dtype=root.dtype)
        return cls(jnp.zeros_like(root[0]), identity, jnp.zeros_like(root))


class Rooted(Moments):
    """Moments with a root of `cov` and, while they are smoothed, the last analysis's `ancestry`."""

    root: Matrix
    ancestry: Ancestry | None = None

    @property
    def variance(self) -> Vector:
        return with_slope_of(jnp.diagonal(self.cov), jnp.sum(self.root**2, axis=1))

    def anew(self) -> "Rooted":
        """The estimate as the ancestor of those that follow."""
        ancestry = None if self.ancestry is None else Ancestry.none(self.root)
        return dataclasses.replace(self, ancestry=ancestry)

    def moved(
        self, formula: Moments, rows: Rows, before: Rows, shift: Vector | None = None
    ) -> "Rooted":
        """The next estimate, which has the mean and the derivatives of `formula`.

        Args:
            formula: The estimate as covariances give it.
            rows: The new state's deviations along independent noises of variance 1.
            before: The deviations of this root's coefficients along the same noises.
            shift: The new mean of those coefficients.
        """
        rows, before, shift = jax.lax.stop_gradient((rows, before, shift))
        n, ancestry = len(self.root), self.ancestry
        if ancestry is None:
            return _with_root(formula, _square(rows).T)
        center, tie, lost = ancestry
        both = jnp.block([[rows, before @ tie.T], [jnp.zeros_like(lost), lost.T]])
        both = _square(both)
        center = center if shift is None else center + tie @ shift
        ancestry = Ancestry(center, both[:n, n:].T, both[n:, n:].T)
        return _with_root(formula, both[:n, :n].T, ancestry)


def moments_of(mean: Vector, cov: AbstractCovariance) -> Moments:
    """A full covariance, with a root if its dtype needs one."""
    moments = Moments(mean, cov.dense())
    if not needs_roots(mean.dtype):
        return moments
    return _with_root(moments, _square(rows_of(jax.lax.stop_gradient(cov))).T)


def inflated(estimate: Moments, factors: Float[Array, " #n"]) -> Moments:
    """Standard deviations times `factors`, as if by added noise. A root takes just one factor."""
    formula = Moments(estimate.mean, jnp.outer(factors, factors) * estimate.cov)
    if not isinstance(estimate, Rooted):
        return formula
    (factor,) = factors
    rows, identity = factor * estimate.root.T, Ancestry.none(estimate.root).tie
    if estimate.ancestry is None:
        return estimate.moved(formula, rows, identity)
    before = jnp.concatenate([identity / factor, safe_sqrt(1 - factor**-2) * identity])
    return estimate.moved(formula, jnp.concatenate([rows, jnp.zeros_like(rows)]), before)


def _square(rows: Rows) -> Matrix:
    return rows if rows.shape[0] == rows.shape[1] else triangular_rows(rows)


def _with_root(formula: Moments, root: Matrix, ancestry: Ancestry | None = None) -> Rooted:
    cov = with_slope_of(formula.cov, symmetrize(product(root, root.T)))
    return Rooted(formula.mean, cov, root, ancestry)
