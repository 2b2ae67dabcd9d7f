"""Tuning a case's method from its observations alone."""

from collections.abc import Sequence
from typing import Any

import jax

from jaxda.cases.case import SYSTEM_SETTINGS, Method, Twin
from jaxda.run.tuning.tune import Fit, tune

USUAL = ("inflation", "half_width", "scale", "background", *SYSTEM_SETTINGS)
ROOM = 2.5  # how many times wider than its start a half-width may grow


def starting_values(method: Method, twin: Twin, names: Sequence[str]) -> dict[str, float]:
    """The settings called `names`, or with no names the usual ones that are plain numbers."""
    known = {name: getattr(twin.system, name) for name in SYSTEM_SETTINGS} | dict(method.settings)
    numbers = {name: float(value) for name, value in known.items() if _is_number(value)}
    if method.accepts("inflation") and "inflation" not in known:
        numbers["inflation"] = 1.0
    for name in set(names) - set(numbers):
        raise ValueError(
            f"{method.label} has no number called {name!r} to tune. It has {', '.join(numbers)}; "
            "`--set` can give another its starting value."
        )
    return {name: numbers[name] for name in names or USUAL if name in numbers}


def tune_method(method: Method, twin: Twin, initial: dict[str, float], steps: int) -> Fit:
    """The settings that maximize the likelihood of the twin's observations."""
    fixed = {}
    if "half_width" in initial and "max_half_width" not in method.settings:
        fixed["max_half_width"] = ROOM * initial["half_width"]

    def build(params: dict[str, Any]) -> tuple:
        with jax.ensure_compile_time_eval():  # a case's own preparation may need concrete values
            return method.build(twin, **fixed, **params)

    return tune(build, initial, twin.obs, key=twin.key, steps=steps)


def _is_number(value: Any) -> bool:
    return not isinstance(value, bool) and (
        isinstance(value, int | float) or getattr(value, "shape", None) == ()
    )
