"""4D-Var's window: what it remembers, and the trajectory that a control vector stands for."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from jaxda.core.covariance.base import AbstractCovariance
from jaxda.core.covariance.kinds import LowRank
from jaxda.core.flat import FlatSystem
from jaxda.core.time.cycle import Cycle, unless_idle
from jaxda.filters.state import AbstractEstimate
from jaxda.filters.window import Window, either


class Trajectory(NamedTuple):
    """The estimate at a window's start and after each of its L forecasts.

    The start is repeated in the first rows of a window that is not yet full.
    """

    times: Float[Array, " L+1"]
    mean: PyTree
    std: PyTree


class Controls(eqx.Module):
    """The map from a control vector with a standard normal prior to a window's trajectory.

    The vector holds the start's whitened error and then, for a weak constraint, a row of whitened
    model errors for each of the window's `length` forecasts.
    """

    model: FlatSystem
    background: AbstractCovariance
    length: int = eqx.field(static=True)
    ranks: tuple[int, int] = eqx.field(static=True)  # of the additive and `NonAdditive` errors

    @property
    def size(self) -> int:
        """The length c of the control vector."""
        return self.background.rank + self.length * sum(self.ranks)

    def split(self, v: Float[Array, " c"]) -> tuple[Float[Array, " r"], Float[Array, "L q"]]:
        """The start's part, and the model errors' rows."""
        rank = self.background.rank
        return v[:rank], v[rank:].reshape(self.length, sum(self.ranks))

    def rolled(self, v: Float[Array, " c"]) -> Float[Array, " c"]:
        """`v` after a forecast: the oldest slot is empty, so its unused row serves the new one."""
        start, errors = self.split(v)
        return jnp.concatenate([start, jnp.roll(errors, -1, axis=0).ravel()])

    def after(self, v: Float[Array, " c"], count: int) -> Float[Array, " c"]:
        """`v` without the start's part and the first `count` model errors."""
        return v.at[: self.background.rank + count * sum(self.ranks)].set(0)

    def run(
        self, origin: Float[Array, " n"], v: Float[Array, " c"], cycles: Cycle
    ) -> Float[Array, "L+1 n"]:
        """The trajectory from the background `origin`. The first of the `cycles` is the start."""
        start, errors = self.split(v)

        def step(x: Array, slot: tuple[Cycle, Array]) -> tuple[Array, Array]:
            x = unless_idle(lambda x, cycle: self._advance(x, cycle, slot[1]), x, slot[0])
            return x, x

        x = origin + self.background.sqrt_mv(start)
        _, later = jax.lax.scan(step, x, (jax.tree.map(lambda rows: rows[1:], cycles), errors))
        return jnp.concatenate([x[None], later])

    def _advance(self, x: Float[Array, " n"], cycle: Cycle, errors: Float[Array, " q"]) -> Array:
        if not errors.size:
            return self.model.propagate(x, cycle)
        additive, inner = self.model.model_error(cycle), self.model.inner_noise("dynamics")
        first, second = jnp.split(errors, self.ranks[:1])
        x = self.model.propagate(x, cycle, None if inner is None else inner.sqrt_mv(second))
        return x if additive is None else x + additive.sqrt_mv(first)


class WindowAnalysis(AbstractEstimate):
    """The estimate over a window. Its slots run from oldest to newest, and the empty ones lead.

    Attributes:
        trajectory: The state in each slot.
        variances: Its marginal variances.
        factor: A factor of the newest state's covariance.
        origin: The background at the window's start.
        center: The control vector's background: the part owed to observations that are used up.
        control: The control vector, measured from `center`.
        rows: Rows Z for which Zᵀ Z is its covariance.
        joint: log det S + dᵀ S⁻¹ d of the observations in `seen`.
        readings: Their predictions and error variances, and zeros where there is none.
        age: How many forecasts the window holds.
        window: Their cycles.
        seen: The cycles of the updates, with NaN for observations that are used up.
    """

    trajectory: Float[Array, "L+1 n"]
    variances: Float[Array, "L+1 n"]
    factor: Float[Array, "n k"]
    origin: Float[Array, " n"]
    center: Float[Array, " c"]
    control: Float[Array, " c"]
    rows: Float[Array, "k c"]
    joint: Float[Array, ""]
    readings: Float[Array, "L+1 2 m"]
    age: Int[Array, ""]
    window: Window
    seen: Window

    @property
    def mean(self) -> Float[Array, " n"]:  # type: ignore[override]
        return self.trajectory[..., -1, :]

    @property
    def variance(self) -> Float[Array, " n"]:
        return self.variances[..., -1, :]

    def covariance(self) -> AbstractCovariance:
        return LowRank(self.factor)

    def used_up(self) -> "WindowAnalysis":
        """The estimate with its analysis as the background, and no observations left to fit."""
        return dataclasses.replace(
            self,
            center=self.center + self.control,
            control=jnp.zeros_like(self.control),
            joint=jnp.zeros_like(self.joint),
            readings=jnp.zeros_like(self.readings),
            seen=with_rows(self.seen, values=jnp.full_like(self.seen.rows["values"], jnp.nan)),
        )

    def shifted(self, count: int, controls: Controls, rows: Array) -> "WindowAnalysis":
        """A full window with its start moved on by `count` forecasts, and the prior's `rows`."""
        estimate, times = self.used_up(), self.window.rows["time"]
        dt, times = (
            self.window.rows["dt"].at[: count + 1].set(0),
            times.at[:count].set(times[count]),
        )
        return dataclasses.replace(
            estimate,
            trajectory=self.trajectory.at[:count].set(self.trajectory[count][None]),
            origin=self.trajectory[count],
            center=controls.after(estimate.center, count),
            rows=rows,
            age=self.age - count,
            window=with_rows(self.window, dt=dt, time=times),
        )

    def observing(self, cycle: Cycle) -> "WindowAnalysis":
        """The estimate with this cycle's observations in its newest slot.

        If that is taken, by an earlier update at the same time, those before are used up.
        """
        is_taken = ~jnp.isnan(self.seen.rows["values"][-1]).all()
        estimate = either(is_taken, self.used_up(), self)
        old, new = estimate.seen.rows, estimate.seen.pushed(cycle).rows
        rows = jax.tree.map(lambda old, new: old.at[-1].set(new[-1]), old, new)
        return dataclasses.replace(estimate, seen=with_rows(self.seen, **rows))


def with_rows(window: Window, **rows: Any) -> Window:
    """The window with some of its cycles' fields replaced."""
    return Window(window.rows | rows, window.max_dt)
