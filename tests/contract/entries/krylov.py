from functools import partial

import jaxda as da
from tests.contract.registry import Entry, Limit, N


def low_rank(kind, **more):
    """Four iterations cannot solve for six unknowns, so the tolerance is loose."""
    build, limit = partial(kind, iterations=4, rtol=0.5), Limit(lambda cov: kind(iterations=N))
    return Entry(kind.__name__, build, limit, keeps_forecast=False, **more)


ENTRIES = [
    low_rank(da.CGKF),
    low_rank(da.LBFGSKF),
    low_rank(da.CGVKF, inverts=("model_error",)),
    low_rank(da.LBFGSVKF, inverts=("model_error",)),
    Entry("VKF", da.VKF, Limit(lambda cov: da.VKF())),
]
