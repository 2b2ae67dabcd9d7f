"""The small problem on which every filter is tried, as a function of its parameters."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxda as da
from tests.contract.registry import M, N

CYCLES, GAP = 20, 2  # row GAP is wholly missing
TIMES = 0.5 * np.arange(1, CYCLES + 1)
LOCATIONS = np.array([0.0, 2.0, 3.5])

_rng = np.random.default_rng(0)
DYNAMICS = 0.9 * np.linalg.qr(np.eye(N) + 0.3 * _rng.normal(size=(N, N)))[0]
OBSERVE = np.eye(N)[[0, 2, 3]] + 0.2 * _rng.normal(size=(M, N))
VALUES = _rng.normal(size=(CYCLES, M))
VALUES[GAP] = VALUES[4, 0] = VALUES[11, 1:] = np.nan


def nested(x):
    """A state of the same elements, with a tree and an extra axis around them."""
    return {"field": {"u": x[..., None, :]}}


class Operator(eqx.Module):
    """A matrix plus a small neural network, of a flat state or of a dict."""

    matrix: jax.Array
    network: eqx.Module

    def __call__(self, x, cycle):
        flat = x["field"]["u"][0] if isinstance(x, dict) else x
        y = self.matrix @ flat + 0.2 * self.network(flat)
        return nested(y) if isinstance(x, dict) and len(y) == N else y


def _operator(matrix, linear):
    key, rows = jax.random.key(len(matrix)), len(matrix)
    if linear:
        return Operator(jnp.asarray(matrix), eqx.nn.Linear(N, rows, key=key))
    return Operator(jnp.asarray(matrix), eqx.nn.MLP(N, rows, 4, 1, jnp.tanh, key=key))


_OPERATORS = {
    linear: {"dynamics": _operator(DYNAMICS, linear), "observe": _operator(OBSERVE, linear)}
    for linear in (False, True)
}


def parameters(entry):
    """Everything that a gradient may be taken of."""
    return jax.tree.map(jnp.asarray, {
        **eqx.filter(_OPERATORS[entry.linear], eqx.is_array),
        "model_error": np.linspace(0.05, 0.1, N),
        "obs_error": np.linspace(0.3, 0.5, M),
        "prior_mean": np.linspace(-1, 1, N),
        "prior_var": np.linspace(0.5, 1.5, N),
        "values": VALUES,
        **{f"filter.{name}": np.asarray(value) for name, value in entry.settings.items()},
    })  # fmt: skip


def build(entry, params):
    """The filter, system, prior and observations."""
    operators = _OPERATORS[entry.linear]
    system = da.System(
        **{name: eqx.combine(params[name], operators[name]) for name in operators},
        model_error=params["model_error"],
        obs_error=params["obs_error"],
        geometry=da.Grid(N, periodic=True),
    )
    return (
        entry.build(**{name: params[f"filter.{name}"] for name in entry.settings}),
        system,
        da.Gaussian(params["prior_mean"], params["prior_var"]),
        da.Observations(TIMES, params["values"], locations=LOCATIONS),
    )


def run(entry, params, **options):
    return da.assimilate(*build(entry, params), key=jax.random.key(0), **options)


def direction(params, seed):
    """A random perturbation of each parameter, in proportion to its size."""
    rng = np.random.default_rng(seed)
    return jax.tree.map(lambda p: rng.normal(size=p.shape) * np.nanmean(np.abs(p)), params)


def moved(params, by, step):
    return jax.tree.map(lambda p, v: np.asarray(p) + step * v, params, by)
