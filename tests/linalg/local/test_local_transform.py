import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.linalg.local.problem import (
    LAYERS,
    PLACES,
    UNREACHED,
    M,
    assert_analysis,
    assert_derivatives,
    derivatives,
    flatten,
    local,
    place_by_place,
    problem,
)

analyze, both_modes = jax.jit(local), jax.jit(derivatives)


def test_agrees_with_least_squares_however_accurate_the_observations():
    for scale in [0, *np.geomspace(0.01, 100, 60), 1e3, 1e6]:
        assert_analysis(analyze(*problem(scale)), problem(scale), max(1e-10, 1e-14 * scale))


@pytest.mark.parametrize("r, layers", [(300, 1), (3, 50)])
def test_many_members_or_many_layers(r, layers):
    assert_analysis(analyze(*problem(1, r, layers)), problem(1, r, layers), 1e-10)


def test_an_unreached_place_is_left_exactly_as_it_was():
    X, S, d, weights = problem()
    increment, factor, reached = map(np.asarray, analyze(X, S, d, weights))
    assert_array_equal(reached, np.arange(PLACES) != UNREACHED)
    assert_array_equal(factor[:, :, UNREACHED], X[:, :, UNREACHED])
    assert_array_equal(increment[:, UNREACHED], 0)
    _, factor, reached = analyze(X, S[:, :0], d[:0], weights[:, :0])
    assert_array_equal(factor, X)
    assert not np.any(reached)


def test_float32():
    for scale in np.geomspace(0.01, 100, 20):
        arguments = [np.float32(a) for a in problem(scale)]
        assert_analysis(analyze(*arguments), arguments, 2e-4)

    # Three observations of one variable, far more accurate than its spread.
    x = np.float32([-1e4, 0, 0, 1e4]) / np.float32(2**0.5)
    X, S = np.tile(x[:, None, None], (LAYERS, PLACES)), np.tile(x[:, None], M)
    weights = np.zeros((PLACES, M), np.float32)
    weights[0, :3] = 1
    increment, factor, _ = map(np.asarray, analyze(X, S, np.float32([1, 2, 3, 0, 0, 0]), weights))
    assert increment.dtype == factor.dtype == np.float32
    assert_allclose([increment[0, 0], np.sum(factor[:, 0, 0] ** 2)], [2, 1 / 3], rtol=0.01)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_non_finite_input_gives_nan(bad):
    X, S, d, weights = problem()
    S[1, 0] = bad
    increment, factor, _ = map(np.asarray, analyze(X, S, d, weights))
    assert np.isnan(increment[:, 0]).all() and np.isnan(factor[:, :, 0]).all()


@pytest.mark.parametrize("scale", [0, 0.1, 1, 15, 1e3])
def test_derivatives_match_finite_differences(scale):
    assert_derivatives(both_modes, problem(scale))


def test_a_batch_of_gradients_by_the_weights_alone():
    X, S, d, weights = problem()
    gradient = jax.jit(jax.vmap(jax.grad(lambda a: jnp.sum(local(X, S, d, a * weights)[1]))))
    scales = np.array([0.1, 1, np.nan])
    for got, a in zip(gradient(scales), scales[:2], strict=False):
        up, down = (place_by_place(X, S, d, (a + h) * weights)[1].sum() for h in (1e-6, -1e-6))
        assert_allclose(got, (up - down) / 2e-6, rtol=1e-7)


def test_accelerators_take_many_patches_at_a_time(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    batched = jax.jit(lambda *arguments: local(*arguments))
    for scale in [1, 1e3]:
        assert_analysis(batched(*problem(scale)), problem(scale), 1e-10)

    gradient = jax.jit(jax.grad(lambda *a: jnp.sum(flatten(local(*a))), argnums=(0, 1, 2, 3)))
    exported = jax.export.export(gradient, platforms=["cuda", "tpu"])(*map(np.float32, problem()))
    products = [line for line in exported.mlir_module().splitlines() if "dot_general %" in line]
    assert products and all("HIGHEST" in line for line in products)


def test_an_accelerator_runs_no_loop_of_unknown_length(monkeypatch):
    """It would wait for the host at each test. A loop of known length is a `scan`."""
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    gradient = jax.grad(lambda *a: jnp.sum(flatten(local(*a)) ** 2), argnums=(0, 1, 2, 3))
    program = str(jax.make_jaxpr(gradient)(*problem()))
    assert "scan[" in program and "while[" not in program
