import numpy as np

import jaxda as da
from tests.contract.registry import EVERYTHING, Entry, Limit, N, no_taper, taper


def ensemble_of(cov):
    """Members whose sample covariance is exactly `cov`."""
    root = np.linalg.cholesky(cov).T * (N - 0.5) ** 0.5
    return da.Ensemble(np.concatenate([root, -root]))


ENTRIES = [
    Entry(
        "EnOI",
        lambda members, scale, half_width: da.EnOI(
            background=da.Ensemble(members), scale=scale, localization=taper(half_width)
        ),
        Limit(
            lambda cov: da.EnOI(background=ensemble_of(cov), localization=no_taper()),
            EVERYTHING[:-1],
            cycles=1,
        ),
        {"members": np.random.default_rng(0).normal(size=(5, N)), "scale": 0.7, "half_width": 1.3},
    ),
]
