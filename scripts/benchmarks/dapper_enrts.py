"""Print the seconds that DAPPER's EnRTS takes at the size of our Lorenz-96 case.

It runs in DAPPER's own environment. The EnRTS is a different, discrete-time method, without
localization, and it computes its statistics as it goes. It gets the same 40 variables, 10 members
and 20 observations at every Euler step.
"""

import sys
from time import perf_counter

import dapper
import dapper.mods as modelling
import numpy as np
from dapper.da_methods import EnRTS
from dapper.mods.Lorenz96 import dxdt

dapper.set_seed(1)
dapper.tools.progressbar.disable_progbar = True
steps, dt = int(sys.argv[1]), 0.0005
dynamics = {"M": 40, "model": modelling.with_rk4(dxdt, autonom=True, stages=1), "noise": 0.1}
observations = modelling.partial_Id_Obs(40, np.arange(1, 40, 2)) | {"noise": 0.1 / dt}
times, start = modelling.Chronology(dt, dko=1, K=steps, BurnIn=0), modelling.GaussRV(8, 0.01, 40)
system = modelling.HiddenMarkovModel(dynamics, observations, times, start)
truth, data = system.simulate()
began = perf_counter()
EnRTS("PertObs", N=10, DeCorr=0.99).assimilate(system, truth, data)
print(perf_counter() - began)
