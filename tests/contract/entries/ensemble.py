from functools import partial

import jaxda as da
from tests.contract.registry import EVERYTHING, Entry, Limit, no_taper, taper

MARGINAL = EVERYTHING[:-1]  # a localized filter's likelihood takes each observation on its own
BUT_SPREAD = ("mean", "forecast_mean", "forecast_std", "innovation", "innovation_std")


def exact(build, outputs=EVERYTHING, cycles=None):
    return Limit(lambda cov: build(), outputs, cycles, model_error=False)


def plain(kind, limit, **switches):
    return Entry(kind.__name__, partial(kind, members=5, **switches), limit, {"inflation": 1.05})


def local(name, kind, outputs, cycles=None):
    return Entry(
        name,
        lambda inflation, half_width: kind(
            members=5, inflation=inflation, localization=taper(half_width)
        ),
        exact(partial(kind, localization=no_taper()), outputs, cycles),
        {"inflation": 1.05, "half_width": 1.3},
    )


ENTRIES = [
    plain(da.EnKF, exact(da.EnKF, (*BUT_SPREAD, "log_likelihood"), cycles=1)),
    plain(da.ETKF, exact(partial(da.ETKF, rotate=True)), rotate=True),
    plain(da.EAKF, exact(da.EAKF)),
    local("DEnKF-local", da.DEnKF, BUT_SPREAD, cycles=1),
    local("LETKF", da.LETKF, MARGINAL),
    local("EAKF-local", da.EAKF, EVERYTHING),
]
