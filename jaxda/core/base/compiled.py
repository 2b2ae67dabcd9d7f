"""Compiled programs that follow changes in the user's functions.

JAX knows a function by its identity, and so misses a changed global, closure cell or attribute.
Here each call of a user's function is noted while a program is traced. Before the program runs
again, those calls alone are traced anew, and it is compiled again if any of them differs.
"""

import contextvars
import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
from jaxtyping import PyTree

from jaxda.core.base.fingerprint import fingerprint

P = ParamSpec("P")
R = TypeVar("R")


@dataclasses.dataclass(frozen=True)
class _Call:
    """A function and its arguments, with only the shapes of their arrays."""

    structure: Any
    leaves: tuple

    @classmethod
    def of(cls, function: Callable, arguments: tuple) -> "_Call":
        leaves, structure = jax.tree.flatten((function, arguments))
        return cls(structure, tuple(_shape(a) if eqx.is_array(a) else _Fixed.of(a) for a in leaves))

    def fingerprint(self) -> Hashable:
        def call(*arrays: Any) -> PyTree:
            rest = iter(arrays)
            leaves = (a.value if isinstance(a, _Fixed) else next(rest) for a in self.leaves)
            function, arguments = self.structure.unflatten(leaves)
            return eqx.filter(function(*arguments), eqx.is_array_like)

        try:
            return fingerprint(call, *(a for a in self.leaves if not isinstance(a, _Fixed)))
        except Exception:  # nothing equals this, so the whole is traced, and explains the error
            return object()


@dataclasses.dataclass(frozen=True)
class _Fixed:
    """A leaf that is no array. Its type tells 1 from 1.0."""

    value: Any
    kind: type

    @classmethod
    def of(cls, value: Any) -> "_Fixed":
        return cls(value, type(value))


@dataclasses.dataclass
class _History:
    """The user's calls within one function at one signature, and a version for each behavior."""

    calls: list[_Call] = dataclasses.field(default_factory=list)
    versions: dict[Hashable, object] = dataclasses.field(default_factory=dict)

    def behavior(self) -> Hashable:
        return tuple(call.fingerprint() for call in self.calls)


_noted = contextvars.ContextVar[list[_Call] | None]("noted", default=None)


def compiled(function: Callable[P, R]) -> Callable[P, R]:
    """`eqx.filter_jit`, for a function that reaches the user's own through `watched`."""

    @functools.wraps(function)
    def versioned(version: object, *arguments: Any) -> R:
        if _has_users_subclass(arguments):  # its methods may be called anywhere, so watch it all
            return _noting(function, arguments)
        return function(*arguments)  # type: ignore

    del versioned.__wrapped__  # its signature is not this one
    program = eqx.filter_jit(versioned)

    @functools.wraps(function)
    def run(*arguments: Any) -> R:
        history = _history(_Call.of(function, arguments))
        known, behavior = len(history.calls), _within(None, history.behavior)
        version = history.versions.get(behavior) or object()
        try:
            return _within(history.calls, program, version, *arguments)
        finally:
            if len(history.calls) > known:
                behavior = _within(None, history.behavior)
            history.versions[behavior] = version

    return run  # type: ignore


def watched(function: Callable, *arguments: Any) -> Any:
    """`function(*arguments)`. If it is the user's, a `compiled` caller follows changes in it."""
    is_ours = _is_ours(getattr(function, "function", function)) and _is_ours(function)
    return function(*arguments) if is_ours else _noting(function, arguments)


def _noting(function: Callable, arguments: tuple) -> Any:
    calls = _noted.get()
    result = _within(None, function, *arguments)  # its own trace will cover what it calls
    if calls is not None and (call := _Call.of(function, arguments)) not in calls:
        calls.append(call)
    return result


def _within(calls: list[_Call] | None, function: Callable, *arguments: Any) -> Any:
    token = _noted.set(calls)
    try:
        return function(*arguments)
    finally:
        _noted.reset(token)


@functools.lru_cache(maxsize=1024)
def _history(signature: _Call) -> _History:
    return _History()


def _shape(array: Any) -> jax.ShapeDtypeStruct:
    kind = jax.typeof(array)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


def _is_ours(thing: Any) -> bool:
    return str(getattr(thing, "__module__", "")).startswith("jaxda.")


def _has_users_subclass(tree: PyTree) -> bool:
    """Whether `tree` holds a filter, a covariance or the like whose class the user derived."""

    def is_derived(node: Any) -> bool:
        return not _is_ours(type(node)) and any(map(_is_ours, type(node).__mro__))

    return any(map(is_derived, jax.tree.leaves(tree, is_leaf=is_derived)))
