"""Model II of Lorenz (2005), a spatially smooth relative of Lorenz-96."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxda.core.base.aliases import Numbers, Setting
from jaxda.core.base.checks import as_size
from jaxda.core.time.cycle import Cycle
from jaxda.linalg.window_sum import window_sum
from jaxda.models.lorenz import as_forcing, require_state_shape
from jaxda.models.ode import ODE
from jaxda.models.stepping import as_time_step


class LorenzII(eqx.Module):
    """Model II of Lorenz (2005) on a ring, stepped by RK4. A step costs O(n), whatever `k` is.

    With ⟨·⟩ the running mean over k variables, and w = ⟨x⟩:

        dx[i]/dt = ⟨w[i-k] x[i+k]⟩ - w[i-2k] w[i-k] - x[i] + forcing

    Args:
        n: The number of variables.
        k: The width of the running mean: larger is smoother, and 1 gives Lorenz-96.
        forcing: One forcing, or one for each variable.
        dt: The longest step.
    """

    forcing: Float[Array, "*#n"]
    n: int = eqx.field(static=True)
    k: int = eqx.field(static=True)
    dt: float = eqx.field(static=True)

    def __init__(
        self, n: int = 240, k: int = 33, forcing: Numbers = 14.0, dt: float = 0.025
    ) -> None:
        self.n, self.k = as_size("n", n, least=4), as_size("k", k)
        if self.k >= self.n:
            raise ValueError(f"`k` is {k}, but a running mean must be narrower than `n` = {n}.")
        self.forcing = as_forcing(forcing, self.n)
        self.dt = as_time_step(dt)

    def vector_field(
        self, t: Setting, x: Float[Array, " n"], args: PyTree = None
    ) -> Float[Array, " n"]:
        """The tendency, in diffrax's form."""
        n, k, half = self.n, self.k, self.k // 2
        ring = jnp.pad(x, (2 * k + half, k + half), mode="wrap")  # starts at i = -2k - half
        w = self._running_mean(ring[: n + k + 3 * half])  # starts at i = -2k
        products = w[k - half :] * ring[3 * k :]  # starts at i = -half
        return self._running_mean(products) - w[:n] * w[k : k + n] - x + self.forcing

    def _running_mean(self, values: Float[Array, " a"]) -> Float[Array, " b"]:
        """Centered means. An even width takes k + 1 values, the outer two at half weight."""
        means = window_sum(values, self.k) / self.k
        return means if self.k % 2 else (means[1:] + means[:-1]) / 2

    def __call__(self, x: Float[Array, " n"], cycle: Cycle) -> Float[Array, " n"]:
        require_state_shape(self, x, (self.n,))
        return ODE(self.vector_field, self.dt)(x, cycle)
