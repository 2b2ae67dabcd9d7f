"""The distribution that an ensemble's ranks define (Anderson 2010, 2023)."""

from statistics import NormalDist

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float

from jaxda.linalg.guards import safe_divide, safe_sqrt

LEAST = 1e-6  # no probability comes nearer to 0 or 1
FAR = 12  # standard deviations, at which a bound takes nothing from a tail
FEW = 64  # up to here, comparing with every member is faster than bisection


class RankHistogram(eqx.Module):
    """The distribution of one quantity: N members cut it into N + 1 parts of equal mass.

    Each part is uniform but for the two tails, which are normal and cut at the bounds. A *rank* is
    a probability times N + 1. Ties, and members on a bound, make the distribution jump, and all of
    them have the rank of the jump's midpoint.

    Attributes:
        edges: The lower bound, the sorted members and the upper bound. Bounds may be infinite.
    """

    edges: Float[Array, " N+2"]

    @classmethod
    def of(cls, members: Float[Array, " N"], bounds: Float[Array, "2"]) -> "RankHistogram":
        """The distribution of members that lie within the bounds."""
        return cls(jnp.concatenate([bounds[:1], jnp.sort(members), bounds[1:]]))

    @property
    def parts(self) -> int:
        """N + 1."""
        return self.edges.shape[-1] - 1

    @property
    def has_spread(self) -> Array:
        """Whether the members differ."""
        return self.edges[..., 1] != self.edges[..., -2]

    def rank(self, x: Float[Array, " k"]) -> Float[Array, " k"]:
        """The ranks of values that are among the edges."""
        first, after = (_search(self.edges, x, side) for side in ("left", "right"))
        return (first + after - 1).astype(x.dtype) / 2

    def probit(self, rank: Float[Array, " k"]) -> Float[Array, " k"]:
        """The standard normal values that have these ranks."""
        is_low = rank < self.parts / 2
        z = ndtri(jnp.maximum(jnp.where(is_low, rank, self.parts - rank) / self.parts, LEAST))
        return jnp.where(is_low, z, -z)

    def values(self, z: Float[Array, " k"]) -> Float[Array, " k"]:
        """The values that have these probits. Each half counts from its own end, to keep digits."""
        edges, is_low = self.edges, z < 0
        depth = jnp.maximum(ndtr(jnp.where(is_low, z, -z)), LEAST) * self.parts
        part = jnp.clip(jnp.floor(depth).astype(int), 1, self.parts - 2)
        outer = edges[jnp.where(is_low, part, self.parts - part)]
        inner = edges[jnp.where(is_low, part + 1, self.parts - part - 1)]
        gap = jnp.where(is_low, edges[1] - edges[0], edges[-1] - edges[-2])
        beyond = jnp.where(is_low, -1, 1) * self._tail(jnp.where(depth < 1, depth, 1), gap)
        x = outer + jnp.where(depth < 1, beyond, (depth - part) * (inner - outer))
        return confine(x, edges[0], edges[-1])

    def reweighted(
        self, rank: Float[Array, " k"], log_likelihood: Float[Array, " N"]
    ) -> Float[Array, " k"]:
        """Where these ranks go by Bayes's rule, given the likelihood at the sorted members.

        Each keeps its probability, in a distribution whose parts are weighed by the mean likelihood
        at their ends. The result is the rank, in this one, of where that lies.
        """
        ends = jnp.pad(jnp.exp(log_likelihood - log_likelihood.max()), 1, mode="edge")
        weights = ends[:-1] + ends[1:]
        below = jnp.pad(jnp.cumsum(weights), (1, 0))
        target = rank / self.parts * below[-1]
        part = jnp.clip(_search(below, target, "right") - 1, 0, self.parts - 1)
        new = part + (target - below[part]) / weights[part]
        edge = self.edges[part]
        return jnp.where((edge == self.edges[part + 1]) & ~jnp.isnan(new), self.rank(edge), new)

    def _tail(self, share: Float[Array, " k"], gap: Float[Array, " k"]) -> Float[Array, " k"]:
        """How far past the last member a `share` of its tail is left, with a bound `gap` away."""
        members = self.edges[1:-1]
        span = members[-1] - members[0]  # tiny values would underflow as they are squared
        std = span * safe_sqrt(jnp.var(safe_divide(members - members[0], span), ddof=1))
        start, gap = NormalDist().inv_cdf(1 / self.parts), jnp.minimum(gap, FAR * std)
        cut = ndtr(start - safe_divide(gap, std)) * self.parts
        normal = std * (start - ndtri((cut + share * (1 - cut)) / self.parts))
        return jnp.where(cut > 0.99, (1 - share) * gap, normal)


def confine(x: Array, low: Array, high: Array) -> Array:
    """`x` clipped to the bounds. What is not finite stays so, to be noticed."""
    return jnp.where(jnp.isinf(x), x, jnp.where(x < low, low, jnp.where(x > high, high, x)))


def _search(ordered: Array, x: Array, side: str) -> Array:
    method = "compare_all" if len(ordered) <= FEW + 2 else "scan"
    return jnp.searchsorted(ordered, x, side=side, method=method)
