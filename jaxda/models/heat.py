"""The heat equation on the unit square."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxda.core.base.aliases import Numbers
from jaxda.core.base.checks import as_finite, as_setting, as_size, require
from jaxda.core.time.cycle import Cycle
from jaxda.models.lorenz import require_state_shape
from jaxda.models.stepping import as_time_step, integrate


class Heat(eqx.Module):
    """∂x/∂t = `diffusivity` ∇²x + `source`, with x = 0 on the edge, by explicit Euler steps.

    The state has shape `(n, n)`: the interior nodes of the unit square, h = 1 / (n + 1) apart.

    Args:
        n: The nodes along each side.
        diffusivity: Stable up to h² / (4 `dt`).
        source: Heat added per unit time: one number, or one for each node.
        dt: The longest step. The default is h² / 5.
    """

    diffusivity: Float[Array, ""]
    source: Float[Array, "*#grid"]
    n: int = eqx.field(static=True)
    dt: float = eqx.field(static=True)

    def __init__(
        self,
        n: int = 32,
        diffusivity: Numbers = 1.0,
        source: Numbers = 0.0,
        dt: float | None = None,
    ) -> None:
        self.n = as_size("n", n)
        self.dt = self.spacing**2 / 5 if dt is None else as_time_step(dt)
        self.diffusivity = as_setting("diffusivity", diffusivity, least=0)
        limit = self.spacing**2 / (4 * self.dt)
        must = f"be at most {limit:.4g} for steps of {self.dt:.4g} to be stable. Shorten `dt`"
        require("diffusivity", self.diffusivity, lambda a: a <= limit * (1 + 1e-6), must)
        self.source = as_finite("source", source)
        if self.source.shape not in ((), (n, n)):
            raise ValueError(
                f"`source` must be one number or have shape {(n, n)}, but has shape "
                f"{self.source.shape}."
            )

    @property
    def spacing(self) -> float:
        """The distance h between nodes."""
        return 1 / (self.n + 1)

    def __call__(self, x: Float[Array, "n n"], cycle: Cycle) -> Float[Array, "n n"]:
        require_state_shape(self, x, (self.n, self.n))
        x = jnp.asarray(x, jnp.result_type(x, float))
        rate = jnp.asarray(self.diffusivity / self.spacing**2, x.dtype)
        source = jnp.asarray(self.source, x.dtype)

        def step(x: Float[Array, "n n"], t: Array, h: Array) -> Float[Array, "n n"]:
            edged = jnp.pad(x, 1)
            around = edged[:-2, 1:-1] + edged[2:, 1:-1] + edged[1:-1, :-2] + edged[1:-1, 2:]
            return x + h * (rate * (around - 4 * x) + source)

        return integrate(step, x, cycle, self.dt)
