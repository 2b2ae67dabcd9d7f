"""Run each benchmark in a process of its own, on one core."""

import os
import subprocess
import sys
from pathlib import Path

FOLDER = Path(__file__).parent
NAMES = sorted(p.stem for p in FOLDER.glob("[a-z]*.py") if "\ndef main(" in p.read_text())
ALL_CORES = {"sharding"}
# These pin OpenBLAS to old kernels on some machines, which would be unfair to NumPy.
UNFAIR = ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")


def run(name):
    environment = {key: value for key, value in os.environ.items() if key not in UNFAIR}
    pin = None
    if name not in ALL_CORES and hasattr(os, "sched_setaffinity"):
        core = max(os.sched_getaffinity(0))
        pin = lambda: os.sched_setaffinity(0, {core})  # noqa: E731
    program = (
        f"from bench import harness, {name}; "
        f"print('\\n== {name} ==', harness.hardware(), flush=True); {name}.main()"
    )
    command = [sys.executable, "-u", "-c", program]
    return subprocess.run(command, cwd=FOLDER.parent, env=environment, preexec_fn=pin).returncode


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(NAMES):
        sys.exit(f"There is no benchmark {', '.join(unknown)}. There are: {', '.join(NAMES)}.")
    sys.exit(max(run(name) for name in sys.argv[1:] or NAMES))
