"""The observation operator that reads the state at the observations' locations."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxda.core.base.aliases import Numbers
from jaxda.core.base.host import on_host
from jaxda.core.space.placement import Placement
from jaxda.core.space.stencils import Stencil


class Interpolate(eqx.Module):
    """Observe the state at the observations' `locations`.

    On a grid it interpolates linearly along each axis, across periodic edges and the longitude
    seam, and from the unmasked corners alone beside a coast. Among scattered places it weights the
    nearest few by inverse squared distance. An observation outside the domain is left out, with a
    warning.

    Args:
        variable: The key of the observed leaf, or one for each sensor. It may be left out where
            the geometry serves only one leaf.
        level: The position along that leaf's leading axes (flattened), or one for each sensor.
    """

    variable: str | tuple[str, ...] | None = eqx.field(static=True)
    level: int | tuple[int, ...] | None = eqx.field(static=True)

    def __init__(
        self, variable: str | Sequence[str] | None = None, level: Numbers | None = None
    ) -> None:
        if level is not None and on_host("level", level).dtype.kind not in "iu":
            raise TypeError(f"`level` is a position, so a whole number, but got {level!r:.80}.")
        arrays = np.asarray(variable), np.asarray(level)
        self.variable, self.level = (tuple(a.tolist()) if a.ndim else a.item() for a in arrays)

    def _offsets(self, placement: Placement, sensors: int) -> Int[np.ndarray, " m"]:
        """Where each sensor's layer starts in the flat state."""
        names, layers = placement.layout.names, np.array(placement.layers)
        served = {name: leaf for leaf, name in enumerate(names) if layers[leaf]}
        for name, value in [("variable", self.variable), ("level", self.level)]:
            if isinstance(value, tuple) and len(value) != sensors:
                raise ValueError(f"`{name}` has {len(value)} entries for {sensors} sensors.")
        variable = (
            next(iter(served)) if self.variable is None and len(served) == 1 else self.variable
        )
        unique, inverse = np.unique(np.array(variable, str, ndmin=1), return_inverse=True)
        for name in set(unique.tolist()) - set(served):
            raise ValueError(
                f"`variable` is {name}, but must name the observed leaf, one of {list(served)}: "
                f"for example `da.Interpolate({next(iter(served))!r})`."
            )
        leaves = np.array([served[name] for name in unique])[inverse]
        level = np.asarray(0 if self.level is None else self.level)
        is_ambiguous = self.level is None and (layers[leaves] > 1).any()
        if is_ambiguous or ((level < 0) | (level >= layers[leaves])).any():
            raise ValueError(
                f"`level` is {self.level!r:.60}, but must say which of the leaf's "
                f"{layers[leaves].max()} levels is observed, counting from 0."
            )
        starts = np.array([where.start for where in placement.layout.slices])
        return np.broadcast_to(starts[leaves] + level * placement.places, sensors)


def interpolated(
    operator: Interpolate, x: Float[Array, " n"], placement: Placement, at: Stencil
) -> Float[Array, " m"]:
    """What the operator reads of the flat state `x`."""
    offsets = operator._offsets(placement, len(at.places))
    return jnp.sum(at.weights * x[offsets[:, None] + at.places], axis=1)
