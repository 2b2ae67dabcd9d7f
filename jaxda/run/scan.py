"""The loop over cycles, arranged so that a gradient's memory grows as the root of its length."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from jaxda.core.time.cycle import Cycle, MaskedCycle, observed_in
from jaxda.linalg.control import batch_mask
from jaxda.linalg.dense.symmetric import EIGENPAIRS

_BY_NAME = jax.checkpoint_policies.save_only_these_names(EIGENPAIRS)
SHORT = 32  # runs up to this long are checkpointed cycle by cycle


def _is_saved(primitive: Any, /, *inputs: Any, **parameters: Any) -> bool:
    """The checkpoint's policy. JAX's own fails on Equinox's primitives with a parameter `prim`."""
    return "prim" not in parameters and _BY_NAME(primitive, *inputs, **parameters)


SAVED = _is_saved


def scan_cycles(
    step: Callable[[PyTree, PyTree], tuple[PyTree, PyTree]],
    state: PyTree,
    rows: PyTree,
    *,
    checkpoint: bool = True,
    report: Callable[[int], None] | None = None,
) -> tuple[PyTree, PyTree]:
    """`jax.lax.scan` in blocks of about √T rows, of which reverse mode stores only the starts.

    It also stores the eigenvectors of a filter that truncates, which a rerun might not reproduce.
    `report(rows)` is traced after each block. Leaves of `state` that are not arrays stay fixed.
    """
    state, fixed = eqx.partition(state, eqx.is_array)
    length = len(jax.tree.leaves(rows)[0])
    block = _block_length(length) if checkpoint or report else 1
    blocks = -(-length // block)

    def one(state: PyTree, row: PyTree) -> tuple[PyTree, PyTree]:
        state, output = step(eqx.combine(state, fixed), row)
        return eqx.filter(state, eqx.is_array), output

    def unless_padding(state: PyTree, row: tuple[Int[Array, ""], PyTree]) -> tuple[PyTree, PyTree]:
        if blocks * block == length:
            return one(state, row[1])
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(one, state, row[1])[1])
        return jax.lax.cond(row[0] < length, one, lambda state, _: (state, blank), state, row[1])

    def many(state: PyTree, rows: PyTree) -> tuple[PyTree, PyTree]:
        return one(state, rows[1]) if block == 1 else jax.lax.scan(unless_padding, state, rows)

    def reported(state: PyTree, rows: PyTree) -> tuple[PyTree, PyTree]:
        run = jax.checkpoint(many, prevent_cse=False, policy=SAVED) if checkpoint else many
        result = run(state, rows)
        if report:
            report(block)
        return result

    def blocked(array: Array) -> Array:
        padding = [(0, blocks * block - length)] + [(0, 0)] * (array.ndim - 1)
        array = jnp.pad(array, padding) if blocks * block > length else array
        return array if block == 1 else array.reshape(blocks, block, *array.shape[1:])

    numbered = (jnp.arange(blocks * block), jax.tree.map(blocked, rows))
    numbered = (numbered[0] if block == 1 else numbered[0].reshape(blocks, block), numbered[1])
    state, outputs = jax.lax.scan(reported, state, numbered)
    if block > 1:
        outputs = jax.tree.map(lambda a: a.reshape(blocks * block, *a.shape[2:])[:length], outputs)
    return eqx.combine(state, fixed), outputs


def sharing_gaps(loop: Callable[[Cycle], PyTree], cycles: Cycle) -> PyTree:
    """`loop(cycles)`. Under `vmap`, series with the same gaps share all that depends on no value.

    The branch is around the whole loop, since one inside would map the loop's carry. The loop is
    traced once, and where the values are not mapped the compiler keeps one side alone.
    """
    masked, own = (
        eqx.filter_jit(lambda mask: loop(MaskedCycle.of(cycles, mask))),
        observed_in(cycles),
    )
    common, agree = batch_mask(own)
    return jax.lax.cond(agree, lambda: masked(common), lambda: masked(own))


def _block_length(length: int) -> int:
    """A divisor near the square root if there is one, as that needs no padding."""
    root = math.isqrt(length)
    if length <= SHORT:
        return 1
    return next((d for d in range(root, root // 3, -1) if length % d == 0), root)
