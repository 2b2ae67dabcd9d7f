"""The leaves of a state that go through the model but through no analysis.

They travel in the `Cycle`. So no filter's mathematics knows of them, and a window that runs its
cycles again finds each as it was.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxda.core.time.cycle import Cycle


class Carried(eqx.Module):
    """Masks, keys and counters, as `Layout.carried_of` gives them.

    Attributes:
        before: At the start of the last forecast.
        now: At its end.
        by_member: Whether each has a first axis that counts an ensemble's members.
    """

    before: tuple[Array, ...]
    now: tuple[Array, ...]
    by_member: bool = eqx.field(static=True)

    @classmethod
    def at_rest(cls, leaves: tuple[Array, ...], by_member: bool = False) -> "Carried":
        """Leaves that have been through no forecast."""
        return cls(leaves, leaves, by_member)

    def rested(self) -> "Carried":
        """The present ones, for a forecast to start from."""
        return Carried.at_rest(self.now, self.by_member)

    def of_member(self, member: Any = 0) -> "Carried":
        """Those of one member."""
        if not self.by_member:
            return self
        before, now = jax.tree.map(lambda leaf: leaf[member], (self.before, self.now))
        return Carried(before, now, False)

    def for_members(self, count: int) -> "Carried":
        """Those of `count` members: their own if there are that many, and else the first's."""
        if self.by_member and len(self.now[0]) == count:
            return self
        one = self.of_member()
        before, now = jax.tree.map(lambda a: jnp.repeat(a[None], count, 0), (one.before, one.now))
        return Carried(before, now, True)


def carrying(cycle: Cycle, carried: Carried | None) -> Cycle:
    """The cycle with these leaves."""
    return cycle if carried is cycle.carried else dataclasses.replace(cycle, carried=carried)


def each_member(
    function: Callable[..., PyTree], members: Float[Array, "N n"], cycle: Cycle, *rows: Any
) -> PyTree:
    """`function(x, cycle, *row)` of every member, in a cycle with that member's own leaves."""
    carried = cycle.carried
    if carried is None or not carried.by_member:
        return jax.vmap(lambda x, *row: function(x, cycle, *row))(members, *rows)

    def one(x: Array, own: tuple[tuple, tuple], *row: Any) -> PyTree:
        return function(x, carrying(cycle, Carried(*own, False)), *row)

    return jax.vmap(one)(members, (carried.before, carried.now), *rows)
