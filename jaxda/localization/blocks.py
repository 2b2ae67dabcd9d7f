"""The state in blocks of leaves that share all their taper weights."""

import dataclasses
import math
from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Shaped

from jaxda.core.base.layout import Layout
from jaxda.core.space.placement import Placement
from jaxda.core.space.sites import Stratum


class Block(NamedTuple):
    """Leaves that are analyzed together.

    Attributes:
        stratum: The sites of their elements, or None if they have no place.
        weighted: Whether the taper's `variables` name its leaves, which they then name alike.
        shape: `(layers, sites)`, where a site's layers share its weights. With no place, `(size,)`.
    """

    leaves: tuple[int, ...]
    stratum: Stratum | None
    weighted: bool
    shape: tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class Partition:
    """A flat state's blocks. With a horizontal taper alone, all its placed leaves are one."""

    layout: Layout
    blocks: tuple[Block, ...]

    @classmethod
    def of(
        cls, placement: Placement, strata: Collection[Stratum], weighted: Collection[str]
    ) -> "Partition":
        """The blocks, given the strata that the taper tells apart and the leaves that it weighs."""
        layout, groups = placement.layout, defaultdict(list)
        for leaf, name in enumerate(layout.names):
            stratum = "levels" if placement.levels[leaf] else "surface"
            stratum = stratum if stratum in strata else "columns"
            own = tuple(named for named in sorted(weighted) if covers(named, name))
            groups[stratum if placement.layers[leaf] else None, own].append(leaf)
        blocks = []
        for (stratum, own), leaves in groups.items():
            size = sum(math.prod(layout.shapes[leaf]) for leaf in leaves)
            sites = placement.places * (max(placement.levels) if stratum == "levels" else 1)
            shape = (size,) if stratum is None else (size // sites, sites)
            blocks.append(Block(tuple(leaves), stratum, bool(own), shape))
        return cls(layout, tuple(blocks))

    def take(self, block: Block, flat: Shaped[Array, "*batch n"]) -> Shaped[Array, "..."]:
        """The block's elements, in its shape after any leading axes."""
        parts = [flat[..., self.layout.slices[leaf]] for leaf in block.leaves]
        return jnp.concatenate(parts, axis=-1).reshape(*flat.shape[:-1], *block.shape)

    def join(self, parts: Sequence[Shaped[Array, "..."]]) -> Shaped[Array, "*batch n"]:
        """The inverse of `take`, from a part for each block. Each broadcasts to its shape."""
        leaves = {}
        for block, part in zip(self.blocks, parts, strict=True):
            batch, start = part.shape[: -len(block.shape)], 0
            flat = jnp.broadcast_to(part, batch + block.shape).reshape(
                *batch, math.prod(block.shape)
            )
            for leaf in block.leaves:
                size = math.prod(self.layout.shapes[leaf])
                leaves[leaf], start = flat[..., start : start + size], start + size
        return jnp.concatenate([leaves[leaf] for leaf in sorted(leaves)], axis=-1)


def covers(named: str, leaf: str) -> bool:
    """Whether a name in `variables` is that of this leaf, or of a branch that holds it."""
    return leaf == named or leaf.startswith(f"{named}.")
