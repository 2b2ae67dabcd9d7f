"""The last few cycles, for filters that run the model again from a window's start."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jaxda.core.base.errors import warn
from jaxda.core.base.layout import Layout
from jaxda.core.flat import FlatSystem
from jaxda.core.time.cycle import Cycle, unless_idle


class Window(eqx.Module):
    """A fixed number of cycles, oldest first. An empty slot has no interval and no observations.

    Attributes:
        rows: The array fields of the stacked cycles, by name.
        max_dt: The longest interval of any run that has filled it, or None if that is unknown.
    """

    rows: dict
    max_dt: float | None = eqx.field(static=True)

    @classmethod
    def empty(cls, cycle: Cycle, length: int) -> "Window":
        """A window with room for `length` cycles like this one."""
        rows = jax.tree.map(lambda row: jnp.stack([row] * length), _rows(cycle))
        return cls(rows, cycle.max_dt).cleared(jnp.array(True))

    def cleared(self, clear: Bool[Array, ""]) -> "Window":
        """The window, emptied if `clear`."""
        dt, values = jnp.where(clear, 0, self.rows["dt"]), self.rows["values"]
        rows = self.rows | {"dt": dt, "values": jnp.where(clear, jnp.nan, values)}
        return Window(rows, self.max_dt)

    def pushed(self, cycle: Cycle) -> "Window":
        """The window with `cycle` as its newest slot, and without its oldest."""
        append = lambda rows, row: jnp.concatenate([rows[1:], jnp.asarray(row, rows.dtype)[None]])  # noqa: E731
        return Window(jax.tree.map(append, self.rows, _rows(cycle)), self.max_dt)

    def resumed(self, cycle: Cycle, length: int) -> "Window | None":
        """The window for a run of cycles like this one, or None if they would not fit in it."""
        rows = _defaults(cycle, len(self.rows["dt"])) | self.rows
        if (cycle.variances is None) != (rows["variances"] is None):
            rows["variances"] = None if cycle.variances is None else jnp.zeros_like(rows["values"])
        if Layout.of(rows) != Layout.of(Window.empty(cycle, length).rows):
            if len(rows["dt"]) == length and rows["values"].size and cycle.values.size:
                warn(
                    "These observations differ from the earlier ones in their number of columns, "
                    "`locations` or `inputs`, so the filter opens a new window. To keep it, give "
                    "every part of the run the same columns, with NaN where they are missing."
                )
            return None
        return Window(rows, _longer(self.max_dt, cycle.max_dt))

    def cycles(self, current: Cycle) -> Cycle:
        """The stacked cycles, for a replay during the `current` one."""
        max_dt = _longer(self.max_dt, current.max_dt)
        return dataclasses.replace(current, **self.rows, max_dt=max_dt, even=False, may_idle=True)


def _longer(a: float | None, b: float | None) -> float | None:
    return None if a is None or b is None else max(a, b)


def _defaults(cycle: Cycle, length: int) -> dict:
    """Rows for the optional fields, which a window lacks if it was stored before they existed."""
    fields = (f for f in dataclasses.fields(cycle) if f.default is not dataclasses.MISSING)
    defaults = {f.name: f.default for f in fields if f.name in _rows(cycle)}
    return jax.tree.map(lambda default: jnp.stack([jnp.asarray(default)] * length), defaults)


def _rows(cycle: Cycle) -> dict:
    fields = dataclasses.fields(cycle)
    return {f.name: getattr(cycle, f.name) for f in fields if not f.metadata.get("static")}


def trajectory(model: FlatSystem, x: Float[Array, " n"], cycles: Cycle) -> Float[Array, "L n"]:
    """The model's state at the end of each of the stacked `cycles`, starting from `x`."""

    def step(x: Float[Array, " n"], cycle: Cycle) -> tuple[Array, Array]:
        x = unless_idle(model.propagate, x, cycle)
        return x, x

    return jax.lax.scan(step, x, cycles)[1]


def reproduces(replayed: Float[Array, "k *d"], stored: Float[Array, "k *d"]) -> Bool[Array, ""]:
    """Whether the rows agree, to half the digits of each column."""
    epsilon, sizes = jnp.finfo(stored.dtype).eps, jnp.abs(stored).max(0, keepdims=True)
    slack = epsilon**0.5 * sizes + 100 * epsilon * sizes.max()
    return jnp.all(jnp.abs(replayed - stored) <= slack)


def either(condition: Bool[Array, ""], first: PyTree, second: PyTree) -> PyTree:
    """`first` if `condition` holds, and else `second`."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), first, second)
