import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from jaxda.linalg.iterative.normal_equations import Solver

SOLVER = Solver(500, jnp.asarray(1e-12))
EIGENVALUES = np.logspace(-3, 6, 10)


def test_a_perfect_guess_takes_no_step_and_leaves_the_derivative_right():
    def solve(scale):
        return SOLVER.solve(lambda v: scale * EIGENVALUES * v, jnp.ones(10), 1 / (1 + EIGENVALUES))

    slope, effort = jax.jit(jax.jacrev(solve, has_aux=True))(1.0)
    assert effort.iterations == 0
    assert_allclose(slope, -EIGENVALUES / (1 + EIGENVALUES) ** 2, 1e-5)


def test_the_quadrature_gives_the_logarithm_over_its_whole_range():
    def estimate(value):
        return SOLVER.log_determinant(lambda v: value * v, 1, jax.random.key(0))[0]

    assert_allclose(jax.jit(jax.vmap(estimate))(EIGENVALUES), np.log1p(EIGENVALUES), 0.005)
