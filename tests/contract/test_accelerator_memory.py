"""The filters for large states stay small in the programs that accelerators get."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxda as da

SIDE, RANK = 100, 10
N = SIDE**2
LOCAL = {"localization": da.GaspariCohn(6.0)}
BASIS = np.eye(N, RANK)
STATIC = da.Ensemble(np.random.default_rng(0).normal(size=(RANK, SIDE, SIDE)))

FILTERS = {
    **{
        kind.__name__ + name: kind(members=RANK, **options)
        for kind in (da.EnKF, da.DEnKF, da.EAKF)
        for name, options in [("", {}), ("-local", LOCAL)]
    },
    **{k.__name__: k(members=RANK) for k in (da.ETKF, da.EnKFN, da.IEnKS, da.ParticleFilter)},
    "LETKF": da.LETKF(members=RANK, **LOCAL),
    **{k.__name__: k(iterations=RANK) for k in (da.CGKF, da.CGVKF, da.LBFGSKF, da.LBFGSVKF)},
    "RRKF": da.RRKF(rank=RANK),
    "RRKF-domain": da.RRKF(rank=RANK, localize="domain", **LOCAL),
    "RRKF-covariance": da.RRKF(rank=RANK, localize="covariance", **LOCAL),
    "RRSQRT": da.RRSQRT(rank=RANK),
    "RRSQRT-lanczos": da.RRSQRT(rank=RANK, truncation="lanczos"),
    "AdaptiveUKF": da.AdaptiveUKF(max_rank=RANK),
    **{
        k.__name__: k(basis=BASIS) for k in (da.SubspaceKF, da.SubspaceEKF, da.SubspaceUKF, da.ROKF)
    },
    "SubspaceEnKF": da.SubspaceEnKF(basis=BASIS, members=RANK),
    "Var3D": da.Var3D(background=1.0),
    "Var4D": da.Var4D(background=1.0, window=2),
    "EnVar": da.EnVar(members=RANK, background=1.0, **LOCAL),
    "EnOI": da.EnOI(background=STATIC, **LOCAL),
}


def largest_array(program):
    """In bytes."""
    arrays = set(re.findall(r"tensor<((?:\d+x)+)[a-z]+(\d+)>", program))
    return max(
        math.prod(map(int, s.split("x")[:-1])) * max(int(bits) // 8, 1) for s, bits in arrays
    )


@pytest.mark.extended
@pytest.mark.parametrize("name, backend", [*((name, "gpu") for name in FILTERS), ("LETKF", "tpu")])
def test_ten_thousand_states_need_no_array_of_a_gigabyte(name, backend, monkeypatch):
    """Each program is lowered for both. Only the local analysis is traced differently on them."""
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    system = da.System(
        lambda x, cycle: 0.9 * x,
        da.Select(np.arange(N)),
        model_error=None if name == "AdaptiveUKF" else 0.1,  # it would add n directions
        obs_error=1.0,
        geometry=da.Grid((SIDE, SIDE), periodic=True),
    )
    obs = da.Observations([1.0, 2.0], np.zeros((2, N)))

    def run(mean):
        prior = da.Gaussian(mean, 1.0)
        return da.assimilate(FILTERS[name], system, prior, obs, key=jax.random.key(0), throw=False)

    mean = jnp.zeros((SIDE, SIDE), "float32")
    traced = jax.jit(run).trace(mean)
    size = largest_array(traced.lower(lowering_platforms=("cuda", "tpu")).as_text())
    assert 4 * N <= size < 1e9
