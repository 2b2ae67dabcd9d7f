"""Linear advection on a ring."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxda.core.base.aliases import Numbers, Setting
from jaxda.core.base.checks import as_setting, as_size
from jaxda.core.time.cycle import Cycle
from jaxda.models.lorenz import require_state_shape


class Advection(eqx.Module):
    """A field that drifts around a ring of `n` cells and fades, solved exactly for any interval.

    Between cells it is a sum of sines. The model is linear, so the Kalman filter is exact.

    Args:
        n: The number of cells.
        velocity: Cells per unit time, toward higher indices.
        damping: The factor by which the field shrinks in a unit of time.
    """

    velocity: Float[Array, ""]
    damping: Float[Array, ""]
    n: int = eqx.field(static=True)

    def __init__(self, n: int = 1000, velocity: Numbers = 1.0, damping: Setting = 1.0) -> None:
        self.n = as_size("n", n, least=2)
        self.velocity = as_setting("velocity", velocity)
        self.damping = as_setting("damping", damping, above=0)

    def __call__(self, x: Float[Array, " n"], cycle: Cycle) -> Float[Array, " n"]:
        require_state_shape(self, x, (self.n,))
        x = jnp.asarray(x, jnp.result_type(x, float))
        cells, fade = (
            jnp.asarray(a, x.dtype) for a in (self.velocity * cycle.dt, self.damping**cycle.dt)
        )
        turns = jnp.arange(self.n // 2 + 1, dtype=x.dtype) * cells % self.n / self.n
        return fade * jnp.fft.irfft(jnp.exp(-2j * jnp.pi * turns) * jnp.fft.rfft(x), self.n)
