"""The two-layer quasi-geostrophic channel of Fandry and Leslie (1984).

The work is done on departures from the uniform flow. Their streamfunction is zero at the walls, so
sines across the channel and Hartley modes along it invert the potential vorticity exactly.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxda.core.base.aliases import Numbers, Setting
from jaxda.core.base.checks import as_finite, as_setting, as_size, require
from jaxda.core.base.layout import cast
from jaxda.core.space.geometry import Grid
from jaxda.core.time.cycle import Cycle
from jaxda.linalg.bicubic import bicubic
from jaxda.linalg.guards import full_precision
from jaxda.linalg.modes import hartley_modes, sine_modes
from jaxda.models.lorenz import require_state_shape
from jaxda.models.stepping import as_time_step, integrate

LENGTH, WIDTH = 12.0, 6.3  # of the channel, in units of 1000 km
ROSSBY = 0.1  # U / (f L)
FROUDE_DEPTH = 1e4  # f² L² / g', in meters

Field = Float[Array, "2 ny nx"]
Haloed = Float[Array, "2 ny+2 nx+2"]  # with the walls, and one wrapped column on either side


class QuasiGeostrophic(eqx.Module):
    """Two layers of air in a periodic channel of 12,000 by 6,300 km, flowing over a hill.

    The state is the streamfunction, of shape `(2, ny, nx)`: top layer first, rows from south to
    north. Each layer's wind carries its potential vorticity, by a first-order semi-Lagrangian
    step with bicubic interpolation. The units are 1000 km and 10 m/s, so an hour is 0.036. The
    default constants are those of ECMWF's OOPS.

    Args:
        nx: The number of columns, along the channel.
        ny: The number of rows between the walls.
        depths: The depths of the layers, in meters.
        winds: Their mean eastward winds.
        beta: The northward gradient of the Coriolis parameter.
        hill: The height of the hill, in meters.
        dt: The longest step.
    """

    depths: Float[Array, "2"]
    winds: Float[Array, "2"]
    beta: Float[Array, ""]
    hill: Float[Array, ""]
    nx: int = eqx.field(static=True)
    ny: int = eqx.field(static=True)
    dt: float = eqx.field(static=True)

    def __init__(
        self,
        nx: int = 40,
        ny: int = 20,
        *,
        depths: Numbers = (6000.0, 4000.0),
        winds: Numbers = (4.0, 1.0),
        beta: Setting = 1.5,
        hill: Numbers = 2000.0,
        dt: float = 0.036,
    ) -> None:
        self.nx, self.ny = as_size("nx", nx, least=4), as_size("ny", ny, least=2)
        self.depths, self.winds = _as_pair("depths", depths), _as_pair("winds", winds)
        require("depths", self.depths, lambda a: a > 0, "be positive")
        self.beta, self.hill = as_setting("beta", beta), as_setting("hill", hill)
        self.dt = as_time_step(dt)

    @property
    def geometry(self) -> Grid:
        """The grid of one layer."""
        return Grid((self.ny, self.nx), spacing=self._spacing, periodic=(False, True))

    @property
    def uniform_flow(self) -> Field:
        """The streamfunction of the mean winds alone. With a little noise, it starts a run."""
        psi = -jnp.asarray(self.winds)[:, None, None] * self._y(np.arange(1, self.ny + 1))
        return jnp.broadcast_to(psi, (2, self.ny, self.nx))

    @full_precision
    def __call__(self, x: Field, cycle: Cycle) -> Field:
        require_state_shape(self, x, (2, self.ny, self.nx))
        model = cast(self, jnp.result_type(x, float))
        background, invert = model._background(), model._inversion()

        def step(fields: tuple[Haloed, Field], t: Any, h: Array) -> tuple[Haloed, Field]:
            psi, q = fields
            whole = background + jnp.pad(q, ((0, 0), (1, 1), (0, 0)))
            q = bicubic(whole, *model._departures(psi, h)) - background[:, 1:-1]
            return invert(q), q

        psi = _with_halo(x - model.uniform_flow)
        psi, _ = integrate(step, (psi, model._vorticity(psi)), cycle, self.dt)
        return model.uniform_flow + psi[:, 1:-1, 1:-1]

    @property
    def _spacing(self) -> tuple[float, float]:
        return WIDTH / (self.ny + 1), LENGTH / self.nx

    def _y(self, rows: np.ndarray) -> Float[Array, "rows 1"]:
        return jnp.asarray(self._spacing[0] * rows[:, None], jnp.result_type(self.winds))

    def _stretching(self, psi: Float[Array, "2 a b"]) -> Float[Array, "2 a b"]:
        return FROUDE_DEPTH / self.depths[:, None, None] * (psi[::-1] - psi)

    def _vorticity(self, psi: Haloed) -> Field:
        """The potential vorticity of a departure from the uniform flow."""
        (dy, dx), (north, south, east, west) = self._spacing, _sides(psi)
        center = psi[:, 1:-1, 1:-1]
        laplacian = (north + south - 2 * center) / dy**2 + (east + west - 2 * center) / dx**2
        return laplacian + self._stretching(center)

    def _background(self) -> Float[Array, "2 ny+2 nx"]:
        """The potential vorticity of the uniform flow, extrapolated to the walls."""
        (dy, dx), rows = self._spacing, np.arange(1, self.ny + 1)
        along = np.abs(dx * np.arange(1, self.nx + 1) - LENGTH / 4)
        along, across = np.minimum(along, LENGTH - along), dy * (rows - 3 * self.ny / 4)
        bump = jnp.asarray(np.exp(-(along[None] ** 2 + across[:, None] ** 2)), self.hill.dtype)
        q = self._stretching(self.uniform_flow) + self.beta * self._y(rows)[None]
        q = q.at[1].add(self.hill / (ROSSBY * self.depths[1]) * bump)
        return jnp.concatenate([2 * q[:, :1] - q[:, 1:2], q, 2 * q[:, -1:] - q[:, -2:-1]], axis=1)

    def _departures(self, psi: Haloed, h: Array) -> tuple[Field, Field]:
        """The row (0 is the southern wall) and column that each node's air left `h` ago."""
        (dy, dx), (north, south, east, west) = self._spacing, _sides(psi)
        u = self.winds[:, None, None] - (north - south) / (2 * dy)
        v = (east - west) / (2 * dx)
        _, row, column = jnp.indices(u.shape, u.dtype)
        return row + 1 - v * (h / dy), column - u * (h / dx)

    def _inversion(self) -> Callable[[Field], Haloed]:
        """The inverse of `_vorticity`. At these sizes, matrix products beat an FFT."""
        ny, nx, (dy, dx) = self.ny, self.nx, self._spacing
        across = np.sin(np.pi / 2 * np.arange(1, ny + 1) / (ny + 1)) / dy
        along = np.sin(np.pi * np.arange(nx) / nx) / dx
        laplacian = -4 * (across[:, None] ** 2 + along[None] ** 2)
        laplacian, sines, waves = cast(
            (laplacian, sine_modes(ny), hartley_modes(nx, np.arange(nx))), self.depths.dtype
        )
        # The depth-weighted mean of the layers and their difference do not interact.
        top, bottom = self.depths / self.depths.sum()
        split = jnp.kron(jnp.array([[top, bottom], [1, -1]]), sines)
        join = jnp.kron(jnp.array([[1, bottom], [1, -top]]), jnp.pad(sines, ((1, 1), (0, 0))))
        gains = 1 / jnp.concatenate([laplacian, laplacian - jnp.sum(FROUDE_DEPTH / self.depths)])
        wrapped = jnp.pad(waves, ((0, 0), (1, 1)), mode="wrap")

        def invert(q: Field) -> Haloed:
            modes = gains * (split @ (q.reshape(2 * ny, nx) @ waves))
            return (join @ modes @ wrapped).reshape(2, ny + 2, nx + 2)

        return invert


def _as_pair(name: str, value: Any) -> Float[Array, "2"]:
    array = as_finite(name, value)
    if array.shape != (2,):
        raise ValueError(f"`{name}` must be two numbers, top layer first, not shape {array.shape}.")
    return array


def _with_halo(psi: Field) -> Haloed:
    wrapped = jnp.concatenate([psi[..., -1:], psi, psi[..., :1]], axis=-1)
    return jnp.pad(wrapped, ((0, 0), (1, 1), (0, 0)))


def _sides(psi: Haloed) -> tuple[Field, Field, Field, Field]:
    """Each node's neighbor to the north, south, east and west."""
    return psi[:, 2:, 1:-1], psi[:, :-2, 1:-1], psi[:, 1:-1, 2:], psi[:, 1:-1, :-2]
