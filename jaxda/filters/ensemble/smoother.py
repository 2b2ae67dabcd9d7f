"""The ensemble Kalman smoother of Evensen and van Leeuwen (2000)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxda.core.base.aliases import Key
from jaxda.core.flat import FlatSystem
from jaxda.core.observations import Observations
from jaxda.core.time.cycle import Cycle
from jaxda.filters.smoother import AbstractSmoother, Link
from jaxda.filters.state import Members
from jaxda.localization.tables import Tables

Revision = Callable[[Float[Array, "N n"]], Float[Array, "N n"]]
"""What one cycle's observations make of the members of an earlier time."""

Mixing = Float[Array, "N N #n"]
"""For each element, or for all at once, the weight `[new, old]` of each old member in a new one."""


class Revised(NamedTuple):
    """The link of an update."""

    revision: Revision

    def __call__(self, held: Members) -> Members:
        return Members(self.revision(held.members), held.inflation)


class EnsembleSmoother(AbstractSmoother):
    """Gives earlier members the analysis of the present ones, with the same taper.

    Every analysis, local or not, mixes the members of each element linearly. So the future is
    summed up by a product of N × N matrices, as in Ravela and McLaughlin (2007).
    """

    filter: Any
    assimilate: Callable  # the filter's update, which also gives its `Revision`

    def goes_backward(self, start: Members, obs: Observations) -> bool:
        """A cycle's product costs N³ for each matrix, and revising a column about N min(N, m)."""
        N, n = start.members.shape
        columns = len(obs) * (n if self.filter.localization is None else 1)
        return columns > N * max(1, N / (4 * obs.sensors))

    def hold(self, analysis: Members) -> Members:
        return Members(analysis.members, analysis.inflation)

    def transition(self, model: FlatSystem, analysis: Members, cycle: Cycle) -> Link:
        return lambda held: held

    def update(
        self, model: FlatSystem, forecast: Members, cycle: Cycle, tables: Tables | None, key: Key
    ) -> tuple[Members, Any, Revised]:
        analysis, info, revision = self.assimilate(model, forecast, cycle, tables, key)
        return analysis, info, Revised(revision)

    def no_future(self, analysis: Members) -> Mixing:
        N, n = analysis.members.shape
        eye = jnp.eye(N, dtype=analysis.members.dtype)[:, :, None]
        return jnp.broadcast_to(eye, (N, N, 1 if self.filter.localization is None else n))

    def step_back(
        self, future: Mixing, analysis: Members, transition: Link, update: Revised
    ) -> tuple[Mixing, Members]:
        mixing = jax.vmap(update.revision, 1, 1)(self.no_future(analysis))
        future = jnp.einsum("abi,bci->aci", future, mixing)
        mean = analysis.mean[None]
        members = mean + jnp.einsum("abi,bi->ai", future, analysis.members - mean)
        return future, Members(members, analysis.inflation)
