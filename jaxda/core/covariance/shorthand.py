"""From what a user writes for a covariance to one that fits a flat vector.

`check_covariance` runs where the argument is given. `fit_covariance` runs once the state's layout
is known.
"""

from collections.abc import Mapping
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxda.core.base.aliases import Numbers
from jaxda.core.base.checks import as_real, as_variances
from jaxda.core.base.host import is_traced
from jaxda.core.base.layout import COMPLEX, Layout, cast
from jaxda.core.base.parts import has_parts, map_parts, matched, parts_of
from jaxda.core.covariance.base import AbstractCovariance
from jaxda.core.covariance.kinds import BlockDiagonal, Dense, Diagonal, LowRank
from jaxda.core.covariance.spectral import Spectral
from jaxda.core.covariance.validity import as_covariance_matrix, is_singular_matrix

CovarianceLike: TypeAlias = (
    Numbers | AbstractCovariance | Mapping[str, "CovarianceLike | None"] | eqx.Module
)
"""A variance, a vector of them, a matrix, a spelled-out covariance, or one of those for each part
of the state, in a dict or in the state's own class."""

Checked: TypeAlias = Any
"""A `CovarianceLike` that has been through `check_covariance`, so that its numbers are arrays."""


def check_covariance(name: str, cov: Any) -> Checked:
    """`cov` with its numbers as arrays, and its concrete values checked."""
    if isinstance(cov, AbstractCovariance):
        return cov
    if has_parts(cov):
        return map_parts(check_covariance, name, cov)
    if callable(cov) or isinstance(cov, eqx.Module):
        raise TypeError(
            f"`{name}` must be a constant covariance, but is a {type(cov).__name__}. Only a whole "
            "error of the system can vary, as in `da.PerUnitTime({...})` or `lambda cycle: {...}`."
        )
    array = as_real(name, cov)
    return as_variances(name, array) if array.ndim < 2 else as_covariance_matrix(name, array)


def fit_covariance(
    name: str, cov: Checked, layout: Layout, dtype: Any, of: str = "the state"
) -> AbstractCovariance:
    """A checked `cov` as a covariance of the flat vector, in `dtype`. `of` names that vector."""
    if has_parts(cov := by_part(cov, layout)):
        return _fit_parts(name, cov, layout, dtype)
    cov = cast(cov, dtype)
    if isinstance(cov, Diagonal):
        return _fit_variances(name, cov.variances, layout, dtype, of)
    if not isinstance(cov, AbstractCovariance):
        if cov.ndim < 2:
            return _fit_variances(name, cov, layout, dtype, of)
        cov = Dense(cov)
    if [leaf.kind for leaf in layout.leaves] == [COMPLEX] and 2 * cov.size == layout.size:
        half = fit_covariance(name, cov, Layout(layout.treedef, layout.shapes[:1]), dtype, of)
        return BlockDiagonal((half.scaled(jnp.asarray(0.5, dtype)),) * 2)
    if cov.size != layout.size:
        hint = " Its `factor` needs a row for each element." if isinstance(cov, LowRank) else ""
        raise ValueError(
            f"`{name}` is a covariance of shape {(cov.size, cov.size)}, but {of} has "
            f"{layout.size} elements, which need {(layout.size, layout.size)}.{hint}"
        )
    if isinstance(cov, Spectral):
        grids = [cov.eigenvalues.shape, *layout.shapes]
        if len(grids) == 2 and min(map(len, grids)) > 1 and grids[0] != grids[1]:
            raise ValueError(f"`{name}` is for a grid of shape {grids[0]}, but {of} has {layout}.")
    return cov


def by_part(cov: Checked, layout: Layout) -> Checked:
    """A checked `cov` as a tree of covariances if it has one for each part of the state."""
    parts = parts_of(layout.skeleton)
    if isinstance(cov, Diagonal) and has_parts(cov.variances) and parts:
        return jax.tree.map(Diagonal, cov.variances)
    if isinstance(cov, tuple) and not parts and all(np.shape(part) == () for part in cov):
        return jnp.stack(cov)  # named variances of a plain vector
    is_tuple = isinstance(layout.skeleton, tuple)
    if is_tuple and getattr(cov, "shape", None) == (len(parts),) != (layout.size,):
        return dict(zip(parts, cov, strict=True))  # type: ignore
    return cov


def _fit_variances(name: str, variances: Any, layout: Layout, dtype: Any, of: str) -> Diagonal:
    given, leaves = Layout.of(variances), layout.leaves
    if layout.fits(variances) or given.shapes == ((),):
        each = jax.tree.leaves(variances) * (len(leaves) // len(given.shapes))
        pairs = zip(each, leaves, strict=True)
        flat = layout.filled([v / 2 if leaf.kind == COMPLEX else v for v, leaf in pairs])
    elif given.shapes == ((layout.size,),):
        flat = given.ravel(variances)
    else:
        raise ValueError(
            f"`{name}` has variances of shape {given}, but {of} has shape {layout}. Give one "
            f"variance, or {layout.size} of them."
        )
    # A negative variance that was traced, and so unchecked, must not pass as a result.
    return Diagonal(jnp.where(flat < 0, jnp.nan, flat) if is_traced(flat) else flat)


def _fit_parts(name: str, parts: Any, layout: Layout, dtype: Any) -> AbstractCovariance:
    advice = "Give a covariance for each key of the state, 0 where there is no error."
    blocks = tuple(
        fit_covariance(name + key, cov, part, dtype, f"state{key}")
        for key, cov, part in matched(name, parts, layout, advice)
        if part.shapes
    )
    if all(isinstance(block, Diagonal) for block in blocks):
        return Diagonal(jnp.concatenate([block.diag() for block in blocks]))
    return BlockDiagonal(blocks)


def of_analyzed(cov: Checked, layout: Layout) -> Checked:
    """A checked `cov` without what it gives for the leaves that are carried."""
    if not (layout.carried and has_parts(cov := by_part(cov, layout))):
        return cov
    state = {key: Layout.of_leaves(part) for key, part in parts_of(layout.skeleton).items()}
    return {
        key: of_analyzed(part, state[key]) if key in state else part
        for key, part in parts_of(cov).items()
        if key not in state or state[key].shapes
    }


def is_singular(cov: Checked) -> bool:
    """Whether a checked `cov` is known to have no inverse. Traced values pass as invertible."""
    if cov is None:
        return True
    if has_parts(cov):
        return any(is_singular(part) for part in parts_of(cov).values() if part is not None)
    if isinstance(cov, LowRank):
        if cov.diagonal is None:
            return cov.rank < cov.size
        return is_singular(cov.diagonal)
    if callable(cov) or is_traced(cov):
        return False
    if isinstance(cov, Diagonal | Spectral):
        return any((np.asarray(leaf) <= 0).any() for leaf in jax.tree.leaves(cov))
    if isinstance(cov, AbstractCovariance):
        return isinstance(cov, Dense) and is_singular_matrix(cov.matrix)
    return is_singular_matrix(cov) if cov.ndim == 2 else bool((np.asarray(cov) <= 0).any())


def simplified(cov: Checked) -> Checked:
    """A checked `cov`, as a `Diagonal` if it is a concrete matrix with no correlations."""
    matrix = cov.matrix if isinstance(cov, Dense) else cov
    if getattr(matrix, "ndim", 0) != 2 or is_traced(matrix):
        return cov
    diagonal = np.diagonal(np.asarray(matrix))
    uncorrelated = np.count_nonzero(np.asarray(matrix)) == np.count_nonzero(diagonal)
    return Diagonal(diagonal) if uncorrelated else cov
