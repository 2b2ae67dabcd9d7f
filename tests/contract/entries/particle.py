from functools import partial

import jaxda as da
from tests.contract.registry import EVERYTHING, Entry, Limit

ENTRIES = [
    Entry(
        "ParticleFilter",
        partial(da.ParticleFilter, members=100),
        # It is exact only in the limit: the sampling error is about (effective size)^(-1/2).
        Limit(
            lambda cov: da.ParticleFilter(members=200_000),
            EVERYTHING,
            cycles=4,
            gaussian_prior=True,
            tolerance=0.03,
        ),
        {"jitter": 0.8},
    )
]
