"""Feeders drawn at random from all that people write, and a plain OpenDSS loop as their judge.

`drawn_feeders.py` has one layout, and goes deep into its controls. These go wide.
"""

import math
import re
from typing import NamedTuple

import numpy as np
from circuits import KV, KV_LN, SOURCE, bank, feeder, line, load, users_engine
from drawn_feeders import INVERTER_CONTROLS, STORAGE_CONTROLS
from opendssdirect import DSSException

STEPS = 8
CAP_CONTROLS = (
    "type=kvar onsetting=350 offsetting=-250 ctratio=1 ptratio=1",
    "type=voltage onsetting=117 offsetting=124 ptratio=60",
    "type=current onsetting=45 offsetting=25 ctratio=1",
    "type=pf onsetting=0.95 offsetting=-0.95",
    "type=time onsetting=2 offsetting=5",
    "type=follow controlsignal=switching",
    "type=kvar onsetting=350 offsetting=-250 ctratio=1 ptratio=60 voltoverride=yes vmin=114 vmax=126",
)
REGULATOR_SETTINGS = (
    "",
    "r=2 x=3 ctprim=200",
    "ldc_z=3 ctprim=200 vlimit=126",
    "reversible=yes revneutral=yes revthreshold=200",
    "cogen=yes revthreshold=100 revvreg=119 revband=3",
    "inversetime=yes maxtapchange=2",
    "bus=mid.1 vreg=119",
    "enabled=no",
)
MORE_INVERTER_CONTROLS = (
    "New InvControl.i mode=voltvar vvc_curve1=vv",
    "New InvControl.i derlist=[PVSystem.own] mode=wattpf wattpf_curve=wp",
    "New InvControl.i derlist=[PVSystem.own] mode=wattvar wattvar_curve=wv",
    "New InvControl.i derlist=[PVSystem.own] mode=dynamicreaccurr dbvmin=0.99 dbvmax=1.01",
    "New InvControl.i derlist=[PVSystem.own] mode=voltvar vvc_curve1=vv enabled=no",
)
SECOND_SOURCES = (
    f"New Vsource.tie bus1=end basekv={KV} pu=1.0 angle=-1 r1=8 x1=30 r0=16 x0=60",
    f"New Vsource.tie bus1=a basekv={KV} pu=1.01 r1=1 x1=5 r0=2 x0=10 daily=grid",
    f"New Vsource.tie bus1=end basekv={KV} enabled=no",
    "New Isource.tie bus1=mid amps=8 angle=-5 daily=load",
)
PROTECTION = (
    "New Fuse.f monitoredobj=line.end_x monitoredterm=1 ratedcurrent={amps}",
    "New Recloser.f monitoredobj=line.end_x monitoredterm=1 phasetrip={amps} groundtrip=400",
    "New Relay.f monitoredobj=line.end_x monitoredterm=1 phasecurve=very_inv phasetrip={amps}",
    "New SwtControl.f switchedobj=line.end_x switchedterm=1",
)
CUT_OFF = (
    f"New PVSystem.far bus1=far kv={KV} pmpp=300 kva=330 daily=sun",
    f"New Generator.far bus1=far kv={KV} kw=200 daily=sun",
    f"New Storage.far bus1=far kv={KV} kwrated=100 kva=100 kwhrated=400",
    load("far", "far", 100, extra="daily=sun"),
    load("far", "far.1.2", 100, extra="daily=sun"),
)
OTHER_MACHINES = (
    f"New IndMach012.m bus1=mid kv={KV} kw=150 kva=200 conn=delta daily=load",
    f"New Reactor.m bus1=mid kv={KV} kvar=150",
    "New Fault.m bus1=end.2 r=900",
)


class Drawn(NamedTuple):
    text: str
    seconds: int
    mode: str  # that in which a plain loop follows its shapes


def draw(seed):
    random = np.random.default_rng(seed)

    def one_of(options):
        return options[random.integers(len(options))]

    def sometimes(share, text):
        return text if random.random() < share else ""

    def shape(name, low, high):
        values = random.uniform(low, high, STEPS).clip(-1 if name == "cycle" else 0, 1.2).round(3)
        return f"New LoadShape.{name} npts={STEPS} sinterval={seconds} mult={values.tolist()}"

    def customer(name, bus, kw):
        extra = f"daily=load status={one_of(['variable'] * 4 + ['fixed', 'exempt'])}"
        return load(name, bus, kw, random.integers(1, 9), extra + sometimes(0.1, " enabled=no"))

    def generator(name, bus):
        model = one_of([1, 2, 3, 3, 4, 5, 7])
        text = f"New Generator.{name} bus1={bus} kv={KV} kw={random.integers(50, 400)} kva=600 model={model}"
        text += " maxkvar=250 minkvar=-250" if model == 3 else f" pf={one_of([1, 0.95, -0.95])}"
        return text + one_of(["", " daily=sun", " daily=load", " daily=load conn=delta", " enabled=no"])

    control_mode, seconds = one_of([("static", 3600)] * 3 + [("time", 20), ("static", 900), ("event", 3600)])
    hours, kind = STEPS * seconds / 3600, one_of(["ganged", "wye", "wye", "open delta", "one phase"])
    times = {"third": hours / 3, "sixth": hours / 6, "first": 2 * seconds / 3600}
    data = [
        *(shape(name, 0.2, 1.1) for name in ("load", "other")),
        shape("sun", -0.4, 1.1),
        shape("cycle", -1, 1),
        shape("grid", 0.99, 1.01),
        shape("switching", -1, 1),
        "New XYCurve.vv npts=4 xarray=[.5 .92 1.08 1.5] yarray=[.4 .4 -.4 -.4]",
        "New XYCurve.vw npts=4 xarray=[.5 1.0 1.1 1.5] yarray=[1 1 .2 .2]",
        "New XYCurve.wp npts=3 xarray=[0 .5 1] yarray=[-1 -.98 -.9]",
        "New XYCurve.wv npts=3 xarray=[0 .5 1] yarray=[0 0 -.4]",
    ]
    regulator = {"ganged": "r", "one phase": "r"}.get(kind, "r1")
    branches = [
        line("src", "a", 1),
        bank(kind, "a", "r", positions=16, step=0.00625)
        + f"\nEdit RegControl.{regulator} delay={one_of([15, 45])} {one_of(REGULATOR_SETTINGS)}",
        line("r", "mid", 4),
        line("mid", "end", 3),
        line("end", "x", 1, "one", ".1"),
        sometimes(0.15, line("r", "end", 9) + one_of(["", " enabled=no"])),
        sometimes(0.25, f"{line('end', 'far', 1)} enabled=no\n{one_of(CUT_OFF)}"),
        sometimes(0.3, one_of(SECOND_SOURCES)),
        sometimes(0.2, one_of(OTHER_MACHINES)),
        customer("mid", "mid", 1200),
        customer("end", one_of(["end", "end.2", "end.2.3"]), 500),
        customer("x", "x.1", 150),
        sometimes(0.6, generator("g", "end")),
        sometimes(0.2, generator("h", "mid")),
        sometimes(
            0.25,
            f"New Transformer.shop phases=3 buses=[mid shop] kvs=[{KV} 0.48] kvas=[500 500] xhl=4 "
            f"conns=[{one_of(['delta wye', 'wye wye', 'delta delta'])}]\n"
            f"New Load.shop bus1=shop kv=0.48 kw=200 conn=delta daily=load",
        ),
    ]
    controls = []  # each names elements, so it comes after them
    if random.random() < 0.6:
        steps = one_of(["kvar=300", "numsteps=2 kvar=[200 200]", "kvar=300 conn=delta"])
        branches.append(f"New Capacitor.c bus1=end kv={KV} {steps}")
        control = f"New CapControl.{one_of(['c', regulator])} capacitor=c element=line.mid_end"
        control += f" {one_of(CAP_CONTROLS)} delay={one_of([10, 50])} delayoff=30 deadtime=90"
        controls.append(sometimes(0.8, control + sometimes(0.1, " enabled=no")))
    if random.random() < 0.6:
        branches.append(f"New PVSystem.own bus1=end kv={KV} pmpp=1500 kva=1700 daily=sun %cutin=15 %cutout=5")
        branches.append(sometimes(0.3, f"New PVSystem.off bus1=x.1 phases=1 kv={KV_LN} pmpp=50 enabled=no"))
        control = one_of([*INVERTER_CONTROLS, *MORE_INVERTER_CONTROLS]).format(window=4 * seconds)
        # One that lists no units may be written above them.
        (data if "list=" not in control and random.random() < 0.5 else controls).append(
            sometimes(0.8, control)
        )
    if random.random() < 0.3:
        size = f"kwrated=400 kva=400 kwhrated={200 * hours} %stored=60"
        branches.append(f"New Storage.b bus1=mid kv={KV} {size}")
        controls.append(one_of(STORAGE_CONTROLS).format(**times))
    controls.append(sometimes(0.25, one_of(PROTECTION).format(amps=one_of([8, 100]))))
    if "Generator.g" in "".join(branches):
        controls.append(sometimes(0.15, "New GenDispatcher.d element=line.r_mid kwlimit=900 kwband=300"))
    controls.append(sometimes(0.2, "New EnergyMeter.m element=line.src_a\nNew Monitor.m element=line.r_mid"))

    reshaping, mode = one_of(
        [("", "daily")] * 4
        + [
            ("Edit Load.mid daily=other", "daily"),
            ("Edit Load.mid yearly=other", "yearly"),
            (shape("load", 0.2, 1.1).replace("New", "Edit"), "daily"),
        ]
    )
    if re.search(r"Load.mid .*enabled=no", "\n".join(branches)):
        mode = "daily"
    if mode == "yearly":  # in which only loads and sources fall back on their daily shapes
        kept = ("New PVSystem", "New Generator", "New IndMach", "Edit Storage")
        branches, controls = (
            [
                "\n".join(_with_yearly(row) if row.startswith(kept) else row for row in part.split("\n"))
                for part in parts
            ]
            for parts in (branches, controls)
        )
    options = [
        reshaping,
        sometimes(0.2, "Set LoadMult=0.8"),
        sometimes(0.1, "Set GenMult=0.7"),
        sometimes(0.1, "Set Year=3 %Growth=4"),
        f"Set ControlMode={control_mode}",
    ]
    text = feeder(
        *data,
        *random.permutation(branches),
        *random.permutation(controls),
        *options,
        source=SOURCE.replace("pu=1.0", f"pu={one_of([0.98, 1.0, 1.03])}"),
        bases=f"{KV} 0.48",
        frequency=one_of([60, 60, 50]),
    )
    return Drawn(text + sometimes(0.3, "Set MaxControlIter=200 MaxIterations=100\nSolve\n"), seconds, mode)


def _with_yearly(row):
    return f"{row} yearly={row.partition('daily=')[2].split()[0]}" if "daily=" in row else row


class Flow(NamedTuple):
    import_kw: float
    taps: dict
    v_pu: dict  # to ground, by node, as phasors
    sound: bool  # OpenDSS converged, its controls settled, and its powers add up


def plain_loop(drawn, held_taps=None):
    """A flow for each step. As in a study, the first step has no delays.

    `held_taps` are positions by step and regulator, at which the RegControls are then held.
    """
    text, seconds, flows = drawn.text, drawn.seconds, []
    if "bus1=far" in text:  # or the matrix is singular whenever that unit has no power
        text = text.replace(
            "Set VoltageBases", f"New Capacitor.far bus1=far kv={KV} kvar=1\nSet VoltageBases"
        )
    if re.search(r"InvControl.i mode.*PVSystem.own", text, re.S):  # it has no bus until it is edited
        text = text.replace("Set VoltageBases", "Edit InvControl.i enabled=yes\nSet VoltageBases")
    try:
        dss = users_engine(text)
    except DSSException:  # the controls hunt at the feeder's own Solve
        return []
    control_mode = dss.Solution.ControlMode()
    dss.Circuit.SetActiveElement("Line.end_x")
    tripped = dss.CktElement.IsOpen(1, 1)
    dss(f"Set Mode={drawn.mode} Number=1 StepSize={seconds}s Tolerance=1e-7 MaxIterations=200")
    if tripped:  # setting the mode has reclosed it
        dss("Open Line.end_x 1")
    dss("Set MaxControlIter=200")
    if held_taps is not None:
        dss("BatchEdit RegControl..* maxtapchange=0")
    for k in range(STEPS):
        dss.Solution.ControlMode(control_mode if k else 0)
        for name, tap in held_taps[k].items() if held_taps is not None else ():
            dss.RegControls.Name(name)
            dss.RegControls.TapNumber(int(tap))
        if k == 0 and any(generator.Model() == 3 for generator in dss.Generators):
            _leave_cold_start(dss, seconds)
        dss(f"Set Time=({k * seconds // 3600}, {k * seconds % 3600})")  # event mode lets the clock drift
        try:
            dss.Solution.Solve()
            sound = dss.Solution.Converged()
        except DSSException:
            sound = False
        flows.append(_flow(dss, sound))
        if not flows[-1].sound:
            break
    return flows


def _leave_cold_start(dss, seconds):
    """It leaves the matrix stale where a generator holds its voltage."""
    dss(f"Set Time=({seconds // 3600}, {seconds % 3600})")
    dss.Solution.InitSnap()
    dss.Solution.SolveNoControl()
    dss.YMatrix.SystemYChanged(True)


def _flow(dss, sound):
    import_kw, taken_kw = -dss.Circuit.TotalPower()[0], 0.0
    for name in dss.Circuit.AllElementNames():
        if name.startswith(("Load", "Gen", "PV", "Storage.", "Ind", "Line", "Tr", "Capa", "Rea", "Fa")):
            dss.Circuit.SetActiveElement(name)
            taken_kw += dss.CktElement.Losses()[0] / 1e3 if "Dispatcher" not in name else 0
    v_pu = {}
    for bus in dss.Circuit.AllBusNames():
        dss.Circuit.SetActiveBus(bus)
        phasors = np.array(dss.Bus.PuVoltage()).view(complex)
        v_pu |= {f"{bus}.{node}": phasor for node, phasor in zip(dss.Bus.Nodes(), phasors, strict=True)}
    taps = {control.Name(): control.TapNumber() for control in dss.RegControls}
    return Flow(import_kw, taps, v_pu, sound and abs(import_kw - taken_kw) < 1)


def magnitude_pu(flow, node):
    """Of a node as a run names it: to ground, or between two phases."""
    bus, first, *second = node.split(".")
    phasor = flow.v_pu[f"{bus}.{first}"]
    return abs(phasor - flow.v_pu[f"{bus}.{second[0]}"]) / math.sqrt(3) if second else abs(phasor)
