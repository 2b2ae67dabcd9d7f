"""What the analyses of a factor take and give."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxda.analysis.info import Info
from jaxda.core.measurement import Measurement
from jaxda.localization.neighbors import Reach, Side, Tables
from jaxda.localization.taper import GaspariCohn


class Evidence(NamedTuple):
    """One cycle's observations, set against a forecast whose covariance is Xᵀ X.

    Attributes:
        Y: The rows of X as the sensors see them.
        taper: The localization, if there is any.
        tables: Its neighbor tables.
    """

    measurement: Measurement
    innovation: Float[Array, " m"]
    Y: Float[Array, "r m"]
    taper: GaspariCohn | None = None
    tables: Tables | None = None

    @property
    def variance(self) -> Float[Array, " m"]:
        """The variance that the forecast expects of each innovation."""
        return jnp.sum(self.Y**2, axis=0) + self.measurement.noise.diag()

    def whitened(self) -> tuple[Float[Array, "r m"], Float[Array, " m"]]:
        """Y and the innovation, in units in which the observation errors are white."""
        noise = self.measurement.noise
        return noise.whiten(self.Y.T).T, noise.whiten(self.innovation)

    def reach(self, targets: Side, sources: Side) -> Reach:
        """The tapered neighbors of `targets` among `sources`."""
        if self.tables is None or self.taper is None:
            raise ValueError(
                "This state has no neighbor tables. Pass it through the filter's `init`."
            )
        now = self.measurement
        return self.tables.reach(
            targets, sources, now.model.geometry, self.taper, now.cycle, now.observed
        )

    def everywhere(self, placed: Bool[Array, " places"]) -> Bool[Array, " n"]:
        """Which elements were reached, given which places were. The placeless always are."""
        placement = self.measurement.model.placement
        layers = sum(placement.layers)
        rest = jnp.full(placement.layout.size - layers * len(placed), self.measurement.any)
        return placement.join(jnp.broadcast_to(placed, (layers, len(placed))), rest)

    def info(self, analysis: "Analysis", kind: type[Info] = Info, **more: Any) -> Info:
        """The update's diagnostics."""
        return kind.of(self.measurement, self.innovation, self.variance, analysis.joint, **more)


class Analysis(NamedTuple):
    """The outcome of an analysis. It is linear in X, so a smoother can map it over past states.

    Attributes:
        increment: What to add to the mean.
        factor: The new X.
        reached: Whether an observation reached each element, or any.
        joint: log det S + dᵀ S⁻¹ d of the innovation d, where that is within reach.
    """

    increment: Float[Array, " n"]
    factor: Float[Array, "r n"]
    reached: Bool[Array, "*#n"]
    joint: Float[Array, ""] | None = None
