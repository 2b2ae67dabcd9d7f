from functools import partial

import jaxda as da
from tests.contract.registry import Entry, Limit

SCALING = {"alpha": 0.7, "beta": 2.0, "kappa": 0.5}

ENTRIES = [
    Entry("UKF", da.UKF, Limit(lambda cov: da.UKF()), SCALING),
    Entry(
        "AdaptiveUKF",
        partial(da.AdaptiveUKF, min_rank=2, chunk=2),
        Limit(lambda cov: da.AdaptiveUKF(threshold=1.0)),
        {"threshold": 0.9, "model_threshold": 0.8, **SCALING},
        keeps_forecast=False,
    ),
]
