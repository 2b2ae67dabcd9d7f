import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxda.linalg.iterative.krylov import conjugate_gradients
from jaxda.linalg.iterative.lanczos import lanczos
from jaxda.linalg.iterative.lbfgs import bfgs, inverse_bfgs

SIZE = 12
PROBE = np.random.default_rng(0).normal(size=SIZE)


def shifts(k):
    return jnp.roll(PROBE, k)


def with_spectrum(values, seed=1):
    rotation = np.linalg.qr(np.random.default_rng(seed).normal(size=(len(values),) * 2))[0]
    return (rotation * values) @ rotation.T


GENERIC = with_spectrum(np.geomspace(1, 100, SIZE))
RHS = np.random.default_rng(2).normal(size=SIZE)


@functools.partial(jax.jit, static_argnames=("iterations", "fill"))
def run(matrix, rhs, iterations, tolerance=0.0, fill=False):
    restart = shifts if fill else None
    return conjugate_gradients(
        lambda v: matrix @ v, rhs, iterations, tolerance=tolerance, fill=restart
    )


def outer(factor):
    return np.asarray(factor) @ np.asarray(factor).T


def textbook_steps(matrix, rhs, count):
    """The steps s of plain conjugate gradients from zero."""
    residual = direction = rhs
    for _ in range(count):
        step = direction * (residual @ residual) / (direction @ matrix @ direction)
        residual, old = residual - matrix @ step, residual
        direction = residual + direction * (residual @ residual) / (old @ old)
        yield step


def test_two_steps_worked_by_hand():
    matrix, rhs = np.array([[4.0, 1, 0], [1, 3, 1], [0, 1, 2]]), np.array([1.0, 0, 0])
    krylov = run(matrix, rhs, 2)
    assert_allclose(krylov.solve(rhs), np.array([3, -1, 0]) / 11, atol=1e-14)
    assert_allclose(11 * outer(krylov.conjugate), [[3, -1, 0], [-1, 4, 0], [0, 0, 0]], atol=1e-14)
    assert_allclose(outer(krylov.factor), [[4, 1, 0], [1, 3, 1], [0, 1, 4 / 11]], atol=1e-14)
    projection = outer(krylov.basis)
    assert_allclose(projection @ matrix @ projection, [[4, 1, 0], [1, 3, 0], [0, 0, 0]], atol=1e-14)


def test_the_iterate_is_that_of_textbook_conjugate_gradients():
    krylov = run(GENERIC, RHS, 5)
    iterate = sum(textbook_steps(GENERIC, RHS, 5))
    assert_allclose(krylov.solve(RHS), iterate, rtol=1e-10)
    assert_allclose(krylov.residual(RHS), RHS - GENERIC @ iterate, rtol=1e-9)


@pytest.mark.parametrize("iterations", [5, 50])
def test_factors_are_conjugate_and_approach_from_below(iterations):
    matrix = with_spectrum(np.geomspace(1, 1e4, SIZE))
    basis, conjugate, factor, _, steps, rank = map(np.asarray, run(matrix, RHS, iterations))
    assert steps == rank == min(iterations, SIZE)
    assert_allclose(basis.T @ basis, np.eye(rank), atol=1e-13)
    assert_allclose(conjugate.T @ matrix @ conjugate, np.eye(rank), atol=1e-11)
    assert np.linalg.eigvalsh(np.linalg.inv(matrix) - outer(conjugate)).min() > -1e-11
    assert np.linalg.eigvalsh(matrix - outer(factor)).min() > -1e-9


def test_it_stops_at_the_first_iterate_within_tolerance():
    iterates = np.cumsum(list(textbook_steps(GENERIC, RHS, 9)), axis=0)
    norms = np.linalg.norm(RHS - iterates @ GENERIC, axis=1)
    tolerances = np.array([1.001 * norms[4], 1.001 * norms[7], 1e9])
    krylov = jax.vmap(lambda tolerance: run(GENERIC, RHS, 50, tolerance))(tolerances)
    expected = [1 + np.argmax(norms <= tolerance) for tolerance in tolerances[:2]]
    assert list(krylov.steps) == [*expected, 0]
    assert not np.any(krylov.basis[0, :, expected[0] :])


def test_without_fill_a_zero_residual_and_a_breakdown_end_the_iteration():
    krylov = run(GENERIC, np.zeros(SIZE), 5)
    assert not any(np.any(part) for part in krylov)
    krylov = run(with_spectrum(np.repeat([1.0, 3.0], 6)), RHS, 5)
    assert krylov.steps == 2
    assert_allclose(krylov.residual(RHS), 0, atol=1e-14)


@pytest.mark.parametrize("matrix", [GENERIC, 2 * np.eye(SIZE)], ids=["generic", "identity"])
@pytest.mark.parametrize("rhs", [RHS, np.zeros(SIZE)], ids=["rhs", "zero"])
def test_fill_uses_every_column(matrix, rhs):
    krylov = run(matrix, rhs, SIZE, fill=True)
    assert_allclose(outer(krylov.conjugate), np.linalg.inv(matrix), atol=1e-13)
    assert_allclose(outer(krylov.factor), matrix, atol=1e-12)
    conjugate = run(matrix, rhs, SIZE - 1, fill=True).conjugate
    assert_allclose(conjugate.T @ matrix @ conjugate, np.eye(SIZE - 1), atol=1e-12)


@pytest.mark.parametrize(("iterations", "fill"), [(50, False), (SIZE - 1, True), (SIZE, True)])
def test_the_factor_of_a_singular_matrix_is_exact(iterations, fill):
    for seed in range(20):
        matrix = outer(np.random.default_rng(seed).normal(size=(SIZE, 5)))
        krylov = run(matrix, RHS, iterations, fill=fill)
        assert_allclose(outer(krylov.factor), matrix, atol=1e-10)


def test_fill_finds_every_copy_of_an_eigenvalue_beside_a_null_space():
    matrix = with_spectrum([1.0] * 4 + [0.0] * 8)
    krylov = run(matrix, RHS, SIZE - 1, fill=True)
    assert krylov.rank == 4
    assert_allclose(outer(krylov.factor), matrix, atol=1e-12)


def test_full_rank_keeps_unlike_scales():
    units = np.geomspace(1e-9, 1e9, SIZE)
    krylov = run(GENERIC * np.outer(units, units), RHS, SIZE, fill=True)
    assert_allclose(outer(krylov.factor / units[:, None]), GENERIC, atol=1e-11)


@pytest.mark.parametrize(("iterations", "fill"), [(5, False), (SIZE - 1, True), (SIZE, True)])
def test_nan_is_not_swallowed(iterations, fill):
    krylov = run(np.full((SIZE, SIZE), np.nan), RHS, iterations, fill=fill)
    assert np.isnan(krylov.factor).any() and np.isnan(krylov.solve(RHS)).all()


def test_lanczos_ends_when_its_restarts_are_exhausted():
    matrix = with_spectrum([4.0, 4, 4, 1, 1, 1] + [0] * 6)

    @jax.jit
    def iterate():
        return lanczos(matrix.__matmul__, jnp.zeros(SIZE), 9, restart=lambda k: matrix @ shifts(k))

    matrix = jnp.asarray(matrix)
    basis, images, progress = iterate()
    assert progress.steps == 6
    assert_allclose(np.linalg.eigvalsh(basis.T @ images)[3:], [1, 1, 1, 4, 4, 4], atol=1e-13)


def test_lbfgs_operators_equal_the_bfgs_recursions():
    steps = list(textbook_steps(GENERIC, RHS, 5))
    last = GENERIC @ steps[-1]
    inverse = np.eye(SIZE) * (steps[-1] @ last) / (last @ last)
    for s in steps:
        y = GENERIC @ s
        shear = np.eye(SIZE) - np.outer(s, y) / (s @ y)
        inverse = shear @ inverse @ shear.T + np.outer(s, s) / (s @ y)

    @functools.partial(jax.jit, static_argnums=0)
    def dense(build):
        operator = build(run(GENERIC, RHS, 5))
        return jax.vmap(operator.multiply)(jnp.eye(SIZE)), operator.diagonal()

    for build, expected in [(inverse_bfgs, inverse), (bfgs, np.linalg.inv(inverse))]:
        matrix, diagonal = dense(build)
        assert_allclose(matrix, expected, atol=1e-10)
        assert_allclose(diagonal, np.diag(expected), atol=1e-10)


@pytest.mark.parametrize(
    ("matrix", "iterations", "fill"),
    [
        (GENERIC, 9, False),
        (with_spectrum(np.repeat([1.0, 2.0, 5.0], 4)), 8, True),
        (with_spectrum(np.repeat([0.0, 2.0, 5.0], 4)), SIZE, True),
    ],
    ids=["early stop", "restarts", "singular"],
)
def test_derivatives_match_central_differences(matrix, iterations, fill):
    def loss(t):
        warped = matrix + t * matrix @ matrix  # moves the eigenvalues and keeps their ties
        normal = GENERIC[0] + 10 * t * RHS
        turn = jnp.eye(SIZE) - 2 * jnp.outer(normal, normal) / (normal @ normal)
        krylov = run(turn @ warped @ turn.T, RHS + t * PROBE, iterations, 1.5, fill)
        value = PROBE @ bfgs(krylov).multiply(RHS)
        return value if iterations == SIZE else value + PROBE @ inverse_bfgs(krylov).multiply(RHS)

    both = jax.jit(jax.value_and_grad(loss))
    slope = (both(1e-6)[0] - both(-1e-6)[0]) / 2e-6
    assert_allclose(both(0.0)[1], slope, rtol=1e-6)


def test_second_derivatives_match_central_differences():
    def loss(t):
        basis = lanczos(lambda v: GENERIC @ v + t * PROBE * v, RHS + t, 4).basis
        return jnp.sum((PROBE @ basis) ** 2)

    both = jax.jit(lambda t: jax.jvp(jax.grad(loss), (t,), (1.0,)))
    assert_allclose(both(0.0)[1], (both(1e-5)[0] - both(-1e-5)[0]) / 2e-5, rtol=1e-6)
