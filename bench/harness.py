"""Timing, peak memory and reporting, shared by the benchmarks."""

import concurrent.futures
import dataclasses
import multiprocessing
import os
import platform
import resource
import sys
import time
from pathlib import Path

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)


def clock():
    """CPU time on one core, which other programs blur less; otherwise wall time."""
    alone = jax.default_backend() == "cpu" and cores() == 1
    return time.process_time() if alone else time.perf_counter()


def cores():
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


@dataclasses.dataclass
class Timing:
    """A call's result, its best time once compiled, and how much longer its first call took."""

    result: object
    seconds: float
    compile_seconds: float


def timed(call, repeats=3):
    times = []
    for _ in range(repeats + 1):
        result, start = None, clock()
        result = jax.block_until_ready(call())
        times.append(clock() - start)
    return Timing(result, min(times[1:]), max(times[0] - min(times[1:]), 0))


def race(calls, rounds=3):
    """The best timing of each call. They take turns, so that a slow spell hits them all."""
    timings = [timed(call, repeats=1) for call in calls]
    for _ in range(rounds):
        for timing, call in zip(timings, calls, strict=True):
            start = clock()
            jax.block_until_ready(call())
            timing.seconds = min(timing.seconds, clock() - start)
    return timings


def compare(title, cycles, ours, others):
    """Print our time for a cycle, then each `(name, seconds a cycle, difference)` beside it."""
    own = ours.seconds / cycles
    print(f"{title}\n  {'jaxda':12}{1e6 * own:12.2f} µs a cycle; compiled in ", end="")
    print(f"{ours.compile_seconds:.1f} s; peak {peak_gigabytes():.2f} GB")
    for name, seconds, difference in others:
        print(f"  {name:12}{1e6 * seconds:12.2f} µs a cycle: {seconds / own:.2f} x; ", end="")
        print(f"differs by {difference:.0e}")


def peak_gigabytes():
    """The most memory that this process, or its device, has held."""
    if stats := jax.local_devices()[0].memory_stats():
        return stats["peak_bytes_in_use"] / 1e9
    status = Path("/proc/self/status")  # unlike `ru_maxrss`, it does not count a parent's
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    usage = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return usage * (1 if sys.platform == "darwin" else 1024) / 1e9


def isolated(function, *args):
    """`function(*args)` in a fresh process, and that process's peak memory in GB."""
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
        return pool.submit(_with_peak, function, *args).result()


def _with_peak(function, *args):
    return function(*args), peak_gigabytes()


def require_agreement(ours, theirs, tolerance):
    """The largest difference, which must be within `tolerance` for a ratio to mean anything."""
    difference = np.abs(np.asarray(ours) - np.asarray(theirs)).max()
    if not difference <= tolerance:
        raise AssertionError(f"The two sides differ by {difference:.1e}, over {tolerance:.0e}.")
    return difference


def hardware():
    info, name = Path("/proc/cpuinfo"), platform.processor() or platform.machine()
    if info.exists() and "model name" in (text := info.read_text()):
        name = text.split("model name")[1].split(":")[1].splitlines()[0].strip()
    device = jax.devices()[0]
    device = "" if device.platform == "cpu" else f", {device.device_kind}"
    return f"{name}, {cores()} core(s){device}; JAX {jax.__version__}, NumPy {np.__version__}"
