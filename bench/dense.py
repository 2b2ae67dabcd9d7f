"""The dense KF against SciPy: one large system, and many series of one small one."""

from functools import partial

import jax
import numpy as np
from scipy.linalg import cholesky, solve_triangular

import jaxda as da
from bench.harness import compare, race, require_agreement


def matrices(n, m):
    rng = np.random.default_rng(0)
    F, H = 0.95 * np.linalg.qr(rng.normal(size=(n, n)))[0], rng.normal(size=(m, n)) / n**0.5
    Q, R = (np.atleast_2d(np.cov(rng.normal(size=(k, 3 * k)))) for k in (n, m))
    return F, H, 0.1 * Q, R


def scipy_filter(F, H, Q, R, values):
    """The means and likelihoods of series with no gaps, which share one covariance."""
    P, x, means, total = np.eye(len(F)), np.zeros((len(F), len(values))), [], 0.0
    for y in values.transpose(1, 2, 0):
        x, P = F @ x, F @ P @ F.T + Q
        HP = H @ P
        L = cholesky(HP @ H.T + R, lower=True, check_finite=False)
        A, d = (solve_triangular(L, b, lower=True, check_finite=False) for b in (HP, y - H @ x))
        x, P = x + A.T @ d, P - A.T @ A
        total -= np.log((2 * np.pi) ** 0.5 * np.diag(L)).sum() + (d**2).sum(0) / 2
        means.append(x)
    return np.transpose(means, (2, 0, 1)), total


def run(F, H, Q, R, values, dtype=float):
    system, prior = da.System(F, H, model_error=Q, obs_error=R), np.zeros(len(F), dtype)
    obs = da.Observations(1 + np.arange(len(values)), values)
    return partial(da.assimilate, da.KF(), system, da.Gaussian(prior, 1.0), obs)


def large(n=500, cycles=20):
    parts, values = matrices(n, n // 2), np.random.default_rng(1).normal(size=(cycles, n // 2))
    ours, single, theirs = race([
        run(*parts, values),
        run(*parts, values, "float32"),
        partial(scipy_filter, *parts, values[None]),
    ])  # fmt: skip
    others = [
        (name, other.seconds / cycles, require_agreement(ours.result.mean, mean, tolerance))
        for name, other, mean, tolerance in [
            ("SciPy", theirs, theirs.result[0][0], 1e-8),
            ("in float32", single, single.result.mean, 1e-3),
        ]
    ]
    compare(f"KF, n = {n}, m = {n // 2}", cycles, ours, others)


def many(series=1000, cycles=200):
    parts, values = matrices(10, 4), np.random.default_rng(1).normal(size=(series, cycles, 4))

    def one(values):
        result = run(*parts, values)()
        return result.mean, result.log_likelihood

    ours, theirs = race(
        [partial(jax.jit(jax.vmap(one)), values), partial(scipy_filter, *parts, values)]
    )
    apart = max(map(partial(require_agreement, tolerance=1e-8), ours.result, theirs.result))
    title = f"KF, n = 10, m = 4, {series:,} series under vmap"
    compare(title, cycles, ours, [("SciPy", theirs.seconds / cycles, apart)])


def main():
    large()
    many()
