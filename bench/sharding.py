"""The LETKF on every device against one. On a CPU, each core is made a device."""

import os
import time
from concurrent.futures import ThreadPoolExecutor
from multiprocessing import get_context

import jax

import jaxda as da
from bench.grids import Field
from bench.harness import cores, isolated, require_agreement

FIELD = Field(members=40, layers=30, side=128)


def run(first, count, together=None):
    """The mean, and the least wall and CPU time of a call, on `count` cores from the `first`."""
    if hasattr(os, "sched_setaffinity"):  # or one CPU device would use the other cores' threads
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[first : first + count])
    jax.config.update("jax_num_cpu_devices", count)
    call = FIELD.jaxda(1.0, da.LETKF, devices=jax.devices()[:count] if count > 1 else None)
    mean, times = jax.device_get(call()[0]), []
    for _ in range(2):
        if together is not None:
            together.wait()
        wall, used = time.perf_counter(), time.process_time()
        jax.block_until_ready(call())
        times.append((time.perf_counter() - wall, time.process_time() - used))
    return mean, *map(min, zip(*times, strict=True))


def main():
    available = cores() if jax.default_backend() == "cpu" else jax.device_count()
    count = max(k for k in range(1, available + 1) if FIELD.members % k == 0)
    (one, alone, work), (many, shared, more) = (isolated(run, 0, k)[0] for k in (1, count))
    print(
        f"LETKF, {FIELD.side} x {FIELD.side} columns, {FIELD}: {count} devices are "
        f"{alone / shared:.2f} x as fast as one, for {more / work:.2f} x the CPU time; "
        f"differs by {require_agreement(one, many, 1e-10):.0e}"
    )
    if jax.default_backend() == "cpu":
        with get_context("spawn").Manager() as manager, ThreadPoolExecutor(count) as pool:
            together = manager.Barrier(count)
            runs = list(pool.map(lambda k: isolated(run, k, 1, together)[0], range(count)))
        gain = count * alone / max(wall for _, wall, _ in runs)
        print(f"{count} separate runs side by side, one a core, get {gain:.2f} x as much done")
