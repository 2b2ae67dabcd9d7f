from functools import partial

import jaxda as da
from tests.contract.registry import EVERYTHING, Entry, Limit, no_taper, taper

MARGINAL = EVERYTHING[:-1]  # a localized filter's likelihood takes each observation on its own
BUT_SPREAD = ("mean", "forecast_mean", "forecast_std", "innovation", "innovation_std")


def exact(build, outputs=EVERYTHING, cycles=None):
    return Limit(lambda cov: build(), outputs, cycles, model_error=False)


def plain(kind, limit, rule=lambda inflation: inflation, setting=1.05, **switches):
    def build(inflation):
        return kind(members=5, inflation=rule(inflation), **switches)

    return Entry(kind.__name__, build, limit, {"inflation": setting})


def local(name, kind, outputs, cycles=None, rule=lambda inflation: inflation):
    return Entry(
        name,
        lambda inflation, half_width: kind(
            members=5, inflation=rule(inflation), localization=taper(half_width)
        ),
        exact(partial(kind, localization=no_taper()), outputs, cycles),
        {"inflation": 1.05, "half_width": 1.3},
    )


def adaptive(initial):
    return da.AdaptiveInflation(initial=initial, rate=initial / 10)


ENTRIES = [
    plain(da.EnKF, exact(da.EnKF, (*BUT_SPREAD, "log_likelihood"), cycles=1), da.RTPP, 0.3),
    plain(da.ETKF, exact(partial(da.ETKF, rotate=True)), rotate=True),
    plain(da.EAKF, exact(da.EAKF), da.RTPS, 0.3),
    local("DEnKF-local", da.DEnKF, BUT_SPREAD, cycles=1),
    local("LETKF", da.LETKF, MARGINAL),
    local("EAKF-local", da.EAKF, EVERYTHING, rule=adaptive),
    Entry(
        "EnKFN",
        partial(da.EnKFN, members=5),
        # However certain, it scales a variance by between 1 - 1/N² and 1, and N is 12.
        Limit(lambda cov: da.EnKFN(certainty=1e12), cycles=1, model_error=False, tolerance=12**-2),
        {"certainty": 1.5},
    ),
    Entry(
        "RHF",
        lambda inflation, half_width, low: da.RHF(
            members=5, inflation=inflation, localization=taper(half_width), bounds=(low, None)
        ),
        # It fits no Gaussian, so it is the Kalman filter only as the members grow: to about N^-1/2.
        Limit(lambda cov: da.RHF(members=20_000), MARGINAL, 4, gaussian_prior=True, tolerance=0.04),
        {"inflation": 1.05, "half_width": 1.3, "low": -2.0},
    ),
    plain(da.IEnKS, exact(partial(da.IEnKS, window=3, iterations=2)), window=2, iterations=2),
]
