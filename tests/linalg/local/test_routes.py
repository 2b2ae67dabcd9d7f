"""Each route on its own, and the choice among them."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxda.linalg.local import transform
from jaxda.linalg.local.chebyshev import LARGEST_BOUND, ladder, level_of
from jaxda.linalg.local.routes import Route, routes_by_level
from tests.linalg.local.problem import (
    assert_analysis,
    assert_derivatives,
    derivatives,
    local,
    place_by_place,
    problem,
)

ROUTES = [route for route in Route if route is not Route.SVD]
FLOAT64 = np.dtype(float)


@pytest.fixture(params=ROUTES, ids=lambda route: route.name)
def route(request, monkeypatch):
    """Take this route wherever it is valid. Beyond that, the series would give a wrong answer."""

    def forced(rank, layers, sensors, places, dtype, platform):
        return (request.param,) * (len(ladder(dtype)) + 1)

    monkeypatch.setattr(transform, "routes_by_level", forced)
    return request.param


def with_norm(norm, r, dtype=float):
    X, S, d, weights = problem(1, r)
    scale = (norm / max(np.linalg.norm(S * w @ S.T) for w in weights)) ** 0.5
    return [a.astype(dtype) for a in (X, scale * S, scale * d, weights)]


@pytest.mark.parametrize(
    "dtype, r, atol",
    [(float, 21, 1e-10), pytest.param("float32", 5, 2e-5, marks=pytest.mark.extended)],
)
def test_every_route_agrees_with_least_squares(route, dtype, r, atol):
    largest = ladder(np.dtype(dtype))[-1]
    largest = min(largest, LARGEST_BOUND) if route is Route.SERIES else largest
    analyze = jax.jit(lambda *arguments: local(*arguments))
    for norm in [0, 1e-20, *np.geomspace(0.01, 0.99 * largest, 12)]:
        arguments = with_norm(norm, r, dtype)
        assert_analysis(analyze(*arguments), arguments, atol)
    arguments[1][1, 0] = np.nan
    assert np.isnan(analyze(*arguments)[1][:, :, 0]).all()


@pytest.mark.extended
def test_every_route_has_both_modes(route):
    both = jax.jit(lambda *arguments: derivatives(*arguments))
    for scale in [0, 1, 5]:
        assert_derivatives(both, problem(scale))


@pytest.mark.extended
@pytest.mark.parametrize("route", [Route.MATRICES], indirect=True)
def test_a_second_derivative_survives_tied_eigenvalues(route):
    X, S, d, weights = problem(r=8)  # five observations at most, so three eigenvalues are 1
    curvature = jax.jit(jax.hessian(lambda a: local(X, S, d, a * weights)[1].sum()))(1.0)
    sums = [place_by_place(X, S, d, a * weights)[1].sum() for a in (0.999, 1, 1.001)]
    assert_allclose(curvature, np.diff(sums, 2)[0] / 1e-6, rtol=1e-5)


def test_the_choice_follows_the_shapes():
    few, many = (routes_by_level(40, layers, 200, 1024, FLOAT64, "cpu") for layers in (1, 30))
    assert few[0] is Route.SERIES and few[-2] is not Route.SERIES
    assert Route.SERIES not in many
    assert few.index(Route.SVD) == many.index(Route.SVD) == len(ladder(FLOAT64))
    assert set(routes_by_level(200, 1, 3, 1024, FLOAT64, "cpu")) == {Route.SVD}
    assert set(routes_by_level(20, 1, 20, 64, FLOAT64, "cpu")) == {Route.SERIES, Route.SVD}


def test_a_level_is_the_lowest_that_covers_the_norm():
    norms = np.append(np.geomspace(1e-3, 1e6, 200), [0, np.inf])
    assert_array_equal(jax.vmap(level_of)(norms), np.searchsorted(ladder(FLOAT64), norms))


@pytest.mark.parametrize("route", [Route.MATRICES], indirect=True)
def test_a_patch_too_large_for_the_cache_is_taken_in_parts(route):
    rng, (r, places, m) = np.random.default_rng(0), (70, 16, 40)
    arguments = [rng.normal(size=shape) for shape in [(r, 2, places), (r, m), m]]
    arguments.append(rng.random((places, m)))
    X, S, d, weights = map(jax.numpy.asarray, arguments)
    tables = rng.permutation(places)[None], np.arange(m)[None]
    analyze = jax.jit(lambda: transform.local_transform(X, S, d, *tables, lambda p, k: weights[p]))
    assert_analysis(analyze(), arguments, 1e-10)


@pytest.mark.parametrize("dtype", [np.dtype("float32"), FLOAT64])
def test_no_route_is_taken_beyond_its_range(dtype):
    for rank in (1, 2, 3, 10, 40, 160):
        for layers, sensors in [(1, 1), (1, 5000), (30, 50), (1000, 200)]:
            routes = np.array(routes_by_level(rank, layers, sensors, 1024, dtype, "cpu"))
            assert routes[-1] is Route.SVD
            assert Route.SERIES not in routes[:-1][ladder(dtype) > LARGEST_BOUND]
            assert rank > 2 or not {Route.REFLECTIONS, Route.MATRICES} & set(routes)


@pytest.mark.parametrize("route", [Route.REFLECTIONS], indirect=True)
def test_a_program_traced_on_a_cpu_lowers_for_accelerators(route):
    analyze = jax.jit(lambda *arguments: local(*arguments))
    for platforms in ["cuda", "tpu"], ["cpu", "cuda"]:
        exported = jax.export.export(analyze, platforms=platforms)(*map(np.float32, problem()))
        assert ("sytrd" in exported.mlir_module()) == ("cpu" in platforms)
