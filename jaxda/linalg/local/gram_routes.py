"""The routes that work on each place's matrix G, and the one derivative that they share."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxda.linalg.dense.inverse_root import by_newton_schulz
from jaxda.linalg.dense.unbatched import unbatched
from jaxda.linalg.guards import full_precision
from jaxda.linalg.local.routes import Route
from jaxda.linalg.local.tridiagonal import by_matrices, by_reflections

_Matrices = Float[Array, "P r r"]
_Analysis = tuple[Float[Array, "layers P"], Float[Array, "r layers P"]]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@full_precision
def analyze_by(
    route: Route,
    G: Float[Array, "r r P"],
    pull: Float[Array, "r P"],
    x: Float[Array, "r layers P"],
    norm: Float[Array, ""],
) -> _Analysis:
    """The increment xᵀ (I + G)⁻¹ `pull` and the factor (I + G)^(-1/2) x. `norm` bounds each G."""
    G, V, portable = G.T, _stack(pull, x), functools.partial(by_newton_schulz, norm=norm)
    if route is Route.NEWTON_SCHULZ:
        return _unstack(portable(G, V))
    # A program traced on a CPU may be exported to a platform that has no tridiagonal form.
    tridiagonal = by_reflections if route is Route.REFLECTIONS else by_matrices
    return _unstack(jax.lax.platform_dependent(G, V, cpu=tridiagonal, default=portable))


@analyze_by.defjvp
@full_precision
def _analyze_by_jvp(route: Route, primals: tuple, tangents: tuple) -> tuple[_Analysis, _Analysis]:
    """With R = (I + G)^(1/2), Y = V R⁻¹ changes by (dV - Y dR) R⁻¹.

    One eigendecomposition serves as the solver. It is not itself differentiated, so that ties are
    harmless at any order.
    """
    (G, pull, x, _), (dG, dpull, dx, _) = primals, tangents
    C = G.T + np.eye(len(G), dtype=G.dtype)[None]
    eigh = functools.partial(jax.lax.linalg.eigh, symmetrize_input=False)
    U, values = jax.lax.platform_dependent(
        jax.lax.stop_gradient(C), cpu=jax.vmap(unbatched(eigh)), default=eigh
    )
    Z = _inverse_root(C, U, jnp.sqrt(values))
    Y = _stack(pull, x) @ Z
    dY = (_stack(dpull, dx) - Y @ _root_change(C @ Z, dG.T, U, jnp.sqrt(values))) @ Z
    return analyze_by(route, *primals), jax.jvp(_unstack, (Y,), (dY,))[1]


def _stack(pull: Array, x: Array) -> Float[Array, "P 1+layers r"]:
    return jnp.concatenate([pull[:, None], x], axis=1).T


def _unstack(Y: Float[Array, "P 1+layers r"]) -> _Analysis:
    return jnp.einsum("plr,pr->lp", Y, Y[:, 0])[1:], Y[:, 1:].T


@jax.custom_jvp
@full_precision
def _inverse_root(C: _Matrices, U: _Matrices, roots: Float[Array, "P r"]) -> _Matrices:
    """C^(-1/2) as a function of C, given its eigenvectors and the roots of its eigenvalues."""
    return U / roots[:, None] @ U.mT


@_inverse_root.defjvp
@full_precision
def _inverse_root_jvp(primals: tuple, tangents: tuple) -> tuple[_Matrices, _Matrices]:
    C, U, roots = primals
    Z = _inverse_root(C, U, roots)
    return Z, -Z @ _root_change(C @ Z, tangents[0], U, roots) @ Z


def _root_change(R: _Matrices, dC: _Matrices, U: _Matrices, roots: Array) -> _Matrices:
    """The dR for which R dR + dR R = dC."""

    def solve(_: object, right: Array) -> Array:
        return U @ (U.mT @ right @ U / (roots[:, None] + roots[:, :, None])) @ U.mT

    return jax.lax.custom_linear_solve(lambda E: R @ E + E @ R, dC, solve, symmetric=True)
