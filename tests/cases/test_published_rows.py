"""The standard filters against the literature. Run with `-s` to see the figures."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import jaxda as da
from bench.numpy_filters import lorenz96_step
from jaxda.cases.running import score

pytestmark = pytest.mark.slow
ROWS = {
    "lorenz96": "EnKF EnKF-28 DEnKF ETKF ETKF-20 EAKF EAKF-local LETKF EKF OI",
    "lorenz63": "ETKF ETKF-3 EnKF EnKF-100 EKF OI",
}
BANDS = {
    "EKF": (0.18, 0.25),
    "SEKF": (0.35, 0.40),
    "RRKF-10": (3, np.inf),
    "RRKF-domain": (0.20, 0.28),
    "RRKF-covariance": (0.20, 0.29),
}


@pytest.mark.parametrize(("name", "label"), [(n, row) for n in ROWS for row in ROWS[n].split()])
def test_median_of_five_seeds_is_within_a_tenth_or_better(name, label):
    case = da.cases.get(name)
    scores = [score(case, case.method(label), case.twin(seed, 3000)) for seed in range(5)]
    median, published = np.median([s.rmse for s in scores]), case.method(label).published
    diverged = sum(s.diverged for s in scores)
    print(f"\n{name} {label}: {median:.3f} against {published}; {diverged} diverged")
    assert median <= 1.1 * published


@pytest.mark.parametrize("label", BANDS)
def test_a_small_rank_fails_without_localization_and_works_with_it(label):
    case = da.cases.get("localization")
    errors = [score(case, case.method(label), case.twin(seed)).rmse for seed in range(10)]
    print(f"\n{label}: {min(errors):.3f}-{max(errors):.3f}")
    assert BANDS[label][0] < min(errors) and max(errors) < BANDS[label][1]


def plain_reduced_rank_filter(x, X, values):
    """The means of `RRKF-20` in NumPy, with tangents by complex steps."""
    for y in values:
        moved = lorenz96_step(x + 1e-20j * X.T)
        x, X = moved[0].real, 1e20 * moved.imag.T
        w, V = np.linalg.eigh(np.eye(20) + X.T @ X)
        x, X = x + X @ (V / w) @ V.T @ X.T @ (y - x), 1.05 * X @ (V / np.sqrt(w)) @ V.T
        yield x


def test_rank_20_is_in_its_band_unless_a_plain_filter_misses_it_too():
    """Half of the first error lies outside the random factor, and the filter may not recover."""
    case, rows = da.cases.get("localization"), []
    for twin in map(case.twin, range(10)):
        prior = case.method("RRKF-20").build(twin)[2]
        means = plain_reduced_rank_filter(
            *jax.device_get((prior.mean, prior.cov.factor)), twin.obs.values
        )
        plain = da.metrics.rmse(np.array(list(means)), twin.truth)[200:].mean()
        rows.append([score(case, case.method("RRKF-20"), twin).rmse, plain])
    ours, plain = np.transpose(rows)
    print(f"\nRRKF-20: {ours.round(3)}; in NumPy: {plain.round(3)}")
    assert ((ours < 0.25) == (plain < 0.25)).all() and 0.18 < np.median(ours) < 0.25
    np.testing.assert_allclose(ours[plain < 1], plain[plain < 1], 1e-3)


@pytest.mark.parametrize(
    ("label", "low", "high"),
    [("RRKF-10", 0, 1e-10), ("RRKF-domain", 0.3, 1), ("RRKF-covariance", 0.3, 1)],
)
def test_only_localization_takes_an_increment_out_of_the_span(label, low, high):
    case = da.cases.get("localization")
    twin, save = case.twin(), {"factor": lambda state: state.estimate.factor}
    filter, system, prior = case.method(label).build(twin)
    state = da.assimilate(filter, system, prior, twin.obs[:200]).state
    shares = []
    for k in range(200, 220):
        ahead = da.forecast(filter, system, state, twin.obs.times[k : k + 1], save=save)
        state = da.assimilate(filter, system, state, twin.obs[k : k + 1]).state
        increment, span = state.mean - ahead.mean[0], np.linalg.qr(ahead.saved["factor"][0])[0]
        shares.append(
            np.linalg.norm(increment - span @ (span.T @ increment)) / np.linalg.norm(increment)
        )
    print(f"\n{label}: {np.mean(shares):.2g} of the increment is outside")
    assert low <= np.mean(shares) < high


@pytest.mark.parametrize(
    "label", ["EnKF", "DEnKF", "ETKF-20", "EAKF", "EAKF-local", "LETKF", "EnKFN"]
)
def test_float32_is_within_a_twentieth_of_float64(label):
    case, medians = da.cases.get("lorenz96"), []
    for dtype in (np.float64, np.float32):
        twins = (case.twin(seed, 3000) for seed in range(5))
        prior = da.Gaussian(np.eye(40, dtype=dtype)[0], 0.001)
        scores = [score(case, case.method(label), replace(twin, prior=prior)) for twin in twins]
        assert scores[0].result.mean.dtype == dtype
        medians.append(np.median([s.rmse for s in scores]))
    print(f"\n{label}: {medians[0]:.3f} in float64, {medians[1]:.3f} in float32")
    assert abs(medians[1] / medians[0] - 1) < 0.05
