"""Arguments that have a value for each part of a state, as a dict or in the state's own class."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxda.core.base.layout import Layout, name_of


def has_parts(node: Any) -> bool:
    """Whether it is a tree of values, and not one value. A tuple of numbers is an array."""
    if isinstance(node, Mapping):
        return True
    if type(node) in (tuple, list):
        nested = any(
            item is None or isinstance(item, eqx.Module) or has_parts(item) for item in node
        )
        return nested or (type(node) is tuple and len(set(map(np.shape, node))) > 1)
    is_ours = any(kind.__module__.startswith("jaxda.") for kind in type(node).__mro__)
    return not (node is None or is_ours or callable(node) or jax.tree_util.all_leaves([node]))


def parts_of(node: Any) -> dict[str, Any]:
    """The children of a pytree's top node by name, in order. A leaf has none."""
    children = jax.tree.leaves_with_path(node, lambda child: child is not node)
    return {name_of(path): child for path, child in children if path}


def map_parts(function: Callable[[str, Any], Any], name: str, node: Any) -> Any:
    """`function(name, value)` of each value in a tree that `has_parts`. None stays."""
    if not has_parts(node):
        return function(name, node)
    node = dict(node) if isinstance(node, Mapping) else node
    children, treedef = jax.tree.flatten_with_path(node, lambda child: child is not node)
    return treedef.unflatten(
        None if child is None else map_parts(function, name + jax.tree_util.keystr(path), child)
        for path, child in children
    )


def matched(name: str, node: Any, layout: Layout, advice: str) -> list[tuple[str, Any, Layout]]:
    """The analyzed parts of a state, in order: the name and the value that `node` has for each."""
    given = parts_of(node)
    state = {key: Layout.of_leaves(part) for key, part in parts_of(layout.skeleton).items()}
    needed = {key for key, part in state.items() if part.shapes}
    present = {key for key, value in given.items() if value is not None}
    if not (state and needed <= present <= set(state)):
        raise ValueError(
            f"`{name}` has the keys {[key for key in given if key in present]}, but the state has "
            f"{f'the keys {list(state)}' if state else 'none'}. {advice}"
        )
    return [(f"[{key!r}]", given[key], state[key]) for key in state if key in present]
