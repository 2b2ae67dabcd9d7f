"""The Kuramoto-Sivashinsky equation."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxda.core.base.aliases import Setting
from jaxda.core.base.checks import as_setting, as_size
from jaxda.core.time.cycle import Cycle
from jaxda.models.lorenz import require_state_shape
from jaxda.models.stepping import as_time_step, integrate

TERMS = 17  # of φ₃'s series, which within the unit circle is then exact to rounding


class KuramotoSivashinsky(eqx.Module):
    """∂u/∂t = -u ∂u/∂x - ∂²u/∂x² - ∂⁴u/∂x⁴ on a ring: chaos in a stiff equation.

    It is pseudo-spectral with no de-aliasing, and stepped by ETDRK4, which takes the linear terms
    exactly. Reference: Cox and Matthews (2002); Kassam and Trefethen (2005).

    Args:
        n: The number of evenly spaced points.
        length: The ring's. The chaos grows richer with it.
        dt: The longest step.
    """

    length: Float[Array, ""]
    n: int = eqx.field(static=True)
    dt: float = eqx.field(static=True)

    def __init__(self, n: int = 128, length: Setting = 32 * math.pi, dt: float = 0.5) -> None:
        self.n = as_size("n", n, least=4)
        self.length = as_setting("length", length, above=0)
        self.dt = as_time_step(dt)

    def __call__(self, x: Float[Array, " n"], cycle: Cycle) -> Float[Array, " n"]:
        require_state_shape(self, x, (self.n,))
        x, modes = jnp.asarray(x, jnp.result_type(x, float)), np.arange(self.n // 2 + 1)
        modes = np.where(2 * modes == self.n, 0, modes)  # Nyquist's has no real derivative
        k = jnp.asarray(2 * np.pi * modes / self.length, x.dtype)

        def advection(v: Complex[Array, " k"]) -> Complex[Array, " k"]:
            return -0.5j * k * jnp.fft.rfft(jnp.fft.irfft(v, self.n) ** 2)

        def step(u: Float[Array, " n"], t: Array, h: Array) -> Float[Array, " n"]:
            z, v = h * (k**2 - k**4), jnp.fft.rfft(u)
            decay, gain, (one, two, three) = jnp.exp(z / 2), h / 2 * _phis(z / 2)[0], _phis(z)
            first = -0.5j * k * jnp.fft.rfft(u**2)
            second = advection(half := decay * v + gain * first)
            third = advection(decay * v + gain * second)
            fourth = advection(decay * half + gain * (2 * third - first))
            change = (
                (one - 3 * two + 4 * three) * first
                + (2 * two - 4 * three) * (second + third)
                + (4 * three - two) * fourth
            )
            return jnp.fft.irfft(decay**2 * v + h * change, self.n)

        return integrate(step, x, cycle, self.dt)


def _phis(z: Float[Array, " k"]) -> tuple[Array, Array, Array]:
    """φ₁, φ₂ and φ₃, where φⱼ(z) = Σ zⁱ / (i + j)!, free of cancellation near 0."""
    is_small = jnp.abs(z) < 1
    small, large = jnp.where(is_small, z, 0), jnp.where(is_small, 1, z)
    series = jnp.zeros_like(z)
    for i in reversed(range(TERMS)):
        series = series * small + 1 / math.factorial(i + 3)
    one = jnp.expm1(large) / large
    two = (one - 1) / large
    return (
        jnp.where(is_small, 1 + small * (1 / 2 + small * series), one),
        jnp.where(is_small, 1 / 2 + small * series, two),
        jnp.where(is_small, series, (two - 1 / 2) / large),
    )
