"""The LETKF on every device against one. On a CPU, each core is made a device."""

import os
import time
from functools import partial

import jax

import jaxda as da
from bench.harness import cores, isolated, require_agreement, timed

N, MEMBERS, CYCLES = 100_000, 20, 10


def run(count):
    if hasattr(os, "sched_setaffinity"):  # or one CPU device would use the other cores' threads
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:count])
    jax.config.update("jax_num_cpu_devices", count)
    from bench.problems import letkf, lorenz96  # which starts JAX, and so fixes both

    devices = jax.devices()[:count] if count > 1 else None
    call = partial(da.assimilate, letkf(), *lorenz96(N, MEMBERS, CYCLES), devices=devices)
    result, seconds = timed(call, repeats=1).result, []
    for _ in range(3):
        start = time.perf_counter()
        jax.block_until_ready(call())
        seconds.append(time.perf_counter() - start)
    held = result.state.estimate.members.addressable_shards[0].data.shape[0]
    return jax.device_get(result.mean), min(seconds), held


def main():
    available = cores() if jax.default_backend() == "cpu" else jax.device_count()
    count = max(k for k in range(1, available + 1) if MEMBERS % k == 0)
    (one, alone, _), (many, shared, held) = (isolated(run, k)[0] for k in (1, count))
    print(
        f"LETKF, n = {N:,}: {count} devices are {alone / shared:.2f} x as fast as one; each holds "
        f"{held} of {MEMBERS} members; differs by {require_agreement(one, many, 1e-10):.0e}"
    )
