from functools import partial

import numpy as np

import jaxda as da
from tests.contract.registry import EVERYTHING, Entry, Limit, N

WHOLE = np.eye(N) + 0.3 * np.random.default_rng(0).normal(size=(N, N))
BASIS = {"basis": WHOLE[:, :3]}
OFFSET = {"offset": np.linspace(-0.5, 0.5, N)}


def entry(kind, settings, **more):
    limit = Limit(lambda cov: kind(**settings | {"basis": WHOLE}))
    return Entry(kind.__name__, kind, limit, settings, **more)


INVERTS = {"inverts": ("model_error",)}

ENTRIES = [
    entry(da.SubspaceKF, BASIS | OFFSET, linear=True, **INVERTS),
    entry(da.SubspaceEKF, BASIS, **INVERTS),
    entry(da.SubspaceUKF, BASIS | {"spread": 1.5}, **INVERTS),
    entry(da.ROKF, BASIS | OFFSET),
    Entry(
        "SubspaceEnKF",
        partial(da.SubspaceEnKF, members=4),
        # It is exact only in the limit: the sampling error is about (2 / members)^(1/2).
        Limit(
            lambda cov: da.SubspaceEnKF(basis=WHOLE, members=20_000), EVERYTHING, 4, tolerance=0.02
        ),
        BASIS,
        **INVERTS,
    ),
]
