from functools import partial

import jaxda as da
from tests.contract.registry import EVERYTHING, Entry, Limit, N, no_taper, taper

MARGINAL = EVERYTHING[:-1]  # a localized filter's likelihood takes each observation on its own


def local_rrkf(localize):
    return Entry(
        f"RRKF-{localize}",
        lambda inflation, half_width: da.RRKF(
            rank=3, inflation=inflation, localization=taper(half_width), localize=localize
        ),
        Limit(lambda cov: da.RRKF(rank=N, localization=no_taper(), localize=localize), MARGINAL),
        {"inflation": 1.05, "half_width": 1.3},
    )


ENTRIES = [
    Entry("KF", da.KF, Limit(lambda cov: da.KF()), linear=True),
    Entry("EKF", da.EKF, Limit(lambda cov: da.EKF()), {"inflation": 1.05}),
    Entry(
        "SEKF",
        partial(da.SEKF, window=3),
        Limit(lambda cov: da.SEKF(background=cov, window=20), model_error=False, static=True),
        {"background": 0.5},
    ),
    Entry(
        "OI",
        da.OI,
        Limit(lambda cov: da.OI(background=cov), cycles=1, static=True),
        {"background": 0.5},
    ),
    Entry(
        "RRKF", partial(da.RRKF, rank=3), Limit(lambda cov: da.RRKF(rank=N)), {"inflation": 1.05}
    ),
    local_rrkf("domain"),
    local_rrkf("covariance"),
]
