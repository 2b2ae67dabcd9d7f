"""An LETKF run on one device and on two. `python FILE RANK PORT` makes those two processes."""

import json
import sys

import jax
import numpy as np

import jaxda as da

jax.config.update("jax_enable_x64", True)
if len(sys.argv) > 1:
    address = f"127.0.0.1:{sys.argv[2]}"
    jax.distributed.initialize(
        address, 2, int(sys.argv[1]), coordinator_bind_address=address, initialization_timeout=120
    )
else:
    jax.config.update("jax_num_cpu_devices", 2)

rng, grid = np.random.default_rng(0), da.Grid((7, 10), periodic=True)
system = da.System(
    lambda x, cycle: {"u": 0.9 * x["u"] + 0.1 * jax.numpy.sin(x["k"]), "k": x["k"]},
    da.Interpolate(),
    model_error=0.1,
    obs_error=0.5,
    geometry=grid,
)
prior = da.Gaussian({"u": np.zeros(grid.shape), "k": 1.0}, 1.0)
obs = da.Observations([1, 2, 3], rng.normal(size=(3, 9)), locations=rng.uniform(0, 7, (3, 9, 2)))


def run(inflation, **options):
    letkf = da.LETKF(members=6, inflation=inflation, localization=da.GaspariCohn(1.5))
    return da.assimilate(letkf, system, prior, obs, key=jax.random.key(0), **options)


def likelihood(inflation, **options):
    return run(inflation, throw=False, **options).log_likelihood


one, two = run(1.05), run(1.05, devices=jax.devices())
pairs = zip(*(jax.tree.leaves((r.mean, r.std, r.log_likelihood)) for r in (one, two)), strict=True)
report = {
    "difference": max(np.abs(np.asarray(a) - np.asarray(b)).max() for a, b in pairs),
    "shards": [shard.data.shape for shard in two.state.estimate.members.addressable_shards],
}
if len(sys.argv) == 1:
    rhf = da.RHF(members=6, localization=da.GaspariCohn(1.5), bounds={"u": (-1, None)})
    alone, split = (
        da.assimilate(rhf, system, prior, obs, key=jax.random.key(0), devices=devices).mean["u"]
        for devices in (None, jax.devices())
    )
    report["difference"] = max(report["difference"], float(np.abs(alone - split).max()))
    slope = jax.jit(jax.grad(lambda a: likelihood(a, devices=jax.devices())))(1.05)
    report["slopes"] = [
        float(slope),
        float(likelihood(1.05 + 1e-6) - likelihood(1.05 - 1e-6)) / 2e-6,
    ]
    for kind in (jax.sharding.AxisType.Explicit, jax.sharding.AxisType.Auto):
        with jax.set_mesh(mesh := jax.make_mesh((2,), ("x",), (kind,))):
            spread = run(1.05, devices=mesh).state.std["u"]
        report["difference"] = max(
            report["difference"], np.abs(np.asarray(spread) - one.std["u"][-1]).max().item()
        )
print(json.dumps(report))
