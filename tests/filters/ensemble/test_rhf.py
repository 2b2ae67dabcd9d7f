import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxda as da
from tests.filters.ensemble.plain_rhf import rhf

FREE = (-np.inf, np.inf)
EXAMPLE = {"x": np.array([0.0, 0, 1, 2, 5]), "u": np.array([0.1, 0.3, 0.2, 0.9, 0.6])}


def still(x, cycle):
    return x


def once(filter, members, observe, y, r, geometry=None, **columns):
    system = da.System(still, observe, obs_error=r, geometry=geometry)
    obs = da.Observations([0.0], jnp.asarray(y)[None], **columns)
    return da.assimilate(filter, system, da.Ensemble(members), obs).state.members


def example(y=4.0, r=1.0, members=EXAMPLE, x=(0, None), u=(0, 1)):
    return once(da.RHF(bounds={"x": x, "u": u}), members, da.Select([1]), [y], np.array(r))


def test_the_worked_example():
    new = example()
    assert_allclose(new["x"], [2.780986, 2.780986, 5.185936, 5.689367, 6.437096], 0, 1e-6)
    assert_allclose(new["u"], [0.287860, 0.876621, 0.447152, 0.955017, 0.843413], 0, 1e-6)
    assert new["x"][0] == new["x"][1]


@pytest.mark.parametrize("a", [3.0, -0.5, 1e-150])
def test_it_commutes_with_a_change_of_units(a):
    b = 2 * a
    members = {name: a * x + b for name, x in EXAMPLE.items()}
    x, u = sorted([b, a * np.inf]), sorted([b, a + b])
    new = example(4 * a + b, a**2, members, x, u)
    for name, expected in example().items():
        assert_allclose((new[name] - b) / a, expected, 0, 1e-8)


@pytest.mark.parametrize("case", [{"r": 1e14}, {"y": np.nan}], ids=["vague", "missing"])
def test_an_observation_that_says_nothing_changes_nothing(case):
    for name, new in example(**case).items():
        assert_allclose(new, EXAMPLE[name], 0, 1e-8 * ("r" in case))


def test_what_has_no_spread_neither_moves_nor_moves_others():
    assert_array_equal(example(members=EXAMPLE | {"x": np.zeros(5)})["u"], EXAMPLE["u"])
    assert_array_equal(example(members=EXAMPLE | {"u": np.full(5, 0.3)})["u"], 0.3)


@pytest.mark.parametrize("y", [-1e6, 1e6])
def test_members_start_and_stay_within_the_bounds(y):
    new = example(y, 1e-6, {"x": EXAMPLE["x"] - 0.5, "u": 3 * EXAMPLE["u"] - 0.5})
    assert new["x"].min() >= 0 and new["u"].min() >= 0 and new["u"].max() <= 1


@pytest.mark.extended
def test_many_members_follow_the_rule_of_bayes():
    prior, grid = stats.gamma(0.7), (np.arange(10**6) + 0.5) / 10**6
    members, x = prior.ppf(np.arange(1, 4001) / 4001), prior.ppf(grid)
    weights = stats.norm.pdf(1.0, x, 0.5)
    mean = np.average(x, weights=weights)
    std = np.average((x - mean) ** 2, weights=weights) ** 0.5
    new = once(da.RHF(bounds=(0, None)), members, da.Select([0]), [1.0], 0.25)
    assert_allclose([new.mean(), new.std(ddof=1)], [mean, std], 0, 0.002 * std)


def test_analyze_has_the_slow_flat_tail_and_unbounded_predictions():
    x = np.array([-1.0, 0, 1])
    assert_allclose(da.analyze(da.RHF(), x, x, [100.0], 1.0).mean(), 1.2, 0, 0.05)
    new = da.analyze(da.RHF(bounds=(-0.5, 1.001), inflation=1.2), x, x**3 + x, [1.5], 0.5)
    columns = np.c_[x.clip(-0.5), x**3 + x]
    expected = rhf(columns, [(-0.5, 1.001), FREE], [1.5], [0.5], inflation=1.2)[:, 0]
    assert_allclose(new, expected, 0, 1e-9)


RNG = np.random.default_rng(0)
LAYERS = da.Layers(da.Grid(9), [0.0, 1.0])
COMMON = RNG.normal(size=(8, 1, 1))
FIELDS = {
    "k": COMMON[:, 0, 0] + RNG.normal(size=8),
    "q": (0.5 + 0.4 * (COMMON + RNG.normal(size=(8, 2, 9)))).clip(0, 1),
    "t": COMMON + RNG.normal(size=(8, 2, 9)),
}
SEEN = np.array([1, 11, 3, 20, 30])  # three of q, and two of t
KINDS, Y = ["q", "q", "q", "t", "t"], np.array([0.9, 0.0, np.nan, 1.0, -0.5])
R = np.array([0.02, 0.05, 0.1, 0.5, 1.0])


def flat(members):
    return np.concatenate([np.reshape(leaf, (8, -1)) for leaf in jax.tree.leaves(members)], 1)


def layered(members=FIELDS, y=Y, vertical=1.2, observe=None, **columns):
    variables = {"q": {"t": 0.5, "k": 0.25}, "t": {"q": 0.0}}
    taper = da.GaspariCohn(1.5, vertical=vertical, variables=variables)
    filter = da.RHF(
        localization=taper, inflation={"k": 1.3, "q": 1.1, "t": 1.1}, bounds={"q": (0, 1)}
    )
    return once(filter, members, observe or da.Select(SEEN), y, R, LAYERS, kinds=KINDS, **columns)


@pytest.mark.extended
def test_localization_by_place_level_and_variable_equals_plain_numpy():
    x, bounds = flat(FIELDS), np.array([FREE] + [(0, 1)] * 18 + [FREE] * 18)
    elements = np.r_[1:37, SEEN]
    level, place = np.divmod((elements - 1) % 18, 9)
    weights = da.GaspariCohn(1.5)(place[-5:, None] - place + 0.0)
    weights *= da.GaspariCohn(1.2)(level[-5:, None] - level + 0.0)
    v = np.array([[0.25, 1, 0.5]] * 3 + [[1, 0, 1]] * 2)
    unit = v / np.linalg.norm(v, axis=1, keepdims=True)
    weights = np.array(weights) * np.c_[v[:, 1:].repeat(18, 1), unit @ unit.T]
    placed = rhf(x[:, elements], bounds[elements], Y, R, weights, 1.1)[:, :36]
    own = np.r_[0, SEEN]
    placeless = rhf(x[:, own], bounds[own], Y, R / v[:, 0], inflation=1.3)[:, :1]
    new = flat(layered())
    assert_allclose(new, np.c_[placeless, placed], 0, 1e-8)
    assert_array_equal(new[:, 9], x[:, 9])  # out of reach


@pytest.mark.slow
def test_interpolation_knows_the_bounds_and_float32_agrees():
    locations = np.c_[np.divmod((SEEN - 1) % 18, 9)[::-1]].astype(float)
    members = jax.tree.map(np.float32, FIELDS)
    new = layered(members, observe=da.Interpolate(KINDS), locations=locations)
    assert new["q"].dtype == np.float32
    assert_allclose(flat(new), flat(layered()), 0, 1e-4)


@pytest.mark.slow
def test_gradients_match_differences_where_no_members_tie():
    members = FIELDS | {"q": jax.nn.sigmoid(FIELDS["t"][:, ::-1] + FIELDS["q"])}
    point = members, Y, 1.2
    way = jax.tree.map(lambda a: np.random.default_rng(1).normal(size=np.shape(a)), point)

    def loss(step):
        new = layered(*jax.tree.map(lambda a, b: a + step * b, point, way))
        return sum(jnp.sin(leaf).sum() for leaf in new.values())

    both = jax.jit(jax.value_and_grad(loss))
    assert_allclose(both(0.0)[1], (both(1e-7)[0] - both(-1e-7)[0]) / 2e-7, 1e-5)


@pytest.mark.extended
def test_offsets_read_clipped_members_and_a_restart_goes_on(tmp_path):
    x, filter = np.array([0.2, 0.5, 1.0, 1.4, 2.0]), da.RHF(bounds=(0, None))
    system = da.System(lambda x, c: x**2 - 0.1 * c.dt, da.Select([0]), obs_error=0.5)
    obs = da.Observations([2.0, 4.0], [1.5, 2.0], offsets=[-1.0])
    early = (x**2 - 0.1).clip(0)
    expected = rhf(np.c_[(early**2 - 0.1).clip(0), early], [(0, np.inf)] * 2, [1.5], [0.5])
    whole = da.assimilate(filter, system, da.Ensemble(x), obs, save="members").saved["members"]
    assert_allclose(whole[0], expected[:, 0], 0, 1e-9)
    da.io.save(tmp_path / "a.npz", da.assimilate(filter, system, da.Ensemble(x), obs[:1]).state)
    rest = da.assimilate(filter, system, da.io.load(tmp_path / "a.npz"), obs[1:])
    assert_allclose(rest.state.members, whole[1], 0, 1e-12)


def test_a_forecast_that_blows_up_is_not_clipped_out_of_sight():
    system = da.System(lambda x, cycle: x / 0, da.Select([0]), obs_error=1.0)
    with pytest.raises(da.DivergenceError):
        da.forecast(da.RHF(bounds=(0, 1)), system, da.Ensemble(EXAMPLE["u"]), [1.0])


def test_what_it_cannot_honor_is_named():
    prior, obs = da.Ensemble(EXAMPLE), da.Observations([0.0], [[1.0, 1.0]])
    system = da.System(still, da.Select([0, 1]), obs_error=1.0)
    for settings, changes, words in [
        ({"inflation": da.RTPS(0.5)}, {}, "`inflation` cannot be a RTPS"),
        ({"bounds": (1, 0)}, {}, "low end must be below"),
        ({"bounds": (np.nan, 0)}, {}, "low end must be below"),
        ({"bounds": {"x": 0}}, {}, r"`bounds\['x'\]` must be \(low, high\)"),
        ({"bounds": {"rain": (0, None)}}, {}, "`bounds` names 'rain'"),
        ({}, {"obs_error": np.array([[1, 0.5], [0.5, 1]])}, "`obs_error` is a correlated"),
        ({}, {"obs_error": 0.0}, "divides by the observation error"),
        ({}, {"residual": lambda a, b: a - b}, "`residual`"),
    ]:
        with pytest.raises((TypeError, ValueError), match=words):
            da.assimilate(da.RHF(**settings), system.replace(**changes), prior, obs)
    with pytest.raises(TypeError, match=r"RHF, which `da.smooth` has no smoother for(?!.*RHF)"):
        da.smooth(da.RHF(), system, prior, obs)


@pytest.mark.slow
def test_it_beats_a_clipped_eakf_on_a_fraction():
    distance = np.minimum(np.arange(40), 40 - np.arange(40))
    kernel = np.exp(-(distance**2) / 8)
    smooth = np.stack([np.roll(kernel, k) for k in range(40)]) / np.linalg.norm(kernel)

    def step(x, noise, cycle=None):
        logit = jax.scipy.special.logit(jnp.roll(jnp.clip(x, 1e-4, 1 - 1e-4), 1, -1))
        return jax.nn.sigmoid(0.95 * logit + noise @ smooth)

    def path(x, noise):
        return jax.lax.scan(lambda x, w: (step(x, w),) * 2, x, noise)[1]

    rng = np.random.default_rng(0)
    start = path(jnp.full((41, 40), 0.5), rng.normal(size=(40, 41, 40)))[-1]
    truth = path(start[0], rng.normal(size=(400, 40)))
    obs = da.Observations(np.arange(1, 401), truth[:, ::2] + 0.15 * rng.normal(size=(400, 20)))
    system = da.System(
        da.NonAdditive(step, np.ones(40)),
        da.Select(np.arange(0, 40, 2)),
        obs_error=0.15**2,
        geometry=da.Grid(40, periodic=True),
    )
    taper, crps = da.GaspariCohn(6), []
    for filter in da.EAKF(localization=taper), da.RHF(localization=taper, bounds=(0, 1)):
        prior, key = da.Ensemble(start[1:]), jax.random.key(0)
        members = da.assimilate(filter, system, prior, obs, key=key, save="members").saved
        inside = members["members"].clip(0, 1)
        crps.append(da.metrics.crps(inside, truth)[20:].mean())
        rmse = da.metrics.rmse(inside.mean(1), truth)[20:].mean()
        print(f"{type(filter).__name__}: RMSE {rmse:.4f}, CRPS {crps[-1]:.4f}")
    assert_array_equal(inside, members["members"])
    assert crps[1] <= 0.93 * crps[0]
