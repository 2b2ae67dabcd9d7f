import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import jaxda as da
from tests.contract import problem
from tests.contract.registry import entries

KEY = jax.random.key(0)
EXAMPLE = (
    da.KF(),
    da.System(1.0, np.ones((2, 1)), obs_error=np.array([1.0, 4.0])),
    da.Gaussian(0.0, 4.0),
    da.Observations([0.0], [[3.0, -1.0]]),
)


def test_the_worked_example_of_the_statistics():
    found = da.diagnose(*EXAMPLE)
    assert_allclose(found.result.mean, 11 / 6)
    assert_allclose([found.o_minus_b[0], found.o_minus_a[0]], [[3, -1], [7 / 6, -17 / 6]])
    assert_allclose(found.by_sensor.desroziers_r, [7 / 2, 17 / 6])
    assert_allclose(found.by_sensor.dfs, [2 / 3, 1 / 6])
    assert_allclose([found.spread_b[0] ** 2, found.spread_a[0] ** 2], [[4, 4], [2 / 3, 2 / 3]])
    assert found.by_kind == {} and found.result.saved == {}
    head, *_, last = (line.split() for line in str(found).splitlines())
    assert dict(zip(head, last[1:], strict=True)) == {
        "count": "2", "bias_b": "1", "bias_a": "-0.8333", "rms_b": "2.236", "rms_a": "2.167",
        "total_spread": "2.55", "assumed_r": "2.5", "desroziers_r": "3.167",
        "desroziers_hbh": "1.833", "dfs": "0.8333",
    }  # fmt: skip


@pytest.mark.parametrize(
    ("midpoint", "expected"), [(False, [-8 / 3, 2 / 9]), (True, [-19 / 3, 19 / 36])]
)
def test_the_worked_example_of_the_impacts(midpoint, expected):
    found = da.impact(lambda r: (r.mean[0] - 2.5) ** 2, *EXAMPLE, midpoint=midpoint, save="mean")
    assert_allclose(found, [expected])


def test_a_score_must_be_one_number():
    with pytest.raises(TypeError, match="`score` must return one real number"):
        da.impact(lambda result: result.mean, *EXAMPLE)


def linear(values=problem.VALUES[:6]):
    errors = {"model_error": 0.1, "obs_error": 0.3 * np.eye(3) + 0.1}
    obs = da.Observations(problem.TIMES[:6], values, kinds=["a", "b", "a"])
    return da.System(problem.DYNAMICS, problem.OBSERVE, **errors), da.Gaussian(np.zeros(6), 1), obs


@pytest.mark.extended
def test_what_is_missing_or_rejected_counts_for_nothing():
    values = problem.VALUES[:6].copy()
    values[:, 1], values[3, 0] = np.nan, 50
    found = da.diagnose(da.KF(), *linear(values), reject=10)
    impacts = da.impact(energy, da.KF(), *linear(values), reject=10, midpoint=True)
    values[3, 0] = np.nan
    a = values - found.result.mean @ problem.OBSERVE.T
    assert_allclose(found.o_minus_a, a, 0, 1e-12)
    assert_allclose(found.by_kind["a"].rms_a, np.sqrt(np.nanmean(a**2)))
    assert_array_equal(found.by_sensor.count, [3, 0, 5])
    none = dataclasses.asdict(found.by_kind["b"])
    assert none.pop("count") == none.pop("dfs") == 0 and np.isnan(list(none.values())).all()
    assert_array_equal(impacts == 0, np.isnan(values))
    ends = [energy(da.assimilate(da.KF(), *linear(y))) for y in (values, values - found.o_minus_b)]
    assert_allclose(impacts.sum(), ends[0] - ends[1], 1e-9)


def energy(result):
    return jnp.sum((result.mean - 1) ** 2)


def families(by_default):
    """The other filters take minutes to compile."""
    marks = {False: pytest.mark.slow, True: pytest.mark.extended}
    return [pytest.param(e, id=e.name, marks=marks[e.name in by_default]) for e in entries()]


@pytest.mark.parametrize("entry", families({"EKF", "LETKF"}))
def test_every_filter_has_departures_and_impacts_that_match_differences(entry):
    params = problem.parameters(entry)
    filter, system, prior, obs = problem.build(entry, params)

    def rows(values):
        return da.Observations(obs.times[:5], values, locations=obs.locations)

    y, step = problem.VALUES[:5], 1e-6
    diagnose = jax.jit(lambda y: da.diagnose(filter, system, prior, rows(y), key=KEY))
    found = diagnose(y)
    assert_array_equal(np.isfinite(found.o_minus_a), np.isfinite(y))
    assert_array_equal(np.isfinite(found.dfs), np.isfinite(y))
    state = found.result.state
    if hasattr(state, "members"):
        weights = getattr(state.estimate, "weights", None)
        predicted = np.average([system.observe(x, None) for x in state.members], 0, weights)
    else:
        predicted = system.observe(state.mean, None)
    assert_allclose(found.o_minus_a[-1], y[-1] - predicted, 0, 1e-9)
    impacts = jax.jit(lambda y: da.impact(energy, filter, system, prior, rows(y), key=KEY))(y)
    way = np.random.default_rng(0).normal(size=y.shape)
    up, down = (energy(diagnose(y + s * way * found.o_minus_b).result) for s in (step, -step))
    assert_allclose(np.sum(way * impacts), (up - down) / (2 * step), 1e-5)


@pytest.mark.extended
@pytest.mark.parametrize(
    "filter",
    [da.EKF(inflation=1.5), da.ETKF(inflation=da.RTPS(0.9), rotate=True)],
    ids=["EKF", "ETKF"],
)
def test_dfs_is_the_diagonal_of_h_k_whatever_the_inflation(filter):
    members, (system, _, obs) = np.random.default_rng(0).normal(size=(9, 6)), linear()
    found = da.diagnose(filter, system, da.Ensemble(members), obs[:1], t0=obs.times[0], key=KEY)
    seen = np.cov(problem.OBSERVE @ members.T)
    assert_allclose(found.dfs[0], np.diag(seen @ np.linalg.inv(seen + 0.3 * np.eye(3) + 0.1)), 1e-9)


@pytest.mark.extended
def test_a_black_box_leaves_only_dfs_unknown():
    system = da.System(1.0, da.BlackBox(lambda x, cycle: np.array([x, x])), obs_error=[1.0, 4.0])
    found = da.diagnose(da.UKF(), system, *EXAMPLE[2:])
    assert_allclose(found.o_minus_a[0], [7 / 6, -17 / 6])
    assert np.isnan(found.overall.dfs)


LAYERS = da.Layers(da.Grid((2, 4)), [900.0, 500.0], log=True)
TAPER = da.GaspariCohn(1.5, vertical=0.8, variables={"t": {"u": 0.3}, "u": {"t": 0.0, "u": 0.8}})


def layered(filter, dynamics=lambda x, cycle: x, dtype=float, **columns):
    rng = np.random.default_rng(0)
    members = {name: rng.normal(size=(6, 2, 2, 4)).astype(dtype) for name in "tu"}
    values = np.r_[rng.normal(size=5), np.nan]
    obs = da.Observations([1.0], [values], kinds=list("ttuuut"), **columns)
    system = da.System(dynamics, da.Select([0, 9, 16, 21, 26, 3]), obs_error=0.5, geometry=LAYERS)
    return da.diagnose(filter, system, da.Ensemble(members), obs, key=KEY)


@pytest.mark.parametrize(
    "filter",
    [
        pytest.param(
            da.LETKF(localization=TAPER, inflation=1.3), id="LETKF", marks=pytest.mark.extended
        ),
        *(
            pytest.param(filter, id=type(filter).__name__, marks=pytest.mark.slow)
            for filter in [
                da.EAKF(localization=TAPER),
                da.EnKF(localization=TAPER),
                da.RHF(localization=TAPER, bounds={"u": (-0.5, None)}),
                da.EnKFN(),
                da.Var3D(background=1.0),
            ]
        ),
    ],
)
def test_with_offsets_the_predicted_values_are_analyzed_like_the_elements_they_read(filter):
    """After the readings the model only adds 5, so it is the analysis of a still state."""

    def dynamics(x, cycle):
        return jax.tree.map(lambda a: a + 10 * jnp.maximum(cycle.time - 0.5, 0), x)

    early, still = layered(filter, dynamics, offsets=np.full(6, -0.5)), layered(filter)
    assert_allclose([early.o_minus_a, early.dfs], [still.o_minus_a, still.dfs], 0, 1e-8)


@pytest.fixture(scope="module")
def found():
    return layered(da.ETKF(), dtype=np.float32)


def drawn(plot, *arguments, **options):
    ax = plot(*arguments, **options, ax=Figure().subplots())
    ax.figure.draw_without_rendering()
    assert ax.get_xlabel() and ax.get_ylabel()
    return ax


def test_departures_are_drawn_by_time_kind_and_level(found):
    t, u = found.by_kind["t"], found.by_kind["u"]
    assert t.rms_a.dtype == t.dfs.dtype == np.float32
    lines = drawn(da.plot.departures, found, kind="t").lines
    expected = [t.rms_b, t.total_spread, t.rms_a, np.sqrt(0.5 * (1 - t.dfs / 2))]
    assert_allclose([line.get_ydata()[0] for line in lines], expected, 1e-5)
    bars = [bar.get_height() for bar in drawn(da.plot.departures, found, "kind").patches]
    assert_allclose(bars[:2], [t.rms_b / t.total_spread, u.rms_b / u.total_spread], 1e-5)
    profile = drawn(da.plot.departures, found, "level", kind="t").lines[0]
    assert_allclose(profile.get_data(), [np.abs(found.o_minus_b[0, 1::-1]), [500, 900]], 1e-5)
    with pytest.raises(ValueError, match="`kind` is 'q'"):
        da.plot.departures(found, kind="q")


def test_impacts_are_summed_by_position_and_by_label(found):
    impacts = np.array([[1.0, 2, 4, -8, 16, 0]] * 2)
    dots = drawn(da.plot.impact_map, impacts, found.locations, LAYERS).collections[0]
    assert dots.get_offsets().tolist() == [[0, 0], [1, 0], [2, 0], [1, 1]]
    assert dots.get_array().tolist() == [10, 4, 32, -16]
    ax = drawn(da.plot.impact_ranking, impacts, top=2)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["3", "4"]
    bars = drawn(da.plot.impact_ranking, impacts, found.kinds).patches
    assert [bar.get_width() for bar in bars] == [6, 24]


@pytest.mark.slow
def test_a_noisy_and_a_biased_sensor_are_found():
    system = da.System(
        da.models.Lorenz96(),
        da.Select(np.arange(40)),
        obs_error=1.0,
        geometry=da.Grid(40, periodic=True),
    )
    rng, times = np.random.default_rng(0), 0.05 * np.arange(1, 701)
    truth = da.simulate(system, da.Gaussian(np.full(40, 2.0), 1.0), times, key=KEY)[0][299:]
    prior, truth = da.Gaussian(truth[0] + rng.normal(size=40), 1.0), truth[1:]
    errors = rng.normal(size=(400, 40))
    errors[:, 7], errors[:, 25] = 3 * errors[:, 7], errors[:, 25] + 1.5
    letkf = da.LETKF(members=20, localization=da.GaspariCohn(7), inflation=1.04)
    run = letkf, system, prior, da.Observations(times[:400], truth + errors)
    each, sound = da.diagnose(*run, key=KEY).by_sensor, np.delete(np.arange(40), [7, 25])
    totals = da.impact(lambda r: jnp.mean((r.mean - truth) ** 2), *run, key=KEY).sum(0)
    for name, values in [("r", each.desroziers_r), ("bias", each.bias_b), ("impact", totals)]:
        print(name, values[7], values[25], "sound:", values[sound].min(), values[sound].max())
    assert 6.5 <= each.desroziers_r[7] <= 11
    assert set(np.argsort(totals)[-2:].tolist()) == {7, 25}
