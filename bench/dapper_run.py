"""DAPPER's side of `ensemble.py`. It runs in DAPPER's own environment, on one `.npz` file."""

import sys
import time

import dapper.da_methods
import dapper.mods
import dapper.tools.progressbar
import numpy as np
from dapper.mods.Lorenz96 import step
from dapper.tools.localization import nd_Id_localization

with np.load(sys.argv[1]) as file:
    members, values, half_width = file["members"], file["values"], float(file["half_width"])
(count, n), dapper.tools.progressbar.disable_progbar = members.shape, True

observe = dapper.mods.partial_Id_Obs(n, np.arange(n))
observe |= {"noise": 1, "localizer": nd_Id_localization((n,), (2,))}  # pairs, as its examples have
operator = dict if dapper.__version__.startswith("1.7.") else dapper.mods.Operator
problem = dapper.mods.HiddenMarkovModel(
    operator(M=n, model=step, noise=0),
    operator(**observe),
    dapper.mods.Chronology(0.05, dko=1, Ko=len(values) - 1, BurnIn=0),
    dapper.mods.RV(M=n, func=lambda _: members.copy()),
)
truth, seconds = np.vstack([values[:1], values]), []  # only its statistics read the truth
for _ in range(2):
    method = dapper.da_methods.EnKF("Sqrt", N=count, infl=1.02)
    if half_width:
        method = dapper.da_methods.LETKF(N=count, infl=1.02, loc_rad=half_width / 1.82)
    start = time.process_time()
    method.assimilate(problem, truth, values, liveplots=False)
    seconds.append(time.process_time() - start)
np.savez(sys.argv[1], means=method.stats.mu.a, seconds=min(seconds), version=dapper.__version__)
