"""Statistics of the departures O − B and O − A (Desroziers et al. 2005), from plain arrays."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxda.linalg.guards import safe_sqrt


class Statistics(eqx.Module):
    """The pooled departures b = O − B and a = O − A of some observations. No bias is removed.

    Where `count` is 0, `dfs` is 0 and the rest are NaN.

    Attributes:
        count: How many observations were used.
        bias_b: The mean of b.
        bias_a: The mean of a.
        rms_b: The root mean square of b.
        rms_a: That of a.
        total_spread: What the filter expected `rms_b` to be, observation error included.
        assumed_r: The mean error variance that the filter was given.
        desroziers_r: The mean of a b, which estimates that variance.
        desroziers_hbh: The mean of (b − a) b, which estimates the forecast's variance.
        dfs: The degrees of freedom for signal: the sum of diag(H K).
    """

    count: Int[Array, "*groups"]
    bias_b: Float[Array, "*groups"]
    bias_a: Float[Array, "*groups"]
    rms_b: Float[Array, "*groups"]
    rms_a: Float[Array, "*groups"]
    total_spread: Float[Array, "*groups"]
    assumed_r: Float[Array, "*groups"]
    desroziers_r: Float[Array, "*groups"]
    desroziers_hbh: Float[Array, "*groups"]
    dfs: Float[Array, "*groups"]


class Sample(NamedTuple):
    """What is known of each observation, in arrays of one shape. One with NaN for b is left out."""

    o_minus_b: Float[ArrayLike, "*shape"]
    o_minus_a: Float[ArrayLike, "*shape"]
    innovation_std: Float[ArrayLike, "*shape"]
    variances: Float[ArrayLike, "*shape"]
    dfs: Float[ArrayLike, "*shape"]

    @eqx.filter_jit
    def pooled(
        self, axis: int | tuple[int, ...] = -1, where: Bool[ArrayLike, "..."] = True
    ) -> Statistics:
        """The statistics along `axis`, of the observations that `where` marks."""
        used = ~jnp.isnan(self.o_minus_b)
        used &= jnp.broadcast_to(where, used.shape)
        count = used.sum(axis)
        b, a, std, variances, dfs = (jnp.where(used, column, 0) for column in self)

        def mean(terms: Array) -> Array:
            return jnp.where(count > 0, terms.sum(axis) / jnp.maximum(count, 1), jnp.nan)

        roots = safe_sqrt(mean(b**2)), safe_sqrt(mean(a**2)), safe_sqrt(mean(std**2))
        products = mean(variances), mean(a * b), mean((b - a) * b)
        return Statistics(count, mean(b), mean(a), *roots, *products, dfs.sum(axis))

    def by_label(
        self, labels: Sequence[str] | np.ndarray, axis: int | tuple[int, ...] = -1
    ) -> dict[str, Statistics]:
        """The statistics of each distinct label, with one for each entry of the last axis."""
        labels = np.asarray(labels)
        return {name: self.pooled(axis, labels == name) for name in dict.fromkeys(labels.tolist())}


def table(rows: Mapping[str, Statistics]) -> str:
    """Statistics as plain text, with a line for each group."""
    names = [field.name for field in dataclasses.fields(Statistics)]
    cells = [["", *names]]
    for label, row in rows.items():
        numbers = (f"{float(getattr(row, name)):.4g}" for name in names[1:])
        cells.append([label, str(int(row.count)), *numbers])
    first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
    lines = ([label.ljust(first), *map(str.rjust, rest, widths)] for label, *rest in cells)
    return "\n".join(map("  ".join, lines))
