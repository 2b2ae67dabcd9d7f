"""Reading tables of a million rows, against a bare `pandas.read_csv`."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import jaxda as da
from bench.harness import clock, isolated, require_agreement

SIDE = 1000
VALUES = np.random.default_rng(0).normal(15, 5, (SIDE, SIDE)).round(3)


def write_tables(folder):
    """Each table's path, by its description. All hold `VALUES`."""
    hour, station = np.divmod(np.arange(SIDE**2), SIDE)
    start = np.datetime64("2017-01-01T00:00:00")
    stamps = pd.date_range(start, periods=SIDE, freq="h")
    seconds = (start + np.arange(SIDE**2)).astype(str)
    long = pd.DataFrame({"time": stamps.strftime("%Y-%m-%dT%H:%M:%SZ")[hour], "station": station})
    long = long.assign(lat=station / 20, lon=station / 4, value=VALUES.ravel())
    tables = {
        "long, 1,000 stations": (long, {}),
        "long, 31/01/2017 and 1,5": (
            long.assign(time=stamps.strftime("%d/%m/%Y %H:%M")[hour]),
            {"sep": ";", "decimal": ","},
        ),
        "wide, a million times": (pd.DataFrame({"time": seconds, "a": VALUES.ravel()}), {}),
        "long, too sparse": (long.assign(time=seconds), {}),
    }
    for index, (name, (frame, options)) in enumerate(tables.items()):
        frame.to_csv(path := Path(folder, f"{index}.csv"), index=False, **options)
        yield name, path, options


def read(path, options):
    reader, start = da.io.read_observations, clock()
    pd.read_csv(path, **options)
    baseline, start = clock() - start, clock()
    try:
        require_agreement(reader(path).values.ravel(), VALUES.ravel(), 0)
        outcome = "read"
    except ValueError as error:
        if "max_cells" not in str(error):
            raise
        outcome = "refused"
    return outcome, clock() - start, baseline


def main():
    with tempfile.TemporaryDirectory() as folder:
        for name, path, options in write_tables(folder):
            (outcome, seconds, baseline), peak = isolated(read, path, options)
            ratio = f"{seconds / baseline:.1f}x read_csv"
            print(f"{name:<26} {outcome} in {seconds:.1f} s ({ratio}), peak {peak:.2f} GB")
