from functools import partial

import jaxda as da
from tests.contract.registry import Entry, Limit, N


def low_rank(kind, **more):
    """Two iterations: fewer than the sensors, and too few to converge, hence the tolerance.

    With more, the recursion amplifies a perturbation so much that this suite's differences need a
    finer step. The filters' own tests do that.
    """
    build, limit = partial(kind, iterations=2, rtol=0.99), Limit(lambda cov: kind(iterations=N))
    return Entry(kind.__name__, build, limit, keeps_forecast=False, **more)


ENTRIES = [
    low_rank(da.CGKF),
    low_rank(da.LBFGSKF),
    low_rank(da.CGVKF, inverts=("model_error",)),
    low_rank(da.LBFGSVKF, inverts=("model_error",)),
    Entry("VKF", da.VKF, Limit(lambda cov: da.VKF())),
]
