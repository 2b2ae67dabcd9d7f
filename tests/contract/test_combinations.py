"""Features in combinations drawn from a seed. On a linear system the Kalman filter is exact."""

import dataclasses
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import jaxda as da
from tests.reference import kalman_filter

N, M, T, DT = 4, 2, 3, 0.25


class Halves(NamedTuple):
    a: jax.Array
    b: jax.Array


EXTRAS = {"count": np.int32(0), "key": jax.random.key(1), "mask": np.array([True, False])}
STRUCTURES = {  # from a flat vector, and back
    "grid": (lambda v: v.reshape(2, 2), lambda x: x.ravel()),
    "class": (lambda v: Halves(v[:2], v[2:]), jnp.concatenate),
    "complex": (lambda v: v[:2] + 1j * v[2:], lambda z: jnp.concatenate([z.real, z.imag])),
    "carried": (lambda v: EXTRAS | {"u": v}, lambda x: x["u"]),
}
SOLVERS = {
    "exact": None,
    "rk4": {"dt": 0.05},
    "tsit5": {"dt": 0.125, "solver": diffrax.Tsit5()},
    "adaptive": {"stepsize_controller": diffrax.PIDController(1e-6, 1e-6)},
}
FILTERS = {
    "EKF": da.EKF(),
    "UKF": da.UKF(),
    "RRKF": da.RRKF(rank=N),
    "RRSQRT": da.RRSQRT(rank=N),
    "CGKF": da.CGKF(iterations=N),
    "SubspaceEKF": da.SubspaceEKF(basis=np.eye(N)),
    "ETKF": da.ETKF(),
    "EAKF": da.EAKF(),
}
CHOICES = {
    "filter": list(FILTERS),
    "solver": list(SOLVERS),
    "dtype": ["float32", "float64"],
    "structure": list(STRUCTURES),
    "covariance": ["diagonal", "dense", "low rank", "spectral"],
    "gaps": ["none", "some", "first row", "a sensor"],
    "transform": ["none", "jit", "vmap", "grad"],
}


@dataclasses.dataclass(frozen=True)
class Case:
    seed: int
    filter: str
    solver: str
    dtype: str
    structure: str
    covariance: str
    gaps: str
    transform: str


def cases(count=24):
    """Each run of eight seeds has every value of every feature, in a new pairing."""
    rng = np.random.default_rng(0)
    for first in range(0, count, 8):
        columns = [rng.permutation(np.resize(values, 8)).tolist() for values in CHOICES.values()]
        for seed, row in enumerate(zip(*columns, strict=True), first):
            marks = [] if seed == 0 else pytest.mark.extended if seed < 3 else pytest.mark.slow
            yield pytest.param(Case(seed, *row), id="-".join([str(seed), *row]), marks=marks)


def covariance(kind, rng):
    """One of that kind, and its matrix."""
    root, variances = rng.normal(size=(N, 2)), rng.uniform(0.2, 1, N)
    matrix = root @ root.T + np.diag(variances)
    if kind == "spectral":
        spectrum = variances[[0, 1, 2, 1]]
        return da.Spectral(spectrum), scipy.linalg.circulant(np.fft.ifft(spectrum).real)
    if kind == "diagonal":
        return variances, np.diag(variances)
    return (matrix if kind == "dense" else da.LowRank(root, variances)), matrix


@pytest.mark.parametrize("case", list(cases()))
def test_a_combination_is_the_kalman_filter(case):
    rng, (shaped, flat) = np.random.default_rng(case.seed), STRUCTURES[case.structure]
    A, H = (rng.normal(size=(rows, N)).astype(case.dtype) / 2 for rows in (N, M))
    mean, values = rng.normal(size=N).astype(case.dtype), rng.normal(size=(T, M))
    gaps = {"none": [], "some": ([1, 2], [0, 1]), "first row": 0, "a sensor": np.s_[:, 1]}
    values[gaps[case.gaps]] = np.nan
    (cov, P), (error, Q) = (covariance(case.covariance, rng) for _ in range(2))
    prior = da.Gaussian(shaped(mean), cov)
    if is_ensemble := hasattr(FILTERS[case.filter], "members"):  # exact with no model error
        root = (np.linalg.cholesky(P).T * (N - 0.5) ** 0.5).astype(case.dtype)
        prior = da.Ensemble(jax.vmap(shaped)(mean + np.concatenate([root, -root])))

    def run(rate):
        def dynamics(x, cycle):
            if case.solver == "exact":
                new = shaped(jax.scipy.linalg.expm(rate * DT * A) @ flat(x))
            else:
                field = lambda t, x, rate: shaped(rate * A @ flat(x))  # noqa: E731
                new = da.ODE(field, args=rate, **SOLVERS[case.solver])(x, cycle)
            return new | {"count": x["count"] + 1} if case.structure == "carried" else new

        system = da.System(
            dynamics,
            lambda x, c: H @ flat(x),
            model_error=None if is_ensemble else error,
            obs_error=0.5,
        )
        obs = da.Observations(DT * np.arange(1, T + 1), values)
        return da.assimilate(FILTERS[case.filter], system, prior, obs, throw=False)

    def exact(rate):
        step = scipy.linalg.expm(rate * DT * A.astype(float))
        return kalman_filter(mean, P, step, Q * (not is_ensemble), H, 0.5 * np.eye(M), values)

    rate = np.ones((), case.dtype)
    tolerance = 2e-4 if case.dtype == "float32" else 2e-5  # the solvers are good to 1e-6
    if case.transform == "grad":
        slope = jax.jit(jax.grad(lambda rate: run(rate).log_likelihood))(rate)
        up, down = (exact(1 + step).log_likelihood.sum() for step in (1e-5, -1e-5))
        assert_allclose(slope, (up - down) / 2e-5, atol=10 * tolerance)
        return
    if case.transform == "vmap":
        sweep = jax.vmap(run)(np.array([0.5, 1], case.dtype))
        result, cov = jax.tree.map(lambda leaf: leaf[1], sweep), sweep.state.cov[1]
        pairs = zip(*map(jax.tree.leaves, (sweep.state.std, sweep.std)), strict=True)
        assert all(np.allclose(last, every[:, -1], atol=tolerance) for last, every in pairs)
    else:
        result = (jax.jit(run) if case.transform == "jit" else run)(rate)
        cov = result.state.cov
    expected, means = exact(1.0), jax.vmap(flat)(result.mean)
    assert means.dtype == case.dtype
    assert_allclose(means, expected.mean, atol=tolerance)
    assert_allclose(cov, expected.cov[-1], atol=tolerance)
    assert_allclose(result.log_likelihood, expected.log_likelihood.sum(), atol=10 * tolerance)
    if case.structure == "carried":
        assert result.mean["count"].tolist() == [1, 2, 3]
