from functools import partial

import jaxda as da
from tests.contract.registry import Entry, Limit, N

OPTIONS = {"truncation": "lanczos", "propagation": "finite-difference", "scaling": "auto"}

ENTRIES = [
    Entry("RRSQRT", partial(da.RRSQRT, rank=3), Limit(lambda cov: da.RRSQRT(rank=N))),
    Entry(
        "RRSQRT-lanczos",
        partial(da.RRSQRT, rank=3, **OPTIONS),
        Limit(lambda cov: da.RRSQRT(rank=N, **OPTIONS)),
        {"omega": 0.5},
    ),
]
