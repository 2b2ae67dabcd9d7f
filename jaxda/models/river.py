"""A contaminant in a river: advection, dispersion, decay, and exchange with the bed."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxda.core.base.aliases import Numbers
from jaxda.core.base.checks import as_setting, as_size, require
from jaxda.core.base.layout import Layout, cast
from jaxda.core.time.cycle import Cycle
from jaxda.models.stepping import as_time_step, integrate

Activity = dict[str, Float[Array, " cells"]]


class River(eqx.Module):
    """Activity C in the water and B in the bed, by explicit upwind steps. Units are SI.

        ∂C/∂t = −velocity ∂C/∂z + dispersion ∂²C/∂z² − (sorption + decay) C + release B
        ∂B/∂t = sorption C − (release + decay) B

    The state is `{"dissolved": C, "sediment": sediment_scale * B}`, each of shape `(cells,)`.
    Clean water enters upstream of cell 0, and C has no gradient at the outlet.

    Args:
        cells: The number of cells.
        spacing: The length of one, in m.
        velocity: In m/s, downstream.
        dispersion: In m²/s.
        sorption: The rate from water to bed, in 1/s.
        release: The rate from bed to water, in 1/s.
        decay: The rate of decay in both, in 1/s.
        sediment_scale: The factor by which the state holds B, as for a different unit.
        dt: The longest step, in s.
    """

    spacing: Float[Array, ""]
    velocity: Float[Array, ""]
    dispersion: Float[Array, ""]
    sorption: Float[Array, ""]
    release: Float[Array, ""]
    decay: Float[Array, ""]
    sediment_scale: Float[Array, ""]
    cells: int = eqx.field(static=True)
    dt: float = eqx.field(static=True)

    def __init__(
        self,
        cells: int = 100,
        *,
        spacing: Numbers = 1000.0,
        velocity: Numbers = 0.5,
        dispersion: Numbers = 50.0,
        sorption: Numbers = 2e-5,
        release: Numbers = 1e-5,
        decay: Numbers = 1e-6,
        sediment_scale: Numbers = 1e-3,
        dt: float = 600.0,
    ) -> None:
        self.cells, self.dt = as_size("cells", cells), as_time_step(dt)
        self.spacing = as_setting("spacing", spacing, above=0)
        self.velocity = as_setting("velocity", velocity, least=0)
        self.dispersion = as_setting("dispersion", dispersion, least=0)
        self.sorption = as_setting("sorption", sorption, least=0)
        self.release = as_setting("release", release, least=0)
        self.decay = as_setting("decay", decay, least=0)
        self.sediment_scale = as_setting("sediment_scale", sediment_scale, above=0)
        transport = self.velocity / self.spacing + 2 * self.dispersion / self.spacing**2
        for loss in (transport + self.sorption + self.decay, self.release + self.decay):
            must = "be at most 1, or a cell loses more in one step than it holds. Shorten `dt`"
            require("dt * rate of loss", self.dt * loss, lambda a: a <= 1, must)

    def __call__(self, x: Activity, cycle: Cycle) -> Activity:
        expected = {"dissolved": (self.cells,), "sediment": (self.cells,)}
        if not isinstance(x, dict) or {key: jnp.shape(x[key]) for key in x} != expected:
            raise ValueError(
                f"`dynamics` is a River for a state of shape {expected}, but the prior's has "
                f"shape {Layout.of(x)}."
            )
        dtype = jnp.result_type(*x.values(), float)
        x = {key: jnp.asarray(x[key], dtype) for key in x}
        return integrate(cast(self, dtype)._step, x, cycle, self.dt)

    def _step(self, x: Activity, t: Float[Array, ""], h: Float[Array, ""]) -> Activity:
        water, bed = x["dissolved"], x["sediment"]
        slope = jnp.diff(jnp.concatenate([jnp.zeros_like(water[:1]), water, water[-1:]]))
        slope /= self.spacing
        transport = self.dispersion * jnp.diff(slope) / self.spacing - self.velocity * slope[:-1]
        settling = self.sorption * water - self.release * bed / self.sediment_scale
        return {
            "dissolved": water + h * (transport - settling - self.decay * water),
            "sediment": bed + h * (self.sediment_scale * settling - self.decay * bed),
        }
