"""What the tests of tuning share: loads, parts of feeders, and plain OpenDSS as the judge."""

from contextlib import nullcontext

import numpy as np
from circuits import KV, users_engine

from dss_svr_plugin.studies.pool import Outcome

DAY = [0.3, 0.55, 1.0, 0.7]
DAYS = [level * scale for scale in (1, 0.8, 1.2, 0.9, 0.6, 1.1) for level in DAY]
FINE = {"positions": 16, "step": 0.00625}
CAPACITOR = f"New Capacitor.c bus1=end kv={KV} kvar=900"
CAP_CONTROL = "New CapControl.c capacitor=c element=line.mid_end ptratio=60 ctratio=20 deadtime=0"
PV = f"New PVSystem.pv bus1=end kv={KV} pmpp=6000 kva=6000 %cutin=0 %cutout=0"


class InProcess(nullcontext):
    """The pool's interface without its processes, which cost seconds. The docs' walk-through has them."""

    def run(self, function, jobs, shared, on_done):
        for name, arguments in jobs.items():
            on_done(name, Outcome(function(shared, *arguments)))


def plain_loop(text, settings, loads=DAYS, v_min=0.95):
    """Violating steps and cost, in OpenDSS alone. `v_min` is by node past the source, or one for all."""
    dss = users_engine(f"{text}\n{settings}\nSet Tolerance=1e-7 MaxIterations=100 MaxControlIter=200")
    violating, import_kwh, taps, closed = 0, 0.0, [], []
    for level in loads:
        dss.Solution.LoadMult(level)
        dss.Solution.Solve()
        v_pu = np.array(dss.Circuit.AllBusMagPu()[3:])
        violating += bool(np.any((v_pu < np.array(v_min) - 1e-4) | (v_pu > 1.05 + 1e-4)))
        import_kwh -= 6 * dss.Circuit.TotalPower()[0]
        taps.append([dss.RegControls.TapNumber() for _ in dss.RegControls])
        closed.append([sum(dss.Capacitors.States()) for _ in dss.Capacitors])
    return violating, import_kwh + sum(
        p * np.abs(np.diff(at, axis=0)).sum() for p, at in ((2, taps), (10, closed))
    )


def new_values(result):
    return dict(zip(result.settings.setting, result.settings.new, strict=True))
