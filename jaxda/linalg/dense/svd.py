"""A singular value decomposition that is thin on every platform."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxda.linalg.dense.unbatched import unbatched

_Factors = tuple[Float[Array, "r k"], Float[Array, " k"], Float[Array, "k m"]]


def thin_svd(A: Float[Array, "r m"]) -> _Factors:
    """U, the singular values and Vᵀ, in no more memory than a few copies of A.

    Where one side is at most 32, CUDA's routine makes both U and V square, whatever it is asked.
    So off the CPU a QR factorization comes first, and leaves it a square matrix.
    """
    return jax.lax.platform_dependent(A, cpu=unbatched(_directly), default=_after_qr)


def _directly(A: Float[Array, "r m"]) -> _Factors:
    U, values, Vt = jnp.linalg.svd(A, full_matrices=False)
    return U, values, Vt


def _after_qr(A: Float[Array, "r m"]) -> _Factors:
    if A.shape[0] < A.shape[1]:
        V, values, Ut = _after_qr(A.T)
        return Ut.T, values, V.T
    Q, R = jnp.linalg.qr(A)
    U, values, Vt = _directly(R)
    return jnp.matmul(Q, U, precision="highest"), values, Vt
