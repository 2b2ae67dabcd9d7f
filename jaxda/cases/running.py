"""Choosing a case's methods, running them and scoring them."""

import contextlib
import dataclasses
import time
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxda import metrics
from jaxda.cases.case import Case, Method, Twin
from jaxda.filters.base import built_in_filters
from jaxda.run.assimilate import assimilate
from jaxda.run.result import Result

LOST = 2  # a run with this many times the published error has lost the truth


@dataclasses.dataclass(frozen=True)
class Score:
    """One method's run on one twin. `rmse` and `spread` are infinite if it went non-finite."""

    result: Result
    rmse: float
    spread: float
    diverged: bool
    compile_seconds: float
    run_seconds: float


def choose(case: Case, labels: Sequence[str], changes: Mapping[str, Any]) -> list[Method]:
    """The methods named by `labels`, with `changes` made to those that have such a setting.

    No label means the case's default methods, and "all" every one. A label may also name any
    built-in filter. A change called "LETKF.members" is for that method alone.
    """
    others = {kind.__name__.lower(): Method(kind.__name__, kind) for kind in built_in_filters()}
    for method in case.methods:
        others.pop(method.label.lower(), None)
    methods = [
        others.get(label.lower()) or case.method(label) for label in labels if label != "all"
    ]
    if not labels or "all" in labels:
        methods += [method for method in case.methods if method.default or labels]
    for name, value in changes.items():
        label, _, setting = name.rpartition(".")
        hits = [m.accepts(setting) and label.lower() in ("", m.label.lower()) for m in methods]
        if not any(hits):
            chosen = ", ".join(method.label for method in methods)
            raise ValueError(f"None of the filters {chosen} has a setting {name!r}.")
        methods = [
            _changed(m, setting, value) if hit else m for m, hit in zip(methods, hits, strict=True)
        ]
    return methods


def _changed(method: Method, setting: str, value: Any) -> Method:
    if setting in method.settings and method.settings[setting] == value:
        return method
    settings = {**method.settings, setting: value}  # the published figure is for other settings
    return dataclasses.replace(method, settings=settings, published=None, source="")


def score(case: Case, method: Method, twin: Twin, **changes: Any) -> Score:
    """Run a method, and average each cycle's RMSE and spread over the scored cycles."""
    problem = method.build(twin, **changes)
    with _stopwatch() as seconds:
        # With no progress bar the program holds no callback, so it can be cached on disk.
        result = assimilate(*problem, twin.obs, key=twin.key, throw=False, progress=False)
        jax.block_until_ready(result)
    cycles = case.scored(len(twin.obs))
    rmse, spread = (
        float(np.asarray(series)[cycles].mean()) if result.ok else np.inf
        for series in (metrics.rmse(result.mean, twin.truth), metrics.spread(result.std))
    )
    diverged = not result.ok or rmse > LOST * (method.published or np.inf)
    return Score(result, rmse, spread, diverged, *seconds)


@contextlib.contextmanager
def _stopwatch() -> Iterator[list[float]]:
    """Yields a list that will hold the seconds up to the last compilation, and those after it."""
    seconds: list[float] = []
    start = compiled = time.perf_counter()

    def listen(event: str, duration_secs: float, **_: Any) -> None:
        nonlocal compiled
        if event.endswith("backend_compile_duration"):
            compiled = time.perf_counter()

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seconds
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    seconds += [compiled - start, time.perf_counter() - compiled]
