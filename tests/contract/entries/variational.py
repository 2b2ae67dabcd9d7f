from functools import partial

import numpy as np

import jaxda as da
from tests.contract.problem import CYCLES, DYNAMICS
from tests.contract.registry import EVERYTHING, Entry, Limit, N, no_taper, taper


def ensemble_of(cov):
    """Members whose sample covariance is exactly `cov`."""
    root = np.linalg.cholesky(cov).T * (N - 0.5) ** 0.5
    return da.Ensemble(np.concatenate([root, -root]))


def before(cov):
    """The prior's covariance, given that of the first forecast."""
    back = np.linalg.inv(DYNAMICS)
    return back @ (cov - np.diag(np.linspace(0.05, 0.1, N))) @ back.T


ENTRIES = [
    Entry(
        "Var3D",
        da.Var3D,
        Limit(lambda cov: da.Var3D(background=cov), cycles=1),
        {"background": 0.5},
    ),
    Entry(
        "Var4D",
        partial(da.Var4D, window=3, shift=2),
        Limit(lambda cov: da.Var4D(background=before(cov), window=CYCLES)),
        {"background": 0.5},
    ),
    Entry(
        "EnVar",
        lambda half_width, **more: da.EnVar(members=5, localization=taper(half_width), **more),
        Limit(
            lambda cov: da.EnVar(background=1.0, weight=1.0, localization=no_taper()),
            model_error=False,
        ),
        {"background": 0.5, "weight": 0.6, "inflation": 1.05, "half_width": 1.3},
    ),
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
