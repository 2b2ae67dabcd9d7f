"""A progress bar that a compiled run can advance."""

import contextlib
import itertools
import math
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxda.core.base.host import is_traced

QUIET = 1.0  # seconds: a shorter run shows no bar
_bars: dict[int, "Bar"] = {}
_handles = itertools.count()


class Bar:
    """A bar on standard error, which appears once the work has lasted `delay` seconds."""

    def __init__(self, label: str, total: int, delay: float) -> None:
        self.label, self.total, self.done = label, total, 0
        self.due = time.monotonic() + delay
        self.display: Any = None

    def advance(self, steps: int = 1, label: str | None = None) -> None:
        """Count `steps` more as done."""
        self.done, self.label = min(self.done + steps, self.total), label or self.label
        if self.display is None and time.monotonic() >= self.due:
            self.display = _display()
            self.display.add_task(self.label, total=self.total)
            self.display.start()
        if self.display is not None:
            self.display.update(0, completed=self.done, description=self.label)

    def close(self) -> None:
        """Take the bar down."""
        if self.display is not None:
            self.display.stop()


def _display() -> Any:
    from rich import console, progress

    terminal = console.Console(stderr=True)
    return progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeRemainingColumn(),
        console=terminal,
        transient=terminal.is_terminal,
    )


@contextlib.contextmanager
def progress_bar(wanted: bool | None, label: str, total: int, inputs: Any) -> Iterator[Any]:
    """A handle for `reporter`, or None for no bar.

    Left to itself, a bar shows for long runs on a terminal, outside `jit`, `vmap` and `grad`.
    """
    staged = (wanted or is_terminal()) and is_traced((inputs, jnp.zeros(())))
    if not (wanted or (wanted is None and is_terminal() and not staged)):
        yield None
        return
    handle = next(_handles)
    _bars[handle] = Bar(label, total, 0 if wanted else QUIET)
    try:
        yield np.int32(handle)
    finally:
        if not staged:  # a staged run happens later, and takes its bar down as it ends
            jax.effects_barrier()
            _bars.pop(handle).close()


@contextlib.contextmanager
def host_bar(wanted: bool | None, label: str, total: int) -> Iterator[Bar]:
    """A bar for a loop in Python. Unless it is `wanted`, it shows only as `progress_bar` would."""
    is_automatic = wanted is None and is_terminal()
    bar = Bar(label, total, 0 if wanted else QUIET if is_automatic else math.inf)
    with contextlib.closing(bar):
        yield bar


def is_terminal() -> bool:
    """Whether someone is watching standard error."""
    return sys.stderr is not None and sys.stderr.isatty()


def reporter(handle: Any) -> Callable[[int], None] | None:
    """A traceable function that advances the bar of `handle`. A new bar compiles nothing."""
    return None if handle is None else lambda steps: jax.debug.callback(_advance, handle, steps)


def _advance(handle: Any, steps: Any) -> None:
    if bar := _bars.get(int(handle)):
        bar.advance(int(steps))
        if bar.done == bar.total:
            bar.close()
            _bars[int(handle)] = Bar(bar.label, bar.total, QUIET)
