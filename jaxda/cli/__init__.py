"""The `jaxda` command: argument parsing and printing only."""

import importlib.util
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

import cyclopts
import jax

import jaxda
from jaxda.cli.listing import list_all
from jaxda.cli.tune import tune
from jaxda.cli.twin import twin
from jaxda.cli.update import update

CACHE_BYTES = 2**28  # beyond this, the programs that were used longest ago are dropped


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, in float64 unless `JAX_ENABLE_X64` is 0, and return its status."""
    if not os.environ.get("JAX_ENABLE_X64"):  # JAX has read it, if it is set
        jax.config.update("jax_enable_x64", True)
    _cache_compilations()
    app = cyclopts.App(
        name="jaxda",
        help="Differentiable data assimilation on JAX.",
        version=jaxda.__version__,
        result_action="return_value",
    )
    app.command(list_all, name="list")
    app.command(twin)
    app.command(tune)
    app.command(update)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            app(arguments)
    except (ValueError, TypeError, OSError, jaxda.DivergenceError) as error:
        _say("error", error)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


def _cache_compilations() -> None:
    """Keep compiled programs between commands, where JAX's own settings do not say otherwise."""
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxda"
        folder.mkdir(parents=True, exist_ok=True)
        # JAX can evict nothing while a program has no time of use, as those stored unbounded do.
        for program in folder.glob("*-cache"):
            program.with_name(program.name.removesuffix("cache") + "atime").touch()
    except (OSError, RuntimeError):  # no home, or one that cannot be written: just compile
        return
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
        if jax.config.jax_compilation_cache_max_size == -1 and importlib.util.find_spec("filelock"):  # type: ignore
            jax.config.update("jax_compilation_cache_max_size", CACHE_BYTES)


def _say(kind: str, message: object) -> None:
    print(f"jaxda: {kind}: {message}", file=sys.stderr)
