"""Variational and particle filters, and two more models, against the literature. Run with `-s`."""

import functools

import numpy as np
import pytest

import jaxda as da
from jaxda.cases.running import score

pytestmark = pytest.mark.slow
ROWS = {  # the cycles of each run, and the methods
    "lorenz96": (1001, "3D-Var PF climatology"),
    "lorenz96-every4": (500, "4D-Var-1 4D-Var-2 4D-Var"),
    "lorenz63": (1001, "3D-Var PF-100 PF PF-4000 climatology"),
    "kuramoto": (3000, "LETKF-4 LETKF LETKF-16 ETKF-13 ETKF OI climatology"),
    "advection": (100, "EnKF"),
}
# A quarter of this row's runs diverge, which sways a median of five.
SEEDS = {("kuramoto", "LETKF-16"): 15}


@functools.cache
def twin(name, seed):
    return da.cases.get(name).twin(seed, ROWS[name][0])


@pytest.mark.parametrize(("name", "label"), [(n, row) for n in ROWS for row in ROWS[n][1].split()])
def test_the_median_is_within_a_tenth_or_better(name, label):
    case = da.cases.get(name)
    seeds = range(SEEDS.get((name, label), 5))
    scores = [score(case, case.method(label), twin(name, seed)) for seed in seeds]
    errors, published = [s.rmse for s in scores], case.method(label).published
    print(
        f"\n{name} {label}: {np.median(errors):.3f} against {published}; "
        f"{sum(s.diverged for s in scores)} diverged; each: {np.round(errors, 3)}"
    )
    assert np.median(errors) <= 1.1 * published


def test_rank_50_is_the_kalman_filter_on_the_waves():
    case = da.cases.get("advection")
    twin = case.twin(cycles=3)
    reduced, full = (score(case, case.method(label), twin).result for label in ("RRKF", "KF"))
    np.testing.assert_allclose(reduced.mean, full.mean, 0, 1e-9)
    np.testing.assert_allclose(reduced.std, full.std, 0, 1e-9)
