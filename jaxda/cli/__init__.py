"""The `jaxda` command: argument parsing and printing only."""

import sys
import warnings
from collections.abc import Sequence

import cyclopts
import jax

import jaxda
from jaxda.cli.listing import list_all
from jaxda.cli.twin import twin
from jaxda.cli.update import update


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, in float64, and return its exit status."""
    jax.config.update("jax_enable_x64", True)
    app = cyclopts.App(
        name="jaxda",
        help="Differentiable data assimilation on JAX.",
        version=jaxda.__version__,
        result_action="return_value",
    )
    app.command(list_all, name="list")
    app.command(twin)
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


def _say(kind: str, message: object) -> None:
    print(f"jaxda: {kind}: {message}", file=sys.stderr)
