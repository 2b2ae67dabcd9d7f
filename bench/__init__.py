"""Benchmarks. Run them all with `python -m bench`, or some with `python -m bench NAME ...`."""
