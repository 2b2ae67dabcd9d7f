"""What a user reads off a state after a sweep, and what the end of a cell shows."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxda as da
from tests.io.restart_samples import FOLDER

STORED = [path for path in sorted(FOLDER.glob("format1/[A-Z]*.jaxda")) if "-" not in path.stem]


@pytest.mark.parametrize("path", STORED, ids=lambda path: path.stem)
def test_a_mapped_state_has_each_runs_moments(path):
    state = da.io.load(path)
    is_real = lambda leaf: jax.numpy.issubdtype(leaf.dtype, np.floating)  # noqa: E731
    other = jax.tree.map(lambda leaf: 2 * leaf if is_real(leaf) else leaf, state)
    both = jax.tree.map(lambda *leaves: jax.numpy.stack(leaves), state, other)
    names = ["mean", "std"] + ["members"] * hasattr(state, "members")
    names += ["cov"] * (path.stem not in ("Interpolated", "Marginals"))
    read = jax.jit(lambda state: [getattr(state, name) for name in names])
    for mapped, *each in zip(read(both), read(state), read(other), strict=True):
        assert_allclose(mapped, each, 1e-10, 1e-12)


def test_reprs_show_numbers_and_stay_short():
    system = da.System(0.75, 1.0, model_error=da.PerUnitTime(0.125), obs_error=1.0)
    obs = da.Observations(1.5 + np.arange(100), np.r_[np.nan, np.linspace(-3, 7, 99)])
    result = da.assimilate(da.KF(), system, da.Gaussian(0.0, 1.0), obs)
    taper = da.GaspariCohn(2.5)
    expected = [
        (system, ["0.75", "0.125"]),
        (obs, ["first=1.5", "last=100.5", "from -3 to 7, 1 NaN"]),
        (result, [f"{float(result.log_likelihood):.10g}", "ok=True"]),
        (result.state, ["time=100.5", f"{float(result.state.std):.10g}"]),
        (da.LETKF(inflation={"u": da.RTPS(0.5)}, localization=taper), ["weight=0.5", "=2.5"]),
        (da.Ensemble(np.full((50, 1000), 4.25)), ["[50, 1000] from 4.25"]),
    ]
    for thing, parts in expected:
        assert all(part in repr(thing) for part in parts) and len(repr(thing)) < 600, repr(thing)
    jax.eval_shape(lambda variance: len(repr(da.Gaussian(0.0, variance))), 1.0)
