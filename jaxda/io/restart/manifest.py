"""A state as JSON and a list of arrays, and back, without running any code that a file names."""

import dataclasses
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import cftime
import jax
import jax.numpy as jnp
import numpy as np

from jaxda.core.base.host import HostArray
from jaxda.core.base.layout import Layout, Leaf
from jaxda.io.restart.classes import CLASSES, NAMES, TRANSIENT, defaults_of

_DATE = ("year", "month", "day", "hour", "minute", "second", "microsecond")


class MismatchError(ValueError):
    """A sound file that cannot be loaded as things stand."""


class Encoder:
    """Describes values in JSON.

    Attributes:
        arrays: The arrays that the description refers to by position.
        foreign: For each class from outside the package, how to rebuild each instance met.
    """

    def __init__(self) -> None:
        self.arrays: list[Any] = []
        self.foreign: dict[str, list[tuple[list[str] | None, set[str], Any]]] = defaultdict(list)

    def __call__(self, value: Any) -> Any:
        kind = type(value)
        if value is None or kind in (bool, int, float, str):
            return value
        if kind in (list, tuple):
            return {kind.__name__: [self(item) for item in value]}
        if kind is dict:
            return {"dict": [[self(key), self(item)] for key, item in value.items()]}
        if isinstance(value, jax.Array | np.ndarray | np.generic | HostArray):
            return self._array(value)
        if isinstance(value, cftime.datetime):
            parts = [getattr(value, part) for part in _DATE]
            return {"date": [parts, value.calendar, value.has_year_zero]}
        if kind is Layout:
            skeleton = self(value.treedef.unflatten(range(len(value.leaves))))
            if value.special:
                return {"layout": [skeleton, {"leaves": [[a.shape, a.kind] for a in value.leaves]}]}
            return {"layout": [skeleton, value.shapes]}
        if kind in NAMES:
            return {"class": [NAMES[kind], dict(self._fields(value))]}
        return self._foreign(value)

    def _fields(self, value: Any) -> Iterator[tuple[str, Any]]:
        for name, default in defaults_of(type(value)).items():
            field = None if (type(value), name) in TRANSIENT else getattr(value, name)
            if not (field is None and default is None):
                yield name, self(field)

    def _array(self, value: Any) -> dict[str, Any]:
        index = len(self.arrays)
        if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            self.arrays.append(jax.random.key_data(value))
            return {"key": [index, str(jax.random.key_impl(value))]}
        self.arrays.append(value.array if isinstance(value, HostArray) else value)
        kinds = {"array": jax.Array, "numpy": np.ndarray, "scalar": np.generic, "host": HostArray}
        return {next(tag for tag, kind in kinds.items() if isinstance(value, kind)): index}

    def _foreign(self, value: Any) -> dict[str, Any]:
        name = type(value).__name__
        if jax.tree_util.all_leaves([value]):  # such as a function
            self.foreign[name].append((None, set(), value))
            return {"foreign": [name, None, []]}
        children, treedef = jax.tree.flatten_with_path(value, lambda node: node is not value)
        paths = [jax.tree_util.keystr(path, simple=True) for path, _ in children]
        unset = {path for path, (_, child) in zip(paths, children, strict=True) if child is None}
        self.foreign[name].append((paths, unset, treedef))
        return {"foreign": [name, paths, [self(child) for _, child in children]]}


class Decoder:
    """Rebuilds what an `Encoder` described. `like` supplies the classes of the user's own."""

    def __init__(self, arrays: list[np.ndarray], like: Any) -> None:
        example = Encoder()
        example(like)
        self.arrays, self.foreign = arrays, example.foreign

    def __call__(self, node: Any) -> Any:
        if not isinstance(node, dict):
            return node
        ((tag, content),) = node.items()
        match tag, content:
            case "list" | "tuple", items:
                return (list if tag == "list" else tuple)(map(self, items))
            case "dict", pairs:
                return {self(key): self(item) for key, item in pairs}
            case "array", index:
                return _on_device(self.arrays[index])
            case "numpy" | "scalar", index:
                return self.arrays[index][()] if tag == "scalar" else self.arrays[index]
            case "host", index:
                return HostArray(self.arrays[index])
            case "key", [index, impl]:
                return jax.random.wrap_key_data(self.arrays[index], impl=impl)
            case "date", [parts, calendar, zero]:
                return cftime.datetime(*parts, calendar=calendar, has_year_zero=zero)
            case "layout", [skeleton, {"leaves": leaves}]:
                leaves = (Leaf(tuple(shape), kind) for shape, kind in leaves)
                return Layout.of_leaves(jax.tree.structure(self(skeleton)).unflatten(leaves))
            case "layout", [skeleton, shapes]:
                return Layout(jax.tree.structure(self(skeleton)), tuple(map(tuple, shapes)))
            case "class", [name, fields]:
                return self._own(name, {key: self(item) for key, item in fields.items()})
            case "foreign", [name, paths, children]:
                return self._foreign(name, paths, children)
        raise KeyError(tag)

    def _own(self, name: str, fields: dict[str, Any]) -> Any:
        """An instance with these fields. Those that the class has gained take their defaults."""
        if (kind := CLASSES.get(name)) is not None:
            values = defaults_of(kind)
            values |= {k: v for k, v in fields.items() if k in values or (kind, k) not in TRANSIENT}
            is_whole = all(value is not dataclasses.MISSING for value in values.values())
            if is_whole and len(values) == len(defaults_of(kind)):
                return _instance(kind, values)
        raise MismatchError(
            f"it holds a {name} with the fields {list(fields)}, which this version of jaxda does "
            "not know. Load it with the version that wrote it"
        )

    def _foreign(self, name: str, paths: list[str] | None, children: list[Any]) -> Any:
        if not self.foreign[name]:
            raise MismatchError(
                f"it holds a {name}, a class from outside jaxda. Pass `like=`, a state with the "
                "same structure, such as `filter.init(system, prior, obs)`"
            )
        own_paths, unset, example = self.foreign[name].pop(0)
        if paths is None and own_paths is None:
            return example
        if paths is not None and own_paths is not None:
            # A field that the class has gained since may be left out where `like` has None in it.
            stored = dict(zip(paths, children, strict=True))
            if [path for path in own_paths if path in stored or path not in unset] == paths:
                return example.unflatten(self(stored.get(path)) for path in own_paths)
        raise MismatchError(f"its {name} holds {paths}, but the one in `like` has {own_paths}")


def _instance(kind: type, values: dict[str, Any]) -> Any:
    if issubclass(kind, tuple):
        return kind(**values)
    instance = object.__new__(kind)
    for key, value in values.items():
        object.__setattr__(instance, key, value)
    return instance


def _on_device(array: np.ndarray) -> jax.Array:
    if array.dtype.kind in "fc" and jax.dtypes.canonicalize_dtype(array.dtype) != array.dtype:
        raise MismatchError(
            f"it holds {array.dtype} arrays, which JAX would round to single precision. First call "
            "`jax.config.update('jax_enable_x64', True)`"
        )
    return jnp.asarray(array)
