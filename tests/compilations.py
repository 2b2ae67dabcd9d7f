"""Counting what XLA compiles, and the flags that make it quick."""

import contextlib

import jax

UNOPTIMIZED = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
if jax.__version_info__ < (0, 11):  # later versions have dropped the faster, older emitters
    UNOPTIMIZED += " --xla_cpu_use_fusion_emitters=false"


@contextlib.contextmanager
def compilations():
    names = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
